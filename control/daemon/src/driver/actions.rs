//! Carries out the state machine's actions.

use nix::errno::Errno;
use roamcast_protocol::forwarding::NodeRoutes;
use roamcast_protocol::{Action, Event};
use roamcast_wire::ip;

use super::inputs::unreachable_code;
use super::io::Io;
use super::slow_path::{self, SlowPath};
use super::takeover::Takeover;
use super::{frames, local_router, reverse_path};
use crate::observe::Handoffs;

/// Returns the answer, if the action has one.
pub(super) fn perform(
    io: &mut Io,
    slow_path: &mut SlowPath,
    mut takeover: Option<&mut Takeover>,
    handoffs: &Handoffs,
    action: Action,
) -> Option<Event> {
    let action = match takeover.as_mut().and_then(|takeover| takeover.forwarding.as_mut()) {
        Some(forwarding) => forwarding.note(action)?,
        None => action,
    };
    match action {
        Action::Group(group, route) => io.dataplane.set_group(group, route, &mut io.network),
        Action::Host(address, route) => io.dataplane.set_host(address, &route, &mut io.network),
        Action::Source { source, group, interface } => io.dataplane.set_source(source, group, interface),
        Action::FindRoute(source) => return Some(Event::Route(source, reverse_path::find(io, source))),
        Action::Routes(routes) => set_routes(io, takeover, routes),
        Action::Frame(interface, frame) => {
            let sent = frames::send(&io.sockets.frames, io.network.links.get(&io.ifindex(interface)?)?, frame);
            sent.unwrap_or_else(|error| log::debug!("cannot send on {}: {error}", io.dataplane.ports.name(interface)));
        }
        Action::SolicitLocalRouter(interface) => local_router::solicit(io, interface)
            .unwrap_or_else(|error| log::debug!("cannot solicit on {}: {error}", io.dataplane.ports.name(interface))),
        Action::Udp { from, via, to, data } => {
            let error = io.send_udp(from, via, to, &data).err()?;
            log::debug!("cannot send to {to}: {error}");
            return Some(Event::Unreachable(to.ip(), unreachable_code(Errno::from_raw(error.raw_os_error()?))));
        }
        Action::Packet(hop, packet) => slow_path.send_packet(io, hop, &packet),
        Action::Routed(packet) => slow_path::send_routed(io, &packet.emit()),
        Action::Deliver(mut packet) => {
            ip::complete_checksum(&mut packet);
            slow_path.inject(io, &packet, 0);
        }
        Action::Measure(group) => return Some(Event::Traffic(group, io.dataplane.groups.lane_counts(group))),
        Action::Handoff(took) => handoffs.observe(took),
    }
    None
}

/// During a takeover, the kernel's routes wait for its end.
pub(super) fn set_routes(io: &mut Io, takeover: Option<&mut Takeover>, routes: NodeRoutes) {
    // Programs that are kept serve the old attachments until then too.
    if takeover.as_ref().is_none_or(|takeover| takeover.forwarding.is_none()) {
        install_routes(io, takeover.is_some(), &routes)
            .unwrap_or_else(|error| log::error!("cannot set the routes: {error:#}"));
    }
    if let Some(takeover) = takeover {
        takeover.routes = routes;
    }
}

/// Network managers and DHCP clients remove what they did not configure themselves.
pub(super) fn restore_routes(io: &mut Io) {
    if let Some(routes) = io.home.as_ref().and_then(|home| home.lost_routes(&mut io.network.netlink)) {
        log::debug!("another program has removed some of the node's routes");
        install_routes(io, false, &routes).unwrap_or_else(|error| log::debug!("cannot set the routes: {error:#}"));
    }
}

fn install_routes(io: &mut Io, is_taking_over: bool, routes: &NodeRoutes) -> anyhow::Result<()> {
    io.dataplane.ports.set_attachments(routes)?;
    let ports = &io.dataplane.ports;
    let ifindex = |interface| ports.device(interface).map(|device| device.state.ifindex);
    let Some(home) = io.home.as_mut().filter(|_| !is_taking_over) else { return Ok(()) };
    home.set(routes, ifindex, &mut io.network.netlink)?;
    let mut colocated =
        routes.attachments.iter().flatten().filter(|(_, agent)| agent.is_none() && routes.default_route.is_some());
    Ok(colocated.try_for_each(|(interface, _)| home.loosen_filter(ports.name(*interface), &mut io.kernel_state))?)
}
