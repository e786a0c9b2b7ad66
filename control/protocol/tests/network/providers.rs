//! How one provider takes over from another.

use roamcast_protocol::Event;
use roamcast_protocol::config::Redundancy;
use roamcast_protocol::forwarding::{Feed, FeedRole};
use roamcast_wire::SourceFilter;

use crate::harness::{Id, Network, ms, secs};
use crate::topology::{GROUP, home_link};

/// The foreign agent, and its home agents and their visitors in order of age.
fn network<const N: usize>(providers: usize, redundancy: Redundancy) -> (Network, Id, [Id; N], [Id; N]) {
    let mut net = Network::new(1);
    let foreign = net.agent(|config| (config.mom.providers, config.mom.redundancy) = (providers, redundancy));
    let homes = net.agents();
    let nodes = homes.map(|home| net.visitor(home, foreign));
    (net, foreign, homes, nodes)
}

fn role(net: &Network, foreign: Id, home: Id) -> Option<FeedRole> {
    let from_home = |feed| matches!(feed, Feed::Tunnel(tunnel) if net.agent_at(tunnel.remote) == Some(home));
    net.feed_routes(foreign, GROUP)
        .iter()
        .find(|feed_route| from_home(feed_route.feed))
        .map(|feed_route| feed_route.role)
}

#[track_caller]
fn standby_term(net: &Network, foreign: Id, home: Id) -> u32 {
    match role(net, foreign, home) {
        Some(FeedRole::Standby(term)) => term,
        other => panic!("{home} does not stand by: {other:?}"),
    }
}

#[test]
fn a_resigning_provider_forwards_until_its_successor_delivers() {
    let (mut net, foreign, [old, new], [leaver, stayer]) = network(1, Redundancy::Merge);
    net.hosts[new].on_tree = false;
    net.move_to(leaver, home_link(old));
    net.run_checking(secs(2), |net| assert!(net.is_served(stayer)));
    assert!(net.tunnels(old, foreign) && net.tunnels(new, foreign));

    net.hosts[new].on_tree = true;
    net.run_checking(secs(1), |net| assert!(net.is_served(stayer)));
    assert!(!net.tunnels(old, foreign));
}

#[test]
fn a_resigning_provider_forwards_for_ever_if_its_successor_never_delivers() {
    let (mut net, foreign, [old, new], [leaver, stayer]) = network(1, Redundancy::Merge);
    net.hosts[new].on_tree = false;
    net.listen(leaver, GROUP, SourceFilter::NONE);
    net.run_checking(secs(600), |net| assert!(net.is_served(stayer) && net.tunnels(old, foreign)));

    net.listen(stayer, GROUP, SourceFilter::NONE);
    net.run_until(ms(100), |net| !net.tunnels(old, foreign) && !net.tunnels(new, foreign));
}

#[test]
fn a_group_that_ends_just_after_a_handover_leaves_no_route() {
    let (mut net, foreign, [old, _], [leaver, stayer]) = network(1, Redundancy::Merge);
    net.listen(leaver, GROUP, SourceFilter::NONE);
    net.run_until(secs(2), |net| !net.tunnels(old, foreign));
    net.listen(stayer, GROUP, SourceFilter::NONE);
    net.run(secs(5));
    assert_eq!(net.feed_routes(foreign, GROUP), []);
}

#[test]
fn a_provider_that_crashes_or_brings_nothing_is_replaced_without_a_gap() {
    let faults: [fn(&mut Network, Id); 2] = [Network::crash, |net, id| net.hosts[id].on_tree = false];
    for fault in faults {
        let (mut net, foreign, [first, second, spare], [node, ..]) = network(2, Redundancy::Merge);
        fault(&mut net, first);
        net.run_checking(secs(5), |net| assert!(net.is_served(node)));
        assert_eq!(net.providers(foreign), [second, spare]);
    }
}

#[test]
fn a_failover_promotes_the_standby_and_picks_a_new_one() {
    let (mut net, foreign, [first, second, spare], [node, ..]) = network(2, Redundancy::Standby);
    assert_eq!((role(&net, foreign, first), role(&net, foreign, spare)), (Some(FeedRole::Primary), None));
    let term = standby_term(&net, foreign, second);
    net.hosts[first].on_tree = false;
    assert!(!net.is_served(node));

    // The dataplane may tell of one failover several times.
    for _ in 0..2 {
        net.deliver(foreign, Event::Failover { group: GROUP, term });
        net.run_checking(secs(2), |net| assert!(net.is_served(node)));
        assert_eq!((role(&net, foreign, first), role(&net, foreign, second)), (None, Some(FeedRole::Primary)));
        assert_ne!(standby_term(&net, foreign, spare), term);
    }
    assert!(net.tunnels(spare, foreign) && !net.tunnels(first, foreign));
    assert_eq!(net.view(foreign).stats().failovers, 1);
}

#[test]
fn without_a_spare_a_failover_swaps_the_pair() {
    let (mut net, foreign, [first, second], _) = network(2, Redundancy::Standby);
    for (primary, standby) in [(first, second), (second, first), (first, second)] {
        let term = standby_term(&net, foreign, standby);
        net.deliver(foreign, Event::Failover { group: GROUP, term });
        net.run(secs(40));
        assert_eq!(role(&net, foreign, standby), Some(FeedRole::Primary));
        assert_ne!(standby_term(&net, foreign, primary), term);
    }
}

#[test]
fn a_stream_that_pauses_changes_no_provider() {
    let (mut net, foreign, [first, second, _], _) = network(2, Redundancy::Standby);
    net.run(secs(5));
    let route = net.feed_routes(foreign, GROUP).to_vec();
    let sources = net.sending.clone();
    for sending in [Vec::new(), sources] {
        net.sending = sending;
        net.run_checking(secs(20), |net| assert_eq!(net.feed_routes(foreign, GROUP), route));
    }
    assert_eq!(net.providers(foreign), [first, second]);
}

#[test]
fn tunnels_rest_while_the_tree_serves_the_link() {
    let (mut net, foreign, [home], [visitor]) = network(1, Redundancy::Merge);
    let local = net.visitor(foreign, foreign);
    net.run_checking(secs(2), |net| assert!(net.is_served(visitor)));
    assert!(!net.tunnels(home, foreign));

    net.listen(local, GROUP, SourceFilter::NONE);
    net.run_checking(secs(2), |net| assert!(net.is_served(visitor)));
    assert!(net.tunnels(home, foreign) && net.hosts[foreign].kernel.upstream.is_empty());
}
