//! The IPv4 header.

use crate::address::Addr;
use crate::maps;
use crate::parse::checksum::{fold, word};
use crate::parse::ethernet::MacAddress;
use crate::parse::{Frame, Identity};

pub const IP: usize = size_of::<Ip>();

/// An IPv4 header without its options.
#[repr(C, align(4))]
#[derive(Clone, Copy, Default)]
pub struct Ip {
    version_and_length: u8,
    tos: u8,
    total_len: u16,
    id: u16,
    fragment: u16,
    pub ttl: u8,
    pub protocol: u8,
    checksum: u16,
    source: [u8; 4],
    destination: [u8; 4],
}

impl Ip {
    pub const ETHER_TYPE: u16 = 0x0800_u16.to_be();
    /// Where the two addresses start. They end the header.
    pub const ADDRESSES: usize = core::mem::offset_of!(Self, source);
    /// The protocol of a packet that carries another.
    pub const IN_IP: u8 = 4;
    const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();
    const MORE_AND_OFFSET: u16 = 0x3fff_u16.to_be();
    const MORE: u16 = 0x2000_u16.to_be();
    const OFFSET: u16 = 0x1fff_u16.to_be();
    const TUNNEL_TTL: u8 = 64;

    /// The header of a tunnel packet that is `total_len` bytes long.
    #[inline(always)]
    pub fn outer(ends: [[u8; 4]; 2], protocol: u8, tos: u8, total_len: u32, id: u16, dont_fragment: bool) -> Self {
        let mut header = Self {
            version_and_length: 0x45,
            tos,
            total_len: (total_len as u16).to_be(),
            id: id.to_be(),
            fragment: if dont_fragment { Self::DONT_FRAGMENT } else { 0 },
            ttl: Self::TUNNEL_TTL,
            protocol,
            checksum: 0,
            source: ends[0],
            destination: ends[1],
        };
        header.seal();
        header
    }

    #[inline(always)]
    pub fn source(&self) -> Addr<'_> {
        self.source
    }

    #[inline(always)]
    pub fn destination(&self) -> Addr<'_> {
        self.destination
    }

    #[inline(always)]
    pub fn tos(&self) -> u8 {
        self.tos
    }

    /// RFC 1112 §6.4.
    #[inline(always)]
    pub fn group_mac(&self) -> MacAddress {
        let [_, b, c, d] = self.destination;
        MacAddress::new([0x01, 0x00, 0x5e, b & 0x7f, c, d])
    }

    /// Whether it starts a whole IPv4 packet within `available` bytes.
    #[inline(always)]
    pub fn fits(&self, available: u32) -> bool {
        self.version_and_length >> 4 == 4
            && self.header_len() >= IP
            && self.header_len() as u32 <= self.total_len()
            && self.total_len() <= available
    }

    #[inline(always)]
    pub fn header_len(&self) -> usize {
        usize::from(self.version_and_length & 0xf) * 4
    }

    #[inline(always)]
    pub fn total_len(&self) -> u32 {
        u32::from(u16::from_be(self.total_len))
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        self.fragment & Self::MORE_AND_OFFSET != 0
    }

    #[inline(always)]
    pub fn id(&self) -> u16 {
        u16::from_be(self.id)
    }

    /// In bytes.
    #[inline(always)]
    pub fn fragment_offset(&self) -> u32 {
        u32::from(u16::from_be(self.fragment & Self::OFFSET)) * 8
    }

    #[inline(always)]
    pub fn has_more_fragments(&self) -> bool {
        self.fragment & Self::MORE != 0
    }

    /// What a fingerprint takes of the header, and where the rest starts. It leaves out the options.
    #[inline(always)]
    pub fn identity<F: Frame>(&self, _: &F, _offset: usize) -> Identity {
        // A UDP tunnel may have fragmented the datagram under a new identification, which no other feed has.
        let id = if maps::settings().merges_udp_tunnels != 0 && !self.is_fragment() { 0 } else { self.id };
        Identity {
            fragment: u32::from(id) | u32::from(self.fragment & Self::MORE_AND_OFFSET) << 16,
            protocol: self.protocol,
            has_transport_header: self.fragment & Self::OFFSET == 0,
            header_len: self.header_len(),
        }
    }

    #[inline(always)]
    pub fn dont_fragment(&self) -> bool {
        self.fragment & Self::DONT_FRAGMENT != 0
    }

    #[inline(always)]
    pub fn is_multicast(&self) -> bool {
        self.destination[0] >> 4 == 0xe
    }

    #[inline(always)]
    pub fn is_link_local(&self) -> bool {
        matches!(self.destination, [224, 0, 0, _])
    }

    /// Whether the checksum is right for a header with no options.
    #[inline(always)]
    pub fn is_intact(&self) -> bool {
        fold(self.sum()) == u16::MAX
    }

    #[inline(always)]
    pub fn set_tos(&mut self, tos: u8) {
        if tos != self.tos {
            self.note_change(word(0, self.tos), word(0, tos));
            self.tos = tos;
        }
    }

    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        self.note_change(word(self.ttl, 0), word(ttl, 0));
        self.ttl = ttl;
    }

    #[inline(always)]
    pub fn set_total_len(&mut self, len: u32) {
        let len = (len as u16).to_be();
        self.note_change(self.total_len.into(), len.into());
        self.total_len = len;
    }

    #[inline(always)]
    pub fn set_id(&mut self, id: u16) {
        self.note_change(self.id.into(), id.to_be().into());
        self.id = id.to_be();
    }

    /// `offset` is in bytes. DF is cleared.
    #[inline(always)]
    pub fn set_fragment(&mut self, offset: u32, has_more: bool) {
        let fragment = ((offset / 8) as u16).to_be() | if has_more { Self::MORE } else { 0 };
        self.note_change(self.fragment.into(), fragment.into());
        self.fragment = fragment;
    }

    /// Gives a tunnel header of this agent's own making another end.
    #[inline(always)]
    pub fn redirect(&mut self, destination: [u8; 4], ttl: u8) {
        self.destination = destination;
        self.ttl = ttl;
        self.checksum = 0;
        self.seal();
    }

    /// Fills in a checksum that is zero.
    #[inline(always)]
    fn seal(&mut self) {
        self.checksum = !fold(self.sum());
    }

    /// Updates the checksum by the difference (RFC 1624), so that a damaged header stays damaged.
    #[inline(always)]
    pub fn note_change(&mut self, old: u32, new: u32) {
        self.checksum = !fold((u32::from(!self.checksum) + (old ^ 0xffff) + new).into());
    }

    /// The sum of the pseudo-header for so many bytes of `protocol`, not yet folded.
    #[inline(always)]
    pub fn pseudo_header_sum(&self, protocol: u8, len: u16) -> u64 {
        let [source, destination] = [self.source, self.destination].map(u32::from_ne_bytes);
        u64::from(source) + u64::from(destination) + u64::from(word(0, protocol) + u32::from(len.to_be()))
    }

    #[inline(always)]
    fn sum(&self) -> u64 {
        // SAFETY: five words of integers, without padding. Summed as such they take half the instructions.
        let words = unsafe { core::mem::transmute::<Self, [u32; 5]>(*self) };
        words.into_iter().map(u64::from).sum()
    }
}
