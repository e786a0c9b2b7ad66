//! A home agent's addresses, names, extensions and deregistrations.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_protocol::{Rejection, StateMachine};
use roamcast_wire::Family;
use roamcast_wire::auth::Between;
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::Packet;
use roamcast_wire::mobility::Envelope;
use roamcast_wire::registration::{Code, Flags, Request};

use super::lone_agent::*;

const HOME_BROADCAST: IpAddr = v4(1, 255);
const NO_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
const SECOND: Duration = Duration::from_secs(1);

/// An agent whose node is away, and which has finished announcing that.
fn with_binding(family: Family) -> LoneAgent {
    let mut agent = LoneAgent::of(family, |_| {});
    let request = agent.request();
    assert_eq!(agent.register(signed(&request)).unwrap().code(), Code::ACCEPTED);
    agent.run(SECOND);
    agent.announced.clear();
    agent
}

fn deregistration(agent: &mut LoneAgent) -> Request {
    let request = agent.request();
    let node = request.home_address;
    Request {
        flags: Flags::empty(),
        lifetime: 0,
        care_of: node,
        own_address: node.is_ipv6().then_some(node),
        ..request
    }
}

#[test]
fn each_address_of_a_home_agent_answers_and_starts_the_tunnel() {
    for family in [Family::V4, Family::V6] {
        for own in [AGENT, ON_UPLINK, ON_HOME_LINK, ON_GUEST_LINK].map(|own| in_family(family, own)) {
            let mut agent = LoneAgent::of(family, |_| {});
            let request = Request { home_agent: own, ..agent.request() };
            let sent = agent.register(signed(&request)).unwrap();
            assert_eq!((sent.code(), sent.from, sent.reply().home_agent), (Code::ACCEPTED, own, own));
            assert!(sent.is_signed());
            let tunnel = [Hop::Tunnel(Tunnel::between(own, request.care_of))];
            assert_eq!(agent.hosts[&request.home_address].bindings, tunnel);

            agent.restart();
            assert_eq!(agent.hosts[&request.home_address].bindings, tunnel);
            let replayed = agent.register(signed(&request)).unwrap();
            assert_eq!((replayed.code(), replayed.reply().home_agent), (Code::HA_IDENTIFICATION_MISMATCH, own));
        }
    }
}

#[test]
fn a_reply_comes_from_the_address_that_was_asked_and_not_the_one_that_was_named() {
    let mut agent = LoneAgent::new();
    let request = agent.request();
    assert!(agent.by_uplink(NO_ADDRESS, AGENT, signed(&request)).is_none());
    let sent = agent.by_uplink(AFAR, ON_UPLINK, signed(&request)).unwrap();
    assert_eq!((sent.from, sent.to, sent.reply().home_agent), (ON_UPLINK, (AFAR, NODE_PORT).into(), AGENT));

    for (to, from) in [(ON_UPLINK, ON_UPLINK), (ON_GUEST_LINK, ON_GUEST_LINK), (ALL_AGENTS, ON_HOME_LINK)] {
        let request = deregistration(&mut agent);
        let sent = agent.on_link(HOME_LINK, NODE_MAC, to_port_434(NODE, to, signed(&request))).unwrap();
        assert_eq!((sent.code(), sent.from, sent.neighbour), (Code::ACCEPTED, from, Some((HOME_LINK, NODE_MAC))));
    }
}

#[test]
fn code_136_keeps_one_far_end_to_one_of_the_agents_addresses() {
    let mut agent = LoneAgent::new();
    let relayed = |agent: &mut LoneAgent, home_address: IpAddr, home_agent: IpAddr| {
        let request = Request { flags: Flags::REVERSE_TUNNEL, home_address, home_agent, ..agent.request() };
        let reply = agent.register(signed(&request)).unwrap().reply();
        (reply.code, reply.home_agent)
    };
    assert_eq!(relayed(&mut agent, NODE, ON_HOME_LINK), (Code::ACCEPTED, ON_HOME_LINK));
    assert_eq!(relayed(&mut agent, SECOND_NODE, ON_HOME_LINK), (Code::ACCEPTED, ON_HOME_LINK));
    assert_eq!(relayed(&mut agent, SECOND_NODE, AGENT), (Code::ACCEPTED, AGENT));
    assert_eq!(relayed(&mut agent, NODE, ON_HOME_LINK), (Code::HA_UNKNOWN_ADDRESS, AGENT));

    let at_peer = Request { home_agent: ON_HOME_LINK, care_of: PEER, ..agent.request() };
    assert_eq!(agent.register(signed(&at_peer)).unwrap().code(), Code::HA_UNKNOWN_ADDRESS);
}

#[test]
fn code_136_answers_a_search_for_the_home_agent() {
    let everyone = IpAddr::from(Ipv4Addr::BROADCAST);
    for (to, home_agent) in [
        (HOME_BROADCAST, HOME_BROADCAST),
        (everyone, HOME_BROADCAST),
        (HOME_BROADCAST, AGENT),
        (AGENT, NO_ADDRESS),
        (AGENT, PEER),
    ] {
        let mut agent = LoneAgent::new();
        let request = Request { home_agent, ..agent.request() };
        let by_uplink = agent.by_uplink(AFAR, to, signed(&request)).unwrap();
        let request = Request { home_agent, ..deregistration(&mut agent) };
        let at_home = agent.on_link(HOME_LINK, NODE_MAC, to_port_434(NODE, to, signed(&request))).unwrap();
        for sent in [by_uplink, at_home] {
            assert_eq!((sent.code(), sent.reply().home_agent), (Code::HA_UNKNOWN_ADDRESS, AGENT), "{to} {home_agent}");
            assert!(sent.is_signed() && [AGENT, ON_HOME_LINK].contains(&sent.from));
        }
        assert!(agent.hosts.is_empty());
    }
}

#[test]
fn a_name_is_repeated_in_acceptance_and_denial() {
    for family in [Family::V4, Family::V6] {
        let mut agent = LoneAgent::of(family, |_| {});
        let name = named("node@example.net");
        let message = signed_with(&agent.request(), &name);
        for code in [Code::ACCEPTED, Code::HA_IDENTIFICATION_MISMATCH] {
            let sent = agent.register(message.clone()).unwrap();
            assert_eq!((sent.code(), sent.is_signed(), &sent.trailer().extensions.nai), (code, true, &name.nai));
        }
    }
}

#[test]
fn a_name_stands_for_a_home_address_only_with_its_key() {
    let mut agent = LoneAgent::of(Family::V4, |config| _ = config.names.insert(NODE, "node@example.net".into()));
    let request = Request { home_address: NO_ADDRESS, ..agent.request() };
    assert!(agent.register(signed_with(&request, &named("other@example.net"))).is_none());
    assert!(agent.register(signed(&request)).is_none());
    let forged = agent.register(request.emit(&named("node@example.net"), Some(&peer_key()))).unwrap();
    assert_eq!((forged.code(), forged.reply().home_address), (Code::HA_NODE_FAILED_AUTHENTICATION, NO_ADDRESS));
    assert!(agent.hosts.is_empty());

    let sent = agent.register(signed_with(&request, &named("node@example.net"))).unwrap();
    assert_eq!((sent.code(), sent.reply().home_address), (Code::ACCEPTED, NODE));
    assert_eq!(agent.hosts[&NODE].bindings, [Hop::Tunnel(Tunnel::between(AGENT, AFAR))]);
}

#[test]
fn padding_and_skippable_extensions_pass_and_others_get_no_reply() {
    let mut agent = LoneAgent::new();
    let longest = [&[200, 255][..], &[7; 255]].concat();
    let long_format = [&[36, 1, 1, 44][..], &[7; 300]].concat();
    for (bytes, code) in [
        (&[0][..], Some(Code::ACCEPTED)),
        (&[0, 200, 1, 7, 0, 0], Some(Code::ACCEPTED)),
        (&longest, Some(Code::ACCEPTED)),
        (&long_format, None),
        (&[127, 0], None),
    ] {
        let request = agent.request();
        assert_eq!(agent.register(signed_after(&request, bytes)).map(|sent| sent.code()), code, "{bytes:?}");
        let padded_at_end = [signed(&agent.request()), bytes.to_vec()].concat();
        assert_eq!(agent.register(padded_at_end).map(|sent| sent.code()), code, "{bytes:?}");
    }
    assert_eq!(agent.rejected(Rejection::Malformed), 4);
}

#[test]
fn a_binding_update_with_an_option_that_may_not_be_there_gets_no_reply() {
    let mut agent = LoneAgent::of(Family::V6, |_| {});
    // An unknown option, which only spoils the authenticator; nonce indices; and MN-AAA before MN-HA.
    for (option, code) in [
        ([200, 6, 0, 0, 0, 0, 0, 0], Some(Code::HA_NODE_FAILED_AUTHENTICATION)),
        ([4, 4, 0, 1, 0, 1, 0, 0], None),
        ([9, 6, 2, 0, 0, 1, 0, 0], None),
    ] {
        let (mut envelope, _) = Envelope::parse(&signed(&agent.request())).unwrap();
        envelope.header.splice(12..12, option);
        envelope.header[1] += 1;
        assert_eq!(agent.register(envelope.emit()).map(|sent| sent.code()), code);
    }
    assert_eq!(agent.rejected(Rejection::Malformed), 2);
}

#[test]
fn a_foreign_agents_authenticator_comes_once_and_last() {
    let mut agent = LoneAgent::new();
    let request = Request { flags: Flags::empty(), care_of: PEER, ..agent.request() };
    let mut misplaced = countersigned(request.emit(&Extensions::default(), None));
    node_key().sign(Between::MobileHome, &mut misplaced);
    for (message, code) in [
        (misplaced, Code::HA_POORLY_FORMED_REQUEST),
        (countersigned(countersigned(signed(&request))), Code::HA_FOREIGN_AGENT_FAILED_AUTHENTICATION),
        (countersigned(signed(&request)), Code::ACCEPTED),
    ] {
        let sent = agent.register(message).unwrap();
        assert_eq!(sent.code(), code);
        assert!(peer_key().verifies(sent.trailer().foreign_home.as_ref()));
    }
}

#[test]
fn a_peer_may_relay_a_colocated_address() {
    let mut agent = LoneAgent::new();
    let message = countersigned(signed(&agent.request()));
    assert!(agent.by_uplink(v4(7, 7), AGENT, message.clone()).is_none());
    let sent = agent.by_uplink(PEER, AGENT, message).unwrap();
    assert_eq!((sent.code(), sent.to.ip()), (Code::ACCEPTED, PEER));
    assert!(peer_key().verifies(sent.trailer().foreign_home.as_ref()));
    assert_eq!(agent.hosts[&NODE].bindings, [Hop::Tunnel(Tunnel::between(AGENT, AFAR))]);
}

#[test]
fn no_tunnel_ends_at_the_agents_own_addresses_or_subnets() {
    let mut agent = LoneAgent::new();
    for care_of in [ON_UPLINK, ON_GUEST_LINK, HOME_BROADCAST] {
        let request = Request { care_of, ..agent.request() };
        assert_eq!(agent.by_uplink(AFAR, AGENT, signed(&request)).unwrap().code(), Code::HA_PROHIBITED);
    }
    assert!(agent.hosts.is_empty());
}

#[test]
fn a_node_is_announced_at_home_only_where_it_deregisters_there_itself() {
    for (link, from, ttl, is_at_home) in [
        (HOME_LINK, NODE, 255, true),
        (HOME_LINK, NODE, 64, true),
        // A foreign agent, a router, and the node on a link that is not its home.
        (HOME_LINK, v4(1, 2), 64, false),
        (HOME_LINK, NODE, 63, false),
        (GUEST_LINK, NODE, 255, false),
    ] {
        let mut agent = with_binding(Family::V4);
        let packet = Packet { ttl, ..to_port_434(from, AGENT, signed(&deregistration(&mut agent))) };
        let sent = agent.on_link(link, NODE_MAC, packet).unwrap();
        assert_eq!((sent.code(), sent.to.ip(), sent.neighbour), (Code::ACCEPTED, from, Some((link, NODE_MAC))));
        agent.run(SECOND);
        assert!(agent.hosts.is_empty());
        assert_eq!(
            agent.announced,
            [(HOME_LINK, NODE, NODE_MAC)].repeat(if is_at_home { 3 } else { 0 }),
            "{from} {ttl}"
        );
    }
    for (ttl, announcements) in [(64, 3), (63, 0)] {
        let mut agent = with_binding(Family::V6);
        let packet = Packet { ttl, ..Packet::binding(&signed(&deregistration(&mut agent))).unwrap() };
        assert_eq!(agent.on_link(HOME_LINK, NODE_MAC, packet).unwrap().code(), Code::ACCEPTED);
        agent.run(SECOND);
        assert_eq!(agent.announced, [(HOME_LINK, in_family(Family::V6, NODE), NODE_MAC)].repeat(announcements));
    }
}

#[test]
fn a_node_that_comes_home_is_announced_however_its_last_binding_ends() {
    for (absence, care_of) in [(1, AFAR), (120, NODE)] {
        let mut agent = with_binding(Family::V4);
        agent.run(absence * SECOND);
        let request = Request { care_of, ..deregistration(&mut agent) };
        agent.on_link(HOME_LINK, NODE_MAC, to_port_434(NODE, ON_HOME_LINK, signed(&request)));
        assert_eq!(agent.announced, [(HOME_LINK, NODE, NODE_MAC)]);
    }
}

#[test]
fn deregistering_one_address_keeps_the_other() {
    let mut agent = with_binding(Family::V4);
    let second = Request { flags: Flags::DECAPSULATES | Flags::SIMULTANEOUS, care_of: v4(9, 10), ..agent.request() };
    agent.register(signed(&second));
    let request = Request { care_of: AFAR, ..deregistration(&mut agent) };
    let sent = agent.on_link(HOME_LINK, NODE_MAC, to_port_434(NODE, AGENT, signed(&request))).unwrap();
    assert_eq!((sent.code(), sent.reply().lifetime), (Code::ACCEPTED, 0));
    assert_eq!(agent.hosts[&NODE].bindings, [Hop::Tunnel(Tunnel::between(AGENT, second.care_of))]);
    assert!(agent.announced.is_empty());
}

#[test]
fn status_133_answers_a_standard_ipv6_node_that_has_no_binding_to_end() {
    let mut agent = LoneAgent::of(Family::V6, |_| {});
    let delayed = agent.request();
    let listing = Extensions { groups: Some(Default::default()), ..Extensions::default() };
    let deregister = |agent: &mut LoneAgent, extensions: &Extensions| {
        let packet = Packet::binding(&signed_with(&deregistration(agent), extensions)).unwrap();
        agent.on_link(HOME_LINK, NODE_MAC, packet).unwrap().code().number(Family::V6)
    };
    assert_eq!(deregister(&mut agent, &Extensions::default()), 133);
    assert_eq!(agent.register(signed(&delayed)).unwrap().code(), Code::HA_IDENTIFICATION_MISMATCH);
    assert_eq!(deregister(&mut agent, &listing), 0);
    assert!(agent.machine.view().bindings().is_empty());
}
