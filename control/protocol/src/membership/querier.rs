//! The router's side of one link: queries, their election, and who listens to what (RFC 9776 §6).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::ip::is_source_specific;
use roamcast_wire::membership::{Message, Query, Record, RecordKind, Version};
use roamcast_wire::{Memberships, SourceFilter};

use super::addresses_per_message;
use super::listeners::{Listeners, PendingQueries};
use crate::Time;
use crate::config::MembershipConfig;
use crate::time::Timers;

/// A host of version 1 takes up to this long to answer, whatever the query says.
const V1_RESPONSE_TIME: Duration = Duration::from_secs(10);
/// A link that has sent no report this long after it came up is queried again (RFC 6636 §4.4).
const SILENCE: Duration = Duration::from_secs(1);
/// A link with many listeners is not silent, so few answer that query.
const RESPONSE_AFTER_SILENCE: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    GeneralQuery,
    Silence,
    OtherQuerier,
    Expiry(IpAddr),
    SpecificQuery(IpAddr),
}

/// A report of any version as group records, and the version that it binds the querier to.
pub(crate) fn records(message: Message) -> (Version, Vec<Record>) {
    let old = |kind: RecordKind, group: IpAddr| vec![Record { kind, group, sources: BTreeSet::new() }];
    match message {
        Message::Query(_) => (Version::V3, Vec::new()),
        Message::Report(records) => (Version::V3, records),
        Message::Join(version, group) => (version, old(RecordKind::IsExclude, group)),
        Message::Leave(group) => (Version::V3, old(RecordKind::ToInclude, group)),
    }
}

#[derive(Debug)]
pub(crate) struct Querier {
    configured: MembershipConfig,
    /// The timers in force: the configured ones, or those that the elected querier announces.
    config: MembershipConfig,
    groups: BTreeMap<IpAddr, Listeners>,
    /// Specific queries still to send, and how many times.
    pending: BTreeMap<IpAddr, (PendingQueries, u8)>,
    startup_queries: u8,
    serves_unelected: bool,
    timers: Timers<Timer>,
    changed: BTreeSet<IpAddr>,
}

impl Querier {
    pub fn new(config: MembershipConfig) -> Self {
        let (groups, pending, timers, changed) = Default::default();
        Self {
            configured: config,
            config,
            groups,
            pending,
            startup_queries: 0,
            serves_unelected: false,
            timers,
            changed,
        }
    }

    /// For a router that does not let the election decide who forwards to the link.
    pub fn serving_unelected(self, serves_unelected: bool) -> Self {
        Self { serves_unelected, ..self }
    }

    /// Begins to query a link that has come up. A switch's port may forward later than it has carrier, and then loses
    /// the first query and the hosts' own reports.
    pub fn start_on_link(&mut self, now: Time) {
        self.start(now);
        self.timers.set(Timer::Silence, now + SILENCE);
    }

    /// Begins to query.
    pub fn start(&mut self, now: Time) {
        self.startup_queries = self.configured.robustness;
        self.take_over(now);
    }

    /// Leaves the link to another querier, until that has been silent for too long.
    pub fn defer(&mut self, now: Time) {
        if self.is_elected() {
            self.changed.extend(self.groups.keys());
            self.timers.cancel(Timer::GeneralQuery);
            self.timers.cancel(Timer::Silence);
        }
        let silence =
            self.config.query_interval * self.config.robustness.into() + self.config.query_response_interval / 2;
        self.timers.set(Timer::OtherQuerier, now + silence);
    }

    pub fn is_elected(&self) -> bool {
        self.timers.get(Timer::OtherQuerier).is_none()
    }

    /// Takes in a message. Returns how many of its records were refused, for want of room or by `has_room`.
    pub fn receive(
        &mut self,
        now: Time,
        own: IpAddr,
        from: IpAddr,
        message: Message,
        mut has_room: impl FnMut(IpAddr) -> bool,
    ) -> usize {
        if let Message::Query(query) = message {
            self.receive_query(now, own, from, query);
            return 0;
        }
        self.timers.cancel(Timer::Silence);
        let (version, records) = records(message);
        let mut refused = 0;
        for record in records {
            let excludes = record.excludes();
            let joins = record.joins();
            let Record { kind, group, sources } = record;
            let known = self.groups.get(&group);
            if excludes && is_source_specific(group) || known.is_none() && !joins {
                continue;
            }
            let mut listeners = known.cloned().unwrap_or_default();
            let renewed = now + self.membership_interval();
            let slowness = if version == Version::V1 {
                V1_RESPONSE_TIME.saturating_sub(self.config.query_response_interval)
            } else {
                Duration::ZERO
            };
            listeners.note_older_host(version, renewed + 2 * slowness);
            listeners.last_reporter = (excludes && sources.is_empty() && !from.is_unspecified()).then_some(from);
            let queried = listeners.apply(kind, sources, now, renewed);
            if listeners.sources.len() > SourceFilter::MAX_SOURCES || known.is_none() && !has_room(group) {
                refused += 1;
                continue;
            }
            self.groups.insert(group, listeners);
            self.start_queries(now, group, queried);
            self.refresh(now, group);
        }
        refused
    }

    /// Queries whether anyone still listens, after `member` has gone without a leave. If another host was the last to
    /// report for all sources, the answer is known and the query is skipped.
    pub fn verify(&mut self, now: Time, group: IpAddr, member: Option<IpAddr>) {
        let last_reporter = self.groups.get(&group).and_then(|listeners| listeners.last_reporter);
        if last_reporter.zip(member).is_some_and(|(last_reporter, member)| last_reporter != member) {
            return;
        }
        let sources = self.groups.get(&group).map(Listeners::filter).filter(|filter| !filter.is_exclude());
        let sources = sources.map(|filter| filter.sources().clone()).unwrap_or_default();
        self.start_queries(now, group, PendingQueries { group: sources.is_empty(), sources });
        self.refresh(now, group);
    }

    /// Like `verify`, while `member` is still there but ignored. Its report would suppress an older host's.
    pub fn verify_beside(&mut self, now: Time, group: IpAddr, member: Option<IpAddr>) {
        if self.groups.get(&group).is_some_and(|listeners| !listeners.has_older_host(now)) {
            self.verify(now, group, member);
        }
    }

    /// Stops all but these sources at once, since nobody is known to want any other. The queries that a leave has
    /// begun go on, and bring back a listener that was not known.
    pub fn keep_only(&mut self, now: Time, group: IpAddr, sources: &BTreeSet<IpAddr>) {
        let (renewed, is_asking) = (now + self.membership_interval(), self.pending.contains_key(&group));
        let Some(listeners) = self.groups.get_mut(&group).filter(|own| is_asking && !own.has_older_host(now)) else {
            return;
        };
        let for_unlisted = listeners.excluding_until.take().map(|_| renewed);
        let kept = |source: &IpAddr| listeners.sources.get(source).copied().flatten().or(for_unlisted);
        listeners.sources = sources.iter().filter_map(|source| Some((*source, Some(kept(source)?)))).collect();
        self.refresh(now, group);
    }

    /// How long after a start the hosts may take to answer, if they hear only the last of its queries.
    pub fn startup_time(&self) -> Duration {
        let MembershipConfig { query_interval, query_response_interval, robustness, .. } = self.config;
        query_interval / 4 * robustness.saturating_sub(1).into() + 2 * query_response_interval
    }

    pub fn has(&self, group: IpAddr) -> bool {
        self.groups.contains_key(&group)
    }

    /// Runs the timers and returns the queries to send.
    pub fn poll(&mut self, now: Time) -> Vec<Query> {
        let mut queries = Vec::new();
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::GeneralQuery => {
                    self.startup_queries = self.startup_queries.saturating_sub(1);
                    let interval = self.config.query_interval / if self.startup_queries > 0 { 4 } else { 1 };
                    self.timers.set(Timer::GeneralQuery, now + interval);
                    queries.push(self.query(None, self.config.query_response_interval));
                }
                Timer::Silence => queries.push(self.query(None, RESPONSE_AFTER_SILENCE)),
                Timer::OtherQuerier => self.take_over(now),
                Timer::Expiry(group) => self.refresh(now, group),
                Timer::SpecificQuery(group) => queries.extend(self.specific_queries(now, group)),
            }
        }
        queries
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    /// The groups whose filter may have changed since the last call, with what to forward of each.
    /// Unless it serves unelected, that is nothing where another router is the querier (RFC 4605 §3).
    pub fn changes(&mut self) -> Vec<(IpAddr, SourceFilter)> {
        let changed = std::mem::take(&mut self.changed);
        let filter = |group: IpAddr| {
            self.groups.get(&group).filter(|_| self.serves_unelected || self.is_elected()).map(Listeners::filter)
        };
        changed.into_iter().map(|group| (group, filter(group).unwrap_or_default())).collect()
    }

    pub fn memberships(&self) -> Memberships {
        self.groups.iter().map(|(group, listeners)| (*group, listeners.filter())).collect()
    }

    pub fn len(&self) -> usize {
        self.groups.len()
    }

    fn take_over(&mut self, now: Time) {
        self.config = self.configured;
        self.timers.cancel(Timer::OtherQuerier);
        self.timers.set(Timer::GeneralQuery, now);
        self.changed.extend(self.groups.keys());
    }

    fn receive_query(&mut self, now: Time, own: IpAddr, from: IpAddr, query: Query) {
        // A snooping switch without an address queries from none, and does not stand for election (RFC 4541 §2.1.1).
        if from.is_unspecified() || from >= own {
            return;
        }
        if query.robustness != 0 {
            self.config.robustness = query.robustness;
        }
        if !query.interval.is_zero() {
            self.config.query_interval = query.interval;
        }
        self.defer(now);
        if let Some(group) = query.group.filter(|_| !query.suppress)
            && let Some(listeners) = self.groups.get_mut(&group)
        {
            let queried = PendingQueries { group: query.sources.is_empty(), sources: query.sources };
            listeners.lower_timers(&queried, now + query.max_response * self.config.robustness.into());
            self.refresh(now, group);
        }
    }

    fn start_queries(&mut self, now: Time, group: IpAddr, queried: PendingQueries) {
        if !self.is_elected() || self.config.version == Version::V1 || !queried.group && queried.sources.is_empty() {
            return;
        }
        let deadline = now + self.last_member_time();
        if let Some(listeners) = self.groups.get_mut(&group) {
            listeners.lower_timers(&queried, deadline);
        }
        let (pending, left) = self.pending.entry(group).or_default();
        pending.group |= queried.group;
        pending.sources.extend(queried.sources);
        *left = self.config.robustness;
        // A series that is under way goes on at its pace, however many leaves arrive.
        if self.timers.get(Timer::SpecificQuery(group)).is_none() {
            self.timers.set(Timer::SpecificQuery(group), now);
        }
    }

    /// RFC 9776 §6.6.3. What a report has renewed since is no longer asked for.
    fn specific_queries(&mut self, now: Time, group: IpAddr) -> Vec<Query> {
        let Some((mut queried, left)) = self.pending.remove(&group) else { return Vec::new() };
        let deadline = now + self.last_member_time();
        let listeners = self.groups.get(&group);
        let unanswered = |timer: Option<Time>| timer.is_some_and(|until| until <= deadline);
        queried.group &=
            listeners.and_then(|listeners| listeners.excluding_until).is_none_or(|until| until <= deadline);
        queried.sources.retain(|source| unanswered(listeners.and_then(|listeners| *listeners.sources.get(source)?)));

        let query = self.query(Some(group), self.config.last_member_interval);
        let sources = Vec::from_iter(queried.sources.iter().copied());
        let about = |sources: &[IpAddr]| Query { sources: sources.iter().copied().collect(), ..query.clone() };
        let by_source = sources.chunks(addresses_per_message(group)).map(about);
        let queries = by_source.chain(queried.group.then(|| query.clone())).collect();
        if left > 1 {
            self.pending.insert(group, (queried, left - 1));
            self.timers.set(Timer::SpecificQuery(group), now + self.config.last_member_interval);
        }
        queries
    }

    fn refresh(&mut self, now: Time, group: IpAddr) {
        let Some(listeners) = self.groups.get_mut(&group) else { return };
        listeners.expire(now);
        self.changed.insert(group);
        if let Some(deadline) = listeners.deadline() {
            self.timers.set(Timer::Expiry(group), deadline);
        } else {
            self.timers.cancel(Timer::Expiry(group));
            self.groups.remove(&group);
        }
    }

    pub fn query(&self, group: Option<IpAddr>, max_response: Duration) -> Query {
        let MembershipConfig { version, robustness, query_interval: interval, .. } = self.config;
        Query { version, group, max_response, robustness, interval, ..Query::default() }
    }

    pub fn membership_interval(&self) -> Duration {
        self.config.query_interval * self.config.robustness.into() + 2 * self.config.query_response_interval
    }

    fn last_member_time(&self) -> Duration {
        self.config.last_member_interval * self.config.robustness.into()
    }
}
