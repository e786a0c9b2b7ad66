//! Multicast: which feed a datagram belongs to, and whether its plan lets it through.

use roamcast_abi::{Feed, Hop, LinkPrefix, Notice, Plan, Queue, Reason, Role, SlowPath, Ttl};

use super::{path, record, rpf, unicast};
use crate::address::{ANY, Addr, for_map, from_map, same};
use crate::parse::ethernet::MacAddress;
use crate::parse::ip::HAS_FOREIGN_AGENTS;
use crate::parse::{Frame, Packet};
use crate::verdict::{Delivery, Stop};
use crate::{clock, dedup, maps, trace};

/// How often another router of one group is reported.
const REPORT_INTERVAL_MS: u32 = 50;

#[inline(always)]
pub fn decide<F: Frame>(frame: &F, packet: &Packet, delivery: &mut Delivery) -> Result<(), Stop> {
    delivery.arrived_by = if packet.is_tunnelled() { packet.tunnel } else { packet.interface.hop };
    delivery.scope = packet.interface.hop;
    delivery.direct_ttl = packet.header.ttl;
    if !HAS_FOREIGN_AGENTS && packet.is_tunnelled() {
        if packet.header.is_link_local() {
            return Err(Stop::drop(Reason::LinkLocal));
        }
        // Neighbour discovery takes the highest for proof that the sender is on the link.
        delivery.direct_ttl = packet.header.ttl.min(u8::MAX - 1);
    }
    let feed = feed::<F>(packet, delivery)?;
    let goes_home = delivery.direct[0] != Hop::NONE;
    if is_routed(packet, feed) {
        rpf::check(packet, delivery.direct[0], F::IS_TC)?;
    }

    let plan = match plan(packet, feed) {
        Ok(plan) => plan,
        Err(_) if goes_home => return Ok(()),
        Err(stop) => return Err(stop),
    };
    if maps::fence().is_some_and(|fence| clock::coarse_ns() >= fence.open_until_ns) {
        return Err(packet.refuse(Reason::Fenced));
    }
    let keep = plan.has(Plan::KEEP) && !packet.is_tunnelled();
    delivery.keep = keep.into();
    if plan.ttl == Ttl::DECREMENT && packet.header.ttl <= 1 {
        if !goes_home {
            return Err(packet.refuse(Reason::TtlExpired));
        }
        // A mobile source's datagram still reaches its home link, but none of the group's outputs.
        trace::drop(&packet.header, packet.interface.ifindex, Stop::decline(Reason::TtlExpired));
        return Ok(());
    }
    delivery.ttl = plan.ttl.apply(packet.header.ttl);
    // XDP decides this before it records anything, since TC starts afresh.
    if !F::IS_TC && (goes_home || packet.len() > Queue::MAX_DATAGRAM) {
        return Err(Stop::PASS);
    }
    delivery.outputs = *if F::IS_TC { &plan.outputs } else { path::for_xdp(plan, keep).ok_or(Stop::PASS)? };

    delivery.slot = plan.slot;
    if let Some(counters) = maps::group_counters(plan.slot)
        && let Some(counter) = counters.received.get_mut(usize::from(plan.lane))
    {
        counter.add(packet.len());
    }
    let goes_nowhere = plan.outputs.count == 0 && !keep && !goes_home;
    if goes_nowhere && !plan.has(Plan::RECORD) {
        return Err(Stop::drop(match packet.interface.role {
            Role::ROAMING => Reason::OtherScope,
            _ if packet.is_tunnelled() => Reason::NotSubscribed,
            _ => Reason::NoMembers,
        }));
    }
    let Err(stop) = dedup::check(frame, plan, packet.offset() as u32, packet.len()) else {
        if plan.has(Plan::RECORD) {
            record::record(frame, plan, packet.offset() as u32, packet.len())?;
        }
        return if goes_nowhere { Err(Stop::CONSUMED) } else { Ok(()) };
    };
    if stop != Stop::drop(Reason::Echo) && plan.has(Plan::HAS_EXCLUSIVE) {
        stop.count(packet.len());
        delivery.outputs = plan.exclusive;
        return Ok(());
    }
    // The router's own sockets listen to this feed alone.
    Err(if keep && packet.interface.role != Role::ROAMING { stop.but_kept() } else { stop })
}

/// Whether PIM decides on it.
#[inline(always)]
fn is_routed(packet: &Packet, feed: Feed) -> bool {
    let header = &packet.header;
    maps::settings().checks_reverse_path != 0
        && (feed == Feed::LOCAL || feed == Feed::TREE && !packet.is_tunnelled())
        && header.is_multicast()
        && !header.is_link_local()
        && header.ttl > 1
}

/// Names the feed, and notes in `delivery` the way home of a datagram from a mobile source.
#[inline(always)]
fn feed<F: Frame>(packet: &Packet, delivery: &mut Delivery) -> Result<Feed, Stop> {
    let interface = packet.interface;
    let destination = packet.ethernet.destination;
    if packet.outbound {
        return Ok(Feed::LOCAL);
    }
    if packet.is_on(Role::ROAMING) {
        return match (packet.is_tunnelled(), destination.is_scoped()) {
            _ if same(packet.header.source(), from_map(&maps::settings().address)) => Err(Stop::drop(Reason::Echo)),
            (true, _) if same(packet.header.source(), from_map(&interface.address)) => Err(Stop::drop(Reason::Echo)),
            (true, _) => Ok(interface.feed.home_side()),
            // Delivered here from the node's other interface.
            _ if packet.ethernet.source.is(MacAddress::new(maps::settings().tap_mac)) => Err(Stop::PASS),
            // The source tells apart home links that share an address: those of one agent, or of one /28.
            (_, true)
                if destination.is(MacAddress::new(maps::settings().scope_mac))
                    && maps::has_prefix(LinkPrefix::SCOPED, packet.header.source()) =>
            {
                Ok(interface.feed.home_side())
            }
            (_, true) => Err(Stop::drop(Reason::OtherScope)),
            _ if packet.ethernet.source.is(MacAddress::new(interface.router)) => Ok(interface.feed),
            _ => Ok(interface.other_feed),
        };
    }
    if packet.is_tunnelled() {
        return Ok(match maps::host(packet.header.source()) {
            Some(host)
                if packet.header.is_multicast()
                    && (packet.tunnel == Hop::NONE || host.is_bound_to(packet.tunnel))
                    && host.flags != 0 =>
            {
                delivery.direct[0] = host.home_link;
                delivery.scope = host.home_link;
                Feed::LOCAL
            }
            _ => Feed::tunnel(packet.tunnel),
        });
    }
    if maps::settings().is_node != 0 && SlowPath::interface(packet.ethernet.source.octets()).is_some() {
        return Ok(Feed::REPLAY);
    }
    if packet.is_on(Role::UPLINK) {
        // The home agent would take a visitor's datagram from this agent's tunnel for a new one.
        if let Some(host) = maps::host(packet.header.source())
            && host.home_agent != Hop::NONE
        {
            delivery.arrived_by = host.home_agent;
        }
        return Ok(interface.feed);
    }
    if packet.is_on(Role::LINK) && !destination.is_scoped() {
        from_link::<F>(packet, delivery)
    } else {
        Err(Stop::PASS)
    }
}

#[inline(always)]
fn from_link<F: Frame>(packet: &Packet, delivery: &mut Delivery) -> Result<Feed, Stop> {
    let routable = packet.header.is_multicast() && !packet.header.is_link_local();
    if let Some(host) = unicast::visitor(packet)? {
        // At this agent's own link-level address, it is for the home link's scope and not for this one's.
        let only_home = !packet.ethernet.destination.is_group();
        if !routable && !only_home {
            return Err(Stop::PASS);
        }
        if host.home_agent == Hop::NONE {
            delivery.direct[0] = host.home_link;
            delivery.scope = host.home_link;
            return Ok(Feed::LOCAL);
        }
        if host.has_reverse_tunnel() {
            delivery.direct[0] = host.home_agent;
        }
        if !only_home && packet.header.ttl > 1 && enters_tree(packet.header.destination(), host.has_reverse_tunnel()) {
            delivery.direct[0] = Hop::TREE;
            delivery.direct_ttl = packet.header.ttl - 1;
        }
        return Ok(if only_home { Feed::NONE } else { Feed::VISITOR });
    }
    if maps::has_prefix(packet.interface.ifindex, packet.header.source()) {
        return Ok(Feed::LOCAL);
    }
    if !routable {
        return Err(Stop::PASS);
    }
    if maps::settings().checks_reverse_path != 0 && packet.header.ttl > 1 {
        return Ok(Feed::TREE);
    }
    if F::IS_TC
        && let Some(plan) = maps::plan(packet.header.destination(), ANY, Feed::LOCAL)
    {
        report_other_router(packet, plan);
    }
    Err(packet.refuse(Reason::SourceNotOnLink))
}

/// Whether a visitor's datagram enters the tree here, in place of going home.
#[inline(never)]
fn enters_tree(group: Addr, can_go_home: bool) -> bool {
    let must_go_home = || maps::plan(group, ANY, Feed::LOCAL).is_some_and(|plan| plan.has(Plan::SOURCES_GO_HOME));
    maps::has_prefix(LinkPrefix::ENCAPSULATED, group) && !(can_go_home && must_go_home())
}

#[inline(never)]
fn report_other_router(packet: &Packet, plan: &Plan) {
    let Some(state) = maps::group_state(plan.slot) else { return };
    let now = clock::coarse_ms() as u32;
    let source = for_map(packet.header.source());
    let reported = &mut state.reported[(source.digest() ^ source.digest() >> 8) as usize % 8];
    if now.wrapping_sub(*reported) >= REPORT_INTERVAL_MS {
        *reported = now;
        maps::notify(&Notice {
            group: plan.key.group,
            source,
            subject: packet.interface.ifindex,
            kind: Notice::OTHER_ROUTER,
            mac: packet.ethernet.source.octets(),
            ttl: 0,
        });
    }
}

/// The most specific plan: for the source, for the group, or for what starts here in any group.
#[inline(always)]
fn plan(packet: &Packet, feed: Feed) -> Result<&'static Plan, Stop> {
    let header = &packet.header;
    if let Some(plan) = maps::group_plan(header.destination(), feed) {
        if plan.has(Plan::HAS_SOURCES) {
            return Ok(maps::plan(header.destination(), header.source(), feed).unwrap_or(plan));
        }
        return Ok(plan);
    }
    if !header.is_multicast() {
        return Err(if packet.is_tunnelled() { Stop::drop(Reason::UnknownNode) } else { Stop::PASS });
    }
    let scoped =
        header.is_link_local() || feed == Feed::LOCAL && maps::has_prefix(LinkPrefix::SCOPED, header.destination());
    if feed == Feed::LOCAL
        && let Some(plan) = maps::plan(ANY, ANY, feed)
        && (packet.interface.role == Role::TAP || !scoped)
    {
        return Ok(plan);
    }
    Err(match packet.interface.role {
        _ if packet.is_tunnelled() => Stop::drop(Reason::NotSubscribed),
        Role::TAP => Stop::drop(Reason::NoRoute),
        Role::ROAMING => Stop::PASS,
        _ if scoped => packet.refuse(Reason::LinkLocal),
        _ => packet.refuse(Reason::NoMembers),
    })
}
