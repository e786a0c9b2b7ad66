//! What serves a node when its group's last feed is lost, or when it cannot register.

use roamcast_protocol::config::{AgentConfig, Joining, Strategy};
use roamcast_wire::{Family, SourceFilter};

use crate::harness::{Id, Network, ms, secs};
use crate::topology::{GROUP, SOURCES, guest_link, in_family, key};

/// The ways in which a visitor depends on its home agent alone.
const TUNNELLED: [fn(&mut AgentConfig); 3] = [
    |config| config.strategy = Strategy::Mom,
    |config| config.strategy = Strategy::Bidirectional,
    |config| (config.strategy, config.mma.join) = (Strategy::Mma, Joining::Never),
];

struct Visit {
    net: Network,
    home: Id,
    foreign: Id,
    node: Id,
}

fn visit(family: Family, lifetime: u16, configure: fn(&mut AgentConfig)) -> Visit {
    let mut net = Network::of(family, 1);
    net.sending = vec![in_family(family, SOURCES[0])];
    let (home, foreign) = (net.agent(|_| {}), net.agent(configure));
    let node = net.node(home, |config| config.lifetime = lifetime);
    net.listen(node, in_family(family, GROUP), SourceFilter::ANY);
    net.move_to(node, guest_link(foreign));
    net.run(secs(8));
    assert!(is_served(&net, node));
    Visit { net, home, foreign, node }
}

fn is_served(net: &Network, node: Id) -> bool {
    net.receives(node, in_family(net.family, GROUP), in_family(net.family, SOURCES[0]))
}

fn is_on_tree(net: &Network, agent: Id) -> bool {
    net.hosts[agent].kernel.upstream.contains_key(&in_family(net.family, GROUP))
}

#[test]
fn the_tree_serves_a_visitor_while_its_only_home_agent_is_gone_however_long_its_registration_lasts() {
    for family in [Family::V4, Family::V6] {
        for (configure, lifetime) in TUNNELLED.into_iter().flat_map(|way| [(way, 4), (way, 600)]) {
            let Visit { mut net, home, foreign, node } = visit(family, lifetime, configure);
            assert!(!is_on_tree(&net, foreign));
            net.hosts[home].on_tree = false;
            net.crash(home);
            net.run_until(secs(3), |net| is_served(net, node));
            net.run_checking(secs(900), |net| assert!(is_served(net, node)));
            assert!(!net.is_registered(node));

            net.hosts[home].on_tree = true;
            net.restart(home);
            net.run_checking(secs(40), |net| assert!(is_served(net, node)));
            assert!(net.is_registered(node), "{family:?}, {lifetime} s");
            // Under MMA an agent stays on a tree that has delivered for a plain host, for as long as it has visitors.
            let stays = net.view(foreign).groups().iter().any(|group| group.strategy == Some(Strategy::Mma));
            assert_eq!(is_on_tree(&net, foreign), stays, "{family:?}, {lifetime} s");
        }
    }
}

#[test]
fn the_tree_serves_while_a_provider_answers_but_brings_nothing() {
    for configure in [TUNNELLED[0], TUNNELLED[2]] {
        let Visit { mut net, home, foreign, node } = visit(Family::V4, 600, configure);
        net.hosts[home].on_tree = false;
        net.run_until(secs(3), |net| is_served(net, node));
        net.run_checking(secs(100), |net| assert!(is_served(net, node)));
        net.hosts[home].on_tree = true;
        net.run_checking(secs(5), |net| assert!(is_served(net, node)));
        assert!(!is_on_tree(&net, foreign));
    }
}

#[test]
fn the_home_agent_serves_while_the_foreign_agents_tree_brings_nothing() {
    let on_tree: [fn(&mut AgentConfig); 2] = [
        |config| config.strategy = Strategy::Remote,
        |config| (config.strategy, config.mma.join) = (Strategy::Mma, Joining::Always),
    ];
    for configure in on_tree {
        let Visit { mut net, home, foreign, node } = visit(Family::V4, 600, configure);
        net.hosts[foreign].on_tree = false;
        net.run_until(secs(3), |net| is_served(net, node));
        net.run_checking(secs(100), |net| assert!(is_served(net, node)));
        net.hosts[foreign].on_tree = true;
        net.run_checking(secs(5), |net| assert!(is_served(net, node)));
        assert!(!net.tunnels(home, foreign));
    }
}

#[test]
fn a_lost_tree_is_made_up_for_although_the_latest_visitors_home_agent_is_gone() {
    let Visit { mut net, foreign, node, .. } = visit(Family::V4, 600, |config| config.strategy = Strategy::Remote);
    let other = net.agent(|_| {});
    net.visitor(other, foreign);
    net.run(secs(5));
    net.crash(other);
    net.hosts[foreign].on_tree = false;
    net.run_until(secs(3), |net| is_served(net, node));
}

#[test]
fn a_source_that_keeps_pausing_soon_causes_no_more_joins() {
    let Visit { mut net, foreign, .. } = visit(Family::V4, 600, TUNNELLED[0]);
    let sources = net.sending.clone();
    for _ in 0..20 {
        net.sending.clear();
        net.run(secs(5));
        net.sending = sources.clone();
        net.run(secs(1));
    }
    assert!((1..=3).contains(&net.view(foreign).stats().tree_joins));
    assert!(!is_on_tree(&net, foreign));
}

#[test]
fn a_node_that_is_denied_gets_what_a_plain_host_gets_and_no_tunnel() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let node = net.node(home, |config| config.security = key(199));
    net.listen(node, GROUP, SourceFilter::ANY);
    net.move_to(node, guest_link(foreign));
    net.run_until(ms(1500), |net| net.is_served(node));

    net.hosts[foreign].on_tree = false;
    net.run_checking(secs(60), |net| assert!(!net.is_served(node) && !net.tunnels(home, foreign)));
    net.listen(node, GROUP, SourceFilter::NONE);
    net.run_until(secs(5), |net| !is_on_tree(net, foreign));
}
