//! The 64-bit NTP time that identifies a message and guards against its replay (RFC 5944 §5.7.1).

use std::time::Duration;

/// Seconds since 1900 in the upper half, and a fraction in the lower. The seconds wrap in 2036, so
/// timestamps compare by their difference and have no total order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    const UNIX_EPOCH_SECONDS: u64 = 2_208_988_800;

    pub fn from_unix(since_epoch: Duration) -> Self {
        Self((Self::UNIX_EPOCH_SECONDS << 32).wrapping_add(units(since_epoch)))
    }

    /// How far this is ahead of `other`, in 2^-32 seconds.
    pub fn since(self, other: Self) -> i64 {
        self.0.wrapping_sub(other.0).cast_signed()
    }

    pub fn shifted(self, by: i64) -> Self {
        Self(self.0.wrapping_add_signed(by))
    }

    pub fn is_after(self, other: Self) -> bool {
        self.since(other) > 0
    }

    pub fn is_within(self, tolerance: Duration, of: Self) -> bool {
        self.since(of).unsigned_abs() <= units(tolerance)
    }

    /// The half by which a reply is matched to its request.
    pub fn fraction(self) -> u32 {
        self.0 as u32
    }

    pub fn with_seconds_of(self, other: Self) -> Self {
        Self(other.0 & !u64::from(u32::MAX) | u64::from(self.fraction()))
    }
}

fn units(duration: Duration) -> u64 {
    (duration.as_secs() << 32) | ((u64::from(duration.subsec_nanos()) << 32) / 1_000_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_survives_the_wrap_of_2036() {
        let before = Timestamp::from_unix(Duration::from_secs(2_085_978_495));
        let after = Timestamp::from_unix(Duration::from_millis(2_085_978_496_500));
        assert_eq!((before.0, after.0), (0xffff_ffff_0000_0000, 0x8000_0000));
        assert!(after.is_after(before) && !before.is_after(after));
        assert!(after.is_within(Duration::from_secs(2), before) && !after.is_within(Duration::from_secs(1), before));
    }
}
