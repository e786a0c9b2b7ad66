//! The host's side of one link: reports of changes, and answers to queries (RFC 9776 §5 and §7.2).
//!
//! The kernel could do this, but only for twenty groups a socket and a timer tick late.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::membership::{Message, Query, Record, RecordKind, Version};
use roamcast_wire::{Memberships, SourceFilter};

use super::addresses_per_message;
use crate::Time;
use crate::context::Context;
use crate::stored::OlderQuerier;
use crate::time::Timers;

const ROBUSTNESS: u8 = 2;
const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The default, since an older querier cannot announce its own.
const QUERY_INTERVAL: Duration = Duration::from_secs(125);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Change(IpAddr),
    /// The answer to a query for one group, or to a general one.
    Answer(Option<IpAddr>),
}

/// A change that is still to be reported.
#[derive(Debug)]
struct Change {
    /// The filter that the router is known to hold. `None` if that is uncertain and the whole state must be sent.
    from: Option<SourceFilter>,
    left: u8,
}

#[derive(Debug, Default)]
pub(crate) struct Reporter {
    groups: Memberships,
    changes: BTreeMap<IpAddr, Change>,
    v1_querier_until: Time,
    v2_querier_until: Time,
    timers: Timers<Timer>,
}

impl Reporter {
    pub fn set(&mut self, now: Time, group: IpAddr, filter: SourceFilter) {
        let old = self.groups.get(&group).cloned().unwrap_or_default();
        if old == filter {
            return;
        }
        if filter.is_none() {
            self.groups.remove(&group);
        } else {
            self.groups.insert(group, filter);
        }
        let from = (!self.changes.contains_key(&group)).then_some(old);
        self.changes.insert(group, Change { from, left: ROBUSTNESS });
        self.timers.set(Timer::Change(group), now);
    }

    pub fn set_all(&mut self, now: Time, groups: &Memberships) {
        for group in self.groups.keys().chain(groups.keys()).copied().collect::<BTreeSet<_>>() {
            self.set(now, group, groups.get(&group).cloned().unwrap_or_default());
        }
    }

    /// Reports everything anew, as on a link whose router knows nothing of it.
    pub fn restart(&mut self, now: Time) {
        let Self { groups, v1_querier_until, v2_querier_until, .. } = std::mem::take(self);
        // A querier of any version understands the older reports, and the old querier is likely still there.
        *self = Self { v1_querier_until, v2_querier_until, ..Self::default() };
        self.set_all(now, &groups);
    }

    /// Reports every group again, in the version that the querier uses.
    pub fn repeat(&mut self, now: Time) {
        for group in self.groups.keys() {
            self.changes.insert(*group, Change { from: None, left: ROBUSTNESS });
            self.timers.set(Timer::Change(*group), now);
        }
    }

    pub fn receive(&mut self, cx: &mut Context, query: &Query) {
        // RFC 9776 §8.12.
        let present_until = cx.after(QUERY_INTERVAL * ROBUSTNESS.into() + 10 * query.max_response);
        match query.version {
            Version::V1 => self.v1_querier_until = present_until,
            Version::V2 if query.group.is_none() => self.v2_querier_until = present_until,
            _ => {}
        }
        if query.group.is_none_or(|group| self.groups.contains_key(&group)) {
            self.timers.advance(Timer::Answer(query.group), cx.after_about(query.max_response, 0.0, 0.9));
        }
    }

    pub fn poll(&mut self, cx: &mut Context) -> Vec<Message> {
        let mut records = Vec::new();
        while let Some(timer) = self.timers.pop_due(cx.time()) {
            match timer {
                Timer::Answer(None) => records.extend(self.groups.iter().map(current)),
                // The whole state also answers a query for some sources.
                Timer::Answer(Some(group)) => records.extend(self.groups.get_key_value(&group).map(current)),
                Timer::Change(group) => {
                    let Some(Change { from, left }) = self.changes.remove(&group) else { continue };
                    records.extend(change(
                        group,
                        from.as_ref(),
                        self.groups.get(&group).unwrap_or(&SourceFilter::NONE),
                    ));
                    if left > 1 {
                        self.changes.insert(group, Change { from, left: left - 1 });
                        self.timers.set(timer, cx.after_about(UNSOLICITED_REPORT_INTERVAL, 0.1, 1.0));
                    }
                }
            }
        }
        match (cx.time() < self.v1_querier_until, cx.time() < self.v2_querier_until) {
            (true, _) => self.older(Version::V1, &records),
            (_, true) => self.older(Version::V2, &records),
            _ => pack(records),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    /// `None` while no older querier is present.
    pub fn to_stored(&self, cx: &Context) -> Option<OlderQuerier> {
        let stored = |until: Time| (until > cx.time()).then(|| cx.on_wall_clock(until));
        let known = OlderQuerier { v1: stored(self.v1_querier_until), v2: stored(self.v2_querier_until) };
        known.v1.or(known.v2).map(|_| known)
    }

    pub fn restore(&mut self, cx: &Context, known: OlderQuerier) {
        let restored = |until: Option<u64>| until.and_then(|until| cx.ahead(until)).unwrap_or_default();
        self.v1_querier_until = restored(known.v1);
        self.v2_querier_until = restored(known.v2);
    }

    fn older(&self, version: Version, records: &[Record]) -> Vec<Message> {
        let groups: BTreeSet<IpAddr> = records.iter().map(|record| record.group).collect();
        let message = |group: IpAddr| match self.groups.contains_key(&group) {
            true => Some(Message::Join(version, group)),
            false => (version == Version::V2).then_some(Message::Leave(group)),
        };
        groups.into_iter().filter_map(message).collect()
    }
}

fn current((group, filter): (&IpAddr, &SourceFilter)) -> Record {
    let kind = if filter.is_exclude() { RecordKind::IsExclude } else { RecordKind::IsInclude };
    Record { kind, group: *group, sources: filter.sources().clone() }
}

/// RFC 9776 §5.1.
fn change(group: IpAddr, from: Option<&SourceFilter>, to: &SourceFilter) -> Vec<Record> {
    let Some(from) = from.filter(|from| from.is_exclude() == to.is_exclude()) else {
        let kind = if to.is_exclude() { RecordKind::ToExclude } else { RecordKind::ToInclude };
        return vec![Record { kind, group, sources: to.sources().clone() }];
    };
    let added = to.sources() - from.sources();
    let removed = from.sources() - to.sources();
    let (allowed, blocked) = if to.is_exclude() { (removed, added) } else { (added, removed) };
    let records = [(RecordKind::Allow, allowed), (RecordKind::Block, blocked)].into_iter();
    records.filter(|(_, sources)| !sources.is_empty()).map(|(kind, sources)| Record { kind, group, sources }).collect()
}

/// A record that is too long for one message is split, or if it excludes, cut short (RFC 9777 §5.2.15).
fn split(record: Record) -> Vec<Record> {
    let Record { kind, group, .. } = &record;
    let capacity = addresses_per_message(record.group) - 2;
    if record.sources.len() <= capacity {
        return vec![record];
    }
    let parts = if record.excludes() { 1 } else { usize::MAX };
    let sources = Vec::from_iter(record.sources.iter().copied());
    let part = |sources: &[IpAddr]| Record { kind: *kind, group: *group, sources: sources.iter().copied().collect() };
    sources.chunks(capacity).take(parts).map(part).collect()
}

fn pack(records: Vec<Record>) -> Vec<Message> {
    let mut reports: Vec<Vec<Record>> = Vec::new();
    let mut room = 0;
    for record in records.into_iter().flat_map(split) {
        // A record's own header takes the room of two sources at most.
        let size = 2 + record.sources.len();
        let capacity = addresses_per_message(record.group);
        match reports.last_mut() {
            Some(report) if size <= room => report.push(record),
            _ => {
                reports.push(vec![record]);
                room = capacity;
            }
        }
        room = room.saturating_sub(size);
    }
    reports.into_iter().map(Message::Report).collect()
}
