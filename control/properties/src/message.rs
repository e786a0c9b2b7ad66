//! What arrives on port 434: registrations, relayed binding updates and the messages between agents.

use std::net::IpAddr;
use std::sync::LazyLock;

use roamcast_protocol::{Datagram, Time};
use roamcast_wire::auth::Between;
use roamcast_wire::extension::{Extensions, Trailer};
use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::mobility::Envelope;
use roamcast_wire::registration::{Reply, Request};
use roamcast_wire::{ipv4, peer, replay};

use crate::samples::{self, security};

/// With what `emit` adds, a longer one may not fit a mobility header. A node's are shorter.
const LONGEST_EMITTED: usize = 1400;

static GENUINE: LazyLock<Vec<Signed>> = LazyLock::new(|| seeds().iter().filter_map(|seed| signed(seed)).collect());

/// What an authenticator vouches for.
#[derive(Debug, PartialEq)]
enum Signed {
    Request(Request, Extensions),
    Reply(Reply, Extensions),
    Peer(peer::Message),
    Replay(replay::Message),
}

pub fn seeds() -> Vec<Vec<u8>> {
    let data = |sample: samples::Sample| match Packet::parse(&sample.packet).ok()??.payload {
        Payload::Udp { data, .. } => ipv4::in_tunnel_data(&data).is_none().then_some(data),
        _ => None,
    };
    samples::all().into_iter().filter_map(data).collect()
}

pub fn check(bytes: &[u8]) -> bool {
    if let Some(signed) = signed(bytes) {
        assert!(GENUINE.contains(&signed), "a changed message passes for genuine: {signed:?}");
    }
    if let Ok((envelope, end)) = Envelope::parse(bytes) {
        assert!(end <= bytes.len());
        assert!(Packet::binding(bytes).is_ok_and(|packet| packet.emit().len() >= envelope.header.len()));
    }
    check_request(bytes) | check_reply(bytes) | check_peer(bytes) | check_replay(bytes)
}

fn signed(bytes: &[u8]) -> Option<Signed> {
    let is_signed = |trailer: &Trailer<'_>| security().verifies(trailer.mobile_home.as_ref());
    // RFC 4285 leaves the home agent's address out.
    let covered = |home_agent: IpAddr| if home_agent.is_ipv4() { home_agent } else { [0_u8; 16].into() };
    if let Ok((request, Ok(trailer))) = Request::parse(bytes) {
        let request = Request { home_agent: covered(request.home_agent), ..request };
        is_signed(&trailer).then_some(Signed::Request(request, trailer.extensions))
    } else if let Ok((reply, Ok(trailer))) = Reply::parse(bytes) {
        let reply = Reply { home_agent: covered(reply.home_agent), ..reply };
        is_signed(&trailer).then_some(Signed::Reply(reply, trailer.extensions))
    } else if let Ok((message, signature)) = replay::Message::parse(bytes) {
        security().verifies(signature.as_ref()).then_some(Signed::Replay(message))
    } else {
        let (message, signature) = peer::Message::parse(bytes).ok()?;
        security().verifies(signature.as_ref()).then_some(Signed::Peer(message))
    }
}

fn check_request(bytes: &[u8]) -> bool {
    let Ok((request, Ok(trailer))) = Request::parse(bytes) else { return false };
    if bytes.len() <= LONGEST_EMITTED {
        let emitted = request.emit(&trailer.extensions, Some(&security()));
        let (again, trailer_again) = Request::parse(&emitted).unwrap();
        assert_eq!((again.id, again.home_address, again.care_of), (request.id, request.home_address, request.care_of));
        check_trailer(&trailer, &trailer_again.unwrap());
    }
    true
}

fn check_reply(bytes: &[u8]) -> bool {
    let Ok((reply, Ok(trailer))) = Reply::parse(bytes) else { return false };
    if bytes.len() <= LONGEST_EMITTED {
        let emitted = reply.emit(&trailer.extensions, Some(&security()));
        let (again, trailer_again) = Reply::parse(&emitted).unwrap();
        assert_eq!((again.id, again.home_address, again.code), (reply.id, reply.home_address, reply.code));
        check_trailer(&trailer, &trailer_again.unwrap());
    }
    true
}

fn check_trailer(first: &Trailer<'_>, again: &Trailer<'_>) {
    assert!(security().verifies(again.mobile_home.as_ref()));
    // Only the first few forwarders are sent.
    assert_eq!(
        Extensions { forwarders: first.extensions.forwarders.clone(), ..again.extensions.clone() },
        first.extensions
    );
}

fn check_peer(bytes: &[u8]) -> bool {
    let Ok((message, _)) = peer::Message::parse(bytes) else { return false };
    let emitted = message.emit(&security());
    let (again, signature) = peer::Message::parse(&emitted).unwrap();
    assert_eq!(again, message);
    assert!(security().verifies(signature.as_ref()));
    true
}

fn check_replay(bytes: &[u8]) -> bool {
    let Ok((message, _)) = replay::Message::parse(bytes) else { return false };
    let emitted = message.emit(&security(), Between::MobileHome);
    let (again, signature) = replay::Message::parse(&emitted).unwrap();
    assert_eq!(again, message);
    assert!(security().verifies(signature.as_ref()));
    if let replay::Body::Part(mut part) = message.body {
        while let Some((_, packet)) = replay::take_datagram(&mut part.data) {
            let _ = Datagram::new(Time::default(), packet.into());
        }
    }
    true
}
