//! What a node's attachments and sockets mean for its routes and its dataplane.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_wire::Memberships;

use super::attachment::Attachment;
use super::attachments::Attachments;
use super::discovery::MoveDetector;
use super::groups::Groups;
use super::point::Point;
use super::replay::Replays;
use crate::Action;
use crate::config::{MulticastPath, NodeConfig};
use crate::forwarding::{DefaultRoute, Feed, FeedRoute, GroupRoute, Hop, HostRoute, NodeRoutes, Outputs, Ttl, to};
use crate::membership::ByScope;

/// The forwarding that the driver has been told of.
#[derive(Default)]
pub(super) struct Installed {
    routes: NodeRoutes,
    host: HostRoute,
    groups: BTreeMap<Option<IpAddr>, GroupRoute>,
}

/// The state that the forwarding is derived from.
pub(super) struct Routing<'a> {
    pub config: &'a NodeConfig,
    pub detectors: &'a [MoveDetector],
    pub attachments: &'a Attachments,
    pub groups: &'a Groups,
    pub replays: &'a Replays,
}

impl Installed {
    /// Brings the forwarding up to date, and returns the changes.
    pub fn update(&mut self, routing: &Routing<'_>, are_groups_stale: bool) -> Vec<Action> {
        let routes = routing.routes();
        let host = routing.host_route();
        if !are_groups_stale && routes == self.routes && host == self.host {
            return Vec::new();
        }
        let old = std::mem::replace(self, Self { routes, host, groups: routing.group_routes() });
        let new = &*self;
        let changed = new.groups.iter().filter(|(group, route)| old.groups.get(group) != Some(route));
        let mut changes: Vec<Action> = changed.map(|(group, route)| Action::Group(*group, route.clone())).collect();
        changes.extend(
            old.groups
                .keys()
                .filter(|group| !new.groups.contains_key(group))
                .map(|group| Action::Group(*group, Vec::new())),
        );
        changes
            .extend((new.host != old.host).then(|| Action::Host(routing.config.home_address.addr(), new.host.clone())));
        changes.extend((new.routes != old.routes).then(|| Action::Routes(new.routes.clone())));
        changes
    }
}

impl Routing<'_> {
    fn routes(&self) -> NodeRoutes {
        let interface = |index: u8| {
            self.attachments
                .list
                .iter()
                .find(|attachment| attachment.index == index)
                .map(|found| (found.interface, found.point.router()))
        };
        let default_route = self.attachments.primary().map(|&Attachment { interface, point, .. }| match point {
            Point::Home { router, .. } => DefaultRoute::Home { interface, router },
            Point::Foreign { agent, mac, own: None, .. } => {
                DefaultRoute::ForeignAgent { interface, address: agent, mac }
            }
            Point::Foreign { .. } | Point::Colocated { .. } => DefaultRoute::Tunnel,
        });
        let mut attachments = [0, 1].map(interface);
        if let (Some((_, searching)), []) = (self.attachments.last_ended, &self.attachments.list[..]) {
            // A group that is already on the next link need not wait for an agent to be found.
            attachments[usize::from(self.attachments.next_index())] = Some((searching, None));
        }
        let own = |attachment: &Attachment| Some((attachment.interface, attachment.point.own_address()?));
        let addresses = self.attachments.list.iter().filter_map(own).filter(|(_, own)| own.is_ipv6()).collect();
        let borrowing = self.detectors.iter().filter(|detector| detector.is_borrowing());
        NodeRoutes {
            attachments,
            addresses,
            borrowed: borrowing.map(|detector| detector.interface).collect(),
            default_route,
            overridden: default_route.map(|route| self.overridden(route)).unwrap_or_default(),
            mtu: self.attachments.primary().and_then(|primary| primary.mtu),
        }
    }

    /// Routes that a DHCP client or the kernel's autoconfiguration has made may outlast a move.
    fn overridden(&self, default_route: DefaultRoute) -> BTreeSet<IpNet> {
        let home = self.config.home_address.trunc();
        let is_stale =
            |prefix: &IpNet| prefix.prefix_len() == 0 || !self.detectors.iter().any(|own| own.is_on_link_of(*prefix));
        let others = self.detectors.iter().flat_map(|detector| detector.others_routes(self.config));
        let mut overridden: BTreeSet<IpNet> = others.filter(is_stale).collect();
        match default_route {
            DefaultRoute::Home { .. } => _ = overridden.remove(&home),
            DefaultRoute::ForeignAgent { .. } => {}
            DefaultRoute::Tunnel => _ = overridden.insert(IpNet::new_assert(self.config.family().unspecified(), 0)),
        }
        overridden
    }

    fn host_route(&self) -> HostRoute {
        let away = || self.attachments.list.iter().filter(|attachment| !attachment.is_home());
        let own_tunnel = self.attachments.primary().filter(|primary| primary.point.own_address().is_some());
        HostRoute {
            visit: Some(Hop::Stack(None)),
            home_agent: own_tunnel.map(|primary| primary.tunnel(self.config)),
            reverse_tunnel: own_tunnel.is_some(),
            other_tunnels: away().map(|attachment| attachment.tunnel(self.config)).collect(),
            merged: away().count() > 1,
            ..HostRoute::default()
        }
    }

    fn group_routes(&self) -> BTreeMap<Option<IpAddr>, GroupRoute> {
        let mut joined: Memberships = self.groups.joined();
        let ByScope { scoped, .. } =
            ByScope::of(self.config.family(), &joined, &self.groups.scope, self.config.home_scope);
        let implied: Vec<IpAddr> = scoped.keys().copied().filter(|group| !joined.contains_key(group)).collect();
        joined.extend(scoped.clone());

        let mut routes = BTreeMap::new();
        for group in joined.into_keys() {
            // One copy serves all sockets, since Linux by default delivers whatever any of them has joined.
            let interface = self.groups.listeners.iter().rev().find(|(_, groups)| groups.contains_key(&group));
            let interface = interface.and_then(|(interface, _)| *interface);
            let stack: Outputs = to(Hop::Stack(interface));
            let mut route = GroupRoute::new();
            for (index, home_side) in [(0, false), (0, true), (1, false), (1, true)] {
                let is_foreign_link =
                    !home_side && !self.attachments.list.iter().any(|other| other.index == index && other.is_home());
                if !is_foreign_link || !scoped.contains_key(&group) {
                    let is_attached = self.attachments.list.iter().any(|attachment| attachment.index == index);
                    let recording = self.replays.recording(group, is_attached);
                    route.push(FeedRoute { recording, ..self.feed_route(index, home_side, stack.clone()) });
                } else if !implied.contains(&group) {
                    // The visited link's group of that address is another group. Its broadcasts are still needed.
                    route.push(self.feed_route(index, home_side, Outputs::default()));
                }
            }
            if self.config.replay.is_some() {
                // What the node delivers arrives on the home interface. Sent there once more, it would wait in a
                // backlog of the controller's CPU, where the live stream could overtake it.
                let keep = interface.is_none();
                let outputs = if keep { Outputs::default() } else { stack };
                route.push(FeedRoute { keep, ..FeedRoute::new(Feed::Replay, Ttl::Keep, outputs) });
            }
            let way_home = self.attachments.primary().and_then(|primary| primary.way_home(self.config));
            if let Some(hop) = way_home.filter(|_| group.is_multicast() && scoped.contains_key(&group)) {
                route.push(FeedRoute::new(Feed::Local, Ttl::Keep, to(hop)));
            }
            routes.insert(Some(group), route);
        }
        // Sending on the link needs no binding.
        if let Some(sender) = self.attachments.primary().or(self
            .attachments
            .list
            .first()
            .filter(|_| self.config.send == MulticastPath::Local))
        {
            let default_route = to(sender.multicast_hop(self.config));
            routes.insert(None, vec![FeedRoute::new(Feed::Local, Ttl::Keep, default_route)]);
        }
        routes
    }

    /// Each attachment has two lanes. With one attachment the next is expected, so that a move to an agent
    /// whose feed lags brings no datagram a second time.
    fn feed_route(&self, index: u8, home_side: bool, outputs: Outputs) -> FeedRoute {
        let lane = 2 * index + u8::from(home_side);
        let pair = 1 << (lane ^ 1);
        let others = 0b11 << (2 * (1 - index));
        let (merged_with, expected) = if self.attachments.list.len() > 1 { (pair | others, 0) } else { (pair, others) };
        FeedRoute {
            lane: Some(lane),
            merged_with,
            expected,
            ..FeedRoute::new(Feed::Attachment { index, home_side }, Ttl::Keep, outputs)
        }
    }
}
