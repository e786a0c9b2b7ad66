//! Whatever has happened, a network that is left in peace serves its members and nobody else.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use roamcast_protocol::config::{ForwarderChoice, Joining, MomConfig, Redundancy, Selection, Strategy};
use roamcast_protocol::forwarding::{Feed, FeedRole, Hop};
use roamcast_protocol::{Event, InterfaceId};
use roamcast_wire::discovery::{Advertisement, Offers};
use roamcast_wire::link::Frame;
use roamcast_wire::membership::Version;
use roamcast_wire::{Family, SourceFilter};

use crate::bystander::{Bystander, Kind, advertisement, query};
use crate::harness::{Faults, Id, Network, Role, ms, secs};
use crate::standby::Standby;
use crate::topology::{Link, group, guest_link, home_link, in_family, link_address, link_local, mac, on_link};

const HOMES: Range<Id> = 0..4;
/// The last is home to nobody, and off the tree unless its strategy needs that.
const AGENTS: Range<Id> = 0..5;
const NODES: Range<Id> = 5..13;
/// A router, a querier and two hosts of older versions.
const BYSTANDERS: Range<Id> = 13..17;
const STEPS: usize = 120;
/// Long enough for a registration and then a subscription to run out.
const QUIET: Duration = secs(60);

#[test]
fn mom_settles() {
    (0..144).for_each(|seed| check(Some(Strategy::Mom), seed));
}

#[test]
fn remote_subscription_settles() {
    (0..36).for_each(|seed| check(Some(Strategy::Remote), seed));
}

#[test]
fn bidirectional_tunnelling_settles() {
    (0..36).for_each(|seed| check(Some(Strategy::Bidirectional), seed));
}

#[test]
fn the_strategies_with_forwarders_settle() {
    for strategy in [Strategy::Mma, Strategy::Predictive, Strategy::Locality] {
        (0..48).for_each(|seed| check(Some(strategy), seed));
    }
}

#[test]
fn a_mixture_of_strategies_settles() {
    (0..96).for_each(|seed| check(None, seed));
}

fn groups(net: &Network) -> [IpAddr; 2] {
    [1, 2].map(|number| in_family(net.family, group(number)))
}

/// With `None`, each agent has strategies of its own, one for each group.
fn check(strategy: Option<Strategy>, seed: u64) {
    [Family::V4, Family::V6].into_iter().for_each(|family| check_in(family, strategy, seed));
}

fn check_in(family: Family, strategy: Option<Strategy>, seed: u64) {
    let _seed = NameOnFailure(family, strategy, seed);
    let mom = MomConfig {
        providers: 1 + seed as usize % 3,
        redundancy: Redundancy::NAMES[seed as usize / 3 % 2].1,
        selection: Selection::NAMES[seed as usize / 6 % 3].1,
        ..MomConfig::default()
    };
    let mut rng = Rng::with_seed(seed);
    let mut net = build(family, &mut rng, strategy, mom);

    let mut standby = Standby::new(&net, HOMES.start);
    net.faults = Faults { loss: 0.3 * rng.f64(), repetition: 0.3 * rng.f64(), jitter: ms(rng.u64(..300)) };
    for _ in 0..STEPS {
        disturb(&mut rng, &mut net);
        // The other half of the networks has only roamcast's own kind, in which the strategies alone decide.
        if seed % 2 == 1 && rng.u8(..3) == 0 {
            disturb_surroundings(&mut rng, &mut net);
        }
        let longest = rng.choice([5, 100, 1500]).unwrap();
        net.run(ms(rng.u64(1..longest)));
        assert_no_loop(&net);
        assert_no_stray_route(&net);
        standby.follow(&net);
    }

    net.faults = Faults::default();
    for id in 0..NODES.end {
        if !net.is_running(id) {
            net.restart(id);
        }
    }
    net.run(QUIET);
    // Renewals must not disturb what has settled.
    for _ in 0..20 {
        assert_members_served(&net);
        assert_nodes_reachable(&net);
        assert_no_idle_tunnel(&net, mom.providers);
        assert_no_loop(&net);
        net.run(ms(700));
    }

    // A standby has followed all of that, and has the same unicast forwarding.
    let hosts = net.hosts[HOMES.start].kernel.hosts.clone();
    standby.take_over(&mut net);
    assert_eq!(net.hosts[HOMES.start].kernel.hosts, hosts);
    net.run(QUIET);
    assert_members_served(&net);

    // A successor forwards before it has heard from anyone.
    for agent in AGENTS {
        let hosts = net.hosts[agent].kernel.hosts.clone();
        net.resume(agent);
        assert_eq!(net.hosts[agent].kernel.hosts, hosts);
        assert_members_served(&net);
    }
    net.run_checking(secs(3), assert_members_served);

    if older_hosts(&net).next().is_some() {
        // They go without a leave.
        BYSTANDERS.skip(2).for_each(|host| net.hosts[host].ports[0] = None);
        net.run(QUIET);
    }
    for node in NODES {
        groups(&net).into_iter().for_each(|group| net.listen(node, group, SourceFilter::NONE));
    }
    net.run(secs(5));
    for agent in AGENTS {
        assert!(net.view(agent).groups().is_empty(), "agent {agent} keeps {:?}", net.view(agent).groups());
    }
    NODES.for_each(|node| net.crash(node));
    net.run(QUIET);
    AGENTS.for_each(|agent| net.assert_empty(agent));
}

struct NameOnFailure(Family, Option<Strategy>, u64);

impl Drop for NameOnFailure {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to repeat this failure: check_in({:?}, {:?}, {})", self.0, self.1, self.2);
        }
    }
}

fn build(family: Family, rng: &mut Rng, strategy: Option<Strategy>, mom: MomConfig) -> Network {
    let mut net = Network::of(family, rng.u64(..));
    let [_, ranged] = groups(&net);
    for agent in AGENTS {
        let [usual, other] = [(); 2].map(|()| strategy.unwrap_or_else(|| rng.choice(Strategy::NAMES).unwrap().1));
        let needs_tree =
            [usual, other].iter().any(|strategy| matches!(strategy, Strategy::Remote | Strategy::Locality));
        let on_tree = HOMES.contains(&agent) || needs_tree;
        net.agent(|config| {
            (config.strategy, config.mom) = (usual, mom);
            config.ranges.insert(ranged.into(), other);
            if usual.is_nearby() || other.is_nearby() {
                config.mma.selection = rng.choice(ForwarderChoice::NAMES).unwrap().1;
                config.mma.join = if on_tree { rng.choice(Joining::NAMES).unwrap().1 } else { Joining::Never };
                (config.stay_threshold, config.locality.max_hold) = (ms(500), secs(3));
            }
            (config.membership.query_interval, config.membership.query_response_interval) = (secs(15), secs(2));
        });
        net.hosts[agent].distance = ms(rng.u64(1..30));
        net.hosts[agent].on_tree = on_tree;
    }
    for node in NODES {
        net.node(node % HOMES.end, |config| (config.interfaces, config.lifetime) = (rng.usize(1..=2), 20));
    }
    for id in 0..NODES.end {
        net.hosts[id].clock_offset = rng.choice([0, 0, 3, -3, 100, -3600]).unwrap();
        net.restart(id);
    }
    for _ in BYSTANDERS {
        net.add(Role::Bystander(Bystander::new(link_local(0), Kind::Querier(Version::V3))), vec![None]);
    }
    net
}

fn disturb(rng: &mut Rng, net: &mut Network) {
    let (agent, node, group) = (rng.usize(AGENTS), rng.usize(NODES), rng.choice(groups(net)).unwrap());
    let port = rng.usize(..net.hosts[node].ports.len());
    match rng.u8(..27) {
        // Visitors gather at one agent, so that it has providers to choose from.
        0..5 => net.plug(node, port, Some(guest_link(AGENTS.end - 1))),
        5..8 => net.plug(node, port, rng.choice([home_link(agent), guest_link(agent)])),
        8..10 => net.plug(node, port, Some(home_link(node % HOMES.end))),
        10 => net.plug(node, port, None),
        11..16 => {
            let sources = net.sending.iter().copied().filter(|_| rng.bool()).collect();
            let filter = if rng.bool() { SourceFilter::Include(sources) } else { SourceFilter::Exclude(sources) };
            net.listen(node, group, filter);
        }
        16..18 => net.listen(node, group, SourceFilter::NONE),
        18 => net.crash(agent),
        19..22 if !net.is_running(agent) || rng.u8(..4) == 0 => net.restart(agent),
        22 => net.restart(node),
        23..25 => net.resume(agent),
        25 => net.resume(node),
        _ => {
            let standby = net.feed_routes(agent, group).iter().find_map(|feed_route| match feed_route.role {
                FeedRole::Standby(term) => Some(term),
                _ => None,
            });
            standby.into_iter().for_each(|term| net.deliver(agent, Event::Failover { group, term }));
        }
    }
}

/// Changes what is not roamcast's: the other devices on the links, the prefixes and the routes.
fn disturb_surroundings(rng: &mut Rng, net: &mut Network) {
    let family = net.family;
    let agent = rng.choice([rng.clone().usize(AGENTS), AGENTS.end - 1]).unwrap();
    let link = rng.choice([home_link(agent), guest_link(agent), guest_link(agent)]).unwrap();
    let older = family.pick(rng.choice([Version::V1, Version::V2]).unwrap(), Version::V2);
    let lowest = family.pick(link_address(family, link, 0).addr(), link_local(0));
    let mut place = |id: Id, bystander: Bystander| {
        net.hosts[id].role = Role::Bystander(bystander);
        net.hosts[id].ports[0] = Some(link);
        net.restart(id);
    };
    match rng.u8(..10) {
        0..2 => place(BYSTANDERS.start, second_router(rng, family, link)),
        2 => place(
            BYSTANDERS.start + 1,
            Bystander::new(lowest, Kind::Querier(rng.choice([Version::V2, Version::V3]).unwrap())),
        ),
        3..5 => {
            let host = Kind::Host(older, in_family(family, group(rng.u8(1..=2))));
            place(
                BYSTANDERS.start + rng.usize(2..4),
                Bystander::new(family.pick(family.unspecified(), link_local(99)), host),
            )
        }
        5 => net.hosts[rng.usize(BYSTANDERS)].ports[0] = None,
        6 => {
            let query = Frame::multicast(mac(99, 0), query(lowest, Version::V2, secs(2)));
            net.deliver(agent, Event::Frame(InterfaceId::UPLINK, query));
        }
        7..9 => {
            // The old prefix is deprecated and goes on working, or is taken away.
            let old =
                net.hosts[agent].addresses.get(&2).map_or(link_address(family, guest_link(agent), 1), |all| all[0]);
            let new = on_link(
                family,
                [10, 100 + agent as u8, (net.unrouted.len() + net.hosts[agent].deprecated.len()) as u8, 1].into(),
            );
            if rng.bool() {
                net.hosts[agent].deprecated.push(old.addr());
                net.set_addresses(agent, 2, &[new, old]);
            } else {
                net.unrouted.push(old.trunc());
                net.set_addresses(agent, 2, &[new]);
            }
        }
        _ => {
            net.hosts[agent].distance = ms(rng.u64(1..30));
            net.deliver(agent, Event::RoutesChanged);
        }
    }
}

/// In IPv4 it is a foreign agent that relays nothing. In IPv6 it may lead nowhere, and have the link's prefix or another.
fn second_router(rng: &mut Rng, family: Family, link: Link) -> Bystander {
    let own = link_address(family, link, 2);
    if family == Family::V4 {
        let offers = Offers::FOREIGN_AGENT | Offers::REVERSE_TUNNEL;
        let agent = Advertisement {
            lifetime: 4,
            offers,
            care_of: Some(own.addr()),
            registration_lifetime: 60,
            ..Default::default()
        };
        return Bystander::router(own.addr(), agent);
    }
    let prefix = if rng.bool() { own } else { on_link(family, [192, 168, link.agent as u8, 1].into()) };
    Bystander::new(
        link_local(2000),
        Kind::Router { advertisements: vec![advertisement(&[prefix])], forwards: rng.bool() },
    )
}

/// Each with its link and its group.
fn older_hosts(net: &Network) -> impl Iterator<Item = (Link, IpAddr)> {
    net.hosts[BYSTANDERS].iter().filter_map(|host| match host.role {
        Role::Bystander(Bystander { kind: Kind::Host(_, group), .. }) => Some((host.ports[0]?, group)),
        _ => None,
    })
}

/// A node that is plugged in is at home, or registered with an address and through a router that work.
fn assert_nodes_reachable(net: &Network) {
    for node in NODES.filter(|node| net.hosts[*node].ports.iter().any(Option::is_some)) {
        let host = &net.hosts[node];
        assert!(matches!(net.view(node).location(), Some("home" | "away")), "node {node}: {:?}", net.warnings(node));
        for (port, router) in host.kernel.routes.attachments.iter().flatten() {
            let Some(own) = host.kernel.routes.addresses.get(port) else { continue };
            let is_sound = net.is_routed(*own) && router.is_some_and(|router| net.forwards(host.ports[port.0], router));
            assert!(is_sound, "node {node} keeps {own} through {router:?}");
        }
    }
}

fn assert_members_served(net: &Network) {
    for (link, group) in older_hosts(net).filter(|(link, _)| net.hosts[link.agent].on_tree) {
        assert!(net.sending.iter().all(|source| net.reaches(link, group, *source)), "a host on {link:?} lacks {group}");
    }
    for node in NODES.filter(|node| net.hosts[*node].ports.iter().any(Option::is_some)) {
        for (group, filter) in &net.hosts[node].joined {
            for source in net.sending.iter().copied().filter(|source| filter.admits(*source)) {
                let ports = &net.hosts[node].ports;
                assert!(net.receives(node, *group, source), "node {node} on {ports:?} lacks {source} of {group}");
            }
        }
    }
}

fn assert_no_idle_tunnel(net: &Network, providers: usize) {
    for (home, group) in AGENTS.flat_map(|agent| groups(net).map(|group| (agent, group))) {
        for target in net.targets(home, group) {
            let Hop::Tunnel(tunnel) = target.hop else { continue };
            if let Some((node, ..)) = net.owner(tunnel.remote) {
                assert!(
                    net.hosts[node].joined.contains_key(&group),
                    "{home} tunnels {group} to {node}, which is no member"
                );
                continue;
            }
            let foreign = net.agent_at(tunnel.remote).unwrap();
            let Role::Agent(config) = &net.hosts[foreign].role else { unreachable!() };
            let is_forwarder = config.strategy_of(group).is_nearby();
            let has_member = NODES.filter(|node| is_forwarder || node % HOMES.end == home).any(|node| {
                let host = &net.hosts[node];
                host.joined.contains_key(&group) && host.ports.iter().flatten().any(|link| link.agent == foreign)
            });
            let groups = net.view(foreign).groups();
            assert!(has_member, "{home} tunnels {group} to {foreign}, where it has no member: {groups:?}");
        }
        let feeds =
            net.feed_routes(home, group).iter().filter(|feed_route| matches!(feed_route.feed, Feed::Tunnel(_))).count();
        assert!(feeds <= providers, "{home} has {feeds} providers of {group}");
    }
}

fn assert_no_loop(net: &Network) {
    for (agent, group) in AGENTS.flat_map(|agent| groups(net).map(|group| (agent, group))) {
        for feed_route in net.feed_routes(agent, group) {
            assert!(
                !net.loops(agent, feed_route.feed, group, 0),
                "{group} loops from {:?} at {agent}",
                feed_route.feed
            );
        }
    }
}

/// Nothing would ever withdraw the route of a group that the agent has forgotten.
fn assert_no_stray_route(net: &Network) {
    for agent in AGENTS.filter(|agent| net.is_running(*agent)) {
        let known = net.view(agent).groups();
        for (group, route) in &net.hosts[agent].kernel.groups {
            assert!(known.iter().any(|view| view.group == *group), "{agent} has forgotten {group} but keeps {route:?}");
        }
    }
}
