//! One source of a group: what the sockets have had of it, and where its replay meets its live stream.

use std::collections::VecDeque;
use std::time::Duration;

use crate::replay::{MAX_CONTEXT, Mark, locate, runs};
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
        let State::Replaying { held } = &self.state else { return Vec::new() };
        let usable = held.iter().take(JOIN_CONTEXT).take_while(|datagram| datagram.mark.at <= clock).count();
        let is_overdue = held.first().is_some_and(|first| first.mark.at + max_skew <= clock);
        if usable < JOIN_CONTEXT && !is_overdue {
            return Vec::new();
        }
        let marks = &*self.delivered.make_contiguous();
        let find = |count: usize| {
            let context: Vec<u32> = held[..count].iter().rev().map(|datagram| datagram.mark.digest).collect();
            Some((count, locate(marks, &context, held[count - 1].mark.at, 2 * max_skew)?))
        };
        // Either side may have lost a datagram, so in the end the best match will do.
        let found = match is_overdue {
            true => (1..=usable).rev().find_map(find),
            false => find(usable).filter(|(_, found)| found.is_certain),
        };
        let Some((count, found)) = found else { return Vec::new() };
        let replayed = marks[found.index + 1..].iter().map(|mark| mark.digest).collect();
        self.go_live(count, replayed, max_skew)
    }

    /// Goes over to the live stream without having met it. Returns what was held.
    pub fn give_up(&mut self, max_skew: Duration) -> Vec<Datagram> {
        if self.is_replaying() { self.go_live(0, VecDeque::new(), max_skew) } else { Vec::new() }
    }

    /// The replay has brought the first `overlap` datagrams that are held.
    fn go_live(&mut self, overlap: usize, replayed: VecDeque<u32>, max_skew: Duration) -> Vec<Datagram> {
        let State::Replaying { held } = std::mem::replace(&mut self.state, State::Live { replayed }) else {
            return Vec::new();
        };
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

    /// The time of the last datagram and the name of the place after it, if there has been one.
    pub fn place(&self) -> Option<(Time, Vec<(u32, u8)>)> {
        let context: Vec<u32> = self.delivered.iter().rev().take(MAX_CONTEXT).map(|mark| mark.digest).collect();
        Some((self.last_delivered()?, runs(&context)))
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
