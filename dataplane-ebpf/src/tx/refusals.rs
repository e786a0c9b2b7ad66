//! Counts the frames from XDP that a driver refuses, which most drivers leave out of the interface's statistics.
//!
//! The kernel runs a devmap's program on a few frames, hands the rest to the driver, and fires a tracepoint with the
//! number that the driver took. That all happens on one CPU with nothing in between. So the devmap's program notes what
//! it lets through, and the tracepoint's program needs no kernel structure to know the device.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::{RawTracePointContext, XdpContext};

use crate::{maps, sync};

/// The frames that a CPU is about to hand to a driver.
#[repr(C)]
struct Transmission {
    ifindex: u32,
    frames: u32,
}

#[btf_map]
static TRANSMISSIONS: PerCpuArray<Transmission, 1> = PerCpuArray::new();

#[inline(always)]
fn transmission() -> Option<&'static mut Transmission> {
    maps::own(&TRANSMISSIONS, 0)
}

/// Lets a devmap's program pass one more frame to its device.
#[inline(always)]
pub fn note(ifindex: u32) -> u32 {
    if let Some(transmission) = transmission() {
        *transmission = Transmission { ifindex, frames: transmission.frames.wrapping_add(1) };
    }
    xdp_action::XDP_PASS
}

#[inline(always)]
pub fn note_direct(ctx: &XdpContext) -> u32 {
    // SAFETY: a field of the context, which the kernel fills in for devmap programs.
    note(unsafe { (*ctx.ctx).egress_ifindex })
}

/// The tracepoint's own count of drops will not do, since it includes the spare copies that the devmap's program drops.
#[inline(always)]
pub fn settle(ctx: &RawTracePointContext) -> Option<()> {
    let transmission = transmission()?;
    let frames = core::mem::take(&mut transmission.frames);
    let [sent, dropped] = [ctx.arg::<u64>(2) as u32, ctx.arg::<u64>(3) as u32];
    // More than that have added up before this program was attached.
    if frames > sent && frames - sent <= dropped {
        sync::add(maps::refusals(maps::interface(transmission.ifindex)?.slot)?, (frames - sent).into());
    }
    Some(())
}
