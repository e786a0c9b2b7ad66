//! Redundant providers: merging, standing by, and choosing among them.

use std::collections::VecDeque;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use roamcast_lab::wire::{Delay, Wire};

use crate::packets::{Injector, Shape, datagram};
use crate::support::*;

in_both_families! {
    cutting_either_provider_loses_nothing,
    independent_losses_multiply,
    a_standby_loses_what_the_formula_says,
    a_pause_is_no_failure,
}

once_more_in_ipv6! {
    so_it_is_with_thousands_of_datagrams_between_the_feeds,
    a_dead_provider_is_replaced,
    the_home_agent_with_most_visitors_provides,
    the_nearest_home_agent_provides,
}

const BOTH: [&str; 2] = ["198.18.0.1", "198.18.0.2"];

/// Agent 3 has a visitor from each of agents 1 and 2, and so has both as providers.
pub struct Pair {
    pub homes: [Agent; 2],
    pub foreign: Agent,
    pub members: [Member; 2],
}

impl Pair {
    pub fn new(site: &Site, more: &str) -> Result<Self> {
        Self::of(site, agents(site, more))
    }

    pub fn of(site: &Site, [first, second, foreign]: [Agent; 3]) -> Result<Self> {
        let members = [Member::at(site, &first, 10, &foreign)?, Member::at(site, &second, 10, &foreign)?];
        wait_until("both provide", || Ok(row(&foreign.daemon, GROUP)?["providers"] == listed(&foreign, &BOTH)))?;
        Ok(Self { homes: [first, second], foreign, members })
    }

    /// Waits until each feed has brought half of the next `count` datagrams.
    pub fn settle(&self, stream: &Stream, count: u32) -> Result<()> {
        let received = || BOTH.map(|peer| self.foreign.daemon.counter("peer_received_packets_total", &[peer]).unwrap());
        wait_until("both feeds flow", || {
            let before = received();
            stream.run_for(count)?;
            Ok(received().iter().zip(before).all(|(now, before)| *now > before + u64::from(count / 2)))
        })
    }
}

/// The tree reaches the second provider `lag` datagrams after the first, and on another CPU. The stream may be
/// slower than `per_second`, so every wait and every check count datagrams too.
fn cut_each(site: &Site, per_second: u32, lag: u32) -> Result<()> {
    site.lab.use_two_queues();
    // A slower stream makes the lag last longer.
    let foreign = merging_agent(site, 3, &format!("{}s", (8 * lag).div_ceil(per_second)), PATIENT)?;
    let [first_home, second_home] = agents(site, "");
    let pair = Pair::of(site, [first_home, second_home, foreign])?;
    // The second node only keeps its home agent a provider, which its registration does without it.
    let Pair { members: [member, other], homes, .. } = &pair;
    other.node.ports[0].unplug()?;
    member.receiver.read_in_batches()?;
    let [early, late] =
        homes.each_ref().map(|home| Injector::on(&site.lab.switches, &home.router.uplink.name).unwrap());
    let late = Delay::new(Duration::ZERO, Some(1), move |packet| _ = late.multicast(packet));
    let mut between = VecDeque::new();
    let family = site.lab.family;
    let stream = Stream::paced(per_second, Some(0), move |payload| {
        let packet = datagram(family, SOURCE, GROUP, payload, Shape::default());
        let _ = early.multicast(&packet);
        between.push_back(packet);
        between.drain(..between.len().saturating_sub(lag as usize)).for_each(|packet| late.send(packet));
    });
    let first = member.receiver.follow(&stream)?;
    for home in homes {
        pair.settle(&stream, per_second.max(2 * lag))?;
        home.router.uplink.unplug()?;
        stream.run_for(lag + per_second / 2)?;
        home.router.uplink.plug(&site.backbone)?;
    }

    assert_whole(&member.receiver, &stream, first);
    // No duplicate reached the link either, where the node would have hidden it.
    assert_eq!(drops(&member.node.daemon, "duplicate")?, 0);
    assert!(drops(&pair.foreign.daemon, "duplicate")? > u64::from(per_second));
    assert_path(site, &pair.foreign);
    Ok(())
}

fn cutting_either_provider_loses_nothing(site: &Site) -> Result<()> {
    cut_each(site, 1000, 100)
}

fn so_it_is_with_thousands_of_datagrams_between_the_feeds(site: &Site) -> Result<()> {
    // Each run takes much of the first CPU. Side by side they would slow each other until the lag exceeded `max-skew`.
    static FIRST_CPU: Mutex<()> = Mutex::new(());
    let _alone = FIRST_CPU.lock().unwrap_or_else(PoisonError::into_inner);
    cut_each(site, 4000, 2000)
}

/// With no lag, so that the two feeds race on two CPUs.
fn independent_losses_multiply(site: &Site) -> Result<()> {
    const COUNT: u32 = 20_000;
    let is_lost =
        |feed: u8, number: u32| BuildHasherDefault::<DefaultHasher>::new().hash_one((feed, number)).is_multiple_of(20);
    site.lab.use_two_queues();
    let pair = Pair::new(site, "")?;
    let receiver = &pair.members[0].receiver;
    receiver.read_in_batches()?;
    let [near, far] =
        pair.homes.each_ref().map(|home| Injector::on(&site.lab.switches, &home.router.uplink.name).unwrap());
    let far = Delay::new(Duration::ZERO, Some(1), move |packet| _ = far.multicast(packet));
    let family = site.lab.family;
    let stream = Stream::paced(10_000, Some(0), move |payload| {
        let number = u32::from_be_bytes(*payload.first_chunk().unwrap());
        let packet = datagram(family, SOURCE, GROUP, payload, Shape::default());
        if !is_lost(1, number) {
            far.send(packet.clone());
        }
        if !is_lost(0, number) {
            let _ = near.multicast(&packet);
        }
    });
    pair.settle(&stream, 5000)?;
    let first = receiver.follow(&stream)?;
    (0..4).try_for_each(|_| stream.run_for(COUNT / 4).map(drop))?;
    pair.settle(&stream, 1000)?;
    receiver.follow(&stream)?;

    let lost: Vec<u32> = (first..first + COUNT).filter(|number| is_lost(0, *number) && is_lost(1, *number)).collect();
    assert!(lost.len() > 20, "5% of 5% is 50, and the seeds give {}", lost.len());
    assert_eq!(receiver.reception(first..first + COUNT), Reception { lost, duplicates: 0 });
    Ok(())
}

fn a_standby_loses_what_the_formula_says(site: &Site) -> Result<()> {
    let pair =
        Pair::new(site, "[agent.mom]\nredundancy = \"standby\"\nstandby-timeout = \"100ms\"\nstandby-cache = 30")?;
    let (socket, sends) = (sender(&site.source)?, Arc::<Mutex<Vec<[Instant; 2]>>>::default());
    let (log, to) = (Arc::clone(&sends), socket_in_family(site.lab.family, GROUP));
    let stream = Stream::paced(1000, None, move |payload| {
        let began = Instant::now();
        let _ = socket.send_to(payload, to);
        log.lock().unwrap().push([began, Instant::now()]);
    });
    let receiver = &pair.members[0].receiver;
    pair.settle(&stream, 1000)?;
    await_feeds(&pair.foreign, &["198.18.0.1", "198.18.0.2 (standby)"])?;
    let first = receiver.follow(&stream)?;
    pair.homes[0].router.uplink.divert(None)?;
    await_feeds(&pair.foreign, &["198.18.0.1 (standby)", "198.18.0.2"])?;
    let last = stream.run_for(200)?;
    receiver.follow(&stream)?;

    // Lost are those of the timeout, less the cache. The send times say how many the timeout really held.
    let reception = receiver.reception(first..last);
    let sent = |number: u32| {
        receiver.arrivals().iter().find(|arrival| arrival.number() == Some(number)).unwrap().sent().unwrap()
    };
    let (before, released) = (reception.lost[0] - 1, reception.lost[reception.lost.len() - 1] + 1);
    println!("lost {}", reception.lost.len());
    assert_eq!((released - before - 1, reception.duplicates), (reception.lost.len() as u32, 0));
    assert!(sent(released + 30) - sent(before) >= Duration::from_millis(100), "{reception:?}");
    let sends = sends.lock().unwrap()[before as usize + 1..].to_vec();
    let [fewest, most] = [(0, 1), (1, 0)].map(|(from, to)| {
        sends.iter().take_while(|send| send[to] < sends[0][from] + Duration::from_millis(100)).count()
    });
    assert!((fewest - 2..=most + 2).contains(&(reception.lost.len() + 30)), "{fewest} to {most} held: {reception:?}");
    assert_eq!(pair.foreign.daemon.counter("slow_path_packets_total", &["in"])?, 30);
    assert_eq!(pair.foreign.daemon.counter("failovers_total", &[])?, 1);
    Ok(())
}

/// Also: a cache that covers the timeout loses nothing, and a third home agent becomes the standby.
fn a_pause_is_no_failure(site: &Site) -> Result<()> {
    let keys = "[agent.mom]\nredundancy = \"standby\"\nstandby-timeout = \"150ms\"\nstandby-cache = 400";
    // What the wire held is released only within `max-skew` of its arrival, however busy the machine is.
    let agents = [site.agent(1, keys)?, site.agent(2, keys)?, merging_agent(site, 3, "500ms", keys)?];
    // The standby is ahead, so that each burst reaches it first. The wire comes before the join, or the tree would
    // lose the primary for a moment.
    let _wire = impair_tree(site, &agents[0], None, || Some(Duration::from_millis(10)))?;
    let pair = Pair::of(site, agents)?;
    let spare = site.agent(4, "")?;
    let (_third, receiver) = (Member::at(site, &spare, 10, &pair.foreign)?, &pair.members[0].receiver);
    let socket = sender(&site.source)?;
    let warm_up = Stream::start(&site.source, GROUP, 1000)?;
    pair.settle(&warm_up, 1000)?;
    warm_up.stop();
    for burst in 0..3 {
        let clock = Stream::start(&site.source, group(9), 1000)?;
        clock.run_for(500)?;
        socket.send_to(&[burst], socket_in_family(site.lab.family, GROUP))?;
        wait_until("the burst has come", || Ok(receiver.arrivals().iter().any(|arrival| arrival.payload == [burst])))?;
    }
    assert_eq!(pair.foreign.daemon.counter("failovers_total", &[])?, 0);
    receiver.arrivals().clear();

    let stream = Stream::start(&site.source, GROUP, 1000)?;
    pair.settle(&stream, 1000)?;
    let first = receiver.follow(&stream)?;
    pair.homes[0].router.uplink.divert(None)?;
    await_feeds(&pair.foreign, &["198.18.0.2", "198.18.0.4 (standby)"])?;
    assert_whole(receiver, &stream, first);
    assert_eq!(drops(&pair.members[0].node.daemon, "duplicate")?, 0);
    Ok(())
}

fn a_dead_provider_is_replaced(site: &Site) -> Result<()> {
    let Pair { homes: [dying, second], foreign, members } = Pair::new(site, "")?;
    let spare = site.agent(4, "")?;
    let (_third, stream) = (Member::at(site, &spare, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    let first = members[0].receiver.follow(&stream)?;
    dying.daemon.destroy()?;
    await_feeds(&foreign, &["198.18.0.2", "198.18.0.4"])?;
    stream.run_for(600)?;
    second.router.uplink.unplug()?;
    stream.run_for(300)?;
    assert_whole(&members[0].receiver, &stream, first);
    Ok(())
}

fn the_home_agent_with_most_visitors_provides(site: &Site) -> Result<()> {
    let [few, many, foreign] = agents(site, "[agent.mom]\nproviders = 1\nselection = \"visitors\"");
    let (oldest, stream) = (Member::at(site, &few, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    let first = oldest.receiver.follow(&stream)?;
    let _others = [10, 11, 12].map(|number| Member::at(site, &many, number, &foreign).unwrap());
    await_feeds(&foreign, &["198.18.0.2"])?;
    assert_whole(&oldest.receiver, &stream, first);
    Ok(())
}

fn the_nearest_home_agent_provides(site: &Site) -> Result<()> {
    let keys = "[agent.mom]\nproviders = 1\nselection = \"rtt\"";
    let ([far, near], foreign) = (agents(site, keys), merging_agent(site, 3, "1s", keys)?);
    let slow = || Box::new(|_: &[u8]| Some(Duration::from_millis(40)));
    let _wire = Wire::insert(&site.lab, &far.router.uplink, &site.backbone, None, slow(), slow())?;
    let (oldest, stream) = (Member::at(site, &far, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    let first = oldest.receiver.follow(&stream)?;
    let _other = Member::at(site, &near, 10, &foreign)?;
    await_feeds(&foreign, &["198.18.0.2"])?;
    assert_whole(&oldest.receiver, &stream, first);
    Ok(())
}
