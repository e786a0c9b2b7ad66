//! The timer values of RFC 3973 §4.8, and the limits of the tables.

use std::time::Duration;

use roamcast_wire::pim::FOREVER;

/// The override interval that a link uses unless all its routers state their own.
pub(super) const OVERRIDE_INTERVAL: Duration = Duration::from_millis(2500);
pub(super) const PROPAGATION_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PimConfig {
    /// The time between Hellos. Neighbours time out after three and a half periods.
    pub hello_period: Duration,
    pub triggered_hello_delay: Duration,
    pub override_interval: Duration,
    pub propagation_delay: Duration,
    /// How long a Prune holds, and so also the least time between two: `t_limit`.
    pub prune_holdtime: Duration,
    pub graft_retry: Duration,
    /// How often an unanswered Graft is repeated.
    pub graft_retries: u32,
    pub assert_time: Duration,
    pub source_lifetime: Duration,
    /// The State Refresh interval, from 1 to 255 seconds. With `None`, State Refresh is neither sent nor processed.
    pub state_refresh: Option<Duration>,
    /// The least time between two forwarded State Refreshes of one (S,G): `RefreshLimitInterval`.
    pub refresh_limit: Duration,
    /// The most (S,G) entries.
    pub max_sources: usize,
    /// The most neighbours on one interface.
    pub max_neighbours: usize,
}

impl Default for PimConfig {
    fn default() -> Self {
        Self {
            hello_period: Duration::from_secs(30),
            triggered_hello_delay: Duration::from_secs(5),
            override_interval: OVERRIDE_INTERVAL,
            propagation_delay: PROPAGATION_DELAY,
            prune_holdtime: Duration::from_secs(210),
            graft_retry: Duration::from_secs(3),
            // By then the Prune that the Graft would undo has run out.
            graft_retries: 70,
            assert_time: Duration::from_secs(180),
            source_lifetime: Duration::from_secs(210),
            state_refresh: Some(Duration::from_secs(60)),
            refresh_limit: Duration::from_millis(500),
            max_sources: 4096,
            max_neighbours: 64,
        }
    }
}

impl PimConfig {
    /// Keeps periods to what messages can state, and above zero, at which a poll would never end.
    pub(super) fn bounded(self) -> Self {
        Self {
            hello_period: self.hello_period.clamp(Duration::from_millis(10), Duration::from_secs(18_000)),
            state_refresh: self
                .state_refresh
                .map(|every| every.clamp(Duration::from_secs(1), Duration::from_secs(255))),
            ..self
        }
    }

    pub(super) fn refresh_seconds(&self) -> Option<u8> {
        self.state_refresh.map(|interval| u8::try_from(holdtime(interval)).unwrap_or(u8::MAX))
    }
}

/// A hold time in whole seconds, short of the values that mean "at once" and "never".
pub(super) fn holdtime(time: Duration) -> u16 {
    time.as_millis().div_ceil(1000).clamp(1, (FOREVER - 1).into()) as u16
}
