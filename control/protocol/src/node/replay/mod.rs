//! The node's side of replay.
//!
//! The dataplane gives the node a copy of each datagram that it delivers, so each [`source`] knows its place. After an
//! outage, a group's [`stream`] diverts the live datagrams, has [`fetch`] get the missed ones, and delivers both in order.

mod fetch;
mod source;
mod stream;

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::auth::Between;
use roamcast_wire::replay::{Body, Message};
use roamcast_wire::{PORT, ip};

use self::fetch::Fetch;
use self::stream::{Request, Stream};
use super::attachment::Attachment;
use super::attachments::{Attachments, Grant};
use super::groups::Groups;
use super::point::Point;
use crate::config::{NodeConfig, is_within};
use crate::context::Context;
use crate::forwarding::Recording;
use crate::time::Identifications;
use crate::{Action, Recorded, Rejection, Time, view};

/// How many foreign agents are asked after the home agent, the latest first.
const MAX_AGENTS: usize = 3;

#[derive(Default)]
pub(super) struct Replays {
    streams: BTreeMap<IpAddr, Stream>,
    /// What the home agent has granted.
    grant: Option<Grant>,
    service: Service,
    /// The foreign agents that the node has been registered through, the latest first.
    agents: Vec<IpAddr>,
    /// Some source reaches this link other than through its router, so such a datagram is no sign of a move.
    has_other_senders: bool,
    /// The groups that are diverted, as of the last call to [`Replays::take_changed`].
    diverted: BTreeMap<IpAddr, bool>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Service {
    #[default]
    Detached,
    /// The node has an attachment, on a link that came up at this time, and its handoff is not complete.
    Registering(Time),
    Served,
}

impl Replays {
    /// Follows the attachments and the groups. An outage lasts while no attachment has completed its handoff.
    pub fn follow(&mut self, cx: &mut Context, config: &NodeConfig, attachments: &Attachments, groups: &Groups) {
        let serving = attachments.list.iter().find(|attachment| attachment.handoff_since.is_none());
        self.grant = attachments.replay;
        let is_kept = |group: &IpAddr| {
            groups.registered.contains_key(group) && !ip::is_link_local(*group) && !is_within(&groups.scope, *group)
        };
        self.streams.retain(|group, stream| is_kept(group) && (self.grant.is_some() || stream.is_diverted()));
        for group in groups.registered.keys().filter(|group| self.grant.is_some() && is_kept(group)) {
            self.streams.entry(*group).or_default();
        }
        let registering = attachments.list.first().map(|attachment| Service::Registering(attachment.link_up));
        let service = serving.map(|_| Service::Served).or(registering).unwrap_or_default();
        self.change_service(cx, config, service);
        self.has_other_senders &= service == Service::Served;
        serving.inspect(|attachment| self.note_agent(config, attachment));
    }

    fn change_service(&mut self, cx: &mut Context, config: &NodeConfig, new: Service) {
        let old = std::mem::replace(&mut self.service, new);
        if old == new {
            return;
        }
        let holders = self.holders(config);
        for stream in self.streams.values_mut() {
            count(cx, stream, |stream, now| match (new, self.grant) {
                (_, None) => stream.give_up(now, config),
                (Service::Served, Some(grant)) => stream.resume(Fetch::new(now, holders.clone(), grant.round_trip)),
                (Service::Detached, _) => stream.interrupt(now),
                (Service::Registering(link_up), Some(grant)) => {
                    if old != Service::Detached {
                        stream.interrupt(now);
                    }
                    stream.end_outage(link_up, grant.replay);
                }
            });
        }
    }

    fn holders(&self, config: &NodeConfig) -> Vec<IpAddr> {
        [config.home_agent].into_iter().chain(self.agents.iter().copied()).collect()
    }

    fn note_agent(&mut self, config: &NodeConfig, attachment: &Attachment) {
        if let Point::Foreign { care_of, is_standard: false, .. } = attachment.point
            && care_of != config.home_agent
            && self.agents.first() != Some(&care_of)
        {
            self.agents.retain(|agent| *agent != care_of);
            self.agents.insert(0, care_of);
            self.agents.truncate(MAX_AGENTS);
        }
    }

    /// What the dataplane is to do with one of a group's feeds. One that no attachment has yet brings the frames of the
    /// next link, which may come before the news of the move.
    pub fn recording(&self, group: IpAddr, is_attached: bool) -> Recording {
        match self.streams.get(&group) {
            None => Recording::Off,
            Some(stream) if stream.is_diverted() || !is_attached && !self.has_other_senders => Recording::Divert,
            Some(_) => Recording::Copy,
        }
    }

    /// Whether [`Replays::recording`] may have changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        let present = self.streams.iter().map(|(group, stream)| (*group, stream.is_diverted()));
        let has_changed = !present.clone().eq(self.diverted.iter().map(|(group, is)| (*group, *is)));
        if has_changed {
            self.diverted = present.collect();
        }
        has_changed
    }

    pub fn record(
        &mut self,
        cx: &mut Context,
        config: &NodeConfig,
        attachments: &Attachments,
        recorded: Vec<Recorded>,
    ) {
        for Recorded { datagram, lane, is_diverted } in recorded {
            if is_diverted && attachments.list.iter().all(|attachment| attachment.index != lane / 2) {
                self.suspect_move(cx, config);
            }
            match (self.streams.get_mut(&datagram.group), is_diverted) {
                (Some(stream), true) if stream.is_diverted() => stream.receive_live(datagram, config),
                (stream, _) => {
                    stream.into_iter().for_each(|stream| stream.note_delivered(&datagram, config));
                    if is_diverted {
                        cx.act(Action::Deliver(datagram.packet));
                    }
                }
            }
        }
        while self.bytes() > config.history_limit
            && let Some(largest) = self.streams.values_mut().filter(|own| !own.is_live()).max_by_key(|own| own.bytes)
        {
            count(cx, largest, |stream, now| stream.give_up(now, config));
        }
    }

    /// A datagram has come from another sender than the router. That is taken for an outage, once on each link.
    fn suspect_move(&mut self, cx: &mut Context, config: &NodeConfig) {
        if self.service == Service::Served && !std::mem::replace(&mut self.has_other_senders, true) {
            self.change_service(cx, config, Service::Registering(cx.time()));
            self.change_service(cx, config, Service::Served);
        }
    }

    /// The live datagrams that could not be held have reached the sockets already.
    pub fn note_unrecorded(&mut self, cx: &mut Context, config: &NodeConfig, unrecorded: u64) {
        cx.stats.replay.unrecorded += unrecorded;
        self.streams.values_mut().for_each(|stream| count(cx, stream, |stream, now| stream.give_up(now, config)));
    }

    pub fn receive(&mut self, cx: &mut Context, config: &NodeConfig, bytes: &[u8]) {
        let (Message { replay, group, body, .. }, signature) = match Message::parse(bytes) {
            Ok((message, _)) if message.request_id().is_some() => {
                return cx.reject(Rejection::Unsolicited, format_args!("a node takes no request for a replay"));
            }
            Ok(parsed) => parsed,
            Err(error) => return cx.reject(Rejection::Malformed, format_args!("replay message: {error}")),
        };
        if !config.security.verifies(signature.as_ref()) {
            let what = format_args!("a replay of {group} has another key, SPI or algorithm than this node");
            return cx.reject(Rejection::Authentication, what);
        }
        // The parts that were on their way when a replay ended are no fault.
        if let Some(stream) = self.streams.get_mut(&group) {
            count(cx, stream, |stream, now| stream.receive_answer(now, replay, body, config));
        }
    }

    /// Returns the deliveries. They must be made before any change of the forwarding lets the live stream pass.
    pub fn poll(&mut self, cx: &mut Context, config: &NodeConfig, ids: &mut Identifications) -> Vec<Action> {
        let mut deliveries = Vec::new();
        let node = config.home_address.addr();
        for (group, stream) in self.streams.iter_mut().filter(|(_, stream)| stream.is_diverted()) {
            if let Some(request) = count(cx, stream, |stream, now| stream.poll(now, config)) {
                let id = ids.next(cx.now.wall);
                let (replay, body) = match request {
                    Request::Start(start) => {
                        stream.note_start(cx.time(), id);
                        (id, Body::Start(start))
                    }
                    Request::Continue(replay) => (replay, Body::Continue(id)),
                    Request::Stop(replay) => (replay, Body::Stop(id)),
                };
                let message = Message { replay, node, group: *group, body };
                cx.send_udp(node, (config.home_agent, PORT), message.emit(&config.security, Between::MobileHome));
            }
            while let Some(datagram) = stream.take_due(cx.time()) {
                deliveries.push(Action::Deliver(datagram.packet));
            }
        }
        deliveries
    }

    pub fn deadline(&self) -> Option<Time> {
        self.streams.values().filter_map(Stream::deadline).min()
    }

    pub fn bytes(&self) -> usize {
        self.streams.values().map(|stream| stream.bytes).sum()
    }

    pub fn view(&self, now: Time) -> Vec<view::History> {
        let replay = self.grant.map(|grant| grant.replay).unwrap_or_default();
        self.streams.iter().map(|(group, stream)| stream.view(now, *group, replay)).collect()
    }
}

/// Changes a stream, and adds what it counts meanwhile to the node's totals.
fn count<T>(cx: &mut Context, stream: &mut Stream, change: impl FnOnce(&mut Stream, Time) -> T) -> T {
    let before = [stream.replayed, stream.gaps];
    let outcome = change(stream, cx.time());
    cx.stats.replay.replayed += stream.replayed - before[0];
    cx.stats.replay.gaps += stream.gaps - before[1];
    outcome
}
