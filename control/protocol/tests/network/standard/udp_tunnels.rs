//! A home agent's answer to each form of RFC 3519's request, written as its bytes.

use std::net::IpAddr;

use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_wire::extension::UdpTunnelReply;
use roamcast_wire::registration::{Code, Flags, Request};

use super::lone_agent::*;

const NAT: IpAddr = v4(8, 8);
const FORCED: u8 = 0x80;
const THROUGH_AGENT: u8 = 0x40;
const DECLINING: [u8; 8] = [44, 6, 0, 64, 0, 0, 0, 0];

fn extension(flags: u8, encapsulation: u8) -> [u8; 8] {
    [144, 6, 0, 0, flags, encapsulation, 0, 0]
}

/// The reply, and the bindings that the request makes.
fn ask(from: IpAddr, flags: Flags, extension: [u8; 8]) -> (Sent, Vec<Hop>) {
    let mut agent = LoneAgent::new();
    let request = Request { flags: flags | Flags::DECAPSULATES, ..agent.request() };
    let sent = agent.by_uplink(from, AGENT, signed_after(&request, &extension)).unwrap();
    (sent, agent.hosts.remove(&NODE).unwrap_or_default().bindings)
}

#[test]
fn a_nat_or_the_force_flag_gets_ip_in_udp() {
    for (from, flags, extension, forced) in [
        (NAT, Flags::empty(), extension(0, 0), false),
        (NAT, Flags::empty(), extension(FORCED, 4), true),
        (AFAR, Flags::empty(), extension(FORCED, 0), true),
        // The field overrides the flag, and the first two reserved fields are ignored.
        (NAT, Flags::GRE, extension(0, 4), false),
        (NAT, Flags::empty(), [144, 6, 0, 0xff, 0x3f, 4, 0, 0], false),
    ] {
        let (sent, bindings) = ask(from, flags, extension);
        assert_eq!(sent.trailer().extensions.udp_tunnel_reply, Some(UdpTunnelReply { forced, keepalive: 20 }));
        assert_eq!(bindings, [Hop::Tunnel(Tunnel { port: Some(NODE_PORT), ..Tunnel::between(AGENT, from) })]);
    }
}

#[test]
fn what_cannot_be_tunnelled_is_denied_with_its_own_code() {
    for (from, flags, extension, code) in [
        (NAT, Flags::empty(), extension(0, 47), 142),
        (NAT, Flags::empty(), extension(0, 55), 142),
        (AFAR, Flags::empty(), extension(FORCED, 47), 142),
        (NAT, Flags::GRE, extension(0, 0), 142),
        (NAT, Flags::MINIMAL_ENCAPSULATION, extension(0, 0), 142),
        (AFAR, Flags::GRE, extension(0, 4), 139),
        (NAT, Flags::empty(), extension(THROUGH_AGENT, 4), 129),
        (NODE, Flags::empty(), extension(0, 4), 129),
    ] {
        let (sent, bindings) = ask(from, flags, extension);
        assert_eq!((sent.code(), sent.is_signed(), bindings), (Code(code), true, vec![]), "{extension:?}");
    }
}

#[test]
fn a_tunnel_that_needs_no_udp_is_declined_and_one_not_understood_is_skipped() {
    for (extension, answer) in
        [(extension(0, 4), &DECLINING[..]), (extension(0, 47), &DECLINING), ([144, 6, 0, 0, FORCED, 4, 0, 1], &[])]
    {
        let (sent, bindings) = ask(AFAR, Flags::empty(), extension);
        let authenticator = sent.message.len() - 22;
        assert_eq!((sent.code(), &sent.message[20..authenticator]), (Code::ACCEPTED, answer));
        assert_eq!(bindings, [Hop::Tunnel(Tunnel::between(AGENT, AFAR))]);
    }
}

#[test]
fn a_foreign_agent_is_told_that_it_gets_no_udp() {
    for (from, flags, force, code) in [
        (NAT, Flags::empty(), 0, Code::HA_PROHIBITED),
        (PEER, Flags::empty(), FORCED, Code::HA_PROHIBITED),
        (PEER, Flags::DECAPSULATES, 0, Code::HA_POORLY_FORMED_REQUEST),
        (PEER, Flags::empty(), 0, Code::ACCEPTED),
    ] {
        let mut agent = LoneAgent::new();
        let request = Request { flags, care_of: PEER, ..agent.request() };
        let message = countersigned([&signed(&request)[..], &extension(force, 4)].concat());
        let sent = agent.by_uplink(from, AGENT, message).unwrap();
        assert_eq!((sent.code(), agent.hosts.len()), (code, usize::from(code.is_accepted())));
        let after_authenticator = &sent.message[sent.trailer().mobile_home.unwrap().end..];
        assert_eq!(after_authenticator.starts_with(&DECLINING), code.is_accepted());
    }
}
