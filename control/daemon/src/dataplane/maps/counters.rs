//! Reading per-CPU counters.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::AddAssign;
use std::time::Duration;

use anyhow::Result;
use aya::Pod;
use aya::maps::{Array, Map, MapData, PerCpuArray, PerCpuValues};
use aya::util::nr_cpus;
use aya_obj::generated::bpf_map_type;
use nix::time::ClockId;
use roamcast_abi::{
    COUNTER_PAGE, Counter, FragmentCounters, FragmentSet, FragmentState, GroupCounters, Reason, Totals,
};

use super::inner_maps::InnerMaps;
use crate::dataplane::programs::Programs;

/// The most groups or peers whose totals are kept after they are gone.
const REMEMBERED: usize = 1024;

pub(crate) struct Counters {
    totals: PerCpuArray<MapData, Totals>,
    drops: PerCpuArray<MapData, Counter>,
    /// Drops on the slow path.
    own_drops: BTreeMap<Reason, Counter>,
    fragments: PerCpuArray<MapData, FragmentCounters>,
    first_fragments: Array<MapData, FragmentSet>,
    /// The highest count of lost fragments that has been reported.
    lost: Cell<Counter>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GroupTraffic {
    /// Datagrams from all feeds, duplicates included.
    pub received: Counter,
    pub xdp: Counter,
    pub tc: Counter,
    pub slow_path: u64,
}

/// A per-CPU array that takes memory only for the pages in use.
pub(crate) struct Paged<V: Pod> {
    outer: InnerMaps,
    pages: BTreeMap<u32, PerCpuArray<MapData, V>>,
}

/// Totals of the most recently removed keys, so that a counter goes on where it was if one comes back.
pub(crate) struct PastTotals<K, V> {
    totals: BTreeMap<K, V>,
    order: VecDeque<K>,
}

impl Counters {
    pub(crate) fn new(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            totals: programs.take("TOTALS")?,
            drops: programs.take("DROPS")?,
            own_drops: BTreeMap::new(),
            fragments: programs.take("FRAGMENT_COUNTERS")?,
            first_fragments: programs.take("FRAGMENTS")?,
            lost: Cell::default(),
        })
    }

    pub fn totals(&self) -> Totals {
        read(&self.totals, 0)
    }

    pub fn fragments(&self) -> FragmentCounters {
        read(&self.fragments, 0)
    }

    pub fn drops(&self, reason: Reason) -> Counter {
        let mut drops = read(&self.drops, reason as u32);
        drops += self.own_drops.get(&reason).copied().unwrap_or_default();
        if reason == Reason::FragmentLost { self.with_expired_fragments(drops) } else { drops }
    }

    /// The programs count a lost fragment only when they reuse its entry. This adds the expired entries not yet reused.
    fn with_expired_fragments(&self, mut lost: Counter) -> Counter {
        let now = ClockId::CLOCK_MONOTONIC_COARSE.now().map_or(Duration::ZERO, Duration::from);
        let entries = self.first_fragments.iter().flatten().flat_map(|set| set.entries);
        entries
            .filter(|entry| entry.state == FragmentState::HELD && Duration::from_nanos(entry.expires_ns) <= now)
            .for_each(|entry| lost.add(entry.len.into()));
        // An entry that was reused between the two readings is in neither, and a counter must not fall.
        let before = self.lost.get();
        self.lost.set(Counter { packets: lost.packets.max(before.packets), bytes: lost.bytes.max(before.bytes) });
        self.lost.get()
    }

    pub(crate) fn count_drop(&mut self, reason: Reason, bytes: usize) {
        self.own_drops.entry(reason).or_default().add(bytes as u32);
    }
}

impl From<GroupCounters> for GroupTraffic {
    fn from(counters: GroupCounters) -> Self {
        Self { received: sum(counters.received), xdp: counters.xdp, tc: counters.tc, slow_path: counters.slow_path }
    }
}

impl AddAssign for GroupTraffic {
    fn add_assign(&mut self, other: Self) {
        self.received += other.received;
        self.xdp += other.xdp;
        self.tc += other.tc;
        self.slow_path += other.slow_path;
    }
}

impl<V: Pod + Default + AddAssign> Paged<V> {
    pub fn take(programs: &mut Programs, name: &str) -> Result<Self> {
        Ok(Self { outer: InnerMaps::take(programs, name)?, pages: BTreeMap::new() })
    }

    pub fn read(&self, index: u32) -> V {
        self.pages.get(&(index / COUNTER_PAGE)).map(|page| read(page, index % COUNTER_PAGE)).unwrap_or_default()
    }

    /// Zeroes the counters at an index. The programs can count there only after this.
    pub fn reset(&mut self, index: u32) -> Result<()> {
        if let Some(page) = self.pages.get_mut(&(index / COUNTER_PAGE)) {
            let cpus = nr_cpus().map_err(|(_, error)| error)?;
            return Ok(page.set(index % COUNTER_PAGE, PerCpuValues::try_from(vec![V::default(); cpus])?, 0)?);
        }
        let kind = bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY as u32;
        let definition = aya_obj::Map::new_from_params(kind, 4, size_of::<V>() as u32, COUNTER_PAGE, 0);
        let page = MapData::create(definition, "COUNTER_PAGE", None)?;
        self.outer.set(index / COUNTER_PAGE, &page)?;
        self.pages.insert(index / COUNTER_PAGE, Map::PerCpuArray(page).try_into()?);
        Ok(())
    }
}

impl<K: Ord + Copy, V: Copy + Default + AddAssign> PastTotals<K, V> {
    pub fn add(&mut self, key: K, value: V) {
        if !self.totals.contains_key(&key) {
            self.order.push_back(key);
        }
        *self.totals.entry(key).or_default() += value;
        if self.order.len() > REMEMBERED {
            self.order.pop_front().and_then(|oldest| self.totals.remove(&oldest));
        }
    }

    pub fn totals(&self) -> BTreeMap<K, V> {
        self.totals.clone()
    }
}

impl<K, V> Default for PastTotals<K, V> {
    fn default() -> Self {
        Self { totals: BTreeMap::new(), order: VecDeque::new() }
    }
}

/// The sum over all CPUs. Reading an index within an array's bounds cannot fail.
fn read<V: Pod + Default + AddAssign>(array: &PerCpuArray<MapData, V>, index: u32) -> V {
    array.get(&index, 0).map(|values| sum(values.iter().copied())).unwrap_or_default()
}

fn sum<V: Default + AddAssign>(values: impl IntoIterator<Item = V>) -> V {
    let mut sum = V::default();
    values.into_iter().for_each(|value| sum += value);
    sum
}
