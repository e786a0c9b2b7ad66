//! The third step: whether a datagram is new to its group, among feeds that come and go.

mod fingerprint;
mod standby;
mod table;

use roamcast_abi::{GroupState, LANES, Plan, Reason};

pub use self::fingerprint::fingerprint;
pub use self::table::{Lanes, record};
use crate::parse::Frame;
use crate::verdict::Stop;
use crate::{clock, exported, maps};

/// Checks the datagram of `len` bytes at `offset`.
#[inline(always)]
pub fn check<F: Frame>(frame: &F, plan: &Plan, offset: u32, len: u32) -> Result<(), Stop> {
    if plan.lane == Plan::NO_LANE && plan.merged_with == 0 {
        return Ok(());
    }
    let Some(state) = maps::group_state(plan.slot) else { return Ok(()) };
    let now = clock::coarse_ms();
    // A lone feed takes no fingerprint, unless datagrams that started here may still come back by it.
    if plan.merged_with | plan.expected != 0 || now < state.echoes_until {
        Stop::decode(compare_feeds(frame, plan, state, offset, len))?;
    }
    if plan.has(Plan::ORIGIN) {
        raise(&mut state.echoes_until, horizon(now));
    } else {
        note_unrecorded(state, plan, now);
    }
    Ok(())
}

exported! {
    fn compare_feeds [roamcast_xdp_compare, roamcast_tc_compare]
    (frame, plan: *const Plan, state: *mut GroupState, offset: u32, len: u32) -> u32 {
        // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
        let (Some(plan), Some(state)) = (unsafe { (plan.as_ref(), state.as_mut()) }) else { return 0 };
        Stop::encode(compare(frame, plan, state, offset, len))
    }
}

/// Sets a datagram against what the group's other feeds have brought.
#[inline(always)]
fn compare<F: Frame>(frame: &F, plan: &Plan, state: &mut GroupState, offset: u32, len: u32) -> Result<(), Stop> {
    let print = fingerprint(frame, offset);
    warm_up(print, plan, state, clock::coarse_ms())?;
    if plan.standby_term != 0 && plan.standby_term != state.promoted {
        let arrived = clock::exact_ns();
        table::settle(print, plan.lane)?;
        if !standby::takes_over(plan, state, arrived) {
            standby::cache(frame, plan, arrived, offset, len);
            return Err(Stop::drop(Reason::Standby));
        }
    }
    let lanes = Lanes {
        own: plan.lane,
        merged_with: plan.merged_with,
        expected: plan.expected,
        origin: plan.has(Plan::ORIGIN),
    };
    let verdict = record(print, &lanes);
    if plan.has(Plan::PRIMARY) {
        state.primary_heard = clock::exact_ns();
    }
    verdict
}

/// Holds back what a new feed brings while it may have been delivered unrecorded.
#[inline(always)]
fn warm_up(print: u64, plan: &Plan, state: &GroupState, now: u64) -> Result<(), Stop> {
    let blind_until = state.blind_until.get(usize::from(plan.lane));
    if plan.merged_with != 0 && blind_until.is_some_and(|until| now < *until) {
        table::settle(print, plan.lane)?;
        return Err(Stop::drop(Reason::FeedWarming));
    }
    Ok(())
}

/// A feed that later takes a lane which this delivery left no entry for may still bring the
/// datagram, up to the longest skew from now. Until then it only warms up.
#[inline(always)]
fn note_unrecorded(state: &mut GroupState, plan: &Plan, now: u64) {
    let note = now << 8 | u64::from(plan.informed);
    if state.last_note == note {
        return;
    }
    state.last_note = note;
    for lane in 0..LANES {
        if plan.informed & 1 << lane == 0 {
            raise(&mut state.blind_until[lane], horizon(now));
        }
    }
}

#[inline(always)]
fn horizon(now: u64) -> u64 {
    now + u64::from(maps::settings().max_skew_ms)
}

/// Writes only when the clock has ticked, so that CPUs can share the cache line in between.
#[inline(always)]
fn raise(deadline: &mut u64, to: u64) {
    if *deadline < to {
        *deadline = to;
    }
}
