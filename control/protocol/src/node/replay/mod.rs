//! The node's side of replay.
//!
//! The dataplane gives the node a copy of each datagram that it delivers, so each [`source`] knows its place. After an
//! [`outage`], a group's [`stream`] diverts the live datagrams, has [`fetch`] get the missed ones, and delivers both in order.

mod fetch;
mod outage;
mod source;
mod stream;

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::auth::Between;
use roamcast_wire::replay::{Body, Message};
use roamcast_wire::{PORT, ip};

use self::fetch::Fetch;
use self::stream::{Request, Stream};
use super::attachments::{Attachments, Grant};
use super::groups::Groups;
use super::point::Point;
use crate::config::{MulticastPath, NodeConfig, is_within};
use crate::context::Context;
use crate::forwarding::Recording;
use crate::time::Identifications;
use crate::{Action, Datagram, Recorded, Rejection, Time, view};

/// How many foreign agents and care-of addresses are remembered.
const MAX_RECENT: usize = 3;

#[derive(Default)]
pub(super) struct Replays {
    streams: BTreeMap<IpAddr, Stream>,
    /// What the home agent has granted.
    grant: Option<Grant>,
    service: Service,
    /// The foreign agents that the node has been registered through, the latest first.
    agents: Vec<IpAddr>,
    /// The first of those is the present one.
    is_visiting: bool,
    /// The addresses that the node has sent from besides its home address, the latest first.
    own_addresses: Vec<IpAddr>,
    /// Some source reaches this link other than through its router, so such a datagram is no sign of a move.
    has_other_senders: bool,
    /// As of the last call to [`Replays::take_changed`]: whether each group was diverted, and `has_other_senders`.
    installed: (BTreeMap<IpAddr, bool>, bool),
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
        for (group, filter) in groups.registered.iter().filter(|(group, _)| self.grant.is_some() && is_kept(group)) {
            // The sockets have had the node's own datagrams by loopback.
            let mut wanted = filter.clone();
            self.own_addresses.iter().for_each(|own| wanted.block(*own));
            self.streams.entry(*group).or_insert_with(|| Stream::new(cx.time())).set_wanted(wanted);
        }
        let registering = attachments.list.first().map(|attachment| Service::Registering(attachment.link_up));
        let service = serving.map(|_| Service::Served).or(registering).unwrap_or_default();
        serving.inspect(|attachment| self.note_point(config, attachment.point));
        self.change_service(cx, config, service);
        self.has_other_senders &= service == Service::Served;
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

    /// The home agent, the previous foreign agents, and last the present one, which may have a history for other nodes.
    fn holders(&self, config: &NodeConfig) -> Vec<IpAddr> {
        let mut agents = self.agents.clone();
        agents.rotate_left(self.is_visiting.into());
        [config.home_agent].into_iter().chain(agents).collect()
    }

    fn note_point(&mut self, config: &NodeConfig, point: Point) {
        let agent = match point {
            Point::Foreign { care_of, is_standard: false, .. } if care_of != config.home_agent => Some(care_of),
            _ => None,
        };
        self.is_visiting = agent.is_some();
        let own = point.own_address().filter(|_| config.send == MulticastPath::Local);
        for (recent, latest) in [(&mut self.agents, agent), (&mut self.own_addresses, own)] {
            if let Some(latest) = latest.filter(|latest| recent.first() != Some(latest)) {
                recent.retain(|other| *other != latest);
                recent.insert(0, latest);
                recent.truncate(MAX_RECENT);
            }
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
        let (diverted, has_other_senders) = &self.installed;
        let has_changed = *has_other_senders != self.has_other_senders
            || !present.clone().eq(diverted.iter().map(|(group, is)| (*group, *is)));
        if has_changed {
            self.installed = (present.collect(), self.has_other_senders);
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
                self.suspect_move(cx, config, &datagram);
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
        // What a stream that has given up still has is on its way to the sockets.
        let held = |streams: &BTreeMap<IpAddr, Stream>| {
            streams.values().filter(|own| !own.is_live()).map(|own| own.bytes).sum::<usize>()
        };
        while held(&self.streams) > config.history_limit
            && let Some(largest) = self.streams.values_mut().filter(|own| !own.is_live()).max_by_key(|own| own.bytes)
        {
            count(cx, largest, |stream, now| stream.give_up(now, config));
        }
    }

    /// A datagram has come from another sender than the router. If its source is a known one, the node may have moved.
    /// That is taken for an outage, once on each link.
    fn suspect_move(&mut self, cx: &mut Context, config: &NodeConfig, datagram: &Datagram) {
        let is_known = self.streams.get(&datagram.group).is_some_and(|stream| stream.knows(datagram.source));
        if self.service == Service::Served && !std::mem::replace(&mut self.has_other_senders, true) && is_known {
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
