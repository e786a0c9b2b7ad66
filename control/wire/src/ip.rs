//! Packets and addresses of either family.

use std::net::IpAddr;

use etherparse::{IpNumber, UdpHeader};

use crate::reader::{Error, checksum, put_ip};
use crate::{Family, ipv4, ipv6};

/// A whole packet, seen past its options or extension headers.
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    /// The TOS byte or the traffic class.
    pub class: u8,
    pub protocol: IpNumber,
    pub is_fragment: bool,
    pub payload: &'a [u8],
    /// Without any padding of its frame.
    pub len: usize,
}

pub fn family(packet: &[u8]) -> Family {
    if packet.first().is_some_and(|first| first >> 4 == 6) { Family::V6 } else { Family::V4 }
}

pub fn parse(packet: &[u8]) -> Result<View<'_>, Error> {
    family(packet).pick::<fn(&[u8]) -> Result<View<'_>, Error>>(ipv4::view, ipv6::view)(packet)
}

/// Of the destination's family. A source of the other is left unspecified.
pub fn packet(source: IpAddr, destination: IpAddr, protocol: IpNumber, payload: &[u8]) -> Vec<u8> {
    const DEFAULT_TTL: u8 = 64;
    View { source, destination, ttl: DEFAULT_TTL, class: 0, protocol, is_fragment: false, payload, len: 0 }.emit()
}

/// RFC 2003 or RFC 2473.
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

/// An IPv6 address or group that has meaning on one link only, or one of IPv4's groups that has.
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

/// Whether a host could have the address, and be reached at it from elsewhere.
pub fn is_host(address: IpAddr) -> bool {
    let is_odd = match address {
        IpAddr::V4(v4) => v4.is_broadcast(),
        // The mapped ones among them are how the dataplane holds IPv4's.
        IpAddr::V6(v6) => v6.segments()[..2] == [0, 0] || v6.is_unicast_link_local(),
    };
    !(is_odd || address.is_unspecified() || address.is_multicast() || address.is_loopback())
}

/// The checksum of a message with its pseudo-header, which is zero if it holds a correct one.
pub(crate) fn transport_checksum(source: IpAddr, destination: IpAddr, protocol: IpNumber, message: &[u8]) -> [u8; 2] {
    checksum(&[&pseudo_header(source, destination, protocol, message.len()), message].concat())
}

/// In IPv6's layout, which sums to the same as IPv4's.
pub(crate) fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: IpNumber, len: usize) -> Vec<u8> {
    let mut header = Vec::new();
    [source, destination].into_iter().for_each(|address| put_ip(&mut header, address));
    header.extend([len as u32, protocol.0.into()].into_iter().flat_map(u32::to_be_bytes));
    header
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
