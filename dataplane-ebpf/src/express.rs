//! A short way through XDP for the three shapes that nearly every frame has: traffic that is not
//! roamcast's, UDP from the tree, and UDP multicast in an IP-in-IP tunnel.
//!
//! It comes to the same end as [`crate::arrival`] would. But its offsets are constants and it keeps
//! no record of the frame, which makes it half as long. At the first doubt, and before it has
//! changed anything, it leaves the frame to the long way.

use aya_ebpf::programs::XdpContext;
use roamcast_abi::{Address, Feed, Hop, Interface, Plan, Role};

use crate::arrival::checksum_is_pending;
use crate::frame::{Bytes, Frame, Headers};
use crate::headers::{ETHERNET, Ethernet, Station, protocol};
use crate::ip::{HAS_FOREIGN_AGENTS, IP, Ip, from_map, same};
use crate::verdict::Stop;
use crate::{admission, burst, maps, multicast, xdp};

#[repr(C)]
struct Datagram(Ip, [u8; 8]);

/// `Stop::LATER` is for the long way.
#[inline(always)]
pub fn forward(ctx: &XdpContext) -> Result<u32, Stop> {
    let interface = maps::interface(ctx.ingress_ifindex() as u32).ok_or(Stop::PASS)?;
    let headers = &Headers::of(ctx);
    let header = headers.at::<Ip>(ETHERNET).ok_or(Stop::PASS)?;
    let ethernet = headers.at::<Ethernet>(0).filter(|ethernet| ethernet.kind == Ip::ETHER_TYPE).ok_or(Stop::PASS)?;
    if ethernet.destination.is_group() {
        require(interface.role == Role::UPLINK && maps::settings().checks_reverse_path == 0)?;
        return datagram::<0>(ctx, headers, interface, Hop::NONE, ctx.packet_len());
    }
    if !same(header.destination(), from_map(&maps::settings().address)) {
        let from_visitor = HAS_FOREIGN_AGENTS && interface.role == Role::LINK && maps::may_be_host(header.source());
        require(!from_visitor && !header.is_multicast() && !maps::may_be_host(header.destination()))?;
        return Err(Stop::PASS);
    }

    require(header.is_plain(Ip::IN_IP, ctx.packet_len()) && !header.is_fragment() && header.is_intact())?;
    require(!header.marks_inner() && ethernet.destination.is(Station::new(interface.mac)))?;
    let tunnel = maps::tunnel(header.source(), 0);
    require(tunnel != Hop::NONE)?;
    datagram::<{ IP as u32 }>(ctx, headers, interface, tunnel, header.total_len() - IP as u32)
}

/// Forwards the datagram that lies behind `WRAPPING` bytes of tunnel header and within `available` more.
#[inline(always)]
fn datagram<const WRAPPING: u32>(
    ctx: &XdpContext,
    headers: &Headers,
    interface: &Interface,
    tunnel: u32,
    available: u32,
) -> Result<u32, Stop> {
    let offset = ETHERNET + WRAPPING as usize;
    let Datagram(header, _) = headers.at(offset).ok_or(Stop::LATER)?;
    require(header.is_plain(protocol::UDP, available) && header.is_multicast() && header.ttl > 1)?;
    require(!header.is_fragment() && header.total_len() >= size_of::<Datagram>() as u32)?;
    // In a tunnel, only a node of this home agent's is a source unlike any other.
    require(WRAPPING != 0 && maps::settings().has_nodes == 0 || !maps::may_be_host(header.source()))?;
    require(!checksum_is_pending(headers, interface, header, offset))?;
    // No plan leads from a tunnel into one, so no copy can go back there.
    let (feed, arrived_by) =
        if WRAPPING == 0 { (Feed::TREE, interface.hop) } else { (Feed::tunnel(tunnel), Hop::NONE) };
    let plan = maps::any_source_plan(header.destination(), feed).ok_or(Stop::LATER)?;
    let plan = multicast::for_source(plan, header, feed);
    let len = header.total_len();
    require(plan.has(Plan::IS_PLAIN) && (WRAPPING != 0 || plan.lone_hop != arrived_by))?;
    require(len <= u32::from(plan.outputs.mtu) && burst::has_room(&plan.outputs))?;

    if WRAPPING != 0
        && let Some(counters) = maps::hop_counters(tunnel)
    {
        counters.received.add(len + WRAPPING);
    }
    let counters = maps::group_counters(plan.slot).ok_or(Stop::PASS)?;
    if let Some(received) = counters.received.get_mut(usize::from(plan.lane)) {
        received.add(len);
    }
    // Only tunnels are merged for long, and each merge in line adds to the time that loading takes.
    if WRAPPING != 0 {
        admission::judge_in_line(ctx, plan, header, offset)?;
    } else {
        admission::judge(ctx, plan, offset as u32, len)?;
    }
    header.set_ttl(plan.ttl.apply(header.ttl));
    let action = match plan.lone_hop {
        Hop::NONE => xdp::broadcast(ctx, WRAPPING, &plan.outputs, arrived_by),
        hop => xdp::send_one(ctx, &{ *header }, WRAPPING, hop, &Address::NONE),
    }?;
    counters.xdp.add(len);
    xdp::count_forwarded(len);
    Ok(action)
}

#[inline(always)]
fn require(holds: bool) -> Result<(), Stop> {
    if !holds {
        core::hint::cold_path();
        return Err(Stop::LATER);
    }
    Ok(())
}
