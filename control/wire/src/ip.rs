//! Packets and addresses of either family.

use std::net::IpAddr;

use etherparse::{IpNumber, UdpHeader};

pub use crate::datagram::{View, is_host};
pub(crate) use crate::datagram::{pseudo_header, transport_checksum};
use crate::reader::{Error, checksum};
use crate::{Family, ipv4, ipv6};

pub fn family(packet: &[u8]) -> Family {
    if packet.first().is_some_and(|first| first >> 4 == 6) { Family::V6 } else { Family::V4 }
}

pub fn parse(packet: &[u8]) -> Result<View<'_>, Error> {
    family(packet).pick::<fn(&[u8]) -> Result<View<'_>, Error>>(ipv4::view, ipv6::view)(packet)
}

/// Builds a packet of the destination's family. A source of the other family is left unspecified.
pub fn packet(source: IpAddr, destination: IpAddr, protocol: IpNumber, payload: &[u8]) -> Vec<u8> {
    View::new(source, destination, protocol, payload).emit()
}

/// Wraps `inner` in a tunnel header (RFC 2003 or RFC 2473).
pub fn encapsulate(source: IpAddr, destination: IpAddr, inner: &[u8]) -> Vec<u8> {
    packet(source, destination, tunnel_protocol(family(inner)), inner)
}

pub fn tunnel_protocol(family: Family) -> IpNumber {
    family.pick(IpNumber::IPV4, IpNumber::IPV6)
}

/// A UDP header and its data.
pub fn udp(source: IpAddr, destination: IpAddr, ports: [u16; 2], data: &[u8]) -> Vec<u8> {
    let length = u16::try_from(UdpHeader::LEN + data.len()).unwrap_or(u16::MAX);
    let header = UdpHeader { source_port: ports[0], destination_port: ports[1], length, checksum: 0 };
    let mut datagram = [&header.to_bytes(), data].concat();
    let sum = transport_checksum(source, destination, IpNumber::UDP, &datagram);
    datagram.splice(6..8, if sum == [0, 0] { [0xff; 2] } else { sum });
    datagram
}

/// Fills in a UDP checksum that its sender has left to a NIC, and that holds only the pseudo-header's sum so far.
pub fn complete_checksum(packet: &mut [u8]) {
    let Some(view) = parse(packet).ok().filter(|view| view.protocol == IpNumber::UDP && !view.is_fragment) else {
        return;
    };
    let pseudo_header = pseudo_header(view.source, view.destination, IpNumber::UDP, view.payload.len());
    if view.payload.get(6..8) == Some(&checksum(&pseudo_header).map(|byte| !byte)) {
        let sum = checksum(view.payload);
        let field = view.len - view.payload.len() + 6;
        packet[field..field + 2].copy_from_slice(&if sum == [0, 0] { [0xff; 2] } else { sum });
    }
}

/// Whether this is a link-local IPv6 address or group, or a link-local IPv4 group.
pub fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(_) => Family::V4.link_groups().contains(&address),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.is_multicast() && v6.segments()[0] & 0xf <= 2,
    }
}

/// RFC 4607 §1.
pub fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

impl View<'_> {
    /// The packet with a bare header, and as no fragment.
    pub fn emit(&self) -> Vec<u8> {
        match self.destination {
            IpAddr::V4(_) => ipv4::assemble(ipv4::header(self), self.payload),
            IpAddr::V6(_) => ipv6::assemble(self, &[]),
        }
    }
}
