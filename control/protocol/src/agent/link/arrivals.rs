//! Notices the hosts that come to a link, and asks each alone for its groups (RFC 6636 §4).
//!
//! A host that has changed links would otherwise say nothing until the next general query.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::Mac;
use roamcast_wire::membership::{Message, Record, RecordKind};

use crate::time::Timers;
use crate::{Presence, RateLimit, Time};

/// The time that a host gets to name its groups: the least that IGMP can express.
pub(super) const RESPONSE_TIME: Duration = Duration::from_millis(100);
/// The pauses between the queries to a host that does not answer, in milliseconds. It may not be ready for the first.
const PAUSES: &[u64] = &[150, 350];
/// A station that has associated hears nothing until it has authenticated, which can take seconds.
const STATION_PAUSES: &[u64] = &[150, 150, 200, 500, 1000, 2000, 4000];
/// A host that is heard from the same address is asked no more often than this.
const INTERVAL: Duration = Duration::from_secs(5);
/// For so long after a query, a report is an answer to it.
const ANSWER_TIME: Duration = Duration::from_secs(1);

pub(super) struct Arrivals {
    hosts: BTreeMap<Mac, Host>,
    /// When each host was last asked. The one that was longest ago makes room for a new one.
    asked: Timers<Mac>,
    queries: Timers<Mac>,
    /// A flood of new addresses causes no more than 200 series of queries a second.
    rate: RateLimit,
}

#[derive(Default)]
struct Host {
    /// The last addresses that it has sent from. An IPv6 host uses several in turn.
    addresses: [Option<IpAddr>; 4],
    /// The radio that it has associated with last.
    radio: Option<u32>,
    /// The pauses that the present series of queries has left.
    pauses: &'static [u64],
}

impl Default for Arrivals {
    fn default() -> Self {
        let (hosts, asked, queries) = Default::default();
        Self { hosts, asked, queries, rate: RateLimit::new(Duration::from_millis(5), 200) }
    }
}

impl Arrivals {
    /// Takes in a sign of a host. Returns whether it says that the host has gone.
    pub fn note(&mut self, now: Time, limit: usize, mac: Mac, presence: Presence) -> bool {
        let known = self.hosts.get(&mac);
        let is_due = match presence {
            // A host that changes between two radios of one link may be reported by the old one last.
            Presence::Disassociated(radio) if known.and_then(|host| host.radio).is_some_and(|own| own != radio) => {
                return false;
            }
            Presence::Disassociated(_) => {
                self.forget(mac);
                return true;
            }
            Presence::Associated(_) => true,
            Presence::Heard(address) => {
                !known.is_some_and(|host| host.addresses.contains(&Some(address)))
                    || self.asked.get(mac).is_none_or(|asked| now - asked >= INTERVAL)
            }
        };
        if is_due && self.rate.allow(now) {
            let host = self.ask(now, limit, mac);
            match presence {
                Presence::Heard(address) if !host.addresses.contains(&Some(address)) => {
                    host.addresses.rotate_right(1);
                    host.addresses[0] = Some(address);
                }
                Presence::Associated(radio) => (host.radio, host.pauses) = (Some(radio), STATION_PAUSES),
                _ => {}
            }
        }
        false
    }

    /// Asks a host that has authenticated itself, whatever the rate.
    pub fn admit(&mut self, now: Time, limit: usize, mac: Mac) {
        self.ask(now, limit, mac);
    }

    /// Takes note of a host's report. Returns whether it answers a query to that host alone.
    pub fn note_report(&mut self, now: Time, mac: Mac, report: &Message) -> bool {
        // A report of a change says nothing of the host's other groups.
        let is_state = |record: &Record| matches!(record.kind, RecordKind::IsInclude | RecordKind::IsExclude);
        if !matches!(report, Message::Report(records) if !records.iter().any(is_state)) {
            self.queries.cancel(mac);
        }
        self.asked.get(mac).is_some_and(|asked| now - asked < ANSWER_TIME)
    }

    pub fn forget(&mut self, mac: Mac) {
        self.hosts.remove(&mac);
        self.asked.cancel(mac);
        self.queries.cancel(mac);
    }

    /// The next host that a query is due to.
    pub fn pop_due(&mut self, now: Time) -> Option<Mac> {
        let mac = self.queries.pop_due(now)?;
        let host = self.hosts.get_mut(&mac)?;
        if let Some(pause) = host.pauses.split_off_first() {
            self.queries.set(mac, now + Duration::from_millis(*pause));
        }
        self.asked.set(mac, now);
        Some(mac)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.queries.next()
    }

    fn ask(&mut self, now: Time, limit: usize, mac: Mac) -> &mut Host {
        if self.hosts.len() >= limit && !self.hosts.contains_key(&mac) {
            self.asked.pop_due(now).into_iter().for_each(|oldest| self.forget(oldest));
        }
        self.asked.set(mac, now);
        self.queries.set(mac, now);
        let host = self.hosts.entry(mac).or_default();
        host.pauses = PAUSES;
        host
    }
}
