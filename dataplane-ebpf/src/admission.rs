//! Whether a datagram is new to its group, among feeds that come and go.

use core::num::NonZeroU64;

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};
use roamcast_abi::{GroupState, LANES, Plan, Reason};

use crate::frame::Frame;
use crate::sighting::Lanes;
use crate::verdict::{Stop, require};
use crate::{clock, maps, merge, standby};

/// Judges the datagram of `len` bytes at `offset`.
#[inline(always)]
pub fn judge<F: Frame>(frame: &F, plan: &Plan, offset: u32, len: u32) -> Result<(), Stop> {
    if plan.lane == Plan::NO_LANE && plan.rivals == 0 {
        return Ok(());
    }
    let Some(state) = maps::group_state(plan.slot) else { return Ok(()) };
    let now = clock::coarse_ms();
    // A lone feed takes no fingerprint, unless datagrams that started here may still come back by it.
    if plan.rivals | plan.expected != 0 || now < state.echoes_until {
        frame.compare(plan, state, offset, len)?;
    }
    if plan.has(Plan::ORIGIN) {
        raise(&mut state.echoes_until, horizon(now));
    } else {
        note_unrecorded(state, plan, now);
    }
    Ok(())
}

/// [`judge`] with no call, for a tunnel's plain plan. The datagram's fingerprint is there if the plan has rivals.
/// The outer error is `Stop::LATER`, with nothing changed, for a feed that has no lane, is warming up, or is alone and
/// may bring echoes.
#[inline(always)]
pub fn judge_in_line(plan: &Plan, print: Option<NonZeroU64>) -> Result<Result<(), Stop>, Stop> {
    let (state, now) = (maps::group_state(plan.slot).ok_or(Stop::LATER)?, clock::coarse_ms());
    // The remainder changes nothing, but bounds the index for an old verifier.
    require(plan.lane != Plan::NO_LANE && now >= state.blind_until[usize::from(plan.lane) % LANES])?;
    let verdict = if let Some(print) = print {
        let lanes = Lanes { own: plan.lane, rivals: plan.rivals, expected: 0, origin: false };
        conclude(merge::record_in_line(print.get(), &lanes, now), plan, state)
    } else {
        Ok(require(plan.rivals == 0 && now >= state.echoes_until)?)
    };
    Ok(verdict.inspect(|()| note_unrecorded(state, plan, now)))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn roamcast_xdp_compare(
    ctx: *mut xdp_md,
    plan: *const Plan,
    state: *mut GroupState,
    offset: u32,
    len: u32,
) -> u32 {
    // SAFETY: the caller's plan and state, if any.
    let (Some(plan), Some(state)) = (unsafe { (plan.as_ref(), state.as_mut()) }) else { return 0 };
    Stop::encode(compare(&XdpContext::new(ctx), plan, state, offset, len))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn roamcast_tc_compare(
    skb: *mut __sk_buff,
    plan: *const Plan,
    state: *mut GroupState,
    offset: u32,
    len: u32,
) -> u32 {
    // SAFETY: the caller's plan and state, if any.
    let (Some(plan), Some(state)) = (unsafe { (plan.as_ref(), state.as_mut()) }) else { return 0 };
    Stop::encode(compare(&TcContext::new(skb), plan, state, offset, len))
}

/// Sets a datagram against what the group's other feeds have brought.
#[inline(always)]
fn compare<F: Frame>(frame: &F, plan: &Plan, state: &mut GroupState, offset: u32, len: u32) -> Result<(), Stop> {
    let print = frame.fingerprint(offset);
    warm_up(print, plan, state, clock::coarse_ms())?;
    if plan.standby_term != 0 && plan.standby_term != state.promoted {
        let arrived = clock::exact_ns();
        merge::settle(print, plan.lane)?;
        if !standby::takes_over(plan, state, arrived) {
            standby::cache(frame, plan, arrived, offset, len);
            return Err(Stop::drop(Reason::Standby));
        }
    }
    let lanes = Lanes { own: plan.lane, rivals: plan.rivals, expected: plan.expected, origin: plan.has(Plan::ORIGIN) };
    conclude(merge::record(print, &lanes), plan, state)
}

/// Holds back what a new feed brings while it may have been delivered unrecorded.
#[inline(always)]
fn warm_up(print: u64, plan: &Plan, state: &GroupState, now: u64) -> Result<(), Stop> {
    let blind_until = state.blind_until.get(usize::from(plan.lane));
    if plan.rivals != 0 && blind_until.is_some_and(|until| now < *until) {
        merge::settle(print, plan.lane)?;
        return Err(Stop::drop(Reason::FeedWarming));
    }
    Ok(())
}

#[inline(always)]
fn conclude(sighting: Result<(), Stop>, plan: &Plan, state: &mut GroupState) -> Result<(), Stop> {
    if plan.has(Plan::PRIMARY) {
        state.primary_heard = clock::exact_ns();
    }
    sighting
}

/// A feed that later takes a lane which this delivery left no sighting for may still bring the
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
