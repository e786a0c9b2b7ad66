//! Sending with XDP. A datagram that makes one frame is redirected at once, and all others go through the queue.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::programs::XdpContext;
use roamcast_abi::{Address, Batch, Hop, Interface, Queue, Reason};

use super::ip::{encap, fragment};
use super::queue::{self, Job};
use super::{copy, offload};
use crate::maps;
use crate::parse::{Frame, Packet};
use crate::verdict::{Delivery, Stop};

#[inline(always)]
pub fn send(ctx: &XdpContext, packet: &Packet, delivery: &Delivery) -> Result<u32, Stop> {
    if delivery.outputs.count == 0 { to_hop(ctx, packet, delivery) } else { to_outputs(ctx, packet, delivery) }
}

#[inline(always)]
fn to_outputs(ctx: &XdpContext, packet: &Packet, delivery: &Delivery) -> Result<u32, Stop> {
    let outputs = &delivery.outputs;
    prepare(ctx, packet, delivery.ttl, outputs.mtu.into())?;
    let fits = packet.len() <= outputs.mtu.into();
    if outputs.count == 1 && fits && queue::is_clear(delivery.slot, outputs.first_batch) {
        let output = maps::OUTPUTS.get(outputs.first).ok_or(Stop::drop(Reason::NoBuffer))?;
        if !copy::takes(output, packet.header.source(), delivery.arrived_by, delivery.scope) {
            return Ok(xdp_action::XDP_DROP);
        }
        return redirect(ctx, packet, output.hop, &output.node);
    }
    let (skipped, batches) =
        if fits { (0, outputs.whole_batches) } else { (outputs.whole_batches, outputs.fragment_batches) };
    let mut job = Job::new(delivery.slot, outputs.first_batch + u32::from(skipped), batches, delivery.arrived_by);
    job.is_wide = (usize::from(outputs.count) > Queue::NARROW).into();
    queue::enqueue(ctx, packet.offset(), &mut job)
}

/// Unicast, if it takes one copy that needs nothing of the kernel or the controller.
#[inline(always)]
fn to_hop(ctx: &XdpContext, packet: &Packet, delivery: &Delivery) -> Result<u32, Stop> {
    let [index, second] = delivery.direct;
    let hop = maps::HOPS.get(index).ok_or(Stop::drop(Reason::NoBuffer))?;
    if index == Hop::NONE || index == Hop::TREE || second != Hop::NONE || hop.port == Hop::NO_XDP || hop.unresolved != 0
    {
        return Err(Stop::PASS);
    }
    let mtu = hop.mtu.saturating_sub(hop.overhead.into());
    let fits = packet.len() <= mtu;
    let can_be_cut = || {
        fragment::is_allowed(&packet.header, hop, &Address::NONE)
            && hop.most_fragments(packet.len()) <= Batch::UNICAST_FRAMES.into()
    };
    if packet.len() > Queue::MAX_DATAGRAM || !fits && !can_be_cut() {
        return Err(Stop::PASS);
    }
    prepare(ctx, packet, delivery.direct_ttl, mtu)?;
    let slot = index % Queue::UNICAST_SLOTS;
    if fits && queue::is_clear(slot, hop.port) {
        return redirect(ctx, packet, index, &Address::NONE);
    }
    queue::enqueue(ctx, packet.offset(), &mut Job::new(slot, hop.port, 1, index))
}

/// Makes the changes that all copies share. The frame is no longer TC's to decide afterwards.
#[inline(always)]
fn prepare(ctx: &XdpContext, packet: &Packet, ttl: u8, mtu: u32) -> Result<(), Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    let offset = packet.offset();
    copy::rewrite(ctx, offset, packet.header.tos(), ttl).ok_or(failed)?;
    if packet.interface.flags & Interface::VIRTUAL != 0 {
        offload::complete_checksum(ctx, offset).ok_or(failed)?;
    }
    // Bytes behind the datagram must not make the frame too big.
    if ctx.len() > offset as u32 + mtu {
        ctx.set_len(offset as u32 + packet.len()).ok_or(failed)?;
    }
    Ok(())
}

#[inline(always)]
fn redirect(ctx: &XdpContext, packet: &Packet, index: u32, node: &Address) -> Result<u32, Stop> {
    let failed = Stop::drop(Reason::NoBuffer);
    let hop = copy::resolved_hop(index)?;
    let counters = maps::hop_counters(index).ok_or(failed)?;
    ctx.grow_front(encap::headroom(hop, node).wrapping_sub(packet.tunnel_len) as i32).ok_or(failed)?;
    let len = copy::write_headers(ctx, &packet.header, hop, node, counters).ok_or(failed)?;
    counters.sent.add(len);
    maps::PORTS.redirect(hop.port, 0).map_err(|_| Stop::drop(Reason::TransmitFailed))
}
