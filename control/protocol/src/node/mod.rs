//! A mobile node.
//!
//! Each interface's [`discovery`] finds a point of attachment. The best two become attachments,
//! each with its own [`registration`], and [`routes`] says what that means for forwarding. Its [`history`]
//! goes with it from one agent to the next.

mod attachment;
mod discovery;
mod history;
mod keepalive;
mod point;
mod registration;
mod routes;
mod view;

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::discovery::Discovery;
use roamcast_wire::link::{Content, Frame, Payload};
use roamcast_wire::membership::Message;
use roamcast_wire::mobility::{Fault, Mobility};
use roamcast_wire::{Memberships, PORT, ip};

use self::attachment::Attachment;
use self::discovery::Seeker;
use self::history::History;
use self::point::Point;
use self::routes::Installed;
use crate::config::{NodeConfig, TunnelMembership, Way};
use crate::context::Context;
use crate::memory::{Key, Legacy, Record};
use crate::time::{Identifications, earliest};
use crate::view::View;
use crate::{Action, Event, InterfaceId, Listeners, Machine, Now, RateLimit, Rejection, Time};

pub struct Node {
    cx: Context,
    config: NodeConfig,
    /// The UDP port that it registers from.
    port: u16,
    seekers: Vec<Seeker>,
    /// The preferred one first.
    attachments: Vec<Attachment>,
    /// The index and interface of the attachment that ended last.
    last_ended: Option<(u8, InterfaceId)>,
    /// The index that each interface had under its predecessor, until it is attached.
    inherited: Vec<(InterfaceId, u8)>,
    /// Until then it waits for all of these, since a request through one alone would end the other's binding.
    awaits_until: Option<Time>,
    listeners: Listeners,
    /// The groups that registrations carry.
    groups: Memberships,
    /// What the home agent says has meaning only on the home link.
    scope: Vec<IpNet>,
    history: History,
    ids: Identifications,
    /// Of the last binding update.
    sequence: u16,
    /// The home agent has accepted one of them, and so refuses any that is earlier.
    was_accepted: bool,
    /// RFC 5944 §3.6.3: one request a second on average.
    requests: RateLimit,
    installed: Installed,
    /// The sockets, the scope or the attachments are not those of `installed`.
    groups_changed: bool,
}

impl Node {
    pub fn new(config: NodeConfig, port: u16, now: Now, seed: u64) -> Self {
        Self {
            cx: Context::new(now, seed),
            port,
            seekers: (0..config.interfaces).map(|index| Seeker::new(InterfaceId(index))).collect(),
            attachments: Vec::new(),
            last_ended: None,
            inherited: Vec::new(),
            awaits_until: None,
            listeners: Listeners::new(),
            groups: Memberships::new(),
            scope: Vec::new(),
            history: History::default(),
            ids: Identifications::default(),
            sequence: 0,
            was_accepted: false,
            requests: RateLimit::new(Duration::from_secs(1), 60),
            installed: Installed::default(),
            groups_changed: false,
            config,
        }
    }

    fn receive_frame(&mut self, interface: InterfaceId, frame: Frame) {
        let (Content::Ip(packet), Some(seeker)) = (frame.content, self.seekers.get_mut(interface.0)) else { return };
        let attachment = self.attachments.iter_mut().find(|attachment| attachment.interface == interface);
        match (packet.payload, attachment) {
            (Payload::Discovery(Discovery::Advertisement(mut heard)), attachment) => {
                let forwarders = std::mem::take(&mut heard.forwarders);
                if attachment.as_ref().is_some_and(|attachment| attachment.is_served_by(frame.source)) {
                    self.history.learn(&self.groups, forwarders);
                }
                let restarted = seeker.hear(&mut self.cx, &self.config, packet.source, frame.source, heard);
                if let Some(attachment) = attachment.filter(|_| restarted) {
                    attachment.register_again(self.cx.time());
                }
            }
            (Payload::Membership(Message::Query(query)), Some(attachment))
                if !attachment.tunnels_reports(&self.config) =>
            {
                attachment.reporter.receive(&mut self.cx, &query)
            }
            (Payload::Udp { source_port: PORT, destination_port, data }, _) if destination_port == self.port => {
                self.receive_reply(interface, &data);
            }
            (Payload::Mobility(Mobility::Binding(envelope)), _) => self.receive_reply(interface, &envelope.emit()),
            // RFC 6275 §11.3.6. Anyone can forge one, and so it causes no more than an early renewal.
            (Payload::Mobility(Mobility::Error { status: Fault::UNKNOWN_BINDING, .. }), Some(attachment))
                if packet.source == self.config.home_agent && attachment.outstanding.is_none() =>
            {
                attachment.register_again(self.cx.time())
            }
            _ => {}
        }
    }

    fn set_listeners(&mut self, mut listeners: Listeners) {
        let family = self.config.family();
        // The kernel sees to these on each interface.
        let is_the_kernels = |group: IpAddr| group == family.all_nodes() || group.is_ipv6() && ip::is_link_local(group);
        listeners.values_mut().for_each(|groups| groups.retain(|group, _| !is_the_kernels(*group)));
        (self.listeners, self.groups_changed) = (listeners, true);
        let joined = self.joined();
        for attachment in &mut self.attachments {
            attachment.report(self.cx.time(), &self.config, &joined);
        }

        // Where not all fit, those that are registered already keep their place.
        let wanted = joined.into_iter().filter(|(group, _)| self.config.home_scope || !ip::is_link_local(*group));
        let (old, new): (Vec<_>, Vec<_>) = wanted.partition(|(group, _)| self.groups.contains_key(group));
        let (mut groups, mut bytes) = (Memberships::new(), 0);
        for (group, filter) in old.into_iter().chain(new) {
            let filter = filter.bounded();
            bytes += 2 + family.address_len() * (1 + filter.sources().len());
            if bytes > self.group_room() {
                if self.config.receive != Some(Way::Local) && self.config.tunnel_membership != TunnelMembership::Mld {
                    self.cx.reject(
                        Rejection::TableFull,
                        format_args!("{group} and any later groups do not fit the registration"),
                    );
                }
                break;
            }
            groups.insert(group, filter);
        }
        if groups != self.groups {
            self.groups = groups;
            self.history.keep_only(&self.groups);
            if self.is_at_home() {
                self.history.assume_missing(&self.groups, self.config.home_agent);
            }
            let away = self.attachments.iter_mut().filter(|other| !other.is_home() && other.lists_groups(&self.config));
            away.for_each(|attachment| attachment.register_again(self.cx.time()));
        }
    }

    /// Bytes of group records in a registration, so that it fits one frame.
    fn group_room(&self) -> usize {
        self.config.family().pick(1200, 900)
    }

    /// What sockets have joined, on whichever interface.
    fn joined(&self) -> Memberships {
        let mut joined = Memberships::new();
        for (group, filter) in self.listeners.values().flatten() {
            joined.entry(*group).or_default().merge(filter);
        }
        joined
    }

    /// Brings the attachments in line with what the interfaces have found.
    fn attach(&mut self) {
        let is_awaited = self.inherited.iter().any(|(id, _)| self.seekers.get(id.0).is_some_and(Seeker::is_searching));
        self.awaits_until.take_if(|until| !is_awaited || *until <= self.cx.time());
        if self.awaits_until.is_some() {
            return;
        }
        let mut points: Vec<(InterfaceId, Point)> = Vec::new();
        for seeker in &self.seekers {
            // The home agent tells bindings apart by their care-of address.
            let point =
                seeker.point().filter(|point| points.iter().all(|(_, other)| other.care_of() != point.care_of()));
            points.extend(point.map(|point| (seeker.interface, point)));
        }
        points.truncate(if self.config.simultaneous_bindings { 2 } else { 1 });
        if self.attachments.iter().map(|attachment| (attachment.interface, attachment.point)).eq(points.iter().copied())
        {
            return;
        }

        self.groups_changed = true;
        self.cx.touch(Key::Attachments);
        let (now, was_at_home) = (self.cx.time(), self.is_at_home());
        let ended: Vec<Attachment> =
            self.attachments.extract_if(.., |old| !points.contains(&(old.interface, old.point))).collect();
        self.last_ended = ended.last().map(|old| (old.index, old.interface)).or(self.last_ended);
        ended.iter().for_each(|old| self.history.record_stay(&self.config.prediction, now - old.since));
        let lost_binding = ended.iter().any(|old| !old.is_home());
        for kept in self.attachments.iter_mut().filter(|_| lost_binding) {
            kept.register_alone(now);
        }
        for (interface, point) in points {
            let Some(seeker) = self.seekers.get_mut(interface.0) else { continue };
            if self.attachments.iter().all(|attachment| attachment.interface != interface) {
                let inherited =
                    self.inherited.extract_if(.., |(old, _)| *old == interface).last().map(|(_, index)| index & 1);
                let inherited = inherited.filter(|index| self.attachments.iter().all(|other| other.index != *index));
                let index = inherited.unwrap_or(Self::next_index(&self.attachments, self.last_ended));
                let mut attachment = Attachment::new(
                    index,
                    interface,
                    point,
                    seeker.speaker(&self.config),
                    seeker.searching_since(now),
                    now,
                );
                attachment.report(now, &self.config, &self.joined());
                log::info!("interface {} is {point}", interface.0 + 1);
                self.attachments.push(attachment);
            }
        }
        self.attachments.sort_by_key(|attachment| attachment.interface);
        if self.is_at_home() != was_at_home {
            self.attachments.iter_mut().for_each(|attachment| attachment.register_again(now));
        }
    }

    /// The dataplane expects the other index to bring again what this node has just received.
    fn next_index(attachments: &[Attachment], last_ended: Option<(u8, InterfaceId)>) -> u8 {
        attachments.first().map(|other| other.index).or(last_ended.map(|(index, _)| index)).map_or(0, |index| 1 - index)
    }

    fn is_at_home(&self) -> bool {
        self.attachments.first().is_some_and(Attachment::is_home)
    }
}

impl Machine for Node {
    fn handle(&mut self, now: Now, event: Event) {
        self.cx.now = now;
        match event {
            Event::Interface(interface, state) => {
                if let Some(seeker) = self.seekers.get_mut(interface.0) {
                    seeker.set_state(&self.cx, &self.config, state);
                }
            }
            Event::Rejoin(interface) => {
                let moved = self.attachments.iter_mut().filter(|attachment| attachment.interface == interface);
                moved.for_each(|attachment| attachment.reporter.repeat(now.time));
            }
            Event::Frame(interface, frame) => self.receive_frame(interface, frame),
            Event::Malformed(error) => self.cx.reject(Rejection::Malformed, format_args!("{error}")),
            Event::KeepaliveAnswered(sequence) => {
                let keepalives = self.attachments.iter_mut().filter_map(|attachment| attachment.keepalive.as_mut());
                keepalives.for_each(|keepalive| keepalive.receive(&self.cx, sequence));
            }
            Event::Tunnelled { from, message: Message::Query(query), .. } if from == self.config.home_agent => {
                let asked = self.attachments.iter_mut().filter(|attachment| attachment.tunnels_reports(&self.config));
                asked.for_each(|attachment| attachment.reporter.receive(&mut self.cx, &query));
            }
            Event::Listeners(listeners) => self.set_listeners(listeners),
            _ => {}
        }
        // Here and not only at the next poll, so that a link which goes down and up between two counts as a move.
        self.attach();
    }

    fn poll(&mut self, now: Now) -> Vec<Action> {
        self.cx.now = now;
        for seeker in &mut self.seekers {
            seeker.poll(&mut self.cx, &self.config);
        }
        self.attach();
        let at_home = self.is_at_home();
        for attachment in &mut self.attachments {
            attachment.poll(&mut self.cx, &self.config, at_home);
        }
        self.send_requests();
        let changes = self.forwarding_changes();
        self.cx.drain_after(changes)
    }

    fn deadline(&self) -> Option<Time> {
        let request = earliest(self.attachments.iter().map(|attachment| attachment.next_request));
        let request = request.map(|due| due.max(self.requests.next_allowed()));
        earliest(
            self.seekers
                .iter()
                .map(Seeker::deadline)
                .chain(self.attachments.iter().map(Attachment::deadline))
                .chain([request, self.awaits_until]),
        )
    }

    fn shut_down(&mut self, now: Now) {
        self.cx.now = now;
        self.deregister();
        for attachment in &mut self.attachments {
            attachment.report(now.time, &self.config, &Memberships::new());
            attachment.next_request = None;
        }
    }

    /// It finds its agents and registers anew.
    fn restore(&mut self, now: Now, legacy: Legacy) {
        self.cx.touched = Some(Default::default());
        for record in legacy.records {
            if let Record::Attachments(attachments) = record {
                self.awaits_until = (attachments.len() > 1).then(|| now.time + discovery::ROUTER_ANSWER_TIME);
                self.inherited = attachments;
            }
        }
    }

    fn changes(&mut self) -> Vec<Record> {
        if self.cx.touched.as_mut().is_some_and(|touched| touched.remove(&Key::Attachments)) {
            self.recall().collect()
        } else {
            Vec::new()
        }
    }

    fn recall(&self) -> Box<dyn Iterator<Item = Record> + '_> {
        let own = self.attachments.iter().map(|attachment| (attachment.interface, attachment.index));
        Box::new(std::iter::once(Record::Attachments(self.inherited.iter().copied().chain(own).collect())))
    }

    fn view(&self) -> &dyn View {
        self
    }
}
