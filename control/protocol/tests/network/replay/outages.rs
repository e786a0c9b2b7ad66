//! Where the node goes, and which agents fail meanwhile.

use roamcast_protocol::config::{MulticastPath, Strategy};
use roamcast_wire::Family;

use super::broadcast::{Broadcast, REPLAY};
use crate::harness::{Faults, ms, secs};
use crate::topology::{guest_link, home_link};

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

#[test]
fn every_strategy_loses_nothing_and_catches_up_within_the_outages_length() {
    for (family, (name, strategy)) in
        FAMILIES.into_iter().flat_map(|family| Strategy::NAMES.iter().map(move |own| (family, own)))
    {
        println!("{name} in {family}");
        let mut network = Broadcast::new(family, 1);
        let [home, first, second] = network.with_agents(|config| config.strategy = *strategy);
        let other = network.member(home, guest_link(second), None);
        let node = network.member(home, home_link(home), Some(REPLAY));
        let links = [
            guest_link(first),
            guest_link(second),
            guest_link(second),
            guest_link(home),
            home_link(home),
            home_link(home),
        ];
        for (link, outage) in links.into_iter().zip([300, 1000, 100, 300, 1000, 300].map(ms)) {
            network.outage(node, outage, link);
            network.send(outage);
            assert!(network.numbers(node, 0).last().unwrap() + 10 >= network.tick, "behind after {outage:?}");
            network.send(ms(500));
        }
        network.assert_whole(node);
        assert_eq!(network.breaks(other, 0), []);
    }
}

#[test]
fn a_request_that_is_slow_to_arrive_costs_nothing_even_just_after_a_join() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, foreign] = network.with_agents(|_| {});
    let node = network.node(home, |config| config.replay = Some(REPLAY));
    network.move_to(node, home_link(home));
    network.send(secs(1));
    network.listen(node, crate::topology::GROUP, roamcast_wire::SourceFilter::ANY);
    network.send(ms(60));
    network.hosts[home].distance = ms(100);
    network.outage(node, ms(300), guest_link(foreign));
    network.send(secs(2));
    network.assert_whole(node);
}

#[test]
fn so_does_a_node_that_receives_locally_in_ipv6() {
    let mut network = Broadcast::new(Family::V6, 1);
    let [home, first, second] = network.with_agents(|_| {});
    let node =
        network.node(home, |config| (config.replay, config.receive) = (Some(REPLAY), Some(MulticastPath::Local)));
    let (_, group) = network.flows[0];
    network.listen(node, group, roamcast_wire::SourceFilter::ANY);
    network.move_to(node, guest_link(first));
    network.send(secs(1));
    network.outage(node, ms(300), guest_link(second));
    network.assert_whole(node);
}

#[test]
fn the_replay_is_paced() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|_| {});
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.outage(node, REPLAY, guest_link(second));
    network.assert_whole(node);
    let received = network.received(node, 0);
    assert!(received.windows(60).all(|run| run[59].0 - run[0].0 >= ms(10)));
    assert!((1000..1100).contains(&network.stats(home).replayed), "{:?}", network.stats(home));
}

#[test]
fn a_second_move_may_come_at_any_moment_of_the_replay() {
    for pause in [3, 8, 15, 30, 100, 200, 260, 300, 340].map(ms) {
        println!("after {pause:?}");
        let mut network = Broadcast::new(Family::V4, 1);
        let [home, first, second, third] = network.with_agents(|_| {});
        let node = network.member(home, guest_link(first), Some(REPLAY));
        network.outage(node, REPLAY, guest_link(second));
        network.send(pause);
        network.outage(node, REPLAY, guest_link(third));
        network.assert_whole(node);
    }
}

#[test]
fn a_longer_outage_gets_the_latest_replay_and_counts_a_gap() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|_| {});
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.outage(node, ms(2500), guest_link(second));
    network.send(secs(2));
    let [(last, next)] = network.breaks(node, 0)[..] else { panic!("{:?}", network.breaks(node, 0)) };
    assert!((1490..1520).contains(&(next - last)), "{last} to {next}");
    assert_eq!(network.stats(node).gaps, 1);
}

#[test]
fn the_previous_agent_and_a_provider_may_die_meanwhile() {
    for family in FAMILIES {
        let mut network = Broadcast::new(family, 1);
        let [home, provider, first, second] = network.with_agents(|_| {});
        network.member(provider, guest_link(first), None);
        network.member(provider, guest_link(second), None);
        let node = network.member(home, guest_link(first), Some(REPLAY));
        network.plug(node, 0, None);
        network.send(ms(100));
        [provider, first].into_iter().for_each(|agent| network.crash(agent));
        network.outage(node, ms(400), guest_link(second));
        network.assert_whole(node);
    }
}

#[test]
fn the_previous_agent_serves_what_the_home_agent_lacks() {
    let faults: [fn(&mut Broadcast); 3] = [
        |network| network.hosts[0].on_tree = false,
        |network| network.resume(0),
        |network| network.deliver(0, roamcast_protocol::Event::Unrecorded(1)),
    ];
    for (family, fault) in FAMILIES.into_iter().flat_map(|family| faults.map(|fault| (family, fault))) {
        let mut network = Broadcast::new(family, 1);
        let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
        let node = network.member(home, guest_link(first), Some(REPLAY));
        network.plug(node, 0, None);
        network.send(ms(100));
        fault(&mut network);
        network.outage(node, ms(300), guest_link(second));
        network.send(ms(400));
        assert!(network.numbers(node, 0).last().unwrap() + 10 >= network.tick);
        network.assert_whole(node);
        assert!(network.stats(first).replayed >= 290);
    }
}

#[test]
fn the_replay_bridges_a_slow_graft_even_from_the_previous_agent() {
    for is_home_on_tree in [true, false] {
        let mut network = Broadcast::new(Family::V4, 1);
        let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
        network.hosts[home].on_tree = is_home_on_tree;
        network.hosts[second].on_tree = false;
        let node = network.member(home, guest_link(first), Some(REPLAY));
        network.outage(node, ms(300), guest_link(second));
        network.send(secs(2));
        network.hosts[second].on_tree = true;
        network.assert_whole(node);
    }
}

#[test]
fn with_no_history_anywhere_the_stream_goes_on_and_the_gap_is_counted() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
    network.hosts[home].on_tree = false;
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.crash(first);
    network.outage(node, ms(300), guest_link(second));
    network.send(secs(1));
    let [(last, next)] = network.breaks(node, 0)[..] else { panic!("{:?}", network.breaks(node, 0)) };
    assert!((300..330).contains(&(next - last)) && *network.numbers(node, 0).last().unwrap() == network.tick);
    assert_eq!(network.stats(node).gaps, 1);
}

#[test]
fn a_dead_home_agent_holds_the_live_stream_up_for_two_seconds_at_most() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, other_home, first, second] = network.with_agents(|_| {});
    network.member(other_home, guest_link(second), None);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.crash(home);
    network.outage(node, ms(300), guest_link(second));
    network.send(ms(2800));
    assert_eq!((network.breaks(node, 0).len(), network.stats(node).gaps), (1, 1));
    assert_eq!(*network.numbers(node, 0).last().unwrap(), network.tick);
}

#[test]
fn parts_may_be_lost_repeated_and_reordered() {
    for seed in 0..20 {
        println!("seed {seed}");
        let mut network = Broadcast::new(Family::V4, seed);
        let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
        network.hosts[home].on_tree = seed % 2 == 0;
        let node = network.member(home, guest_link(first), Some(REPLAY));
        network.outage(node, ms(500), guest_link(second));
        network.send(ms(12));
        network.faults = Faults { loss: 0.01, repetition: 0.02, jitter: ms(1) / 50 };
        network.send(secs(1));
        network.assert_whole(node);
    }
}

#[test]
fn a_distant_home_agent_serves_too() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|_| {});
    network.hosts[home].distance = ms(80);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.outage(node, REPLAY, guest_link(second));
    network.assert_whole(node);
}

#[test]
fn the_next_links_stream_may_come_before_the_news_of_the_move() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|_| {});
    network.member(home, guest_link(second), None);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.hosts[node].ports[0] = None;
    network.send(ms(30));
    network.hosts[node].ports[0] = Some(guest_link(second));
    network.send(ms(3));
    network.move_to(node, guest_link(second));
    network.assert_whole(node);
}

#[test]
fn the_last_links_datagram_may_come_after_the_news_of_its_loss() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|_| {});
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.plug(node, 0, None);
    network.send(ms(1));
    let late = network.packet(0, network.tick).unwrap();
    network.record(node, 0, true, late);
    network.outage(node, ms(600), guest_link(second));
    network.assert_whole(node);
}

#[test]
fn the_next_agent_may_be_the_only_one_with_a_history() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
    network.hosts[home].on_tree = false;
    network.member(home, guest_link(second), Some(REPLAY));
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.crash(first);
    network.outage(node, ms(300), guest_link(second));
    network.assert_whole(node);
}

#[test]
fn an_outage_may_outlast_the_binding() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|config| config.max_lifetime = 1);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.send(ms(400));
    network.outage(node, REPLAY, guest_link(second));
    network.assert_whole(node);
}

#[test]
fn a_hole_is_counted_though_the_outage_is_noticed_only_at_its_end() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home] = network.with_agents(|_| {});
    let node = network.member(home, home_link(home), Some(REPLAY));
    network.hosts[node].ports[0] = None;
    network.send(ms(200));
    network.resume(home);
    network.send(ms(200));
    network.move_to(node, home_link(home));
    network.send(secs(1));
    assert_eq!((network.breaks(node, 0).len(), network.stats(node).gaps), (1, 1));
}

#[test]
fn nothing_is_doubled_when_the_home_agent_dies_just_before_the_join() {
    let mut network = Broadcast::new(Family::V4, 1);
    network.content = |tick| (tick % 20 == 0).then(|| (tick / 20).to_be_bytes().into());
    let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.outage(node, ms(100), guest_link(second));
    network.send(ms(150));
    network.crash(home);
    network.send(secs(3));
    assert_eq!((network.breaks(node, 0), *network.numbers(node, 0).last().unwrap()), (vec![], network.tick / 20));
}

#[test]
fn a_node_that_has_restarted_gets_nothing_from_before() {
    let mut network = Broadcast::new(Family::V4, 1);
    network.content = |tick| (tick % 1000 == 900).then(|| (tick / 1000).to_be_bytes().into());
    let [home, first] = network.with_agents(|_| {});
    let node = network.member(home, home_link(home), Some(REPLAY));
    network.resume(node);
    network.send(ms(100));
    network.outage(node, ms(100), guest_link(first));
    network.send(secs(2));
    assert_eq!(network.numbers(node, 0), [1, 2]);
}

#[test]
fn a_node_at_home_keeps_its_history_alive_and_one_that_stops_leaves_nothing() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first] = network.with_agents(|_| {});
    let node = network.member(home, home_link(home), Some(REPLAY));
    network.run(secs(600));
    network.send(secs(1));
    network.outage(node, ms(300), guest_link(first));
    network.assert_whole(node);
    network.stop(node);
    network.run(secs(300));
    [home, first].into_iter().for_each(|agent| network.assert_empty(agent));
}

/// As when the visited router has to repeat its neighbour solicitation.
#[test]
fn a_second_in_which_the_home_agent_is_not_heard_costs_nothing() {
    let mut network = Broadcast::new(Family::V6, 1);
    let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Bidirectional);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.outage(node, ms(300), guest_link(second));
    while !network.is_registered(node) {
        network.send(ms(1));
    }
    network.faults = Faults { loss: 1.0, ..Faults::default() };
    network.send(secs(1));
    network.faults = Faults::default();
    network.send(secs(3));
    network.assert_whole(node);
}

#[test]
fn a_previous_agent_that_is_slow_to_answer_is_asked_again() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.plug(node, 0, None);
    network.send(ms(100));
    network.resume(home);
    network.hosts[first].distance = ms(60);
    network.outage(node, ms(300), guest_link(second));
    network.send(secs(2));
    network.assert_whole(node);
}
