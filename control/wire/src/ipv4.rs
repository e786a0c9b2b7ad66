//! IPv4 packets on the slow path: tunnel headers, fragments and ICMP.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::{IpDscp, IpEcn, IpFragOffset, IpNumber, Ipv4Header, Ipv4Slice};

use crate::datagram::View;
use crate::kind::TUNNEL_DATA;
use crate::reader::{Error, checksum, with_checksum};

/// The header of a tunnel data message that holds IP-in-IP (RFC 3519 §3.3).
const TUNNEL_DATA_HEADER: [u8; 4] = [TUNNEL_DATA, 4, 0, 0];

pub fn parse(bytes: &[u8]) -> Result<Ipv4Slice<'_>, Error> {
    let packet = Ipv4Slice::from_slice(bytes).map_err(|_| Error::Invalid("IP header"))?;
    if checksum(packet.header().slice()) != [0, 0] {
        return Err(Error::Checksum("IP header"));
    }
    Ok(packet)
}

pub(crate) fn view(bytes: &[u8]) -> Result<View<'_>, Error> {
    let packet = parse(bytes)?;
    let header = packet.header();
    let payload = packet.payload();
    Ok(View {
        source: header.source_addr().into(),
        destination: header.destination_addr().into(),
        ttl: header.ttl(),
        class: header.dcp().value() << 2 | header.ecn().value(),
        protocol: payload.ip_number,
        is_fragment: payload.fragmented,
        payload: payload.payload,
        len: header.total_len().into(),
    })
}

pub(crate) fn header(packet: &View<'_>) -> Ipv4Header {
    Ipv4Header {
        source: address(packet.source).octets(),
        destination: address(packet.destination).octets(),
        protocol: packet.protocol,
        time_to_live: packet.ttl,
        dscp: IpDscp::try_new(packet.class >> 2).unwrap_or_default(),
        ecn: IpEcn::try_new(packet.class & 3).unwrap_or_default(),
        ..Ipv4Header::default()
    }
}

/// The address as IPv4, for a field that holds no other family. Unspecified if it is IPv6.
pub(crate) fn address(address: IpAddr) -> Ipv4Addr {
    if let IpAddr::V4(address) = address { address } else { Ipv4Addr::UNSPECIFIED }
}

/// Completes `header` with its length and checksum.
pub fn assemble(mut header: Ipv4Header, payload: &[u8]) -> Vec<u8> {
    header.total_len = u16::try_from(header.header_len() + payload.len()).unwrap_or(u16::MAX);
    header.header_checksum = header.calc_header_checksum();
    [header.to_bytes().as_slice(), payload].concat()
}

/// The payload of a UDP datagram that tunnels `inner`.
pub fn tunnel_data(inner: &[u8]) -> Vec<u8> {
    [&TUNNEL_DATA_HEADER, inner].concat()
}

/// The packet inside a tunnel data message.
pub fn in_tunnel_data(payload: &[u8]) -> Option<&[u8]> {
    match payload {
        [TUNNEL_DATA, 4, _, _, inner @ ..] => Some(inner),
        _ => None,
    }
}

/// Splits a packet, which may be a fragment itself, into pieces of at most `mtu` bytes (RFC 791 §3.2).
pub fn fragment(bytes: &[u8], mtu: usize) -> Result<Vec<Vec<u8>>, Error> {
    let mut header = parse(bytes)?.header().to_header();
    let whole = bytes.get(..usize::from(header.total_len)).unwrap_or(bytes);
    if whole.len() <= mtu {
        return Ok(vec![whole.to_vec()]);
    }
    let mut offset = header.fragment_offset.value();
    let continues = header.more_fragments;
    let mut rest = whole.get(header.header_len()..).unwrap_or_default();
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let room = mtu.saturating_sub(header.header_len());
        let (piece, later) = rest.split_at(if rest.len() <= room { rest.len() } else { room & !7 });
        if piece.is_empty() {
            return Err(Error::Invalid("MTU"));
        }
        header.fragment_offset = IpFragOffset::try_new(offset).map_err(|_| Error::Invalid("fragment offset"))?;
        header.more_fragments = continues || !later.is_empty();
        pieces.push(assemble(header.clone(), piece));
        header.options = copied_options(&header.options).as_slice().try_into().unwrap_or_default();
        offset += (piece.len() / 8) as u16;
        rest = later;
    }
    Ok(pieces)
}

/// The options that belong in every fragment, padded.
fn copied_options(mut options: &[u8]) -> Vec<u8> {
    let mut copied = Vec::new();
    loop {
        let len = match options {
            [1, ..] => 1,
            [2..=u8::MAX, len @ 2..=u8::MAX, ..] => usize::from(*len),
            _ => break,
        };
        let Some(option) = options.split_off(..len) else { break };
        if option.first().is_some_and(|kind| kind & 0x80 != 0) {
            copied.extend(option);
        }
    }
    copied.resize(copied.len().next_multiple_of(4), 0);
    copied
}

/// "Fragmentation needed" for the sender of `original` (RFC 1191 §4). `None` where RFC 1812 §4.3.2.7 forbids an error.
pub fn too_big(from: IpAddr, original: &[u8], mtu: u16) -> Option<Vec<u8>> {
    const QUOTED: usize = 548;
    let ip = parse(original).ok()?;
    let header = ip.header();
    let sender = ip.header().source_addr();
    let is_error = header.protocol() == IpNumber::ICMP && matches!(ip.payload().payload, [3..=5 | 11 | 12, ..]);
    let odd_sender = sender.is_multicast() || sender.is_broadcast() || sender.is_unspecified() || sender.is_loopback();
    if is_error || odd_sender || header.destination_addr().is_multicast() || header.fragments_offset().value() != 0 {
        return None;
    }
    let [high, low] = mtu.to_be_bytes();
    let icmp = [3, 4, 0, 0, 0, 0, high, low].iter().chain(original.iter().take(QUOTED)).copied().collect();
    Some(icmp_packet(from, sender.into(), &with_checksum(icmp)))
}

/// The echo request that keeps a NAT's mapping open (RFC 3519 §4.9).
pub fn keepalive(home_address: IpAddr, home_agent: IpAddr, sequence: u16) -> Vec<u8> {
    let [high, low] = sequence.to_be_bytes();
    icmp_packet(home_address, home_agent, &with_checksum(vec![8, 0, 0, 0, b'r', b'c', high, low]))
}

/// The sequence number of the [`keepalive`] that the packet answers, if it does.
pub fn keepalive_answer(bytes: &[u8]) -> Option<u16> {
    let ip = parse(bytes).ok().filter(|ip| ip.header().protocol() == IpNumber::ICMP)?;
    let [0, 0, _, _, b'r', b'c', high, low] = *ip.payload().payload else { return None };
    Some(u16::from_be_bytes([high, low]))
}

fn icmp_packet(source: IpAddr, destination: IpAddr, icmp: &[u8]) -> Vec<u8> {
    assemble(header(&View::new(source, destination, IpNumber::ICMP, icmp)), icmp)
}
