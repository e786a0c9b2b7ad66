//! The session with one other agent.
//!
//! It carries the latest statement on each topic, not a stream of events. An update is accepted only
//! if it is newer than every earlier one, and whatever goes unacknowledged is sent again as it then
//! stands. So loss, repetition and reordering need no cases of their own.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use roamcast_wire::Timestamp;
use roamcast_wire::peer::Record;

use crate::time::{Identifications, earliest};
use crate::{Now, Time};

/// Seconds that a subscription lasts; it is renewed three times as often.
pub(crate) const LIFETIME: u16 = 30;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(LIFETIME as u64 / 3);
/// When a silent peer is forgotten: it has let everything expire, and any replay of its messages is too old.
const FORGET_AFTER: Duration = Duration::from_secs(LIFETIME as u64);
const MIN_RETRANSMISSION: Duration = Duration::from_millis(20);
const MAX_RETRANSMISSION: Duration = Duration::from_secs(1);
/// Answers to average before a round trip is compared with others, so that a lucky one decides nothing.
const RTT_SAMPLES: u32 = 8;
/// The most updates in flight.
const WINDOW: usize = 8;
/// The most bytes of records in one update, so that it is not fragmented.
const MAX_BODY: usize = 1200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    Subscription(IpAddr),
    Resignation(IpAddr),
    Move(IpAddr),
    /// A node and one of its groups.
    HandOver(IpAddr, IpAddr),
}

#[derive(Default)]
pub(crate) struct Peer {
    timeout: Duration,
    /// Subscriptions that stand, and anything else until it is acknowledged.
    statements: BTreeMap<Topic, Record>,
    unsent: BTreeSet<Topic>,
    in_flight: VecDeque<Update>,
    ids: Identifications,
    /// Since when an acknowledgement has been outstanding.
    waiting_since: Option<Time>,
    retransmissions: u32,
    last_sent: Time,
    last_heard: Time,
    next_renewal: Time,
    pub reach: Reach,
    pub rtt: Option<Duration>,
    rtt_samples: u32,
    pub last_received: Option<Timestamp>,
    pub incarnation: Option<Timestamp>,
    /// Where its latest update has come from, if a NAT has changed that.
    pub behind: Option<SocketAddr>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    #[default]
    Answers,
    /// An answer has been missing for a quarter of the timeout. That is reason to add a feed, but not to drop one.
    Overdue,
    Unreachable,
}

struct Update {
    id: Timestamp,
    sent: Time,
    /// The topics whose present statement it carries.
    topics: BTreeSet<Topic>,
}

impl Peer {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, ..Self::default() }
    }

    /// Sets the statement on a topic. Returns whether it has changed.
    pub fn state(&mut self, topic: Topic, record: Record) -> bool {
        let news = self.statements.get(&topic) != Some(&record);
        if news {
            self.statements.insert(topic, record);
            self.unsent.insert(topic);
            for update in &mut self.in_flight {
                update.topics.remove(&topic);
            }
        }
        news
    }

    pub fn subscriptions(&self) -> impl Iterator<Item = IpAddr> {
        self.statements.values().filter_map(|record| match record {
            Record::Subscribe { group, .. } => Some(*group),
            _ => None,
        })
    }

    /// Sends every statement again, for a peer that may have lost them.
    pub fn repeat_all(&mut self) {
        self.in_flight.clear();
        self.unsent.extend(self.statements.keys());
    }

    pub fn has_statements(&self) -> bool {
        !self.statements.is_empty()
    }

    pub fn is_rtt_settled(&self) -> bool {
        self.rtt_samples == RTT_SAMPLES
    }

    pub fn heard(&mut self, now: Time) {
        self.last_heard = now;
    }

    /// False if no update in flight has this identification.
    pub fn acknowledge(&mut self, now: Time, id: Timestamp) -> bool {
        let Some(update) = self.take_update(id) else { return false };
        for topic in update.topics {
            if !matches!(self.statements.get(&topic), Some(Record::Subscribe { .. })) {
                self.statements.remove(&topic);
            }
        }
        let sample = now - update.sent;
        self.rtt_samples = (self.rtt_samples + 1).min(RTT_SAMPLES);
        self.rtt = Some((self.rtt.unwrap_or_default() * (self.rtt_samples - 1) + sample) / self.rtt_samples);
        self.retransmissions = 0;
        self.waiting_since = self.in_flight.front().map(|update| update.sent);
        if std::mem::take(&mut self.reach) == Reach::Unreachable {
            self.repeat_all();
        }
        true
    }

    /// False if no update in flight has this identification.
    pub fn resynchronise(&mut self, now: Now, id: Timestamp, theirs: Timestamp) -> bool {
        let known = self.take_update(id).is_some();
        if known {
            self.ids.resynchronise(now.wall, theirs);
            self.repeat_all();
        }
        known
    }

    pub fn run_timers(&mut self, now: Time) {
        if self.retransmission_due().is_some_and(|due| due <= now) {
            self.retransmissions += 1;
            // The updates stay in flight, so that a peer slower than the timeout can still be timed.
            for update in &mut self.in_flight {
                self.unsent.append(&mut update.topics);
            }
            self.in_flight.drain(..self.in_flight.len().saturating_sub(WINDOW / 2));
            self.unsent.extend(self.statements.keys().next());
            self.reach = self.reach.max(match self.waiting_since.map(|since| now - since) {
                Some(waited) if waited >= self.timeout => Reach::Unreachable,
                Some(waited) if waited >= self.timeout / 4 => Reach::Overdue,
                _ => Reach::Answers,
            });
        }
        if self.waiting_since.is_some_and(|since| now - since >= FORGET_AFTER) {
            self.statements.retain(|_, record| matches!(record, Record::Subscribe { .. }));
        }
        if self.statements.is_empty() {
            (self.in_flight, self.unsent, self.waiting_since, self.reach) = Default::default();
        }
        if now >= self.next_renewal {
            self.next_renewal = now + RENEWAL_INTERVAL;
            self.unsent.extend(self.statements.keys());
        }
    }

    /// The next update to send, if there is an unsent statement or a hello is due.
    pub fn next_update(&mut self, now: Now) -> Option<(Timestamp, Vec<Record>)> {
        let hello = self.hello_due().is_some_and(|due| due <= now.time);
        if self.in_flight.len() >= WINDOW || self.unsent.is_empty() && !hello {
            return None;
        }
        let mut records = Vec::new();
        let mut topics = BTreeSet::new();
        let mut size = 0;
        while let Some(topic) = self.unsent.pop_first() {
            let Some(record) = self.statements.get(&topic) else { continue };
            size += record.emit().len();
            if size > MAX_BODY && !records.is_empty() {
                self.unsent.insert(topic);
                break;
            }
            records.push(record.clone());
            topics.insert(topic);
        }
        let id = self.ids.next(now.wall);
        self.in_flight.push_back(Update { id, sent: now.time, topics });
        self.waiting_since.get_or_insert(now.time);
        self.last_sent = now.time;
        Some((id, records))
    }

    pub fn deadline(&self) -> Time {
        let next =
            earliest([self.retransmission_due(), self.hello_due(), self.hello_due().and(Some(self.next_renewal))]);
        next.unwrap_or(self.last_heard.max(self.last_sent) + FORGET_AFTER)
    }

    pub fn is_forgotten(&self, now: Time) -> bool {
        self.statements.is_empty() && now >= self.last_heard.max(self.last_sent) + FORGET_AFTER
    }

    fn hello_due(&self) -> Option<Time> {
        (self.in_flight.is_empty() && !self.statements.is_empty()).then(|| self.last_sent + self.timeout / 2)
    }

    fn retransmission_due(&self) -> Option<Time> {
        let timeout = (3 * self.rtt.unwrap_or_default()).max(MIN_RETRANSMISSION) * (1 << self.retransmissions.min(8));
        (!self.in_flight.is_empty()).then(|| self.last_sent + timeout.min(MAX_RETRANSMISSION))
    }

    /// The peer accepts updates only in order, so those before this one are lost, or their answers are.
    fn take_update(&mut self, id: Timestamp) -> Option<Update> {
        let position = self.in_flight.iter().position(|update| update.id == id)?;
        for mut overtaken in self.in_flight.drain(..position) {
            self.unsent.append(&mut overtaken.topics);
        }
        self.in_flight.pop_front()
    }
}
