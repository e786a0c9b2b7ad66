//! A node's choice among the routers, agents, prefixes and addresses of a link.

mod agents;
mod prefixes;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_protocol::forwarding::{DefaultRoute, Hop};
use roamcast_protocol::{Event, InterfaceId};
use roamcast_wire::Family::{self, V4, V6};
use roamcast_wire::discovery::{Advertisement, Discovery, INELIGIBLE, Offers, PrefixFlags};
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::registration::{Code, Reply};
use roamcast_wire::{Mac, SourceFilter};

use crate::bystander::{Bystander, Kind, advertisement};
use crate::harness::{Id, Network, Role, ms, secs};
use crate::topology::*;

const HOME: Id = 0;
const OTHER: Id = 1;
const NODE: Id = 2;
const LINK: Link = Link { agent: OTHER, interface: InterfaceId(2) };

/// Two agents, and a node that is not plugged in yet.
fn network(family: Family, interfaces: usize) -> Network {
    let mut net = Network::of(family, 1);
    net.agents::<2>();
    net.node(HOME, |config| config.interfaces = interfaces);
    net
}

/// The node is on a link whose agent is down, with these IPv6 routers.
fn among<const N: usize>(advertisements: [Advertisement; N]) -> (Network, [Id; N]) {
    let mut net = network(V6, 1);
    net.crash(OTHER);
    net.move_to(NODE, LINK);
    let routers = advertisements.map(|heard| {
        let router = net.bystander(LINK, Bystander::router(link_local(100 + net.hosts.len() as u16), heard));
        net.run(ms(100));
        router
    });
    (net, routers)
}

fn prefix(number: u8) -> IpNet {
    on_link(V6, [10, 9, number, 0].into())
}

fn change(net: &mut Network, router: Id, how: impl FnOnce(&mut Vec<Advertisement>, &mut bool)) {
    let Role::Bystander(Bystander { kind: Kind::Router { advertisements, forwards }, .. }) =
        &mut net.hosts[router].role
    else {
        panic!("{router} is no router")
    };
    how(advertisements, forwards);
}

fn care_of(net: &Network) -> Option<IpAddr> {
    net.view(NODE).bindings().first().map(|binding| binding.care_of)
}

fn is_in(net: &Network, prefix: IpNet) -> bool {
    care_of(net).is_some_and(|own| prefix.contains(&own))
}

fn gateway(net: &Network) -> Option<Mac> {
    net.hosts[NODE].kernel.routes.attachments.iter().flatten().next()?.1
}

/// The node keeps its address and its router, and sends no more than its renewals.
#[track_caller]
fn assert_stays(net: &mut Network) {
    let (before, requests) = ((care_of(net), gateway(net)), net.replies(HOME, Code::ACCEPTED));
    assert!(before.0.is_some(), "{:?}", net.warnings(NODE));
    net.run_checking(secs(300), |net| assert_eq!((care_of(net), gateway(net)), before));
    assert!(net.replies(HOME, Code::ACCEPTED) - requests <= 11);
}

fn heard(event: &mut Event) -> Option<&mut Advertisement> {
    let Event::Frame(_, Frame { content: Content::Ip(Packet { payload, .. }), .. }) = event else { return None };
    if let Payload::Discovery(Discovery::Advertisement(heard)) = payload { Some(heard) } else { None }
}

/// Makes the agents look like those of another make, which need not answer a solicitation at once.
fn make_standard(event: &mut Event) {
    heard(event).into_iter().for_each(|heard| heard.yields = false);
    if let Event::Frame(
        _,
        Frame { content: Content::Ip(Packet { payload: Payload::Discovery(Discovery::Solicitation(_)), .. }), .. },
    ) = event
    {
        *event = Event::RoutesChanged;
    }
}

/// Replaces each acceptance that reaches the node by a reply with this code and none of roamcast's extensions.
fn reply_with(event: &mut Event, code: impl Fn(&Reply) -> Code) {
    if let Event::Frame(_, Frame { content: Content::Ip(Packet { payload: Payload::Udp { data, .. }, .. }), .. }) =
        event
        && let Ok((reply, _)) = Reply::parse(data)
        && reply.code.is_accepted()
    {
        *data = Reply { code: code(&reply), ..reply }.emit(&Extensions::default(), Some(&key(NODE as u8)));
    }
}

/// The node is at the first of two agents on one link.
fn between_two_agents(rewrite: fn(&mut Event)) -> (Network, Id) {
    let mut net = network(V4, 1);
    net.rewrite = rewrite;
    net.move_to(NODE, LINK);
    net.run(secs(2));
    let second = net.agent(|_| {});
    net.hosts[second].ports[2] = Some(LINK);
    net.run(secs(2));
    (net, second)
}
