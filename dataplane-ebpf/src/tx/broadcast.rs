//! One batch of copies. A worker stamps the frame and broadcasts it to a devmap, the kernel clones it for each entry,
//! and the devmap's program gives each clone its headers.
//!
//! The devmap lists each device once for each frame. The program cuts the fragments too, so one broadcast serves links
//! and tunnels of any MTU.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;
use roamcast_abi::{Address, Batch, Hop, Interface, Notice, Reason};

use super::fragment::{self, Cut};
use super::ip::encap;
use super::{copy, refusals};
use crate::compiler::opaque;
use crate::parse::ethernet::ETHERNET;
use crate::parse::ip::Ip;
use crate::parse::scratch;
use crate::parse::{Bytes, Frame};
use crate::verdict::Stop;
use crate::{clock, maps, trace};

/// Stands in the place of the Ethernet header between the two programs.
#[repr(C, packed(2))]
#[derive(Clone, Copy)]
struct CopyHeader {
    batch: u32,
    /// The hop that multicast came by, or that unicast leaves by.
    hop: u32,
    serial: u32,
    /// The bytes between the stamp and the datagram. If it is negative, the datagram starts before the frame does.
    room: i16,
}

const _: () = assert!(size_of::<CopyHeader>() == ETHERNET);

/// Which output the next copy on a device is for. The devmap's program is not told, but one CPU's
/// copies reach each device in order.
#[repr(C)]
struct Cursor {
    ifindex: u32,
    serial: u32,
    output: u32,
    /// The identification of this output's fragments.
    id: u32,
    /// The frames that each output of the batch gets, and those that this one is yet to get.
    frames: u8,
    frames_left: u8,
    /// The batch's outputs on this device.
    outputs: u8,
    /// From one output to the next, or zero until that is chosen.
    step: i8,
    /// Non-zero once this output's copy has been counted as dropped.
    has_failed: u8,
}

/// When this CPU last told the controller of a datagram that is too big, in milliseconds.
#[btf_map]
static LAST_REPORT: PerCpuArray<u32, 1> = PerCpuArray::new();
#[btf_map]
static CURSORS: PerCpuArray<Cursor, { maps::SLOTS }> = PerCpuArray::new();

#[inline(always)]
fn cursor_at(slot: u32) -> Option<&'static mut Cursor> {
    maps::own(&CURSORS, slot)
}

/// Stamps the frame whose datagram is at `offset`, and returns the batch's devmap.
///
/// A broadcast skips a device whose MTU the frame exceeds, even if the copy would be cut down to fit. So the start of
/// such a datagram is left in the frame's headroom, which is cloned too.
#[inline(always)]
pub fn stamp(ctx: &XdpContext, offset: u32, index: u32, hop: u32, serial: u32) -> Option<u32> {
    let batch = maps::BATCHES.get(index)?;
    let spare = i32::from(batch.device_mtu) - (ctx.len() - offset) as i32;
    let room = match spare {
        ..0 => spare.min(-(ETHERNET as i32)),
        _ if spare < batch.headroom.into() => 0,
        _ => batch.headroom.into(),
    };
    let ethernet_at = offset - ETHERNET as u32;
    if room < 0 {
        move_covered_bytes(ctx, ethernet_at + room.unsigned_abs(), ethernet_at)?;
    }
    ctx.grow_front(room - ethernet_at as i32)?;
    *ctx.at(0)? = CopyHeader { batch: index, hop, serial, room: room as i16 };
    Some(batch.devmap.into())
}

/// Saves the bytes of the datagram that the stamp covers, or puts them back.
#[inline(always)]
fn move_covered_bytes(ctx: &XdpContext, from: u32, to: u32) -> Option<()> {
    let mut bytes = [0; size_of::<CopyHeader>()];
    ctx.read(from, &mut bytes)?;
    ctx.write(to, &bytes)
}

#[inline(always)]
pub fn finish_copy(ctx: &XdpContext) -> u32 {
    let Some(stamp) = ctx.at::<CopyHeader>(0).copied() else { return xdp_action::XDP_DROP };
    // SAFETY: a field of the context, which the kernel fills in for devmap programs.
    let ifindex = unsafe { (*ctx.ctx).egress_ifindex };
    let Some(cursor) = advance(&stamp, ifindex) else {
        Stop::drop(Reason::NoRoute).count(ctx.packet_len());
        return xdp_action::XDP_DROP;
    };
    let Err(stop) = finish(ctx, &stamp, cursor) else { return refusals::note(ifindex) };
    if stop != Stop::CONSUMED && cursor.has_failed == 0 {
        cursor.has_failed = 1;
        stop.count(ctx.packet_len());
    }
    xdp_action::XDP_DROP
}

/// The kernel does not flush a device if the last frames for it are all dropped. So an output that needs fewer frames
/// than it gets uses the last ones, and a batch whose last output takes no copy is served backwards.
#[inline(always)]
fn finish(ctx: &XdpContext, stamp: &CopyHeader, cursor: &mut Cursor) -> Result<(), Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    if stamp.room < 0 {
        let hidden = stamp.room.unsigned_abs().into();
        ctx.grow_front(hidden as i32).and_then(|()| move_covered_bytes(ctx, 0, hidden)).ok_or(failed)?;
    }
    // The mask changes nothing, but bounds the value for the verifier.
    let room = opaque(stamp.room.max(0) as usize) & 0x3c;
    let datagram = *ctx.at::<Ip>(ETHERNET + room).ok_or(failed)?;
    let finished = finish_datagram(ctx, stamp, cursor, &datagram, room);
    finished.inspect_err(|stop| trace::drop(&datagram, cursor.ifindex, *stop))
}

/// `room` is the bytes between the stamp and the datagram.
#[inline(always)]
fn finish_datagram(
    ctx: &XdpContext,
    stamp: &CopyHeader,
    cursor: &mut Cursor,
    datagram: &Ip,
    room: usize,
) -> Result<(), Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    let (index, node) = if stamp.is_for_unicast() {
        (stamp.hop, &Address::NONE)
    } else {
        if cursor.step == 0 {
            cursor.step = 1;
            let last = cursor.output.wrapping_add(cursor.outputs.into()).wrapping_sub(1);
            if !takes_copy(last, datagram, stamp.hop) {
                cursor.output = last;
                cursor.step = -1;
            }
        }
        let output = maps::OUTPUTS.get(cursor.output).ok_or(failed)?;
        // Only link-level arrivals have scoped outputs, and for those the scope is the hop they came by.
        if !copy::takes(output, datagram.source(), stamp.hop, stamp.hop) {
            return Err(Stop::CONSUMED);
        }
        (output.hop, &output.node)
    };
    let hop = copy::resolved_hop(index)?;
    let headroom = encap::headroom(hop, node);
    let fits = datagram.total_len() + headroom <= hop.mtu;
    if fits && !cursor.is_at_last_frame() {
        return Err(Stop::CONSUMED);
    }

    let counters = maps::hop_counters(index).ok_or(failed)?;
    ctx.grow_front(headroom.wrapping_sub(room as u32) as i32).ok_or(failed)?;
    let len = copy::write_headers(ctx, datagram, hop, node, counters).ok_or(failed)?;
    if !fits {
        let cut = Cut::of(datagram, index, hop, node).ok_or_else(|| refuse(ctx, hop, cursor))?;
        keep_fragment(ctx, cut, cursor, index, len)?;
    }
    if cursor.is_at_last_frame() && cursor.has_failed == 0 {
        counters.sent.add(len);
    }
    Ok(())
}

#[inline(always)]
fn takes_copy(output: u32, datagram: &Ip, arrived_by: u32) -> bool {
    maps::OUTPUTS.get(output).is_some_and(|output| {
        copy::takes(output, datagram.source(), arrived_by, arrived_by) && copy::resolved_hop(output.hop).is_ok()
    })
}

/// Cuts the copy for a hop, of `len` bytes, down to the fragment whose turn it is.
#[inline(always)]
fn keep_fragment(ctx: &XdpContext, mut cut: Cut, cursor: &mut Cursor, hop: u32, len: u32) -> Result<(), Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    if cut.count > cursor.frames.into() {
        // The hop's MTU has shrunk since the datagram was queued.
        return Err(Stop::drop(Reason::TooBig));
    }
    let nth = cut.count.checked_sub(1 + u32::from(cursor.frames_left)).ok_or(Stop::CONSUMED)?;
    if nth == 0 {
        cursor.id = fragment::next_id(hop, len).ok_or(failed)?;
    }
    cut.id = cursor.id;
    fragment::trim(ctx, &cut, nth).ok_or(failed)
}

/// Has the controller tell the sender of an IPv6 datagram that does not fit a link, at most once a timer tick.
#[inline(never)]
fn refuse(ctx: &XdpContext, hop: &Hop, cursor: &Cursor) -> Stop {
    let report = || {
        let now = clock::coarse_ms() as u32;
        let last_report = maps::own(&LAST_REPORT, 0).filter(|last| **last != now)?;
        *last_report = now;
        let entry = &mut scratch::buffers()?.packet;
        *entry.at(0)? = Notice { kind: Notice::TOO_BIG, subject: hop.mtu, ..Notice::default() };
        let quoted = ctx.packet_len().min(Notice::QUOTED as u32);
        ctx.read(ETHERNET as u32, entry.slice(size_of::<Notice>() as u32, quoted)?)?;
        maps::NOTICES.output_untyped::<[u8]>(&*entry.slice(0, size_of::<Notice>() as u32 + quoted)?, 0).ok()
    };
    if cfg!(feature = "ipv6") && hop.overhead == 0 && cursor.is_at_last_frame() {
        report();
    }
    Stop::drop(Reason::TooBig)
}

impl CopyHeader {
    #[inline(always)]
    fn is_for_unicast(&self) -> bool {
        self.batch < Interface::SLOTS
    }
}

impl Cursor {
    #[inline(always)]
    fn is_at_last_frame(&self) -> bool {
        self.frames_left == 0
    }
}

/// Moves the device's cursor on to this copy.
#[inline(always)]
fn advance(stamp: &CopyHeader, ifindex: u32) -> Option<&'static mut Cursor> {
    let mut cursor = cursor_at(Interface::slot(ifindex, 0))?;
    if cursor.ifindex != ifindex {
        cursor = cursor_at(maps::interface(ifindex)?.slot)?;
    }
    if cursor.serial != stamp.serial || cursor.ifindex != ifindex {
        let batch = maps::BATCHES.get(stamp.batch)?;
        let output = if stamp.is_for_unicast() { 0 } else { first_output_on(batch, ifindex)? };
        let frames = batch.frames_per_output;
        let run = maps::OUTPUTS.get(output)?.run;
        let outputs = run.min((batch.first_output + u32::from(batch.outputs)).wrapping_sub(output)) as u8;
        let serial = stamp.serial;
        *cursor =
            Cursor { ifindex, serial, output, frames, frames_left: frames, id: 0, outputs, step: 0, has_failed: 0 };
    } else if cursor.is_at_last_frame() {
        cursor.output = cursor.output.wrapping_add_signed(cursor.step.into());
        cursor.frames_left = cursor.frames;
        cursor.has_failed = 0;
    }
    cursor.frames_left = cursor.frames_left.wrapping_sub(1);
    Some(cursor)
}

#[inline(always)]
fn first_output_on(batch: &Batch, ifindex: u32) -> Option<u32> {
    roamcast_find_output(batch.first_output, ifindex).checked_sub(1)
}

/// One more than the index of the device's first output from `index` on, or zero.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_find_output(mut index: u32, ifindex: u32) -> u32 {
    for _ in 0..Batch::MAX_FRAMES {
        let Some(output) = maps::OUTPUTS.get(index) else { break };
        if output.ifindex == ifindex {
            return index.wrapping_add(1);
        }
        index = index.wrapping_add(output.run);
    }
    0
}
