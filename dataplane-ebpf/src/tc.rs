//! The TC hooks, which serve whatever XDP leaves.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::bpf_clone_redirect;
use aya_ebpf::programs::TcContext;
use roamcast_abi::{Hop, Interface, OWN_MARK, Reason, Role, SlowPath};

use crate::arrival::{Arrival, HEADERS};
use crate::clones::{self, Job};
use crate::frame::{Bytes, Frame};
use crate::headers::{Ethernet, Station, protocol};
use crate::ip::control;
use crate::verdict::Stop;
use crate::{line, maps};

/// `pkt_type` of the copy that a sender's own sockets get.
const PACKET_LOOPBACK: u32 = 5;

#[inline(always)]
pub fn ingress(ctx: &TcContext) -> Result<i32, Stop> {
    let skb = fields(ctx);
    if skb.ifindex == maps::settings().tap
        && let Some(action) = line::go_round(ctx, skb.tc_index, skb.mark)
    {
        return Ok(action);
    }
    // A tagged frame is seen again, untagged, on its VLAN's own device.
    if skb.vlan_present != 0 || skb.pkt_type == PACKET_LOOPBACK {
        return Err(Stop::PASS);
    }
    let mut interface = maps::interface(skb.ifindex).ok_or(Stop::PASS)?;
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
    forward(ctx, interface, false)
}

/// Sees what the host's own stack sends: multicast on any interface, and everything on the tap.
#[inline(always)]
pub fn egress(ctx: &TcContext) -> Result<i32, Stop> {
    let skb = fields(ctx);
    let interface = maps::interface(skb.ifindex).ok_or(Stop::PASS)?;
    let forwarded = skb.ingress_ifindex != 0 || skb.mark == OWN_MARK || skb.vlan_present != 0;
    if interface.role != Role::TAP && forwarded {
        return Err(Stop::PASS);
    }
    ctx.expose(HEADERS);
    if interface.role == Role::TAP && is_for_controller(ctx) {
        return Err(Stop::PASS);
    }
    forward(ctx, interface, true)
}

#[inline(always)]
fn forward(ctx: &TcContext, interface: &'static Interface, outbound: bool) -> Result<i32, Stop> {
    let mut arrival = Arrival::on(interface, outbound);
    arrival.can_wait = !outbound && !line::has_waited(ctx, fields(ctx).tc_index);
    let mut job = Job::default();
    let delivery = &mut job.delivery;
    let decided = arrival.decide(ctx, delivery);
    if decided == Err(Stop::LATER) {
        return line::join(ctx, fields(ctx).ifindex, fields(ctx).mark).ok_or(Stop::drop(Reason::TransmitFailed));
    } else if maps::settings().checks_reverse_path != 0 && decided == Err(Stop::HOLD) {
        return Err(hold(ctx, &arrival));
    }
    if !matches!(decided, Err(Stop::PASS)) {
        arrival.count_tunnelled();
    }
    decided?;
    // The stack meant its own multicast for this interface as well, unless that is only the tap.
    delivery.keep |= u16::from(outbound && interface.role != Role::TAP);
    if delivery.direct[0] == Hop::NONE && delivery.outputs.count == 0 {
        return Err(Stop::PASS);
    }

    #[cfg(feature = "ipv6")]
    if maps::settings().is_node != 0 && outbound {
        crate::ip::readdress::for_way_out(ctx, delivery)?;
    }

    if let Some(totals) = maps::totals() {
        totals.tc.add(arrival.len());
    }
    if let Some(counters) = delivery.group_counters() {
        counters.tc.add(arrival.len());
    }
    (job.ethernet, job.header, job.headroom) = (arrival.ethernet, arrival.header, arrival.wrapping);
    (job.largest, job.outbound) = (largest_packet(ctx, &arrival), outbound.into());
    job.has_waited = (!outbound && !arrival.can_wait).into();
    clones::send(ctx, &mut job)
}

/// Gives the controller a copy to send back in. The frame itself is left to the host's stack.
#[inline(never)]
fn hold(ctx: &TcContext, arrival: &Arrival) -> Stop {
    let set_source = |source: Station| ctx.at::<Ethernet>(0).map(|ethernet| ethernet.source = source);
    set_source(Station::new(SlowPath::held(arrival.interface.ifindex)));
    // SAFETY: no reference into the frame is held across the call.
    let failed = unsafe { bpf_clone_redirect(ctx.skb.skb, maps::settings().tap, 0) } != 0;
    set_source(arrival.ethernet.source);
    match (failed, arrival.is_tunnelled()) {
        (true, _) => arrival.refuse(Reason::TransmitFailed),
        (_, true) => Stop::CONSUMED,
        _ => Stop::PASS,
    }
}

#[inline(never)]
fn largest_packet(ctx: &TcContext, arrival: &Arrival) -> u32 {
    const TCP_DATA_OFFSET: usize = 12;
    let segment = fields(ctx).gso_size;
    if segment == 0 {
        return arrival.len();
    }
    let transport = match ctx.at::<[u8; 2]>(arrival.payload_offset() + TCP_DATA_OFFSET) {
        Some([offset, _]) if arrival.header.protocol == protocol::TCP => u32::from(*offset >> 4) * 4,
        _ => 8,
    };
    arrival.header.header_len() as u32 + transport + segment
}

#[inline(always)]
fn is_for_controller(ctx: &TcContext) -> bool {
    ctx.at::<Ethernet>(0).is_some_and(|ethernet| SlowPath::interface(ethernet.source.octets()).is_some())
}

#[inline(always)]
fn fields(ctx: &TcContext) -> &__sk_buff {
    // SAFETY: the context is valid for the whole run of the program.
    unsafe { &*ctx.skb.skb }
}
