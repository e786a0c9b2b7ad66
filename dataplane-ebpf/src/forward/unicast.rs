//! Unicast to and from mobile nodes (RFC 5944 §4.2, RFC 3024).

use roamcast_abi::{Hop, Host, Reason, Role};

use crate::address::{from_map, same};
use crate::dedup::{self, Lanes};
use crate::maps;
use crate::parse::ethernet::MacAddress;
use crate::parse::ip::{HAS_FOREIGN_AGENTS, Ip, control};
use crate::parse::{Frame, Packet};
use crate::verdict::{Delivery, Stop};

#[inline(always)]
pub fn decide<F: Frame>(frame: &F, packet: &Packet, delivery: &mut Delivery) -> Result<(), Stop> {
    let ttl = packet.header.ttl;
    delivery.direct_ttl = ttl;
    if packet.outbound {
        return sent_by_stack(packet, delivery);
    }
    if packet.is_on(Role::ROAMING) {
        return for_this_node(frame, packet, delivery);
    }
    if packet.is_tunnelled() { from_tunnel(packet, delivery) } else { from_wire(packet, delivery) }?;
    if delivery.direct[0] != Hop::STACK {
        if ttl <= 1 {
            // Where the stack gets it, it answers with the ICMP error.
            return Err(packet.refuse(Reason::TtlExpired));
        }
        delivery.direct_ttl = ttl - 1;
    }
    Ok(())
}

/// The kernel routed it to the tap: it is for a node that is away, or from this node to its home agent.
#[inline(always)]
fn sent_by_stack(packet: &Packet, delivery: &mut Delivery) -> Result<(), Stop> {
    if packet.interface.role != Role::TAP {
        return Err(Stop::PASS);
    }
    if let Some(host) = maps::host(packet.header.destination())
        && host.is_away()
    {
        return intercept(packet, host, delivery);
    }
    match maps::host(packet.header.source()) {
        Some(host) if host.has_reverse_tunnel() && host.home_agent != Hop::NONE => {
            delivery.send_to([host.home_agent, Hop::NONE])
        }
        _ => Err(Stop::drop(Reason::NoRoute)),
    }
}

#[inline(always)]
fn from_wire(packet: &Packet, delivery: &mut Delivery) -> Result<(), Stop> {
    if packet.is_on(Role::LINK)
        && !same(packet.header.destination(), from_map(&packet.interface.address))
        && let Some(host) = visitor(packet)?
    {
        if host.home_agent == Hop::NONE {
            // Its home is on another link of this agent. The tap is where its address is routed to.
            return delivery.send_to([Hop::STACK, Hop::NONE]);
        }
        if host.has_reverse_tunnel() {
            return delivery.send_to([host.home_agent, Hop::NONE]);
        }
    }
    match maps::host(packet.header.destination()) {
        Some(host) if host.is_away() && packet.interface.role != Role::TAP => intercept(packet, host, delivery),
        _ => Err(Stop::PASS),
    }
}

#[inline(always)]
fn from_tunnel(packet: &Packet, delivery: &mut Delivery) -> Result<(), Stop> {
    if packet.tunnel != Hop::NONE {
        if let Some(host) = maps::host(packet.header.destination())
            && host.home_agent == packet.tunnel
        {
            return delivery.send_to([host.visit, Hop::NONE]);
        }
        if let Some(host) = maps::host(packet.header.source())
            && host.has_reverse_tunnel()
            && host.is_bound_to(packet.tunnel)
        {
            return delivery.send_to([Hop::STACK, Hop::NONE]);
        }
    }
    Err(Stop::drop(Reason::UnknownNode))
}

/// A node opens its own tunnel, and with two bindings gets everything twice.
#[inline(always)]
fn for_this_node<F: Frame>(frame: &F, packet: &Packet, delivery: &mut Delivery) -> Result<(), Stop> {
    let stranger = if packet.is_tunnelled() { Stop::drop(Reason::UnknownNode) } else { Stop::PASS };
    let host = maps::host(packet.header.destination()).ok_or(stranger)?;
    // A packet that still wraps a datagram differs by binding; the datagram is merged once opened.
    let wrapped = packet.header.protocol == Ip::IN_IP;
    if host.lanes != 0 && !wrapped && !control::is_from_agent(frame, packet) {
        let lane = packet.interface.feed.attachment_lane();
        let lanes = Lanes { own: lane, merged_with: host.lanes & !(1 << lane), expected: 0, origin: false };
        if dedup::record(dedup::fingerprint(frame, packet.offset() as u32), &lanes).is_err() {
            return Err(Stop::drop(Reason::Duplicate));
        }
    } else if !packet.is_tunnelled() {
        return Err(Stop::PASS);
    }
    delivery.send_to([Hop::STACK, Hop::NONE])
}

#[inline(always)]
fn intercept(packet: &Packet, host: &Host, delivery: &mut Delivery) -> Result<(), Stop> {
    // RFC 2003 §3.2: a datagram from the tunnel's own far end would come straight back.
    let looping = packet.header.protocol == Ip::IN_IP
        && maps::HOPS.get(host.bindings[0]).is_some_and(|hop| same(from_map(&hop.destination), packet.header.source()));
    if looping { Err(Stop::drop(Reason::TunnelLoop)) } else { delivery.send_to(host.bindings) }
}

/// The visitor that sent a frame on a link, if one did.
#[inline(always)]
pub fn visitor(packet: &Packet) -> Result<Option<&'static Host>, Stop> {
    if !HAS_FOREIGN_AGENTS {
        return Ok(None);
    }
    let Some(host) = maps::host(packet.header.source()) else { return Ok(None) };
    match maps::HOPS.get(host.visit) {
        Some(hop) if host.visit != Hop::NONE && hop.ifindex == packet.interface.ifindex => {
            if packet.ethernet.source.is(MacAddress::new(hop.destination_mac)) {
                Ok(Some(host))
            } else {
                Err(Stop::drop(Reason::Spoofed))
            }
        }
        _ => Ok(None),
    }
}
