//! The agent's side of replay.
//!
//! The groups of the nodes that have [`grants`] each have a [`history`]. A node's request opens a [`session`], whose
//! [`cursor`] reads that history. A node shares a key with its home agent alone, so that agent takes every request,
//! relays those for another agent's history, and decides what the node may have.

mod cursor;
mod grants;
mod history;
mod session;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use roamcast_wire::auth::{Between, Keys, Signature};
use roamcast_wire::replay::{Body, Message};
use roamcast_wire::{PORT, Timestamp};

pub(crate) use self::grants::Terms;
use self::grants::{Grant, Grants};
use self::session::Session;
use super::addresses::Addresses;
use crate::agent::nodes::Nodes;
use crate::config::AgentConfig;
use crate::context::Context;
use crate::replay::REPLAY_TIMEOUT;
use crate::stored::Key;
use crate::time::{Timers, earliest};
use crate::{Datagram, Recorded, Rejection, Time, view};

/// How much of the time that it has not used the sender may make up at once.
const BURST: Duration = Duration::from_millis(2);

/// A node and a group.
type Subject = (IpAddr, IpAddr);

#[derive(Default)]
pub(crate) struct Replays {
    pub grants: Grants,
    sessions: BTreeMap<Subject, Session>,
    /// When each session has its next turn. One that has sent goes behind the others that are waiting.
    turns: Timers<Subject>,
    /// When all that has been sent will have left, at the configured rate.
    busy_until: Time,
}

impl Replays {
    pub fn record(&mut self, cx: &mut Context, config: &AgentConfig, recorded: Vec<Recorded>) {
        recorded.into_iter().for_each(|recorded| self.grants.histories.record(recorded.datagram));
        cx.stats.replay.evicted += self.grants.histories.trim(cx.time(), config.limits.history);
    }

    pub fn note_unrecorded(&mut self, cx: &mut Context, count: u64) {
        cx.stats.replay.unrecorded += count;
        self.grants.histories.note_loss(cx.time());
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        nodes: &Nodes,
        own: &Addresses,
        from: SocketAddr,
        bytes: &[u8],
    ) {
        let outcome = match Message::parse(bytes) {
            Err(_) => Err((Rejection::Malformed, "it cannot be read")),
            Ok((mut message, signature)) if message.request_id().is_some() => {
                // A node may know its home agent by any of its addresses.
                if let Body::Start(start) = &mut message.body
                    && own.is_own(start.holder)
                {
                    start.holder = config.address;
                }
                self.receive_request(cx, config, nodes, from, message, signature.as_ref())
            }
            Ok((message, signature)) => self.receive_answer(cx, config, nodes, message, signature.as_ref()),
        };
        outcome.unwrap_or_else(|(why, what)| cx.reject(why, format_args!("a replay message from {from}: {what}")));
    }

    fn receive_request(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        nodes: &Nodes,
        from: SocketAddr,
        message: Message,
        signature: Option<&Signature<'_>>,
    ) -> Result<(), (Rejection, &'static str)> {
        let subject = (message.node, message.group);
        let grant = self.grants.get_mut(message.node).ok_or((Rejection::UnknownNode, "the node has no replay here"))?;
        // The answers go to an address that is under the authenticator, whatever the request's source.
        let requester =
            if grant.home_agent == config.address { (message.node, from.port()) } else { (grant.home_agent, PORT) };
        let requester = SocketAddr::from(requester);
        if !keys(config, nodes, message.node, requester.ip()).is_some_and(|(keys, _)| keys.verifies(signature)) {
            return Err((Rejection::Authentication, "its key, SPI or algorithm is not the one here"));
        }
        // The node keeps to its home agent's clock, and not to this agent's if that is another.
        let is_home = grant.home_agent == config.address;
        let is_new =
            |id: &Timestamp| id.is_after(grant.last_id) && (!is_home || cx.is_fresh(*id, config.replay_window));
        grant.last_id = message.request_id().filter(is_new).ok_or((Rejection::Replay, "its timestamp is used"))?;

        let has_group = grant.has(message.group);
        if let Body::Start(start) = &message.body {
            if !grant.starts.allow(cx.time()) {
                return Err((Rejection::RateLimited, "the node starts too many replays"));
            }
            cx.touch(Key::Replay(message.node));
            let is_relayed = start.holder != config.address;
            // A holder that the node has left would go on sending.
            if let Some(left) = self.sessions.get(&subject).filter(|own| own.is_relayed() && own.holder != start.holder)
            {
                let stop = Message { replay: left.id, body: Body::Stop(message.replay), ..message };
                send(cx, config, nodes, (left.holder, PORT).into(), &stop);
            }
            self.close(cx, subject);
            if !has_group || is_relayed && !(is_home && config.peer(start.holder).is_some()) {
                send(cx, config, nodes, requester, &Message { body: Body::Denied, ..message });
                return Err((Rejection::Refused, "the node has no such group, or the holder is no agent.peer here"));
            }
            self.sessions
                .insert(subject, Session::new(cx.time(), message.replay, requester, start.clone(), is_relayed));
            self.turns.set(subject, cx.time());
        }
        let Some(session) = self.sessions.get_mut(&subject).filter(|session| session.id == message.replay) else {
            return Ok(());
        };
        session.expires = cx.after(REPLAY_TIMEOUT);
        if session.is_relayed() {
            send(cx, config, nodes, (session.holder, PORT).into(), &message);
        }
        if matches!(message.body, Body::Stop(_)) {
            self.close(cx, subject);
        }
        Ok(())
    }

    fn receive_answer(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        nodes: &Nodes,
        message: Message,
        signature: Option<&Signature<'_>>,
    ) -> Result<(), (Rejection, &'static str)> {
        let subject = (message.node, message.group);
        let session = self.sessions.get_mut(&subject).filter(|own| own.id == message.replay && own.is_relayed());
        let (session, grant) =
            session.zip(self.grants.get(message.node)).ok_or((Rejection::Unsolicited, "it answers no open request"))?;
        if !config.peer(session.holder).is_some_and(|keys| keys.verifies(signature)) {
            return Err((Rejection::Authentication, "its key, SPI or algorithm is not the one here"));
        }
        if let Body::Part(part) = message.body {
            session.relay(cx.time(), part, |datagram| admits(config, subject, grant, datagram));
            self.turns.advance(subject, session.due);
        } else {
            send(cx, config, nodes, session.requester, &message);
            self.close(cx, subject);
        }
        Ok(())
    }

    /// Gives the sessions their turns, a message each, as far as the configured rate allows.
    pub fn poll(&mut self, cx: &mut Context, config: &AgentConfig, nodes: &Nodes) {
        let now = cx.time();
        cx.stats.replay.evicted += self.grants.histories.trim(now, config.limits.history);
        self.busy_until = self.busy_until.max(now.before(BURST));
        while self.busy_until <= now
            && let Some(subject) = self.turns.pop_due(now)
        {
            if self.take_turn(cx, config, nodes, subject).is_none() {
                self.close(cx, subject);
            }
        }
    }

    /// `None` if the session is over.
    fn take_turn(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        nodes: &Nodes,
        subject @ (node, group): Subject,
    ) -> Option<()> {
        let now = cx.time();
        let session = self.sessions.get_mut(&subject).filter(|session| now < session.expires)?;
        let grant = self.grants.get(node).filter(|grant| grant.has(group))?;
        let history = self.grants.histories.get(group)?;
        let body = session.next(now, history, config.max_skew, |datagram| admits(config, subject, grant, datagram));
        let replayed = std::mem::take(&mut session.uncounted);
        cx.stats.replay.replayed += replayed;
        self.grants.histories.get_mut(group)?.replayed += replayed;
        if let Some(body) = body {
            let message = Message { replay: session.id, node, group, body };
            let bits = 8 * send(cx, config, nodes, session.requester, &message) as u64;
            self.busy_until =
                self.busy_until + Duration::from_nanos(bits * 1_000_000_000 / config.replay.bits_per_second);
            matches!(message.body, Body::Part(_)).then_some(())?;
        }
        self.turns.set(subject, session.due.max(self.busy_until));
        Some(())
    }

    fn close(&mut self, cx: &mut Context, subject: Subject) {
        self.turns.cancel(subject);
        if self.sessions.remove(&subject).is_some_and(|session| session.has_gap()) {
            cx.stats.replay.gaps += 1;
            self.grants.histories.get_mut(subject.1).into_iter().for_each(|history| history.gaps += 1);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let turn = self.turns.next().map(|turn| turn.max(self.busy_until));
        earliest([turn, self.grants.deadline(), self.grants.histories.deadline()])
    }

    pub fn view(&self, now: Time) -> Vec<view::History> {
        let rows = self.grants.histories.iter().map(|(group, history)| view::History {
            group: *group,
            state: if self.sessions.keys().any(|(_, own)| own == group) { "replaying" } else { "recording" },
            replay_ms: history.replay().as_millis() as u64,
            held_ms: history.datagrams.front().map_or(0, |_| (now - history.complete_since).as_millis() as u64),
            held_datagrams: history.datagrams.len(),
            held_bytes: history.bytes,
            replayed: history.replayed,
            gaps: history.gaps,
        });
        rows.collect()
    }
}

/// A node has had its own datagrams already. What else it may have is for its home agent to say.
fn admits(config: &AgentConfig, (node, group): Subject, grant: &Grant, datagram: &Datagram) -> bool {
    datagram.group == group && datagram.source != node && (grant.home_agent != config.address || grant.admits(datagram))
}

/// The keys for the messages about `node` that are exchanged with `other`, which is that node or a peer.
fn keys<'a>(config: &'a AgentConfig, nodes: &'a Nodes, node: IpAddr, other: IpAddr) -> Option<(&'a Keys, Between)> {
    if other == node {
        Some((nodes.keys(node)?, Between::MobileHome))
    } else {
        Some((config.peer(other)?, Between::ForeignHome))
    }
}

/// Returns the number of bytes.
fn send(cx: &mut Context, config: &AgentConfig, nodes: &Nodes, to: SocketAddr, message: &Message) -> usize {
    let Some((keys, between)) = keys(config, nodes, message.node, to.ip()) else { return 0 };
    let bytes = message.emit(&keys.first, between);
    let len = bytes.len();
    cx.send_udp(config.address, to, bytes);
    len
}
