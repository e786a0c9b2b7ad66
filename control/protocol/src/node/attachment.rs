//! One point of attachment in use: the state of its registration, and what it owes the link.

use std::time::Duration;

use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::registration::Request;
use roamcast_wire::{Mac, Memberships, PORT, Timestamp};

use super::discovery::Point;
use super::keepalive::Keepalive;
use crate::config::NodeConfig;
use crate::context::Context;
use crate::forwarding::{Hop, Tunnel};
use crate::membership::Reporter;
use crate::time::earliest;
use crate::{InterfaceId, Time};

const ANNOUNCEMENTS: u8 = 3;
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Attachment {
    /// Which of the dataplane's two pairs of lanes it has.
    pub index: u8,
    pub interface: InterfaceId,
    pub point: Point,
    pub mac: Mac,
    pub since: Time,
    /// When the handoff began, until it is complete.
    pub handoff_since: Option<Time>,
    pub next_request: Option<Time>,
    /// Requests since the last one that was accepted.
    pub attempts: u32,
    /// The latest request, while it is unanswered, and when it was sent.
    pub outstanding: Option<(Request, Time)>,
    pub last_id: Option<Timestamp>,
    /// The next request is to end the node's other bindings.
    pub alone: bool,
    /// When the binding runs out.
    pub expires: Option<Time>,
    /// A foreign agent's limit, from its denial.
    pub max_lifetime: u16,
    /// Present while the tunnel runs in UDP.
    pub keepalive: Option<Keepalive>,
    pub reporter: Reporter,
    /// Gratuitous ARPs sent since the node came home, and when the next is due.
    announced: u8,
    next_announcement: Option<Time>,
}

impl Attachment {
    pub fn new(index: u8, interface: InterfaceId, point: Point, mac: Mac, since: Time, now: Time) -> Self {
        Self {
            index,
            interface,
            point,
            mac,
            since: now,
            handoff_since: Some(since),
            next_request: Some(now),
            attempts: 0,
            outstanding: None,
            last_id: None,
            alone: false,
            expires: None,
            max_lifetime: u16::MAX,
            keepalive: None,
            reporter: Reporter::default(),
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
        self.handoff_since.is_none() && self.point.agent() == Some(agent)
    }

    pub fn register_again(&mut self, now: Time) {
        (self.next_request, self.attempts) = (Some(now), 0);
    }

    pub fn register_alone(&mut self, now: Time) {
        self.alone = true;
        self.register_again(now);
    }

    /// At home the router needs the reports, and at a foreign agent any snooping switch does. From a
    /// co-located address they would only bring the group a second time.
    pub fn report(&mut self, now: Time, groups: &Memberships) {
        if !matches!(self.point, Point::Colocated { .. }) {
            self.reporter.set_all(now, groups);
        }
    }

    /// The tunnel by which the home agent's packets for this node arrive.
    pub fn tunnel(&self, config: &NodeConfig) -> Tunnel {
        let local = if let Point::Colocated { care_of } = self.point { care_of } else { config.home_address.addr() };
        let port = self.keepalive.as_ref().map(|_| PORT);
        Tunnel { port, via: Some(self.interface), ..Tunnel::between(local, config.home_agent) }
    }

    /// The way for the node's own multicast.
    pub fn way_out(&self, config: &NodeConfig) -> Hop {
        match self.point {
            Point::Colocated { .. } => Hop::Tunnel(self.tunnel(config)),
            Point::Home { .. } | Point::Foreign { .. } => Hop::Link(self.interface),
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &NodeConfig, at_home: bool) {
        let (now, home_address) = (cx.time(), config.home_address.addr());
        // RFC 5944 §4.6: before the deregistration.
        if !(at_home && self.is_home()) {
            (self.announced, self.next_announcement) = (0, None);
        } else if self.announced < ANNOUNCEMENTS && self.next_announcement.is_none_or(|due| due <= now) {
            cx.send_frame(self.interface, Frame::announcement(self.mac, self.mac, home_address));
            self.announced += 1;
            self.next_announcement = (self.announced < ANNOUNCEMENTS).then(|| now + ANNOUNCEMENT_INTERVAL);
        }
        for report in self.reporter.poll(cx) {
            cx.send_frame(self.interface, Frame::multicast(self.mac, Packet::membership(home_address, report)));
        }
        if self.expires.take_if(|expires| *expires <= now).is_some() {
            log::warn!("the registration {} has expired", self.point);
            self.keepalive = None;
        }
        let tunnel = self.tunnel(config);
        if self.keepalive.as_mut().is_some_and(|keepalive| !keepalive.poll(cx, config, tunnel)) {
            self.register_again(now);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let keepalive = self.keepalive.as_ref().map(Keepalive::deadline);
        earliest([self.next_announcement, self.reporter.deadline(), self.expires, keepalive])
    }
}
