//! One source of a group: what the sockets have had of it, and where its replay meets its live stream.

use std::collections::VecDeque;
use std::time::Duration;

use crate::replay::{Found, MAX_CONTEXT, Mark, locate, runs};
use crate::{Datagram, Time};

/// How many live datagrams in a row the replay must have brought too, for the two to be joined at once.
const JOIN_CONTEXT: usize = 32;

#[derive(Default)]
pub(super) struct Source {
    /// The latest datagrams that the sockets have had, or that are ready for them.
    delivered: VecDeque<Mark>,
    state: State,
}

enum State {
    /// The live stream is delivered, except for these digests, which the replay has brought first.
    Live { replayed: VecDeque<u32> },
    /// The replay is delivered, and the live stream waits.
    Replaying { held: Vec<Datagram> },
}

impl Default for State {
    fn default() -> Self {
        Self::Live { replayed: VecDeque::new() }
    }
}

impl Source {
    pub fn note_delivered(&mut self, mark: Mark, max_skew: Duration) {
        self.delivered.push_back(mark);
        let oldest = self.held_since().map_or(mark.at, |since| since.min(mark.at)).before(3 * max_skew);
        while self.delivered.len() > MAX_CONTEXT && self.delivered.pop_front_if(|first| first.at < oldest).is_some() {}
    }

    /// What is held is discarded, since a further gap follows it. The replay brings both.
    pub fn interrupt(&mut self) {
        self.state = State::Replaying { held: Vec::new() };
    }

    /// Returns the datagram if it is to be delivered now.
    pub fn receive_live(&mut self, datagram: Datagram, max_skew: Duration) -> Option<Datagram> {
        match &mut self.state {
            State::Replaying { held } => held.push(datagram),
            State::Live { replayed } => match replayed.iter().position(|digest| *digest == datagram.mark.digest) {
                Some(position) => drop(replayed.drain(..=position)),
                None => {
                    replayed.clear();
                    self.note_delivered(datagram.mark, max_skew);
                    return Some(datagram);
                }
            },
        }
        None
    }

    /// Returns the datagram if it is to be delivered now.
    pub fn receive_replayed(&mut self, datagram: Datagram, max_skew: Duration) -> Option<Datagram> {
        self.is_replaying().then_some(datagram).inspect(|datagram| self.note_delivered(datagram.mark, max_skew))
    }

    /// Goes over to the live stream if the replay, which has come up to `clock`, has met it. Returns what then follows.
    pub fn try_join(&mut self, clock: Time, max_skew: Duration) -> Vec<Datagram> {
        let usable = self.held().iter().take(JOIN_CONTEXT).take_while(|datagram| datagram.mark.at <= clock).count();
        // Either side may have lost a datagram, so in the end the best match will do.
        let overlap = if self.held_since().is_some_and(|since| since + max_skew <= clock) {
            self.best_overlap(usable, max_skew)
        } else {
            (usable == JOIN_CONTEXT)
                .then(|| self.overlap(usable, max_skew))
                .flatten()
                .filter(|(_, found)| found.is_certain)
        };
        overlap.map(|(count, found)| self.go_live(count, found.index + 1, max_skew)).unwrap_or_default()
    }

    /// Goes over to the live stream at once. Where the replay has nothing that matches it, the time tells what the two
    /// have in common. Returns what then follows.
    pub fn give_up(&mut self, max_skew: Duration) -> Vec<Datagram> {
        if let Some((count, found)) = self.best_overlap(self.held().len().min(JOIN_CONTEXT), max_skew) {
            return self.go_live(count, found.index + 1, max_skew);
        }
        let count = self.held().iter().take_while(|own| Some(own.mark.at) <= self.last_delivered()).count();
        self.go_live(count, self.delivered.len(), max_skew)
    }

    fn best_overlap(&mut self, most: usize, max_skew: Duration) -> Option<(usize, Found)> {
        (1..=most).rev().find_map(|count| self.overlap(count, max_skew))
    }

    /// Where the replay has the last of the first `count` datagrams that are held.
    fn overlap(&mut self, count: usize, max_skew: Duration) -> Option<(usize, Found)> {
        let first = self.held().get(..count)?;
        let context: Vec<u32> = first.iter().rev().map(|datagram| datagram.mark.digest).collect();
        let last = first.last()?.mark;
        Some((count, locate(self.delivered.make_contiguous(), &context, last, 2 * max_skew)?))
    }

    /// The replay has brought the first `overlap` datagrams that are held, and has gone on from the index `ahead`.
    fn go_live(&mut self, overlap: usize, ahead: usize, max_skew: Duration) -> Vec<Datagram> {
        let State::Replaying { held } = &mut self.state else { return Vec::new() };
        let held = std::mem::take(held);
        self.state = State::Live { replayed: self.delivered.range(ahead..).map(|mark| mark.digest).collect() };
        held.into_iter().skip(overlap).filter_map(|datagram| self.receive_live(datagram, max_skew)).collect()
    }

    /// Whether the replay has come `patience` past the first live datagram, and has not brought it.
    pub fn is_overdue(&self, clock: Time, patience: Duration, max_skew: Duration) -> bool {
        let Some(Datagram { mark: first, .. }) = self.held().first() else { return false };
        let is_replayed = || {
            let mut recent = self.delivered.iter().rev().take_while(|mark| mark.at + 2 * max_skew >= first.at);
            recent.any(|mark| mark.digest == first.digest)
        };
        first.at + patience <= clock && (patience >= max_skew || !is_replayed())
    }

    /// The last datagram and the digests that name the place after it, if there has been one.
    pub fn place(&self) -> Option<(Mark, Vec<(u32, u8)>)> {
        let context: Vec<u32> = self.delivered.iter().rev().take(MAX_CONTEXT).map(|mark| mark.digest).collect();
        Some((*self.delivered.back()?, runs(&context)))
    }

    pub fn last_delivered(&self) -> Option<Time> {
        self.delivered.back().map(|mark| mark.at)
    }

    pub fn is_replaying(&self) -> bool {
        matches!(self.state, State::Replaying { .. })
    }

    /// Whether the live stream is yet to bring datagrams that have been delivered already.
    pub fn is_ahead(&self) -> bool {
        matches!(&self.state, State::Live { replayed } if !replayed.is_empty())
    }

    pub fn held(&self) -> &[Datagram] {
        if let State::Replaying { held } = &self.state { held } else { &[] }
    }

    pub fn held_since(&self) -> Option<Time> {
        self.held().first().map(|datagram| datagram.mark.at)
    }
}
