//! Puts the parts of a replay in order, and takes the datagrams out of them.

use std::collections::BTreeMap;
use std::time::Duration;

use roamcast_wire::replay::{Offset, Part, take_datagram};

use crate::Time;

/// A part is lost once this many later ones have come, or one has come this long after the first.
const MAX_EARLY: usize = 64;
const REORDERING_TIME: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(crate) struct Parts {
    /// The number of the part that is due.
    pub next: u32,
    /// The parts that have overtaken it, and when each came.
    early: BTreeMap<u32, (Time, Part)>,
    /// The start of a datagram whose rest is yet to come.
    partial: Vec<u8>,
    /// As the latest part in order says.
    pub has_gap: bool,
    pub caught_up: Option<Offset>,
}

impl Parts {
    /// Returns the datagrams that are now complete. `None` if a part is lost: the replay must then start anew.
    pub fn receive(&mut self, now: Time, part: Part) -> Option<Vec<(Offset, Vec<u8>)>> {
        if part.number >= self.next {
            self.early.entry(part.number).or_insert((now, part));
        }
        while let Some((_, part)) = self.early.remove(&self.next) {
            self.next += 1;
            self.has_gap = part.has_gap;
            self.caught_up = part.caught_up;
            self.partial.extend(part.data);
        }
        let is_lost = self.early.len() > MAX_EARLY || self.early.values().any(|(at, _)| *at + REORDERING_TIME <= now);
        (!is_lost).then(|| std::iter::from_fn(|| take_datagram(&mut self.partial)).collect())
    }
}
