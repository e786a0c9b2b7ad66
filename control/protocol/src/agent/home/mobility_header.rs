//! Mobility headers that come straight to a home agent (RFC 6275 §9.2, §9.3 and §10.3).

use std::net::IpAddr;

use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::mobility::{Fault, Mobility};
use roamcast_wire::{Family, ip};

use super::registration::Home;
use super::request::{LastHop, Origin};
use crate::agent::shared::Shared;
use crate::{Action, Rejection};

pub(crate) fn receive(
    home: &mut Home,
    shared: &mut Shared,
    last_hop: LastHop,
    from: IpAddr,
    to: IpAddr,
    message: Mobility,
) {
    let LastHop { link: interface, mac, .. } = last_hop;
    match message {
        Mobility::Binding(envelope) if envelope.is_update() => {
            let is_at_home = shared.links.find(from).is_some_and(|(link, _)| link == interface)
                && envelope.care_of == envelope.home_address;
            let origin = Origin::Network { from: (from, 0).into(), to, last_hop: Some(last_hop) };
            let reply = home.receive_request(shared, origin, &envelope.emit());
            let Some(Ok(packet)) = reply.as_deref().map(Packet::binding) else { return };
            shared.cx.act(match shared.links.own_addresses(interface) {
                // The kernel would find this agent itself at that address (§10.3.2).
                Some((own, _)) if is_at_home => Action::Frame(interface, Frame::unicast(own, mac, packet)),
                _ => Action::Routed(packet),
            });
        }
        Mobility::Unexpected { status, home_address } => {
            let what = if status == Fault::UNKNOWN_TYPE { "a mobility header" } else { "a home address option" };
            shared.cx.reject(Rejection::Refused, format_args!("{from} sent {what} for route optimisation"));
            let is_bound = home_address.is_some_and(|node| home.bindings.is_bound_to(node, from));
            if ip::is_host(from) && !(status == Fault::UNKNOWN_BINDING && is_bound) && shared.cx.may_deny() {
                let error = Mobility::Error { status, home_address: home_address.unwrap_or(Family::V6.unspecified()) };
                shared.cx.act(Action::Routed(Packet::mobility(to, from, error)));
            }
        }
        Mobility::Binding(_) | Mobility::Error { .. } => {
            shared.cx.reject(Rejection::Unsolicited, format_args!("{from} answers what an agent never sends"))
        }
    }
}
