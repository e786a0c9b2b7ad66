//! How long a stream that has stopped is waited for, before its way is taken to be broken.

use std::time::Duration;

/// The limit of the doubling.
const LONGEST: Duration = Duration::from_secs(64);

/// A pause of the source looks like a broken way, until the stream resumes on the same way. Each such pause doubles the
/// wait, so that a stream of few datagrams does not raise an alarm with each of them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Patience {
    doublings: u8,
}

impl Patience {
    /// How often traffic is measured to notice a silence.
    pub const WATCH: Duration = Duration::from_millis(500);

    /// `first` is the wait before any pause.
    pub fn wait(self, first: Duration) -> Duration {
        (first * (1 << self.doublings)).min(LONGEST)
    }

    pub fn note_pause(&mut self) {
        self.doublings = (self.doublings + 1).min(8);
    }
}
