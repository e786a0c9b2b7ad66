//! What came of offering one load.

use std::time::Duration;

/// How much later than the end of a trial its last copy may arrive, as a share of its length. Without a limit, a
/// deep queue would hide overload.
const LATENESS: f64 = 0.02;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Trial {
    /// The copies that the frames sent should make.
    pub due: u64,
    pub delivered: u64,
    /// The time over which the frames were offered, or zero if they went back to back.
    pub length: Duration,
    /// From the first frame to the last copy.
    pub elapsed: Duration,
}

impl Trial {
    pub fn lost(&self) -> u64 {
        self.due.saturating_sub(self.delivered)
    }

    pub fn has_passed(&self) -> bool {
        self.lost() == 0 && self.elapsed <= self.length.mul_f64(1.0 + LATENESS)
    }

    /// Copies a second. Duplicates do not raise it, and it is never more than was offered.
    pub fn rate(&self) -> f64 {
        let time = self.elapsed.max(self.length);
        if time.is_zero() { 0.0 } else { self.delivered.min(self.due) as f64 / time.as_secs_f64() }
    }
}
