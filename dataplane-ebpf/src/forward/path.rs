//! Whether XDP sends a group's datagram, or leaves it to TC.
//!
//! Each path has its own queues: XDP's workers, and the qdiscs under TC. So when a change of outputs moves a group from
//! one to the other, the old path goes on until it has nothing left that the new one could overtake, or its time is up.

use roamcast_abi::{Outputs, Plan};

use crate::tx::queue;
use crate::{clock, maps};

/// The list that XDP sends to, or `None` for TC. `keep` says that the host's stack wants the datagram too.
#[inline(always)]
pub fn for_xdp(plan: &'static Plan, keep: bool) -> Option<&'static Outputs> {
    let needs_tc = keep || plan.has(Plan::NEEDS_TC);
    if !needs_tc && !plan.has(Plan::CHANGED_PATH) {
        return Some(&plan.outputs);
    }
    let state = maps::group_state(plan.slot)?;
    let now = clock::coarse_ms();
    let is_changing = plan.has(Plan::CHANGED_PATH) && clock::coarse_ns() < plan.settled_ns;
    if needs_tc && is_changing && plan.former.count != 0 && queue::is_waiting(&state.backlog) {
        return Some(&plan.former);
    }
    let is_tc_busy = is_changing && now.saturating_sub(state.left_to_tc_ms) <= queue::STICKY_MS;
    if !needs_tc && !is_tc_busy {
        return Some(&plan.outputs);
    }
    state.left_to_tc_ms = now;
    None
}
