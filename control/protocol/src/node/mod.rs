//! A mobile node.
//!
//! Each interface's [`discovery`] finds a [`point`] of attachment. The best two become [`attachments`], each with its
//! own [`registration`], and [`routes`] says what that means for forwarding. The node's [`groups`] and its [`history`]
//! go with it from one agent to the next, and [`replay`] makes up for the time in between. A node that cannot
//! register falls back to being a plain host of the link, and its [`watch`] tells it when to try.

mod attachment;
mod attachments;
mod discovery;
mod groups;
mod history;
mod keepalive;
mod point;
mod registration;
mod replay;
mod routes;
mod view;
mod watch;

use roamcast_wire::discovery::Discovery;
use roamcast_wire::link::{Content, Frame, Payload};
use roamcast_wire::membership::Message;
use roamcast_wire::mobility::{Fault, Mobility};
use roamcast_wire::nd::Neighbour;
use roamcast_wire::{Memberships, PORT, kind};

use self::attachment::Attachment;
use self::attachments::Attachments;
use self::discovery::{Hint, MoveDetector};
use self::groups::Groups;
use self::history::History;
use self::registration::{Registration, Requests};
use self::replay::Replays;
use self::routes::{Installed, Routing};
use self::view::NodeView;
use crate::config::NodeConfig;
use crate::context::Context;
use crate::stored::{Key, Record, Snapshot};
use crate::time::earliest;
use crate::view::View;
use crate::{Action, Event, InterfaceId, Listeners, Now, Rejection, StateMachine, Time};

pub struct Node {
    cx: Context,
    config: NodeConfig,
    detectors: Vec<MoveDetector>,
    attachments: Attachments,
    groups: Groups,
    history: History,
    requests: Requests,
    replays: Replays,
    installed: Installed,
}

impl Node {
    /// `port` is the UDP port that it registers from.
    pub fn new(config: NodeConfig, port: u16, now: Now, seed: u64) -> Self {
        Self {
            cx: Context::new(now, seed),
            detectors: (0..config.interfaces).map(|index| MoveDetector::new(InterfaceId(index))).collect(),
            attachments: Attachments::default(),
            groups: Groups::default(),
            history: History::default(),
            requests: Requests::new(port),
            replays: Replays::default(),
            installed: Installed::default(),
            config,
        }
    }

    fn receive_frame(&mut self, interface: InterfaceId, frame: Frame) {
        let (Content::Ip(packet), Some(detector)) = (frame.content, self.detectors.get_mut(interface.0)) else {
            return;
        };
        let attachment = self.attachments.list.iter_mut().find(|attachment| attachment.interface == interface);
        match (packet.payload, attachment) {
            (Payload::Discovery(Discovery::Advertisement(mut heard)), attachment) => {
                let forwarders = std::mem::take(&mut heard.forwarders);
                if attachment.as_ref().is_some_and(|attachment| attachment.is_served_by(frame.source)) {
                    self.history.learn(&self.groups.registered, forwarders);
                }
                let hint = detector.hear(&mut self.cx, &self.config, (frame.source, packet.source), &heard);
                if let Some((attachment, hint)) = attachment.zip(hint) {
                    attachment.is_in_doubt |= hint == Hint::MayHaveMoved;
                    attachment.register_again(self.cx.time());
                }
            }
            (Payload::Neighbour(Neighbour::Advertisement { target, solicited: true, is_router: true, mac }), _) => {
                // A virtual router may answer from another link-level address than the one that it names.
                [frame.source]
                    .into_iter()
                    .chain(mac)
                    .for_each(|mac| detector.hear_neighbour(&mut self.cx, (mac, target)))
            }
            (Payload::Membership(Message::Query(query)), Some(attachment)) => {
                attachment.link_reporter.receive(&mut self.cx, &query)
            }
            (Payload::Udp { source_port: PORT, destination_port, data }, _)
                if destination_port == self.requests.port =>
            {
                self.registration().receive_reply(interface, &data);
            }
            (Payload::Mobility(Mobility::Binding(envelope)), _) => {
                self.registration().receive_reply(interface, &envelope.emit())
            }
            // RFC 6275 §11.3.6. Anyone can forge a binding error, and so it causes no more than an early renewal.
            (Payload::Mobility(Mobility::Error { status: Fault::UNKNOWN_BINDING, .. }), Some(attachment))
                if packet.source == self.config.home_agent && attachment.outstanding.is_none() =>
            {
                attachment.register_again(self.cx.time())
            }
            _ => {}
        }
    }

    fn set_listeners(&mut self, listeners: Listeners) {
        let Self { cx, config, attachments, groups, history, .. } = self;
        let has_changed = groups.set_listeners(cx, config, listeners);
        let joined = groups.joined();
        attachments.list.iter_mut().for_each(|attachment| attachment.report(cx.time(), config, &joined));
        if has_changed {
            history.keep_only(&groups.registered);
            if attachments.is_at_home() {
                history.assume_missing(&groups.registered, config.home_agent);
            }
            let tells_groups = |own: &Attachment| config.replay.is_some() || !own.is_home() && own.lists_groups(config);
            attachments
                .list
                .iter_mut()
                .filter(|own| tells_groups(own))
                .for_each(|attachment| attachment.register_again(cx.time()));
        }
    }

    /// A node that has slowed down calls for the tree, unless its last request did.
    fn set_speed(&mut self, speed: Option<f64>) {
        self.history.predictor.speed = speed;
        if self.history.predictor.predict(&self.config).join == Some(true) {
            let away = self.attachments.list.iter_mut().filter(|own| !own.is_home() && !own.has_called_for_tree);
            away.for_each(|attachment| attachment.register_again(self.cx.time()));
        }
    }

    fn attach(&mut self) {
        self.attachments.update(
            &mut self.cx,
            &self.config,
            &mut self.detectors,
            &mut self.groups,
            &mut self.history.predictor,
        );
        for attachment in &mut self.attachments.list {
            let Some(detector) = self.detectors.get(attachment.interface.0) else { continue };
            attachment.own_addresses = detector.own_addresses(&self.config);
            attachment.mtu = detector.mtu();
        }
        self.replays.follow(&mut self.cx, &self.config, &self.attachments, &self.groups);
    }

    fn registration(&mut self) -> Registration<'_> {
        let Self { cx, config, detectors, attachments, groups, history, requests, .. } = self;
        Registration { cx, config, detectors, attachments, groups, history, requests }
    }
}

impl StateMachine for Node {
    fn handle(&mut self, now: Now, event: Event) {
        self.cx.now = now;
        match event {
            Event::Interface(interface, state) => {
                if let Some(detector) = self.detectors.get_mut(interface.0) {
                    detector.set_state(&self.cx, &self.config, state);
                }
            }
            Event::Rejoin(interface) => {
                let moved = self.attachments.list.iter_mut().filter(|attachment| attachment.interface == interface);
                moved.for_each(|attachment| attachment.link_reporter.repeat(now.time));
            }
            Event::Frame(interface, frame) => self.receive_frame(interface, frame),
            Event::Malformed(error) => self.cx.reject(Rejection::Malformed, format_args!("{error}")),
            Event::KeepaliveAnswered(sequence) => {
                let keepalives =
                    self.attachments.list.iter_mut().filter_map(|attachment| attachment.keepalive.as_mut());
                keepalives.for_each(|keepalive| keepalive.receive(&self.cx, sequence));
            }
            Event::Tunnelled { from, message: Message::Query(query), .. } if from == self.config.home_agent => {
                let asked =
                    self.attachments.list.iter_mut().filter(|attachment| attachment.tunnels_reports(&self.config));
                asked.for_each(|attachment| attachment.tunnel_reporter.receive(&mut self.cx, &query));
            }
            Event::Udp { data, .. } if kind::is_replay(&data) => {
                self.replays.receive(&mut self.cx, &self.config, &data)
            }
            Event::Recorded(recorded) => self.replays.record(&mut self.cx, &self.config, &self.attachments, recorded),
            Event::Unrecorded(count) => self.replays.note_unrecorded(&mut self.cx, &self.config, count),
            Event::Traffic(group, counts) => {
                for attachment in &mut self.attachments.list {
                    let has_stopped = attachment.watch.measured(now.time, attachment.index, group, counts);
                    if has_stopped && attachment.outstanding.is_none() {
                        attachment.register_again(now.time);
                    }
                }
            }
            Event::Speed(speed) => self.set_speed(speed),
            Event::Listeners(listeners) => self.set_listeners(listeners),
            _ => {}
        }
        // Attach now and not only at the next poll, so that a link which flaps between two polls counts as a move.
        self.attach();
    }

    fn poll(&mut self, now: Now) -> Vec<Action> {
        self.cx.now = now;
        for attachment in self.attachments.list.iter_mut().filter(|own| own.fails_at().is_some_and(|at| at <= now.time))
        {
            attachment.trying_since = None;
            self.detectors
                .get_mut(attachment.interface.0)
                .into_iter()
                .for_each(|own| own.give_up(now.time, &self.config));
        }
        for detector in &mut self.detectors {
            detector.poll(&mut self.cx, &self.config);
        }
        self.attach();
        let at_home = self.attachments.is_at_home();
        for attachment in &mut self.attachments.list {
            if attachment.ends_overlap(now.time) {
                attachment.report(now.time, &self.config, &self.groups.joined());
            }
            attachment.poll(&mut self.cx, &self.config, at_home, &self.groups.registered);
        }
        self.registration().send_requests();
        let mut changes = self.replays.poll(&mut self.cx, &self.config, &mut self.requests.ids);
        let are_groups_stale = std::mem::take(&mut self.groups.are_routes_stale) | self.replays.take_changed();
        let routing = Routing {
            config: &self.config,
            detectors: &self.detectors,
            attachments: &self.attachments,
            groups: &self.groups,
            replays: &self.replays,
        };
        changes.extend(self.installed.update(&routing, are_groups_stale));
        self.cx.drain_after(changes)
    }

    fn deadline(&self) -> Option<Time> {
        let request = earliest(self.attachments.list.iter().map(|attachment| attachment.next_request));
        let request = request.map(|due| due.max(self.requests.rate.next_allowed()));
        earliest(
            self.detectors
                .iter()
                .map(MoveDetector::deadline)
                .chain(self.attachments.list.iter().map(Attachment::deadline))
                .chain([request, self.attachments.awaits_until, self.replays.deadline()]),
        )
    }

    fn shut_down(&mut self, now: Now) {
        self.cx.now = now;
        self.config.replay = None;
        self.registration().deregister();
        for attachment in &mut self.attachments.list {
            attachment.report(now.time, &self.config, &Memberships::new());
            attachment.next_request = None;
        }
    }

    /// A restored node finds its agents and registers anew.
    fn restore(&mut self, now: Now, snapshot: Snapshot) {
        self.cx.touched = Some(Default::default());
        for record in snapshot.records {
            if let Record::Attachments(attachments) = record {
                self.attachments.restore(now.time, attachments);
            }
        }
    }

    fn changes(&mut self) -> Vec<Record> {
        if self.cx.touched.as_mut().is_some_and(|touched| touched.remove(&Key::Attachments)) {
            self.records().collect()
        } else {
            Vec::new()
        }
    }

    fn records_after(&self, last: Option<Key>) -> Box<dyn Iterator<Item = Record> + '_> {
        Box::new(last.is_none().then(|| self.attachments.record()).into_iter())
    }

    fn view(&self) -> Box<dyn View + '_> {
        let Self { cx, config, detectors, attachments, groups, history, replays, .. } = self;
        Box::new(NodeView { cx, config, detectors, attachments, groups, history, replays })
    }
}
