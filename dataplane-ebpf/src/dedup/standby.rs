//! A standby feed: its latest datagrams are cached, and it takes over when the primary falls silent.

use core::num::NonZeroU32;

use roamcast_abi::{CacheKey, Cached, GroupState, Notice, Plan};

use crate::maps;
use crate::parse::Frame;

/// Notes a datagram that the primary has not brought, and says whether the primary's time is up.
///
/// The timeout runs only from such a datagram, so a stream that merely pauses starts none. `arrived`
/// was read before the dedup table was, so a primary that brings it meanwhile is heard later than that.
#[inline(never)]
pub fn takes_over(plan: &Plan, state: &mut GroupState, arrived: u64) -> bool {
    let settings = maps::settings();
    if state.standby_ahead <= state.primary_heard {
        state.standby_ahead = arrived;
    }
    if arrived.saturating_sub(state.standby_ahead) < u64::from(settings.standby_timeout_us) * 1000 {
        return false;
    }
    // The controller releases the cache and swaps the roles. If its ring is full, the next datagram asks again.
    if maps::notify(&Notice {
        group: plan.key.group,
        subject: plan.standby_term,
        kind: Notice::FAILOVER,
        ..Notice::default()
    }) {
        state.promoted = plan.standby_term;
    }
    true
}

#[inline(never)]
pub fn cache<F: Frame>(frame: &F, plan: &Plan, arrived: u64, offset: u32, len: u32) {
    let Some(state) = maps::group_state(plan.slot) else { return };
    let Some(capacity) = NonZeroU32::new(maps::settings().standby_cache) else { return };
    let Some(cached) = maps::cache_scratch() else { return };
    let last = core::hint::black_box((len as usize).wrapping_sub(1));
    if last >= Cached::CAPACITY || frame.read(offset, &mut cached.datagram[..=last]).is_none() {
        return;
    }
    cached.at = arrived;
    cached.term = plan.standby_term;
    cached.len = len;
    let key = CacheKey { slot: plan.slot, position: state.cached % capacity };
    // By reference, since the value is four times the size of the stack.
    let cached: &Cached = cached;
    if maps::CACHE.insert(key, cached, 0).is_ok() {
        state.cached = state.cached.wrapping_add(1);
    }
}
