//! Every copy of a stream's datagrams on the network's links, bare or in a tunnel.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Range;

use anyhow::Result;
use etherparse::{IpNumber, UdpHeader};
use roamcast_wire::ip;

use super::network::Network;
use crate::capture::Capture;

const ETHERNET_HEADER: usize = 14;
/// Where a socket of the lab starts its datagrams, and a tunnel its packets.
const FIRST_TTLS: (u8, u8) = (16, 64);

pub(super) struct Copies {
    capture: Capture,
    group: IpAddr,
    /// The link of each router's port.
    links: BTreeMap<u32, u8>,
    by_number: BTreeMap<u32, Vec<Copy>>,
}

#[derive(Clone, Copy)]
struct Copy {
    /// `None` for the sender's own.
    link: Option<u8>,
    /// The routers that the datagram has passed, but for those inside a tunnel.
    routers: u8,
    /// The tunnel's far end, and the routers passed inside it.
    tunnel: Option<(IpAddr, u8)>,
}

impl Copies {
    pub fn watch(network: &Network, group: IpAddr) -> Result<Self> {
        let ports = network.routers.iter().flat_map(|router| &router.ports);
        let links = ports.map(|(link, port)| (port.ifindex, *link)).collect();
        Ok(Self { capture: Capture::start(&network.lab, None)?, group, links, by_number: BTreeMap::new() })
    }

    pub fn update(&mut self) {
        let frames = std::mem::take(&mut *self.capture.frames());
        for frame in frames {
            if let Some((number, copy)) = self.read(frame.ifindex, &frame.bytes) {
                self.by_number.entry(number).or_default().push(copy);
            }
        }
    }

    /// How many copies each of these datagrams made, if all made as many.
    pub fn steady(&self, numbers: Range<u32>) -> Option<usize> {
        let mut counts = numbers.map(|number| self.of(number).len());
        counts.next().filter(|first| counts.all(|count| count == *first))
    }

    /// Those beyond `needed` for each datagram.
    pub fn wasted(&self, numbers: Range<u32>, needed: usize) -> usize {
        numbers.map(|number| self.of(number).len().saturating_sub(needed)).sum()
    }

    /// The tunnels that each of these datagrams took, on average. Each has a home agent at one end and a node at the other.
    pub fn tunnels(&self, numbers: Range<u32>) -> f64 {
        let ends =
            |number: u32| BTreeSet::from_iter(self.of(number).iter().filter_map(|copy| Some(copy.tunnel?.0))).len();
        numbers.clone().map(ends).sum::<usize>() as f64 / numbers.len() as f64
    }

    /// The last datagram that a router put on a link.
    pub fn last_on(&self, link: u8) -> u32 {
        let mut there = self.by_number.iter().filter(|(_, copies)| copies.iter().any(|copy| copy.link == Some(link)));
        there.next_back().map_or(0, |(number, _)| *number)
    }

    /// The links that a datagram crossed to reach `link`, in any tunnel too.
    pub fn path_length(&self, number: u32, link: u8) -> Option<u8> {
        let copies = self.of(number);
        let upward = copies.iter().find(|copy| copy.link.is_none())?.tunnel.map(|(home_agent, _)| home_agent);
        let is_upward = |copy: &&Copy| copy.tunnel.is_some_and(|(to, _)| Some(to) == upward);
        let inside = |copy: &Copy| copy.tunnel.map_or(0, |(_, routers)| routers);
        let last = copies.iter().find(|copy| copy.link == Some(link) && !is_upward(copy))?;
        Some(1 + copies.iter().filter(is_upward).map(inside).max().unwrap_or(0) + last.routers + inside(last))
    }

    fn of(&self, number: u32) -> &[Copy] {
        self.by_number.get(&number).map(Vec::as_slice).unwrap_or_default()
    }

    fn read(&self, ifindex: u32, frame: &[u8]) -> Option<(u32, Copy)> {
        let outer = ip::parse(frame.get(ETHERNET_HEADER..)?).ok()?;
        let is_tunnel = outer.protocol == IpNumber::IPV6;
        let datagram = if is_tunnel { ip::parse(outer.payload).ok()? } else { outer };
        let number = datagram.payload.get(UdpHeader::LEN..)?.first_chunk().copied().map(u32::from_be_bytes)?;
        let copy = Copy {
            link: self.links.get(&ifindex).copied(),
            routers: FIRST_TTLS.0.saturating_sub(datagram.ttl),
            tunnel: is_tunnel.then(|| (outer.destination, FIRST_TTLS.1.saturating_sub(outer.ttl))),
        };
        (datagram.destination == self.group && datagram.protocol == IpNumber::UDP).then_some((number, copy))
    }
}
