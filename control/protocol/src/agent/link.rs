//! An agent's interfaces: advertisements and membership on its links, and reports on its uplink.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::Ipv4Net;
use roamcast_wire::Mac;
use roamcast_wire::discovery::{ALL_SYSTEMS, Advertisement, Discovery, Offers};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::Message;

use super::groups::Groups;
use crate::config::{AgentConfig, LinkRoles};
use crate::context::Context;
use crate::membership::Querier;
use crate::time::{earliest, seconds};
use crate::{InterfaceId, InterfaceState, RateLimit, Rejection, Time};

/// Other agents remembered on one link.
const MAX_NEIGHBOURS: usize = 16;
/// So that an advertisement fits a small MTU.
const FORWARDERS_PER_ADVERTISEMENT: usize = 100;

pub(super) struct Links {
    uplink: Option<InterfaceState>,
    links: BTreeMap<InterfaceId, Link>,
}

pub(super) struct Link {
    pub roles: LinkRoles,
    /// The last known state, so that a link which is down keeps its prefixes.
    state: InterfaceState,
    /// `None` while the link is down or has no address.
    next_advertisement: Option<Time>,
    sequence: u16,
    answers: RateLimit,
    querier: Querier,
    /// Agents with higher addresses, which will yield a group to this one, and until when they are known.
    yielding: BTreeMap<Mac, Time>,
    /// Changed forwarders, which the next advertisement repeats.
    forwarders: BTreeMap<IpAddr, IpAddr>,
}

impl Links {
    pub fn new(config: &AgentConfig) -> Self {
        let link = |roles: &LinkRoles| Link {
            roles: *roles,
            state: InterfaceState::default(),
            next_advertisement: None,
            sequence: 0,
            answers: RateLimit::new(Duration::from_micros(500), 2000),
            querier: Querier::new(config.igmp),
            yielding: BTreeMap::new(),
            forwarders: BTreeMap::new(),
        };
        Self { uplink: None, links: (1..).map(InterfaceId).zip(config.links.iter().map(link)).collect() }
    }

    pub fn get(&self, id: InterfaceId) -> Option<&Link> {
        self.links.get(&id)
    }

    pub fn mac(&self, id: InterfaceId) -> Option<Mac> {
        self.get(id).filter(|link| link.is_up()).map(|link| link.state.mac)
    }

    /// The link whose prefix holds an address, and that prefix.
    pub fn find(&self, address: Ipv4Addr) -> Option<(InterfaceId, Ipv4Net)> {
        self.links
            .iter()
            .find_map(|(id, link)| Some((*id, link.state.ipv4().find(|prefix| prefix.contains(&address))?)))
    }

    pub fn set_state(&mut self, cx: &Context, groups: &mut Groups, id: InterfaceId, state: Option<InterfaceState>) {
        let state = state.filter(|state| id == InterfaceId::UPLINK || state.ipv4().next().is_some());
        match (self.links.get_mut(&id), state) {
            (None, state) => {
                groups.upstream.restart(cx.time());
                self.uplink = state;
            }
            (Some(link), Some(state)) => {
                link.state = state;
                link.next_advertisement = Some(cx.time());
                link.querier.start(cx.time());
            }
            (Some(link), None) => link.next_advertisement = None,
        }
    }

    /// Answers a solicitation at once, and to the asker alone, so that a handoff need not wait.
    pub fn answer(&mut self, cx: &mut Context, config: &AgentConfig, id: InterfaceId, mac: Mac, asker: Ipv4Addr) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.is_up() && !mac.is_group()) else { return };
        if !link.answers.allow(cx.time()) {
            return cx.reject(Rejection::RateLimited, format_args!("a solicitation from {asker} is not answered"));
        }
        let destination = if asker.is_unspecified() { ALL_SYSTEMS } else { asker };
        if let Some(packet) = link.advertisement(config, destination, false, Vec::new()) {
            cx.send_frame(id, Frame::unicast(link.state.mac, mac, packet));
        }
    }

    /// Tells one node, or all on the link, the forwarders of some groups.
    pub fn tell_forwarders(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        id: InterfaceId,
        to: Option<(Mac, Ipv4Addr)>,
        forwarders: &[(IpAddr, IpAddr)],
    ) {
        let Some(link) = self.links.get_mut(&id).filter(|link| link.is_up()) else { return };
        for (group, forwarder) in forwarders {
            if to.is_none() && link.forwarders.len() < FORWARDERS_PER_ADVERTISEMENT
                || link.forwarders.contains_key(group)
            {
                link.forwarders.insert(*group, *forwarder);
            }
        }
        let (mac, address) = to.unwrap_or((Mac::of_group(ALL_SYSTEMS.into()), ALL_SYSTEMS));
        for part in forwarders.chunks(FORWARDERS_PER_ADVERTISEMENT) {
            if let Some(packet) = link.advertisement(config, address, false, part.to_vec()) {
                cx.send_frame(id, Frame::unicast(link.state.mac, mac, packet));
            }
        }
    }

    pub fn note_neighbour(
        &mut self,
        cx: &Context,
        id: InterfaceId,
        mac: Mac,
        address: Ipv4Addr,
        heard: &Advertisement,
    ) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.yielding.retain(|known, until| *until > cx.time() && *known != mac);
        if heard.yields && link.address().is_some_and(|own| own < address) && link.yielding.len() < MAX_NEIGHBOURS {
            link.yielding.insert(mac, cx.after(seconds(heard.lifetime)));
        }
    }

    /// Of two forwarders on a link, this one stops, unless the other is known to do so.
    pub fn yields_to(&self, now: Time, id: InterfaceId, other: Mac) -> bool {
        self.get(id).is_some_and(|link| link.yielding.get(&other).is_none_or(|until| *until <= now))
    }

    pub fn receive_membership(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        groups: &mut Groups,
        id: InterfaceId,
        from: Ipv4Addr,
        mut message: Message,
    ) {
        let Some(link) = self.links.get_mut(&id) else { return };
        // RFC 9776 §9.2. A node that is about to register reports from its home address.
        let Some(own) = link.address().filter(|_| from.is_unspecified() || link.state.is_on_link(from.into())) else {
            return;
        };
        match &mut message {
            Message::Report(records) => records.retain(|record| !config.is_scoped(record.group)),
            Message::Join(_, group) | Message::Leave(group) if config.is_scoped(*group) => return,
            _ => {}
        }
        let mut room = config.limits.groups.saturating_sub(link.querier.len());
        let has_room = |group| {
            room > 0 && groups.reserve(config, group) && {
                room -= 1;
                true
            }
        };
        let refused = link.querier.receive(cx.time(), own.into(), from.into(), message, has_room);
        if refused > 0 {
            cx.reject(Rejection::TableFull, format_args!("{from} joins {refused} groups too many; see limits.groups"));
        }
    }

    /// Asks a link whether a group still has members, after one has left it without a word. `member`
    /// is that one's address, if its reports counted.
    pub fn verify(&mut self, now: Time, id: InterfaceId, group: IpAddr, member: Option<Ipv4Addr>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.querier.verify(now, group, member.map(Into::into));
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups) {
        for (id, link) in &mut self.links {
            if link.next_advertisement.is_some_and(|due| due <= cx.time()) {
                link.next_advertisement = Some(cx.after_about(config.advertisement_interval, 0.75, 1.0));
                link.advertise(cx, config, *id, false);
            }
            for query in link.querier.poll(cx.time()) {
                if let Some(own) = link.address().filter(|_| link.is_up()) {
                    cx.send_frame(
                        *id,
                        Frame::multicast(link.state.mac, Packet::membership(own, Message::Query(query))),
                    );
                }
            }
            for (group, filter) in link.querier.changes() {
                groups.set_members(*id, group, filter);
            }
        }
    }

    pub fn report_upstream(&self, cx: &mut Context, groups: &mut Groups) {
        for report in groups.upstream.poll(cx) {
            if let Some(uplink) = &self.uplink {
                let source = uplink.ipv4().next().map_or(Ipv4Addr::UNSPECIFIED, |address| address.addr());
                cx.send_frame(InterfaceId::UPLINK, Frame::multicast(uplink.mac, Packet::membership(source, report)));
            }
        }
    }

    /// Tells the nodes to look for another agent (RFC 1256 §4.3).
    pub fn withdraw(&mut self, cx: &mut Context, config: &AgentConfig) {
        for (id, link) in self.links.iter_mut().filter(|(_, link)| link.is_up()) {
            link.advertise(cx, config, *id, true);
            link.next_advertisement = None;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.links.values().flat_map(|link| [link.next_advertisement, link.querier.deadline()]))
    }
}

impl Link {
    pub fn address(&self) -> Option<Ipv4Addr> {
        self.state.ipv4().next().map(|address| address.addr())
    }

    pub fn has_address(&self, address: Ipv4Addr) -> bool {
        self.state.ipv4().any(|own| own.addr() == address)
    }

    pub fn is_broadcast(&self, address: Ipv4Addr) -> bool {
        address.is_broadcast() || self.state.ipv4().any(|own| own.broadcast() == address)
    }

    fn is_up(&self) -> bool {
        self.next_advertisement.is_some()
    }

    fn advertise(&mut self, cx: &mut Context, config: &AgentConfig, id: InterfaceId, last: bool) {
        let forwarders = std::mem::take(&mut self.forwarders).into_iter().collect();
        if let Some(packet) = self.advertisement(config, ALL_SYSTEMS, last, forwarders) {
            cx.send_frame(id, Frame::multicast(self.state.mac, packet));
        }
    }

    fn advertisement(
        &mut self,
        config: &AgentConfig,
        destination: Ipv4Addr,
        last: bool,
        forwarders: Vec<(IpAddr, IpAddr)>,
    ) -> Option<Packet> {
        let own = self.state.ipv4().next()?;
        let mut offers = Offers::REVERSE_TUNNEL;
        offers.set(Offers::HOME_AGENT, self.roles.home);
        offers.set(Offers::FOREIGN_AGENT, self.roles.foreign);
        let lifetime = (3 * config.advertisement_interval).as_secs_f64().ceil() as u16;
        let advertisement = Advertisement {
            lifetime: if last { 0 } else { lifetime },
            router: Some(own.addr()),
            prefix_len: Some(own.prefix_len()),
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
            .then(|| Packet::discovery(own.addr(), destination, Discovery::Advertisement(advertisement)))
    }
}
