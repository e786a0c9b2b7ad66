//! Where a replay begins in a history, and how far it has come.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::replay::{Place, Start};

use super::history::History;
use crate::replay::{Mark, Pacer, expand, locate, moment};
use crate::{Datagram, Time};

/// How many runs at the end of a place may be missing from the history.
const MAX_LOST: usize = 3;

pub(super) struct Cursor {
    /// The number of the next datagram to look at.
    next: u64,
    /// The number of the first datagram that is wanted of each source with a place, and of all others.
    sources: BTreeMap<IpAddr, u64>,
    others: u64,
    pacer: Pacer,
    /// The history lacks some of what is wanted.
    pub has_gap: bool,
    /// The node has missed datagrams before the earliest that it asks for.
    pub is_clipped: bool,
}

/// What looking for a place has led to.
enum Search {
    /// The number of the datagram after the place.
    Found(u64),
    /// This agent's feed may be behind the node's.
    TooEarly,
    Missing,
}

impl Cursor {
    /// `began` is when the request came. `None` while a datagram that the node has had may still arrive here.
    pub fn new(now: Time, began: Time, start: &Start, history: &History, max_skew: Duration) -> Option<Self> {
        let earliest = moment(began, start.earliest);
        let mut floor = history.first_after(earliest);
        let mut has_gap = history.complete_since > moment(began, start.stopped).max(earliest);
        let mut sources = BTreeMap::new();
        for place in &start.places {
            let at = moment(began, place.at);
            let first = match search(now, history, place, at, max_skew) {
                _ if place.runs.is_empty() => u64::MAX,
                // `earliest` is late by the request's delay, but the node's own clock tells if a place is recent enough.
                Search::Found(number) if place.at >= start.earliest => {
                    floor = floor.min(number);
                    number
                }
                Search::Found(number) => number,
                Search::TooEarly => return None,
                Search::Missing => {
                    has_gap |= at > history.complete_since.max(earliest);
                    history.first_after(at)
                }
            };
            sources.insert(place.source, first);
        }
        let others = if start.other_sources { floor } else { u64::MAX };
        let missed = if start.other_sources { history.first_after(moment(began, start.stopped)) } else { u64::MAX };
        let mut too_early = (history.first..floor).zip(&history.datagrams);
        let is_clipped = too_early.any(|(number, own)| number >= *sources.get(&own.source).unwrap_or(&missed));
        let next = sources.values().copied().fold(others, u64::min).max(floor);
        Some(Self { next, sources, others, pacer: Pacer::default(), has_gap, is_clipped })
    }

    /// Passes over what is not wanted. Returns when the next datagram is due, if there is one.
    pub fn seek(&mut self, history: &History) -> Option<Time> {
        self.has_gap |= self.next < history.first;
        self.next = self.next.max(history.first);
        loop {
            let datagram = history.get(self.next)?;
            if self.next >= *self.sources.get(&datagram.source).unwrap_or(&self.others) {
                return Some(self.pacer.due(datagram.mark.at));
            }
            self.next += 1;
        }
    }

    pub fn take_due<'a>(&mut self, now: Time, history: &'a History) -> Option<&'a Datagram> {
        self.seek(history).filter(|due| *due <= now)?;
        let datagram = history.get(self.next)?;
        self.next += 1;
        self.pacer.note_sent(now, datagram.mark.at);
        Some(datagram)
    }
}

fn search(now: Time, history: &History, place: &Place, at: Time, max_skew: Duration) -> Search {
    // The node's feed and this agent's differ by a skew, and the request has taken some time.
    let window = 2 * max_skew;
    let numbers = history.first_after(at.before(2 * window))..history.first_after(at + window);
    let datagrams = numbers.filter_map(|number| Some((number, history.get(number)?)));
    let own = datagrams.filter(|(_, datagram)| datagram.source == place.source);
    let (numbers, marks): (Vec<u64>, Vec<Mark>) = own.map(|(number, datagram)| (number, datagram.mark)).unzip();
    let find = |skipped: usize| {
        let context = expand(place.runs.get(skipped..)?);
        locate(&marks, &context, Mark { at, digest: *context.first()?, identification: place.identification }, window)
    };
    let found = match find(0) {
        None if !marks.is_empty() && now < at + max_skew => return Search::TooEarly,
        // The node's last datagrams have been lost on their way here.
        None => (1..place.runs.len()).take(MAX_LOST).find_map(find),
        found => found,
    };
    found.map_or(Search::Missing, |found| Search::Found(numbers[found.index] + 1))
}
