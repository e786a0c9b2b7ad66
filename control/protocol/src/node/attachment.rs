//! One point of attachment in use: the state of its registration, and what it owes the link.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::registration::{Code, Request};
use roamcast_wire::{Family, Mac, Memberships, PORT, Timestamp};

use super::keepalive::Keepalive;
use super::point::Point;
use super::watch::TunnelWatch;
use crate::config::{MulticastPath, NodeConfig, TunnelMembership};
use crate::context::Context;
use crate::forwarding::{Hop, Tunnel};
use crate::membership::Reporter;
use crate::time::earliest;
use crate::{Action, InterfaceId, Time};

const ANNOUNCEMENTS: u8 = 3;
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(200);
/// How long a home agent gets to join the tree, before the node leaves the groups that it fell back to.
const OVERLAP: Duration = Duration::from_secs(2);
/// A point that leaves a request and its first retransmission unanswered has failed.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Attachment {
    /// Which of the dataplane's two pairs of lanes the attachment has.
    pub index: u8,
    pub interface: InterfaceId,
    pub point: Point,
    /// The addresses that the node sends from on the link.
    pub own_addresses: (Mac, IpAddr),
    /// The MTU that the link's routers advertise.
    pub mtu: Option<u32>,
    pub since: Time,
    /// When the link came up, or the search for this point began.
    pub link_up: Time,
    /// When the handoff began, until it is complete.
    pub handoff_since: Option<Time>,
    pub next_request: Option<Time>,
    /// Requests since the last one that was accepted.
    pub attempts: u32,
    /// The latest request, while it is unanswered, and when it was sent.
    pub outstanding: Option<(Request, Time)>,
    pub last_id: Option<Timestamp>,
    /// When the first of the requests that have led nowhere was sent.
    pub trying_since: Option<Time>,
    /// The node may have left the link, so that its binding is no reason to stay with the point.
    pub is_in_doubt: bool,
    /// The latest denial since the last request that was accepted.
    pub denial: Option<Code>,
    /// Whether to ask for a reverse tunnel, where a denial has settled that.
    pub corrected_reverse_tunnel: Option<bool>,
    /// The binding has a reverse tunnel.
    pub has_reverse_tunnel: bool,
    /// The next request is to end the node's other bindings.
    pub alone: bool,
    /// When the binding runs out.
    pub expires: Option<Time>,
    /// A foreign agent's lifetime limit, from its denial.
    pub max_lifetime: u16,
    /// Present while the tunnel runs in UDP.
    pub keepalive: Option<Keepalive>,
    pub link_reporter: Reporter,
    pub tunnel_reporter: Reporter,
    /// The node cannot register, and asks for its groups as a plain host of the link does.
    pub has_fallen_back: bool,
    /// After a fallback, until when the link's copies overlap with the tunnel's.
    overlap_until: Option<Time>,
    pub watch: TunnelWatch,
    /// The home agent has shown that it does not support the list of groups.
    pub is_list_ignored: bool,
    /// This attachment's latest request has asked the agent to join the tree.
    pub has_called_for_tree: bool,
    /// Announcements sent since the node came home, and when the next is due.
    announced: u8,
    next_announcement: Option<Time>,
}

impl Attachment {
    pub fn new(
        index: u8,
        interface: InterfaceId,
        point: Point,
        own_addresses: (Mac, IpAddr),
        since: Time,
        now: Time,
    ) -> Self {
        Self {
            index,
            interface,
            point,
            own_addresses,
            mtu: None,
            since: now,
            link_up: since,
            handoff_since: Some(since),
            next_request: Some(now),
            attempts: 0,
            outstanding: None,
            last_id: None,
            trying_since: None,
            is_in_doubt: false,
            denial: None,
            corrected_reverse_tunnel: None,
            has_reverse_tunnel: false,
            alone: false,
            expires: None,
            max_lifetime: u16::MAX,
            keepalive: None,
            link_reporter: Reporter::default(),
            tunnel_reporter: Reporter::default(),
            has_fallen_back: false,
            overlap_until: None,
            watch: TunnelWatch::default(),
            is_list_ignored: false,
            has_called_for_tree: false,
            announced: 0,
            next_announcement: None,
        }
    }

    pub fn is_home(&self) -> bool {
        matches!(self.point, Point::Home { .. })
    }

    pub fn is_bound(&self) -> bool {
        self.expires.is_some()
    }

    /// Whether the handoff is complete, and to the agent with this address.
    pub fn is_served_by(&self, agent: Mac) -> bool {
        self.handoff_since.is_none() && self.point.router() == Some(agent)
    }

    pub fn register_again(&mut self, now: Time) {
        self.next_request = Some(now);
        self.attempts = 0;
    }

    /// When to give the point up. A binding may go on working while its home agent's controller is down, and the home
    /// link needs no home agent.
    pub fn fails_at(&self) -> Option<Time> {
        let is_at_stake = self.is_in_doubt || !self.is_home() && !self.is_bound();
        self.trying_since.filter(|_| is_at_stake).map(|since| since + PATIENCE)
    }

    pub fn register_alone(&mut self, now: Time) {
        self.alone = true;
        self.register_again(now);
    }

    /// At home the router needs the reports, and at a foreign agent any snooping switch does. From a
    /// co-located address they would only bring the group a second time, unless they are how it is asked for.
    pub fn report(&mut self, now: Time, config: &NodeConfig, groups: &Memberships) {
        let is_on_link = match self.point {
            _ if self.has_fallen_back || self.overlap_until.is_some() => true,
            // An IPv6 agent could not yet tell the reports from a plain host's, and would join the tree.
            Point::Foreign { own: Some(_), .. } => self.is_bound(),
            Point::Colocated { .. } => config.receive == Some(MulticastPath::Local),
            Point::Home { .. } | Point::Foreign { .. } => true,
        };
        let none = Memberships::new();
        self.link_reporter.set_all(now, if is_on_link { groups } else { &none });
        if self.tunnels_reports(config) && self.is_bound() {
            self.tunnel_reporter.set_all(now, groups);
        }
    }

    /// Asks for the groups as a plain host. The reports follow the request that tells a foreign agent so.
    pub fn fall_back(&mut self, now: Time, config: &NodeConfig, groups: &Memberships) {
        if !std::mem::replace(&mut self.has_fallen_back, true) {
            log::warn!("no registration {} succeeds; receiving as a plain host meanwhile", self.point);
        }
        self.report(now, config, groups);
        self.link_reporter.repeat(now);
    }

    /// A registration has succeeded.
    pub fn end_fallback(&mut self, now: Time) {
        if std::mem::take(&mut self.has_fallen_back) {
            self.overlap_until = Some(now + OVERLAP);
        }
    }

    /// Returns whether the overlap has just ended, so that other reports are due.
    pub fn ends_overlap(&mut self, now: Time) -> bool {
        self.overlap_until.take_if(|until| *until <= now).is_some()
    }

    /// The source of reports on the link. Routers ignore one that is not of the link, but not none (RFC 9776 §4.2.14).
    fn reports_from(&self) -> IpAddr {
        match (self.own_addresses.1, self.point.own_address()) {
            (IpAddr::V4(_), Some(own)) => own,
            (IpAddr::V4(_), None) if self.has_fallen_back => Family::V4.unspecified(),
            (usual, _) => usual,
        }
    }

    /// Whether reports go through the tunnel to the home agent (RFC 5944 §4.4, RFC 6275 §11.3.4).
    pub fn tunnels_reports(&self, config: &NodeConfig) -> bool {
        matches!(self.point, Point::Colocated { .. })
            && config.receive != Some(MulticastPath::Local)
            && (config.tunnel_membership == TunnelMembership::Mld || self.is_list_ignored)
    }

    /// Whether its registrations carry the node's groups.
    pub fn lists_groups(&self, config: &NodeConfig) -> bool {
        !self.tunnels_reports(config) && config.receive != Some(MulticastPath::Local)
    }

    /// The tunnel by which the home agent's packets for this node arrive.
    pub fn tunnel(&self, config: &NodeConfig) -> Tunnel {
        let local = self.point.own_address().unwrap_or(config.home_address.addr());
        let port = self.keepalive.as_ref().map(|_| PORT);
        let gateway = self.point.router().filter(|_| self.sends_in_tunnel());
        Tunnel { port, via: Some(self.interface), gateway, mtu: self.mtu, ..Tunnel::between(local, config.home_agent) }
    }

    /// The hop for the multicast that the node sends.
    pub fn multicast_hop(&self, config: &NodeConfig) -> Hop {
        match (self.point.own_address(), config.send) {
            (Some(own), MulticastPath::Local) => Hop::LinkAs(self.interface, own),
            _ if self.sends_in_tunnel() => Hop::Tunnel(self.tunnel(config)),
            _ => Hop::Link(self.interface),
        }
    }

    /// Multicast with the home address must not go bare onto a visited link (RFC 5944 §4.4, RFC 3024 §5.3), unless a
    /// roamcast agent is there to take it.
    fn sends_in_tunnel(&self) -> bool {
        self.point.own_address().is_some() || matches!(self.point, Point::Foreign { is_standard: true, .. })
    }

    /// The hop for what the node sends to a group of its home link's scope.
    pub fn way_home(&self, config: &NodeConfig) -> Option<Hop> {
        match self.point {
            Point::Home { .. } => None,
            // To the agent alone, which tunnels it to the home agent.
            Point::Foreign { mac, .. } if !self.sends_in_tunnel() => Some(Hop::Neighbour(self.interface, mac)),
            Point::Foreign { .. } | Point::Colocated { .. } => Some(Hop::Tunnel(self.tunnel(config))),
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &NodeConfig, at_home: bool, groups: &Memberships) {
        let now = cx.time();
        let home_address = config.home_address.addr();
        // RFC 5944 §4.6 announces before the deregistration. RFC 6275 §11.5.5 would wait for its answer.
        if !(at_home && self.is_home()) {
            self.announced = 0;
            self.next_announcement = None;
        } else if self.announced < ANNOUNCEMENTS && self.next_announcement.is_none_or(|due| due <= now) {
            cx.send_frame(
                self.interface,
                Frame::announcement((self.own_addresses.0, home_address), self.own_addresses.0, home_address),
            );
            self.announced += 1;
            self.next_announcement = (self.announced < ANNOUNCEMENTS).then(|| now + ANNOUNCEMENT_INTERVAL);
        }
        for report in self.link_reporter.poll(cx) {
            let packet = Packet::membership(self.reports_from(), report);
            cx.send_frame(self.interface, Frame::multicast(self.own_addresses.0, packet));
        }
        for report in self.tunnel_reporter.poll(cx) {
            let packet = Packet::membership(self.own_addresses.1, report);
            cx.act(Action::Packet(Hop::Tunnel(self.tunnel(config)), packet.emit()));
        }
        self.watch.poll(cx, groups);
        if self.expires.take_if(|expires| *expires <= now).is_some() {
            log::warn!("the registration {} has expired", self.point);
            self.keepalive = None;
            self.watch.stop();
        }
        let tunnel = self.tunnel(config);
        if self.keepalive.as_mut().is_some_and(|keepalive| !keepalive.poll(cx, config, tunnel)) {
            self.register_again(now);
        }
    }

    /// What keeps the registration from giving the node what it is configured for, if anything does.
    pub fn obstacle(&self, now: Time, config: &NodeConfig) -> Option<String> {
        let point = self.point;
        let is_unanswered =
            self.outstanding.is_some() && (self.attempts > 1 || now - self.since > PATIENCE && !self.is_bound());
        match self.denial {
            Some(code) => Some(format!("the registration {point} is denied with {code}")),
            None if is_unanswered => {
                Some(format!("the registration {point} gets no answer from {}", config.home_agent))
            }
            None => (self.is_bound() && config.reverse_tunnel && !self.has_reverse_tunnel)
                .then(|| format!("no reverse tunnel is to be had {point}, so routers may drop what this node sends")),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let keepalive = self.keepalive.as_ref().map(Keepalive::deadline);
        let reports = earliest([self.link_reporter.deadline(), self.tunnel_reporter.deadline(), self.overlap_until]);
        earliest([self.next_announcement, reports, self.watch.deadline(), self.expires, keepalive, self.fails_at()])
    }
}
