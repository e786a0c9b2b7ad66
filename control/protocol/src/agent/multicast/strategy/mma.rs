//! Shin and Suh: multicast by multicast agent (MMA).
//!
//! A visitor names its forwarder, the paper's MF: the agent on the tree that gave it the group last. An agent that is
//! not on the tree asks that one for a tunnel. The later papers change only the [`Rule`] for joining the tree as well.
//!
//! | The paper | Here |
//! |---|---|
//! | A host arrives and names its MF | [`Mma::offer`] |
//! | The oldest or the closest MF is selected | [`Mma::select`] |
//! | The same "oldest", as the prediction paper words it | [`ForwarderChoice::Newcomer`] |
//! | The forwarding request, and its end | Subscriptions to the providers of [`Mma::choose`] |
//! | The host is told its new MF | `Shared::announce_forwarders` |

use std::net::IpAddr;
use std::time::Duration;

use super::choice::{Choice, Inputs};
use crate::Time;
use crate::agent::multicast::feeds::{FAST_MEASUREMENT, FeedId, Feeds, SLOW_MEASUREMENT};
use crate::agent::peer::{Peers, is_clearly_closer};
use crate::config::{ForwarderChoice, Joining};

/// The number of other forwarders that are remembered, for when the one in use fails.
const SPARES: usize = 3;
/// How often a forwarder is checked for silence.
const FORWARDER_WATCH: Duration = Duration::from_secs(1);
/// The longest interval between checks of whether the tree delivers, while no visitor waits for it.
const IDLE_WATCH: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Mma {
    forwarder: Option<IpAddr>,
    /// Other known forwarders, the latest last.
    spares: Vec<IpAddr>,
    /// An agent that may be closer than the forwarder, kept until its round trip is known; and since when.
    challenger: Option<(IpAddr, Time)>,
    /// The latest visitor's home agent, which is asked where there is no other way. It may be this agent.
    last_resort: Option<IpAddr>,
    /// When the tree was joined for the visitors. It stays joined until the last visitor has left.
    joined: Option<Time>,
    /// Until when a tree that delivers may yet lack the sources that it was last asked for.
    widening: Option<Time>,
}

/// When an agent joins the tree for its visitors, and what serves them until the tree does.
#[derive(Clone, Copy)]
pub(crate) struct Rule {
    pub join: Join,
    pub bridge: Bridge,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Join {
    Now,
    /// Join only if no forwarder delivers.
    WithoutForwarder,
    /// Never join. A visitor's home agent is then the forwarder of last resort.
    Never,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Bridge {
    None,
    Forwarder,
    /// The forwarder, for no longer than this after the join.
    ForwarderFor(Duration),
}

/// MMA's own rule: the agent joins if a visitor calls for the tree.
pub(super) fn rule(Inputs { config, demand, .. }: Inputs<'_>) -> Rule {
    let join = match config.mma.join {
        Joining::Never => Join::Never,
        Joining::OnRequest if !demand.joins => Join::WithoutForwarder,
        Joining::OnRequest | Joining::Always => Join::Now,
    };
    Rule { join, bridge: Bridge::Forwarder }
}

impl Mma {
    /// Takes in a trusted agent that a visitor names. Returns whether that may matter.
    pub fn offer(&mut self, now: Time, selection: ForwarderChoice, offered: IpAddr) -> bool {
        if self.forwarder == Some(offered) {
            return false;
        }
        if selection == ForwarderChoice::Newcomer
            && let Some(old) = self.forwarder
        {
            self.spares.retain(|spare| *spare != offered);
            self.keep_as_spare(old);
            self.forwarder = Some(offered);
            return true;
        }
        self.keep_as_spare(offered);
        let challenges = selection == ForwarderChoice::Closest && self.forwarder.is_some() && self.challenger.is_none();
        if challenges {
            self.challenger = Some((offered, now));
        }
        challenges || self.forwarder.is_none() && self.joined.is_none()
    }

    /// The forwarder, and whether the tree is joined for the visitors.
    pub fn to_stored(&self) -> (Option<IpAddr>, bool) {
        (self.forwarder, self.joined.is_some())
    }

    pub fn restore(&mut self, now: Time, forwarder: Option<IpAddr>, joined: bool) {
        self.forwarder = forwarder;
        self.joined = joined.then_some(now);
    }

    pub fn set_last_resort(&mut self, home_agent: IpAddr) {
        self.last_resort = Some(home_agent);
    }

    pub fn choose(
        &mut self,
        Inputs { now, config, demand, feeds, upstream, peers, .. }: Inputs<'_>,
        rule: Rule,
        has_fallen_back: bool,
    ) -> Choice {
        if demand.visitors_in_all.is_none() {
            *self = Self::default();
            return Choice::default();
        }
        // The agent does not stay on a tree that it has only fallen back to.
        let may_stay = !has_fallen_back || self.joined.is_some() || !demand.tree.is_none();
        // The counts are of a whole feed, and do not show when a further source has come through.
        let is_on_tree = may_stay && feeds.has_delivered(FeedId::Tree);
        self.widening.take_if(|until| *until <= now);
        if is_on_tree && rule.bridge != Bridge::None && !upstream.covers(&demand.visitors_in_all) {
            self.widening = Some(now + config.locality.tunnel_time);
        }
        let native = is_on_tree && self.widening.is_none();
        let is_silent = |agent: IpAddr| feeds.is_silent(now, config.mma.silence_timeout, FeedId::Peer(agent));
        let last_resort = self.last_resort.filter(|_| rule.join == Join::Never);
        let is_own_resort = last_resort == Some(config.address);
        if native || rule.bridge == Bridge::None {
            self.forwarder = None;
            self.challenger = None;
        } else {
            self.select(peers, last_resort.filter(|_| !is_own_resort), is_silent);
        }
        let is_stranded = self.forwarder.is_none_or(is_silent);
        if is_on_tree || rule.join == Join::Now || is_stranded && (rule.join != Join::Never || is_own_resort) {
            self.joined.get_or_insert(now);
        }
        let timed = if let Bridge::ForwarderFor(time) = rule.bridge { self.joined.map(|at| at + time) } else { None };
        let forwarder = self.forwarder.filter(|_| self.widening.or(timed).is_none_or(|end| now < end));
        let challenge = self.challenger.map(|(_, since)| (now - since).clamp(FAST_MEASUREMENT, SLOW_MEASUREMENT));
        Choice {
            providers: forwarder.filter(|_| !demand.visitors.is_none()).into_iter().collect(),
            ready: self.challenger.map(|(challenger, _)| challenger).into_iter().collect(),
            joins: self.joined.is_some(),
            falls_back: false,
            native,
            watch: challenge.or(forwarder.map(|_| FORWARDER_WATCH)),
        }
    }

    /// How soon to look again whether a tree that has been joined delivers, which makes this agent a forwarder.
    pub fn graft_watch(now: Time, feeds: &Feeds, has_visitors: bool) -> Option<Duration> {
        let longest = if has_visitors { SLOW_MEASUREMENT } else { IDLE_WATCH };
        feeds.awaited_since(FeedId::Tree).map(|since| ((now - since) / 2).clamp(FAST_MEASUREMENT, longest))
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
