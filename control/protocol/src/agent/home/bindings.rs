//! The home agent's nodes that are away: their bindings, and what follows from them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use roamcast_wire::extension::Extensions;
use roamcast_wire::link::Packet;
use roamcast_wire::membership::{Message, Query};
use roamcast_wire::registration::{Flags, Request};
use roamcast_wire::{Mac, Timestamp, ip};

use super::announcements::Announcements;
use super::away::{Away, Binding};
use crate::agent::shared::Shared;
use crate::config::AgentConfig;
use crate::context::Context;
use crate::forwarding::{Hop, HostRoute, Tunnel};
use crate::membership::{Querier, report};
use crate::stored::{self, Key};
use crate::time::{Timers, earliest};
use crate::{Action, InterfaceId, Rejection, Time, view};

/// The most simultaneous bindings of one node. A third replaces the oldest, since the node has left it.
const MAX_BINDINGS: usize = 2;
/// When a standard node is asked for its groups: once the reply has reached it, or later if its agent asks first.
const FIRST_QUERY_DELAY: Duration = Duration::from_millis(100);
const VISITORS_QUERY_DELAY: Duration = Duration::from_secs(5);
/// The time to answer for a node that has not reported yet.
const FIRST_RESPONSE_TIME: Duration = Duration::from_millis(100);
/// The source of tunnelled queries. A tunnel has no link-local address, and MLD accepts queries only from one.
const TUNNEL_QUERIER: IpAddr = IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1));

#[derive(Default)]
pub(crate) struct Bindings {
    /// The nodes by home address. Boxed, since about half of a map's slots stay empty.
    nodes: BTreeMap<IpAddr, Box<Away>>,
    announcements: Announcements,
    /// The IPv6 nodes that may tunnel MLD, by care-of address. The MLD source address does not identify a node.
    reporters: BTreeMap<IpAddr, IpAddr>,
    /// Every node by its expiry. [`Timers`] would hold each twice.
    expiries: BTreeSet<(Time, IpAddr)>,
    /// When each standard node's querier is next due.
    queries: Timers<IpAddr>,
}

impl Bindings {
    /// False, with nothing changed, if there is no room for a new node's groups. A node that is bound already goes
    /// without its new groups instead, since denying its renewals would cost it the old ones too.
    pub fn register(&mut self, shared: &mut Shared, request: &Request, binding: Binding, asked: &Extensions) -> bool {
        let node = request.home_address;
        let old = self.nodes.get(&node).map(|away| away.bindings.as_slice()).unwrap_or_default();
        let mut bindings: Vec<Binding> = old.iter().filter(|old| old.care_of != binding.care_of).cloned().collect();
        let kept = if request.flags.contains(Flags::SIMULTANEOUS) { MAX_BINDINGS - 1 } else { 0 };
        let left: Vec<Binding> = bindings.drain(..bindings.len().saturating_sub(kept)).collect();
        // The agents hand over the groups of a node that does not name them itself.
        let next = (asked.groups.is_none() && binding.through_peer).then_some(binding.care_of);
        let has_roamcast_agent = !binding.through_standard_agent && !binding.flags.contains(Flags::DECAPSULATES);
        bindings.reserve_exact(1);
        bindings.push(binding);

        let home_link = shared.links.find(node).map(|(link, _)| link);
        let mut new = Away {
            bindings,
            home_link,
            at_home: asked.at_home,
            groups: asked.groups.clone().map(|groups| Box::<[_]>::from_iter(groups).into()),
            ..Away::default()
        };
        let fits = |away: &Away, shared: &Shared| shared.groups.has_room(&shared.config, &away.interests(shared, node));
        if !fits(&new, shared) {
            new.groups.iter_mut().for_each(|groups| groups.retain(|(group, _)| shared.groups.contains(*group)));
            if !self.nodes.contains_key(&node) || !fits(&new, shared) {
                return false;
            }
            shared.cx.reject(Rejection::TableFull, format_args!("{node} joins too many groups; see limits.groups"));
        }
        let old = self.nodes.remove(&node);
        if old.is_none() && new.groups.is_none() {
            let delay = if has_roamcast_agent { VISITORS_QUERY_DELAY } else { FIRST_QUERY_DELAY };
            self.queries.set(node, shared.cx.after(delay));
        }
        if let Some(link) = home_link.filter(|_| !new.at_home && old.as_ref().is_none_or(|old| old.at_home)) {
            self.announcements.start(shared.cx.time(), node, link, None);
            for (group, filter) in new.groups.iter().flatten().filter(|(group, _)| !shared.config.is_scoped(*group)) {
                shared.groups.note_departure(*group, link, filter);
                shared.links.verify(shared.cx.time(), link, *group, node.is_ipv4().then_some(node));
            }
        } else if new.at_home {
            self.announcements.cancel(node);
        }
        if let Some(old) = old {
            new.reports_from = old.reports_from;
            new.interests = old.interests;
            new.expiry = old.expiry;
            new.querier = old.querier.filter(|_| new.groups.is_none());
        }
        self.nodes.insert(node, new.into());
        self.settle(shared, node);
        tell_of_move(shared, node, request.id, &left, next);
        true
    }

    /// `at_home` is the node's home link and its MAC address, if it has sent the request there.
    pub fn deregister(&mut self, shared: &mut Shared, request: &Request, at_home: Option<(InterfaceId, Mac)>) {
        let node = request.home_address;
        let all = request.care_of == request.home_address;
        let is_ended = |binding: &Binding| all || node.is_ipv6() || binding.care_of == request.care_of;
        let has_ended = self.end(shared, node, request.id, is_ended);
        // RFC 5944 §4.6 asks for this even if the binding has expired. ARP caches may still point to this agent.
        let is_due = !self.has(node) && (node.is_ipv4() || has_ended);
        if let Some((link, mac)) = at_home.filter(|_| is_due) {
            self.announcements.start(shared.cx.time(), node, link, Some(mac));
        }
    }

    /// Ends some of a node's bindings, as of this identification. Returns whether there were any.
    pub fn end(&mut self, shared: &mut Shared, node: IpAddr, id: Timestamp, which: impl Fn(&Binding) -> bool) -> bool {
        let away = self.nodes.get_mut(&node).into_iter();
        let left: Vec<Binding> = away.flat_map(|away| away.bindings.extract_if(.., |binding| which(binding))).collect();
        self.settle(shared, node);
        tell_of_move(shared, node, id, &left, None);
        !left.is_empty()
    }

    /// Tells the home links of every node that is away. Their hosts may know another machine as its home agent.
    pub fn announce_all(&mut self, shared: &Shared) {
        self.announcements.start_all(shared.cx.time(), shared.config.family().unspecified());
    }

    pub fn cancel_announcements(&mut self) {
        self.announcements = Announcements::default();
    }

    pub fn has(&self, node: IpAddr) -> bool {
        self.nodes.contains_key(&node)
    }

    /// Whether a binding that is not at `agent.address` would share a far end with a tunnel from another address.
    /// The dataplane knows an arriving tunnel by its far end alone, and so would take the one for the other.
    pub fn shares_far_end(&self, config: &AgentConfig, node: IpAddr, new: &Binding) -> bool {
        let others = || self.nodes.iter().filter(|(other, _)| **other != node).flat_map(|(_, away)| &away.bindings);
        let is_shared = |tunnel: Tunnel| {
            let is_alike = |other: Tunnel| (other.remote, other.port) == (tunnel.remote, tunnel.port);
            let is_mistaken = |other: &Binding| {
                other.home_agent != new.home_agent
                    && (other.has_reverse_tunnel() || new.has_reverse_tunnel())
                    && other.tunnels().any(is_alike)
            };
            // A peer may open tunnels to `agent.address` at any time.
            tunnel.port.is_none() && config.peer(tunnel.remote).is_some() || others().any(is_mistaken)
        };
        new.home_agent != config.address && new.tunnels().any(is_shared)
    }

    /// A standard node's IGMP, tunnelled from its home or its care-of address (RFC 5944 §4.4), or its MLD
    /// (RFC 6275 §10.4.3).
    pub fn receive_membership(&mut self, shared: &mut Shared, from: IpAddr, sender: IpAddr, message: Message) {
        let node = self.reporters.get(&from).copied().unwrap_or(sender);
        let is_its_tunnel =
            |binding: &Binding| matches!(binding.own_hop(), Hop::Tunnel(tunnel) if tunnel.remote == from);
        let is_its_own = |away: &Away| from == node && node.is_ipv4() || away.bindings.iter().any(is_its_tunnel);
        if !self.nodes.get(&node).is_some_and(|away| away.groups.is_none() && is_its_own(away)) {
            shared
                .cx
                .reject(Rejection::UnknownNode, format_args!("a report of {node} in a tunnel that is not its own"));
        } else if !matches!(message, Message::Query(_)) {
            self.receive_report(shared, node, message);
        }
    }

    fn receive_report(&mut self, Shared { cx, config, groups, .. }: &mut Shared, node: IpAddr, message: Message) {
        let Some(away) = self.nodes.get_mut(&node) else { return };
        let querier = away.querier.get_or_insert_with(|| {
            let mut querier = Box::new(Querier::new(config.membership));
            querier.start(cx.time());
            querier
        });
        if querier.receive(cx.time(), config.address, node, message, |group| groups.reserve(config, group)) > 0 {
            cx.reject(Rejection::TableFull, format_args!("{node} joins too many groups; see limits.groups"));
        }
        self.queries.set(node, cx.time());
    }

    pub fn to_stored(&self, cx: &Context, config: &AgentConfig, node: IpAddr) -> Option<Box<stored::AwayNode>> {
        self.nodes.get(&node).map(|away| away.to_stored(cx, config).into())
    }

    pub fn restore(&mut self, shared: &mut Shared, node: IpAddr, known: stored::AwayNode) {
        let reported = known.standard.then(|| stored::memberships(known.groups.clone()));
        let mut away = Away::restored(shared, node, known);
        if !shared.groups.has_room(&shared.config, &away.interests(shared, node)) {
            away.groups.iter_mut().for_each(|groups| groups.retain(|(group, _)| shared.groups.contains(*group)));
            shared.cx.reject(Rejection::TableFull, format_args!("{node} has too many groups; see limits.groups"));
        }
        if let Some(old) = self.nodes.remove(&node) {
            (away.reports_from, away.interests, away.expiry) = (old.reports_from, old.interests, old.expiry);
        }
        self.nodes.insert(node, away.into());
        if let Some(groups) = reported {
            self.receive_report(shared, node, report(groups));
        }
        self.settle(shared, node);
    }

    /// Finds each node's home link again, after a link's prefixes have been set or changed.
    pub fn find_home_links(&mut self, shared: &mut Shared) {
        let mut moved = Vec::new();
        for (node, away) in &mut self.nodes {
            let link = shared.links.find(*node).map(|(link, _)| link);
            if std::mem::replace(&mut away.home_link, link) != link {
                moved.push((*node, away.intercepted_on()));
            }
        }
        for (node, intercepted_on) in moved {
            intercepted_on.into_iter().for_each(|link| self.announcements.start(shared.cx.time(), node, link, None));
            self.settle(shared, node);
        }
    }

    /// Takes each standard node's groups as just reported, and asks for them after `delay`.
    pub fn renew_reports(&mut self, shared: &mut Shared, delay: Duration) {
        for node in Vec::from_iter(self.queries.keys_from(shared.config.family().unspecified())) {
            if let Some(querier) = self.nodes.get_mut(&node).and_then(|away| away.querier.take()) {
                self.receive_report(shared, node, report(querier.memberships()));
            }
            self.queries.set(node, shared.cx.after(delay));
        }
    }

    pub fn expire(&mut self, shared: &mut Shared) {
        let now = shared.cx.time();
        while let Some(&(expiry, node)) = self.expiries.first().filter(|(expiry, _)| *expiry <= now) {
            log::info!("a binding of {node} has expired");
            self.expiries.remove(&(expiry, node));
            self.nodes.entry(node).and_modify(|away| away.bindings.retain(|binding| binding.expires > now));
            self.settle(shared, node);
        }
    }

    /// Sends the announcements and the queries that are due.
    pub fn poll(&mut self, shared: &mut Shared) {
        let nodes_from = |first: IpAddr| self.nodes.range(first..).map(|(node, away)| (*node, away.intercepted_on()));
        self.announcements.poll(shared, nodes_from);
        while let Some(node) = self.queries.pop_due(shared.cx.time()) {
            self.query(shared, node);
        }
    }

    pub fn next_expiry(&self) -> Option<Time> {
        self.expiries.first().map(|(expiry, _)| *expiry)
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.announcements.deadline(), self.queries.next(), self.next_expiry()])
    }

    pub fn intercepts_on(&self, node: IpAddr) -> Option<InterfaceId> {
        self.nodes.get(&node)?.intercepted_on()
    }

    pub fn is_bound_to(&self, node: IpAddr, address: IpAddr) -> bool {
        self.nodes
            .get(&node)
            .is_some_and(|away| away.bindings.iter().any(|binding| binding.own_address == Some(address)))
    }

    pub fn route(&self, node: IpAddr, route: &mut HostRoute) {
        let Some(away) = self.nodes.get(&node).filter(|away| !away.at_home) else { return };
        route.bindings = away.bindings.iter().map(Binding::own_hop).collect();
        route.home_link = away.home_link;
        let has_standard_agent = away.bindings.iter().any(|binding| binding.through_standard_agent);
        route.standard = node.is_ipv4() && (away.groups.is_none() || has_standard_agent);
        route.reverse_tunnel = away.bindings.iter().any(Binding::has_reverse_tunnel);
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn view(&self, now: Time) -> Vec<view::Binding> {
        let bindings =
            self.nodes.iter().flat_map(|(node, away)| away.bindings.iter().map(move |binding| (node, away, binding)));
        bindings
            .map(|(node, away, binding)| view::Binding {
                home_address: *node,
                care_of: binding.own_address.unwrap_or(binding.care_of),
                tunnel: binding.kind(),
                reverse_tunnel: binding.flags.contains(Flags::REVERSE_TUNNEL),
                expires_in_s: (binding.expires - now).as_secs(),
                groups: away.memberships().into_keys().collect(),
            })
            .collect()
    }

    /// Brings timers, groups and forwarding in line with a node's bindings.
    fn settle(&mut self, shared: &mut Shared, node: IpAddr) {
        let Some(away) = self.nodes.get_mut(&node) else { return };
        let interests = away.interests(shared, node);
        shared.groups.replace(&mut away.interests, interests);
        shared.changed_hosts.insert(node);
        shared.cx.touch(Key::Node(node));
        for end in away.reports_from.iter().filter(|end| self.reporters.get(end) == Some(&node)).collect::<Vec<_>>() {
            self.reporters.remove(end);
        }
        let ends = away.bindings.iter().filter_map(|binding| binding.own_address);
        away.reports_from = ends.filter(|_| away.groups.is_none()).collect();
        self.reporters.extend(away.reports_from.iter().map(|end| (*end, node)));
        self.expiries.remove(&(away.expiry, node));
        if let Some(expiry) = earliest(away.bindings.iter().map(|binding| Some(binding.expires))) {
            away.expiry = expiry;
            self.expiries.insert((expiry, node));
        } else {
            self.nodes.remove(&node);
            self.announcements.cancel(node);
            self.queries.cancel(node);
        }
    }

    fn query(&mut self, shared: &mut Shared, node: IpAddr) {
        let Some(away) = self.nodes.get_mut(&node).filter(|away| away.groups.is_none()) else { return };
        let timers = shared.config.membership;
        let general = Query { version: timers.version, max_response: FIRST_RESPONSE_TIME, ..Query::default() };
        let queries = away.querier.as_mut().map_or_else(|| vec![general], |querier| querier.poll(shared.cx.time()));
        for query in queries {
            for binding in &away.bindings {
                let own = binding.home_agent;
                let source = shared.config.family().pick(own, TUNNEL_QUERIER);
                let packet = Packet::membership(source, Message::Query(query.clone())).emit();
                let packet = if binding.is_nested() { ip::encapsulate(own, node, &packet) } else { packet };
                shared.cx.act(Action::Packet(binding.own_hop(), packet));
            }
        }
        let next = away.querier.as_ref().and_then(|querier| querier.deadline());
        self.queries.set(node, next.unwrap_or(shared.cx.after(timers.query_interval)));
        if away.querier.as_mut().is_some_and(|querier| !querier.changes().is_empty()) {
            self.settle(shared, node);
        }
    }
}

/// Tells the previous foreign agents of a move. Standard Mobile IP would leave them to find out by timeout.
fn tell_of_move(shared: &mut Shared, node: IpAddr, id: Timestamp, left: &[Binding], next: Option<IpAddr>) {
    for binding in left {
        if binding.through_peer {
            shared.peers.tell_of_move(&shared.config, binding.care_of, node, id, next);
        } else if matches!(binding.hop, Hop::Neighbour(..)) {
            shared.departures.push((node, id));
        }
    }
}
