//! The foreign agent's side of a registration (RFC 5944 §3.7, RFC 3024 §4.2). In IPv6 it relays in the same
//! way, but only to serve the node's groups.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::auth::Between;
use roamcast_wire::extension::{Challenge, Extensions, Services, Trailer};
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Error, Family, Mac, PORT, Runs, Timestamp, ip};

use super::handover::HandedGroup;
use super::request::{Pending, Sender};
use super::visitors::Visitors;
use crate::agent::multicast::strategy::service;
use crate::agent::shared::Shared;
use crate::time::{Timers, earliest};
use crate::{Action, InterfaceId, Rejection, Time};

/// RFC 5944 §3.7.1.
const PENDING_TIMEOUT: Duration = Duration::from_secs(7);
/// RFC 5944 §3.7.2.
const DENIAL_INTERVAL: Duration = Duration::from_secs(1);
/// The most pending requests from one MAC address: more than a node sends in one burst.
const PENDING_PER_MAC: usize = 64;
/// The most handed-over groups that are kept for a node whose registration is not accepted yet.
const MAX_HANDED: usize = 64;

#[derive(Default)]
pub(crate) struct Foreign {
    pub visitors: Visitors,
    pending: BTreeMap<PendingKey, Pending>,
    by_mac: BTreeSet<(InterfaceId, Mac, PendingKey)>,
    deadlines: Timers<PendingKey>,
    /// Each timer runs while the same denial may not be sent to the node again.
    denials: Timers<(IpAddr, Code)>,
}

/// The home address and the identification's lower half, so that a forged request cannot displace a genuine one.
type PendingKey = (IpAddr, u32);

struct Denial(Rejection, Code, &'static str);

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
        let (trailer, covered) = match self.check(shared, &sender, &request, trailer) {
            Ok(checked) => checked,
            Err(Denial(why, code, what)) => {
                shared.cx.reject(why, format_args!("registration of {}: {what}", request.home_address));
                self.deny(shared, &sender, &request, code);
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
        let key = (request.home_address, request.id.fraction());
        if !self.pending.contains_key(&key) && !self.make_room(shared, &sender) {
            return None;
        }
        let since = shared.cx.time();
        let challenge = Challenge(shared.cx.random().to_be_bytes());
        let challenge = self
            .pending
            .entry(key)
            .or_insert(Pending {
                request,
                sender,
                told: trailer.extensions,
                handed: Vec::new(),
                since,
                challenge,
                denied: false,
            })
            .challenge;
        if self.deadlines.get(key).is_none() {
            self.deadlines.set(key, shared.cx.after(PENDING_TIMEOUT));
            self.by_mac.insert((sender.link, sender.mac, key));
        }
        if request.home_agent == shared.config.address {
            return Some(relayed);
        }
        if request.lifetime != 0 {
            challenge.emit(&mut relayed);
            shared.config.peer(request.home_agent)?.sign(Between::ForeignHome, &mut relayed);
        }
        shared.cx.send_udp(shared.config.address, (request.home_agent, PORT), relayed);
        None
    }

    /// `from` is `None` for this agent's own home role.
    pub fn receive_reply(&mut self, shared: &mut Shared, from: Option<IpAddr>, message: &[u8]) {
        let (reply, trailer) = match Reply::parse(message) {
            Ok(parsed) => parsed,
            Err(error) => return shared.cx.reject(Rejection::Malformed, format_args!("registration reply: {error}")),
        };
        let node = reply.home_address;
        let key = (reply.home_address, reply.id.fraction());
        let home_agent = from.unwrap_or(shared.config.address);
        let Some(pending) = self.pending.get(&key).filter(|pending| pending.request.home_agent == home_agent) else {
            return shared
                .cx
                .reject(Rejection::Unsolicited, format_args!("{home_agent} answers no open request of {node}"));
        };
        let Ok((Some(end), trailer)) =
            trailer.map(|trailer| (trailer.mobile_home.as_ref().map(|signed| signed.end), trailer))
        else {
            shared.cx.reject(Rejection::Malformed, format_args!("{home_agent}'s reply to {node} is poorly formed"));
            return self.deny_pending(shared, key, Code::FA_POORLY_FORMED_REPLY);
        };
        if from.is_some()
            && pending.request.lifetime != 0
            && !shared.config.peer(home_agent).is_some_and(|peer| peer.verifies(trailer.foreign_home.as_ref()))
        {
            let what = format_args!("{home_agent}'s reply to {node}: its key, SPI or algorithm is not the one here");
            shared.cx.reject(Rejection::Authentication, what);
            return self.deny_pending(shared, key, Code::FA_HOME_AGENT_FAILED_AUTHENTICATION);
        }

        // A standard home agent echoes no challenge, and nobody can remove one from a reply that has it.
        if trailer.challenge.is_some_and(|challenge| challenge != pending.challenge) {
            return shared.cx.reject(Rejection::Replay, format_args!("{home_agent}'s reply to {node} is an old one"));
        }

        let Some(pending) = self.close(key) else { return };
        if reply.code.is_accepted() && (reply.lifetime == 0 || pending.request.lifetime == 0) {
            self.visitors.deregister(shared, &pending);
        } else if reply.code.is_accepted() {
            let arrives = !self.visitors.is_at(node, pending.sender.link);
            let lifetime = reply.lifetime.min(pending.request.lifetime);
            if !self.visitors.register(shared, &pending, lifetime, &trailer.extensions.scope) {
                shared.cx.reject(Rejection::TableFull, format_args!("{node} exceeds limits.visitors or limits.groups"));
                return self.deny(shared, &pending.sender, &pending.request, Code::FA_NO_RESOURCES);
            }
            pending.handed.iter().for_each(|handed| _ = self.visitors.take_over(shared, node, handed));
            if arrives {
                shared.cx.act(Action::Handoff(shared.cx.time() - pending.since));
            }
        } else if reply.code == Code::HA_IDENTIFICATION_MISMATCH && pending.request.lifetime != 0 {
            self.visitors.resynchronise(&shared.config, &pending.request, reply.id);
        }
        send_reply(shared, &pending.sender, &reply, message.get(..end).unwrap_or(message).to_vec());
    }

    /// A home agent says that its node has registered elsewhere, with the identification `id`.
    pub fn moved(&mut self, shared: &mut Shared, home_agent: IpAddr, node: IpAddr, id: Timestamp, to: Option<IpAddr>) {
        // The reply to an earlier request may be on its way still.
        let own = self.pending.range((node, 0)..=(node, u32::MAX));
        let overtaken =
            own.filter(|(_, pending)| pending.request.home_agent == home_agent && id.is_after(pending.request.id));
        for key in overtaken.map(|(key, _)| *key).collect::<Vec<PendingKey>>() {
            self.close(key);
        }
        self.visitors.moved(shared, home_agent, node, id, to);
    }

    /// Takes a group from the node's previous agent, whose handover may arrive before the home agent's reply.
    pub fn take_over(&mut self, shared: &mut Shared, node: IpAddr, handed: HandedGroup) {
        if !self.visitors.take_over(shared, node, &handed)
            && let Some((_, pending)) =
                self.pending.range_mut((node, 0)..=(node, u32::MAX)).max_by_key(|(_, pending)| pending.since)
            && pending.handed.len() < MAX_HANDED
        {
            pending.handed.push(handed);
        }
    }

    pub fn unreachable(&mut self, shared: &mut Shared, home_agent: IpAddr, code: Code) {
        let waiting = self.pending.iter().filter(|(_, pending)| pending.request.home_agent == home_agent);
        for key in waiting.map(|(key, _)| *key).collect::<Vec<_>>() {
            self.deny_pending(shared, key, code);
        }
    }

    pub fn poll(&mut self, shared: &mut Shared) {
        while let Some(key) = self.deadlines.pop_due(shared.cx.time()) {
            self.deny_pending(shared, key, Code::FA_TIMEOUT);
            self.close(key);
        }
        while self.denials.pop_due(shared.cx.time()).is_some() {}
        self.visitors.poll(shared);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.deadlines.next(), self.denials.next(), self.visitors.deadline()])
    }

    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// Also returns how much of the message the node's authenticator for its home agent spans.
    fn check<'a>(
        &self,
        shared: &Shared,
        sender: &Sender,
        request: &Request,
        trailer: Result<Trailer<'a>, Error>,
    ) -> Result<(Trailer<'a>, usize), Denial> {
        let config = &shared.config;
        let node = request.home_address;
        let flags = request.flags;
        let malformed = |what: &'static str| Denial(Rejection::Malformed, Code::FA_POORLY_FORMED_REQUEST, what);
        let trailer = trailer.map_err(|_| malformed("an extension is poorly formed"))?;
        if config.visitors.get(&node).is_some_and(|security| !security.verifies(trailer.mobile_foreign.as_ref())) {
            let what = "its key, SPI or algorithm is not that of its agent.visitor";
            return Err(Denial(Rejection::Authentication, Code::FA_NODE_FAILED_AUTHENTICATION, what));
        }
        let covered = trailer.mobile_home.as_ref().ok_or(malformed("it has no Mobile-Home authentication"))?.end;
        if !ip::is_host(node) || sender.mac.is_group() {
            return Err(malformed("its address is not a host's"));
        }

        let refuse = |code: Code, what: &'static str| Err(Denial(Rejection::Refused, code, what));
        let own = request.home_agent == config.address;
        if flags.contains(Flags::DECAPSULATES) {
            refuse(Code::FA_PROHIBITED, "a co-located address registers straight with its home agent")
        } else if request.lifetime != 0 && request.care_of != config.address {
            refuse(Code::FA_INVALID_CARE_OF_ADDRESS, "its care-of address is not agent.address")
        } else if request.lifetime > config.max_lifetime {
            refuse(Code::FA_LIFETIME_TOO_LONG, "its lifetime exceeds agent.max-lifetime")
        } else if flags.intersects(Flags::GRE | Flags::MINIMAL_ENCAPSULATION) {
            refuse(Code::FA_ENCAPSULATION_UNAVAILABLE, "only IP-in-IP is offered")
        } else if flags.contains(Flags::REVERSE_TUNNEL) && sender.ttl != u8::MAX {
            refuse(Code::FA_TOO_DISTANT, "a request for a reverse tunnel must have TTL 255")
        } else if trailer.encapsulating_delivery {
            refuse(Code::FA_DELIVERY_STYLE_UNSUPPORTED, "only the direct delivery style is offered")
        } else if own && !config.nodes.contains_key(&node) {
            Err(Denial(Rejection::UnknownNode, Code::FA_INVALID_HOME_AGENT, "it is no agent.node here"))
        } else if !own && config.peer(request.home_agent).is_none() {
            // Anyone can run a home agent, so an unknown one is not trusted.
            Err(Denial(Rejection::UnknownPeer, Code::FA_PROHIBITED, "its home agent is no agent.peer here"))
        } else if !own && (config.nodes.contains_key(&node) || shared.links.find(node).is_some()) {
            refuse(Code::FA_PROHIBITED, "its address belongs to this agent, but its home agent is another")
        } else if !self.visitors.has_room(shared, request) {
            Err(Denial(Rejection::TableFull, Code::FA_NO_RESOURCES, "limits.visitors or limits.peers is reached"))
        } else {
            Ok((trailer, covered))
        }
    }

    /// No request is authenticated yet, so a flood must not keep a genuine one out. A genuine request needs its entry
    /// only for a round trip, so the oldest entry is evicted.
    fn make_room(&mut self, shared: &mut Shared, sender: &Sender) -> bool {
        if self.requests_of(sender.link, sender.mac).count() >= PENDING_PER_MAC {
            shared.cx.reject(Rejection::RateLimited, format_args!("{} has too many requests open", sender.mac));
            return false;
        }
        if self.pending.len() >= shared.config.limits.pending
            && let Some(oldest @ (node, _)) = self.deadlines.first()
        {
            shared.cx.reject(Rejection::TableFull, format_args!("a request of {node} gives way; see limits.pending"));
            self.close(oldest);
        }
        true
    }

    /// Whether the host is a visitor, or a roamcast node that has asked to be one.
    pub fn knows_mac(&self, link: InterfaceId, mac: Mac) -> bool {
        self.visitors.has_mac(link, mac) || self.requests_of(link, mac).any(|pending| pending.told.groups.is_some())
    }

    fn requests_of(&self, link: InterfaceId, mac: Mac) -> impl Iterator<Item = &Pending> {
        let from_first = self.by_mac.range((link, mac, (Family::V4.unspecified(), 0))..);
        from_first
            .take_while(move |(on, at, _)| (*on, *at) == (link, mac))
            .filter_map(|(.., key)| self.pending.get(key))
    }

    fn close(&mut self, key: PendingKey) -> Option<Pending> {
        self.deadlines.cancel(key);
        self.pending
            .remove(&key)
            .inspect(|pending| _ = self.by_mac.remove(&(pending.sender.link, pending.sender.mac, key)))
    }

    fn deny_pending(&mut self, shared: &mut Shared, key: PendingKey, code: Code) {
        if let Some(pending) = self.pending.get_mut(&key).filter(|pending| !pending.denied) {
            pending.denied = true;
            let sender = pending.sender;
            let request = pending.request;
            self.deny(shared, &sender, &request, code);
        }
    }

    fn deny(&mut self, shared: &mut Shared, sender: &Sender, request: &Request, code: Code) {
        let quiet = (request.home_address, code);
        if self.denials.get(quiet).is_some() || !shared.cx.may_deny() {
            return;
        }
        self.denials.set(quiet, shared.cx.after(DENIAL_INTERVAL));
        let mut reply = request.reply(code);
        if code == Code::FA_LIFETIME_TOO_LONG {
            reply.lifetime = shared.config.max_lifetime;
        }
        send_reply(shared, sender, &reply, reply.emit(&Extensions::default(), None));
    }
}

fn send_reply(shared: &mut Shared, sender: &Sender, reply: &Reply, mut message: Vec<u8>) {
    if let Some(security) = shared.config.visitors.get(&reply.home_address) {
        security.sign(Between::MobileForeign, &mut message);
    }
    shared.cx.count_reply("foreign", reply.code);
    sender.answer(shared, reply.own_address.unwrap_or(reply.home_address), message);
}
