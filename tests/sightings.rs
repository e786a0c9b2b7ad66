//! The table of sightings when it is crowded: one shelf, one rack of eight, and eight buckets of five.

use std::collections::BTreeMap;

use crate::packets::{Injector, Shape, datagram, mac};
use crate::providers::Pair;
use crate::support::*;

const ENTRIES: u64 = 49;

on_both_paths! {
    a_crowded_table_merges_exactly_and_a_full_one_loses_nothing,
}

fn a_crowded_table_merges_exactly_and_a_full_one_loses_nothing(site: &Site) -> Result<()> {
    let agents: [Agent; 3] = agents(site, "");
    agents[2].daemon.edit(|file| format!("limits.sightings = 40\ndataplane.max-skew = \"10s\"\n{file}"))?;
    agents[2].daemon.restart(nix::sys::signal::Signal::SIGTERM)?;
    let Pair { homes, foreign, members } = &Pair::of(site, agents)?;
    let (injector, uplink) =
        (Injector::on(&site.lab.switches, &foreign.router.uplink.name)?, mac(&foreign.router.host, "eth0"));
    let bring = |feed: usize, number: u32| {
        let datagram = datagram(site.lab.family, SOURCE, GROUP, &number.to_be_bytes(), Shape::default());
        let [from, to] = [&homes[feed], foreign].map(|agent| agent.router.address.into());
        injector.packet(uplink, &ip::encapsulate(from, to, &datagram))
    };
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

    let mut rng = fastrand::Rng::with_seed(1);
    // These stay owed for a round, and leave ever less room outside the buckets.
    for lodgers in (0..=9).flat_map(|count| [50..50 + count, 50..50 + count]) {
        lodgers.clone().try_for_each(|number| bring(0, number))?;
        // Besides them at most four are owed at a time, so that no bucket overflows.
        let mut owed: Vec<u32> = Vec::new();
        for step in 1.. {
            let is_ending = step > 100;
            let is_new = owed.is_empty() || !is_ending && owed.len() < 4 && rng.bool();
            let number = if is_new { rng.u32(..30) } else { owed[rng.usize(..owed.len())] };
            let counts = brought.entry(number).or_default();
            let behind = usize::from(counts[1] < counts[0]);
            let feed = if is_new || !is_ending && rng.u8(..4) == 0 { rng.usize(..2) } else { behind };
            counts[feed] += 1;
            bring(feed, number)?;
            owed = brought.iter().filter(|(_, [a, b])| a != b).map(|(number, _)| *number).collect();
            if is_ending && owed.is_empty() {
                break;
            }
        }
        for number in lodgers {
            bring(1, number)?;
            brought.entry(number).or_default().iter_mut().for_each(|count| *count += 1);
        }
        assert_delivered(&brought)?;
    }
    let evicted = || foreign.daemon.counter("sightings_evicted_total", &[]);
    assert_eq!(evicted()?, 0);

    for number in 100..400 {
        bring(0, number)?;
        brought.insert(number, [1, 0]);
        if number % 100 == 99 {
            assert_delivered(&brought)?;
        }
    }
    assert_eq!(evicted()?, 300 - ENTRIES);
    assert_path(site, foreign);
    Ok(())
}
