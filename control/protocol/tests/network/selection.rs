//! Which home agents are designated, and that the choice holds still.

use std::time::Duration;

use roamcast_protocol::config::Selection;
use roamcast_wire::SourceFilter;

use crate::harness::{Id, Network, ms, secs};
use crate::topology::{GROUP, SOURCES, guest_link, home_link};

/// A foreign agent that designates one provider, and three home agents.
fn network(selection: Selection) -> (Network, Id, [Id; 3]) {
    let mut net = Network::new(1);
    let foreign = net.agent(|config| (config.mom.selection, config.mom.providers) = (selection, 1));
    let homes = net.agents();
    (net, foreign, homes)
}

#[track_caller]
fn assert_stays(net: &mut Network, duration: Duration, foreign: Id, provider: Id) {
    net.run_checking(duration, |net| assert_eq!(net.providers(foreign), [provider], "at {:?}", net.now));
}

fn come_and_go(net: &mut Network, node: Id, home: Id, foreign: Id, provider: Id) {
    for link in [home_link(home), guest_link(foreign)].repeat(4) {
        net.move_to(node, link);
        assert_stays(net, secs(4), foreign, provider);
    }
}

#[test]
fn by_age_the_oldest_serves_and_then_the_next_oldest() {
    let (mut net, foreign, [youngest, middle, oldest]) = network(Selection::Age);
    let first = net.visitor(oldest, foreign);
    net.visitor(middle, foreign);
    let [restless, ..] = [(); 4].map(|()| net.visitor(youngest, foreign));
    net.faults.jitter = ms(20);
    come_and_go(&mut net, restless, youngest, foreign, oldest);
    assert!(net.tunnels(oldest, foreign) && !net.tunnels(middle, foreign) && !net.tunnels(youngest, foreign));

    net.move_to(first, home_link(oldest));
    net.run_until(secs(2), |net| net.providers(foreign) == [middle]);
    come_and_go(&mut net, first, oldest, foreign, middle);
}

#[test]
fn by_visitors_a_lead_of_two_wins_and_one_node_changes_nothing() {
    let (mut net, foreign, [small, large, _]) = network(Selection::Visitors);
    let stayer = net.visitor(small, foreign);
    let [restless, _] = [(); 2].map(|()| net.visitor(large, foreign));
    net.faults.jitter = ms(20);
    come_and_go(&mut net, restless, large, foreign, small);

    net.visitor(large, foreign);
    net.run_checking(secs(5), |net| assert!(net.is_served(stayer)));
    assert!(net.tunnels(large, foreign) && !net.tunnels(small, foreign));
    come_and_go(&mut net, restless, large, foreign, large);
}

#[test]
fn by_round_trip_the_nearest_wins_also_when_paths_change() {
    let (mut net, foreign, [far, near, middle]) = network(Selection::RoundTrip);
    let [stayer, _, restless] = [(far, 60), (near, 5), (middle, 30)].map(|(home, distance)| {
        net.hosts[home].distance = ms(distance);
        net.visitor(home, foreign)
    });
    net.run_checking(secs(10), |net| assert!(net.is_served(stayer)));
    net.faults.jitter = ms(10);
    come_and_go(&mut net, restless, middle, foreign, near);

    net.hosts[near].distance = ms(100);
    net.run_until(secs(20), |net| net.providers(foreign) == [middle]);
    assert_stays(&mut net, secs(60), foreign, middle);
}

#[test]
fn by_round_trip_jitter_does_not_choose_between_equals() {
    let (mut net, foreign, homes) = network(Selection::RoundTrip);
    for home in homes {
        net.hosts[home].distance = ms(15);
        net.visitor(home, foreign);
    }
    net.faults.jitter = ms(15);
    assert_stays(&mut net, secs(300), foreign, homes[0]);
}

#[test]
fn by_round_trip_one_lucky_answer_does_not_unseat_a_provider() {
    let (mut net, foreign, [incumbent, other, _]) = network(Selection::RoundTrip);
    net.faults.jitter = ms(20);
    net.visitor(incumbent, foreign);
    let restless = net.visitor(other, foreign);
    for _ in 0..50 {
        // Long enough away for the round trip to be forgotten.
        net.move_to(restless, home_link(other));
        assert_stays(&mut net, secs(35), foreign, incumbent);
        net.move_to(restless, guest_link(foreign));
        assert_stays(&mut net, secs(2), foreign, incumbent);
    }
}

#[test]
fn a_provider_is_not_blamed_for_an_idle_source_while_the_tree_brings_another() {
    let (mut net, foreign, [first, second, _]) = network(Selection::Age);
    let [busy, idle, _] = SOURCES;
    net.sending = vec![busy];
    for (home, link, source) in
        [(first, guest_link(foreign), idle), (second, guest_link(foreign), idle), (foreign, home_link(foreign), busy)]
    {
        let node = net.node(home, |_| {});
        net.listen(node, GROUP, SourceFilter::Include([source].into()));
        net.move_to(node, link);
        net.run(ms(500));
    }
    assert_stays(&mut net, secs(60), foreign, first);
}
