//! Ethernet frames, as an agent or a node receives them.

use std::net::IpAddr;

use etherparse::{Ethernet2Header, IpNumber};
use roamcast_decode::{Entry, Packet};
use roamcast_wire::discovery::Discovery;
use roamcast_wire::link::{self, Content, Frame, Payload};
use roamcast_wire::mobility::Mobility;
use roamcast_wire::{Family, ip, ipv4, ipv6};

use crate::bytes::{MAC, ethernet, mend};
use crate::samples;
use crate::{capture, message};

const SMALL_MTU: usize = 68;

pub fn seeds() -> Vec<Vec<u8>> {
    let addresses = ["198.18.1.10", "2001:db8:1::10"].map(|text| text.parse::<IpAddr>().unwrap());
    let announcements = addresses.map(|address| Frame::announcement((MAC, address), MAC, address).emit());
    samples::all().iter().map(|sample| ethernet(&sample.packet)).chain(announcements).collect()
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
        Some(Payload::Discovery(Discovery::Advertisement(heard)))
            if !heard.is_from_agent() && ip::family(bytes) == Family::V4 =>
        {
            assert_eq!(decoded, None)
        }
        Some(Payload::Pim(message)) => assert_eq!(decoded.as_ref().map(|packet| packet.kind), Some(message.kind())),
        Some(payload) => assert!(decoded.is_some(), "{payload:?}"),
    }
    if let Some(packet) = decoded {
        capture::check_entry(&Entry { frame: 1, time: None, vlans: Vec::new(), packet });
    }
}
