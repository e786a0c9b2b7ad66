//! Time as an argument, and timers.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Add, Sub};
use std::time::Duration;

use roamcast_wire::Timestamp;

/// An instant on the driver's monotonic clock, counted from an origin of its choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub Duration);

/// Both clocks. Timers use the first, and replay protection the second.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub time: Time,
    pub wall: Timestamp,
}

impl Now {
    /// Moves on to `next`, but lets the wall clock run on where it was set back. Accepted timestamps may only grow
    /// (RFC 5944 §5.7.1), so following it would lock every node and peer out until it had caught up.
    pub(crate) fn advance(&mut self, next: Self) {
        let elapsed = Timestamp::from_unix(next.time.0).since(Timestamp::from_unix(self.time.0));
        let steady = self.wall.shifted(elapsed);
        *self = Self { time: next.time, wall: if steady.is_after(next.wall) { steady } else { next.wall } };
    }
}

impl Time {
    pub fn before(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }
}

/// Zero if the other instant is the later.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

pub(crate) fn seconds(seconds: u16) -> Duration {
    Duration::from_secs(seconds.into())
}

pub(crate) fn earliest(times: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    times.into_iter().flatten().min()
}

/// At most one deadline for each key, with no operation that scans them all.
#[derive(Clone, Debug)]
pub(crate) struct Timers<K> {
    by_key: BTreeMap<K, Time>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K: Ord + Copy> Timers<K> {
    pub fn set(&mut self, key: K, at: Time) {
        self.cancel(key);
        self.by_key.insert(key, at);
        self.by_time.insert((at, key));
    }

    /// Sets the timer unless it already runs out sooner.
    pub fn advance(&mut self, key: K, at: Time) {
        if self.get(key).is_none_or(|current| at < current) {
            self.set(key, at);
        }
    }

    pub fn cancel(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    pub fn get(&self, key: K) -> Option<Time> {
        self.by_key.get(&key).copied()
    }

    pub fn keys_from(&self, first: K) -> impl Iterator<Item = K> {
        self.by_key.range(first..).map(|(key, _)| *key)
    }

    pub fn next(&self) -> Option<Time> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        let (_, key) = *self.by_time.first().filter(|(at, _)| *at <= now)?;
        self.cancel(key);
        Some(key)
    }
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

/// Allows one event per interval on average, and a burst after an idle time.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    interval: Duration,
    burst: Duration,
    /// When the allowance will be whole again.
    rested: Time,
}

impl RateLimit {
    pub fn new(interval: Duration, burst: u32) -> Self {
        Self { interval, burst: interval * burst.saturating_sub(1), rested: Time::default() }
    }

    pub fn allow(&mut self, now: Time) -> bool {
        let allowed = now >= self.next_allowed();
        if allowed {
            self.rested = self.rested.max(now) + self.interval;
        }
        allowed
    }

    pub fn next_allowed(&self) -> Time {
        Time(self.rested.0.saturating_sub(self.burst))
    }
}

/// Identifications that only ever grow, on the clock of whoever checks them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Identifications {
    offset: i64,
    last: Option<Timestamp>,
}

impl Identifications {
    pub fn next(&mut self, wall: Timestamp) -> Timestamp {
        let now = wall.shifted(self.offset);
        *self.last.insert(self.last.filter(|last| !now.is_after(*last)).map_or(now, |last| last.shifted(1)))
    }

    /// Adopts the other side's time. That time itself is never used: its lower half may be that of the refused
    /// request, and a copy of the refusal would then pass for the answer to the next.
    pub fn resynchronise(&mut self, wall: Timestamp, theirs: Timestamp) {
        *self = Self { offset: theirs.since(wall), last: Some(theirs) };
    }

    /// Like `resynchronise`, but no identification goes back: they grow minimally until that time has caught up.
    pub fn converge(&mut self, wall: Timestamp, theirs: Timestamp) {
        self.offset = theirs.since(wall);
    }
}
