//! Sending with XDP: the ingress program stamps a datagram and redirects it, the kernel clones it
//! for each entry of a devmap, and the devmap's program dresses each copy.
//!
//! Every redirect goes through a devmap with that one program. The kernel batches frames by device
//! and runs the program of a batch's first frame on all of them.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action};
use aya_ebpf::helpers::bpf_xdp_adjust_head;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::warn;
use roamcast_abi::{Address, Hop, Output, Outputs, Reason};

use crate::arrival::Arrival;
use crate::frame::Frame;
use crate::headers::{ETHERNET, Ipv4};
use crate::verdict::{Delivery, Stop};
use crate::{departure, maps};

/// Stands in the place of the Ethernet header between the two programs.
#[repr(C, packed(2))]
#[derive(Clone, Copy)]
struct Stamp {
    first_output: u32,
    arrived_by: u32,
    /// Tells one frame's copies from the next frame's.
    serial: u32,
    kind: u16,
}

impl Stamp {
    /// IEEE 802's local experimental EtherType. It never reaches a wire.
    const KIND: u16 = 0x88b5_u16.to_be();
}

/// Which output the next copy on a device is for. The devmap's program is not told, but one CPU's
/// copies reach each device in order.
#[repr(C)]
pub struct Cursor {
    serial: u32,
    next: u32,
    left: u32,
}

#[inline(always)]
pub fn ingress(ctx: &XdpContext) -> Result<u32, Stop> {
    let interface = maps::interface(ctx.ingress_ifindex() as u32).ok_or(Stop::PASS)?;
    let mut arrival = Arrival::on(interface, maps::settings().ok_or(Stop::PASS)?, false);
    let mut delivery = Delivery::default();
    let outcome = match arrival.decide(ctx, &mut delivery) {
        Ok(()) if delivery.outputs.count != 0 => fan_out(ctx, &arrival, &delivery),
        Ok(()) => send_direct(ctx, &arrival, &delivery),
        Err(stop) => Err(stop),
    };
    if outcome.err().is_none_or(Stop::is_drop) {
        arrival.count_tunnelled();
    }
    if outcome.is_ok() {
        if let Some(totals) = maps::totals() {
            totals.xdp.add(arrival.len());
        }
        if let Some(counters) = delivery.group_counters() {
            counters.xdp.add(arrival.len());
        }
    }
    outcome
}

#[inline(always)]
fn fan_out(ctx: &XdpContext, arrival: &Arrival, delivery: &Delivery) -> Result<u32, Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    let serials = maps::serials().ok_or(failed)?;
    serials.frame = serials.frame.wrapping_add(1);
    let outputs = &delivery.outputs;
    let stamp = Stamp {
        first_output: outputs.first,
        arrived_by: delivery.arrived_by,
        serial: serials.frame,
        kind: Stamp::KIND,
    };
    move_head(ctx, arrival.wrapping as i32).ok_or(failed)?;
    departure::rewrite(ctx, arrival.header.tos, delivery.ttl).ok_or(failed)?;
    *ctx.at(0).ok_or(failed)? = stamp;

    let redirected = if outputs.count == 1 {
        maps::PORTS.redirect(outputs.devmap, 0).ok()
    } else {
        maps::FANOUTS.get(outputs.devmap).and_then(|devmap| devmap.redirect(0, BPF_F_BROADCAST.into()).ok())
    };
    redirected.ok_or(Stop::drop(Reason::TransmitFailed))
}

/// Sends a single copy, if XDP can.
#[inline(always)]
fn send_direct(ctx: &XdpContext, arrival: &Arrival, delivery: &Delivery) -> Result<u32, Stop> {
    let [index, second] = delivery.direct;
    let hop = maps::HOPS.get(index).ok_or(Stop::PASS)?;
    let fits = arrival.len() + u32::from(hop.overhead) <= hop.mtu;
    if index == Hop::NONE || second != Hop::NONE || hop.port == Hop::NO_XDP || hop.unresolved != 0 || !fits {
        return Err(Stop::PASS);
    }
    let failed = Stop::drop(Reason::NoBuffer);
    move_head(ctx, arrival.wrapping as i32).ok_or(failed)?;
    departure::rewrite(ctx, arrival.header.tos, delivery.direct_ttl).ok_or(failed)?;
    finish(ctx, &arrival.header, index, &Address::NONE)?;
    maps::PORTS.redirect(hop.port, 0).map_err(|_| Stop::drop(Reason::TransmitFailed))
}

#[inline(always)]
pub fn egress(ctx: &XdpContext) -> Result<u32, Stop> {
    let stamp = *ctx.at::<Stamp>(0).ok_or(Stop::PASS)?;
    if stamp.kind != Stamp::KIND {
        return Err(Stop::PASS);
    }
    let datagram = *ctx.at::<Ipv4>(ETHERNET).ok_or(Stop::drop(Reason::NoBuffer))?;
    // SAFETY: a field of the context, which the kernel fills in for devmap programs.
    let ifindex = unsafe { (*ctx.ctx).egress_ifindex };
    let Some(output) = next_output(&stamp, ifindex) else {
        warn!(ctx, "a copy reached interface {}, which is not among its group's outputs", ifindex);
        return Err(Stop::drop(Reason::NoRoute));
    };
    // Only link-level arrivals have scoped outputs, and for those the scope is the hop they came by.
    if !departure::takes(output, datagram.source, stamp.arrived_by, stamp.arrived_by) {
        return Ok(xdp_action::XDP_DROP);
    }
    finish(ctx, &datagram, output.hop, &output.node)?;
    Ok(xdp_action::XDP_PASS)
}

#[inline(always)]
fn next_output(stamp: &Stamp, ifindex: u32) -> Option<&'static Output> {
    let cursor = maps::cursor(maps::interface(ifindex)?.slot)?;
    if cursor.serial != stamp.serial || cursor.left == 0 {
        let (next, left) = run_of(stamp.first_output, ifindex)?;
        *cursor = Cursor { serial: stamp.serial, next, left };
    }
    let output = maps::OUTPUTS.get(cursor.next)?;
    cursor.next = cursor.next.wrapping_add(1);
    cursor.left = cursor.left.wrapping_sub(1);
    Some(output)
}

/// Where a device's outputs start in a list, and how many they are.
#[inline(always)]
fn run_of(mut index: u32, ifindex: u32) -> Option<(u32, u32)> {
    for _ in 0..Outputs::MAX_DEVICES {
        let output = maps::OUTPUTS.get(index)?;
        if output.ifindex == ifindex {
            return Some((index, output.run));
        }
        index = index.wrapping_add(output.run);
    }
    None
}

/// Turns a bare datagram into the frame for a hop.
#[inline(always)]
fn finish(ctx: &XdpContext, datagram: &Ipv4, index: u32, node: &Address) -> Result<(), Stop> {
    let Some(hop) = maps::HOPS.get(index).filter(|hop| hop.unresolved == 0) else {
        return Err(Stop::drop(Reason::NoRoute));
    };
    move_head(ctx, -(departure::headroom(hop, node) as i32))
        .and_then(|()| departure::dress(ctx, datagram, index, hop, node))
        .ok_or(Stop::drop(Reason::NoBuffer))
}

#[inline(always)]
fn move_head(ctx: &XdpContext, by: i32) -> Option<()> {
    // SAFETY: no reference into the frame is held across the call.
    (by == 0 || unsafe { bpf_xdp_adjust_head(ctx.ctx, by) } == 0).then_some(())
}
