//! The agent advertisements on one link (RFC 5944 §2.3), which in IPv6 are router advertisements (RFC 6275 §7).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::discovery::{Advertisement, Discovery, HostParameters, Offers, Prefix, PrefixFlags};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::{Family, Mac};

use super::local_router::{self, LocalRouter};
use crate::config::{AgentConfig, LinkRoles};
use crate::context::Context;
use crate::time::earliest;
use crate::{InterfaceId, InterfaceState, RateLimit, Rejection, Time};

/// The most prefixes in one advertisement.
const MAX_PREFIXES: usize = 6;
/// RFC 4861 §6.2.1. Nodes go by the advertisement interval, and so notice a lost agent far sooner.
const ROUTER_LIFETIME: u16 = 1800;
/// How long a prefix that the link has lost is advertised as invalid.
const WITHDRAWAL_TIME: Duration = Duration::from_secs(600);
const ETHERNET_MTU: u32 = 1500;

pub(crate) struct Advertiser {
    id: InterfaceId,
    roles: LinkRoles,
    /// `None` while the link is down, and on one that has only plain hosts.
    due: Option<Time>,
    /// The first advertisement waits until then for another daemon's.
    waits_until: Time,
    sequence: u16,
    answers: RateLimit,
    /// Changed forwarders, which the next advertisement repeats.
    forwarders: BTreeMap<IpAddr, IpAddr>,
    /// The prefixes that the link has lost, and until when the hosts are told so.
    withdrawn: BTreeMap<IpNet, Time>,
    pub local_router: LocalRouter,
}

impl Advertiser {
    pub fn new(id: InterfaceId, roles: LinkRoles) -> Self {
        Self {
            id,
            roles,
            due: None,
            waits_until: Time::default(),
            sequence: 0,
            answers: RateLimit::new(Duration::from_micros(500), 2000),
            forwarders: BTreeMap::new(),
            withdrawn: BTreeMap::new(),
            local_router: LocalRouter::default(),
        }
    }

    pub fn is_active(&self) -> bool {
        self.due.is_some()
    }

    /// The link has come up, or its state has changed from `old` to `new`.
    pub fn start(&mut self, now: Time, family: Family, old: &InterfaceState, new: &InterfaceState) {
        if !self.roles.home && !self.roles.foreign {
            return;
        }
        if family == Family::V6 {
            let has = |state: &InterfaceState, prefix: IpNet| state.prefixes().any(|own| own.trunc() == prefix);
            self.withdrawn.extend(old.prefixes().map(|own| (own.trunc(), now + WITHDRAWAL_TIME)));
            self.withdrawn.retain(|prefix, until| *until > now && !has(new, *prefix));
            self.local_router.look_for(now);
            if old.addresses.is_empty() {
                self.waits_until = now + local_router::ANSWER_TIME;
            }
        }
        self.due = Some(now.max(self.waits_until));
    }

    /// Advertises without the first wait, since the nodes know a predecessor and count on its pace.
    pub fn resume(&mut self, now: Time) {
        self.waits_until = now;
        self.due = self.due.map(|_| now);
    }

    pub fn stop(&mut self) {
        self.due = None;
    }

    /// Answers a solicitation at once, and to the sender alone, so that a handoff need not wait.
    pub fn answer(&mut self, cx: &mut Context, config: &AgentConfig, state: &InterfaceState, asker: (Mac, IpAddr)) {
        let (mac, address) = asker;
        if !self.is_active() || mac.is_group() {
            return;
        } else if !self.answers.allow(cx.time()) {
            return cx.reject(Rejection::RateLimited, format_args!("a solicitation from {address} is not answered"));
        }
        let destination = if address.is_unspecified() { config.family().all_nodes() } else { address };
        let advertisement = self.next(cx.time(), config, state);
        self.send(cx, state, (mac, destination), advertisement);
    }

    /// Tells one node, or all on the link, the forwarders of some groups.
    pub fn tell_forwarders(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        state: &InterfaceState,
        to: Option<(Mac, IpAddr)>,
        forwarders: &[(IpAddr, IpAddr)],
    ) {
        if !self.is_active() {
            return;
        }
        // This limit keeps an advertisement within a small MTU.
        let most = config.family().pick(100, 30);
        for (group, forwarder) in forwarders {
            if to.is_none() && self.forwarders.len() < most || self.forwarders.contains_key(group) {
                self.forwarders.insert(*group, *forwarder);
            }
        }
        let (everyone, all) = all_nodes(config);
        // An IPv6 node's home address is not on the link.
        let recipient = to.map_or((everyone, all), |(mac, node)| (mac, config.family().pick(node, all)));
        for part in forwarders.chunks(most) {
            let advertisement = Advertisement { forwarders: part.to_vec(), ..self.next(cx.time(), config, state) };
            self.send(cx, state, recipient, advertisement);
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &AgentConfig, state: &InterfaceState) {
        if self.is_active() {
            self.local_router.poll(cx, self.id);
        }
        if self.due.is_some_and(|due| due <= cx.time()) {
            self.due = Some(cx.after_about(config.advertisement_interval, 0.75, 1.0));
            let forwarders = std::mem::take(&mut self.forwarders).into_iter().collect();
            let advertisement = Advertisement { forwarders, ..self.next(cx.time(), config, state) };
            self.send(cx, state, all_nodes(config), advertisement);
        }
    }

    /// Tells the nodes to look for another agent (RFC 1256 §4.3). The host stays their router if another daemon says so.
    pub fn withdraw(&mut self, cx: &mut Context, config: &AgentConfig, state: &InterfaceState) {
        if self.due.take().is_some() {
            let mut last = self.next(cx.time(), config, state);
            match self.local_router.current(cx.time()).filter(|theirs| theirs.lifetime != 0) {
                Some(_) => last.offers = Offers::empty(),
                None => last.lifetime = 0,
            }
            self.send(cx, state, all_nodes(config), last);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.due, self.due.and(self.local_router.deadline())])
    }

    fn send(&self, cx: &mut Context, state: &InterfaceState, (mac, to): (Mac, IpAddr), advertisement: Advertisement) {
        if let Some(own) = state.link_address() {
            let packet = Packet::discovery(own, to, Discovery::Advertisement(advertisement));
            cx.send_frame(self.id, Frame::unicast(state.mac, mac, packet));
        }
    }

    fn next(&mut self, now: Time, config: &AgentConfig, state: &InterfaceState) -> Advertisement {
        let mut offers = Offers::REVERSE_TUNNEL;
        offers.set(Offers::HOME_AGENT, self.roles.home);
        offers.set(Offers::FOREIGN_AGENT, self.roles.foreign);
        let sequence = self.sequence;
        // Numbers below 256 tell the nodes of a restart (RFC 5944 §2.3.2).
        self.sequence = self.sequence.checked_add(1).unwrap_or(256);
        let three_intervals = (3 * config.advertisement_interval).as_secs_f64().ceil() as u16;
        let mut router = self.as_router(now, config.family(), state);
        if let Some(theirs) = self.local_router.current(now) {
            router = beside(theirs, &router.prefixes);
        }
        router.prefixes.sort_by_key(|prefix| prefix.preferred == 0);
        router.prefixes.truncate(MAX_PREFIXES);
        Advertisement {
            lifetime: router.lifetime.max(three_intervals),
            mac: Some(state.mac),
            interval: Some(config.advertisement_interval),
            sequence,
            registration_lifetime: config.max_lifetime,
            offers,
            care_of: Some(config.address),
            yields: true,
            ..router
        }
    }

    /// What the link's own addresses give to say as a router.
    fn as_router(&self, now: Time, family: Family, state: &InterfaceState) -> Advertisement {
        let present = state.prefixes().map(|own| {
            // Hosts prefer a prefix as long as one of the router's addresses in it is preferred.
            let is_preferred =
                state.prefixes().any(|other| other.trunc() == own.trunc() && !state.deprecated.contains(&other.addr()));
            if is_preferred { own.into() } else { Prefix { preferred: 0, ..own.into() } }
        });
        let withdrawn =
            self.withdrawn.iter().filter(|(_, until)| **until > now).map(|(net, _)| Prefix::withdrawn(*net));
        Advertisement {
            lifetime: family.pick(0, ROUTER_LIFETIME),
            prefixes: present.chain(withdrawn).collect(),
            routers: state.link_address().filter(IpAddr::is_ipv4).map(|own| (own, 0)).into_iter().collect(),
            parameters: HostParameters { mtu: state.mtu.filter(|mtu| *mtu < ETHERNET_MTU), ..Default::default() },
            ..Advertisement::default()
        }
    }
}

/// Adds to another daemon's advertisement the link's prefixes that it leaves out, by which nodes know their home. If
/// it is the hosts' router, these lack the flags that would make hosts use them.
fn beside(mut theirs: Advertisement, own: &[Prefix]) -> Advertisement {
    let flags = if theirs.lifetime == 0 { PrefixFlags::all() } else { PrefixFlags::ROUTER_ADDRESS };
    for prefix in own {
        if theirs.prefixes.iter().all(|other| other.net.trunc() != prefix.net.trunc()) {
            theirs.prefixes.push(Prefix { flags: prefix.flags & flags, ..*prefix });
        }
    }
    theirs
}

fn all_nodes(config: &AgentConfig) -> (Mac, IpAddr) {
    let all = config.family().all_nodes();
    (Mac::of_group(all), all)
}
