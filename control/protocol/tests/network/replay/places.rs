//! Finding the place in streams that repeat themselves, pause, or have several sources.

use roamcast_protocol::config::Strategy;
use roamcast_wire::{Family, SourceFilter};

use super::broadcast::{Broadcast, Content, REPLAY};
use crate::harness::{ms, secs};
use crate::topology::{SOURCES, group, guest_link, in_family};

/// How many more datagrams the node has got than were sent. With `is_exact`, checks them all.
fn surplus(content: Content, phase: u64, is_exact: bool) -> isize {
    let mut network = Broadcast::new(Family::V6, 1);
    network.content = content;
    let [home, first, second] = network.with_agents(|_| {});
    let node = network.member(home, guest_link(first), Some(REPLAY));
    let (start, before) = (network.tick, network.received(node, 0).len());
    network.send(ms(phase));
    network.outage(node, ms(300), guest_link(second));
    network.send(secs(4));
    let sent: Vec<Vec<u8>> = (start + 1..=network.tick).filter_map(content).collect();
    let received = &network.received(node, 0)[before..];
    assert!(!is_exact || received.iter().map(|(_, content)| content).eq(&sent), "at phase {phase}");
    assert_eq!((network.stats(node).gaps, network.view(node).histories()[0].state), (0, "live"));
    received.len().cast_signed() - sent.len().cast_signed()
}

#[test]
fn repeats_and_heartbeats_arrive_as_often_as_they_were_sent() {
    let contents: [Content; 5] = [
        |tick| Some((tick / 3).to_be_bytes().into()),
        |tick| Some((tick / 20).to_be_bytes().into()),
        |tick| Some(if tick % 2 == 0 { vec![0] } else { tick.to_be_bytes().into() }),
        |tick| (tick % 50 == 0).then(|| vec![0]),
        |tick| Some(vec![(tick % 100) as u8]),
    ];
    for content in contents {
        (0..6).for_each(|phase| _ = surplus(content, phase, true));
    }
}

#[test]
fn a_stream_of_one_datagram_is_placed_by_time() {
    assert!(surplus(|_| Some(vec![0]), 0, false).abs() <= 1);
}

#[test]
fn a_stream_may_be_slow_or_begin_or_end_during_the_outage() {
    surplus(|tick| (tick % 700 == 0).then(|| tick.to_be_bytes().into()), 300, true);
    surplus(|tick| (tick > 1100).then(|| tick.to_be_bytes().into()), 0, true);
    surplus(|tick| (tick < 1100).then(|| tick.to_be_bytes().into()), 0, true);
    surplus(|tick| (1100..1200).contains(&tick).then(|| tick.to_be_bytes().into()), 0, true);
}

#[test]
fn a_neighbours_source_on_the_link_is_not_asked_for() {
    let mut network = Broadcast::new(Family::V4, 1);
    network.flows.push((SOURCES[1], group(1)));
    let [home, first] = network.with_agents(|config| config.strategy = Strategy::Remote);
    network.member(first, guest_link(first), None);
    let node = network.member(home, guest_link(first), Some(REPLAY));
    network.listen(node, group(1), SourceFilter::Include([SOURCES[0]].into()));
    network.send(secs(1));
    network.outage(node, ms(300), guest_link(first));
    network.send(secs(1));
    assert_eq!((network.breaks(node, 0), network.stats(node).gaps), (vec![], 0));
}

#[test]
fn each_source_and_group_has_its_own_place_whichever_feed_lags() {
    for lags in [[0, 150, 0], [150, 0, 0], [0, 0, 150], [150, 0, 150], [40, 200, 90]] {
        for outage in [0, 20, 300].map(ms) {
            println!("lags {lags:?}, outage {outage:?}");
            let mut network = Broadcast::new(Family::V4, 1);
            network.flows.extend([(SOURCES[1], group(1)), (SOURCES[0], in_family(Family::V4, group(2)))]);
            let agents @ [home, first, second] = network.with_agents(|config| config.strategy = Strategy::Remote);
            network.lags.extend(agents.into_iter().zip(lags).map(|(agent, lag)| ((agent, 1), lag)));
            network.send(ms(300));
            let node = network.member(home, guest_link(first), Some(REPLAY));
            network.outage(node, outage, guest_link(second));
            network.assert_whole(node);
        }
    }
}
