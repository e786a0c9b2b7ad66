//! The strategies that stay near the visitor: `mma`, `predictive`, `locality` and `remote`.
//!
//! A visitor names its forwarder, the agent on the tree that gave it the group last. An agent that is
//! not on the tree asks that one for a tunnel. The strategies differ in when it joins as well.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::SourceFilter;

use super::demand::Demand;
use super::feeds::{Choice, FAST_MEASUREMENT, Feeds, SLOW_MEASUREMENT, Source};
use super::group::Surroundings;
use super::peers::{Peers, is_clearly_closer};
use crate::Time;
use crate::config::{ForwarderChoice, Joining, Strategy};

/// Other forwarders that are remembered, for when the one in use fails.
const SPARES: usize = 3;
/// How often a forwarder is checked for silence.
const FORWARDER_WATCH: Duration = Duration::from_secs(1);
/// The longest between two looks at whether the tree delivers, while no visitor waits for it.
const IDLE_WATCH: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Nearby {
    forwarder: Option<IpAddr>,
    /// The latest last.
    spares: Vec<IpAddr>,
    /// One that may be closer than the forwarder, until its round trip is known; and since when.
    challenger: Option<(IpAddr, Time)>,
    /// The latest visitor's home agent, which is asked where there is no other way. It may be this agent.
    last_resort: Option<IpAddr>,
    /// When the visitors' group was joined for them. It stays so until the last has left.
    joined: Option<Time>,
    /// Until when a tree that delivers may yet lack the sources that it was last asked for.
    widening: Option<Time>,
    /// `None` without visitors. Otherwise, whether `locality` takes them to be only passing through.
    passing: Option<bool>,
}

impl Nearby {
    /// Takes in a trusted agent that a visitor names. Returns whether that may matter.
    pub fn offer(&mut self, now: Time, selection: ForwarderChoice, offered: IpAddr) -> bool {
        if self.forwarder == Some(offered) {
            return false;
        }
        self.keep_as_spare(offered);
        let challenges = selection == ForwarderChoice::Closest && self.forwarder.is_some() && self.challenger.is_none();
        if challenges {
            self.challenger = Some((offered, now));
        }
        challenges || self.forwarder.is_none() && self.joined.is_none()
    }

    /// The forwarder, and whether the tree is joined for the visitors.
    pub fn recall(&self) -> (Option<IpAddr>, bool) {
        (self.forwarder, self.joined.is_some())
    }

    pub fn restore(&mut self, now: Time, forwarder: Option<IpAddr>, joined: bool) {
        (self.forwarder, self.joined) = (forwarder, joined.then_some(now));
    }

    pub fn set_last_resort(&mut self, home_agent: IpAddr) {
        self.last_resort = Some(home_agent);
    }

    /// `upstream` is what the tree has been asked for.
    pub fn choose(
        &mut self,
        around: &mut Surroundings<'_>,
        demand: &Demand,
        feeds: &Feeds,
        upstream: &SourceFilter,
    ) -> Choice {
        let (now, config, strategy) = (around.cx.time(), around.config, around.strategy);
        let has_visitors = !demand.visitors_in_all.is_none();
        if strategy == Strategy::Locality && has_visitors != self.passing.is_some() {
            around.visits.note(now, config, around.address, has_visitors);
        }
        if !has_visitors {
            *self = Self::default();
            return Choice::default();
        }
        // Links that are on the tree when their first visitor comes stay on it.
        let passing = *self.passing.get_or_insert_with(|| {
            strategy == Strategy::Locality
                && !feeds.has(Source::Tree)
                && around.visits.is_passed_through(&config.locality, around.address)
        });
        let (may_join, wants_to) = match (strategy, config.mma.join) {
            (Strategy::Remote, _) => (true, true),
            (Strategy::Locality, _) => (true, !passing || demand.joins),
            (_, join) => (join != Joining::Never, join == Joining::Always || demand.joins),
        };

        // The counts are of a whole feed, and do not show when a further source has come through.
        let is_on_tree = feeds.has_delivered(Source::Tree);
        self.widening.take_if(|until| *until <= now);
        if is_on_tree && strategy.is_nearby() && !upstream.covers(&demand.visitors_in_all) {
            self.widening = Some(now + config.locality.tunnel_time);
        }
        let native = is_on_tree && self.widening.is_none();
        let is_silent = |agent: IpAddr| feeds.is_silent(now, config.mma.silence_timeout, Source::Peer(agent));
        let last_resort = self.last_resort.filter(|_| !may_join);
        let is_own_resort = last_resort == Some(config.address);
        if native || strategy == Strategy::Remote {
            (self.forwarder, self.challenger) = (None, None);
        } else {
            self.select(around.peers, last_resort.filter(|_| !is_own_resort), is_silent);
        }
        let is_stranded = self.forwarder.is_none_or(is_silent);
        if is_on_tree || may_join && wants_to || is_stranded && (may_join || is_own_resort) {
            self.joined.get_or_insert(now);
        }
        let timed = self.joined.filter(|_| strategy == Strategy::Locality).map(|at| at + config.locality.tunnel_time);
        let forwarder = self.forwarder.filter(|_| self.widening.or(timed).is_none_or(|end| now < end));
        let challenge = self.challenger.map(|(_, since)| (now - since).clamp(FAST_MEASUREMENT, SLOW_MEASUREMENT));
        Choice {
            providers: forwarder.filter(|_| !demand.visitors.is_none()).into_iter().collect(),
            ready: self.challenger.map(|(challenger, _)| challenger).into_iter().collect(),
            joins: self.joined.is_some(),
            native,
            watch: challenge.or(forwarder.map(|_| FORWARDER_WATCH)),
        }
    }

    /// How soon to look again whether a tree that has been joined delivers, which makes this agent a forwarder.
    pub fn graft_watch(now: Time, feeds: &Feeds, has_visitors: bool) -> Option<Duration> {
        let longest = if has_visitors { SLOW_MEASUREMENT } else { IDLE_WATCH };
        feeds.awaited_since(Source::Tree).map(|since| ((now - since) / 2).clamp(FAST_MEASUREMENT, longest))
    }

    fn select(&mut self, peers: &Peers, last_resort: Option<IpAddr>, is_silent: impl Fn(IpAddr) -> bool) {
        self.forwarder.take_if(|forwarder| !peers.is_reachable(*forwarder));
        self.spares.retain(|spare| peers.is_reachable(*spare));
        self.challenger.take_if(|(challenger, _)| !peers.is_reachable(*challenger) || self.forwarder.is_none());
        if self.forwarder.is_none() {
            self.forwarder = self.spares.pop().or(last_resort);
        } else if self.forwarder.is_some_and(is_silent) {
            self.forwarder = last_resort.filter(|agent| peers.is_reachable(*agent)).or(self.forwarder);
        }
        if let (Some(forwarder), Some((challenger, _))) = (self.forwarder, self.challenger)
            && let (Some(own), Some(other)) = (peers.rtt(forwarder), peers.rtt(challenger))
        {
            self.challenger = None;
            if is_clearly_closer(other, own) {
                self.spares.retain(|spare| *spare != challenger);
                self.keep_as_spare(forwarder);
                self.forwarder = Some(challenger);
            }
        }
    }

    fn keep_as_spare(&mut self, agent: IpAddr) {
        self.spares.retain(|spare| *spare != agent);
        self.spares.push(agent);
        self.spares.drain(..self.spares.len().saturating_sub(SPARES));
    }
}
