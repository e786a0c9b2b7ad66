//! The TC hooks, which serve whatever XDP leaves.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_clone_redirect;
use aya_ebpf::programs::TcContext;
use roamcast_abi::{Hop, Interface, OWN_MARK, Reason, Role, SlowPath};

use crate::parse::ethernet::{Ethernet, MacAddress};
use crate::parse::ip::control;
use crate::parse::{Bytes, Frame, HEADERS, Packet, fields, point_to_point, protocol, segments, vlan};
use crate::tx::tc::Transmitter;
use crate::verdict::Stop;
use crate::{forward, maps, trace};

/// `pkt_type` of the copy that a sender's own sockets get.
const PACKET_LOOPBACK: u32 = 5;

#[inline(always)]
pub fn action(ctx: &TcContext, outcome: Result<i32, Stop>) -> i32 {
    outcome.unwrap_or_else(|stop| {
        stop.count(ctx.packet_len());
        // Not `TC_ACT_OK`, which would keep the frame from the router's other filters.
        if stop.is_drop() { TC_ACT_SHOT } else { TC_ACT_UNSPEC }
    })
}

#[inline(always)]
pub fn ingress(ctx: &TcContext) -> Result<i32, Stop> {
    let skb = fields(ctx);
    if vlan::is_tagged(ctx) || skb.pkt_type == PACKET_LOOPBACK {
        return Err(Stop::PASS);
    }
    let mut interface = maps::interface(skb.ifindex).ok_or(Stop::PASS)?;
    if interface.flags & Interface::POINT_TO_POINT != 0 {
        point_to_point::add_header(ctx)?;
    }
    ctx.expose(HEADERS);
    if control::is_muted_arp(ctx, interface) {
        return Err(Stop::drop(Reason::ArpWhileAway));
    }
    if interface.role == Role::TAP
        && let Some(ethernet) = ctx.at::<Ethernet>(0)
        && let Some(ifindex) = SlowPath::interface(ethernet.source.octets())
    {
        interface = maps::interface(ifindex).unwrap_or(interface);
    }
    receive(ctx, interface, false)
}

/// Sees what the host's own stack sends: multicast on any interface, and everything on the tap. The tap also brings the
/// segments of a GSO packet, which count as that packet's interface and direction.
#[inline(always)]
pub fn egress(ctx: &TcContext) -> i32 {
    let skb = fields(ctx);
    let Some(mut interface) = maps::interface(skb.ifindex) else { return TC_ACT_UNSPEC };
    let forwarded = skb.ingress_ifindex != 0 || skb.mark == OWN_MARK || skb.vlan_present != 0;
    if interface.role != Role::TAP && forwarded {
        return TC_ACT_UNSPEC;
    }
    if interface.flags & Interface::POINT_TO_POINT != 0
        && let Err(stop) = point_to_point::add_header_outbound(ctx)
    {
        return action(ctx, Err(stop));
    }
    ctx.expose(HEADERS);
    let mut outbound = true;
    if interface.role == Role::TAP {
        if is_for_controller(ctx) {
            return TC_ACT_UNSPEC;
        }
        if let Some(state) = segments::in_progress() {
            state.segments += 1;
            outbound = state.outbound != 0;
            interface = maps::interface(state.ifindex).unwrap_or(interface);
        }
    }
    match action(ctx, receive(ctx, interface, outbound)) {
        TC_ACT_UNSPEC => leave_to_stack(ctx.skb.skb),
        action => action,
    }
}

/// Lets a packet on the egress hook go on as the stack meant it to.
#[inline(never)]
fn leave_to_stack(skb: *mut __sk_buff) -> i32 {
    let ctx = &TcContext::new(skb);
    // A segment's copy may come by another interface's hook too, inside a device such as PPPoE.
    if let Some(state) = segments::in_progress().filter(|_| fields(ctx).ifindex == maps::settings().tap) {
        // The stack gets the GSO packet itself.
        state.kept += 1;
        return TC_ACT_SHOT;
    }
    let has_added_header = |interface: &Interface| interface.flags & Interface::POINT_TO_POINT != 0;
    if maps::interface(fields(ctx).ifindex).is_some_and(has_added_header) {
        point_to_point::resend(ctx)
    } else {
        TC_ACT_UNSPEC
    }
}

#[inline(always)]
fn receive(ctx: &TcContext, interface: &'static Interface, outbound: bool) -> Result<i32, Stop> {
    let mut sender = Transmitter::default();
    decide(ctx.skb.skb, interface, outbound, &mut sender)?;
    sender.send(ctx)
}

/// A call, so that the packet is off the stack while the copies are sent.
#[inline(never)]
fn decide(
    skb: *mut __sk_buff,
    interface: &'static Interface,
    outbound: bool,
    sender: &mut Transmitter,
) -> Result<(), Stop> {
    let ctx = &TcContext::new(skb);
    let mut packet = Packet::on(interface, outbound);
    let delivery = &mut sender.delivery;
    let mut decided = packet.parse(ctx);
    if decided.is_ok() {
        segments::split(ctx, &packet)?;
        decided = forward::decide(ctx, &packet, delivery);
    }
    if maps::settings().checks_reverse_path != 0 && decided == Err(Stop::HOLD) {
        return Err(hold(ctx, &packet));
    }
    if !matches!(decided, Err(Stop::PASS)) {
        packet.count_tunnelled();
    }
    decided.inspect_err(|stop| trace::drop(&packet.header, interface.ifindex, *stop))?;
    // The stack meant its own multicast for this interface as well, unless that is only the tap.
    delivery.keep |= u16::from(outbound && interface.role != Role::TAP);
    if delivery.direct[0] == Hop::NONE && delivery.outputs.count == 0 {
        return Err(Stop::PASS);
    }

    #[cfg(feature = "ipv6")]
    if maps::settings().is_node != 0 && outbound {
        crate::tx::ip::readdress::for_way_out(ctx, delivery)?;
    }

    if let Some(totals) = maps::totals() {
        totals.tc.add(packet.len());
    }
    if let Some(counters) = delivery.group_counters() {
        counters.tc.add(packet.len());
        if packet.is_tunnelled() && SlowPath::interface(packet.ethernet.source.octets()).is_some() {
            counters.slow_path = counters.slow_path.wrapping_add(1);
        }
    }
    sender.ethernet = packet.ethernet;
    sender.header = packet.header;
    sender.headroom = packet.tunnel_len;
    sender.largest = largest_packet(ctx, &packet);
    sender.outbound = outbound.into();
    Ok(())
}

/// Gives the controller a copy to send back in. The frame itself is left to the host's stack.
#[inline(never)]
fn hold(ctx: &TcContext, packet: &Packet) -> Stop {
    let set_source = |source: MacAddress| ctx.at::<Ethernet>(0).map(|ethernet| ethernet.source = source);
    set_source(MacAddress::new(SlowPath::held(packet.interface.ifindex)));
    // SAFETY: no reference into the frame is held across the call.
    let failed = unsafe { bpf_clone_redirect(ctx.skb.skb, maps::settings().tap, 0) } != 0;
    set_source(packet.ethernet.source);
    match (failed, packet.is_tunnelled()) {
        (true, _) => packet.refuse(Reason::TransmitFailed),
        (_, true) => Stop::CONSUMED,
        _ => Stop::PASS,
    }
}

#[inline(never)]
fn largest_packet(ctx: &TcContext, packet: &Packet) -> u32 {
    const TCP_DATA_OFFSET: usize = 12;
    let segment = fields(ctx).gso_size;
    if segment == 0 {
        return packet.len();
    }
    let transport = match ctx.at::<[u8; 2]>(packet.payload_offset() + TCP_DATA_OFFSET) {
        Some([offset, _]) if packet.header.protocol == protocol::TCP => u32::from(*offset >> 4) * 4,
        _ => 8,
    };
    packet.header.header_len() as u32 + transport + segment
}

#[inline(always)]
fn is_for_controller(ctx: &TcContext) -> bool {
    ctx.at::<Ethernet>(0).is_some_and(|ethernet| SlowPath::interface(ethernet.source.octets()).is_some())
}
