//! Carries out the machine's actions.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::errno::Errno;
use roamcast_protocol::forwarding::NodeRoutes;
use roamcast_protocol::{Action, Event, InterfaceId, Route};

use super::inputs::unreachable_code;
use super::{Driver, frames};

/// What PIM compares before the metrics. The kernel's routes have no such rank.
const ROUTE_PREFERENCE: u32 = 101;

impl Driver {
    /// Returns the answer, if the action has one.
    pub(super) fn perform(&mut self, action: Action) -> Option<Event> {
        match action {
            Action::Group(group, route) => self.dataplane.set_group(group, route, &mut self.network),
            Action::Host(address, route) => self.dataplane.set_host(address, &route, &mut self.network),
            Action::Source { source, group, interface } => self.dataplane.set_source(source, group, interface),
            Action::FindRoute(source) => return Some(Event::Route(source, self.find_route(source))),
            Action::Routes(routes) => self.set_routes(routes),
            Action::Frame(interface, frame) => {
                let sent =
                    frames::send(&self.sockets.frames, self.network.links.get(&self.ifindex(interface)?)?, frame);
                sent.unwrap_or_else(|error| {
                    log::debug!("cannot send on {}: {error}", self.dataplane.ports.name(interface))
                });
            }
            Action::Udp { from, via, to, data } => {
                let error = self.send_udp(from, via, to, &data).err()?;
                log::debug!("cannot send to {to}: {error}");
                return Some(Event::Unreachable(to.ip(), unreachable_code(Errno::from_raw(error.raw_os_error()?))));
            }
            Action::Packet(hop, packet) => self.send_packet(hop, &packet),
            Action::Routed(packet) => self.send_routed(&packet.emit()),
            Action::Measure(group) => return Some(Event::Traffic(group, self.dataplane.groups.lane_counts(group))),
            Action::Handoff(took) => self.handoffs.observe(took),
        }
        // Before the next action asks a peer to send.
        if self.dataplane.has_new_devices() {
            self.follow_interfaces();
        }
        None
    }

    pub(super) fn ifindex(&self, interface: InterfaceId) -> Option<u32> {
        self.dataplane.ports.device(interface).map(|device| device.state.ifindex)
    }

    pub(super) fn send_udp(
        &self,
        from: IpAddr,
        via: Option<InterfaceId>,
        to: SocketAddr,
        data: &[u8],
    ) -> io::Result<()> {
        self.sockets.udp.send(from, via.and_then(|via| self.ifindex(via)).unwrap_or(0), to, data)
    }

    fn find_route(&mut self, source: IpAddr) -> Option<Route> {
        let route = self.network.netlink.route_entry(source).ok()??;
        let (interface, _) = self.dataplane.ports.find(route.ifindex)?;
        let (next_hop, prefix_len, metric) = (route.gateway, route.destination.prefix_len(), route.metric);
        Some(Route { interface, next_hop, prefix_len, preference: ROUTE_PREFERENCE, metric })
    }

    pub(super) fn set_routes(&mut self, routes: NodeRoutes) {
        self.install_routes(&routes).unwrap_or_else(|error| log::error!("cannot set the routes: {error:#}"));
        if let Some(succession) = &mut self.succession {
            succession.routes = routes;
        }
    }

    fn install_routes(&mut self, routes: &NodeRoutes) -> anyhow::Result<()> {
        self.dataplane.ports.set_attachments(routes)?;
        let ports = &self.dataplane.ports;
        let ifindex = |interface| ports.device(interface).map(|device| device.state.ifindex);
        let Some(home) = self.home.as_mut().filter(|_| self.succession.is_none()) else { return Ok(()) };
        home.set(routes, ifindex, &mut self.network.netlink)?;
        let mut colocated =
            routes.attachments.iter().flatten().filter(|(_, agent)| agent.is_none() && routes.way_out.is_some());
        Ok(colocated.try_for_each(|(interface, _)| home.loosen_filter(ports.name(*interface), &mut self.footprint))?)
    }
}
