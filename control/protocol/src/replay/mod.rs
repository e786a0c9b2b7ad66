//! What both ends of a replay use. The agent's side is `agent/replay`, and the node's is `node/replay`.
//!
//! Each [`datagram`] has a digest, a [`place`] in a stream is named by the digests before it, and a [`pacer`] sends
//! faster than the source did. A replay travels in numbered [`parts`].

mod datagram;
mod pacer;
mod parts;
mod place;

use std::time::Duration;

use roamcast_wire::replay::Offset;

pub use self::datagram::Datagram;
pub(crate) use self::datagram::Mark;
pub(crate) use self::pacer::Pacer;
pub(crate) use self::parts::Parts;
pub(crate) use self::place::{Found, MAX_CONTEXT, expand, locate, runs};
use crate::Time;

/// An agent ends a replay that the node has not asked to continue for this long.
pub(crate) const REPLAY_TIMEOUT: Duration = Duration::from_secs(1);
/// How long an agent keeps a history for a node at home, which has no binding to run out.
pub(crate) const HOME_LIFETIME: Duration = Duration::from_secs(180);

/// How far back a history goes: two outages in a row, and a registration that needs a retransmission.
pub(crate) fn retention(replay: Duration) -> Duration {
    2 * replay + Duration::from_secs(2)
}

pub(crate) fn offset(start: Time, time: Time) -> Offset {
    let microseconds = time.0.as_micros().cast_signed() - start.0.as_micros().cast_signed();
    microseconds.clamp(Offset::MIN.into(), Offset::MAX.into()) as Offset
}

pub(crate) fn moment(start: Time, offset: Offset) -> Time {
    let distance = Duration::from_micros(offset.unsigned_abs().into());
    if offset < 0 { start.before(distance) } else { start + distance }
}
