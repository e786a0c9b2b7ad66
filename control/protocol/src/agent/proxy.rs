//! Answering on the home link for nodes that are away: proxy ARP (RFC 5944 §4.6), and proxy neighbour
//! discovery (RFC 6275 §10.4.1).

use std::collections::BTreeSet;
use std::net::IpAddr;

use roamcast_wire::arp::Arp;
use roamcast_wire::link::{Content, Frame, Packet};
use roamcast_wire::nd::{Neighbour, solicited_group};
use roamcast_wire::{Family, Mac, SourceFilter};

use super::Agent;
use crate::membership::Reporter;
use crate::{InterfaceId, Time};

/// The solicited-node groups of one link's nodes, which a snooping switch withholds unless they are joined.
#[derive(Default)]
pub(super) struct Proxy {
    /// By group, since nodes may share one.
    nodes: BTreeSet<(IpAddr, IpAddr)>,
    /// It has the agent's own groups on the link too.
    pub reporter: Reporter,
}

impl Proxy {
    pub fn set(&mut self, now: Time, node: IpAddr, is_answered_for: bool) {
        let group = solicited_group(node);
        if if is_answered_for { self.nodes.insert((group, node)) } else { self.nodes.remove(&(group, node)) } {
            let next = self.nodes.range((group, Family::V6.unspecified())..).next();
            let is_needed = next.is_some_and(|(other, _)| *other == group);
            self.reporter.set(now, group, if is_needed { SourceFilter::ANY } else { SourceFilter::NONE });
        }
    }
}

impl Agent {
    /// A node that comes home asks for its own address, and is not contradicted.
    pub(super) fn answer_arp(&mut self, interface: InterfaceId, arp: Arp) {
        let (_, wanted) = arp.target;
        if let Some((mac, _)) =
            self.stands_in(wanted.into(), interface).filter(|_| arp.is_request && arp.sender.1 != wanted)
        {
            let content = Content::Arp(Arp { is_request: false, sender: (mac, wanted), target: arp.sender });
            self.shared.cx.send_frame(interface, Frame { source: mac, destination: arp.sender.0, content });
        }
    }

    /// An asker with no address would take the node's, and all are told that it is in use (RFC 4861 §7.2.4).
    pub(super) fn answer_solicitation(&mut self, interface: InterfaceId, asker: (Mac, IpAddr), target: IpAddr) {
        let Some((mac, own)) = self.stands_in(target, interface) else { return };
        let frame = if asker.1.is_unspecified() {
            Frame::announcement((mac, own), mac, target)
        } else {
            let answer = Neighbour::Advertisement { target, mac: Some(mac), solicited: true };
            Frame::unicast(mac, asker.0, Packet::neighbour(own, asker.1, answer))
        };
        self.shared.cx.send_frame(interface, frame);
    }

    fn stands_in(&self, node: IpAddr, link: InterfaceId) -> Option<(Mac, IpAddr)> {
        self.shared.links.speaker(link).filter(|_| self.home.bindings.intercepts_on(node) == Some(link))
    }
}
