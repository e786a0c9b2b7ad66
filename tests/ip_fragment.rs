//! Fragments of either family, made and read without the product's code for them.

use std::ops::Range;

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header};

use crate::support::*;

/// A part of an IP packet's payload. An unfragmented packet is its own only part.
pub struct Fragment<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: IpNumber,
    pub id: u32,
    pub offset: usize,
    pub more: bool,
    pub data: &'a [u8],
}

impl<'a> Fragment<'a> {
    /// These bytes of a packet's payload.
    pub fn of(packet: &'a [u8], id: u16, bytes: Range<usize>) -> Self {
        let whole = Self::parse(packet).unwrap();
        let more = bytes.end < whole.data.len();
        Self { id: id.into(), offset: bytes.start, more, data: &whole.data[bytes], ..whole }
    }

    pub fn in_frame(frame: &'a [u8]) -> Option<Self> {
        matches!(frame[12..14], [8, 0] | [0x86, 0xdd]).then(|| Self::parse(&frame[14..]).unwrap())
    }

    pub fn parse(packet: &'a [u8]) -> Result<Self> {
        if ip::family(packet) == Family::V4 { Self::parse_ipv4(packet) } else { Self::parse_ipv6(packet) }
    }

    fn parse_ipv4(packet: &'a [u8]) -> Result<Self> {
        let (header, _) = Ipv4Header::from_slice(packet)?;
        anyhow::ensure!(header.header_checksum == header.calc_header_checksum(), "wrong checksum in {header:?}");
        Ok(Self {
            source: header.source.into(),
            destination: header.destination.into(),
            protocol: header.protocol,
            id: header.identification.into(),
            offset: 8 * usize::from(header.fragment_offset.value()),
            more: header.more_fragments,
            data: &packet[header.header_len()..header.total_len.into()],
        })
    }

    fn parse_ipv6(packet: &'a [u8]) -> Result<Self> {
        let (header, rest) = Ipv6Header::from_slice(packet)?;
        let whole = Self {
            source: header.source.into(),
            destination: header.destination.into(),
            protocol: header.next_header,
            id: 0,
            offset: 0,
            more: false,
            data: &rest[..header.payload_length.into()],
        };
        if whole.protocol != IpNumber::IPV6_FRAGMENTATION_HEADER {
            return Ok(whole);
        }
        let (extension, data) = Ipv6FragmentHeader::from_slice(whole.data)?;
        Ok(Self {
            protocol: extension.next_header,
            id: extension.identification,
            offset: 8 * usize::from(extension.fragment_offset.value()),
            more: extension.more_fragments,
            data,
            ..whole
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let offset = IpFragOffset::try_new((self.offset / 8) as u16).unwrap();
        let (IpAddr::V4(source), IpAddr::V4(destination)) = (self.source, self.destination) else {
            let extension = Ipv6FragmentHeader::new(self.protocol, offset, self.more, self.id);
            let payload = [&extension.to_bytes(), self.data].concat();
            return ip::packet(self.source, self.destination, IpNumber::IPV6_FRAGMENTATION_HEADER, &payload);
        };
        let header = Ipv4Header {
            identification: self.id as u16,
            dont_fragment: false,
            more_fragments: self.more,
            fragment_offset: offset,
            ..Ipv4Header::new(0, 64, self.protocol, source.octets(), destination.octets()).unwrap()
        };
        roamcast_wire::ipv4::assemble(header, self.data)
    }
}
