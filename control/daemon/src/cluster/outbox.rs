//! Holds an agent's messages back until etcd has the records that they belong to.
//!
//! A node whose registration has been accepted is so known to a successor. A slow etcd delays a message only briefly.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use roamcast_protocol::Action;
use roamcast_wire::link::{Content, Frame, Packet, Payload};

const LONGEST_WAIT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Outbox {
    /// Each message with its ticket and the end of its wait, in order.
    waiting: VecDeque<(u64, Instant, Action)>,
    /// The latest ticket that etcd has taken, or that is not waited for.
    pub saved: u64,
}

impl Outbox {
    /// Returns the actions that are due: those that need not wait for `ticket`, and those that have waited enough.
    pub fn pass(&mut self, mut actions: Vec<Action>, ticket: u64) -> Vec<Action> {
        let now = Instant::now();
        let messages = actions.extract_if(.., |action| is_message(action));
        self.waiting.extend(messages.map(|message| (ticket, now + LONGEST_WAIT, message)));
        let is_due = |(ticket, until, _): &mut (u64, Instant, Action)| *ticket <= self.saved || *until <= now;
        actions.extend(std::iter::from_fn(|| self.waiting.pop_front_if(is_due)).map(|(.., message)| message));
        actions
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.front().map(|(_, until, _)| *until)
    }

    pub fn clear(&mut self) {
        self.waiting.clear();
    }
}

/// Whether it is of a registration or for a peer.
fn is_message(action: &Action) -> bool {
    match action {
        Action::Udp { .. } | Action::Routed(_) => true,
        Action::Frame(_, Frame { content: Content::Ip(Packet { payload, .. }), .. }) => {
            matches!(payload, Payload::Udp { .. } | Payload::Mobility(_))
        }
        _ => false,
    }
}
