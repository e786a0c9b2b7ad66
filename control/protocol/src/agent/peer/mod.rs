//! The protocol between agents: it authenticates each message, and keeps a [`session`] with each peer.

mod session;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use roamcast_wire::peer::{Body, Message, Record};
use roamcast_wire::{PORT, SourceFilter, Timestamp};

pub(crate) use self::session::{LIFETIME, Reach};
use self::session::{Peer, Topic};
use crate::config::AgentConfig;
use crate::context::Context;
use crate::stored::{Key, Session};
use crate::time::Timers;
use crate::{Rejection, Time};

pub(crate) struct Peers {
    pub incarnation: Timestamp,
    timeout: Duration,
    peers: BTreeMap<IpAddr, Peer>,
    /// Peers that may have an update to send, or a new deadline.
    touched: BTreeSet<IpAddr>,
    timers: Timers<IpAddr>,
    /// Groups whose provider has come within reach or gone out of it.
    pub affected_groups: BTreeSet<IpAddr>,
}

/// What one agent asks of another for a group; see [`Record::Subscribe`].
#[derive(Clone, PartialEq)]
pub(crate) struct Subscription {
    pub filter: SourceFilter,
    pub forward: bool,
    pub callback: bool,
    pub for_site: bool,
}

impl Subscription {
    pub fn to_record(&self, group: IpAddr) -> Record {
        let Self { filter, forward, callback, for_site } = self.clone();
        Record::Subscribe { group, filter, forward, callback, for_site, lifetime: LIFETIME }
    }
}

/// A message received from a peer.
pub(crate) struct Received {
    pub from: IpAddr,
    /// The peer has restarted since its previous message.
    pub restarted: bool,
    /// The peer is behind another address or port of a NAT than before.
    pub is_remapped: bool,
    pub records: Vec<Record>,
}

impl Peers {
    pub fn new(incarnation: Timestamp, timeout: Duration) -> Self {
        let (peers, touched, timers, affected_groups) = Default::default();
        Self { incarnation, timeout, peers, touched, timers, affected_groups }
    }

    pub fn has_room(&self, config: &AgentConfig, address: IpAddr) -> bool {
        self.peers.len() < config.limits.peers || self.peers.contains_key(&address)
    }

    pub fn subscribe(&mut self, to: IpAddr, group: IpAddr, subscription: Subscription) {
        self.state(to, Topic::Subscription(group), subscription.to_record(group));
    }

    pub fn unsubscribe(&mut self, to: IpAddr, group: IpAddr) {
        self.state(to, Topic::Subscription(group), Record::Unsubscribe { group });
    }

    pub fn resign(&mut self, to: IpAddr, group: IpAddr) {
        self.state(to, Topic::Resignation(group), Record::Resign { group });
    }

    /// Tells a peer that its visitor has moved. If the table is full, the visitor is left to expire there.
    pub fn tell_of_move(
        &mut self,
        config: &AgentConfig,
        to: IpAddr,
        home_address: IpAddr,
        id: Timestamp,
        next: Option<IpAddr>,
    ) {
        if self.has_room(config, to) {
            self.state(to, Topic::Move(home_address), Record::Moved { home_address, id, to: next });
        }
    }

    pub fn hand_over(
        &mut self,
        to: IpAddr,
        home_address: IpAddr,
        group: IpAddr,
        filter: SourceFilter,
        forwarder: IpAddr,
    ) {
        self.state(
            to,
            Topic::HandOver(home_address, group),
            Record::HandOver { home_address, group, filter, forwarder },
        );
    }

    /// `None` unless the message is authentic and new.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        source: SocketAddr,
        bytes: &[u8],
    ) -> Option<Received> {
        let message = self.authenticate(cx, config, bytes)?;
        let from = message.from;
        let id = message.id;
        let now = cx.now;
        let behind = Some(source).filter(|source| source.is_ipv4() && *source != (from, PORT).into());
        let mut is_remapped = false;
        let records = match message.body {
            Body::Update(_) if !cx.is_fresh(id, config.replay_window) => {
                cx.reject(Rejection::Replay, format_args!("a message from {from} is replayed, or the clocks differ"));
                if cx.may_deny() {
                    self.send(cx, config, (from, behind), id, Body::Resynchronise(now.wall));
                }
                return None;
            }
            Body::Update(records) => {
                let peer = self.peers.entry(from).or_insert_with(|| Peer::new(self.timeout));
                if peer.last_received.is_some_and(|last| !id.is_after(last)) {
                    cx.reject(Rejection::Replay, format_args!("a message from {from} is replayed or overtaken"));
                    return None;
                }
                peer.last_received = Some(id);
                peer.heard(now.time);
                is_remapped = std::mem::replace(&mut peer.behind, behind) != behind;
                self.send(cx, config, (from, behind), id, Body::Ack);
                records
            }
            answer => {
                let peer = self.peers.get_mut(&from);
                let reach = peer.as_ref().map(|peer| peer.reach).unwrap_or_default();
                let expected = peer.is_some_and(|peer| match answer {
                    Body::Resynchronise(theirs) => peer.resynchronise(now, id, theirs),
                    _ => peer.acknowledge(now.time, id),
                });
                if !expected {
                    cx.reject(Rejection::Unsolicited, format_args!("{from} answers no update in flight"));
                    return None;
                }
                self.note_reach(from, reach);
                Vec::new()
            }
        };
        self.touched.insert(from);
        let peer = self.peers.get_mut(&from)?;
        // A hello changes nothing, and so may be replayed.
        if !records.is_empty() || is_remapped || peer.incarnation != Some(message.incarnation) {
            cx.touch(Key::Peer(from));
        }
        // Any other incarnation counts, since a clock may go back across a restart. The message is known to be fresh.
        let restarted = peer.incarnation.replace(message.incarnation).is_some_and(|known| known != message.incarnation);
        if restarted {
            log::info!("peer {from} has restarted");
            peer.repeat_all();
        }
        Some(Received { from, restarted, is_remapped, records })
    }

    pub fn run_timers(&mut self, cx: &mut Context) {
        while let Some(address) = self.timers.pop_due(cx.time()) {
            let Some(peer) = self.peers.get_mut(&address) else { continue };
            let reach = peer.reach;
            peer.run_timers(cx.time());
            if peer.is_forgotten(cx.time()) {
                self.peers.remove(&address);
                cx.touch(Key::Peer(address));
            } else {
                self.touched.insert(address);
                self.note_reach(address, reach);
            }
        }
    }

    pub fn transmit(&mut self, cx: &mut Context, config: &AgentConfig) {
        while let Some(address) = self.touched.pop_first() {
            while let Some((id, records)) = self.peers.get_mut(&address).and_then(|peer| peer.next_update(cx.now)) {
                self.send(cx, config, (address, self.behind(address)), id, Body::Update(records));
            }
            if let Some(peer) = self.peers.get(&address) {
                self.timers.set(address, peer.deadline());
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    /// A peer that has not been asked yet counts as reachable.
    pub fn reach(&self, address: IpAddr) -> Reach {
        self.peers.get(&address).map(|peer| peer.reach).unwrap_or_default()
    }

    pub fn is_reachable(&self, address: IpAddr) -> bool {
        self.reach(address) != Reach::Unreachable
    }

    /// The address and port that a NAT shows the peer at.
    pub fn behind(&self, address: IpAddr) -> Option<SocketAddr> {
        self.peers.get(&address)?.behind
    }

    pub fn rtt(&self, address: IpAddr) -> Option<Duration> {
        self.peers.get(&address)?.rtt
    }

    pub fn is_rtt_settled(&self, address: IpAddr) -> bool {
        self.peers.get(&address).is_some_and(Peer::is_rtt_settled)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&IpAddr, &Peer)> {
        self.peers.iter()
    }

    pub fn to_stored(&self, address: IpAddr) -> Option<Session> {
        let Peer { last_received, incarnation, behind, .. } = self.peers.get(&address)?;
        Some(Session {
            accepted: last_received.map(|id| id.0),
            incarnation: incarnation.map(|id| id.0),
            behind: *behind,
        })
    }

    pub fn restore(&mut self, now: Time, address: IpAddr, known: Session) {
        let peer = self.peers.entry(address).or_insert_with(|| Peer::new(self.timeout));
        peer.last_received = known.accepted.map(Timestamp);
        peer.incarnation = known.incarnation.map(Timestamp);
        peer.behind = known.behind;
        peer.heard(now);
        self.touched.insert(address);
    }

    fn authenticate(&self, cx: &mut Context, config: &AgentConfig, bytes: &[u8]) -> Option<Message> {
        let (message, signature) = Message::parse(bytes)
            .inspect_err(|error| cx.reject(Rejection::Malformed, format_args!("peer message: {error}")))
            .ok()?;
        let from = message.from;
        let (why, what) = match config.peer(from).filter(|_| from != config.address) {
            None => (Rejection::UnknownPeer, "is no agent.peer here"),
            Some(security) if !security.verifies(signature.as_ref()) => {
                (Rejection::Authentication, "has another key, SPI or algorithm")
            }
            Some(_) if message.to != config.address => (Rejection::Replay, "sent this message to another agent"),
            Some(_) if !self.has_room(config, from) => (Rejection::TableFull, "exceeds limits.peers"),
            Some(_) => return Some(message),
        };
        cx.reject(why, format_args!("{from} {what}"));
        None
    }

    fn state(&mut self, to: IpAddr, topic: Topic, record: Record) {
        if self.peers.entry(to).or_insert_with(|| Peer::new(self.timeout)).state(topic, record) {
            self.touched.insert(to);
        }
    }

    fn note_reach(&mut self, address: IpAddr, before: Reach) {
        let Some(peer) = self.peers.get(&address).filter(|peer| peer.reach != before && peer.has_statements()) else {
            return;
        };
        if peer.reach == Reach::Unreachable {
            log::warn!("peer {address} does not answer");
        } else if before == Reach::Unreachable {
            log::warn!("peer {address} answers again");
        }
        self.affected_groups.extend(peer.subscriptions());
    }

    fn send(
        &self,
        cx: &mut Context,
        config: &AgentConfig,
        (to, behind): (IpAddr, Option<SocketAddr>),
        id: Timestamp,
        body: Body,
    ) {
        if let Some(keys) = config.peer(to) {
            let message = Message { from: config.address, to, incarnation: self.incarnation, id, body };
            cx.send_udp(config.address, behind.unwrap_or((to, PORT).into()), message.emit(&keys.first));
        }
    }
}

/// Whether `rtt` is shorter by a margin that jitter does not cross: by a quarter and by a millisecond.
pub(crate) fn is_clearly_closer(rtt: Duration, than: Duration) -> bool {
    than.saturating_sub(rtt) >= (than / 4).max(Duration::from_millis(1))
}
