//! Answering on the home link for nodes that are away: proxy ARP (RFC 5944 §4.6), and proxy neighbour
//! discovery (RFC 6275 §10.4.1).

use std::net::IpAddr;

use roamcast_wire::Mac;
use roamcast_wire::arp::Arp;
use roamcast_wire::link::{Content, Frame, Packet};
use roamcast_wire::nd::Neighbour;

use super::bindings::Bindings;
use crate::InterfaceId;
use crate::agent::shared::Shared;

/// Answers ARP for a node that is away, unless the node itself is asking for its address on coming home.
pub(crate) fn answer_arp(bindings: &Bindings, shared: &mut Shared, interface: InterfaceId, arp: Arp) {
    let (_, wanted) = arp.target;
    if let Some((mac, _)) =
        stands_in(bindings, shared, wanted.into(), interface).filter(|_| arp.is_request && arp.sender.1 != wanted)
    {
        let content = Content::Arp(Arp { is_request: false, sender: (mac, wanted), target: arp.sender });
        shared.cx.send_frame(interface, Frame { source: mac, destination: arp.sender.0, content });
    }
}

/// A solicitation with no source is duplicate address detection, and is answered to all nodes (RFC 4861 §7.2.4).
pub(crate) fn answer_solicitation(
    bindings: &Bindings,
    shared: &mut Shared,
    interface: InterfaceId,
    asker: (Mac, IpAddr),
    target: IpAddr,
) {
    let Some((mac, own)) = stands_in(bindings, shared, target, interface) else { return };
    let frame = if asker.1.is_unspecified() {
        Frame::announcement((mac, own), mac, target)
    } else {
        let answer = Neighbour::Advertisement { target, mac: Some(mac), solicited: true, is_router: false };
        Frame::unicast(mac, asker.0, Packet::neighbour(own, asker.1, answer))
    };
    shared.cx.send_frame(interface, frame);
}

fn stands_in(bindings: &Bindings, shared: &Shared, node: IpAddr, link: InterfaceId) -> Option<(Mac, IpAddr)> {
    shared.links.own_addresses(link).filter(|_| bindings.intercepts_on(node) == Some(link))
}
