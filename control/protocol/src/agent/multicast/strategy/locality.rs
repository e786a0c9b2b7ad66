//! The locality paper: recently visited networks stay on the tree.
//!
//! | The paper | Here |
//! |---|---|
//! | The agent joins at once, and the previous one tunnels for the time v | [`Locality::rule`] |
//! | A network is held on the tree for Δt once empty | [`Locality::review_hold`], [`LocalityConfig::hold_time`] |
//! | The overhead G(Δt) | [`LocalityConfig::overhead`] |
//! | Networks that members only pass through are not held | [`Visits::is_passed_through`] |
//! | The previous agent hands over a member's groups | `foreign/handover.rs` |

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::SourceFilter;

use super::choice::Inputs;
use super::mma::{Bridge, Join, Rule};
use crate::agent::multicast::feeds::{FAST_MEASUREMENT, FeedId};
use crate::config::{AgentConfig, LocalityConfig, Strategy};
use crate::time::Timers;
use crate::{InterfaceId, Time};

/// Periods that a mean covers, roughly; and how many must have ended before it decides anything.
const MEMORY: u32 = 8;
const LEAST_PERIODS: u32 = 2;

#[derive(Default)]
pub(crate) struct Locality {
    pub hold: Option<Hold>,
    /// The sources wanted by members that have moved away since the last review.
    departed: BTreeMap<InterfaceId, SourceFilter>,
    period: Period,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Period {
    /// The group has no visitor.
    #[default]
    Idle,
    Busy,
    /// The group has visitors, and they are taken to be only passing through.
    PassingThrough,
}

/// Members that are absent, and on whose behalf the group is still reported and forwarded.
pub(crate) struct Hold {
    absent: BTreeMap<InterfaceId, SourceFilter>,
    since: Time,
    /// The first measurement of the hold.
    start: Option<(Time, u64)>,
    /// The paper's rate u, in datagrams a second.
    rate: f64,
}

/// How each group's members have come and gone. It outlives the groups, and forgets the stalest when full.
#[derive(Default)]
pub(crate) struct Visits {
    groups: BTreeMap<IpAddr, Periods>,
    /// When each group's present period began.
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

impl Locality {
    pub fn rule(&mut self, Inputs { now, config, group, demand, feeds, .. }: Inputs<'_>, visits: &mut Visits) -> Rule {
        let has_visitors = !demand.visitors_in_all.is_none();
        if has_visitors == (self.period == Period::Idle) {
            visits.note(now, config, group, has_visitors);
            // Links that are on the tree when their first visitor comes stay on it.
            let is_passing = !feeds.has(FeedId::Tree) && visits.is_passed_through(&config.locality, group);
            self.period = match (has_visitors, is_passing) {
                (false, _) => Period::Idle,
                (true, false) => Period::Busy,
                (true, true) => Period::PassingThrough,
            };
        }
        let join =
            if self.period == Period::PassingThrough && !demand.joins { Join::WithoutForwarder } else { Join::Now };
        Rule { join, bridge: Bridge::ForwarderFor(config.locality.tunnel_time) }
    }

    /// A member has moved away from a link, as against having left the group.
    pub fn note_departure(&mut self, link: InterfaceId, filter: &SourceFilter) {
        self.departed.entry(link).or_default().merge(filter);
    }

    /// A plain host has joined on a link, which is then held no longer. Returns whether it was.
    pub fn note_return(&mut self, link: InterfaceId) -> bool {
        let was_held = self.hold.as_mut().is_some_and(|hold| hold.absent.remove(&link).is_some());
        self.hold.take_if(|hold| hold.absent.is_empty());
        was_held
    }

    /// A hold begins when a member moves away and leaves no visitor behind, and ends when one comes. Returns whether a
    /// hold has just begun.
    pub fn review_hold(
        &mut self,
        now: Time,
        config: &AgentConfig,
        group: IpAddr,
        is_visited: bool,
        is_on_tree: bool,
        visits: &mut Visits,
    ) -> bool {
        let departed = std::mem::take(&mut self.departed);
        let is_over = |hold: &mut Hold| is_visited || hold.remaining(now, &config.locality).is_zero();
        if let Some(hold) = self.hold.take_if(is_over).filter(|hold| hold.rate > 0.0) {
            visits.groups.entry(group).and_modify(|periods| periods.rate = hold.rate);
        }
        let begins =
            config.strategy_of(group) == Strategy::Locality && !departed.is_empty() && !is_visited && is_on_tree;
        if begins {
            let mut absent = self.hold.take().map(|hold| hold.absent).unwrap_or_default();
            departed.iter().for_each(|(link, filter)| absent.entry(*link).or_default().merge(filter));
            self.hold = Some(Hold { absent, since: now, start: None, rate: 0.0 });
        }
        begins
    }

    /// The sources that the held members want, on each link.
    pub fn absent(&self) -> impl Iterator<Item = (&InterfaceId, &SourceFilter)> {
        self.hold.iter().flat_map(|hold| &hold.absent)
    }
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
    /// `count` is the number of the datagrams that the tree has brought.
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
    /// Notes that the group's first visitor has come, or its last has left.
    fn note(&mut self, now: Time, config: &AgentConfig, group: IpAddr, is_busy: bool) {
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

    /// Whether holding would cost too much beside the datagrams that members get here.
    fn is_passed_through(&self, config: &LocalityConfig, group: IpAddr) -> bool {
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
