//! Which of two routers stops when both forward a source to a link.
//!
//! A router of another make never stops for this agent, so the agent yields unless it knows that the other will. Two
//! agents know each other by their advertisements. On a link without any, one yields at once and the other only after
//! [`GRACE`], so that they do not both stop.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::discovery::Advertisement;
use roamcast_wire::{Mac, mrd};

use crate::Time;
use crate::time::seconds;

/// The most other agents that are remembered on one link.
const MAX_AGENTS: usize = 16;
/// The most pairs of a group and a source that are remembered on one link.
const MAX_FLOWS: usize = 1024;
/// How long an agent may take to stop: three of the dataplane's reports.
const GRACE: Duration = Duration::from_millis(150);
/// The longest that a router may be silent and still count as forwarding a slow stream.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct OtherRouters {
    /// The agents that will yield a group to this one, and until when they are known.
    yielding: BTreeMap<Mac, Time>,
    /// What other routers have forwarded, by group and source.
    flows: BTreeMap<(IpAddr, IpAddr), Seen>,
    /// Until when another agent or multicast router is known to be on the link.
    pub present_until: Time,
}

#[derive(Clone, Copy)]
struct Seen {
    /// The first datagram since the last pause.
    first: Time,
    last: Time,
}

/// When this agent stops for a router that is not known to yield.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Yielding {
    AtOnce,
    AfterGrace,
}

impl OtherRouters {
    /// Notes an advertisement. `has_precedence` says that its sender, if it is roamcast's, will yield to this agent.
    pub fn hear(&mut self, now: Time, mac: Mac, heard: &Advertisement, has_precedence: bool) {
        // A daemon such as radvd may advertise from an agent's address too.
        if !heard.yields {
            return;
        }
        self.yielding.retain(|known, until| *until > now && *known != mac);
        let lifetime = seconds(heard.lifetime).min(heard.interval.map_or(Duration::MAX, |interval| 3 * interval));
        self.note_present(now + lifetime);
        if has_precedence && self.yielding.len() < MAX_AGENTS {
            self.yielding.insert(mac, now + lifetime);
        }
    }

    /// An agent without roles is known only by this, which it sends while it is not the querier (RFC 4286).
    pub fn hear_multicast_router(&mut self, now: Time, heard: mrd::Advertisement) {
        self.note_present(now + 3 * Duration::from_secs(heard.interval.into()));
    }

    pub fn note_present(&mut self, until: Time) {
        self.present_until = self.present_until.max(until);
    }

    pub fn will_yield(&self, now: Time, other: Mac) -> bool {
        self.yielding.get(&other).is_some_and(|until| *until > now)
    }

    /// Notes a datagram that another router has forwarded. Returns for how long to leave the flow to it, if at all.
    /// A stream that is silent for `timeout` has paused.
    pub fn see(&mut self, now: Time, flow: (IpAddr, IpAddr), timeout: Duration, when: Yielding) -> Option<Duration> {
        if self.flows.len() >= MAX_FLOWS {
            self.flows.retain(|_, seen| now - seen.last < LONGEST_SILENCE);
        }
        let before = self.flows.remove(&flow).filter(|seen| now - seen.last < LONGEST_SILENCE);
        let gap = before.map_or(Duration::ZERO, |seen| now - seen.last);
        let first = before.filter(|_| gap < timeout).map_or(now, |seen| seen.first);
        let is_remembered = self.flows.len() < MAX_FLOWS;
        if is_remembered {
            self.flows.insert(flow, Seen { first, last: now });
        }
        let waits = when == Yielding::AfterGrace && is_remembered && now - first < GRACE;
        (!waits).then(|| (3 * gap).min(LONGEST_SILENCE).max(timeout))
    }
}
