//! The table of duplicate suppression when it is crowded. The fingerprints have a fixed seed, so that each run
//! crowds it alike.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::time::Instant;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use roamcast_wire::Mac;

use crate::packets::{Injector, Shape, datagram, mac};
use crate::providers::Pair;
use crate::support::*;

on_both_paths! {
    a_crowded_table_merges_exactly_and_a_full_one_loses_nothing,
    expired_entries_make_room,
    lossy_feeds_far_apart_merge_exactly_on_two_cpus,
}

struct Table {
    pair: Pair,
    injector: Injector,
    uplink: Mac,
    family: Family,
}

impl Table {
    fn new(site: &Site, sightings: u32, max_skew: Duration) -> Result<Self> {
        let agents: [Agent; 3] = agents(site, "");
        let (daemon, skew) = (&agents[2].daemon, max_skew.as_millis());
        daemon.edit(|file| format!("limits.sightings = {sightings}\ndataplane.max-skew = \"{skew}ms\"\n{file}"))?;
        agents.iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
        // A daemon takes its seed from the notes of one that was killed.
        let namespace = agents[2].router.host.enter(|| Ok(roamcast_linux::namespace::current_id()?))?;
        let path = daemon.config.with_file_name(format!("run/ipv4-{namespace}.json"));
        daemon.process.signal(Signal::SIGKILL)?;
        daemon.process.wait()?;
        let mut notes: serde_json::Value = serde_json::from_slice(&fs::read(&path)?)?;
        notes["seed"] = 3.into();
        fs::write(&path, notes.to_string())?;
        daemon.resume()?;
        daemon.status()?;

        let pair = Pair::of(site, agents)?;
        let injector = Injector::on(&site.lab.switches, &pair.foreign.router.uplink.name)?;
        Ok(Self { uplink: mac(&pair.foreign.router.host, "eth0"), pair, injector, family: site.lab.family })
    }

    fn bring(&self, feed: usize, number: u32) -> Result<()> {
        let datagram = datagram(self.family, SOURCE, GROUP, &number.to_be_bytes(), Shape::default());
        let [from, to] = [&self.pair.homes[feed], &self.pair.foreign].map(|agent| agent.router.address.into());
        self.injector.packet(self.uplink, &ip::encapsulate(from, to, &datagram))
    }

    /// How many of them are forwarded, and how many entries that evicts.
    fn run(&self, feed: usize, numbers: Range<u32>) -> Result<(u64, u64)> {
        let daemon = &self.pair.foreign.daemon;
        let forwarded = || daemon.counter("group_forwarded_packets_total", &[]);
        let judged = || anyhow::Ok(forwarded()? + drops(daemon, "duplicate")?);
        let (forwarded_before, evicted_before, mut due) = (forwarded()?, self.evicted()?, judged()?);
        for burst in numbers.collect::<Vec<_>>().chunks(200) {
            burst.iter().try_for_each(|number| self.bring(feed, *number))?;
            due += burst.len() as u64;
            wait_until("each is judged", || Ok(judged()? >= due))?;
        }
        Ok((forwarded()? - forwarded_before, self.evicted()? - evicted_before))
    }

    fn evicted(&self) -> Result<u64> {
        self.pair.foreign.daemon.counter("sightings_evicted_total", &[])
    }
}

fn stay_on(cpu: usize) -> Result<()> {
    let mut cpus = CpuSet::new();
    cpus.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &cpus)?)
}

/// Four buckets of ten.
fn a_crowded_table_merges_exactly_and_a_full_one_loses_nothing(site: &Site) -> Result<()> {
    let table = Table::new(site, 40, Duration::from_secs(10))?;
    let Pair { foreign, members, .. } = &table.pair;
    // How often each feed has brought each datagram. It is due as often as the feed that is ahead has.
    let mut brought: BTreeMap<u32, [usize; 2]> = BTreeMap::new();
    let assert_delivered = |brought: &BTreeMap<u32, [usize; 2]>| {
        let due =
            brought.iter().flat_map(|(number, [a, b])| std::iter::repeat_n(number.to_be_bytes().to_vec(), *a.max(b)));
        let due: Vec<Vec<u8>> = due.collect();
        await_drops(&foreign.daemon, "duplicate", brought.values().map(|[a, b]| *a.min(b) as u64).sum())?;
        wait_until("all have come", || Ok(members[0].receiver.arrivals().len() >= due.len()))?;
        let mut arrived: Vec<Vec<u8>> =
            members[0].receiver.arrivals().iter().map(|arrival| arrival.payload.clone()).collect();
        arrived.sort();
        assert!(arrived == due, "{} arrived, {} due", arrived.len(), due.len());
        anyhow::Ok(())
    };

    // Each round has its own thirty datagrams, so that the buckets fill in other ways.
    let mut rng = fastrand::Rng::with_seed(1);
    for (first, most_owed) in (0..).step_by(30).zip((1..=12).chain(9..=12).chain(9..=12)) {
        let mut owed: Vec<u32> = Vec::new();
        for step in 1.. {
            let is_ending = step > 100;
            let is_new = owed.is_empty() || !is_ending && owed.len() < most_owed && rng.u8(..4) != 0;
            let number = if is_new { first + rng.u32(..30) } else { owed[rng.usize(..owed.len())] };
            let counts = brought.entry(number).or_default();
            let behind = usize::from(counts[1] < counts[0]);
            let feed = if is_new || !is_ending && rng.u8(..4) == 0 { rng.usize(..2) } else { behind };
            counts[feed] += 1;
            table.bring(feed, number)?;
            owed = brought.iter().filter(|(_, [a, b])| a != b).map(|(number, _)| *number).collect();
            if is_ending && owed.is_empty() {
                break;
            }
        }
        assert_eq!(table.evicted()?, 0, "a bucket has overflowed; after a change of the fingerprint try another seed");
        assert_delivered(&brought)?;
    }

    for number in 1000..1300 {
        table.bring(0, number)?;
        brought.insert(number, [1, 0]);
        if number % 100 == 99 {
            assert_delivered(&brought)?;
        }
    }
    assert_eq!(table.evicted()?, 300 - 40);
    assert_path(site, foreign);
    Ok(())
}

/// 32 buckets of ten.
fn expired_entries_make_room(site: &Site) -> Result<()> {
    let max_skew = Duration::from_secs(3);
    let table = Table::new(site, 320, max_skew)?;
    let assert_merges = |numbers: Range<u32>| {
        assert_eq!(table.run(0, numbers.clone())?, (numbers.len() as u64, 0));
        assert_eq!(table.run(1, numbers)?, (0, 0));
        anyhow::Ok(())
    };
    assert_merges(0..120)?;
    assert_eq!(table.run(0, 1000..2400)?, (1400, 1400 - 320));
    let filled = Instant::now();
    wait_until("all have expired", || Ok(filled.elapsed() > max_skew + Duration::from_millis(20)))?;

    // The first of them were evicted, and the last are still in their buckets.
    for forgotten in [1000..1010, 2390..2400] {
        assert_eq!(table.run(1, forgotten.clone())?, (10, 0));
        assert_eq!(table.run(0, forgotten)?, (0, 0));
    }
    (3000..3400).step_by(50).try_for_each(|first| assert_merges(first..first + 50))?;
    assert_eq!(table.run(0, 4000..5400)?, (1400, 1400 - 320));
    assert_path(site, &table.pair.foreign);
    Ok(())
}

/// The stream is several times as long as the table, in which the datagrams that one feed lost stay live.
fn lossy_feeds_far_apart_merge_exactly_on_two_cpus(site: &Site) -> Result<()> {
    const STEP: u32 = 100;
    const LAG: u32 = 4 * STEP;
    const TOTAL: u32 = 6000;
    site.lab.use_two_queues();
    let table = &Table::new(site, 5000, Duration::from_secs(10))?;
    let daemon = &table.pair.foreign.daemon;
    let forwarded = || daemon.counter("group_forwarded_packets_total", &[]);
    let has = |feed: usize, number: u32| number < TOTAL && number % 100 != 50 * feed as u32;
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus = &(0..CpuSet::count()).filter(|cpu| allowed.is_set(*cpu) == Ok(true)).collect::<Vec<_>>();
    assert!(cpus.len() > 1, "this test needs two CPUs");
    let (before, mut due) = (forwarded()?, 0);
    for first in (0..TOTAL + LAG).step_by(STEP as usize) {
        let bursts = [0, 1].map(|feed| {
            let numbers = (first..first + STEP).filter_map(|number| number.checked_sub(LAG * feed as u32));
            numbers.filter(|number| has(feed, *number)).collect::<Vec<_>>()
        });
        std::thread::scope(|scope| {
            let senders = [0, 1].map(|feed| {
                let burst = &bursts[feed];
                // They change CPUs, so that each writes to the table and each reads what the other wrote.
                scope.spawn(move || {
                    stay_on(cpus[(feed + (first / STEP) as usize) % 2])?;
                    burst.iter().try_for_each(|number| table.bring(feed, *number))
                })
            });
            senders.into_iter().try_for_each(|sender| sender.join().unwrap())
        })?;
        due += bursts.concat().len() as u64;
        wait_until("each is judged", || Ok(forwarded()? - before + drops(daemon, "duplicate")? >= due))?;
    }
    assert_eq!((forwarded()? - before, table.evicted()?), (TOTAL.into(), 0));
    assert_eq!(drops(daemon, "duplicate")?, due - u64::from(TOTAL));
    assert_path(site, &table.pair.foreign);
    Ok(())
}
