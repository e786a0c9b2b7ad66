//! The foreign agent's visitor list, and what follows from it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_wire::extension::{Extensions, Stay};
use roamcast_wire::registration::{Flags, Request};
use roamcast_wire::{Family, Mac, Timestamp};

use super::handover::{HandedGroup, SnoopedGroups};
use super::request::{Pending, Sender};
use crate::agent::multicast::{Interest, Interests, strategy};
use crate::agent::shared::{Arrival, Shared};
use crate::config::{AgentConfig, ForwarderChoice, Strategy};
use crate::context::Context;
use crate::forwarding::{Hop, HostRoute, Tunnel};
use crate::membership::ByScope;
use crate::stored::{self, Key};
use crate::time::{Timers, earliest, seconds};
use crate::{InterfaceId, Rejection, Time, view};

#[derive(Default)]
pub(crate) struct Visitors {
    visitors: BTreeMap<IpAddr, Visitor>,
    macs: BTreeSet<(InterfaceId, Mac, IpAddr)>,
    expiries: Timers<IpAddr>,
    pub snooped: SnoopedGroups,
}

struct Visitor {
    /// The latest request that the visitor's home agent accepted.
    request: Request,
    link: InterfaceId,
    mac: Mac,
    standard: bool,
    /// The visitor has said since then that it cannot register, and receives as a plain host.
    has_fallen_back: bool,
    interests: Interests,
    /// On a link that sends a copy to each listener, the interests that name the visitor.
    copies: Interests,
}

impl Visitors {
    pub fn has_room(&self, shared: &Shared, request: &Request) -> bool {
        let Shared { config, peers, .. } = shared;
        (self.visitors.len() < config.limits.visitors || self.visitors.contains_key(&request.home_address))
            && (request.home_agent == config.address || peers.has_room(config, request.home_agent))
    }

    /// Whether the request's home address is that of another host, which has another home agent.
    pub fn is_taken(&self, request: &Request, sender: &Sender) -> bool {
        self.visitors.get(&request.home_address).is_some_and(|known| {
            known.request.home_agent != request.home_agent && (known.link, known.mac) != (sender.link, sender.mac)
        })
    }

    /// Acts on a request as it was granted. False, with nothing changed, if there is no room. A known visitor goes
    /// without its new groups instead, since denying its renewals would cost it the old ones too.
    pub fn register(&mut self, shared: &mut Shared, pending: &Pending, request: Request, scope: &[IpNet]) -> bool {
        let link = pending.sender.link;
        let mac = pending.sender.mac;
        let node = request.home_address;
        let newer =
            |known: &Visitor| known.request.home_agent == request.home_agent && known.request.id.is_after(request.id);
        if self.visitors.get(&node).is_some_and(newer) {
            return true;
        }
        let mut interests = interests(&shared.config, &request, link, &pending.told, scope);
        let fits = shared.groups.has_room(&shared.config, &interests);
        if !self.has_room(shared, &request) || !fits && !self.visitors.contains_key(&node) {
            return false;
        }
        if !fits {
            interests.retain(|(group, ..)| shared.groups.contains(*group));
            shared.cx.reject(Rejection::TableFull, format_args!("{node} joins too many groups; see limits.groups"));
        }
        // A standard node that returns before its registration here has run out is asked again too.
        shared.links.admit_visitor(shared.cx.time(), &shared.config, link, mac, pending.told.groups.is_none());
        if !self.is_served_at(link, mac) {
            // The node may have reported before registering, like a plain host whose leave would be ignored.
            if pending.told.groups.is_some() {
                shared.links.forget_listener(link, mac);
            }
            for group in pending.told.groups.iter().flat_map(|groups| groups.keys()) {
                shared.links.verify_beside(shared.cx.time(), link, *group, node.is_ipv4().then_some(node));
            }
        }
        shared.arrivals.push(Arrival::new(node, link, mac, &interests));
        let standard = pending.told.groups.is_none();
        let visitor =
            Visitor { request, link, mac, standard, has_fallen_back: false, interests, copies: Interests::new() };
        let named = |group: IpAddr| pending.told.forwarders.get(group).flatten();
        self.insert(shared, visitor, shared.cx.after(seconds(request.lifetime)), named);
        true
    }

    pub fn nodes(&self) -> impl Iterator<Item = IpAddr> {
        self.visitors.keys().copied()
    }

    pub fn to_stored(&self, cx: &Context, node: IpAddr) -> Option<Box<stored::Visitor>> {
        let Visitor { request, link, mac, standard, interests, .. } = self.visitors.get(&node)?;
        let scoped = interests.iter().filter(|(_, interest, _)| matches!(interest, Interest::ScopedVisitor { .. }));
        Some(Box::new(stored::Visitor {
            home_agent: request.home_agent,
            link: *link,
            mac: mac.0,
            flags: request.flags.bits(),
            id: request.id.0,
            expires: cx.on_wall_clock(self.expiries.get(node)?),
            standard: *standard,
            joins: interests.iter().any(|(_, interest, _)| matches!(interest, Interest::Visitor { joins: true, .. })),
            groups: interests.iter().map(|(group, _, filter)| (*group, filter.into())).collect(),
            scoped: scoped.map(|(group, ..)| *group).collect(),
        }))
    }

    /// Restores a visitor. Its groups get the strategies that are configured now.
    pub fn restore(&mut self, shared: &mut Shared, home_address: IpAddr, known: stored::Visitor) {
        let stored::Visitor { home_agent, link, standard, .. } = known;
        let flags = Flags::from_bits_truncate(known.flags);
        let care_of = shared.config.address;
        let id = Timestamp(known.id);
        let request =
            Request { flags, lifetime: 0, home_address, home_agent, care_of, id, sequence: 0, own_address: None };
        let groups = Some(stored::memberships(known.groups));
        let stay = Stay { join: Some(known.joins), expected: None };
        let scope: Vec<IpNet> = known.scoped.into_iter().map(IpNet::from).collect();
        let mut interests =
            interests(&shared.config, &request, link, &Extensions { groups, stay, ..Extensions::default() }, &scope);
        let Some(expires) = shared.cx.ahead(known.expires) else { return };
        if !self.has_room(shared, &request) {
            return shared.cx.reject(
                Rejection::TableFull,
                format_args!("{home_address} is a visitor too many; see limits.visitors"),
            );
        }
        if !shared.groups.has_room(&shared.config, &interests) {
            interests.retain(|(group, ..)| shared.groups.contains(*group));
            shared
                .cx
                .reject(Rejection::TableFull, format_args!("{home_address} has too many groups; see limits.groups"));
        }
        let visitor = Visitor {
            request,
            link,
            mac: Mac(known.mac),
            standard,
            has_fallen_back: false,
            interests,
            copies: Interests::new(),
        };
        self.insert(shared, visitor, expires, |_| None);
    }

    /// `named` gives the forwarder that the visitor names for a group.
    fn insert(
        &mut self,
        shared: &mut Shared,
        mut visitor: Visitor,
        expires: Time,
        named: impl Fn(IpAddr) -> Option<IpAddr>,
    ) {
        let Visitor { request, link, mac, .. } = visitor;
        let node = request.home_address;
        let interests = std::mem::take(&mut visitor.interests);
        let selection = match shared.config.mma.selection {
            // A renewal may name the forwarder that a later arrival has replaced.
            ForwarderChoice::Newcomer if self.is_at(node, link) => ForwarderChoice::Oldest,
            selection => selection,
        };
        if let Some(old) = self.visitors.remove(&node) {
            self.macs.remove(&(old.link, old.mac, node));
            (visitor.interests, visitor.copies) = (old.interests, old.copies);
        }
        shared.groups.replace(&mut visitor.interests, interests);
        let listener = Interest::Listener(link, mac);
        let global = visitor.interests.iter().filter(|(_, own, _)| {
            shared.config.unicast.contains_key(&link) && !matches!(own, Interest::ScopedVisitor { .. })
        });
        let copies = global.map(|(group, _, filter)| (*group, listener.clone(), filter.clone())).collect();
        shared.groups.replace(&mut visitor.copies, copies);
        shared.offer_forwarders(node, &visitor.interests, named, request.home_agent, selection);
        self.visitors.insert(node, visitor);
        self.macs.insert((link, mac, node));
        self.expiries.set(node, expires);
        shared.changed_hosts.insert(node);
        shared.cx.touch(Key::Visitor(node));
    }

    /// A deregistration's reply has no authenticator for this agent, so it counts only if the visitor itself asked.
    pub fn deregister(&mut self, shared: &mut Shared, request: &Request, sender: &Sender) {
        let concerns_this_agent = [shared.config.address, request.home_address].contains(&request.care_of);
        if concerns_this_agent && self.macs.contains(&(sender.link, sender.mac, request.home_address)) {
            self.moved(shared, request.home_agent, request.home_address, request.id, None);
        }
    }

    /// The home agent has told the node its time. An identification far beyond that, from before the home agent's
    /// clock went back, would make every later registration seem the older one.
    pub fn resynchronise(&mut self, config: &AgentConfig, request: &Request, theirs: Timestamp) {
        if let Some(Visitor { request: known, .. }) = self.visitors.get_mut(&request.home_address)
            && known.home_agent == request.home_agent
            && known.id.is_after(theirs)
            && !known.id.is_within(config.replay_window, theirs)
        {
            known.id = theirs;
        }
    }

    pub fn moved(&mut self, shared: &mut Shared, home_agent: IpAddr, node: IpAddr, id: Timestamp, to: Option<IpAddr>) {
        if self
            .visitors
            .get(&node)
            .is_some_and(|visitor| visitor.request.home_agent == home_agent && id.is_after(visitor.request.id))
        {
            self.remove(shared, node, to);
        }
    }

    /// False if the node is no visitor. A visitor that lists its own groups needs no handover.
    pub fn take_over(&mut self, shared: &mut Shared, node: IpAddr, handed: &HandedGroup) -> bool {
        let Some(visitor) = self.visitors.get(&node) else { return false };
        if visitor.standard {
            self.snooped.take_over(shared, node, visitor.link, handed);
        }
        true
    }

    pub fn poll(&mut self, shared: &mut Shared) {
        self.snooped.poll(shared);
        while let Some(node) = self.expiries.pop_due(shared.cx.time()) {
            log::info!("the registration of visitor {node} has expired");
            self.remove(shared, node, None);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.expiries.next(), self.snooped.deadline()])
    }

    pub fn is_at(&self, node: IpAddr, link: InterfaceId) -> bool {
        self.visitors.get(&node).is_some_and(|visitor| visitor.link == link)
    }

    /// The visitor with this link-level address, if it supports none of the extensions.
    pub fn standard_at(&self, link: InterfaceId, mac: Mac) -> Option<IpAddr> {
        self.at(link, mac).find(|node| self.visitors.get(node).is_some_and(|visitor| visitor.standard))
    }

    /// Whether a visitor with this link-level address gets its groups by its registration.
    pub fn is_served_at(&self, link: InterfaceId, mac: Mac) -> bool {
        self.at(link, mac).any(|node| self.visitors.get(&node).is_some_and(|visitor| !visitor.has_fallen_back))
    }

    pub fn note_fallback(&mut self, node: IpAddr, sender: &Sender) {
        let visitor = self.visitors.get_mut(&node).filter(|known| (known.link, known.mac) == (sender.link, sender.mac));
        visitor.into_iter().for_each(|visitor| visitor.has_fallen_back = true);
    }

    fn at(&self, link: InterfaceId, mac: Mac) -> impl Iterator<Item = IpAddr> {
        let from_first = self.macs.range((link, mac, Family::V4.unspecified())..);
        from_first.take_while(move |(on, at, _)| (*on, *at) == (link, mac)).map(|(.., node)| *node)
    }

    /// Fills in an IPv4 visitor's unicast route. An IPv6 visitor has a tunnel of its own.
    pub fn route(&self, config: &AgentConfig, node: IpAddr, route: &mut HostRoute) {
        let Some(Visitor { request, link, mac, .. }) = self.visitors.get(&node).filter(|_| node.is_ipv4()) else {
            return;
        };
        route.visit = Some(Hop::Neighbour(*link, *mac));
        if request.home_agent != config.address {
            route.home_agent = Some(Tunnel::between(config.address, request.home_agent));
            route.reverse_tunnel = request.flags.contains(Flags::REVERSE_TUNNEL);
        }
    }

    pub fn len(&self) -> usize {
        self.visitors.len()
    }

    pub fn view(&self, now: Time) -> Vec<view::Visitor> {
        let view = |(node, visitor): (&IpAddr, &Visitor)| view::Visitor {
            home_address: *node,
            home_agent: visitor.request.home_agent,
            interface: visitor.link,
            mac: visitor.mac,
            reverse_tunnel: visitor.request.flags.contains(Flags::REVERSE_TUNNEL),
            expires_in_s: (self.expiries.get(*node).unwrap_or(now) - now).as_secs(),
            groups: visitor.interests.iter().map(|(group, ..)| *group).collect(),
        };
        self.visitors.iter().map(view).collect()
    }

    /// `to` is the agent that the visitor moved to, if that is known.
    fn remove(&mut self, shared: &mut Shared, node: IpAddr, to: Option<IpAddr>) {
        let Some(mut visitor) = self.visitors.remove(&node) else { return };
        let mut groups: Vec<IpAddr> = visitor.interests.iter().map(|(group, ..)| *group).collect();
        shared.replays.grants.see_off(&mut shared.cx, &shared.config, &mut shared.groups, node);
        shared.groups.depart(&mut visitor.interests);
        shared.groups.depart(&mut visitor.copies);
        groups.extend(self.snooped.hand_over(shared, node, to));
        // A plain host of IGMP version 1 or 2 suppresses its reports while visitors send theirs.
        for group in groups.into_iter().filter(|group| group.is_multicast() && !shared.config.is_scoped(*group)) {
            if !shared.groups.has_visitors_on(group, visitor.link) {
                shared.links.verify(shared.cx.time(), visitor.link, group, None);
            }
        }
        self.macs.remove(&(visitor.link, visitor.mac, node));
        self.expiries.cancel(node);
        shared.changed_hosts.insert(node);
        shared.cx.touch(Key::Visitor(node));
    }
}

fn interests(
    config: &AgentConfig,
    request: &Request,
    link: InterfaceId,
    told: &Extensions,
    scope: &[IpNet],
) -> Interests {
    let Some(groups) = &told.groups else { return Interests::new() };
    let ByScope { global, mut scoped } =
        ByScope::of(config.family(), groups, scope, request.flags.contains(Flags::BROADCAST));
    let home_agent = request.home_agent;
    if home_agent == config.address || config.strategy == Strategy::Bidirectional {
        // The home agent sends the scoped groups to the node itself.
        scoped.clear();
    }
    let interest = |group: IpAddr| strategy::interest(config, group, home_agent, link, told.stay);
    let global = global.into_iter().filter_map(|(group, filter)| Some((group, interest(group)?, filter)));
    global
        .chain(scoped.into_iter().map(|(group, filter)| (group, Interest::ScopedVisitor { home_agent, link }, filter)))
        .collect()
}
