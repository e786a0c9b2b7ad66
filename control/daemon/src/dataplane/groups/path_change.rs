//! Lets a feed move between XDP and TC without its datagrams overtaking each other.

use std::time::Duration;

use nix::time::ClockId;
use roamcast_abi::{Outputs, Plan};

use crate::dataplane::maps::pool::SHORTEST_QUARANTINE;

/// Notes in `new` that this plan changes the path of `old`, or that `old` did so just now.
pub(crate) fn note(old: &Plan, new: &mut Plan) {
    let now = ClockId::CLOCK_MONOTONIC_COARSE.now().map_or(Duration::ZERO, Duration::from);
    let is_left_to_tc = |plan: &Plan| plan.has(Plan::KEEP | Plan::NEEDS_TC);
    let (former, settled_ns) = if old.outputs.count == 0 || new.outputs.count == 0 {
        return;
    } else if is_left_to_tc(old) != is_left_to_tc(new) {
        // The old list is given up now, and must not be read once it may have been reused.
        (old.outputs, (now + SHORTEST_QUARANTINE / 2).as_nanos() as u64)
    } else if now < Duration::from_nanos(old.settled_ns) {
        (old.former, old.settled_ns)
    } else {
        return;
    };
    new.flags |= Plan::CHANGED_PATH;
    new.settled_ns = settled_ns;
    // XDP commits to a datagram before it knows whether it takes the exclusive list, which may need TC too.
    new.former = if is_left_to_tc(new) && !new.has(Plan::HAS_EXCLUSIVE) { former } else { Outputs::default() };
}
