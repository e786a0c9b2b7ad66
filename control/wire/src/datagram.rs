//! What IPv4 and IPv6 have in common. [`crate::ip`] chooses between them.

use std::net::IpAddr;

use etherparse::IpNumber;

use crate::reader::{checksum, put_ip};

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
    /// The packet's length, without any padding of its frame.
    pub len: usize,
}

impl<'a> View<'a> {
    pub(crate) fn new(source: IpAddr, destination: IpAddr, protocol: IpNumber, payload: &'a [u8]) -> Self {
        const DEFAULT_TTL: u8 = 64;
        Self { source, destination, ttl: DEFAULT_TTL, class: 0, protocol, is_fragment: false, payload, len: 0 }
    }
}

/// Whether a host could have the address, and be reached at it from elsewhere.
pub fn is_host(address: IpAddr) -> bool {
    let is_odd = match address {
        IpAddr::V4(v4) => v4.is_broadcast(),
        // This prefix includes the IPv4-mapped addresses, in which the dataplane holds IPv4 addresses.
        IpAddr::V6(v6) => v6.segments()[..2] == [0, 0] || v6.is_unicast_link_local(),
    };
    !(is_odd || address.is_unspecified() || address.is_multicast() || address.is_loopback())
}

/// The checksum of a message with its pseudo-header, which is zero if it holds a correct one.
pub(crate) fn transport_checksum(source: IpAddr, destination: IpAddr, protocol: IpNumber, message: &[u8]) -> [u8; 2] {
    checksum(&[&pseudo_header(source, destination, protocol, message.len()), message].concat())
}

/// The pseudo-header in IPv6's layout, which sums to the same as IPv4's.
pub(crate) fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: IpNumber, len: usize) -> Vec<u8> {
    let mut header = Vec::new();
    [source, destination].into_iter().for_each(|address| put_ip(&mut header, address));
    header.extend([len as u32, protocol.0.into()].into_iter().flat_map(u32::to_be_bytes));
    header
}
