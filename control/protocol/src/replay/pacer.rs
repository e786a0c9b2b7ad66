//! The pace of a replay: that of the stream itself, several times faster.

use std::time::Duration;

use crate::Time;

/// A gap is made up in a third of its length.
const SPEED: u32 = 4;
/// The most of its own lateness that a sender makes up at once, lest the burst overflow a socket's buffer.
const CREDIT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
pub(crate) struct Pacer {
    /// When the last datagram was recorded, and when it was due to be sent again.
    last: Option<(Time, Time)>,
}

impl Pacer {
    /// When a datagram that was recorded at this time is due.
    pub fn due(&self, recorded: Time) -> Time {
        self.last.map_or(Time::default(), |(previous, due)| due + (recorded - previous) / SPEED)
    }

    pub fn note_sent(&mut self, now: Time, recorded: Time) {
        let due = if self.last.is_some() { self.due(recorded).max(now.before(CREDIT)) } else { now };
        self.last = Some((self.last.map_or(recorded, |(previous, _)| previous.max(recorded)), due));
    }
}
