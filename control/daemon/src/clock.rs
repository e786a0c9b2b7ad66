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

/// Turns the BPF programs' times of arrival into a state machine's, which histories are sorted and searched by.
#[derive(Default)]
pub(crate) struct Arrivals {
    now: Time,
    /// The programs' clock, `CLOCK_MONOTONIC`, as read just after `now`.
    monotonic: Duration,
    latest: Time,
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

impl Arrivals {
    pub fn follow(&mut self, clock: Clock) {
        self.now = Time(clock.elapsed());
        self.monotonic = read(ClockId::CLOCK_MONOTONIC);
    }

    /// The result never goes backwards, though the clocks may be read far apart, and CPUs record out of turn.
    pub fn next(&mut self, at: Duration) -> Time {
        self.latest = self.latest.max(self.now.before(self.monotonic.saturating_sub(at)));
        self.latest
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

    #[test]
    fn a_delay_between_reading_the_clocks_puts_no_arrival_before_an_earlier_one() {
        let ms = Duration::from_millis;
        let mut arrivals = Arrivals::default();
        let times = [(100, 1100, 1098), (101, 1106, 1099), (110, 1110, 1107)].map(|(now, monotonic, at)| {
            (arrivals.now, arrivals.monotonic) = (Time(ms(now)), ms(monotonic));
            arrivals.next(ms(at)).0
        });
        assert_eq!(times, [98, 98, 107].map(ms));
    }
}
