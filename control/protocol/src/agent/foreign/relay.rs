//! The foreign agent's side of a registration (RFC 5944 §3.7, RFC 3024 §4.2). In IPv6 it relays in the same
//! way, but only to serve the node's groups.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::auth::Between;
use roamcast_wire::extension::{Challenge, Extensions, Services, Trailer};
use roamcast_wire::registration::{Code, Reply, Request};
use roamcast_wire::{Error, Family, Mac, PORT, Runs, Timestamp};

use super::admission::{self, Denial};
use super::handover::HandedGroup;
use super::pending::{Key, PendingRequests};
use super::request::{Pending, Sender};
use super::visitors::Visitors;
use crate::agent::multicast::strategy::service;
use crate::agent::shared::Shared;
use crate::time::{Timers, earliest, seconds};
use crate::{Action, InterfaceId, Rejection, Time};

/// RFC 5944 §3.7.2.
const DENIAL_INTERVAL: Duration = Duration::from_secs(1);
/// The most handed-over groups that are kept for a node whose registration is not accepted yet.
const MAX_HANDED: usize = 64;

#[derive(Default)]
pub(crate) struct Foreign {
    pub visitors: Visitors,
    pending: PendingRequests,
    /// Each timer runs while the same denial may not be sent to the node again.
    denials: Timers<(IpAddr, Mac, Code)>,
}

impl Foreign {
    /// Relays a request, or returns it if this agent is its home agent.
    pub fn receive_request(&mut self, shared: &mut Shared, sender: Sender, message: &[u8]) -> Option<Vec<u8>> {
        let (request, trailer) = match Request::parse(message) {
            Err(error) | Ok((_, Err(error @ Error::UnknownExtension(_)))) => {
                shared
                    .cx
                    .reject(Rejection::Malformed, format_args!("registration request from {}: {error}", sender.mac));
                return None;
            }
            Ok((request, _)) if Family::of(request.home_address) != shared.config.family() => {
                shared.cx.reject(Rejection::Malformed, format_args!("{} registers in another family", sender.mac));
                return None;
            }
            Ok(parsed) => parsed,
        };
        if trailer.as_ref().is_ok_and(|trailer| trailer.extensions.plain_host) {
            self.visitors.note_fallback(request.home_address, &sender);
        }
        let nai = trailer.as_ref().ok().and_then(|trailer| trailer.extensions.nai.clone());
        let (trailer, covered) = match admission::check_request(shared, &self.visitors, &sender, &request, trailer) {
            Ok(checked) => checked,
            Err(Denial(why, code, what)) => {
                shared.cx.reject(why, format_args!("registration of {}: {what}", request.home_address));
                self.deny(shared, &sender, &request, nai, code);
                return None;
            }
        };

        let mut relayed = message.get(..covered)?.to_vec();
        if let (Some(groups), 1..) = (&trailer.extensions.groups, request.lifetime) {
            let usual = service(shared.config.strategy);
            let others =
                Runs::new(usual, groups.keys().map(|group| (*group, service(shared.config.strategy_of(*group)))));
            Services { usual, others }.emit(&mut relayed);
        }
        let home_agent = admission::home_agent_of(shared, &request);
        let pending = Pending {
            request,
            home_agent,
            sender,
            told: trailer.extensions,
            handed: Vec::new(),
            since: shared.cx.time(),
            challenge: Challenge(shared.cx.random().to_be_bytes()),
            denied: false,
        };
        let challenge = self.pending.open(shared, pending)?.challenge;
        if home_agent == shared.config.address {
            return Some(relayed);
        }
        if request.lifetime != 0 {
            challenge.emit(&mut relayed);
            shared.config.peer(home_agent)?.sign(Between::ForeignHome, &mut relayed);
        }
        shared.cx.send_udp(shared.config.address, (home_agent, PORT), relayed);
        None
    }

    /// `from` is `None` for this agent's own home role.
    pub fn receive_reply(&mut self, shared: &mut Shared, from: Option<IpAddr>, message: &[u8]) {
        let (reply, trailer) = match Reply::parse(message) {
            Err(error) | Ok((_, Err(error @ Error::UnknownExtension(_)))) => {
                return shared.cx.reject(Rejection::Malformed, format_args!("registration reply: {error}"));
            }
            Ok((reply, trailer)) => (reply, trailer.ok()),
        };
        let node = reply.home_address;
        let home_agent = from.unwrap_or(shared.config.address);
        let nai = trailer.as_ref().and_then(|trailer| trailer.extensions.nai.as_deref());
        let answered = self.pending.answered_by(home_agent, &reply, nai);
        // A home agent may answer from another address, and always does if the request was broadcast.
        let is_its_home_agent = |pending: &Pending| match from {
            Some(_) if pending.home_agent == shared.config.address => false,
            _ if pending.home_agent == home_agent => true,
            _ => trailer.as_ref().is_some_and(|trailer| is_signed(shared, pending, &reply, trailer)),
        };
        let Some((key, pending)) = answered.filter(|(_, pending)| is_its_home_agent(pending)) else {
            return shared
                .cx
                .reject(Rejection::Unsolicited, format_args!("{home_agent} answers no open request of {node}"));
        };
        let Some((end, trailer)) = trailer.and_then(|trailer| Some((trailer.mobile_home.as_ref()?.end, trailer)))
        else {
            shared.cx.reject(Rejection::Malformed, format_args!("{home_agent}'s reply to {node} is poorly formed"));
            return self.deny_pending(shared, key, Code::FA_POORLY_FORMED_REPLY);
        };
        if from.is_some() && pending.request.lifetime != 0 && !is_signed(shared, pending, &reply, &trailer) {
            let what = format_args!("{home_agent}'s reply to {node}: its key, SPI or algorithm is not the one here");
            shared.cx.reject(Rejection::Authentication, what);
            return self.deny_pending(shared, key, Code::FA_HOME_AGENT_FAILED_AUTHENTICATION);
        }

        // A standard home agent echoes no challenge, and nobody can remove one from a reply that has it.
        if trailer.challenge.is_some_and(|challenge| challenge != pending.challenge) {
            return shared.cx.reject(Rejection::Replay, format_args!("{home_agent}'s reply to {node} is an old one"));
        }

        let Some(pending) = self.pending.close(key) else { return };
        if reply.code.is_accepted() && (reply.lifetime == 0 || pending.request.lifetime == 0) {
            let request = Request { home_address: node, home_agent: pending.home_agent, ..pending.request };
            self.visitors.deregister(shared, &request, &pending.sender);
        } else if reply.code.is_accepted() {
            if let Err(Denial(why, code, what)) = self.admit(shared, &pending, &reply, &trailer) {
                shared.cx.reject(why, format_args!("registration of {node}: {what}"));
                return self.deny(shared, &pending.sender, &pending.request, pending.told.nai, code);
            }
        } else if reply.code == Code::HA_IDENTIFICATION_MISMATCH && pending.request.lifetime != 0 {
            let request = Request { home_agent: pending.home_agent, ..pending.request };
            self.visitors.resynchronise(&shared.config, &request, reply.id);
        }
        send_reply(shared, &pending.sender, &reply, message.get(..end).unwrap_or(message).to_vec());
    }

    /// A home agent says that its node has registered elsewhere, with the identification `id`.
    pub fn moved(&mut self, shared: &mut Shared, home_agent: IpAddr, node: IpAddr, id: Timestamp, to: Option<IpAddr>) {
        // The reply to an earlier request may be on its way still.
        let own = self.pending.of_node(node);
        let overtaken = own.filter(|(_, pending)| pending.home_agent == home_agent && id.is_after(pending.request.id));
        for key in overtaken.map(|(key, _)| key).collect::<Vec<Key>>() {
            self.pending.close(key);
        }
        self.visitors.moved(shared, home_agent, node, id, to);
    }

    /// Takes a group from the node's previous agent, whose handover may arrive before the home agent's reply.
    pub fn take_over(&mut self, shared: &mut Shared, node: IpAddr, handed: HandedGroup) {
        if !self.visitors.take_over(shared, node, &handed)
            && let Some((latest, _)) = self.pending.of_node(node).max_by_key(|(_, pending)| pending.since)
            && let Some(pending) = self.pending.get_mut(latest).filter(|pending| pending.handed.len() < MAX_HANDED)
        {
            pending.handed.push(handed);
        }
    }

    pub fn unreachable(&mut self, shared: &mut Shared, home_agent: IpAddr, code: Code) {
        let waiting = self.pending.iter().filter(|(_, pending)| pending.home_agent == home_agent);
        for key in waiting.map(|(key, _)| key).collect::<Vec<Key>>() {
            self.deny_pending(shared, key, code);
        }
    }

    pub fn poll(&mut self, shared: &mut Shared) {
        while let Some(pending) = self.pending.pop_due(shared.cx.time()) {
            if !pending.denied {
                self.deny(shared, &pending.sender, &pending.request, pending.told.nai, Code::FA_TIMEOUT);
            }
        }
        while self.denials.pop_due(shared.cx.time()).is_some() {}
        self.visitors.poll(shared);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.pending.deadline(), self.denials.next(), self.visitors.deadline()])
    }

    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// Whether the host is a visitor, or a roamcast node that has asked to be one.
    pub fn knows_mac(&self, link: InterfaceId, mac: Mac) -> bool {
        let pending = || self.pending.of_mac(link, mac).map(|pending| &pending.told);
        self.visitors.is_served_at(link, mac)
            || pending().any(|told| told.groups.is_some()) && !pending().any(|told| told.plain_host)
    }

    /// Makes a visitor of the node that its home agent has accepted.
    fn admit(
        &mut self,
        shared: &mut Shared,
        pending: &Pending,
        reply: &Reply,
        trailer: &Trailer<'_>,
    ) -> Result<(), Denial> {
        let granted = admission::check_grant(shared, &self.visitors, pending, reply, trailer)?;
        let node = granted.home_address;
        let arrives = !self.visitors.is_at(node, pending.sender.link);
        let lifetime = reply.lifetime.min(granted.lifetime);
        if !self.visitors.register(shared, pending, Request { lifetime, ..granted }, &trailer.extensions.scope) {
            return Err(Denial(
                Rejection::TableFull,
                Code::FA_NO_RESOURCES,
                "it exceeds limits.visitors or limits.groups",
            ));
        }
        if granted.home_agent != shared.config.address {
            let told = Extensions { replay: trailer.extensions.replay, ..pending.told.clone() };
            shared.grant_replay(&granted, granted.home_agent, &told, seconds(lifetime));
        }
        pending.handed.iter().for_each(|handed| _ = self.visitors.take_over(shared, node, handed));
        if arrives {
            shared.cx.act(Action::Handoff(shared.cx.time() - pending.since));
        }
        Ok(())
    }

    fn deny_pending(&mut self, shared: &mut Shared, key: Key, code: Code) {
        if let Some(pending) = self.pending.get_mut(key).filter(|pending| !pending.denied) {
            pending.denied = true;
            let sender = pending.sender;
            let request = pending.request;
            let nai = pending.told.nai.clone();
            self.deny(shared, &sender, &request, nai, code);
        }
    }

    /// The denial repeats the node's name, by which a node without a home address knows it for its own.
    fn deny(&mut self, shared: &mut Shared, sender: &Sender, request: &Request, nai: Option<Box<[u8]>>, code: Code) {
        let quiet = (request.home_address, sender.mac, code);
        if self.denials.get(quiet).is_some() || !shared.cx.may_deny() {
            return;
        }
        self.denials.set(quiet, shared.cx.after(DENIAL_INTERVAL));
        let mut reply = request.reply(code);
        if code == Code::FA_LIFETIME_TOO_LONG {
            reply.lifetime = shared.config.max_lifetime;
        }
        send_reply(shared, sender, &reply, reply.emit(&Extensions { nai, ..Extensions::default() }, None));
    }
}

/// Whether a reply has the authenticator of the peer that the request went to. A denial may have that of the peer it
/// names instead, since any home agent on a subnet answers a broadcast request.
fn is_signed(shared: &Shared, pending: &Pending, reply: &Reply, trailer: &Trailer<'_>) -> bool {
    let is_by =
        |peer: IpAddr| shared.config.peer(peer).is_some_and(|keys| keys.verifies(trailer.foreign_home.as_ref()));
    is_by(pending.home_agent) || !reply.code.is_accepted() && is_by(reply.home_agent)
}

fn send_reply(shared: &mut Shared, sender: &Sender, reply: &Reply, mut message: Vec<u8>) {
    if let Some(security) = shared.config.visitors.get(&reply.home_address) {
        security.sign(Between::MobileForeign, &mut message);
    }
    shared.cx.count_reply("foreign", reply.code);
    sender.answer(shared, reply.own_address.unwrap_or(reply.home_address), message);
}
