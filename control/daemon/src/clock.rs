//! The two clocks that a state machine is given.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use roamcast_protocol::{Now, Time};
use roamcast_wire::Timestamp;

/// A shorter gap between the kernel's clocks may only be the time between reading them.
const SHORTEST_SUSPENSION: Duration = Duration::from_millis(500);

/// The origin of a state machine's time. That time runs on while the host is suspended, as others' timers do.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Duration);

/// Counts the times that the host has been suspended.
#[derive(Default)]
pub(crate) struct Suspensions {
    pub count: u32,
    total: Duration,
}

pub(crate) fn wall() -> Timestamp {
    Timestamp::from_unix(std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
}

impl Clock {
    pub fn start() -> Self {
        Self(read(ClockId::CLOCK_BOOTTIME))
    }

    pub fn elapsed(self) -> Duration {
        read(ClockId::CLOCK_BOOTTIME).saturating_sub(self.0)
    }

    pub fn now(self) -> Now {
        Now { time: Time(self.elapsed()), wall: wall() }
    }

    /// When that time comes, unless the host is suspended first.
    pub fn instant(self, time: Time) -> Instant {
        let left = time.0.saturating_sub(self.elapsed());
        Instant::now() + left
    }
}

impl Suspensions {
    pub fn follow(&mut self) {
        // In this order, a delay between the two readings cannot look like a suspension.
        let since_boot = read(ClockId::CLOCK_BOOTTIME);
        self.note(since_boot.saturating_sub(read(ClockId::CLOCK_MONOTONIC)));
    }

    fn note(&mut self, total: Duration) {
        self.count += u32::from(total > self.total + SHORTEST_SUSPENSION);
        self.total = self.total.max(total);
    }
}

/// Linux has both clocks, so the call cannot fail.
fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).map(Duration::from).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_suspension_counts_once_and_jitter_never() {
        let mut suspensions = Suspensions::default();
        let counts = [0, 1, 0, 5000, 4999, 5001, 9000].map(|asleep_ms| {
            suspensions.note(Duration::from_millis(asleep_ms));
            suspensions.count
        });
        assert_eq!(counts, [0, 0, 0, 1, 1, 1, 2]);
    }
}
