//! One group on a node, through an outage and back to its live stream.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::replay::{Body, MAX_PLACES, Place, Start};
use roamcast_wire::{SourceFilter, Timestamp};

use super::fetch::{Fetch, Open};
use super::outage::Outage;
use super::source::Source;
use crate::config::NodeConfig;
use crate::replay::{Pacer, offset, retention};
use crate::time::earliest;
use crate::{Datagram, Time, view};

/// The longest that the live stream waits for a registration or for an agent that does not answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// A holder that has not had the first live datagram this long after the node has is left for another.
const HOLDER_LAG: Duration = Duration::from_millis(25);
/// How long a replay goes on while neither it nor the live stream brings anything: the tree may be slow to graft.
const QUIET_TIME: Duration = Duration::from_secs(3);
/// How long a replay stands in for a live stream that does not come.
const LONGEST_BRIDGE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Stream {
    /// Since when the dataplane has recorded the group.
    since: Time,
    /// The sources that get a replay, up to [`MAX_PLACES`] of them. Any others are delivered as they come.
    wanted: SourceFilter,
    sources: BTreeMap<IpAddr, Source>,
    phase: Phase,
    /// What the sockets are to get next.
    ready: VecDeque<Datagram>,
    pacer: Pacer,
    /// The size of all that is held or ready.
    pub bytes: usize,
    pub replayed: u64,
    pub gaps: u64,
}

#[derive(Default)]
enum Phase {
    #[default]
    Live,
    /// The node has no registration that works. The live stream may come all the same.
    Interrupted(Outage),
    Replaying(Outage, Box<Fetch>),
    /// Until then the live stream may still bring what the replay has.
    Settling(Time),
}

/// What to ask of the home agent. A timestamp names the replay.
pub(super) enum Request {
    Start(Start),
    Continue(Timestamp),
    Stop(Timestamp),
}

impl Stream {
    pub fn new(now: Time) -> Self {
        Self { since: now, ..Self::default() }
    }

    pub fn set_wanted(&mut self, wanted: SourceFilter) {
        if self.wanted != wanted {
            self.sources.retain(|address, _| wanted.admits(*address));
            self.wanted = wanted;
            self.recount();
        }
    }

    pub fn knows(&self, source: IpAddr) -> bool {
        self.sources.contains_key(&source)
    }

    /// Whether the live stream must come to the state machine, and not straight to the sockets.
    pub fn is_diverted(&self) -> bool {
        !matches!(self.phase, Phase::Live) || !self.ready.is_empty()
    }

    pub fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Live | Phase::Settling(_))
    }

    pub fn interrupt(&mut self, now: Time) {
        // An outage with no loss of carrier is noticed only when it is over.
        let stopped = self.sources.values().filter_map(Source::last_delivered).max().unwrap_or(now);
        self.phase = Phase::Interrupted(match self.phase {
            Phase::Live | Phase::Settling(_) => Outage::new(now, stopped),
            Phase::Interrupted(outage) | Phase::Replaying(outage, _) => outage.continued(now),
        });
        self.discard_held();
    }

    /// The node has found a point of attachment, on a link that it has had since `ended`.
    pub fn end_outage(&mut self, ended: Time, replay: Duration) {
        let Phase::Interrupted(outage) = &mut self.phase else { return };
        let is_too_long = outage.end(ended, replay, self.since);
        if is_too_long && !self.sources.is_empty() || self.sources.len() == MAX_PLACES {
            outage.note_gap(&mut self.gaps);
        }
        // The last link's final datagrams may have come after the news of its loss.
        self.discard_held();
    }

    fn discard_held(&mut self) {
        self.sources.values_mut().for_each(Source::interrupt);
        self.recount();
    }

    /// The node is registered again.
    pub fn resume(&mut self, fetch: Fetch) {
        if let Phase::Interrupted(outage) = self.phase {
            self.phase = Phase::Replaying(outage, fetch.into());
        }
    }

    /// The dataplane has delivered this datagram itself.
    pub fn note_delivered(&mut self, datagram: &Datagram, config: &NodeConfig) {
        self.source(datagram, config).into_iter().for_each(|own| own.note_delivered(datagram.mark, config.max_skew));
    }

    pub fn receive_live(&mut self, datagram: Datagram, config: &NodeConfig) {
        let size = datagram.size();
        let Some(source) = self.source(&datagram, config) else { return self.make_ready([datagram]) };
        let is_held = source.is_replaying();
        let due = source.receive_live(datagram, config.max_skew);
        self.bytes += if is_held { size } else { 0 };
        self.make_ready(due);
    }

    pub fn receive_answer(&mut self, now: Time, id: Timestamp, answer: Body, config: &NodeConfig) {
        let Phase::Replaying(outage, fetch) = &mut self.phase else { return };
        if fetch.open.as_ref().is_none_or(|open| open.id != id) {
            return;
        }
        let is_refusal = matches!(answer, Body::Incomplete | Body::Denied);
        let datagrams = fetch.receive(now, answer);
        if is_refusal && fetch.is_exhausted() {
            return self.give_up(now, config);
        } else if fetch.open.as_ref().is_some_and(Open::has_gap) {
            outage.note_gap(&mut self.gaps);
        }
        for datagram in datagrams {
            let at = datagram.mark.at;
            let source = self.source(&datagram, config);
            let Some(due) = source.and_then(|source| source.receive_replayed(datagram, config.max_skew)) else {
                continue;
            };
            self.make_ready([due]);
            self.replayed += 1;
            if let Phase::Replaying(outage, fetch) = &mut self.phase {
                outage.stopped = outage.stopped.max(at);
                fetch.note_progress();
            }
        }
    }

    /// Goes back to the live stream, with whatever gap that leaves.
    pub fn give_up(&mut self, now: Time, config: &NodeConfig) {
        if let Phase::Interrupted(outage) | Phase::Replaying(outage, _) = &mut self.phase {
            if !self.sources.is_empty() {
                outage.note_gap(&mut self.gaps);
            }
            self.settle(now, config);
        }
    }

    /// Moves on as far as the time allows. Returns what to ask of the home agent.
    pub fn poll(&mut self, now: Time, config: &NodeConfig) -> Option<Request> {
        match &self.phase {
            Phase::Replaying(..) => return self.poll_replay(now, config),
            Phase::Interrupted(_) if self.held_since().is_some_and(|since| since + PATIENCE <= now) => {
                self.give_up(now, config)
            }
            _ => {}
        }
        if matches!(self.phase, Phase::Settling(until) if until <= now || !self.sources.values().any(Source::is_ahead))
        {
            self.phase = Phase::Live;
        }
        None
    }

    /// The request that [`Stream::poll`] has just returned has been sent with this identification.
    pub fn note_start(&mut self, now: Time, id: Timestamp) {
        if let Phase::Replaying(_, fetch) = &mut self.phase {
            fetch.begin(now, id);
        }
    }

    pub fn take_due(&mut self, now: Time) -> Option<Datagram> {
        let datagram = self.ready.pop_front_if(|next| self.pacer.due(next.mark.at) <= now)?;
        self.pacer.note_sent(now, datagram.mark.at);
        self.bytes -= datagram.size();
        if self.ready.is_empty() {
            self.pacer = Pacer::default();
        }
        Some(datagram)
    }

    pub fn deadline(&self) -> Option<Time> {
        let phase = match &self.phase {
            Phase::Live => None,
            Phase::Interrupted(_) => self.held_since().map(|since| since + PATIENCE),
            Phase::Replaying(_, fetch) => earliest([fetch.deadline(), Some(fetch.heard + PATIENCE)]),
            Phase::Settling(until) => Some(*until),
        };
        earliest([phase, self.ready.front().map(|next| self.pacer.due(next.mark.at))])
    }

    pub fn view(&self, now: Time, group: IpAddr, replay: Duration) -> view::History {
        let (state, behind) = match &self.phase {
            Phase::Interrupted(outage) => ("interrupted", Some(outage.stopped)),
            Phase::Replaying(outage, _) => ("replaying", Some(outage.stopped)),
            _ if self.is_diverted() => ("replaying", None),
            _ => ("live", None),
        };
        let behind = self.ready.front().map(|next| next.mark.at).or(behind);
        view::History {
            group,
            state,
            replay_ms: replay.as_millis() as u64,
            held_ms: behind.map_or(0, |since| (now - since).as_millis() as u64),
            held_datagrams: self.ready.len() + self.sources.values().map(|source| source.held().len()).sum::<usize>(),
            held_bytes: self.bytes,
            replayed: self.replayed,
            gaps: self.gaps,
        }
    }

    fn poll_replay(&mut self, now: Time, config: &NodeConfig) -> Option<Request> {
        self.join_sources(now, config);
        let Phase::Replaying(outage, fetch) = &mut self.phase else { return None };
        let to_continue = fetch.poll(now);
        let open = fetch.open.as_ref().map(|open| (open.id, open.clock));
        let outage = *outage;
        if fetch.heard + PATIENCE <= now {
            self.give_up(now, config);
            return None;
        }
        match open {
            None => self.start(now).map(Request::Start),
            Some((id, clock)) if self.is_made_up(now, &outage, clock, config) => {
                self.settle(now, config);
                Some(Request::Stop(id))
            }
            Some((id, _)) if now >= outage.ended + LONGEST_BRIDGE && self.held_since().is_none() => {
                self.give_up(now, config);
                Some(Request::Stop(id))
            }
            Some(_) => to_continue.map(Request::Continue),
        }
    }

    /// Goes over to the live stream of each source whose replay has met it, or never will.
    fn join_sources(&mut self, now: Time, config: &NodeConfig) {
        let Phase::Replaying(outage, fetch) = &mut self.phase else { return };
        let Some(open) = &fetch.open else { return };
        let skew = config.max_skew;
        let patience = if open.is_caught_up() && !fetch.is_last_resort() { HOLDER_LAG } else { skew };
        let mut released = Vec::new();
        let mut needs_other_holder = false;
        let mut has_changed = false;
        for source in self.sources.values_mut().filter(|source| source.is_replaying()) {
            released.extend(source.try_join(open.clock, skew));
            if source.is_overdue(open.clock, patience, skew) {
                if fetch.is_last_resort() || source.held_since().is_some_and(|since| since + PATIENCE <= now) {
                    outage.note_gap(&mut self.gaps);
                    released.extend(source.give_up(skew));
                } else {
                    needs_other_holder = true;
                }
            }
            has_changed |= !source.is_replaying();
        }
        if needs_other_holder {
            fetch.leave_holder();
        }
        if has_changed {
            released.sort_by_key(|datagram| datagram.mark.at);
            self.ready.extend(released);
            self.recount();
        }
    }

    /// Whether the live stream can take over: each source has come by it, or else has fallen silent.
    fn is_made_up(&self, now: Time, outage: &Outage, clock: Time, config: &NodeConfig) -> bool {
        let is_silent = |source: &Source| source.last_delivered().is_none_or(|last| last + config.max_skew <= clock);
        let all_settled = self.sources.values().all(|source| !source.is_replaying() || is_silent(source));
        let has_live_stream = self.sources.values().any(|source| !source.is_replaying());
        let waited = now - outage.ended;
        clock >= outage.ended && self.held_since().is_none() && all_settled && (has_live_stream || waited >= QUIET_TIME)
    }

    fn start(&self, now: Time) -> Option<Start> {
        let Phase::Replaying(outage, fetch) = &self.phase else { return None };
        let place = |(address, source): (&IpAddr, &Source)| {
            let (last, runs) = source.place()?;
            let runs = if source.is_replaying() { runs } else { Vec::new() };
            Some(Place { source: *address, at: offset(now, last.at), identification: last.identification, runs })
        };
        Some(Start {
            holder: fetch.holder(),
            earliest: offset(now, outage.earliest?),
            stopped: offset(now, outage.stopped),
            only_whole: !fetch.is_last_resort(),
            other_sources: self.sources.len() < MAX_PLACES,
            places: self.sources.iter().filter_map(place).collect(),
        })
    }

    fn settle(&mut self, now: Time, config: &NodeConfig) {
        let mut held: Vec<Datagram> = self.sources.values_mut().flat_map(|own| own.give_up(config.max_skew)).collect();
        held.sort_by_key(|datagram| datagram.mark.at);
        self.ready.extend(held);
        self.recount();
        let is_ahead = self.sources.values().any(Source::is_ahead);
        self.phase = if is_ahead { Phase::Settling(now + config.max_skew) } else { Phase::Live };
    }

    /// `None` for a source that gets no replay.
    fn source(&mut self, datagram: &Datagram, config: &NodeConfig) -> Option<&mut Source> {
        if !self.knows(datagram.source) && self.wanted.admits(datagram.source) {
            let mut source = Source::default();
            if self.is_live() {
                let oldest = datagram.mark.at.before(retention(config.replay.unwrap_or_default()));
                self.sources.retain(|_, source| source.last_delivered().is_some_and(|last| last >= oldest));
            } else {
                source.interrupt();
            }
            (self.sources.len() < MAX_PLACES).then(|| self.sources.insert(datagram.source, source))?;
        }
        self.sources.get_mut(&datagram.source)
    }

    fn held_since(&self) -> Option<Time> {
        self.sources.values().filter_map(Source::held_since).min()
    }

    fn make_ready(&mut self, datagrams: impl IntoIterator<Item = Datagram>) {
        self.ready.extend(datagrams.into_iter().inspect(|datagram| self.bytes += datagram.size()));
    }

    fn recount(&mut self) {
        self.bytes = self.sources.values().flat_map(Source::held).chain(&self.ready).map(Datagram::size).sum();
    }
}
