//! A mobility agent: home agent, foreign agent and multicast proxy in one.
//!
//! [`home`] and [`foreign`] turn registrations into bindings and visitors, and those into interests in
//! [`groups`]. There each group picks its [`feeds`], with [`mom`] choosing among home agents or
//! [`nearby`] among forwarders, and [`peers`] tells the other agents.

mod bindings;
mod clients;
mod demand;
mod feeds;
mod foreign;
mod forwarders;
mod group;
mod groups;
mod handover;
mod home;
mod link;
mod locality;
mod mom;
mod nearby;
mod peer;
mod peers;
mod returns;
mod view;
mod visitors;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;

use roamcast_wire::arp::Arp;
use roamcast_wire::discovery::{Discovery, MOBILITY_AGENTS};
use roamcast_wire::link::{Content, Frame, Payload};
use roamcast_wire::membership::Message;
use roamcast_wire::peer::Record;
use roamcast_wire::registration::{Request, kind};
use roamcast_wire::{PORT, Timestamp};

use self::foreign::{Foreign, Sender};
use self::forwarders::Newcomer;
use self::groups::Groups;
use self::handover::Handed;
use self::home::{Home, Origin};
use self::link::Links;
use self::peers::Peers;
use crate::config::AgentConfig;
use crate::context::Context;
use crate::forwarding::HostRoute;
use crate::time::earliest;
use crate::view::View;
use crate::{Action, Event, InterfaceId, Machine, Now, Rejection, Time};

pub struct Agent {
    shared: Shared,
    home: Home,
    foreign: Foreign,
}

/// What the home and the foreign role both work on.
struct Shared {
    cx: Context,
    config: Arc<AgentConfig>,
    links: Links,
    groups: Groups,
    peers: Peers,
    /// Nodes whose unicast forwarding is to be worked out again.
    changed_hosts: BTreeSet<Ipv4Addr>,
    /// Nodes of this agent that left one of its own foreign links, and by which registration.
    departures: Vec<(Ipv4Addr, Timestamp)>,
    newcomers: Vec<Newcomer>,
}

impl Agent {
    pub fn new(config: impl Into<Arc<AgentConfig>>, now: Now, seed: u64) -> Self {
        let config: Arc<AgentConfig> = config.into();
        let shared = Shared {
            cx: Context::new(now, seed),
            links: Links::new(&config),
            groups: Groups::default(),
            peers: Peers::new(now.wall, config.peer_timeout),
            changed_hosts: BTreeSet::new(),
            departures: Vec::new(),
            newcomers: Vec::new(),
            config,
        };
        Self { shared, home: Home::default(), foreign: Foreign::default() }
    }

    fn receive_frame(&mut self, interface: InterfaceId, frame: Frame) {
        let packet = match frame.content {
            Content::Arp(arp) => return self.answer_arp(interface, arp),
            Content::Ip(packet) => packet,
        };
        let Shared { cx, config, links, groups, .. } = &mut self.shared;
        match packet.payload {
            Payload::Membership(Message::Query(query)) if interface == InterfaceId::UPLINK => {
                groups.upstream.receive(cx, &query);
            }
            // RFC 5944 §4.4: a standard node may join through the router that it visits.
            Payload::Membership(message) if self.foreign.visitors.is_standard(packet.source, interface) => {
                links.receive_membership(cx, config, groups, interface, Ipv4Addr::UNSPECIFIED, message.clone());
                self.foreign.visitors.overheard.hear(&mut self.shared, packet.source, interface, message);
            }
            // Any other visitor's groups are in its registration. Its reports are for snooping switches.
            Payload::Membership(_) if self.foreign.visitors.is_station(interface, frame.source) => {}
            Payload::Membership(message) => {
                links.receive_membership(cx, config, groups, interface, packet.source, message)
            }
            Payload::Discovery(Discovery::Solicitation) => {
                links.answer(cx, config, interface, frame.source, packet.source)
            }
            Payload::Discovery(Discovery::Advertisement(advertisement)) => {
                links.note_neighbour(cx, interface, frame.source, packet.source, &advertisement);
            }
            Payload::Udp { source_port, destination_port: PORT, data } if data.first() == Some(&kind::REQUEST) => {
                let from = SocketAddrV4::new(packet.source, source_port);
                let sender =
                    Sender { link: interface, mac: frame.source, from, to: packet.destination, ttl: packet.ttl };
                self.receive_request_on_link(sender, &data);
            }
            Payload::Udp { .. } => {}
        }
    }

    fn receive_request_on_link(&mut self, sender: Sender, data: &[u8]) {
        let Shared { config, links, .. } = &self.shared;
        let Some(link) = links.get(sender.link) else { return };
        let to_link = sender.to == MOBILITY_AGENTS || link.has_address(sender.to);
        let for_home_agent = Request::parse(data).is_ok_and(|(request, _)| {
            // A node at home, one with a care-of address of its own, or another agent's relay.
            request.care_of != config.address && (!to_link || request.home_agent == config.address)
        });
        if !to_link && sender.to != config.address && !link.is_broadcast(sender.to) {
            return;
        }
        if link.roles.foreign && !for_home_agent {
            if let Some(request) = self.foreign.receive_request(&mut self.shared, sender, data) {
                // Its home is on another link of this agent.
                let origin = Origin::OwnLink(sender.link, sender.mac);
                if let Some(reply) = self.home.receive_request(&mut self.shared, origin, &request) {
                    self.foreign.receive_reply(&mut self.shared, None, &reply);
                }
            }
        } else {
            let origin = Origin::Network { from: sender.from, station: Some(sender.mac) };
            if let Some(reply) = self.home.receive_request(&mut self.shared, origin, data) {
                sender.answer(&mut self.shared, *sender.from.ip(), reply);
            }
        }
    }

    fn receive_datagram(&mut self, from: SocketAddr, data: &[u8]) {
        let shared = &mut self.shared;
        match (data.first().copied(), from) {
            (Some(kind::REQUEST), SocketAddr::V4(from)) => {
                if let Some(reply) = self.home.receive_request(shared, Origin::Network { from, station: None }, data) {
                    shared.cx.send_udp(shared.config.address, from, reply);
                }
            }
            (Some(kind::REPLY), SocketAddr::V4(from)) => self.foreign.receive_reply(shared, Some(*from.ip()), data),
            (Some(kind::EXPERIMENTAL), _) => self.receive_peer_message(data),
            _ => shared.cx.reject(Rejection::Malformed, format_args!("{from} sent no known kind of message")),
        }
    }

    fn receive_peer_message(&mut self, data: &[u8]) {
        let shared = &mut self.shared;
        let Some(received) = shared.peers.receive(&mut shared.cx, &shared.config, data) else { return };
        let peer = received.from;
        if received.restarted {
            shared.groups.forget(peer);
        }
        for record in received.records {
            match record {
                Record::Moved { home_address: IpAddr::V4(node), id, to } => {
                    self.foreign.moved(shared, peer, node, id, to)
                }
                Record::HandOver { home_address: IpAddr::V4(node), group, filter, forwarder } => {
                    self.foreign.take_over(shared, node, Handed { group, filter, forwarder });
                }
                record => shared.groups.receive(&mut shared.cx, &shared.config, peer, record),
            }
        }
    }

    /// Proxy ARP (RFC 5944 §4.6). A node that comes home asks for its own address, and is not contradicted.
    fn answer_arp(&mut self, interface: InterfaceId, arp: Arp) {
        let (_, wanted) = arp.target;
        if arp.is_request
            && arp.sender.1 != wanted
            && self.home.bindings.intercepts(wanted, interface)
            && let Some(mac) = self.shared.links.mac(interface)
        {
            let content = Content::Arp(Arp { is_request: false, sender: (mac, wanted), target: arp.sender });
            self.shared.cx.send_frame(interface, Frame { source: mac, destination: arp.sender.0, content });
        }
    }

    fn host_route(&self, node: Ipv4Addr) -> HostRoute {
        let mut route = HostRoute::default();
        self.home.bindings.route(node, &mut route);
        self.foreign.visitors.route(&self.shared.config, node, &mut route);
        route
    }
}

impl Machine for Agent {
    fn handle(&mut self, now: Now, event: Event) {
        self.shared.cx.now.advance(now);
        let Shared { cx, config, links, groups, .. } = &mut self.shared;
        match event {
            Event::Interface(interface, state) => links.set_state(cx, groups, interface, state),
            Event::Frame(interface, frame) => self.receive_frame(interface, frame),
            Event::Malformed(error) => cx.reject(Rejection::Malformed, format_args!("{error}")),
            Event::Udp { from, data } => self.receive_datagram(from, &data),
            Event::Unreachable(address, code) => self.foreign.unreachable(&mut self.shared, address, code),
            Event::Tunnelled { from, node, message } => {
                self.home.bindings.receive_membership(&mut self.shared, from, node, message)
            }
            Event::KeepaliveAnswered(_) => {}
            Event::Listeners(listeners) => groups.set_listeners(listeners),
            Event::Traffic(group, counts) => groups.update(group, |group| group.measured(now.time, config, counts)),
            Event::Failover { group, term } => groups.update(group, |group| group.fail_over(cx, term)),
            Event::OtherForwarder { group, source, link, mac } => {
                if links.yields_to(now.time, link, mac) {
                    groups.update(group, |group| group.give_way(link, source, cx.after(config.mom.native_timeout)));
                }
            }
        }
        while let Some((node, id)) = self.shared.departures.pop() {
            let own = self.shared.config.address.into();
            self.foreign.moved(&mut self.shared, own, node, id, None);
        }
    }

    fn poll(&mut self, now: Now) -> Vec<Action> {
        self.shared.cx.now.advance(now);
        self.home.bindings.poll(&mut self.shared);
        self.home.returns.poll(&mut self.shared);
        self.foreign.poll(&mut self.shared);
        let hosts = std::mem::take(&mut self.shared.changed_hosts);
        let mut changes: Vec<Action> =
            hosts.into_iter().map(|node| Action::Host(node.into(), self.host_route(node))).collect();

        let Shared { cx, config, links, groups, peers, .. } = &mut self.shared;
        links.poll(cx, config, groups);
        peers.run_timers(cx);
        changes.extend(groups.poll(cx, config, peers));
        links.report_upstream(cx, groups);
        peers.transmit(cx, config);
        self.shared.announce_forwarders();
        self.shared.cx.drain_after(changes)
    }

    fn deadline(&self) -> Option<Time> {
        let Shared { links, groups, peers, .. } = &self.shared;
        earliest([
            self.home.bindings.deadline(),
            self.home.returns.deadline(),
            self.foreign.deadline(),
            links.deadline(),
            groups.deadline(),
            peers.deadline(),
        ])
    }

    fn shut_down(&mut self, now: Now) {
        let Shared { cx, config, links, groups, .. } = &mut self.shared;
        cx.now.advance(now);
        links.withdraw(cx, config);
        groups.clear();
    }

    fn view(&self) -> &dyn View {
        self
    }
}
