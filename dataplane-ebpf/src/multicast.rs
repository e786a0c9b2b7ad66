//! Multicast: which feed a datagram belongs to, and whether its plan lets it through.

use roamcast_abi::{Feed, Hop, LinkPrefix, Notice, Outputs, Plan, Reason, Role, Ttl};

use crate::arrival::Arrival;
use crate::frame::Frame;
use crate::headers::Station;
use crate::ip::{ANY, Addr, HAS_FOREIGN_AGENTS, Ip, for_map, from_map, same};
use crate::verdict::{Delivery, Stop};
use crate::{admission, burst, clock, line, maps, reverse_path, unicast};

/// How often another forwarder of one group is reported.
const REPORT_INTERVAL_MS: u32 = 50;

#[inline(always)]
pub fn decide<F: Frame>(frame: &F, arrival: &Arrival, delivery: &mut Delivery) -> Result<(), Stop> {
    delivery.arrived_by = if arrival.is_tunnelled() { arrival.tunnel } else { arrival.interface.hop };
    delivery.scope = arrival.interface.hop;
    delivery.direct_ttl = arrival.header.ttl;
    if !HAS_FOREIGN_AGENTS && arrival.is_tunnelled() {
        if arrival.header.is_link_local() {
            return Err(Stop::drop(Reason::LinkLocal));
        }
        // Neighbour discovery takes the highest for proof that the sender is on the link.
        delivery.direct_ttl = arrival.header.ttl.min(u8::MAX - 1);
    }
    let feed = feed::<F>(arrival, delivery)?;
    let goes_home = delivery.direct[0] != Hop::NONE;
    if is_routed(arrival, feed) {
        reverse_path::check(arrival, delivery.direct[0], F::IS_TC)?;
    }

    let plan = match plan(arrival, feed) {
        Ok(plan) => plan,
        Err(_) if goes_home => return Ok(()),
        Err(stop) => return Err(stop),
    };
    let keep = plan.has(Plan::KEEP) && !arrival.is_tunnelled();
    delivery.keep = keep.into();
    if plan.ttl == Ttl::DECREMENT && arrival.header.ttl <= 1 {
        return if goes_home { Ok(()) } else { Err(arrival.refuse(Reason::TtlExpired)) };
    }
    delivery.ttl = plan.ttl.apply(arrival.header.ttl);
    // XDP decides this before it records anything, since TC starts afresh.
    if !F::IS_TC && (keep || goes_home || !fits_xdp(&plan.outputs, arrival.len())) {
        return Err(Stop::PASS);
    }
    if F::IS_TC && arrival.can_wait && line::must_wait(&plan.outputs) {
        return Err(Stop::LATER);
    }

    delivery.counted_in = plan.slot + 1;
    if let Some(counters) = maps::group_counters(plan.slot)
        && let Some(counter) = counters.received.get_mut(usize::from(plan.lane))
    {
        counter.add(arrival.len());
    }
    if plan.outputs.count == 0 && !keep && !goes_home {
        return Err(Stop::drop(match arrival.interface.role {
            Role::ROAMING => Reason::OtherScope,
            _ if arrival.is_tunnelled() => Reason::NotSubscribed,
            _ => Reason::NoMembers,
        }));
    }
    delivery.outputs = plan.outputs;
    let Err(stop) = admission::judge(frame, plan, arrival.offset() as u32, arrival.len()) else { return Ok(()) };
    if stop != Stop::drop(Reason::Echo) && plan.has(Plan::HAS_EXCLUSIVE) {
        stop.count(arrival.len());
        delivery.outputs = plan.exclusive;
        return Ok(());
    }
    // The router's own sockets listen to this feed alone.
    Err(if keep && arrival.interface.role != Role::ROAMING { stop.but_kept() } else { stop })
}

/// Whether PIM decides on it.
#[inline(always)]
fn is_routed(arrival: &Arrival, feed: Feed) -> bool {
    let header = &arrival.header;
    maps::settings().checks_reverse_path != 0
        && (feed == Feed::LOCAL || feed == Feed::TREE && !arrival.is_tunnelled())
        && header.is_multicast()
        && !header.is_link_local()
        && header.ttl > 1
}

/// Names the feed, and notes in `delivery` the way home of a datagram from a mobile source.
#[inline(always)]
fn feed<F: Frame>(arrival: &Arrival, delivery: &mut Delivery) -> Result<Feed, Stop> {
    let (interface, destination) = (arrival.interface, arrival.ethernet.destination);
    if arrival.outbound {
        return Ok(Feed::LOCAL);
    }
    if arrival.is_on(Role::ROAMING) {
        return match (arrival.is_tunnelled(), destination.is_scoped()) {
            _ if same(arrival.header.source(), from_map(&maps::settings().address)) => Err(Stop::drop(Reason::Echo)),
            (true, _) if same(arrival.header.source(), from_map(&interface.address)) => Err(Stop::drop(Reason::Echo)),
            (true, _) => Ok(interface.feed.home_side()),
            // Delivered here from the node's other interface.
            _ if arrival.ethernet.source.is(Station::new(maps::settings().tap_mac)) => Err(Stop::PASS),
            // The source tells apart home links that share an address: those of one agent, or of one /28.
            (_, true)
                if destination.is(Station::new(maps::settings().scope_mac))
                    && maps::has_prefix(LinkPrefix::SCOPED, arrival.header.source()) =>
            {
                Ok(interface.feed.home_side())
            }
            (_, true) => Err(Stop::drop(Reason::OtherScope)),
            _ if arrival.ethernet.source.is(Station::new(interface.router)) => Ok(interface.feed),
            _ => Ok(interface.other_feed),
        };
    }
    if arrival.is_tunnelled() {
        return Ok(match maps::host(arrival.header.source()) {
            Some(host)
                if arrival.header.is_multicast()
                    && (arrival.tunnel == Hop::NONE || host.is_bound_to(arrival.tunnel))
                    && host.flags != 0 =>
            {
                (delivery.direct[0], delivery.scope) = (host.home_link, host.home_link);
                Feed::LOCAL
            }
            _ => Feed::tunnel(arrival.tunnel),
        });
    }
    if arrival.is_on(Role::UPLINK) {
        // The home agent would take a visitor's datagram from this agent's tunnel for a new one.
        if let Some(host) = maps::host(arrival.header.source())
            && host.home_agent != Hop::NONE
        {
            delivery.arrived_by = host.home_agent;
        }
        return Ok(Feed::TREE);
    }
    if arrival.is_on(Role::LINK) && !destination.is_scoped() {
        from_link::<F>(arrival, delivery)
    } else {
        Err(Stop::PASS)
    }
}

#[inline(always)]
fn from_link<F: Frame>(arrival: &Arrival, delivery: &mut Delivery) -> Result<Feed, Stop> {
    let routable = arrival.header.is_multicast() && !arrival.header.is_link_local();
    if let Some(host) = unicast::visitor(arrival)? {
        // At this agent's own link-level address, it is for the home link's scope and not for this one's.
        let only_home = !arrival.ethernet.destination.is_group();
        if !routable && !only_home {
            return Err(Stop::PASS);
        }
        if host.home_agent == Hop::NONE {
            (delivery.direct[0], delivery.scope) = (host.home_link, host.home_link);
            return Ok(Feed::LOCAL);
        }
        if host.has_reverse_tunnel() {
            delivery.direct[0] = host.home_agent;
        }
        if !only_home && arrival.header.ttl > 1 && enters_tree(arrival.header.destination(), host.has_reverse_tunnel())
        {
            (delivery.direct[0], delivery.direct_ttl) = (Hop::TREE, arrival.header.ttl - 1);
        }
        return Ok(if only_home { Feed::NONE } else { Feed::VISITOR });
    }
    if maps::has_prefix(arrival.interface.ifindex, arrival.header.source()) {
        return Ok(Feed::LOCAL);
    }
    if !routable {
        return Err(Stop::PASS);
    }
    if maps::settings().checks_reverse_path != 0 && arrival.header.ttl > 1 {
        return Ok(Feed::TREE);
    }
    if F::IS_TC {
        report_other_forwarder(arrival);
    }
    Err(arrival.refuse(Reason::SourceNotOnLink))
}

/// Whether a visitor's datagram enters the tree here, in place of going home.
///
/// It does go home while the group has tunnels. One to a peer may lead to the home agent, which would take
/// that copy for the reverse tunnel's and put it on the tree a second time. One from a peer ends only when the
/// tree delivers, and the tree does not bring back what entered it here.
#[inline(never)]
fn enters_tree(group: Addr, can_go_home: bool) -> bool {
    let has_tunnels =
        || maps::plan(group, ANY, Feed::LOCAL).is_some_and(|plan| plan.has(Plan::HAS_PEERS) || plan.rivals != 0);
    maps::has_prefix(LinkPrefix::ENCAPSULATED, group) && !(can_go_home && has_tunnels())
}

#[inline(never)]
fn report_other_forwarder(arrival: &Arrival) {
    let Some(plan) = maps::plan(arrival.header.destination(), ANY, Feed::LOCAL) else { return };
    let Some(state) = maps::group_state(plan.slot) else { return };
    let now = clock::coarse_ms() as u32;
    let source = for_map(arrival.header.source());
    let reported = &mut state.reported[(source.digest() ^ source.digest() >> 8) as usize % 8];
    if now.wrapping_sub(*reported) >= REPORT_INTERVAL_MS {
        *reported = now;
        maps::notify(&Notice {
            group: plan.key.group,
            source,
            subject: arrival.interface.ifindex,
            kind: Notice::OTHER_FORWARDER,
            mac: arrival.ethernet.source.octets(),
            ttl: 0,
        });
    }
}

/// The most specific plan: for the source, for the group, or for what starts here in any group.
#[inline(always)]
fn plan(arrival: &Arrival, feed: Feed) -> Result<&'static Plan, Stop> {
    let header = &arrival.header;
    if let Some(plan) = maps::plan(header.destination(), ANY, feed) {
        return Ok(for_source(plan, header, feed));
    }
    if !header.is_multicast() {
        return Err(if arrival.is_tunnelled() { Stop::drop(Reason::UnknownNode) } else { Stop::PASS });
    }
    let scoped =
        header.is_link_local() || feed == Feed::LOCAL && maps::has_prefix(LinkPrefix::SCOPED, header.destination());
    if feed == Feed::LOCAL
        && let Some(plan) = maps::plan(ANY, ANY, feed)
        && (arrival.interface.role == Role::TAP || !scoped)
    {
        return Ok(plan);
    }
    Err(match arrival.interface.role {
        _ if arrival.is_tunnelled() => Stop::drop(Reason::NotSubscribed),
        Role::TAP => Stop::drop(Reason::NoRoute),
        Role::ROAMING => Stop::PASS,
        _ if scoped => arrival.refuse(Reason::LinkLocal),
        _ => arrival.refuse(Reason::NoMembers),
    })
}

/// The plan for the datagram's source if it has one, or else its group's `plan`.
#[inline(always)]
pub fn for_source(plan: &'static Plan, header: &Ip, feed: Feed) -> &'static Plan {
    if plan.has(Plan::HAS_SOURCES) {
        maps::plan(header.destination(), header.source(), feed).unwrap_or(plan)
    } else {
        plan
    }
}

#[inline(always)]
fn fits_xdp(outputs: &Outputs, len: u32) -> bool {
    outputs.devmap != Outputs::NO_XDP && len <= u32::from(outputs.mtu) && burst::has_room(outputs)
}
