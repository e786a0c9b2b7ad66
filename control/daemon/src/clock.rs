//! The two clocks that a state machine is given.

use std::time::Instant;

use roamcast_protocol::{Now, Time};
use roamcast_wire::Timestamp;

pub(crate) fn wall() -> Timestamp {
    Timestamp::from_unix(std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub(crate) fn now(started: Instant) -> Now {
    Now { time: Time(started.elapsed()), wall: wall() }
}
