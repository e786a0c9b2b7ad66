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
use crate::{burst, departure, maps};

/// Stands in the place of the Ethernet header between the two programs.
#[repr(C, packed(2))]
#[derive(Clone, Copy)]
struct Stamp {
    first_output: u32,
    arrived_by: u32,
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
        Ok(()) => send(ctx, &arrival, &delivery),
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
fn send(ctx: &XdpContext, arrival: &Arrival, delivery: &Delivery) -> Result<u32, Stop> {
    let (outputs, failed) = (&delivery.outputs, Stop::drop(Reason::NoBuffer));
    if outputs.count > 1 {
        move_head(ctx, arrival.wrapping as i32).ok_or(failed)?;
        departure::rewrite(ctx, ETHERNET, arrival.header.tos, delivery.ttl).ok_or(failed)?;
        let (first_output, arrived_by) = (outputs.first, delivery.arrived_by);
        *ctx.at(0).ok_or(failed)? = Stamp { first_output, arrived_by, serial: burst::add(outputs), kind: Stamp::KIND };
        let redirected = maps::FANOUTS.get(outputs.devmap).map(|devmap| devmap.redirect(0, BPF_F_BROADCAST.into()));
        return if matches!(redirected, Some(Ok(_))) {
            Ok(xdp_action::XDP_REDIRECT)
        } else {
            Err(Stop::drop(Reason::TransmitFailed))
        };
    }

    // A single copy is finished here.
    let (mut index, mut node, mut ttl) = (delivery.direct[0], &Address::NONE, delivery.direct_ttl);
    if outputs.count == 1 {
        let output = maps::OUTPUTS.get(outputs.first).ok_or(failed)?;
        if !departure::takes(output, arrival.header.source, delivery.arrived_by, delivery.scope) {
            return Ok(xdp_action::XDP_DROP);
        }
        (index, node, ttl) = (output.hop, &output.node, delivery.ttl);
    }
    let hop = maps::HOPS.get(index).ok_or(failed)?;
    let is_plain =
        index != Hop::NONE && delivery.direct[1] == Hop::NONE && hop.port != Hop::NO_XDP && hop.unresolved == 0;
    if outputs.count == 0 && !(is_plain && arrival.len() + u32::from(hop.overhead) <= hop.mtu) {
        return Err(Stop::PASS);
    }
    departure::rewrite(ctx, arrival.offset(), arrival.header.tos, ttl).ok_or(failed)?;
    finish(ctx, &arrival.header, arrival.wrapping, index, node)?;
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
    finish(ctx, &datagram, 0, output.hop, &output.node)?;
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
            return Some((index, output.run));
        }
        index = index.wrapping_add(output.run);
    }
    None
}

/// Turns a datagram behind `wrapping` bytes of tunnel header into the frame for a hop.
#[inline(always)]
fn finish(ctx: &XdpContext, datagram: &Ipv4, wrapping: u32, index: u32, node: &Address) -> Result<(), Stop> {
    let Some(hop) = maps::HOPS.get(index).filter(|hop| hop.unresolved == 0) else {
        return Err(Stop::drop(Reason::NoRoute));
    };
    move_head(ctx, wrapping as i32 - departure::headroom(hop, node) as i32)
        .and_then(|()| departure::dress(ctx, datagram, index, hop, node))
        .ok_or(Stop::drop(Reason::NoBuffer))
}

#[inline(always)]
fn move_head(ctx: &XdpContext, by: i32) -> Option<()> {
    // SAFETY: no reference into the frame is held across the call.
    (by == 0 || unsafe { bpf_xdp_adjust_head(ctx.ctx, by) } == 0).then_some(())
}
