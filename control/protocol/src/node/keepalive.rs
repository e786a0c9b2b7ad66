//! Keeps a NAT's mapping for a UDP tunnel open, and notices when it is lost (RFC 3519 §4.9 and §4.10).

use std::time::Duration;

use roamcast_wire::ipv4;

use crate::config::NodeConfig;
use crate::context::Context;
use crate::forwarding::{Hop, Tunnel};
use crate::time::seconds;
use crate::{Action, Time};

/// The keepalive interval for a home agent that suggests no interval.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(110);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const TRIES: u8 = 3;

pub(super) struct Keepalive {
    interval: Duration,
    due: Time,
    sequence: u16,
    unanswered: u8,
}

impl Keepalive {
    /// The attachment with `index` takes the odd or the even sequence numbers.
    pub fn new(now: Time, suggested: u16, index: u8) -> Self {
        let interval = if suggested == 0 { DEFAULT_INTERVAL } else { seconds(suggested) };
        Self { interval, due: now + interval, sequence: index.into(), unanswered: 0 }
    }

    pub fn receive(&mut self, cx: &Context, sequence: u16) {
        if self.unanswered > 0 && sequence == self.sequence {
            self.unanswered = 0;
            self.due = cx.after(self.interval);
        }
    }

    /// False if the tunnel seems dead, so that a new registration must show the home agent the new mapping.
    pub fn poll(&mut self, cx: &mut Context, config: &NodeConfig, tunnel: Tunnel) -> bool {
        if cx.time() < self.due {
            return true;
        }
        if self.unanswered == TRIES {
            self.unanswered = 0;
            self.due = cx.after(self.interval);
            return false;
        }
        self.unanswered += 1;
        self.sequence = self.sequence.wrapping_add(2);
        self.due = cx.after(RETRY_INTERVAL);
        let echo = ipv4::keepalive(config.home_address.addr(), config.home_agent, self.sequence);
        cx.act(Action::Packet(Hop::Tunnel(tunnel), echo));
        true
    }

    pub fn deadline(&self) -> Time {
        self.due
    }
}
