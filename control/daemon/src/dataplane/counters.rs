//! Reading per-CPU counters.

use std::collections::{BTreeMap, VecDeque};
use std::ops::AddAssign;

use anyhow::Result;
use aya::Pod;
use aya::maps::{MapData, PerCpuArray, PerCpuValues};
use aya::util::nr_cpus;
use roamcast_abi::{Counter, GroupCounters, Reason, Totals};

use super::programs::Programs;

/// Groups or peers whose totals are kept after they are gone.
const REMEMBERED: usize = 1024;

pub(crate) struct Counters {
    totals: PerCpuArray<MapData, Totals>,
    drops: PerCpuArray<MapData, Counter>,
    /// Drops on the slow path.
    own_drops: BTreeMap<Reason, Counter>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GroupTraffic {
    /// From all feeds, duplicates included.
    pub received: Counter,
    pub xdp: Counter,
    pub tc: Counter,
}

/// Totals of the things most recently gone, so that a counter goes on where it was if one comes back.
pub(super) struct History<K, V> {
    totals: BTreeMap<K, V>,
    order: VecDeque<K>,
}

impl Counters {
    pub(super) fn new(programs: &mut Programs) -> Result<Self> {
        Ok(Self { totals: programs.take("TOTALS")?, drops: programs.take("DROPS")?, own_drops: BTreeMap::new() })
    }

    pub fn totals(&self) -> Totals {
        read(&self.totals, 0)
    }

    pub fn drops(&self, reason: Reason) -> Counter {
        let mut drops = read(&self.drops, reason as u32);
        drops += self.own_drops.get(&reason).copied().unwrap_or_default();
        drops
    }

    pub(super) fn count_drop(&mut self, reason: Reason, bytes: usize) {
        self.own_drops.entry(reason).or_default().add(bytes as u32);
    }
}

impl From<GroupCounters> for GroupTraffic {
    fn from(counters: GroupCounters) -> Self {
        Self { received: sum(counters.received), xdp: counters.xdp, tc: counters.tc }
    }
}

impl AddAssign for GroupTraffic {
    fn add_assign(&mut self, other: Self) {
        self.received += other.received;
        self.xdp += other.xdp;
        self.tc += other.tc;
    }
}

impl<K: Ord + Copy, V: Copy + Default + AddAssign> History<K, V> {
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

impl<K, V> Default for History<K, V> {
    fn default() -> Self {
        Self { totals: BTreeMap::new(), order: VecDeque::new() }
    }
}

/// The sum over all CPUs. Reading an index within an array's bounds cannot fail.
pub(super) fn read<V: Pod + Default + AddAssign>(array: &PerCpuArray<MapData, V>, index: u32) -> V {
    array.get(&index, 0).map(|values| sum(values.iter().copied())).unwrap_or_default()
}

pub(super) fn reset<V: Pod + Default>(array: &mut PerCpuArray<MapData, V>, index: u32) -> Result<()> {
    let cpus = nr_cpus().map_err(|(_, error)| error)?;
    Ok(array.set(index, PerCpuValues::try_from(vec![V::default(); cpus])?, 0)?)
}

fn sum<V: Default + AddAssign>(values: impl IntoIterator<Item = V>) -> V {
    let mut sum = V::default();
    values.into_iter().for_each(|value| sum += value);
    sum
}
