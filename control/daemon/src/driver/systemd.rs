//! Notifications for systemd. They do nothing where it does not listen.

use sd_notify::NotifyState;

/// How long the tables of the largest agent may take to build.
const LONG_STEP_MICROSECONDS: u32 = 120_000_000;

pub(super) fn tell(state: NotifyState<'_>) {
    sd_notify::notify(&[state]).unwrap_or_else(|error| log::debug!("cannot notify systemd: {error}"));
}

/// Keeps the watchdog from ending the daemon before the event loop's next turn.
pub(super) fn announce_long_step() {
    tell(NotifyState::ExtendTimeoutUsec(LONG_STEP_MICROSECONDS));
}
