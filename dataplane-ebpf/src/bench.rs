//! The programs around the one under test in `roamcast bench`: a generator, a sink, and the baselines' parts.
#![no_std]
#![no_main]

use aya_ebpf::bindings::{BPF_F_BROADCAST, TC_ACT_OK, TC_ACT_SHOT, xdp_action};
use aya_ebpf::btf_maps::{Array, DevMap, PerCpuArray, ProgramArray};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_redirect, bpf_xdp_adjust_head};
use aya_ebpf::macros::{btf_map, classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use roamcast_abi::bench::{Head, Load, Tally};

#[btf_map]
static LOAD: Array<Load, 1> = Array::new();
/// The starts of the frames to send, in turn.
#[btf_map]
static HEADS: Array<Head, 1> = Array::new();
#[btf_map]
static TALLY: PerCpuArray<Tally, 1> = PerCpuArray::new();
/// The agent's input, once for each frame of a batch.
#[btf_map]
static BATCH: DevMap<256> = DevMap::new();
/// The agent's output, once for each copy.
#[btf_map]
static COPIES: DevMap<1> = DevMap::new();
#[btf_map]
static SUBJECT: ProgramArray<1> = ProgramArray::new();

/// Turns one frame from a socket into a batch in the agent's ring, as a NIC would fill it.
#[xdp]
pub fn generate(_: XdpContext) -> u32 {
    BATCH.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(xdp_action::XDP_DROP)
}

#[xdp(map = "devmap")]
pub fn vary(ctx: XdpContext) -> u32 {
    Next::take().and_then(|next| next.write(&ctx)).map_or(xdp_action::XDP_DROP, |()| xdp_action::XDP_PASS)
}

/// For a test run with many repeats: makes the frame anew and hands it to the program under test.
#[xdp]
pub fn replay(ctx: XdpContext) -> u32 {
    // Before the helper. After it, the program under test would wait for this, and one that reads no frame would not.
    let Some(next) = Next::take() else { return xdp_action::XDP_ABORTED };
    let grown = core::hint::black_box(ctx.data_end() - ctx.data()) as i32 - next.load.frame_len as i32;
    // SAFETY: no reference into the frame is held.
    if unsafe { bpf_xdp_adjust_head(ctx.ctx, grown) } == 0 && next.write(&ctx).is_some() {
        // SAFETY: it does not return if it succeeds.
        unsafe { SUBJECT.tail_call(&ctx, 0) };
    }
    xdp_action::XDP_ABORTED
}

/// The limit: a redirect or a broadcast with no logic.
#[xdp]
pub fn bare(_: XdpContext) -> u32 {
    let flags = if LOAD.get(0).is_some_and(|load| load.endpoints > 1) { BPF_F_BROADCAST.into() } else { 0 };
    COPIES.redirect(0, flags).unwrap_or(xdp_action::XDP_DROP)
}

#[xdp]
pub fn pass(_: XdpContext) -> u32 {
    xdp_action::XDP_PASS
}

/// The cheapest way into and out of a VXLAN device.
#[classifier]
pub fn shunt(_: TcContext) -> i32 {
    // SAFETY: the helper only notes where the packet goes.
    LOAD.get(0).map_or(TC_ACT_OK, |load| unsafe { bpf_redirect(load.shunt_to, 0) } as i32)
}

#[xdp]
pub fn sink_xdp(ctx: XdpContext) -> u32 {
    let len = core::hint::black_box(ctx.data_end() - ctx.data()) as u32;
    count(ctx.data(), ctx.data_end(), len).map_or(xdp_action::XDP_PASS, |()| xdp_action::XDP_DROP)
}

#[classifier]
pub fn sink_tc(ctx: TcContext) -> i32 {
    count(ctx.data(), ctx.data_end(), ctx.len()).map_or(TC_ACT_OK, |()| TC_ACT_SHOT)
}

/// The frame whose turn it is.
struct Next {
    load: &'static Load,
    head: &'static Head,
    number: u32,
}

impl Next {
    #[inline(always)]
    fn take() -> Option<Self> {
        let (load, tally) = (LOAD.get(0)?, tally()?);
        let turn = tally.generated as u32;
        tally.generated += 1;
        let head = HEADS.get(turn % load.heads.max(1))?;
        let (number, repeat) = (turn / load.repeats.max(1), turn % load.repeats.max(1));
        if load.timed != 0 {
            tally.sent_ns = now();
        }
        Some(Self { load, head, number: core::hint::black_box(number.wrapping_sub(repeat * load.lag)) })
    }

    #[inline(always)]
    fn write(&self, ctx: &XdpContext) -> Option<()> {
        *at(ctx.data(), ctx.data_end())? = *self.head;
        *at(ctx.data() + (self.load.number_at & 0xff) as usize, ctx.data_end())? = self.number;
        Some(())
    }
}

/// `None` for a frame that is not as it should arrive.
#[inline(always)]
fn count(start: usize, end: usize, len: u32) -> Option<()> {
    let (load, tally, frame) = (LOAD.get(0)?, tally()?, at::<[u8; 6]>(start, end)?);
    let address = u32::from_be_bytes(*at(start + usize::from(load.address_at & 0x3f), end)?);
    let station = frame.iter().zip(load.expected_mac).fold(0, |differ, (a, b)| differ | a ^ b);
    if len != load.expected_len || station != 0 || address.wrapping_sub(load.first_address) >= load.addresses {
        return None;
    }
    tally.delivered += 1;
    if load.timed != 0 {
        tally.arrived_ns = now();
    }
    Some(())
}

#[inline(always)]
fn at<T>(start: usize, end: usize) -> Option<&'static mut T> {
    // SAFETY: the bytes lie within the frame, and any bytes are a valid `T`.
    (start + size_of::<T>() <= end).then(|| unsafe { &mut *(start as *mut T) })
}

#[inline(always)]
fn tally() -> Option<&'static mut Tally> {
    // SAFETY: this CPU's own value.
    TALLY.get_ptr_mut(0).map(|tally| unsafe { &mut *tally })
}

#[inline(always)]
fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
