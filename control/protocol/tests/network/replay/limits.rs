//! Who gets a replay, of what, and how much all of them may take.

use std::time::Duration;

use roamcast_protocol::{Event, Rejection};
use roamcast_wire::auth::{Between, Security};
use roamcast_wire::replay::{Body, Message, Start};
use roamcast_wire::{Family, SourceFilter, Timestamp, kind};

use super::broadcast::{Broadcast, REPLAY};
use crate::harness::{Id, ms, secs};
use crate::topology::{GROUP, SOURCES, address, group, guest_link, home_address, key};

/// Asks for all that the home agent has of a group, from an address that is not the node's.
fn ask(network: &mut Broadcast, [home, node]: [Id; 2], group: std::net::IpAddr, security: &Security) -> Vec<u8> {
    let holder = address(home).into();
    let start =
        Start { holder, earliest: i32::MIN, stopped: 0, only_whole: false, other_sources: true, places: vec![] };
    let replay = Timestamp::from_unix(secs(1_800_000_000) + network.now);
    let message = Message { replay, node: home_address(home, node).into(), group, body: Body::Start(start) };
    let data = message.emit(security, Between::MobileHome);
    send(network, home, data.clone());
    data
}

fn send(network: &mut Broadcast, agent: Id, data: Vec<u8>) {
    network.deliver(agent, Event::Udp { from: (address(9), 4340).into(), to: address(agent).into(), data });
    network.run(ms(990));
}

#[test]
fn only_an_authenticated_node_gets_one_and_only_at_its_own_address() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, foreign] = network.with_agents(|_| {});
    let plain = network.member(home, guest_link(foreign), None);
    let node = network.member(home, guest_link(foreign), Some(REPLAY));
    ask(&mut network, [home, node], GROUP, &key(plain as u8));
    ask(&mut network, [home, node], GROUP, &key(200));
    ask(&mut network, [home, plain], GROUP, &key(plain as u8));
    ask(&mut network, [home, node], group(2), &key(node as u8));
    let rejected =
        [Rejection::Authentication, Rejection::UnknownNode, Rejection::Refused].map(|why| network.rejected(home, why));
    assert_eq!((rejected, network.stats(home).replayed), ([2, 1, 1], 0));

    network.send(secs(4));
    let genuine = ask(&mut network, [home, node], GROUP, &key(node as u8));
    let replayed = network.stats(home).replayed;
    let mut answers = network.datagrams.iter().filter(|(_, _, data)| kind::is_replay(data));
    assert!(replayed > 3000 && answers.all(|(_, to, _)| *to == node));
    network.run(ms(20));
    let replayed = network.stats(home).replayed;
    send(&mut network, home, genuine);
    assert_eq!((network.rejected(home, Rejection::Replay), network.stats(home).replayed), (1, replayed));
}

#[test]
fn a_node_gets_nothing_of_a_group_or_a_source_from_before_it_had_them() {
    let mut network = Broadcast::new(Family::V4, 1);
    network.flows.extend([(SOURCES[1], GROUP), (SOURCES[0], group(2))]);
    let [home, foreign] = network.with_agents(|_| {});
    network.member(home, guest_link(foreign), Some(REPLAY));
    let node = network.node(home, |config| config.replay = Some(REPLAY));
    network.listen(node, GROUP, SourceFilter::Include([SOURCES[0]].into()));
    network.move_to(node, guest_link(foreign));
    network.run(ms(50));
    network.send(ms(500));
    [GROUP, group(2)].into_iter().for_each(|group| network.listen(node, group, SourceFilter::ANY));
    network.run(ms(50));
    network.send(ms(100));

    ask(&mut network, [home, node], group(2), &key(node as u8));
    assert_eq!(network.stats(home).replayed, 100);
    ask(&mut network, [home, node], GROUP, &key(node as u8));
    assert_eq!(network.stats(home).replayed, 100 + 600 + 100);
}

#[test]
fn the_limit_shortens_the_largest_history_and_spares_the_live_stream() {
    let mut network = Broadcast::new(Family::V4, 1);
    network.flows.extend([(SOURCES[1], GROUP), (SOURCES[2], GROUP), (SOURCES[0], group(2))]);
    let [home, first, second] = network.with_agents(|config| config.limits.history = 2 << 20);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.assert_whole(node);
    let [busy, quiet] = &network.view(home).histories()[..] else { panic!() };
    assert!(busy.held_bytes + quiet.held_bytes <= 2 << 20 && busy.held_bytes.abs_diff(quiet.held_bytes) < 8000);
    assert!((200..240).contains(&busy.held_ms) && (640..700).contains(&quiet.held_ms), "{busy:?} {quiet:?}");
    assert!(network.stats(home).evicted > 0);

    network.outage(node, ms(500), guest_link(second));
    network.send(secs(2));
    assert_eq!([0, 1, 2, 3].map(|flow| network.breaks(node, flow).len()), [1, 1, 1, 0]);
    assert!(network.breaks(node, 0).iter().all(|(last, next)| (250..400).contains(&next.saturating_sub(*last))));
    assert_eq!((network.stats(node).gaps, network.stats(home).gaps), (1, 1));
}

#[test]
fn many_nodes_at_once_share_the_configured_rate() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|config| config.replay.bits_per_second = 100_000_000);
    let nodes: Vec<Id> = (0..12).map(|_| network.node(home, |config| config.replay = Some(REPLAY))).collect();
    for node in &nodes {
        network.listen(*node, GROUP, SourceFilter::ANY);
        network.move_to(*node, guest_link(first));
    }
    network.send(secs(1));
    nodes.iter().for_each(|node| network.plug(*node, 0, None));
    network.send(ms(500));
    nodes.iter().for_each(|node| network.move_to(*node, guest_link(second)));
    network.datagrams.clear();
    network.send(ms(400));
    let sent = |to: &Id| network.datagrams.iter().filter(|sent| sent.1 == *to).map(|sent| sent.2.len()).sum::<usize>();
    let shares: Vec<usize> = nodes.iter().map(sent).collect();
    assert!((4_500_000..=5_030_000).contains(&shares.iter().sum::<usize>()), "{shares:?}");
    assert!(shares.iter().max().unwrap() - shares.iter().min().unwrap() < 40_000, "{shares:?}");
    nodes.iter().for_each(|node| network.assert_whole(*node));
}

#[test]
fn a_node_that_cannot_hold_the_live_stream_lets_it_through() {
    let mut network = Broadcast::new(Family::V4, 1);
    let [home, first, second] = network.with_agents(|_| {});
    let node = network.node(home, |config| (config.replay, config.history_limit) = (Some(REPLAY), 64 << 10));
    network.listen(node, GROUP, SourceFilter::ANY);
    network.move_to(node, guest_link(first));
    network.send(secs(1));
    network.outage(node, REPLAY, guest_link(second));
    network.send(secs(1));
    assert!(matches!(network.breaks(node, 0)[..], [(last, next)] if last < next) && network.stats(node).gaps == 1);
}

#[test]
fn an_agent_may_grant_less_or_nothing_and_the_node_says_so() {
    for (longest, warning) in [(ms(200), "a replay of only 200ms"), (Duration::ZERO, "no replay")] {
        let mut network = Broadcast::new(Family::V4, 1);
        let [home, first, second] = network.with_agents(|config| config.replay.longest = longest);
        let node = network.member(home, guest_link(first), Some(REPLAY));
        network.outage(node, ms(500), guest_link(second));
        network.send(secs(1));
        assert_eq!(network.warnings(node), [format!("the home agent grants {warning}")]);
        let [(last, next)] = network.breaks(node, 0)[..] else { panic!() };
        assert!((500..530).contains(&(next - last + longest.as_millis() as usize)), "{last} to {next}");
    }
}
