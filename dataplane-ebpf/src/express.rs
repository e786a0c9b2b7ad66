//! A short way through XDP for the three shapes that nearly every frame has: traffic that is not
//! roamcast's, UDP from the tree, and UDP multicast in an IP-in-IP tunnel on the uplink.
//!
//! It comes to the same end as [`crate::arrival`] would. But its offsets are constants and it keeps
//! no record of the frame, which makes it half as long. At the first doubt, and before it has
//! changed anything, it leaves the frame to the long way.
//!
//! The order of its steps is for speed. The plan takes longest to load, so the checks run
//! meanwhile. Where the kernel guards returns, each call empties the CPU's pipeline, so the helpers come last.

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::programs::XdpContext;
use roamcast_abi::{GroupCounters, Hop, Plan, Uplink};

use crate::frame::{Bytes, Frame, Headers};
use crate::headers::{ETHERNET, Ethernet, protocol};
use crate::ip::{HAS_FOREIGN_AGENTS, IP, Ip, from_map, same};
use crate::verdict::{Stop, require};
use crate::{admission, arrival, burst, fingerprint, maps, multicast, xdp};

#[repr(C)]
struct Datagram {
    header: Ip,
    ports_and_len: [u16; 3],
    checksum: u16,
}

/// The frame's action. The only error is `Stop::LATER`, for the long way: any other would hold a register throughout.
#[inline(always)]
pub fn forward(ctx: &XdpContext) -> Result<u32, Stop> {
    let headers = &Headers::of(ctx);
    let Some(header) = headers.at::<Ip>(ETHERNET) else { return Ok(xdp_action::XDP_PASS) };
    let Some(ethernet) = headers.at::<Ethernet>(0).filter(|ethernet| ethernet.kind == Ip::ETHER_TYPE) else {
        return Ok(xdp_action::XDP_PASS);
    };
    if ethernet.destination.is_group() {
        return from_tree(ctx, headers);
    } else if same(header.destination(), from_map(&maps::settings().address)) {
        return from_tunnel(ctx, headers, header);
    }
    let from_visitor = HAS_FOREIGN_AGENTS && !is_on_uplink(ctx) && maps::may_be_host(header.source());
    require(!from_visitor && !header.is_multicast() && !maps::may_be_host(header.destination()))?;
    Ok(xdp_action::XDP_PASS)
}

#[inline(always)]
fn from_tree(ctx: &XdpContext, headers: &Headers) -> Result<u32, Stop> {
    let datagram = headers.at::<Datagram>(ETHERNET).ok_or(Stop::LATER)?;
    require(is_on_uplink(ctx) && maps::settings().checks_reverse_path == 0)?;
    let plan = maps::hinted_tree_plan(datagram.header.destination()).ok_or(Stop::LATER)?;
    let len = datagram.plain_len()?;
    require(ETHERNET + len as usize <= headers.len() && !maps::may_be_host(datagram.header.source()))?;
    let plan = plain_plan(plan, &datagram.header, len)?;
    require(plan.lone_hop != maps::uplink().hop)?;

    let counters = count_arrival(plan, len)?;
    // Only tunnels are merged for long, and each merge in line adds to the time that loading takes.
    let sent = admission::judge(ctx, plan, ETHERNET as u32, len)
        .and_then(|()| send::<0>(ctx, headers, (&mut datagram.header, len), plan, counters, maps::uplink().hop));
    Ok(xdp::action(sent, || ctx.packet_len()))
}

#[inline(always)]
fn from_tunnel(ctx: &XdpContext, headers: &Headers, outer: &Ip) -> Result<u32, Stop> {
    let datagram = headers.at::<Datagram>(ETHERNET + IP).ok_or(Stop::LATER)?;
    require(outer.is_plain(Ip::IN_IP) && is_on_uplink(ctx))?;
    let plan = maps::hinted_tunnel_plan(datagram.header.destination(), outer.source()).ok_or(Stop::LATER)?;
    let station = headers.at::<u64>(0).map(|start| Uplink::station(u64::from_le(*start)));
    require(station == Some(maps::uplink().station) && outer.is_intact() && !outer.marks_inner())?;
    let len = datagram.plain_len()?;
    // A tunnel's frame is too long to need padding.
    require(outer.total_len() == IP as u32 + len && headers.len() == ETHERNET + IP + len as usize)?;
    let print = match plan.rivals {
        0 => None,
        _ => Some(fingerprint::of_udp(ctx, headers, &datagram.header, ETHERNET + IP, len).ok_or(Stop::LATER)?),
    };
    // In a tunnel, only a node of this home agent's is a source unlike any other.
    require(maps::settings().has_nodes == 0 || !maps::may_be_host(datagram.header.source()))?;
    let plan = plain_plan(plan, &datagram.header, len)?;
    let admitted = admission::judge_in_line(plan, print)?;

    // The sighting is recorded, but neither lookup can fail: a plan's hop and slot lie within their maps.
    plan.key.feed.peer().and_then(maps::hop_counters).ok_or(Stop::LATER)?.received.add(IP as u32 + len);
    let counters = count_arrival(plan, len)?;
    // No plan leads from a tunnel into one, so no copy can go back there.
    let sent = admitted
        .and_then(|()| send::<{ IP as u32 }>(ctx, headers, (&mut datagram.header, len), plan, counters, Hop::NONE));
    Ok(xdp::action(sent, || IP as u32 + len))
}

impl Datagram {
    /// Its length, if it is plain UDP that XDP may forward. That it is multicast follows from its plain plan.
    #[inline(always)]
    fn plain_len(&self) -> Result<u32, Stop> {
        let (header, len) = (&self.header, self.header.total_len());
        require(len >= size_of::<Self>() as u32 && header.is_plain(protocol::UDP) && header.ttl > 1)?;
        require(!arrival::is_pending(self.checksum, maps::uplink().flags, header, protocol::UDP, len - IP as u32))?;
        Ok(len)
    }
}

/// The plan for the datagram's source or else its group's `plan`, if the short way can serve that now.
#[inline(always)]
fn plain_plan(mut plan: &'static Plan, header: &Ip, len: u32) -> Result<&'static Plan, Stop> {
    if plan.is_lone == 0 {
        plan = multicast::for_source(plan, header, plan.key.feed);
        require(plan.has(Plan::IS_PLAIN) && burst::has_room(&plan.outputs))?;
    }
    require(len <= u32::from(plan.outputs.mtu))?;
    Ok(plan)
}

#[inline(always)]
fn count_arrival(plan: &Plan, len: u32) -> Result<&'static mut GroupCounters, Stop> {
    let counters = maps::group_counters(plan.slot).ok_or(Stop::LATER)?;
    counters.received.get_mut(usize::from(plan.lane)).ok_or(Stop::LATER)?.add(len);
    Ok(counters)
}

/// Sends the datagram that lies behind `WRAPPING` bytes of tunnel header.
#[inline(always)]
fn send<const WRAPPING: u32>(
    ctx: &XdpContext,
    headers: &Headers,
    (header, len): (&mut Ip, u32),
    plan: &Plan,
    counters: &mut GroupCounters,
    arrived_by: u32,
) -> Result<u32, Stop> {
    header.set_ttl(plan.ttl.apply(header.ttl));
    let mut count = || {
        counters.xdp.add(len);
        xdp::count_forwarded(len);
    };
    if plan.lone_hop != Hop::NONE {
        let hop = xdp::resolved(plan.lone_hop)?;
        count();
        xdp::send_multicast(ctx, headers, header, WRAPPING, plan.lone_hop, hop)
    } else {
        count();
        xdp::broadcast(ctx, WRAPPING, &plan.outputs, arrived_by)
    }
}

#[inline(always)]
fn is_on_uplink(ctx: &XdpContext) -> bool {
    ctx.ingress_ifindex() as u32 == maps::uplink().ifindex
}
