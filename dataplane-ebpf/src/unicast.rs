//! Unicast to and from mobile nodes (RFC 5944 §4.2, RFC 3024).

use roamcast_abi::{Hop, Host, Reason, Role};

use crate::arrival::Arrival;
use crate::frame::Frame;
use crate::headers::Station;
use crate::ip::{HAS_FOREIGN_AGENTS, Ip, control, from_map, same};
use crate::maps;
use crate::merge;
use crate::sighting::Lanes;
use crate::verdict::{Delivery, Stop};

#[inline(always)]
pub fn decide<F: Frame>(frame: &F, arrival: &Arrival, delivery: &mut Delivery) -> Result<(), Stop> {
    let ttl = arrival.header.ttl;
    delivery.direct_ttl = ttl;
    if arrival.outbound {
        return sent_by_stack(arrival, delivery);
    }
    if arrival.is_on(Role::ROAMING) {
        return for_this_node(frame, arrival, delivery);
    }
    if arrival.is_tunnelled() { from_tunnel(arrival, delivery) } else { from_wire(arrival, delivery) }?;
    if delivery.direct[0] != Hop::STACK {
        if ttl <= 1 {
            // Where the stack gets it, it answers with the ICMP error.
            return Err(arrival.refuse(Reason::TtlExpired));
        }
        delivery.direct_ttl = ttl - 1;
    }
    Ok(())
}

/// The kernel routed it to the tap: it is for a node that is away, or from this node to its home agent.
#[inline(always)]
fn sent_by_stack(arrival: &Arrival, delivery: &mut Delivery) -> Result<(), Stop> {
    if arrival.interface.role != Role::TAP {
        return Err(Stop::PASS);
    }
    if let Some(host) = maps::host(arrival.header.destination())
        && host.is_away()
    {
        return intercept(arrival, host, delivery);
    }
    match maps::host(arrival.header.source()) {
        Some(host) if host.has_reverse_tunnel() && host.home_agent != Hop::NONE => {
            delivery.send_to([host.home_agent, Hop::NONE])
        }
        _ => Err(Stop::drop(Reason::NoRoute)),
    }
}

#[inline(always)]
fn from_wire(arrival: &Arrival, delivery: &mut Delivery) -> Result<(), Stop> {
    if arrival.is_on(Role::LINK)
        && !same(arrival.header.destination(), from_map(&arrival.interface.address))
        && let Some(host) = visitor(arrival)?
    {
        if host.home_agent == Hop::NONE {
            // Its home is on another link of this agent. The tap is where its address is routed to.
            return delivery.send_to([Hop::STACK, Hop::NONE]);
        }
        if host.has_reverse_tunnel() {
            return delivery.send_to([host.home_agent, Hop::NONE]);
        }
    }
    match maps::host(arrival.header.destination()) {
        Some(host) if host.is_away() && arrival.interface.role != Role::TAP => intercept(arrival, host, delivery),
        _ => Err(Stop::PASS),
    }
}

#[inline(always)]
fn from_tunnel(arrival: &Arrival, delivery: &mut Delivery) -> Result<(), Stop> {
    if arrival.tunnel != Hop::NONE {
        if let Some(host) = maps::host(arrival.header.destination())
            && host.home_agent == arrival.tunnel
        {
            return delivery.send_to([host.visit, Hop::NONE]);
        }
        if let Some(host) = maps::host(arrival.header.source())
            && host.has_reverse_tunnel()
            && host.is_bound_to(arrival.tunnel)
        {
            return delivery.send_to([Hop::STACK, Hop::NONE]);
        }
    }
    Err(Stop::drop(Reason::UnknownNode))
}

/// A node opens its own tunnel, and with two bindings gets everything twice.
#[inline(always)]
fn for_this_node<F: Frame>(frame: &F, arrival: &Arrival, delivery: &mut Delivery) -> Result<(), Stop> {
    let stranger = if arrival.is_tunnelled() { Stop::drop(Reason::UnknownNode) } else { Stop::PASS };
    let host = maps::host(arrival.header.destination()).ok_or(stranger)?;
    // A packet that still wraps a datagram differs by binding; the datagram is merged once opened.
    let wrapped = arrival.header.protocol == Ip::IN_IP;
    if host.lanes != 0 && !wrapped && !control::is_from_agent(frame, arrival) {
        let lane = arrival.interface.feed.attachment_lane();
        let lanes = Lanes { own: lane, rivals: host.lanes & !(1 << lane), expected: 0, origin: false };
        if merge::record(frame.fingerprint(arrival.offset() as u32), &lanes).is_err() {
            return Err(Stop::drop(Reason::Duplicate));
        }
    } else if !arrival.is_tunnelled() {
        return Err(Stop::PASS);
    }
    delivery.send_to([Hop::STACK, Hop::NONE])
}

#[inline(always)]
fn intercept(arrival: &Arrival, host: &Host, delivery: &mut Delivery) -> Result<(), Stop> {
    // RFC 2003 §3.2: a datagram from the tunnel's own far end would come straight back.
    let looping = arrival.header.protocol == Ip::IN_IP
        && maps::HOPS
            .get(host.bindings[0])
            .is_some_and(|hop| same(from_map(&hop.destination), arrival.header.source()));
    if looping { Err(Stop::drop(Reason::TunnelLoop)) } else { delivery.send_to(host.bindings) }
}

/// The visitor that sent a frame on a link, if one did.
#[inline(always)]
pub fn visitor(arrival: &Arrival) -> Result<Option<&'static Host>, Stop> {
    if !HAS_FOREIGN_AGENTS {
        return Ok(None);
    }
    let Some(host) = maps::host(arrival.header.source()) else { return Ok(None) };
    match maps::HOPS.get(host.visit) {
        Some(hop) if host.visit != Hop::NONE && hop.ifindex == arrival.interface.ifindex => {
            if arrival.ethernet.source.is(Station::new(hop.destination_mac)) {
                Ok(Some(host))
            } else {
                Err(Stop::drop(Reason::Spoofed))
            }
        }
        _ => Ok(None),
    }
}
