//! What `locality` adds: links stay on the tree for a while after their members have left, unless
//! members only pass through them.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::SourceFilter;

use super::feeds::FAST_MEASUREMENT;
use crate::config::{AgentConfig, LocalityConfig};
use crate::time::Timers;
use crate::{InterfaceId, Time};

/// Periods that a mean covers, roughly; and how many must have ended before it decides anything.
const MEMORY: u32 = 8;
const LEAST_PERIODS: u32 = 2;

/// Members that are absent, and on whose behalf the group is still reported and forwarded.
pub(super) struct Hold {
    pub absent: BTreeMap<InterfaceId, SourceFilter>,
    since: Time,
    /// The first measurement of the hold.
    start: Option<(Time, u64)>,
    /// u, in datagrams a second.
    pub rate: f64,
}

/// How each group's members have come and gone. It outlives the groups, and forgets the stalest when full.
#[derive(Default)]
pub(super) struct Visits {
    groups: BTreeMap<IpAddr, Periods>,
    /// When each one's present period began.
    changed: Timers<IpAddr>,
}

#[derive(Default)]
struct Periods {
    busy: Mean,
    idle: Mean,
    rate: f64,
}

#[derive(Default)]
struct Mean {
    seconds: f64,
    samples: u32,
}

impl LocalityConfig {
    /// Δt = γ/u: a hold ends once it has wasted what leaving and joining again would cost.
    pub fn hold_time(&self, rate: f64) -> Duration {
        let uncapped = Duration::try_from_secs_f64(f64::from(self.tree_change_cost) / rate);
        uncapped.map_or(self.max_hold, |uncapped| uncapped.min(self.max_hold))
    }

    /// G(Δt): the datagrams that an idle period costs, where such periods last `idle` seconds on average.
    pub fn overhead(&self, rate: f64, idle: f64) -> f64 {
        let hold = self.hold_time(rate).as_secs_f64();
        rate * idle + (f64::from(self.tree_change_cost) - rate * idle - rate * hold) * (-hold / idle).exp()
    }
}

impl Hold {
    pub fn new(now: Time, absent: BTreeMap<InterfaceId, SourceFilter>) -> Self {
        Self { absent, since: now, start: None, rate: 0.0 }
    }

    /// `count` is of the datagrams that the tree has brought.
    pub fn measured(&mut self, now: Time, count: u64) {
        let (start, first) = *self.start.get_or_insert((now, count));
        if now > start {
            self.rate = count.saturating_sub(first) as f64 / (now - start).as_secs_f64();
        }
    }

    pub fn remaining(&self, now: Time, config: &LocalityConfig) -> Duration {
        (self.since + config.hold_time(self.rate)) - now
    }

    /// Each measurement covers twice the time of the one before, or up to the end. An end that recedes, as when
    /// the stream stops just short of it, is not followed step by step.
    pub fn watch(&self, now: Time, config: &LocalityConfig) -> Duration {
        let elapsed = now - self.since;
        let next = self.remaining(now, config).clamp(elapsed / 16, elapsed).max(FAST_MEASUREMENT);
        next.min(config.max_hold.saturating_sub(elapsed))
    }
}

impl Visits {
    /// The group's first visitor has come, or its last has left.
    pub fn note(&mut self, now: Time, config: &AgentConfig, group: IpAddr, is_busy: bool) {
        let periods = self.groups.entry(group).or_default();
        if let Some(since) = self.changed.get(group) {
            if is_busy { &mut periods.idle } else { &mut periods.busy }.add(now - since);
        }
        self.changed.set(group, now);
        if self.groups.len() > config.limits.groups
            && let Some(stalest) = self.changed.pop_due(now)
        {
            self.groups.remove(&stalest);
        }
    }

    pub fn note_rate(&mut self, group: IpAddr, rate: f64) {
        self.groups.entry(group).and_modify(|periods| periods.rate = rate);
    }

    /// Whether holding would cost too much beside the datagrams that members get here.
    pub fn is_passed_through(&self, config: &LocalityConfig, group: IpAddr) -> bool {
        self.groups.get(&group).is_some_and(|Periods { busy, idle, rate }| {
            idle.samples >= LEAST_PERIODS
                && *rate > 0.0
                && config.overhead(*rate, idle.seconds) > config.max_overhead * rate * busy.seconds
        })
    }
}

impl Mean {
    fn add(&mut self, period: Duration) {
        self.samples = (self.samples + 1).min(MEMORY);
        self.seconds += (period.as_secs_f64() - self.seconds) / f64::from(self.samples);
    }
}
