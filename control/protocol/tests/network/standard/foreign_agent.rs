//! What a foreign agent relays, and which replies make a visitor.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_protocol::{Rejection, StateMachine};
use roamcast_wire::auth::{Between, Security};
use roamcast_wire::extension::Extensions;
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Family, Mac, PORT};

use super::lone_agent::*;

const VISITOR: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 1, 1, 2));
const SECOND_VISITOR: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 1, 1, 3));
const NO_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

fn visit(agent: &mut LoneAgent) -> Request {
    Request { flags: Flags::REVERSE_TUNNEL, home_address: VISITOR, home_agent: PEER, care_of: AGENT, ..agent.request() }
}

/// Sends a request on the guest link, and returns the relayed request or the denial.
fn ask(agent: &mut LoneAgent, mac: Mac, message: Vec<u8>) -> Sent {
    let (request, _) = Request::parse(&message).unwrap();
    agent.on_link(GUEST_LINK, mac, to_port_434(request.home_address, ON_GUEST_LINK, message)).unwrap()
}

#[track_caller]
fn assert_relayed(agent: &mut LoneAgent, mac: Mac, message: Vec<u8>) {
    let (request, _) = Request::parse(&message).unwrap();
    let sent = ask(agent, mac, message.clone());
    assert_eq!((sent.from, sent.to), (AGENT, (request.home_agent, PORT).into()));
    assert!(sent.message.starts_with(&message));
}

/// A standard home agent's reply, and what the foreign agent makes of it.
fn answer(agent: &mut LoneAgent, from: IpAddr, reply: Reply, extensions: &Extensions) -> Option<Sent> {
    agent.by_uplink(from, AGENT, countersigned(reply.emit(extensions, Some(&node_key()))))
}

fn accept(agent: &mut LoneAgent, request: &Request) -> Sent {
    answer(agent, request.home_agent, request.reply(Code::ACCEPTED), &Extensions::default()).unwrap()
}

#[track_caller]
fn assert_visits(agent: &LoneAgent, node: IpAddr, mac: Mac, home_agent: IpAddr) {
    let route = &agent.hosts[&node];
    assert_eq!(route.visit, Some(Hop::Neighbour(GUEST_LINK, mac)));
    assert_eq!(route.home_agent, Some(Tunnel::between(AGENT, home_agent)));
}

#[test]
fn a_request_is_taken_at_each_of_the_agents_addresses() {
    for (to, from) in [(AGENT, AGENT), (ON_UPLINK, ON_UPLINK), (ALL_AGENTS, ON_GUEST_LINK)] {
        let mut agent = LoneAgent::new();
        let misaddressed = Request { care_of: AFAR, ..visit(&mut agent) };
        let denial = agent.on_link(GUEST_LINK, NODE_MAC, to_port_434(VISITOR, to, signed(&misaddressed))).unwrap();
        assert_eq!((denial.code(), denial.from), (Code::FA_INVALID_CARE_OF_ADDRESS, from));

        let request = visit(&mut agent);
        agent.on_link(GUEST_LINK, NODE_MAC, to_port_434(VISITOR, to, signed(&request)));
        let sent = accept(&mut agent, &request);
        assert_eq!((sent.code(), sent.from, sent.to), (Code::ACCEPTED, from, (VISITOR, NODE_PORT).into()));
    }
}

#[test]
fn a_request_that_names_the_agent_by_any_address_is_not_relayed() {
    for (home_address, home_agent, code) in [
        (NODE, ON_HOME_LINK, Code::ACCEPTED),
        (NODE, v4(1, 255), Code::HA_UNKNOWN_ADDRESS),
        (VISITOR, ON_GUEST_LINK, Code::FA_INVALID_HOME_AGENT),
        (VISITOR, NO_ADDRESS, Code::FA_INVALID_HOME_AGENT),
    ] {
        let mut agent = LoneAgent::new();
        let request = Request { home_address, home_agent, ..visit(&mut agent) };
        let sent = ask(&mut agent, NODE_MAC, signed(&request));
        assert_eq!((sent.code(), sent.neighbour), (code, Some((GUEST_LINK, NODE_MAC))));
        let ways = agent.hosts.get(&home_address).map(|route| (route.visit, route.home_agent));
        assert_eq!(ways, code.is_accepted().then_some((Some(Hop::Neighbour(GUEST_LINK, NODE_MAC)), None)));
    }
}

#[test]
fn a_search_for_the_home_agent_is_answered_only_by_a_peer() {
    let mut agent = LoneAgent::new();
    let request = Request { home_agent: v4(5, 255), ..visit(&mut agent) };
    assert_relayed(&mut agent, NODE_MAC, signed(&request));
    let reply = Reply { home_agent: PEER, ..request.reply(Code::HA_UNKNOWN_ADDRESS) };
    assert!(agent.by_uplink(PEER, AGENT, reply.emit(&Extensions::default(), Some(&node_key()))).is_none());
    let sent = answer(&mut agent, PEER, reply, &Extensions::default()).unwrap();
    assert_eq!((sent.reply(), sent.is_signed()), (reply, true));
    assert!(agent.hosts.is_empty());
}

#[test]
fn another_peer_cannot_accept_a_request_under_its_own_key() {
    let key = Security { key: vec![3; 16].into(), ..peer_key() };
    let mut agent = LoneAgent::of(Family::V4, |config| _ = config.peers.insert(AFAR.into(), key.clone().into()));
    let request = visit(&mut agent);
    assert_relayed(&mut agent, NODE_MAC, signed(&request));
    let reply = Reply { home_agent: AFAR, ..request.reply(Code::ACCEPTED) };
    let mut message = reply.emit(&Extensions::default(), Some(&node_key()));
    key.sign(Between::ForeignHome, &mut message);
    assert!(agent.by_uplink(AFAR, AGENT, message).is_none() && agent.hosts.is_empty());
}

#[test]
fn the_tunnel_leads_to_the_home_agent_that_the_reply_names() {
    for (home_agent, code) in
        [(SECOND_PEER, Code(2)), (AFAR, Code::FA_PROHIBITED), (AGENT, Code::FA_POORLY_FORMED_REPLY)]
    {
        let mut agent = LoneAgent::new();
        let request = visit(&mut agent);
        assert_relayed(&mut agent, NODE_MAC, signed(&request));
        // Code 2 is one of the successes that RFC 5944 leaves to other documents.
        let reply = Reply { home_agent, ..request.reply(Code(2)) };
        assert_eq!(answer(&mut agent, PEER, reply, &Extensions::default()).unwrap().code(), code);
        let tunnel = agent.hosts.get(&VISITOR).and_then(|route| route.home_agent);
        assert_eq!(tunnel, (home_agent == SECOND_PEER).then_some(Tunnel::between(AGENT, SECOND_PEER)));
    }
}

#[test]
fn nodes_without_home_addresses_are_told_apart_by_name() {
    let mut agent = LoneAgent::new();
    let request = Request { home_address: NO_ADDRESS, ..visit(&mut agent) };
    let nameless = ask(&mut agent, NODE_MAC, signed(&request));
    assert_eq!((nameless.code(), nameless.to.ip()), (Code::FA_HOME_ADDRESS_REQUIRED, Ipv4Addr::BROADCAST.into()));

    let nodes = [(named("one@example.net"), NODE_MAC, VISITOR), (named("two@example.net"), OTHER_MAC, SECOND_VISITOR)];
    for (name, mac, _) in &nodes {
        assert_relayed(&mut agent, *mac, signed_with(&request, name));
    }
    for (name, mac, home_address) in nodes.into_iter().rev() {
        let sent = answer(&mut agent, PEER, Reply { home_address, ..request.reply(Code::ACCEPTED) }, &name).unwrap();
        assert_eq!(
            (sent.code(), sent.to.ip(), sent.neighbour),
            (Code::ACCEPTED, home_address, Some((GUEST_LINK, mac)))
        );
        assert_visits(&agent, home_address, mac, PEER);
    }
}

#[test]
fn a_reply_to_a_named_node_is_checked_like_a_request() {
    let name = named("node@example.net");
    for (home_address, home_agent, extensions, code) in [
        (VISITOR, PEER, &Extensions::default(), Code::FA_MISSING_NAI),
        (VISITOR, NO_ADDRESS, &name, Code::FA_MISSING_HOME_AGENT),
        (NO_ADDRESS, PEER, &name, Code::FA_MISSING_HOME_ADDRESS),
        (ALL_AGENTS, PEER, &name, Code::FA_POORLY_FORMED_REPLY),
        (v4(2, 50), PEER, &name, Code::FA_PROHIBITED),
        (SECOND_VISITOR, PEER, &name, Code::FA_NODE_FAILED_AUTHENTICATION),
    ] {
        let mut agent =
            LoneAgent::of(Family::V4, |config| _ = config.visitors.insert(SECOND_VISITOR, node_key().into()));
        let request = Request { home_address: NO_ADDRESS, ..visit(&mut agent) };
        assert_relayed(&mut agent, NODE_MAC, signed_with(&request, &name));
        let reply = Reply { home_address, home_agent, ..request.reply(Code::ACCEPTED) };
        let sent = answer(&mut agent, PEER, reply, extensions).unwrap();
        assert_eq!((sent.code(), &sent.trailer().extensions.nai), (code, &name.nai));
        assert!(agent.hosts.is_empty());
    }
}

#[test]
fn a_released_home_agent_need_not_repeat_the_name() {
    let mut agent = LoneAgent::new();
    let request = visit(&mut agent);
    let relayed = ask(&mut agent, NODE_MAC, signed_with(&request, &named("node@example.net"))).message;
    let mut reply = request.reply(Code::ACCEPTED).emit(&Extensions::default(), Some(&node_key()));
    Request::parse(&relayed).unwrap().1.unwrap().challenge.unwrap().emit(&mut reply);
    assert_eq!(agent.by_uplink(PEER, AGENT, countersigned(reply)).unwrap().code(), Code::ACCEPTED);
}

#[test]
fn a_private_address_stays_with_its_first_visitor() {
    let mut agent = LoneAgent::new();
    let first = visit(&mut agent);
    let second = Request { home_agent: SECOND_PEER, ..first };
    // Both are pending at once, with the same identification.
    assert_relayed(&mut agent, NODE_MAC, signed(&first));
    assert_relayed(&mut agent, OTHER_MAC, signed(&second));
    assert_eq!(accept(&mut agent, &first).code(), Code::ACCEPTED);
    let denial = accept(&mut agent, &second);
    assert_eq!((denial.code(), denial.neighbour), (Code::FA_PROHIBITED, Some((GUEST_LINK, OTHER_MAC))));

    agent.run(Duration::from_secs(1));
    let second = Request { home_agent: SECOND_PEER, ..visit(&mut agent) };
    assert_relayed(&mut agent, OTHER_MAC, signed(&second));
    assert_eq!(accept(&mut agent, &second).code(), Code::FA_PROHIBITED);
    let leaving = Request { lifetime: 0, ..second };
    assert_relayed(&mut agent, OTHER_MAC, signed(&leaving));
    assert_eq!(accept(&mut agent, &leaving).code(), Code::ACCEPTED);
    assert_visits(&agent, VISITOR, NODE_MAC, PEER);

    // The same host may change its home agent, and the address is free once its visit has ended.
    for (mac, home_agent, absence) in [(NODE_MAC, SECOND_PEER, 0), (OTHER_MAC, PEER, 61)] {
        agent.run(Duration::from_secs(absence));
        let request = Request { home_agent, ..visit(&mut agent) };
        assert_relayed(&mut agent, mac, signed(&request));
        accept(&mut agent, &request);
        assert_visits(&agent, VISITOR, mac, home_agent);
    }
}

#[test]
fn every_form_of_deregistration_is_relayed_even_by_a_full_agent() {
    for (flags, care_of, visitors_left) in
        [(Flags::empty(), AGENT, 0), (Flags::empty(), VISITOR, 0), (Flags::DECAPSULATES | Flags::GRE, AFAR, 1)]
    {
        let mut agent = LoneAgent::of(Family::V4, |config| config.limits.visitors = 1);
        let request = visit(&mut agent);
        assert_relayed(&mut agent, NODE_MAC, signed(&request));
        accept(&mut agent, &request);
        for (home_address, mac) in [(SECOND_VISITOR, OTHER_MAC), (VISITOR, NODE_MAC)] {
            let request = Request { flags, care_of, home_address, lifetime: 0, ..visit(&mut agent) };
            let relayed = ask(&mut agent, mac, signed(&request));
            assert_eq!((relayed.to.ip(), relayed.message), (PEER, signed(&request)));
            let reply = request.reply(Code::ACCEPTED).emit(&Extensions::default(), Some(&node_key()));
            assert_eq!(agent.by_uplink(PEER, AGENT, reply.clone()).unwrap().message, reply);
        }
        assert_eq!(agent.machine.view().visitors().len(), visitors_left);
    }
}

#[test]
fn a_requests_extensions_have_their_places() {
    let with_key = || LoneAgent::of(Family::V4, |config| _ = config.visitors.insert(VISITOR, peer_key().into()));
    let for_agent = |mut message: Vec<u8>| {
        peer_key().sign(Between::MobileForeign, &mut message);
        message
    };
    let request = visit(&mut with_key());
    let mut misplaced = for_agent(request.emit(&Extensions::default(), None));
    node_key().sign(Between::MobileHome, &mut misplaced);
    for (message, code) in [
        (misplaced, Code::FA_POORLY_FORMED_REQUEST),
        (for_agent(for_agent(signed(&request))), Code::FA_NODE_FAILED_AUTHENTICATION),
        (for_agent(signed_after(&request, &[130, 0])), Code::FA_DELIVERY_STYLE_UNSUPPORTED),
    ] {
        assert_eq!(ask(&mut with_key(), NODE_MAC, message).code(), code);
    }
    let for_home_agent = signed_after(&request, &[0, 200, 1, 7]);
    let relayed = ask(&mut with_key(), NODE_MAC, for_agent([&for_home_agent[..], &[0, 201, 0]].concat())).message;
    // The challenge is the next thing after the node's authenticator.
    assert!(relayed.starts_with(&[&for_home_agent[..], &[255, 9, 5]].concat()));
}

#[test]
fn a_reply_with_an_unknown_extension_is_discarded_and_one_signed_twice_is_denied() {
    let mut agent = LoneAgent::new();
    let request = visit(&mut agent);
    assert_relayed(&mut agent, NODE_MAC, signed(&request));
    let reply = request.reply(Code::ACCEPTED).emit(&Extensions::default(), Some(&node_key()));
    assert!(agent.by_uplink(PEER, AGENT, countersigned([&reply[..], &[100, 0]].concat())).is_none());
    assert_eq!(agent.rejected(Rejection::Malformed), 1);
    let denial = agent.by_uplink(PEER, AGENT, countersigned(countersigned(reply))).unwrap();
    assert!(denial.code() == Code::FA_HOME_AGENT_FAILED_AUTHENTICATION && agent.hosts.is_empty());
}

#[test]
fn a_request_is_pending_for_no_longer_than_its_lifetime() {
    let mut agent = LoneAgent::new();
    let request = Request { lifetime: 2, ..visit(&mut agent) };
    assert_relayed(&mut agent, NODE_MAC, signed(&request));
    let codes: Vec<Code> = agent.run(Duration::from_secs(2)).iter().map(Sent::code).collect();
    assert_eq!(codes, [Code::FA_TIMEOUT]);
    assert!(answer(&mut agent, PEER, request.reply(Code::ACCEPTED), &Extensions::default()).is_none());
}
