//! One replay in progress: one group for one node, from this agent's history or relayed from another agent's.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use roamcast_wire::Timestamp;
use roamcast_wire::replay::{Body, MAX_DATA, Part, Start, put_datagram};

use super::cursor::Cursor;
use super::history::History;
use crate::replay::{Parts, REPLAY_TIMEOUT, moment, offset};
use crate::{Datagram, Time};

/// How often a replay that has reached the end of the history looks for more.
const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// The bounds of the time between two parts with no data. In between it is a quarter of the replay's age.
const IDLE_INTERVAL: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(200)];
/// The most relayed bytes that wait for their turn. The node asks anew for any that follow.
const MAX_BACKLOG: usize = 256 << 10;

pub(super) struct Session {
    pub id: Timestamp,
    /// The node, or the home agent that relays for it.
    pub requester: SocketAddr,
    pub holder: IpAddr,
    pub expires: Time,
    /// When there may next be something to send.
    pub due: Time,
    began: Time,
    source: Source,
    /// The datagrams that are yet to be sent, in their form on the wire.
    backlog: Vec<u8>,
    parts_sent: u32,
    last_sent: Option<Time>,
    /// Datagrams that have been put into the backlog and not yet counted.
    pub uncounted: u64,
}

enum Source {
    /// The place is yet to be found in the history.
    Pending(Start),
    History(Cursor),
    /// What the holder has sent so far.
    Relay(Parts),
    /// The relay has lost a part.
    Broken,
}

impl Session {
    pub fn new(now: Time, id: Timestamp, requester: SocketAddr, start: Start, is_relayed: bool) -> Self {
        Self {
            id,
            requester,
            holder: start.holder,
            expires: now + REPLAY_TIMEOUT,
            due: now,
            began: now,
            source: if is_relayed { Source::Relay(Parts::default()) } else { Source::Pending(start) },
            backlog: Vec::new(),
            parts_sent: 0,
            last_sent: None,
            uncounted: 0,
        }
    }

    pub fn is_relayed(&self) -> bool {
        matches!(self.source, Source::Relay(_) | Source::Broken)
    }

    /// Whether this agent's own history has failed the node.
    pub fn has_gap(&self) -> bool {
        matches!(&self.source, Source::History(cursor) if cursor.has_gap)
    }

    /// Takes in a part from the holder.
    pub fn relay(&mut self, now: Time, part: Part, admits: impl Fn(&Datagram) -> bool) {
        let Source::Relay(parts) = &mut self.source else { return };
        self.due = now;
        let Some(datagrams) = parts.receive(now, part).filter(|_| self.backlog.len() <= MAX_BACKLOG) else {
            self.source = Source::Broken;
            return;
        };
        for (at, packet) in datagrams {
            if let Some(datagram) = Datagram::new(moment(self.began, at), packet.into()).filter(&admits) {
                put_datagram(&mut self.backlog, at, &datagram.packet);
                self.uncounted += 1;
            }
        }
    }

    /// The next message, if one is due. It sets [`Session::due`].
    pub fn next(
        &mut self,
        now: Time,
        history: &History,
        max_skew: Duration,
        admits: impl Fn(&Datagram) -> bool,
    ) -> Option<Body> {
        if let Source::Pending(start) = &self.source {
            match Cursor::new(now, self.began, start, history, max_skew) {
                Some(cursor) if cursor.has_gap && start.only_whole => return Some(Body::Incomplete),
                Some(cursor) => self.source = Source::History(cursor),
                None => {}
            }
        }
        let idle_interval = ((now - self.began) / 4).clamp(IDLE_INTERVAL[0], IDLE_INTERVAL[1]);
        let is_idle = self.last_sent.is_none_or(|last| now >= last + idle_interval);
        let (has_gap, caught_up, must_send) = match &mut self.source {
            Source::Pending(_) => {
                self.due = now + IDLE_INTERVAL[0];
                (false, None, is_idle)
            }
            Source::History(cursor) => {
                while self.backlog.len() < MAX_DATA
                    && let Some(datagram) = cursor.take_due(now, history)
                {
                    if admits(datagram) {
                        put_datagram(&mut self.backlog, offset(self.began, datagram.mark.at), &datagram.packet);
                        self.uncounted += 1;
                    }
                }
                let next = cursor.seek(history);
                self.due = next.unwrap_or(now + POLL_INTERVAL.max(idle_interval / 8)).min(now + idle_interval);
                (cursor.has_gap || cursor.is_clipped, next.is_none().then(|| offset(self.began, now)), is_idle)
            }
            Source::Broken if self.backlog.is_empty() => return Some(Body::Broken),
            Source::Broken => {
                self.due = now;
                (false, None, true)
            }
            Source::Relay(relay) => {
                self.due = self.expires;
                let caught_up = relay.caught_up.take_if(|_| self.backlog.len() <= MAX_DATA);
                (relay.has_gap, caught_up, caught_up.is_some() || is_idle && relay.next > 0)
            }
        };
        if self.backlog.is_empty() && !must_send {
            return None;
        }
        let data: Vec<u8> = self.backlog.drain(..self.backlog.len().min(MAX_DATA)).collect();
        if !self.backlog.is_empty() {
            self.due = now;
        }
        let part =
            Part { number: self.parts_sent, has_gap, caught_up: caught_up.filter(|_| self.backlog.is_empty()), data };
        self.parts_sent += 1;
        self.last_sent = Some(now);
        Some(Body::Part(part))
    }
}
