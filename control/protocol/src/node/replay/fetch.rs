//! Gets one group's replay: asks one agent after another, and asks anew whenever a part is lost.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::Timestamp;
use roamcast_wire::replay::{Body, Part};

use crate::replay::{Parts, REPLAY_TIMEOUT, moment};
use crate::time::earliest;
use crate::{Datagram, Time};

/// What an agent has for its first answer, besides four round trips to the home agent.
const ANSWER_TIME: Duration = Duration::from_millis(50);
/// That time doubles with each round at the home agent. Other holders get the longest from the second round on.
const MAX_DOUBLINGS: usize = 3;
/// An agent that has answered sends a part at least twice in this time.
const SILENCE: Duration = Duration::from_millis(500);
const CONTINUE_INTERVAL: Duration = REPLAY_TIMEOUT.checked_div(4).unwrap();

pub(super) struct Fetch {
    /// The agents that may have a history, the home agent first.
    holders: Vec<IpAddr>,
    /// The number of holders that have been left. The present one follows from it.
    turn: usize,
    /// The number of those since a datagram last came.
    failures: usize,
    round_trip: Duration,
    /// When an agent last sent a part.
    pub heard: Time,
    pub open: Option<Open>,
}

/// A request that has been sent.
pub(super) struct Open {
    pub id: Timestamp,
    began: Time,
    parts: Parts,
    /// The time up to which the holder has sent all that it has.
    pub clock: Time,
    expires: Time,
    next_continue: Time,
}

impl Fetch {
    pub fn new(now: Time, holders: Vec<IpAddr>, round_trip: Duration) -> Self {
        Self { holders, turn: 0, failures: 0, round_trip, heard: now, open: None }
    }

    pub fn holder(&self) -> IpAddr {
        self.holders[self.turn % self.holders.len()]
    }

    /// Whether every holder has been asked for a whole replay in vain, so that whatever one has must do.
    pub fn is_last_resort(&self) -> bool {
        self.failures >= self.holders.len()
    }

    /// Whether every holder has been asked twice in vain.
    pub fn is_exhausted(&self) -> bool {
        self.failures >= 2 * self.holders.len()
    }

    pub fn begin(&mut self, now: Time, id: Timestamp) {
        let expires = now + 4 * self.round_trip + ANSWER_TIME * (1 << self.doublings());
        let next_continue = now + CONTINUE_INTERVAL;
        self.open =
            Some(Open { id, began: now, parts: Parts::default(), clock: Time::default(), expires, next_continue });
    }

    pub fn leave_holder(&mut self) {
        self.turn += 1;
        self.failures += 1;
        self.open = None;
    }

    pub fn note_progress(&mut self) {
        self.failures = 0;
    }

    /// Takes in an answer to the open request, and returns its datagrams.
    pub fn receive(&mut self, now: Time, answer: Body) -> Vec<Datagram> {
        let received = match (answer, &mut self.open) {
            (Body::Part(part), Some(open)) => open.receive(now, part),
            (Body::Broken, _) => None,
            _ => {
                self.leave_holder();
                return Vec::new();
            }
        };
        self.heard = now;
        self.open.take_if(|_| received.is_none());
        received.unwrap_or_default()
    }

    /// Leaves a holder that has fallen silent. Returns the open request if it is time to ask for it to continue.
    pub fn poll(&mut self, now: Time) -> Option<Timestamp> {
        match self.open.take_if(|open| open.expires <= now) {
            // The home agent relays for the others, so if it is not heard they would not be. It gets a longer wait.
            Some(_) if self.is_at_home_agent() => self.turn += self.holders.len(),
            // Another holder may only be slow. It is asked again before the node settles for a replay with a gap.
            Some(_) if self.doublings() < MAX_DOUBLINGS => (self.turn, self.failures) = (self.turn + 1, 0),
            Some(_) => self.leave_holder(),
            None => {}
        }
        let open = self.open.as_mut().filter(|open| open.next_continue <= now)?;
        open.next_continue = now + CONTINUE_INTERVAL;
        Some(open.id)
    }

    fn is_at_home_agent(&self) -> bool {
        self.turn.is_multiple_of(self.holders.len())
    }

    fn doublings(&self) -> usize {
        let round = self.turn / self.holders.len();
        if round == 0 || self.is_at_home_agent() { round.min(MAX_DOUBLINGS) } else { MAX_DOUBLINGS }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.open.as_ref().and_then(|open| earliest([Some(open.expires), Some(open.next_continue)]))
    }
}

impl Open {
    pub fn is_caught_up(&self) -> bool {
        self.parts.caught_up.is_some()
    }

    pub fn has_gap(&self) -> bool {
        self.parts.has_gap
    }

    fn receive(&mut self, now: Time, part: Part) -> Option<Vec<Datagram>> {
        let datagrams = self.parts.receive(now, part)?;
        self.expires = now + SILENCE;
        let latest = self.parts.caught_up.or(datagrams.last().map(|(at, _)| *at));
        self.clock = latest.map_or(self.clock, |at| moment(self.began, at));
        Some(
            datagrams
                .into_iter()
                .filter_map(|(at, packet)| Datagram::new(moment(self.began, at), packet.into()))
                .collect(),
        )
    }
}
