//! An agent's interfaces: advertisements and membership on its links, and reports on its uplink.

mod mrd;
mod solicited_nodes;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::discovery::{Advertisement, Discovery, Offers};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::Message;
use roamcast_wire::{Family, Mac, SourceFilter, ip, pim};

use self::mrd::MrdAdvertiser;
use self::solicited_nodes::SolicitedNodes;
use super::multicast::Groups;
use crate::config::{AgentConfig, LinkRoles};
use crate::context::Context;
use crate::membership::Querier;
use crate::stored::Key;
use crate::time::{earliest, seconds};
use crate::{InterfaceId, InterfaceState, RateLimit, Rejection, Time};

/// The most other agents that are remembered on one link.
const MAX_NEIGHBOURS: usize = 16;
/// The most prefixes in one advertisement.
const MAX_PREFIXES: usize = 6;

/// A limit that keeps an advertisement within a small MTU.
fn forwarders_per_advertisement(config: &AgentConfig) -> usize {
    config.family().pick(100, 30)
}

pub(crate) struct Links {
    uplink: Option<InterfaceState>,
    links: BTreeMap<InterfaceId, Link>,
}

pub(crate) struct Link {
    pub roles: LinkRoles,
    /// The last known state, so that a link which is down keeps its prefixes.
    state: InterfaceState,
    /// `None` while the link is down or has no address.
    next_advertisement: Option<Time>,
    sequence: u16,
    answers: RateLimit,
    querier: Querier,
    /// As of the last poll, another router is the querier.
    pub defers: bool,
    solicited_nodes: SolicitedNodes,
    mrd: MrdAdvertiser,
    /// Agents with higher addresses, which will yield a group to this one, and until when they are known.
    yielding: BTreeMap<Mac, Time>,
    /// Changed forwarders, which the next advertisement repeats.
    forwarders: BTreeMap<IpAddr, IpAddr>,
}

/// What an advertisement says of its agent.
#[derive(Clone, Copy, PartialEq)]
enum Presence {
    Staying,
    Leaving,
}

impl Links {
    pub fn new(config: &AgentConfig) -> Self {
        let link = |roles: &LinkRoles| Link {
            roles: *roles,
            state: InterfaceState::default(),
            next_advertisement: None,
            sequence: 0,
            answers: RateLimit::new(Duration::from_micros(500), 2000),
            querier: Querier::new(config.membership).serving_unelected(config.pim.is_some()),
            defers: false,
            solicited_nodes: SolicitedNodes::default(),
            mrd: MrdAdvertiser::default(),
            yielding: BTreeMap::new(),
            forwarders: BTreeMap::new(),
        };
        // Under PIM the uplink is a link like the others.
        let uplink = config.pim.map(|_| (InterfaceId::UPLINK, link(&LinkRoles { home: false, foreign: false })));
        Self { uplink: None, links: (1..).map(InterfaceId).zip(config.links.iter().map(link)).chain(uplink).collect() }
    }

    pub fn get(&self, id: InterfaceId) -> Option<&Link> {
        self.links.get(&id)
    }

    /// The addresses that this agent sends from on a link that is up.
    pub fn own_addresses(&self, id: InterfaceId) -> Option<(Mac, IpAddr)> {
        self.get(id).filter(|link| link.is_up()).and_then(|link| Some((link.state.mac, link.address()?)))
    }

    /// Notes on which link, if any, this agent answers for an IPv6 node.
    pub fn set_proxied(&mut self, now: Time, node: IpAddr, on: Option<InterfaceId>) {
        self.links.iter_mut().for_each(|(id, link)| link.solicited_nodes.set(now, node, on == Some(*id)));
    }

    /// The link whose prefix holds an address, and that prefix.
    pub fn find(&self, address: IpAddr) -> Option<(InterfaceId, IpNet)> {
        self.links
            .iter()
            .find_map(|(id, link)| Some((*id, link.state.prefixes().find(|prefix| prefix.contains(&address))?)))
    }

    /// Returns whether a link's prefixes have changed.
    pub fn set_state(
        &mut self,
        cx: &Context,
        config: &AgentConfig,
        groups: &mut Groups,
        id: InterfaceId,
        state: Option<InterfaceState>,
    ) -> bool {
        let mut is_renumbered = false;
        let state = state.filter(|state| !self.links.contains_key(&id) || state.link_address().is_some());
        match (self.links.get_mut(&id), state) {
            (None, state) => {
                groups.upstream.restart(cx.time());
                self.uplink = state;
            }
            (Some(link), Some(state)) => {
                is_renumbered = !link.state.prefixes().eq(state.prefixes());
                link.state = state;
                link.next_advertisement = Some(cx.time());
                link.querier.start(cx.time());
                if config.pim.is_some() && config.family() == Family::V6 {
                    link.mrd = MrdAdvertiser::starting(cx.time());
                    // For the switches that do not support MRD.
                    link.solicited_nodes.reporter.set(cx.time(), pim::all_routers(config.address), SourceFilter::ANY);
                }
                link.solicited_nodes.reporter.restart(cx.time());
            }
            (Some(link), None) => link.next_advertisement = None,
        }
        is_renumbered
    }

    /// Shows a snooping switch the port that leads to this agent: by reports upstream, and on a link by queries too.
    pub fn rejoin(&mut self, now: Time, groups: &mut Groups, id: InterfaceId) {
        match self.links.get_mut(&id) {
            None => groups.upstream.repeat(now),
            Some(link) if link.is_up() => {
                link.querier.start(now);
                link.solicited_nodes.reporter.repeat(now);
            }
            Some(_) => {}
        }
    }

    /// Answers a solicitation at once, and to the sender alone, so that a handoff need not wait.
    pub fn answer(&mut self, cx: &mut Context, config: &AgentConfig, id: InterfaceId, mac: Mac, asker: IpAddr) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.is_up() && !mac.is_group()) else { return };
        if !link.answers.allow(cx.time()) {
            return cx.reject(Rejection::RateLimited, format_args!("a solicitation from {asker} is not answered"));
        }
        let destination = if asker.is_unspecified() { config.family().all_nodes() } else { asker };
        if let Some(packet) = link.advertisement(config, destination, Presence::Staying, Vec::new()) {
            cx.send_frame(id, Frame::unicast(link.state.mac, mac, packet));
        }
    }

    /// Tells one node, or all on the link, the forwarders of some groups.
    pub fn tell_forwarders(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        id: InterfaceId,
        to: Option<(Mac, IpAddr)>,
        forwarders: &[(IpAddr, IpAddr)],
    ) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.is_up()) else { return };
        for (group, forwarder) in forwarders {
            if to.is_none() && link.forwarders.len() < forwarders_per_advertisement(config)
                || link.forwarders.contains_key(group)
            {
                link.forwarders.insert(*group, *forwarder);
            }
        }
        let all = config.family().all_nodes();
        // An IPv6 node's home address is not on the link.
        let (mac, address) = to.map_or((Mac::of_group(all), all), |(mac, node)| (mac, config.family().pick(node, all)));
        for part in forwarders.chunks(forwarders_per_advertisement(config)) {
            if let Some(packet) = link.advertisement(config, address, Presence::Staying, part.to_vec()) {
                cx.send_frame(id, Frame::unicast(link.state.mac, mac, packet));
            }
        }
    }

    pub fn note_neighbour(&mut self, cx: &Context, id: InterfaceId, mac: Mac, address: IpAddr, heard: &Advertisement) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.yielding.retain(|known, until| *until > cx.time() && *known != mac);
        if heard.yields && link.address().is_some_and(|own| own < address) && link.yielding.len() < MAX_NEIGHBOURS {
            link.yielding.insert(mac, cx.after(seconds(heard.lifetime)));
        }
    }

    /// Whether this agent yields a group on a link to another forwarder. It does unless the other is known to yield.
    pub fn yields_to(&self, now: Time, id: InterfaceId, other: Mac) -> bool {
        self.get(id).is_some_and(|link| link.yielding.get(&other).is_none_or(|until| *until <= now))
    }

    pub fn receive_membership(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        groups: &mut Groups,
        id: InterfaceId,
        from: IpAddr,
        mut message: Message,
    ) {
        let Some(link) = self.links.get_mut(&id) else { return };
        // RFC 9776 §9.2. A node that is about to register reports from its home address.
        let Some(own) = link.address().filter(|_| from.is_unspecified() || link.state.is_on_link(from)) else {
            return;
        };
        match &mut message {
            Message::Report(records) => records.retain(|record| !config.is_scoped(record.group)),
            Message::Join(_, group) | Message::Leave(group) if config.is_scoped(*group) => return,
            Message::Query(query) => link.solicited_nodes.reporter.receive(cx, query),
            _ => {}
        }
        let mut room = config.limits.groups.saturating_sub(link.querier.len());
        let has_room = |group| {
            room > 0 && groups.reserve_for_host(config, group) && {
                room -= 1;
                true
            }
        };
        let refused = link.querier.receive(cx.time(), own, from, message, has_room);
        if refused > 0 {
            cx.reject(Rejection::TableFull, format_args!("{from} joins {refused} groups too many; see limits.groups"));
        }
    }

    /// Leaves a link to another querier, as a predecessor did.
    pub fn defer(&mut self, now: Time, id: InterfaceId) {
        self.links.get_mut(&id).into_iter().for_each(|link| link.querier.defer(now));
    }

    pub fn ids(&self) -> impl Iterator<Item = InterfaceId> {
        self.links.keys().copied()
    }

    /// Asks a link whether a group still has members, after one has left it without sending a leave. `member` is that
    /// member's address, if its reports counted.
    pub fn verify(&mut self, now: Time, id: InterfaceId, group: IpAddr, member: Option<IpAddr>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.querier.verify(now, group, member);
        }
    }

    /// Like `verify`, for a member that stays on the link but whose reports no longer count.
    pub fn verify_beside(&mut self, now: Time, id: InterfaceId, group: IpAddr, member: Option<IpAddr>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.querier.verify_beside(now, group, member);
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups) {
        for (id, link) in &mut self.links {
            if link.next_advertisement.is_some_and(|due| due <= cx.time()) {
                link.next_advertisement = Some(cx.after_about(config.advertisement_interval, 0.75, 1.0));
                link.advertise(cx, config, *id, Presence::Staying);
            }
            let mrd = link.mrd.poll(cx, &config.membership);
            if let Some((message, own)) = mrd.zip(link.address()).filter(|_| link.is_up()) {
                cx.send_frame(*id, Frame::multicast(link.state.mac, Packet::multicast_router(own, message)));
            }
            let queries = link.querier.poll(cx.time());
            if std::mem::replace(&mut link.defers, !link.querier.is_elected()) != link.defers {
                cx.touch(Key::Election(*id));
            }
            // A snooping switch expects an answer to this agent's own queries too.
            queries.iter().for_each(|query| link.solicited_nodes.reporter.receive(cx, query));
            for message in queries.into_iter().map(Message::Query).chain(link.solicited_nodes.reporter.poll(cx)) {
                if let Some(own) = link.address().filter(|_| link.is_up()) {
                    cx.send_frame(*id, Frame::multicast(link.state.mac, Packet::membership(own, message)));
                }
            }
            for (group, filter) in link.querier.changes() {
                groups.set_members(cx, *id, group, filter);
            }
        }
    }

    pub fn report_upstream(&self, cx: &mut Context, family: Family, groups: &mut Groups) {
        for report in groups.upstream.poll(cx) {
            if let Some(uplink) = &self.uplink {
                let source = uplink.link_address().unwrap_or(family.unspecified());
                cx.send_frame(InterfaceId::UPLINK, Frame::multicast(uplink.mac, Packet::membership(source, report)));
            }
        }
    }

    /// Tells the nodes to look for another agent (RFC 1256 §4.3).
    pub fn withdraw(&mut self, cx: &mut Context, config: &AgentConfig) {
        for (id, link) in self.links.iter_mut().filter(|(_, link)| link.is_up()) {
            link.advertise(cx, config, *id, Presence::Leaving);
            link.next_advertisement = None;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.links.values().flat_map(|link| {
            [
                link.next_advertisement,
                link.querier.deadline(),
                link.solicited_nodes.reporter.deadline(),
                link.mrd.deadline(),
            ]
        }))
    }
}

impl Link {
    pub fn mac(&self) -> Mac {
        self.state.mac
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.state.link_address()
    }

    /// Whether a router on this link could send from the address.
    pub fn is_neighbour(&self, address: IpAddr) -> bool {
        if address.is_ipv4() { self.state.is_on_link(address) } else { ip::is_link_local(address) }
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.state.addresses.iter().any(|own| own.addr() == address)
    }

    fn is_up(&self) -> bool {
        self.next_advertisement.is_some()
    }

    fn advertise(&mut self, cx: &mut Context, config: &AgentConfig, id: InterfaceId, presence: Presence) {
        let forwarders = std::mem::take(&mut self.forwarders).into_iter().collect();
        if let Some(packet) = self.advertisement(config, config.family().all_nodes(), presence, forwarders) {
            cx.send_frame(id, Frame::multicast(self.state.mac, packet));
        }
    }

    fn advertisement(
        &mut self,
        config: &AgentConfig,
        destination: IpAddr,
        presence: Presence,
        forwarders: Vec<(IpAddr, IpAddr)>,
    ) -> Option<Packet> {
        let own = self.address()?;
        let mut offers = Offers::REVERSE_TUNNEL;
        offers.set(Offers::HOME_AGENT, self.roles.home);
        offers.set(Offers::FOREIGN_AGENT, self.roles.foreign);
        let lifetime = (3 * config.advertisement_interval).as_secs_f64().ceil() as u16;
        let advertisement = Advertisement {
            lifetime: if presence == Presence::Leaving { 0 } else { lifetime },
            prefixes: self.state.prefixes().take(MAX_PREFIXES).collect(),
            mac: Some(self.state.mac),
            interval: Some(config.advertisement_interval),
            sequence: self.sequence,
            registration_lifetime: config.max_lifetime,
            offers,
            care_of: Some(config.address),
            yields: true,
            forwarders,
        };
        // Numbers below 256 tell the nodes of a restart (RFC 5944 §2.3.2).
        self.sequence = self.sequence.checked_add(1).unwrap_or(256);
        // A link with neither role only has fixed hosts.
        (self.roles.home || self.roles.foreign)
            .then(|| Packet::discovery(own, destination, Discovery::Advertisement(advertisement)))
    }
}
