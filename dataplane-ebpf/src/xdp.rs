//! The XDP hook.

use aya_ebpf::bindings::{xdp_action, xdp_md};
use aya_ebpf::programs::XdpContext;

use crate::parse::{Frame, Packet};
use crate::verdict::{Delivery, Stop};
use crate::{forward, maps, trace, tx};

#[inline(always)]
pub fn ingress(ctx: &XdpContext) -> u32 {
    let Some(interface) = maps::interface(ctx.ingress_ifindex() as u32) else { return xdp_action::XDP_PASS };
    let mut packet = Packet::on(interface, false);
    match receive(ctx, &mut packet) {
        Ok(action) => action,
        Err(stop) if stop.is_drop() => count_drop(ctx.ctx, &packet, stop),
        // TC sees the frame next and counts it.
        Err(_) => xdp_action::XDP_PASS,
    }
}

#[inline(always)]
fn receive(ctx: &XdpContext, packet: &mut Packet) -> Result<u32, Stop> {
    let mut delivery = Delivery::default();
    packet.parse(ctx)?;
    forward::decide(ctx, packet, &mut delivery)?;
    let action = tx::xdp::send(ctx, packet, &delivery)?;
    packet.count_tunnelled();
    if let Some(totals) = maps::totals() {
        totals.xdp.add(packet.len());
    }
    if let Some(counters) = delivery.group_counters() {
        counters.xdp.add(packet.len());
    }
    Ok(action)
}

/// A call, or the compiler would set out its arguments before each of the checks that can lead here.
#[inline(never)]
fn count_drop(ctx: *mut xdp_md, packet: &Packet, stop: Stop) -> u32 {
    packet.count_tunnelled();
    trace::drop(&packet.header, packet.interface.ifindex, stop);
    stop.count(XdpContext::new(ctx).packet_len());
    xdp_action::XDP_DROP
}
