//! Whether a datagram is new to its group, among feeds that come and go.

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};
use roamcast_abi::{GroupState, LANES, Plan, Reason};

use crate::frame::Frame;
use crate::merge::{self, Lanes, Sighting};
use crate::verdict::Stop;
use crate::{clock, maps, standby};

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn roamcast_xdp_admit(ctx: *mut xdp_md, plan: *const Plan, offset: u32, len: u32) -> u32 {
    // SAFETY: the caller's plan, if any.
    Stop::encode(unsafe { plan.as_ref() }.map_or(Ok(()), |plan| admit(&XdpContext::new(ctx), plan, offset, len)))
}

#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn roamcast_tc_admit(skb: *mut __sk_buff, plan: *const Plan, offset: u32, len: u32) -> u32 {
    // SAFETY: the caller's plan, if any.
    Stop::encode(unsafe { plan.as_ref() }.map_or(Ok(()), |plan| admit(&TcContext::new(skb), plan, offset, len)))
}

/// Judges the datagram of `len` bytes at `offset`.
#[inline(always)]
fn admit<F: Frame>(frame: &F, plan: &Plan, offset: u32, len: u32) -> Result<(), Stop> {
    if plan.lane == Plan::NO_LANE && plan.rivals == 0 {
        return Ok(());
    }
    let Some(state) = maps::group_state(plan.slot) else { return Ok(()) };
    let Some(settings) = maps::settings() else { return Ok(()) };
    let now = clock::coarse_ms();
    let origin = plan.has(Plan::ORIGIN);

    // A lone feed skips all this, unless datagrams that started here may still come back by it.
    if plan.rivals | plan.expected != 0 || now < state.echoes_until {
        let print = frame.fingerprint(offset);
        if plan.rivals != 0 && state.blind_until.get(usize::from(plan.lane)).is_some_and(|until| now < *until) {
            verdict(merge::settle(print, plan.lane))?;
            return Err(Stop::drop(Reason::FeedWarming));
        }
        if plan.standby_term != 0 && plan.standby_term != state.promoted {
            let arrived = clock::exact_ns();
            verdict(merge::settle(print, plan.lane))?;
            if !standby::takes_over(plan, state, arrived) {
                standby::cache(frame, plan, arrived, offset, len);
                return Err(Stop::drop(Reason::Standby));
            }
        }
        let lanes = Lanes { own: plan.lane, rivals: plan.rivals, expected: plan.expected, origin };
        let sighting = merge::record(print, &lanes);
        if plan.has(Plan::PRIMARY) {
            state.primary_heard = clock::exact_ns();
        }
        verdict(sighting)?;
    }

    let horizon = now + u64::from(settings.max_skew_ms);
    if origin {
        raise(&mut state.echoes_until, horizon);
    } else {
        note_unrecorded(state, plan, horizon);
    }
    Ok(())
}

#[inline(always)]
fn verdict(sighting: Sighting) -> Result<(), Stop> {
    match sighting {
        Sighting::Original => Ok(()),
        Sighting::Duplicate => Err(Stop::drop(Reason::Duplicate)),
        Sighting::Echo => Err(Stop::drop(Reason::Echo)),
    }
}

/// A feed that later takes a lane which this delivery left no sighting for may still bring the
/// datagram, up to the longest skew from now. Until then it only warms up.
#[inline(always)]
fn note_unrecorded(state: &mut GroupState, plan: &Plan, horizon: u64) {
    let informed = plan.rivals | plan.expected | 1 << (plan.lane & 7);
    for lane in 0..LANES {
        if informed & 1 << lane == 0 {
            raise(&mut state.blind_until[lane], horizon);
        }
    }
}

/// Writes only when the clock has ticked, so that CPUs can share the cache line in between.
#[inline(always)]
fn raise(deadline: &mut u64, to: u64) {
    if *deadline < to {
        *deadline = to;
    }
}
