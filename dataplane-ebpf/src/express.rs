//! A short way through XDP for the three shapes that nearly every frame has: traffic that is not
//! roamcast's, UDP from the tree, and UDP multicast in an IP-in-IP tunnel.
//!
//! It comes to the same end as [`crate::arrival`] would. But its offsets are constants and it keeps
//! no record of the frame, which makes it half as long. At the first doubt, and before it has
//! changed anything, it leaves the frame to the long way.
//!
//! The order of its steps is for speed. The plan and the fingerprint take longest, so the checks run
//! meanwhile. Where the kernel guards returns, each call empties the CPU's pipeline, so the helpers come last.

use aya_ebpf::programs::XdpContext;
use roamcast_abi::{GroupCounters, Hop, Interface, Plan, Role};

use crate::admission::Hearing;
use crate::frame::{Bytes, Headers};
use crate::headers::{ETHERNET, Ethernet, Station, protocol};
use crate::ip::{HAS_FOREIGN_AGENTS, IP, Ip, from_map, same};
use crate::verdict::{Stop, require};
use crate::{admission, arrival, burst, fingerprint, maps, multicast, xdp};

#[repr(C)]
struct Datagram {
    header: Ip,
    ports_and_len: [u16; 3],
    checksum: u16,
}

/// `Stop::LATER` is for the long way.
#[inline(always)]
pub fn forward(ctx: &XdpContext) -> Result<u32, Stop> {
    let headers = &Headers::of(ctx);
    let header = headers.at::<Ip>(ETHERNET).ok_or(Stop::PASS)?;
    let ethernet = headers.at::<Ethernet>(0).filter(|ethernet| ethernet.kind == Ip::ETHER_TYPE).ok_or(Stop::PASS)?;
    if ethernet.destination.is_group() {
        return from_tree(ctx, headers);
    } else if same(header.destination(), from_map(&maps::settings().address)) {
        return from_tunnel(ctx, headers, ethernet, header);
    }
    let from_visitor = HAS_FOREIGN_AGENTS && interface(ctx)?.role == Role::LINK && maps::may_be_host(header.source());
    require(!from_visitor && !header.is_multicast() && !maps::may_be_host(header.destination()))?;
    Err(Stop::PASS)
}

#[inline(always)]
fn from_tree(ctx: &XdpContext, headers: &Headers) -> Result<u32, Stop> {
    let datagram = headers.at::<Datagram>(ETHERNET).ok_or(Stop::LATER)?;
    let plan = maps::hinted_tree_plan(datagram.header.destination()).ok_or(Stop::LATER)?;
    let len = datagram.plain_len(headers, ETHERNET)?;
    let interface = interface(ctx)?;
    require(interface.role == Role::UPLINK && maps::settings().checks_reverse_path == 0)?;
    require(!datagram.is_pending(interface, len) && !maps::may_be_host(datagram.header.source()))?;
    let plan = plain_plan(plan, &datagram.header, len)?;
    require(plan.lone_hop != interface.hop)?;

    let counters = count_arrival(plan, len)?;
    // Only tunnels are merged for long, and each merge in line adds to the time that loading takes.
    admission::judge(ctx, plan, ETHERNET as u32, len)?;
    send::<0>(ctx, headers, (&mut datagram.header, len), plan, counters, interface.hop)
}

#[inline(always)]
fn from_tunnel(ctx: &XdpContext, headers: &Headers, ethernet: &Ethernet, outer: &Ip) -> Result<u32, Stop> {
    let datagram = headers.at::<Datagram>(ETHERNET + IP).ok_or(Stop::LATER)?;
    require(outer.is_plain(Ip::IN_IP))?;
    let plan = maps::hinted_tunnel_plan(datagram.header.destination(), outer.source()).ok_or(Stop::LATER)?;
    let len = datagram.plain_len(headers, ETHERNET + IP)?;
    let print = match plan.rivals {
        0 => None,
        _ => Some(fingerprint::of_udp(ctx, headers, &datagram.header, ETHERNET + IP, len).ok_or(Stop::LATER)?),
    };
    let interface = interface(ctx)?;
    require(ethernet.destination.is(Station::new(interface.mac)) && outer.is_intact() && !outer.marks_inner())?;
    require(outer.total_len() == IP as u32 + len && !datagram.is_pending(interface, len))?;
    // In a tunnel, only a node of this home agent's is a source unlike any other.
    require(maps::settings().has_nodes == 0 || !maps::may_be_host(datagram.header.source()))?;
    let plan = plain_plan(plan, &datagram.header, len)?;
    let hearing = Hearing::open(plan, print)?;

    plan.key.feed.peer().and_then(maps::hop_counters).ok_or(Stop::LATER)?.received.add(IP as u32 + len);
    let counters = count_arrival(plan, len)?;
    hearing.judge(plan)?;
    // No plan leads from a tunnel into one, so no copy can go back there.
    send::<{ IP as u32 }>(ctx, headers, (&mut datagram.header, len), plan, counters, Hop::NONE)
}

impl Datagram {
    /// Its length, if it is plain UDP multicast, whole, and may be forwarded.
    #[inline(always)]
    fn plain_len(&self, headers: &Headers, offset: usize) -> Result<u32, Stop> {
        let (header, len) = (&self.header, self.header.total_len());
        require(len >= size_of::<Self>() as u32 && headers.holds(offset + len as usize))?;
        require(header.is_plain(protocol::UDP) && header.is_multicast() && header.ttl > 1)?;
        Ok(len)
    }

    #[inline(always)]
    fn is_pending(&self, interface: &Interface, len: u32) -> bool {
        arrival::is_pending(self.checksum, interface, &self.header, protocol::UDP, len - IP as u32)
    }
}

/// The plan for the datagram's source or else its group's `plan`, if the short way can serve that now.
#[inline(always)]
fn plain_plan(plan: &'static Plan, header: &Ip, len: u32) -> Result<&'static Plan, Stop> {
    let plan = multicast::for_source(plan, header, plan.key.feed);
    require(plan.has(Plan::IS_PLAIN) && len <= u32::from(plan.outputs.mtu) && burst::has_room(&plan.outputs))?;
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
fn interface(ctx: &XdpContext) -> Result<&'static Interface, Stop> {
    maps::likely_interface(ctx.ingress_ifindex() as u32).ok_or(Stop::LATER)
}
