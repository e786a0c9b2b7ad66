//! The programs around the one under test in `roamcast bench`: a generator, a sink, and the baselines' parts.
#![no_std]
#![no_main]

use aya_ebpf::bindings::{BPF_F_BROADCAST, TC_ACT_OK, TC_ACT_SHOT, xdp_action};
use aya_ebpf::btf_maps::{Array, DevMap, PerCpuArray, ProgramArray};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_adjust_tail};
use aya_ebpf::macros::{btf_map, classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use roamcast_abi::bench::{Head, Load, SinkCounters};

#[btf_map]
static LOAD: Array<Load, 1> = Array::new();
/// The starts of the frames to send, in turn.
#[btf_map]
static HEADS: Array<Head, 1> = Array::new();
/// The count of generated frames, which decides the next one.
#[btf_map]
static SEQUENCE: PerCpuArray<u32, 1> = PerCpuArray::new();
#[btf_map]
static SINK_COUNTERS: PerCpuArray<SinkCounters, 1> = PerCpuArray::new();
/// The agent's input, once for each frame of a poll.
#[btf_map]
static POLL: DevMap<256> = DevMap::new();
/// The agent's output, once for each copy.
#[btf_map]
static COPIES: DevMap<1> = DevMap::new();
#[btf_map]
static DUT: ProgramArray<1> = ProgramArray::new();

/// Turns one frame from a socket into a poll's frames in the agent's ring, as a NIC would fill it.
#[xdp]
pub fn generate(_: XdpContext) -> u32 {
    if let Some(counters) = counters().filter(|counters| counters.first_sent_ns == 0) {
        counters.first_sent_ns = now();
    }
    let frames = LOAD.get(0).map_or(1, |load| load.frames_per_poll);
    POLL.redirect(0, redirect_flags(frames)).unwrap_or(xdp_action::XDP_DROP)
}

/// Makes each frame of a poll the next of the stream.
#[xdp(map = "devmap")]
pub fn vary(ctx: XdpContext) -> u32 {
    let Some(next) = Next::take() else { return xdp_action::XDP_DROP };
    let written = next.write(&ctx).and_then(|()| next.finish_fragment(&ctx));
    written.map_or(xdp_action::XDP_DROP, |()| xdp_action::XDP_PASS)
}

/// For a test run with many repeats: makes the frame anew and hands it to the program under test.
#[xdp]
pub fn replay(ctx: XdpContext) -> u32 {
    // Before the helper. After it, the program under test would wait for this, and one that reads no frame would not.
    let Some(next) = Next::take() else { return xdp_action::XDP_ABORTED };
    let grown = frame_len(&ctx) as i32 - next.load.sent_lens[0] as i32;
    // SAFETY: no reference into the frame is held.
    if unsafe { bpf_xdp_adjust_head(ctx.ctx, grown) } == 0 && next.write(&ctx).is_some() {
        // SAFETY: it does not return if it succeeds.
        unsafe { DUT.tail_call(&ctx, 0) };
    }
    xdp_action::XDP_ABORTED
}

/// The limit: a redirect or a broadcast with no logic.
#[xdp]
pub fn bare(_: XdpContext) -> u32 {
    let copies = LOAD.get(0).map_or(1, |load| load.endpoints);
    COPIES.redirect(0, redirect_flags(copies)).unwrap_or(xdp_action::XDP_DROP)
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
    count(ctx.data(), ctx.data_end(), frame_len(&ctx)).map_or(xdp_action::XDP_PASS, |()| xdp_action::XDP_DROP)
}

#[classifier]
pub fn sink_tc(ctx: TcContext) -> i32 {
    count(ctx.data(), ctx.data_end(), ctx.len()).map_or(TC_ACT_OK, |()| TC_ACT_SHOT)
}

/// The next frame of the stream.
struct Next {
    load: &'static Load,
    head: &'static Head,
    /// The datagram's number, which is the same in every feed.
    number: u32,
    /// Zero, or one for a second fragment.
    fragment: u32,
}

impl Next {
    #[inline(always)]
    fn take() -> Option<Self> {
        let load = LOAD.get(0)?;
        // SAFETY: this CPU's own value.
        let sequence = unsafe { &mut *SEQUENCE.get_ptr_mut(0)? };
        let frame = *sequence;
        *sequence = frame.wrapping_add(1);

        let head = HEADS.get(frame % load.heads.max(1))?;
        let fragment_bits = u32::from(load.sent_lens[1] != 0);
        let packet = frame >> fragment_bits;
        let feeds = load.feeds.max(1);
        let number = (packet / feeds).wrapping_sub(packet % feeds * load.lag);
        Some(Self { load, head, number: core::hint::black_box(number), fragment: frame & fragment_bits })
    }

    #[inline(always)]
    fn write(&self, ctx: &XdpContext) -> Option<()> {
        *at(ctx.data(), ctx.data_end())? = *self.head;
        *at(ctx.data() + (self.load.number_at & 0xff) as usize, ctx.data_end())? = self.number;
        Some(())
    }

    /// Gives a fragment its identification, which is zero in its head, and cuts it to its length.
    #[inline(always)]
    fn finish_fragment(&self, ctx: &XdpContext) -> Option<()> {
        // Offsets from the start of the frame, in 16-bit words.
        const ETHER_TYPE: usize = 6;
        const IPV4_ID: usize = 9;
        const IPV4_CHECKSUM: usize = 12;
        const IPV6_ID: usize = 29;
        const IPV4: u16 = 0x0800;

        let [first_len, second_len] = self.load.sent_lens;
        if second_len == 0 {
            return Some(());
        }
        let words: &mut [u16; 32] = at(ctx.data(), ctx.data_end())?;
        let id = (self.number as u16).to_be();
        if words[ETHER_TYPE] == IPV4.to_be() {
            // RFC 1624 §3.
            let sum = u32::from(!words[IPV4_CHECKSUM]) + u32::from(id);
            words[IPV4_CHECKSUM] = !((sum + (sum >> 16)) as u16);
            words[IPV4_ID] = id;
        } else {
            words[IPV6_ID] = ((self.number >> 16) as u16).to_be();
            words[IPV6_ID + 1] = id;
        }
        let len = if self.fragment == 0 { first_len } else { second_len };
        // SAFETY: no reference into the frame is used afterwards.
        (unsafe { bpf_xdp_adjust_tail(ctx.ctx, len as i32 - frame_len(ctx) as i32) } == 0).then_some(())
    }
}

/// `None` for a frame that is not as it should arrive.
#[inline(always)]
fn count(start: usize, end: usize, len: u32) -> Option<()> {
    let load = LOAD.get(0)?;
    let counters = counters()?;
    let mac: &[u8; 6] = at(start, end)?;
    let address = u32::from_be_bytes(*at(start + usize::from(load.address_at & 0x3f), end)?);
    let mac_difference = mac.iter().zip(load.expected_mac).fold(0, |difference, (a, b)| difference | a ^ b);
    let is_addressed = mac_difference == 0 && address.wrapping_sub(load.first_address) < load.addresses;
    let arrived = if is_addressed && len == load.expected_lens[0] {
        &mut counters.arrived[0]
    } else if is_addressed && len == load.expected_lens[1] {
        &mut counters.arrived[1]
    } else {
        counters.unexpected += 1;
        return None;
    };
    if *arrived as u32 & load.clock_mask == 0 {
        counters.last_arrived_ns = now();
    }
    *arrived += 1;
    Some(())
}

/// A broadcast walks the whole devmap, which a single frame is spared.
#[inline(always)]
fn redirect_flags(frames: u32) -> u64 {
    if frames > 1 { BPF_F_BROADCAST.into() } else { 0 }
}

#[inline(always)]
fn frame_len(ctx: &XdpContext) -> u32 {
    core::hint::black_box(ctx.data_end() - ctx.data()) as u32
}

#[inline(always)]
fn at<T>(start: usize, end: usize) -> Option<&'static mut T> {
    // SAFETY: the bytes lie within the frame, and any bytes are a valid `T`.
    (start + size_of::<T>() <= end).then(|| unsafe { &mut *(start as *mut T) })
}

#[inline(always)]
fn counters() -> Option<&'static mut SinkCounters> {
    // SAFETY: this CPU's own value.
    SINK_COUNTERS.get_ptr_mut(0).map(|counters| unsafe { &mut *counters })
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
