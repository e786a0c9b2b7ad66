//! Sending with XDP: the ingress program stamps a datagram and redirects it, the kernel clones it
//! for each entry of a devmap, and the devmap's program dresses each copy.
//!
//! Every redirect goes through a devmap with that one program. The kernel batches frames by device
//! and runs the program of a batch's first frame on all of them.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action, xdp_md};
use aya_ebpf::helpers::bpf_xdp_adjust_head;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;
use roamcast_abi::{Address, Hop, Interface, Output, Outputs, Reason};

use crate::arrival::Arrival;
use crate::frame::{Bytes, Frame, Headers};
use crate::headers::{ETHERNET, Ethernet};
use crate::ip::{IP, Ip, tunnel};
use crate::verdict::{Delivery, Stop};
use crate::{burst, departure, express, maps};

/// Stands in the place of the Ethernet addresses between the two programs.
#[repr(C)]
#[derive(Clone, Copy)]
struct Stamp {
    first_output: u32,
    arrived_by: u32,
    serial: u32,
}

impl Stamp {
    /// IEEE 802's local experimental EtherType. It never reaches a wire.
    const KIND: u16 = 0x88b5_u16.to_be();
}

/// Which output the next copy on a device is for. The devmap's program is not told, but one CPU's
/// copies reach each device in order.
#[repr(C)]
pub struct Cursor {
    ifindex: u32,
    serial: u32,
    next: u32,
    left: u32,
}

#[inline(always)]
pub fn ingress(ctx: &XdpContext) -> u32 {
    // SAFETY: a field of a reference. Volatile, or the short way would keep a register ready for each of its exits.
    express::forward(ctx).unwrap_or_else(|_| roamcast_long_way(unsafe { core::ptr::read_volatile(&raw const ctx.ctx) }))
}

/// A drop is counted with the packet's `len`.
#[inline(always)]
pub fn action(outcome: Result<u32, Stop>, len: impl FnOnce() -> u32) -> u32 {
    match outcome {
        Ok(action) => action,
        Err(stop) if stop.is_drop() => {
            stop.count(len());
            xdp_action::XDP_DROP
        }
        // TC sees the frame next and counts it.
        Err(_) => xdp_action::XDP_PASS,
    }
}

/// Exported, so that it is verified once, and leaves the registers to the short way. Their frames
/// add up, and with those of merging fill the stack of kernels before 6.9.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_long_way(ctx: *mut xdp_md) -> u32 {
    let ctx = &XdpContext::new(ctx);
    action(long_way(ctx), || ctx.packet_len())
}

#[inline(always)]
fn long_way(ctx: &XdpContext) -> Result<u32, Stop> {
    let interface = maps::interface(ctx.ingress_ifindex() as u32).ok_or(Stop::PASS)?;
    let mut arrival = Arrival::on(interface, false);
    let mut delivery = Delivery::default();
    let outcome = match arrival.decide(ctx, &mut delivery) {
        Ok(()) if delivery.outputs.count == 0 => send_direct(ctx, &arrival, &delivery),
        Ok(()) => {
            let Delivery { outputs, ttl, arrived_by, scope, .. } = &delivery;
            departure::rewrite(ctx, arrival.offset(), arrival.header.tos(), *ttl)
                .ok_or(Stop::drop(Reason::NoBuffer))?;
            send_to_outputs(ctx, &arrival.header, arrival.wrapping, outputs, *arrived_by, *scope)
        }
        Err(stop) => Err(stop),
    };
    if outcome.err().is_none_or(Stop::is_drop) {
        arrival.count_tunnelled();
    }
    if outcome.is_ok() {
        count_forwarded(arrival.len());
        if let Some(counters) = delivery.group_counters() {
            counters.xdp.add(arrival.len());
        }
    }
    outcome
}

#[inline(always)]
pub fn count_forwarded(len: u32) {
    if let Some(totals) = maps::totals() {
        totals.xdp.add(len);
    }
}

/// Sends the datagram that lies `wrapping` bytes behind the Ethernet header to one output or more.
/// The last two arguments are those of [`Delivery`].
#[inline(always)]
fn send_to_outputs(
    ctx: &XdpContext,
    datagram: &Ip,
    wrapping: u32,
    outputs: &Outputs,
    arrived_by: u32,
    scope: u32,
) -> Result<u32, Stop> {
    if outputs.count == 1 {
        let first = maps::OUTPUTS.get(outputs.first).ok_or(Stop::drop(Reason::NoBuffer))?;
        if !departure::takes(first, datagram.source(), arrived_by, scope) {
            return Ok(xdp_action::XDP_DROP);
        }
        return send_one(ctx, datagram, wrapping, first.hop, &first.node);
    }
    broadcast(ctx, wrapping, outputs, arrived_by)
}

#[inline(always)]
pub fn broadcast(ctx: &XdpContext, wrapping: u32, outputs: &Outputs, arrived_by: u32) -> Result<u32, Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    let first = maps::OUTPUTS.get(outputs.first).ok_or(failed)?;
    move_head(ctx, wrapping as i32 - i32::from(first.room)).ok_or(failed)?;
    let stamp = Stamp { first_output: outputs.first, arrived_by, serial: burst::add(outputs) };
    let headers = Headers::of(ctx);
    *headers.at(Ethernet::KIND).ok_or(failed)? = Stamp::KIND;
    *headers.at(0).ok_or(failed)? = stamp;
    match maps::FANOUTS.get(outputs.devmap.into()).map(|devmap| devmap.redirect(0, BPF_F_BROADCAST.into())) {
        Some(Ok(_)) => Ok(xdp_action::XDP_REDIRECT),
        _ => Err(Stop::drop(Reason::TransmitFailed)),
    }
}

/// Unicast, if it takes one copy that needs nothing of the kernel.
#[inline(always)]
fn send_direct(ctx: &XdpContext, arrival: &Arrival, delivery: &Delivery) -> Result<u32, Stop> {
    let ([index, second], failed) = (delivery.direct, Stop::drop(Reason::NoBuffer));
    let hop = maps::HOPS.get(index).ok_or(failed)?;
    let is_plain = index != Hop::NONE
        && index != Hop::TREE
        && second == Hop::NONE
        && hop.port != Hop::NO_XDP
        && hop.unresolved == 0;
    if !is_plain || arrival.len() + u32::from(hop.overhead) > hop.mtu {
        return Err(Stop::PASS);
    }
    departure::rewrite(ctx, arrival.offset(), arrival.header.tos(), delivery.direct_ttl).ok_or(failed)?;
    send_one(ctx, &arrival.header, arrival.wrapping, index, &Address::NONE)
}

/// A single copy is finished here and not broadcast.
#[inline(always)]
fn send_one(ctx: &XdpContext, datagram: &Ip, wrapping: u32, index: u32, node: &Address) -> Result<u32, Stop> {
    let hop = resolved(index)?;
    finish(ctx, datagram, wrapping, index, hop, node)?;
    redirect(hop)
}

/// [`send_one`] for a plan's lone hop, and a datagram that lies in the frame behind a constant `wrapping`.
#[inline(always)]
pub fn send_multicast(
    ctx: &XdpContext,
    headers: &Headers,
    datagram: &Ip,
    wrapping: u32,
    index: u32,
    hop: &Hop,
) -> Result<u32, Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    if hop.overhead == 0 {
        departure::dress_for_link(headers, wrapping as usize, datagram, hop).ok_or(failed)?;
        move_head(ctx, wrapping as i32).ok_or(failed)?;
    } else {
        let id = departure::count_for_tunnel(datagram, index).ok_or(failed)?;
        move_head(ctx, wrapping as i32 - IP as i32).ok_or(failed)?;
        departure::dress_for_tunnel(&Headers::of(ctx), hop, id).ok_or(failed)?;
    }
    redirect(hop)
}

#[inline(always)]
fn redirect(hop: &Hop) -> Result<u32, Stop> {
    maps::PORTS.redirect(hop.port, 0).map_err(|_| Stop::drop(Reason::TransmitFailed))
}

#[inline(always)]
pub fn egress(ctx: &XdpContext) -> Result<u32, Stop> {
    let headers = &Headers::of(ctx);
    headers.at::<u16>(Ethernet::KIND).filter(|kind| **kind == Stamp::KIND).ok_or(Stop::PASS)?;
    let stamp = &*headers.at::<Stamp>(0).ok_or(Stop::PASS)?;
    // SAFETY: a field of the context, which the kernel fills in for devmap programs.
    let ifindex = unsafe { (*ctx.ctx).egress_ifindex };
    let Some(output) = next_output(stamp, ifindex) else {
        warn!(ctx, "a copy reached interface {}, which is not among its group's outputs", ifindex);
        return Err(Stop::drop(Reason::NoRoute));
    };
    if output.is_plain_tunnel != 0 && output.hop != stamp.arrived_by {
        let hop = resolved(output.hop)?;
        let id = headers.at(ETHERNET + IP).and_then(|datagram| departure::count_for_tunnel(datagram, output.hop));
        id.and_then(|id| departure::dress_for_tunnel(headers, hop, id)).ok_or(Stop::drop(Reason::NoBuffer))?;
        return Ok(xdp_action::XDP_PASS);
    }
    // The mask changes nothing, but bounds the value for the verifier.
    let room = core::hint::black_box(u32::from(output.room)) & 0x3c;
    let datagram = *ctx.at::<Ip>(ETHERNET + room as usize).ok_or(Stop::drop(Reason::NoBuffer))?;
    // Only link-level arrivals have scoped outputs, and for those the scope is the hop they came by.
    if !departure::takes(output, datagram.source(), stamp.arrived_by, stamp.arrived_by) {
        return Ok(xdp_action::XDP_DROP);
    }
    finish(ctx, &datagram, room, output.hop, resolved(output.hop)?, &output.node)?;
    Ok(xdp_action::XDP_PASS)
}

#[inline(always)]
fn next_output(stamp: &Stamp, ifindex: u32) -> Option<&'static Output> {
    let mut cursor = maps::cursor(Interface::slot(ifindex, 0))?;
    if cursor.ifindex != ifindex {
        cursor = maps::cursor(maps::interface(ifindex)?.slot)?;
    }
    if cursor.serial != stamp.serial || cursor.left == 0 || cursor.ifindex != ifindex {
        let (next, left) = run_of(stamp.first_output, ifindex)?;
        *cursor = Cursor { ifindex, serial: stamp.serial, next, left };
    }
    let output = maps::OUTPUTS.get(cursor.next)?;
    cursor.next = cursor.next.wrapping_add(1);
    cursor.left = cursor.left.wrapping_sub(1);
    if cursor.left == 0 {
        burst::note_last_copy(stamp.serial);
    }
    Some(output)
}

/// Where a device's outputs start in a list, and how many they are.
#[inline(always)]
fn run_of(mut index: u32, ifindex: u32) -> Option<(u32, u32)> {
    for _ in 0..Outputs::MAX_DEVICES {
        let output = maps::OUTPUTS.get(index)?;
        if output.ifindex == ifindex {
            return Some((index, output.run.into()));
        }
        index = index.wrapping_add(output.run.into());
    }
    None
}

#[inline(always)]
pub fn resolved(index: u32) -> Result<&'static Hop, Stop> {
    maps::HOPS.get(index).filter(|hop| hop.unresolved == 0).ok_or(Stop::drop(Reason::NoRoute))
}

/// Turns a datagram that lies `wrapping` bytes behind the Ethernet header into the frame for a hop.
#[inline(always)]
fn finish(ctx: &XdpContext, datagram: &Ip, wrapping: u32, index: u32, hop: &Hop, node: &Address) -> Result<(), Stop> {
    move_head(ctx, wrapping as i32 - tunnel::headroom(hop, node) as i32)
        .and_then(|()| departure::dress(ctx, datagram, index, hop, node))
        .ok_or(Stop::drop(Reason::NoBuffer))
}

#[inline(always)]
fn move_head(ctx: &XdpContext, by: i32) -> Option<()> {
    // SAFETY: no reference into the frame is held across the call.
    (by == 0 || unsafe { bpf_xdp_adjust_head(ctx.ctx, by) } == 0).then_some(())
}
