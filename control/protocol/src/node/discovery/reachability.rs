//! Neighbour unreachability detection for one IPv6 router (RFC 4861 §7.3).
//!
//! The kernel cannot do it, since a node's tunnel sends to the router past the kernel's neighbour table.

use std::time::Duration;

use roamcast_wire::discovery::HostParameters;

use crate::Time;
use crate::context::Context;

/// RFC 4861 §10.
const PROBES: u8 = 3;
const FIRST_PROBE_DELAY: Duration = Duration::from_secs(5);

/// The link's timers, as its routers have set them.
#[derive(Clone, Copy)]
pub(super) struct Timers {
    reachable: Duration,
    pub retransmit: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reachability {
    /// After `until` the router is probed, if it is in use.
    Reachable {
        until: Time,
    },
    Probing {
        next: Time,
        interval: Duration,
        left: u8,
    },
    Unreachable {
        since: Time,
        probed: Time,
    },
}

impl Default for Timers {
    fn default() -> Self {
        Self { reachable: Duration::from_secs(30), retransmit: Duration::from_secs(1) }
    }
}

impl Timers {
    /// The bounds keep a forged advertisement from making the node probe without pause, or never.
    pub fn adopt(&mut self, heard: &HostParameters) {
        let bounded = |time: Duration, least: u64| time.clamp(Duration::from_millis(least), Duration::from_secs(3600));
        self.reachable = heard.reachable_time.map_or(self.reachable, |time| bounded(time, 500));
        self.retransmit = heard.retransmit_time.map_or(self.retransmit, |time| bounded(time, 50));
    }
}

impl Reachability {
    /// An advertisement shows only that the router can send.
    pub fn unconfirmed(now: Time) -> Self {
        Self::Reachable { until: now + FIRST_PROBE_DELAY }
    }

    pub fn confirmed(cx: &mut Context, timers: Timers) -> Self {
        Self::Reachable { until: cx.after_about(timers.reachable, 0.5, 1.5) }
    }

    /// Begins to probe, unless the router is in doubt already.
    pub fn suspect(&mut self, now: Time, interval: Duration) {
        if matches!(self, Self::Reachable { .. }) {
            *self = Self::Probing { next: now, interval, left: PROBES };
        }
    }

    /// The router has advertised. Returns whether to probe it, since it may be reachable again.
    pub fn hear(&mut self, now: Time, timers: Timers) -> bool {
        let Self::Unreachable { probed, .. } = self else { return false };
        let is_due = now - *probed >= timers.retransmit;
        if is_due {
            *probed = now;
        }
        is_due
    }

    /// Returns whether a probe is due.
    pub fn poll(&mut self, now: Time, timers: Timers, is_in_use: bool) -> bool {
        if is_in_use && matches!(self, Self::Reachable { until } if *until <= now) {
            self.suspect(now, timers.retransmit);
        }
        match *self {
            Self::Probing { next, left: 0, .. } if next <= now => {
                *self = Self::Unreachable { since: now, probed: Time::default() };
                false
            }
            Self::Probing { next, interval, left } if next <= now => {
                *self = Self::Probing { next: now + interval, interval, left: left - 1 };
                true
            }
            _ => false,
        }
    }

    pub fn deadline(&self, is_in_use: bool) -> Option<Time> {
        match *self {
            Self::Reachable { until } => is_in_use.then_some(until),
            Self::Probing { next, .. } => Some(next),
            Self::Unreachable { .. } => None,
        }
    }

    pub fn unreachable_since(&self) -> Option<Time> {
        if let Self::Unreachable { since, .. } = self { Some(*since) } else { None }
    }
}
