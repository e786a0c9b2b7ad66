//! Shows snooping switches where a router is that does not query (RFC 4286).
//!
//! A switch gives the hosts' reports, and every group, to the querier's port only. In IPv4 it finds PIM routers by
//! their hellos too, but in IPv6 it may withhold even those.

use std::time::Duration;

use roamcast_wire::mrd::Advertisement;

use crate::Time;
use crate::config::MembershipConfig;
use crate::context::Context;

/// The defaults of RFC 4286 §3.1.
const INTERVAL: Duration = Duration::from_secs(20);
const JITTER: f64 = 0.025;
const INITIAL_INTERVAL: Duration = Duration::from_secs(2);
const INITIAL_ADVERTISEMENTS: u8 = 3;

#[derive(Default)]
pub(crate) struct MrdAdvertiser {
    due: Option<Time>,
    sent: u8,
}

impl MrdAdvertiser {
    /// The first advertisement is due at once, ahead of any answer to this router's hello.
    pub fn set_needed(&mut self, now: Time, is_needed: bool) {
        if is_needed != self.due.is_some() {
            *self = Self { due: is_needed.then_some(now), sent: 0 };
        }
    }

    pub fn poll(&mut self, cx: &mut Context, querier: &MembershipConfig) -> Option<Advertisement> {
        self.due.filter(|due| *due <= cx.time())?;
        self.sent = self.sent.saturating_add(1);
        self.due = Some(if self.sent < INITIAL_ADVERTISEMENTS {
            cx.after_about(INITIAL_INTERVAL, 0.1, 1.0)
        } else {
            cx.after_about(INTERVAL, 1.0 - JITTER, 1.0 + JITTER)
        });
        Some(Advertisement {
            interval: INTERVAL.as_secs() as u8,
            query_interval: u16::try_from(querier.query_interval.as_secs()).unwrap_or(u16::MAX),
            robustness: querier.robustness.into(),
        })
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }
}
