//! The recent past of the groups that nodes want replayed.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::replay::retention;
use crate::{Datagram, Time};

/// How often old datagrams are removed from a group that has fallen silent.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Histories {
    groups: BTreeMap<IpAddr, History>,
    next_expiry: Option<Time>,
    pub bytes: usize,
}

/// One group's datagrams, numbered in the order of their arrival.
pub(crate) struct History {
    pub datagrams: VecDeque<Datagram>,
    /// The number of the oldest.
    pub first: u64,
    /// Earlier datagrams may be missing.
    pub complete_since: Time,
    pub bytes: usize,
    pub replayed: u64,
    pub gaps: u64,
    /// How many nodes have been granted each length of replay.
    nodes: BTreeMap<Duration, usize>,
}

impl Histories {
    pub fn get(&self, group: IpAddr) -> Option<&History> {
        self.groups.get(&group)
    }

    pub fn get_mut(&mut self, group: IpAddr) -> Option<&mut History> {
        self.groups.get_mut(&group)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&IpAddr, &History)> {
        self.groups.iter()
    }

    pub fn add_node(&mut self, now: Time, group: IpAddr, replay: Duration) {
        *self.groups.entry(group).or_insert_with(|| History::new(now)).nodes.entry(replay).or_default() += 1;
    }

    pub fn remove_node(&mut self, group: IpAddr, replay: Duration) {
        let Some(history) = self.groups.get_mut(&group) else { return };
        history.nodes.entry(replay).and_modify(|count| *count -= 1);
        history.nodes.retain(|_, count| *count > 0);
        if history.nodes.is_empty() {
            self.bytes -= history.bytes;
            self.groups.remove(&group);
        }
    }

    pub fn record(&mut self, datagram: Datagram) {
        if let Some(history) = self.groups.get_mut(&datagram.group) {
            self.next_expiry.get_or_insert(datagram.mark.at + EXPIRY_INTERVAL);
            self.bytes += datagram.size();
            history.bytes += datagram.size();
            history.datagrams.push_back(datagram);
        }
    }

    /// Some datagrams up to now are missing, of no telling which groups.
    pub fn note_loss(&mut self, now: Time) {
        self.groups.values_mut().for_each(|history| history.complete_since = now);
    }

    /// Removes what is too old, and then shortens the largest histories to one size, so that all fit the limit.
    /// Returns the number of datagrams that went before their time.
    pub fn trim(&mut self, now: Time, limit: usize) -> u64 {
        if self.bytes <= limit && self.next_expiry.is_none_or(|due| now < due) {
            return 0;
        }
        for history in self.groups.values_mut() {
            let oldest = now.before(retention(history.replay()));
            history.remove_while(|history| history.datagrams.front().is_some_and(|first| first.mark.at < oldest));
        }
        let share = fair_share(self.groups.values().map(|history| history.bytes).collect(), limit);
        let evicted = self.groups.values_mut().map(|history| history.remove_while(|history| history.bytes > share));
        let evicted = evicted.sum();
        self.bytes = self.groups.values().map(|history| history.bytes).sum();
        self.next_expiry = (self.bytes > 0).then(|| now + EXPIRY_INTERVAL);
        evicted
    }

    pub fn deadline(&self) -> Option<Time> {
        self.next_expiry
    }
}

impl History {
    fn new(now: Time) -> Self {
        let (datagrams, first, bytes, replayed, gaps, nodes) = Default::default();
        Self { datagrams, first, complete_since: now, bytes, replayed, gaps, nodes }
    }

    /// The longest replay that any node has been granted.
    pub fn replay(&self) -> Duration {
        self.nodes.keys().next_back().copied().unwrap_or_default()
    }

    pub fn get(&self, number: u64) -> Option<&Datagram> {
        self.datagrams.get(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }

    /// The number of the first datagram that has arrived, or will arrive, after this time.
    pub fn first_after(&self, time: Time) -> u64 {
        self.first + self.datagrams.partition_point(|datagram| datagram.mark.at <= time) as u64
    }

    fn remove_while(&mut self, must_go: impl Fn(&Self) -> bool) -> u64 {
        let first = self.first;
        while must_go(self)
            && let Some(oldest) = self.datagrams.pop_front()
        {
            self.first += 1;
            self.bytes -= oldest.size();
            self.complete_since = self.complete_since.max(oldest.mark.at);
        }
        if self.datagrams.len() < self.datagrams.capacity() / 4 {
            self.datagrams.shrink_to_fit();
        }
        self.first - first
    }
}

/// The most that any one may have, if those that need less keep all they need.
fn fair_share(mut needs: Vec<usize>, mut limit: usize) -> usize {
    needs.sort_unstable();
    for (others, need) in (1..=needs.len()).rev().zip(&needs) {
        if need * others > limit {
            return limit / others;
        }
        limit -= need;
    }
    usize::MAX
}
