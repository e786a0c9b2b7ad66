//! IPv6 packets: extension headers, fragments and ICMP.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{IpNumber, Ipv6Header, Ipv6Slice};

use crate::datagram::{View, is_host, transport_checksum};
use crate::reader::Error;

/// RFC 8200 §5.
pub const MIN_MTU: usize = 1280;
const FRAGMENT_HEADER: usize = 8;

pub(crate) fn parse(bytes: &[u8]) -> Result<Ipv6Slice<'_>, Error> {
    Ipv6Slice::from_slice(bytes).map_err(|_| Error::Invalid("IPv6 header"))
}

pub(crate) fn view(bytes: &[u8]) -> Result<View<'_>, Error> {
    let packet = parse(bytes)?;
    let header = packet.header();
    let payload = packet.payload();
    Ok(View {
        source: header.source_addr().into(),
        destination: header.destination_addr().into(),
        ttl: header.hop_limit(),
        class: header.traffic_class(),
        protocol: payload.ip_number,
        is_fragment: payload.fragmented,
        payload: payload.payload,
        len: Ipv6Header::LEN + packet.extensions().slice().len() + payload.payload.len(),
    })
}

/// Each extension header is its kind, and all of it but the first two bytes.
pub fn assemble(packet: &View<'_>, extensions: &[(IpNumber, &[u8])]) -> Vec<u8> {
    let mut kinds = extensions.iter().map(|(kind, _)| *kind).chain([packet.protocol]);
    let next_header = kinds.next().unwrap_or(packet.protocol);
    let mut rest = Vec::new();
    for ((_, body), next) in extensions.iter().zip(kinds) {
        rest.extend([next.0, (body.len() / 8) as u8]);
        rest.extend(*body);
    }
    rest.extend(packet.payload);
    let header = Ipv6Header {
        traffic_class: packet.class,
        payload_length: u16::try_from(rest.len()).unwrap_or(u16::MAX),
        next_header,
        hop_limit: packet.ttl,
        source: address(packet.source).octets(),
        destination: address(packet.destination).octets(),
        ..Ipv6Header::default()
    };
    [&header.to_bytes(), rest.as_slice()].concat()
}

/// Splits a packet of this host's own into pieces of at most `mtu` bytes (RFC 8200 §4.5). It has no extension header
/// that the routers on its way must see.
pub fn fragment(bytes: &[u8], mtu: usize, id: u32) -> Result<Vec<Vec<u8>>, Error> {
    let (mut header, rest) = Ipv6Header::from_slice(bytes).map_err(|_| Error::Invalid("IPv6 header"))?;
    let rest = rest.get(..header.payload_length.into()).ok_or(Error::Truncated("IPv6 packet"))?;
    if Ipv6Header::LEN + rest.len() <= mtu {
        return Ok(vec![[&header.to_bytes(), rest].concat()]);
    }
    let room = mtu.saturating_sub(Ipv6Header::LEN + FRAGMENT_HEADER) & !7;
    if room == 0 {
        return Err(Error::Invalid("MTU"));
    }
    let protocol = std::mem::replace(&mut header.next_header, IpNumber::IPV6_FRAGMENTATION_HEADER);
    let piece = |(offset, piece): (usize, &[u8])| {
        header.payload_length = (FRAGMENT_HEADER + piece.len()) as u16;
        let position = offset as u16 | u16::from(offset + piece.len() < rest.len());
        [&header.to_bytes()[..], &[protocol.0, 0], &position.to_be_bytes(), &id.to_be_bytes(), piece].concat()
    };
    Ok((0..).step_by(room).zip(rest.chunks(room)).map(piece).collect())
}

/// "Packet too big" for the sender of `original`, even of multicast. `None` where RFC 4443 §2.4 forbids an error.
pub fn too_big(from: IpAddr, original: &[u8], mtu: usize) -> Option<Vec<u8>> {
    const QUOTED: usize = MIN_MTU - Ipv6Header::LEN - 8;
    let packet = view(original).ok().filter(|packet| is_host(packet.source))?;
    if packet.protocol == IpNumber::IPV6_ICMP && !packet.is_fragment && matches!(packet.payload, [..128, ..]) {
        return None;
    }
    let icmp = [2, 0, 0, 0].into_iter().chain((mtu as u32).to_be_bytes()).chain(original.iter().copied().take(QUOTED));
    let icmp = with_checksum(from, packet.source, icmp.collect());
    Some(assemble(&View::new(from, packet.source, IpNumber::IPV6_ICMP, &icmp), &[]))
}

/// Fills in the checksum of an ICMP message.
pub(crate) fn with_checksum(source: IpAddr, destination: IpAddr, mut icmp: Vec<u8>) -> Vec<u8> {
    let sum = transport_checksum(source, destination, IpNumber::IPV6_ICMP, &icmp);
    icmp.splice(2..4, sum);
    icmp
}

/// The address as IPv6, for a field that holds no other family. Unspecified if it is IPv4.
pub(crate) fn address(address: IpAddr) -> Ipv6Addr {
    if let IpAddr::V6(address) = address { address } else { Ipv6Addr::UNSPECIFIED }
}
