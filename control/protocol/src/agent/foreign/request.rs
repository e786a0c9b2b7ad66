//! A registration request that came over a link, and how to reply to its sender.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use roamcast_wire::extension::{Challenge, Extensions};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::registration::Request;
use roamcast_wire::{Mac, PORT};

use super::handover::HandedGroup;
use crate::agent::shared::Shared;
use crate::{InterfaceId, Time};

/// A request that is not authenticated yet, and so has no effect but this entry.
pub(crate) struct Pending {
    pub request: Request,
    /// Where the request has gone: `agent.address` if it names this agent, by whichever address.
    pub home_agent: IpAddr,
    pub sender: Sender,
    /// The request's extensions. They list no groups if the node supports none of roamcast's.
    pub told: Extensions,
    /// The groups that the node's previous agent has handed over meanwhile.
    pub handed: Vec<HandedGroup>,
    pub since: Time,
    pub challenge: Challenge,
    /// The node has been sent a denial. A genuine reply may still come.
    pub denied: bool,
}

/// How a request arrived on a link.
#[derive(Clone, Copy)]
pub(crate) struct Sender {
    pub link: InterfaceId,
    pub mac: Mac,
    pub from: SocketAddr,
    pub to: IpAddr,
    pub ttl: u8,
}

impl Sender {
    /// Replies on the link, since neither routes nor ARP lead to a node there.
    pub fn answer(&self, shared: &mut Shared, to: IpAddr, message: Vec<u8>) {
        let Some((mac, own)) = shared.links.own_addresses(self.link) else { return };
        let asked = Some(self.to).filter(|to| shared.addresses.is_unicast(*to));
        let from = SocketAddr::new(asked.unwrap_or(own), PORT);
        let to = SocketAddr::new(if to.is_unspecified() { Ipv4Addr::BROADCAST.into() } else { to }, self.from.port());
        shared.cx.send_frame(self.link, Frame::unicast(mac, self.mac, Packet::udp(from, to, message)));
    }
}
