//! Chikarmane, Williamson, Bunt and Mackrell: MoM.
//!
//! | The paper | Here |
//! |---|---|
//! | Tunnel convergence: designated multicast service providers (DMSPs) forward; others wait | [`Mom::designate`] |
//! | The duplication problem: tunnels rest while the tree delivers | [`Mom::choose`] |
//! | A DMSP's callback when its last member has left | [`Mom::resign`], sent by `subscribers.rs` |
//! | A primary and a secondary DMSP | [`Mom::fail_over`] |
//! | The scoping problem: a link-level address for each home agent | [`Interest::ScopedVisitor`] |

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::choice::{Choice, Inputs};
use crate::agent::multicast::feeds::{FeedId, SLOW_MEASUREMENT};
use crate::agent::multicast::interest::Interest;
use crate::agent::peer::{Peers, is_clearly_closer};
use crate::config::{AgentConfig, MomConfig, Selection};
use crate::{InterfaceId, Time};

/// The least time between two changes that are made only because another provider is better.
const HOLD_DOWN: Duration = Duration::from_secs(3);
/// How long a provider that fell silent is passed over.
const SUSPICION: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Mom {
    candidates: BTreeMap<IpAddr, Candidate>,
    /// The designated providers, the primary first.
    designated: Vec<IpAddr>,
    changed: Time,
    /// Counts the changes of providers, so that a failover event can be matched to the pair that it was about.
    term: u32,
}

struct Candidate {
    since: Time,
    members: usize,
    resigned: bool,
    suspected_until: Time,
}

/// How fit a home agent is to provide, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fitness {
    Sound,
    Suspected,
    Resigned,
    Unreachable,
}

/// The agent's own nodes need no DMSP.
pub(super) fn interest(config: &AgentConfig, home_agent: IpAddr, link: InterfaceId) -> Interest {
    if home_agent == config.address { Interest::Member(link) } else { Interest::MomVisitor { home_agent, link } }
}

impl Mom {
    /// Every home agent with a member here stands ready.
    pub fn choose(&mut self, Inputs { now, config, demand, feeds, upstream, peers, .. }: Inputs<'_>) -> Choice {
        let config = &config.mom;
        // The duplication problem: tunnels are paused while the tree brings all that the visitors want.
        let could_be_native = !demand.visitors.is_none() && demand.tree.covers(&demand.visitors);
        let native = could_be_native && feeds.is_flowing(FeedId::Tree);
        let silent = feeds.silent_among_flowing(now, demand.visitors.covers(upstream));
        self.designate(now, config, &demand.providers, peers, silent);
        // A spare takes over when it has become better, or when another feed shows that a provider is silent.
        let may_change = config.selection != Selection::Age || config.providers > 1 || !demand.tree.is_none();
        let can_replace = self.candidates.len() > self.designated.len() && may_change;
        Choice {
            providers: if native || demand.visitors.is_none() { Vec::new() } else { self.designated.clone() },
            ready: demand.providers.keys().copied().collect(),
            joins: false,
            falls_back: false,
            native,
            watch: (could_be_native || can_replace).then(|| Self::watch(config)),
        }
    }

    /// How often to measure, so as to notice a silent feed.
    pub fn watch(config: &MomConfig) -> Duration {
        SLOW_MEASUREMENT.min(config.native_timeout / 4)
    }

    /// `members` counts the visitors of each home agent; `silent` is a provider that has stopped delivering.
    fn designate(
        &mut self,
        now: Time,
        config: &MomConfig,
        members: &BTreeMap<IpAddr, usize>,
        peers: &Peers,
        silent: Option<IpAddr>,
    ) {
        self.candidates.retain(|address, _| members.contains_key(address));
        for (address, members) in members {
            let new = Candidate { since: now, members: 0, resigned: false, suspected_until: Time::default() };
            self.candidates.entry(*address).or_insert(new).members = *members;
        }
        if let Some(candidate) = silent.and_then(|address| self.candidates.get_mut(&address)) {
            candidate.suspected_until = now + SUSPICION;
        }

        let fitness = |address: &IpAddr| match &self.candidates[address] {
            _ if !peers.is_reachable(*address) => Fitness::Unreachable,
            candidate if candidate.resigned => Fitness::Resigned,
            candidate if now < candidate.suspected_until => Fitness::Suspected,
            _ => Fitness::Sound,
        };
        let merit = |address: &IpAddr| {
            let candidate = &self.candidates[address];
            let (members, rtt) = match config.selection {
                Selection::Age => (0, Duration::ZERO),
                Selection::Visitors => (candidate.members, Duration::ZERO),
                Selection::RoundTrip => (0, peers.rtt(*address).unwrap_or(Duration::MAX)),
            };
            (Reverse(members), rtt, candidate.since)
        };
        // Incumbents stay unless another is fitter.
        let mut ranked: Vec<IpAddr> = self.candidates.keys().copied().collect();
        let seniority = |address: &IpAddr| self.designated.iter().position(|own| own == address).unwrap_or(usize::MAX);
        ranked.sort_by_key(|address| (fitness(address), seniority(address), merit(address)));
        // Providers that are unwilling or unable serve only where there is nobody else.
        let able = ranked.iter().filter(|address| fitness(address) <= Fitness::Suspected).count();
        let spares = ranked.split_off(config.providers.min(able.max(1)).min(ranked.len()));

        if ranked == self.designated
            && now >= self.changed + HOLD_DOWN
            && let Some(challenger) = spares.first().filter(|address| fitness(address) == Fitness::Sound)
            && let Some(weakest) = ranked.iter().copied().max_by_key(merit)
            && (config.selection != Selection::RoundTrip || peers.is_rtt_settled(*challenger))
            && is_clearly_better(merit(challenger), merit(&weakest))
        {
            ranked.retain(|address| *address != weakest);
            ranked.push(*challenger);
        }
        if ranked != self.designated {
            self.designated = ranked;
            self.note_change(now);
        }
    }

    pub fn designated(&self) -> &[IpAddr] {
        &self.designated
    }

    pub fn restore(&mut self, now: Time, designated: Vec<IpAddr>) {
        self.designated = designated;
        self.note_change(now);
    }

    pub fn term(&self) -> u32 {
        self.term
    }

    /// The standby has taken over. The old primary is the new standby unless there is a better one.
    pub fn fail_over(&mut self, now: Time, term: u32) -> bool {
        let [primary, _, ..] = self.designated[..] else { return false };
        if term != self.term {
            return false;
        }
        self.candidates.entry(primary).and_modify(|candidate| candidate.suspected_until = now + SUSPICION);
        self.designated.swap(0, 1);
        self.candidates.entry(self.designated[0]).and_modify(|candidate| candidate.suspected_until = Time::default());
        self.note_change(now);
        true
    }

    /// Notes that a provider has resigned. Returns whether it had not done so before.
    pub fn resign(&mut self, address: IpAddr) -> bool {
        self.candidates.get_mut(&address).is_some_and(|candidate| !std::mem::replace(&mut candidate.resigned, true))
    }

    /// The home agent has accepted a member here again. Returns whether it had resigned.
    pub fn reinstate(&mut self, address: IpAddr) -> bool {
        self.candidates.get_mut(&address).is_some_and(|candidate| std::mem::take(&mut candidate.resigned))
    }

    fn note_change(&mut self, now: Time) {
        self.changed = now;
        self.term = self.term.checked_add(1).unwrap_or(1);
    }
}

/// Whether the challenger leads by a margin that one node's coming and going does not cross: two more members.
fn is_clearly_better(
    challenger: (Reverse<usize>, Duration, Time),
    incumbent: (Reverse<usize>, Duration, Time),
) -> bool {
    let (Reverse(members), rtt, _) = challenger;
    let (Reverse(own_members), own_rtt, _) = incumbent;
    members >= own_members + 2 || is_clearly_closer(rtt, own_rtt)
}
