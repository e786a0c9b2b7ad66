//! A mobility agent: home agent, foreign agent and multicast proxy or router in one.
//!
//! This file hands each event to the part that it is for. Each part uses only those in the rows below its own.
//!
//! | Part | Job |
//! |---|---|
//! | [`snapshot`], [`view`], [`standby`] | The state as it is stored, as `roamcast show` has it, and while another serves |
//! | [`reports`] | Whose IGMP and MLD counts |
//! | [`home`], [`foreign`], [`routing`] | Registrations become bindings and visitors; PIM's state becomes routes |
//! | [`shared`] | The tables below, as one argument |
//! | [`replay`] | The recent past of groups, for nodes that have been without a link |
//! | [`addresses`], [`nodes`] | The addresses that others may know the agent by; the nodes that it is home to |
//! | [`link`] | Advertisements, and IGMP or MLD |
//! | [`multicast`] | Each group's feeds and outputs, by its strategy |
//! | [`peer`] | The protocol between agents |

mod addresses;
mod foreign;
mod home;
mod link;
mod multicast;
mod nodes;
mod peer;
mod replay;
mod reports;
mod routing;
mod shared;
mod snapshot;
mod standby;
mod view;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use roamcast_wire::discovery::{Discovery, MOBILITY_AGENTS};
use roamcast_wire::kind;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::nd::Neighbour;
use roamcast_wire::peer::Record;
use roamcast_wire::registration::Request;
use roamcast_wire::{Mac, PORT};

use self::foreign::{Foreign, HandedGroup, Sender};
use self::home::{Home, LastHop, Origin, mobility_header, proxy_arp};
pub(crate) use self::multicast::strategy::prediction::Predictor;
use self::shared::Shared;
pub use self::standby::is_followed;
use self::view::AgentView;
use crate::config::AgentConfig;
use crate::forwarding::HostRoute;
use crate::pim::Pim;
use crate::provisioned::Provisioned;
use crate::stored::{self, Snapshot};
use crate::time::earliest;
use crate::view::View;
use crate::{Action, Event, InterfaceId, Now, Presence, Rejection, StateMachine, Time};

pub struct Agent {
    shared: Shared,
    home: Home,
    foreign: Foreign,
    is_standby: bool,
}

impl Agent {
    pub fn new(config: impl Into<Arc<AgentConfig>>, now: Now, seed: u64) -> Self {
        let shared = Shared::new(config.into(), now, seed);
        Self { shared, home: Home::default(), foreign: Foreign::default(), is_standby: false }
    }

    /// An agent that sends nothing and takes in [`Event::Follow`], until [`StateMachine::restore`] has it serve.
    pub fn standby(config: impl Into<Arc<AgentConfig>>, now: Now, seed: u64) -> Self {
        Self { is_standby: true, ..Self::new(config, now, seed) }
    }

    fn receive_frame(&mut self, interface: InterfaceId, frame: Frame) {
        arrival(&frame).into_iter().for_each(|from| self.note_host(interface, frame.source, Presence::Heard(from)));
        let packet = match frame.content {
            Content::Arp(arp) => return proxy_arp::answer_arp(&self.home.bindings, &mut self.shared, interface, arp),
            Content::Ip(packet) => packet,
        };
        let Shared { cx, config, links, .. } = &mut self.shared;
        match packet.payload {
            Payload::Membership(message) => {
                reports::receive(&mut self.foreign, &mut self.shared, interface, (frame.source, packet.source), message)
            }
            Payload::Discovery(Discovery::Solicitation(_)) => {
                links.answer(cx, config, interface, frame.source, packet.source)
            }
            Payload::Discovery(Discovery::Advertisement(advertisement)) => {
                links.note_neighbour(cx, interface, frame.source, packet.source, &advertisement);
            }
            Payload::Udp { source_port, destination_port: PORT, data }
                if kind::of(&data) == Some(kind::REQUEST) && !config.is_uplink(interface) =>
            {
                let from = SocketAddr::new(packet.source, source_port);
                let sender =
                    Sender { link: interface, mac: frame.source, from, to: packet.destination, ttl: packet.ttl };
                self.receive_request_on_link(sender, &data);
            }
            Payload::Neighbour(Neighbour::Solicitation { target, .. }) => proxy_arp::answer_solicitation(
                &self.home.bindings,
                &mut self.shared,
                interface,
                (frame.source, packet.source),
                target,
            ),
            Payload::Mobility(message) if self.shared.addresses.is_own(packet.destination) => {
                let last_hop = LastHop { link: interface, mac: frame.source, ttl: packet.ttl };
                let Packet { source, destination, .. } = packet;
                mobility_header::receive(&mut self.home, &mut self.shared, last_hop, source, destination, message)
            }
            Payload::Pim(message) => routing::receive(
                &mut self.shared,
                interface,
                (frame.source, packet.source),
                packet.destination,
                message,
            ),
            Payload::MulticastRouter(heard) => {
                self.shared.links.hear_multicast_router(self.shared.cx.time(), interface, heard)
            }
            Payload::Udp { .. } | Payload::Neighbour(_) | Payload::Mobility(_) => {}
        }
    }

    /// A roamcast visitor's groups are in its registration.
    fn note_host(&mut self, link: InterfaceId, mac: Mac, presence: Presence) {
        let Shared { cx, config, links, groups, .. } = &mut self.shared;
        if !self.foreign.knows_mac(link, mac) || self.foreign.visitors.standard_at(link, mac).is_some() {
            links.note_host(cx.time(), config, groups, (link, mac), presence);
        }
    }

    fn receive_request_on_link(&mut self, sender: Sender, data: &[u8]) {
        let Shared { config, addresses, nodes, links, .. } = &self.shared;
        let Some(link) = links.get(sender.link) else { return };
        if sender.to != MOBILITY_AGENTS && !addresses.is_meant_by(sender.to) {
            return;
        }
        // The sender is then a node at home, a node with a co-located care-of address, or a relaying agent.
        let for_home_agent = Request::parse(data).is_ok_and(|(request, _)| {
            request.care_of != config.address
                && (addresses.is_meant_by(request.home_agent)
                    || addresses.is_broadcast(sender.to)
                    || nodes.contains(request.home_address))
        });
        if link.roles.foreign && !for_home_agent {
            if let Some(request) = self.foreign.receive_request(&mut self.shared, sender, data) {
                // The node's home is on another link of this agent.
                let origin = Origin::OwnLink(sender.link, sender.mac);
                if let Some(reply) = self.home.receive_request(&mut self.shared, origin, &request) {
                    self.foreign.receive_reply(&mut self.shared, None, &reply);
                }
            }
        } else {
            let last_hop = Some(LastHop { link: sender.link, mac: sender.mac, ttl: sender.ttl });
            let origin = Origin::Network { from: sender.from, to: sender.to, last_hop };
            if let Some(reply) = self.home.receive_request(&mut self.shared, origin, data) {
                sender.answer(&mut self.shared, sender.from.ip(), reply);
            }
        }
    }

    fn receive_datagram(&mut self, from: SocketAddr, to: IpAddr, data: &[u8]) {
        let shared = &mut self.shared;
        match kind::of(data) {
            // The kernel would deliver a reply to that address to this host itself.
            Some(kind::REQUEST) if from.ip().is_unspecified() => {
                shared.cx.reject(Rejection::Malformed, format_args!("a request off the links has no source address"))
            }
            Some(kind::REQUEST) => {
                let origin = Origin::Network { from, to, last_hop: None };
                if let Some(reply) = self.home.receive_request(shared, origin, data) {
                    // RFC 5944 §3.8.3.1.
                    let source = if shared.addresses.is_unicast(to) { to } else { shared.config.address };
                    shared.cx.send_udp(source, from, reply);
                }
            }
            Some(kind::REPLY) => self.foreign.receive_reply(shared, Some(from.ip()), data),
            Some(kind::EXPERIMENTAL) if kind::is_replay(data) => {
                shared.replays.receive(&mut shared.cx, &shared.config, &shared.nodes, &shared.addresses, from, data)
            }
            Some(kind::EXPERIMENTAL) => self.receive_peer_message(from, data),
            _ => shared.cx.reject(Rejection::Malformed, format_args!("{from} sent no known kind of message")),
        }
    }

    fn receive_peer_message(&mut self, from: SocketAddr, data: &[u8]) {
        let shared = &mut self.shared;
        let Some(received) = shared.peers.receive(&mut shared.cx, &shared.config, from, data) else { return };
        let peer = received.from;
        if received.restarted {
            shared.groups.forget(&mut shared.cx, peer);
        }
        if received.is_remapped {
            shared.groups.follow(peer);
        }
        for record in received.records {
            match record {
                Record::Moved { home_address: node, id, to } => self.foreign.moved(shared, peer, node, id, to),
                Record::HandOver { home_address: node, group, filter, forwarder } => {
                    self.foreign.take_over(shared, node, HandedGroup { group, filter, forwarder });
                }
                record => shared.groups.receive(&mut shared.cx, &shared.config, peer, record),
            }
        }
    }

    /// The new forwarding of the nodes whose binding or visit has changed.
    fn host_changes(&mut self) -> Vec<Action> {
        let (hosts, now) = (std::mem::take(&mut self.shared.changed_hosts), self.shared.cx.time());
        for node in hosts.iter().filter(|node| node.is_ipv6()) {
            self.shared.links.set_proxied(now, *node, self.home.bindings.intercepts_on(*node));
        }
        hosts.into_iter().map(|node| Action::Host(node, self.host_route(node))).collect()
    }

    fn host_route(&self, node: IpAddr) -> HostRoute {
        let mut route = HostRoute::default();
        self.home.bindings.route(node, &mut route);
        self.foreign.visitors.route(&self.shared.config, node, &mut route);
        route
    }
}

/// The sender's address, if the frame is one that a host sends when it has come to a link.
fn arrival(frame: &Frame) -> Option<IpAddr> {
    match &frame.content {
        Content::Arp(arp) => arp.is_request.then_some(arp.sender.1.into()),
        Content::Ip(Packet { source, payload, .. }) => match payload {
            // An IPv4 solicitation is a mobile node's.
            Payload::Discovery(Discovery::Solicitation(_)) => source.is_ipv6().then_some(*source),
            Payload::Neighbour(Neighbour::Solicitation { .. } | Neighbour::Advertisement { solicited: false, .. }) => {
                Some(*source)
            }
            _ => None,
        },
    }
}

impl StateMachine for Agent {
    fn handle(&mut self, now: Now, event: Event) {
        if self.is_standby && !standby::heeds(&event) {
            return;
        }
        self.shared.cx.now.advance(now);
        let Shared { cx, config, nodes, links, groups, addresses, replays, .. } = &mut self.shared;
        groups.has_nodes = nodes.len() > 0;
        match event {
            Event::Interface(interface, state) => {
                addresses.set_state(interface, state.as_ref());
                if links.set_state(cx, config, groups, interface, state.clone()) {
                    self.home.bindings.find_home_links(&mut self.shared);
                }
                if !self.is_standby {
                    routing::set_interface(&mut self.shared, interface, state.as_ref());
                }
            }
            Event::Rejoin(interface) => links.rejoin(now.time, groups, interface),
            Event::Frame(interface, frame) => self.receive_frame(interface, frame),
            Event::Host(link, mac, presence) => self.note_host(link, mac, presence),
            Event::Malformed(error) => cx.reject(Rejection::Malformed, format_args!("{error}")),
            Event::Udp { from, to, data } => self.receive_datagram(from, to, &data),
            Event::Unreachable(address, code) => self.foreign.unreachable(&mut self.shared, address, code),
            Event::Tunnelled { from, sender, message } => {
                self.home.bindings.receive_membership(&mut self.shared, from, sender, message)
            }
            Event::KeepaliveAnswered(_) | Event::Speed(_) => {}
            Event::Listeners(listeners) => groups.set_listeners(listeners),
            Event::Provision(changes) => {
                for change @ (node, _) in changes {
                    self.shared.nodes.provisioned.apply(change);
                    if !self.shared.nodes.contains(node) {
                        self.home.dismiss(&mut self.shared, node);
                    }
                }
            }
            Event::Follow(records) => {
                for record in records {
                    snapshot::adopt(&mut self.home, &mut self.foreign, &mut self.shared, record);
                }
            }
            Event::Claim => standby::join(&mut self.shared),
            Event::Traffic(group, counts) => groups.update(group, |group| group.measured(now.time, config, counts)),
            Event::Recorded(recorded) => replays.record(cx, config, recorded),
            Event::Unrecorded(count) => replays.note_unrecorded(cx, count),
            Event::Failover { group, term } => groups.update(group, |group| group.fail_over(cx, term)),
            Event::Datagram { source, group, interface, mac, ttl } => {
                routing::receive_sample(&mut self.shared, (source, group), interface, mac, ttl)
            }
            Event::Route(source, route) => groups.pim.iter_mut().for_each(|pim| pim.set_route(cx, source, route)),
            Event::RoutesChanged => groups.pim.iter_mut().for_each(Pim::routes_changed),
            Event::OtherRouter { group, source, link, mac } => {
                if let Some(until) = links.see_other_router(now.time, config, link, mac, (group, source)) {
                    groups.update(group, |group| group.give_way(link, source, until));
                }
            }
            Event::LocalRouter(link, advertisement) => links.hear_local_router(cx, link, advertisement),
        }
        while let Some((node, id)) = self.shared.departures.pop() {
            let own = self.shared.config.address;
            self.foreign.moved(&mut self.shared, own, node, id, None);
        }
    }

    fn poll(&mut self, now: Now) -> Vec<Action> {
        self.shared.cx.now.advance(now);
        self.home.bindings.expire(&mut self.shared);
        if self.is_standby {
            self.home.bindings.cancel_announcements();
            return self.host_changes().into_iter().chain(standby::poll(&mut self.shared)).collect();
        }
        self.home.bindings.poll(&mut self.shared);
        self.home.returns.poll(&mut self.shared);
        self.foreign.poll(&mut self.shared);
        let mut changes = self.host_changes();

        let Shared { cx, config, nodes, links, groups, peers, replays, .. } = &mut self.shared;
        replays.grants.poll(cx, groups);
        replays.poll(cx, config, nodes);
        links.poll(cx, config, groups);
        peers.run_timers(cx);
        changes.extend(routing::review_groups(&mut self.shared));
        let Shared { cx, config, links, groups, peers, .. } = &mut self.shared;
        links.report_upstream(cx, config.family(), groups);
        peers.transmit(cx, config);
        self.shared.announce_forwarders();
        self.shared.cx.drain_after(changes)
    }

    fn deadline(&self) -> Option<Time> {
        if self.is_standby {
            return standby::deadline(&self.home, &self.shared);
        }
        let Shared { links, groups, peers, replays, .. } = &self.shared;
        earliest([
            self.home.bindings.deadline(),
            self.home.returns.deadline(),
            self.foreign.deadline(),
            links.deadline(),
            groups.deadline(),
            peers.deadline(),
            replays.deadline(),
        ])
    }

    fn shut_down(&mut self, now: Now) {
        let Shared { cx, config, links, groups, .. } = &mut self.shared;
        cx.now.advance(now);
        links.withdraw(cx, config);
        groups.clear();
        groups.pim.iter_mut().for_each(|pim| pim.shut_down(cx));
    }

    fn restore(&mut self, now: Now, snapshot: Snapshot) {
        self.shared.cx.now.advance(now);
        if std::mem::take(&mut self.is_standby) {
            standby::take_over(&mut self.home, &mut self.shared);
        }
        snapshot::restore(&mut self.home, &mut self.foreign, &mut self.shared, snapshot);
    }

    fn changes(&mut self) -> Vec<stored::Record> {
        let touched = self.shared.cx.touched.as_mut().map(std::mem::take).unwrap_or_default();
        touched.into_iter().filter_map(|key| snapshot::record(&self.home, &self.foreign, &self.shared, key)).collect()
    }

    fn records_after(&self, last: Option<stored::Key>) -> Box<dyn Iterator<Item = stored::Record> + '_> {
        Box::new(
            snapshot::keys(&self.home, &self.foreign, &self.shared, last)
                .filter_map(|key| snapshot::record(&self.home, &self.foreign, &self.shared, key)),
        )
    }

    fn view(&self) -> Box<dyn View + '_> {
        Box::new(AgentView { shared: &self.shared, home: &self.home, foreign: &self.foreign })
    }

    fn provisioned(&mut self) -> Option<&mut Provisioned> {
        Some(&mut self.shared.nodes.provisioned)
    }
}
