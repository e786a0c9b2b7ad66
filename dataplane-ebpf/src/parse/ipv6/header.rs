//! The IPv6 header.

use roamcast_abi::Address;

use super::{extension_len, next};
use crate::address::Addr;
use crate::parse::checksum::word;
use crate::parse::ethernet::MacAddress;
use crate::parse::{Frame, Identity};

pub const IP: usize = size_of::<Ip>();

/// The fixed header. Its fields go by IPv4's names.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Ip {
    /// The version, the traffic class and the flow label.
    first: u32,
    payload_len: u16,
    pub protocol: u8,
    pub ttl: u8,
    pub source: Address,
    destination: Address,
}

impl Ip {
    pub const ETHER_TYPE: u16 = 0x86dd_u16.to_be();
    /// Where the two addresses start. They end the header.
    pub const ADDRESSES: usize = core::mem::offset_of!(Self, source);
    /// The protocol of a packet that carries another.
    pub const IN_IP: u8 = 41;
    const TUNNEL_TTL: u8 = 64;

    /// Makes this the header of a tunnel packet. With the datagram's flow label, its flows spread over
    /// paths and receive queues as they would outside the tunnel.
    #[inline(always)]
    pub fn enclose(&mut self, datagram: &Self, source: Addr, destination: Addr) {
        self.first = datagram.first;
        self.payload_len = (datagram.total_len() as u16).to_be();
        self.protocol = Self::IN_IP;
        self.ttl = Self::TUNNEL_TTL;
        self.source = *source;
        self.destination = *destination;
    }

    #[inline(always)]
    pub fn source(&self) -> Addr<'_> {
        &self.source
    }

    #[inline(always)]
    pub fn destination(&self) -> Addr<'_> {
        &self.destination
    }

    #[inline(always)]
    pub fn tos(&self) -> u8 {
        (u32::from_be(self.first) >> 20) as u8
    }

    /// RFC 2464 §7.
    #[inline(always)]
    pub fn group_mac(&self) -> MacAddress {
        let [a, b, c, d] = self.destination.words()[3].to_ne_bytes();
        MacAddress::new([0x33, 0x33, a, b, c, d])
    }

    /// Whether it starts a whole IPv6 packet within `available` bytes. A jumbogram does not tell its length here.
    #[inline(always)]
    pub fn fits(&self, available: u32) -> bool {
        self.first.to_ne_bytes()[0] >> 4 == 6
            && self.total_len() <= available
            && (self.payload_len != 0 || self.protocol == next::NOTHING || self.protocol == Self::IN_IP)
    }

    #[inline(always)]
    pub fn header_len(&self) -> usize {
        IP
    }

    #[inline(always)]
    pub fn total_len(&self) -> u32 {
        IP as u32 + u32::from(u16::from_be(self.payload_len))
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        self.protocol == next::FRAGMENT
    }

    /// What a fingerprint takes of the header at `offset`, and where the rest starts. It leaves out the flow label
    /// and the hop-by-hop options, which a router may change. Other extension headers count as payload.
    #[inline(always)]
    pub fn identity<F: Frame>(&self, frame: &F, offset: usize) -> Identity {
        let (protocol, header_len) = match frame.at::<[u8; 2]>(offset + IP) {
            Some([next, units]) if self.protocol == next::HOP_BY_HOP => (*next, IP + extension_len(*units)),
            _ => (self.protocol, IP),
        };
        Identity { fragment: 0, protocol, has_transport_header: true, header_len }
    }

    #[inline(always)]
    pub fn is_multicast(&self) -> bool {
        self.destination.words()[0].to_ne_bytes()[0] == 0xff
    }

    /// Whether it is for a group of link-local scope, or less.
    #[inline(always)]
    pub fn is_link_local(&self) -> bool {
        matches!(self.destination.words()[0].to_ne_bytes(), [0xff, scope, ..] if scope & 0xf <= 2)
    }

    /// False for link-local and unspecified sources, which no router forwards (RFC 4291 §2.5).
    #[inline(always)]
    pub fn has_routable_source(&self) -> bool {
        let start = u32::from_be(self.source.words()[0]);
        start != 0 && start >> 22 != 0xfe80 >> 6
    }

    /// It has no checksum.
    #[inline(always)]
    pub fn is_intact(&self) -> bool {
        true
    }

    #[inline(always)]
    pub fn set_tos(&mut self, tos: u8) {
        self.first = (u32::from_be(self.first) & !(0xff << 20) | u32::from(tos) << 20).to_be();
    }

    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        self.ttl = ttl;
    }

    #[inline(always)]
    pub fn set_total_len(&mut self, len: u32) {
        self.payload_len = ((len - IP as u32) as u16).to_be();
    }

    /// The sum of the pseudo-header for so many bytes of `protocol`, not yet folded.
    #[inline(always)]
    pub fn pseudo_header_sum(&self, protocol: u8, len: u16) -> u64 {
        u64::from(sum(&self.source) + sum(&self.destination) + word(0, protocol) + u32::from(len.to_be()))
    }
}

/// An address's share of a checksum, in 19 bits.
#[inline(always)]
pub fn sum(address: Addr) -> u32 {
    let [a, b, c, d] = address.words();
    let sum = u64::from(a) + u64::from(b) + u64::from(c) + u64::from(d);
    ((sum >> 16) + (sum & 0xffff)) as u32
}
