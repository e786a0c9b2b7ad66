//! The foreign agent's visitor list, and what follows from it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use roamcast_wire::registration::{Flags, Request};
use roamcast_wire::{Mac, Memberships, Timestamp};

use super::Shared;
use super::foreign::Pending;
use super::groups::{Interest, Interests};
use crate::config::{AgentConfig, Strategy};
use crate::forwarding::{Hop, HostRoute, Tunnel};
use crate::membership::ByScope;
use crate::time::{Timers, seconds};
use crate::{InterfaceId, Rejection, Time, view};

#[derive(Default)]
pub(super) struct Visitors {
    visitors: BTreeMap<Ipv4Addr, Visitor>,
    stations: BTreeSet<(InterfaceId, Mac, Ipv4Addr)>,
    expiries: Timers<Ipv4Addr>,
}

struct Visitor {
    /// The latest that its home agent accepted.
    request: Request,
    link: InterfaceId,
    mac: Mac,
    standard: bool,
    interests: Interests,
}

impl Visitors {
    pub fn has_room(&self, shared: &Shared, request: &Request) -> bool {
        let Shared { config, peers, .. } = shared;
        (self.visitors.len() < config.limits.visitors || self.visitors.contains_key(&request.home_address))
            && (request.home_agent == config.address || peers.has_room(config, request.home_agent.into()))
    }

    /// Acts on an accepted registration. False, with nothing changed, if there is no room. A known visitor goes
    /// without its new groups instead, since denying its renewals would cost it the old ones too.
    pub fn register(&mut self, shared: &mut Shared, pending: &Pending, lifetime: u16, scope: &[IpNet]) -> bool {
        let (request, link, mac) = (pending.request, pending.sender.link, pending.sender.mac);
        let node = request.home_address;
        let newer =
            |known: &Visitor| known.request.home_agent == request.home_agent && known.request.id.is_after(request.id);
        if self.visitors.get(&node).is_some_and(newer) {
            return true;
        }
        let mut interests = pending
            .groups
            .as_ref()
            .map(|groups| interests(&shared.config, &request, link, groups, scope))
            .unwrap_or_default();
        let fits = shared.groups.has_room(&shared.config, &interests);
        if !self.has_room(shared, &request) || !fits && !self.visitors.contains_key(&node) {
            return false;
        }
        if !fits {
            interests.retain(|(group, ..)| shared.groups.contains(*group));
            shared.cx.reject(Rejection::TableFull, format_args!("{node} joins too many groups; see limits.groups"));
        }
        let mut visitor = Visitor { request, link, mac, standard: pending.standard, interests: Interests::new() };
        if let Some(old) = self.visitors.remove(&node) {
            self.stations.remove(&(old.link, old.mac, node));
            visitor.interests = old.interests;
        }
        shared.groups.replace(&mut visitor.interests, interests);
        self.visitors.insert(node, visitor);
        self.stations.insert((link, mac, node));
        self.expiries.set(node, shared.cx.after(seconds(lifetime)));
        shared.changed_hosts.insert(node);
        true
    }

    /// The reply to a deregistration has no authenticator for this agent, so it counts only if the visitor itself asked.
    pub fn deregister(&mut self, shared: &mut Shared, pending: &Pending) {
        let (request, sender) = (&pending.request, &pending.sender);
        let concerns_this_agent = [shared.config.address, request.home_address].contains(&request.care_of);
        if concerns_this_agent && self.stations.contains(&(sender.link, sender.mac, request.home_address)) {
            self.moved(shared, request.home_agent.into(), request.home_address, request.id);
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

    pub fn moved(&mut self, shared: &mut Shared, home_agent: IpAddr, node: Ipv4Addr, id: Timestamp) {
        if self
            .visitors
            .get(&node)
            .is_some_and(|visitor| visitor.request.home_agent == home_agent && id.is_after(visitor.request.id))
        {
            self.remove(shared, node);
        }
    }

    pub fn poll(&mut self, shared: &mut Shared) {
        while let Some(node) = self.expiries.pop_due(shared.cx.time()) {
            log::info!("the registration of visitor {node} has expired");
            self.remove(shared, node);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.expiries.next()
    }

    pub fn is_at(&self, node: Ipv4Addr, link: InterfaceId) -> bool {
        self.visitors.get(&node).is_some_and(|visitor| visitor.link == link)
    }

    pub fn is_standard(&self, node: Ipv4Addr, link: InterfaceId) -> bool {
        self.visitors.get(&node).is_some_and(|visitor| visitor.link == link && visitor.standard)
    }

    pub fn is_station(&self, link: InterfaceId, mac: Mac) -> bool {
        self.stations.range((link, mac, Ipv4Addr::UNSPECIFIED)..=(link, mac, Ipv4Addr::BROADCAST)).next().is_some()
    }

    pub fn route(&self, config: &AgentConfig, node: Ipv4Addr, route: &mut HostRoute) {
        let Some(Visitor { request, link, mac, .. }) = self.visitors.get(&node) else { return };
        route.visit = Some(Hop::Station(*link, *mac));
        if request.home_agent != config.address {
            route.home_agent = Some(Tunnel::between(config.address, request.home_agent));
            route.reverse_tunnel = request.flags.contains(Flags::REVERSE_TUNNEL);
        }
    }

    pub fn len(&self) -> usize {
        self.visitors.len()
    }

    pub fn view(&self, now: Time) -> Vec<view::Visitor> {
        let view = |(node, visitor): (&Ipv4Addr, &Visitor)| view::Visitor {
            home_address: (*node).into(),
            home_agent: visitor.request.home_agent.into(),
            interface: visitor.link,
            mac: visitor.mac,
            reverse_tunnel: visitor.request.flags.contains(Flags::REVERSE_TUNNEL),
            expires_in_s: (self.expiries.get(*node).unwrap_or(now) - now).as_secs(),
            groups: visitor.interests.iter().map(|(group, ..)| *group).collect(),
        };
        self.visitors.iter().map(view).collect()
    }

    fn remove(&mut self, shared: &mut Shared, node: Ipv4Addr) {
        let Some(mut visitor) = self.visitors.remove(&node) else { return };
        // A fixed host of IGMP version 1 or 2 keeps quiet while it hears the visitor report.
        for (group, ..) in
            visitor.interests.iter().filter(|(group, ..)| group.is_multicast() && !shared.config.is_scoped(*group))
        {
            shared.links.verify(shared.cx.time(), visitor.link, *group);
        }
        shared.groups.replace(&mut visitor.interests, Interests::new());
        self.stations.remove(&(visitor.link, visitor.mac, node));
        self.expiries.cancel(node);
        shared.changed_hosts.insert(node);
    }
}

fn interests(
    config: &AgentConfig,
    request: &Request,
    link: InterfaceId,
    groups: &Memberships,
    scope: &[IpNet],
) -> Interests {
    let ByScope { global, mut scoped } = ByScope::of(groups, scope, request.flags.contains(Flags::BROADCAST));
    let home_agent = request.home_agent;
    let mut interest = Interest::Visitor { home_agent: home_agent.into(), link };
    if home_agent == config.address {
        // The home role sends it those.
        scoped.clear();
    }
    if home_agent == config.address || config.strategy == Strategy::Remote {
        interest = Interest::Member(link);
    }
    let global = global.into_iter().map(|(group, filter)| (group, interest, filter));
    global
        .chain(scoped.into_iter().map(|(group, filter)| (group, Interest::ScopedVisitor { home_agent, link }, filter)))
        .collect()
}
