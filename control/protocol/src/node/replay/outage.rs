//! What one group has to make up for: an outage, and any that follow before it has caught up.

use std::time::Duration;

use crate::Time;

/// Neither end of an outage is known exactly. So one may be this much longer than `replay`, and a tenth of that.
const TOLERANCE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy)]
pub(super) struct Outage {
    /// When the latest outage was noticed.
    began: Time,
    /// When the node had a link again.
    pub ended: Time,
    /// Up to when the sockets have had everything.
    pub stopped: Time,
    /// Nothing earlier is replayed. `None` until the first outage has ended.
    pub earliest: Option<Time>,
    has_gap: bool,
}

impl Outage {
    pub fn new(now: Time, stopped: Time) -> Self {
        Self { began: now, ended: now, stopped, earliest: None, has_gap: false }
    }

    pub fn continued(self, now: Time) -> Self {
        Self { began: now, ..self }
    }

    /// Of the time before `known_since`, the node cannot say what its sockets have had. Returns whether the outage has
    /// been too long.
    pub fn end(&mut self, link_up: Time, replay: Duration, known_since: Time) -> bool {
        // A spare interface may have had its link all along.
        self.ended = link_up.max(self.began);
        let longest = replay + replay / 10 + TOLERANCE;
        let is_too_long = self.ended - self.began > longest;
        let earliest =
            if is_too_long { self.ended.before(replay) } else { self.earliest.unwrap_or(self.ended.before(longest)) };
        self.earliest = Some(earliest.max(known_since));
        is_too_long
    }

    /// Counts a gap, once for each outage.
    pub fn note_gap(&mut self, gaps: &mut u64) {
        *gaps += u64::from(!std::mem::replace(&mut self.has_gap, true));
    }
}
