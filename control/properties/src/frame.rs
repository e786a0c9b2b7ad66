//! Ethernet frames, as an agent or a node receives them.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{Ethernet2Header, IpNumber, IpSlice, Ipv6ExtensionSlice};
use roamcast_decode::{Entry, Packet};
use roamcast_wire::link::{self, Content, Frame, Payload};
use roamcast_wire::mobility::Mobility;
use roamcast_wire::{Family, ip, ipv4, ipv6};

use crate::samples::{self, MAC};
use crate::{capture, message};

const SMALL_MTU: usize = 68;

pub fn seeds() -> Vec<Vec<u8>> {
    let addresses = ["198.18.1.10", "2001:db8:1::10"].map(|text| text.parse::<IpAddr>().unwrap());
    let announcements = addresses.map(|address| Frame::announcement((MAC, address), MAC, address).emit());
    samples::all().iter().map(|sample| ethernet(&sample.packet)).chain(announcements).collect()
}

pub fn ethernet(packet: &[u8]) -> Vec<u8> {
    let header = Ethernet2Header { source: MAC.0, destination: MAC.0, ether_type: ip::family(packet).ether_type() };
    [&header.to_bytes(), packet].concat()
}

pub fn check(bytes: &[u8]) -> bool {
    let mut mended = bytes.to_vec();
    if let Some(packet) = mended.get_mut(Ethernet2Header::LEN..) {
        mend(packet);
        check_slow_path(packet);
        check_decoded(packet);
    }
    check_as_it_is(bytes) | check_as_it_is(&mended)
}

/// A parser may drop what roamcast has no use for, but only once.
fn check_as_it_is(bytes: &[u8]) -> bool {
    let Ok(Some(frame)) = Frame::parse(bytes) else { return false };
    let emitted = frame.emit();
    assert_eq!(Frame::parse(&emitted).map(|again| again.map(|again| again.emit())), Ok(Some(emitted)), "{frame:?}");
    if let Content::Ip(packet) = frame.content {
        match packet.payload {
            Payload::Udp { data, .. } => return message::check(&data),
            Payload::Mobility(Mobility::Binding(envelope)) => return message::check(&envelope.emit()),
            _ => {}
        }
    }
    true
}

fn check_slow_path(packet: &[u8]) {
    let Ok(view) = ip::parse(packet) else { return };
    assert!(view.payload.len() < view.len && view.len <= packet.len());
    let (pieces, complaint) = match ip::family(packet) {
        Family::V4 => (ipv4::fragment(packet, SMALL_MTU), ipv4::too_big(view.destination, packet, SMALL_MTU as u16)),
        Family::V6 => (ipv6::fragment(packet, SMALL_MTU, 7), ipv6::too_big(view.destination, packet, SMALL_MTU)),
    };
    assert!(pieces.iter().flatten().all(|piece| piece.len() <= SMALL_MTU));
    assert!(complaint.is_none_or(|complaint| ip::parse(&complaint).is_ok_and(|sent| sent.destination == view.source)));
    assert!(ipv4::keepalive_answer(packet).is_none() || view.protocol == IpNumber::ICMP);
}

/// `roamcast decode` lists whatever a router or an agent would act on.
fn check_decoded(bytes: &[u8]) {
    let decoded = Packet::decode(bytes);
    match link::Packet::parse(bytes).ok().flatten().map(|packet| packet.payload) {
        None | Some(Payload::Neighbour(_) | Payload::Mobility(Mobility::Unexpected { .. })) => {}
        Some(Payload::Pim(message)) => assert_eq!(decoded.as_ref().map(|packet| packet.kind), Some(message.kind())),
        Some(payload) => assert!(decoded.is_some(), "{payload:?}"),
    }
    if let Some(packet) = decoded {
        capture::check_entry(&Entry { frame: 1, time: None, vlans: Vec::new(), packet });
    }
}

/// Corrects the checksums, which would otherwise keep nearly every changed packet from the inner parsers.
pub fn mend(packet: &mut [u8]) {
    let Some((start, end, protocol, ends)) = layout(packet) else { return };
    let is_v4 = ip::family(packet) == Family::V4;
    if is_v4 {
        let header_len = 4 * usize::from(packet[0] & 0xf);
        seal(&mut packet[..header_len], 10, &[]);
    }
    let pseudo_header = [&ends[..], &((end - start) as u16).to_be_bytes(), &[0, protocol.0]].concat();
    let message = &mut packet[start..end];
    match protocol {
        IpNumber::ICMP | IpNumber::IGMP | IpNumber::PIM if is_v4 => seal(message, 2, &[]),
        IpNumber::IPV6_ICMP | IpNumber::PIM => seal(message, 2, &pseudo_header),
        IpNumber::MOBILITY_HEADER => seal(message, 4, &pseudo_header),
        IpNumber::UDP => seal(message, 6, &pseudo_header),
        _ => {}
    }
}

/// Where the payload starts and ends, its protocol, and the addresses that its checksum covers.
fn layout(packet: &[u8]) -> Option<(usize, usize, IpNumber, Vec<u8>)> {
    let ip = IpSlice::from_slice(packet).ok()?;
    let payload = ip.payload();
    let start = payload.payload.as_ptr().addr() - packet.as_ptr().addr();
    let mut ends = ip::family(packet).pick(packet.get(12..20), packet.get(8..40))?.to_vec();
    for extension in ip.ipv6().into_iter().flat_map(|ip| ip.extensions().clone()) {
        match extension {
            Ipv6ExtensionSlice::DestinationOptions(options) => {
                if let [_, _, _, _, 201, 16, home @ ..] = options.payload() {
                    ends[..16].copy_from_slice(home.get(..16)?);
                }
            }
            Ipv6ExtensionSlice::Routing(routing) => {
                if let [2, 1, _, _, _, _, home @ ..] = routing.payload() {
                    ends[16..].copy_from_slice(home.get(..16)?);
                }
            }
            _ => {}
        }
    }
    Some((start, start + payload.payload.len(), payload.ip_number, ends))
}

fn seal(message: &mut [u8], at: usize, pseudo_header: &[u8]) {
    let Some(field) = message.get_mut(at..at + 2) else { return };
    field.fill(0);
    let sum = Sum16BitWords::new().add_slice(pseudo_header).add_slice(message).ones_complement();
    message[at..at + 2].copy_from_slice(&sum.to_ne_bytes());
}
