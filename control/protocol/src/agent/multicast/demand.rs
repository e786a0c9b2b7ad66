//! What a group's interests add up to, and the forwarding that serves them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::{Mac, PORT, SourceFilter};

use super::feeds::{FeedId, Feeds};
use super::interest::{ANONYMOUS, Interest};
use super::subscribers::Subscribers;
use crate::agent::peer::Peers;
use crate::config::AgentConfig;
use crate::forwarding::{Feed, FeedRole, FeedRoute, GroupRoute, Hop, Outputs, Recording, Target, Ttl, Tunnel};
use crate::pim::Flow;
use crate::{InterfaceId, Listeners, Time};

#[derive(Default)]
pub(crate) struct Demand {
    /// The sources wanted from the tree, regardless of the visitors.
    pub tree: SourceFilter,
    /// The sources that sites want, beside those.
    pub for_sites: SourceFilter,
    /// The sources that the visitors want and no other router forwards to them.
    pub visitors: SourceFilter,
    pub visitors_in_all: SourceFilter,
    /// The home agents that could provide the group, and how many members each has here.
    pub providers: BTreeMap<IpAddr, usize>,
    /// A visitor has asked for the tree, or is expected to stay.
    pub joins: bool,
    /// Some of `tree` is for other agents or for nodes that are away.
    pub is_for_others: bool,
    pub visited_links: BTreeSet<InterfaceId>,
    /// The sources wanted on each link by the members that the tree serves.
    pub members: BTreeMap<InterfaceId, SourceFilter>,
    /// The sources that PIM forwards to each link for other routers.
    routers: BTreeMap<InterfaceId, BTreeSet<IpAddr>>,
    /// The group is scoped to one link.
    scoped: bool,
    recording: Recording,
    links: BTreeMap<InterfaceId, SourceFilter>,
    /// The listeners on the links that send a copy to each.
    listeners: BTreeMap<InterfaceId, Vec<(Mac, SourceFilter)>>,
    /// Copies for foreign agents and for single nodes, in order.
    copies: Vec<(Target, SourceFilter)>,
    site_copies: Vec<(Target, SourceFilter)>,
    /// The outputs for each home agent's own scope.
    home_scopes: BTreeMap<IpAddr, Vec<(Target, SourceFilter)>>,
}

impl Demand {
    /// Each of the `interests` comes with its member count. `yields` are the sources left to another router.
    pub fn of(
        config: &AgentConfig,
        address: IpAddr,
        interests: impl Iterator<Item = (Interest, SourceFilter, usize)>,
        (subscribers, peers): (&Subscribers, &Peers),
        yields: &BTreeMap<(InterfaceId, IpAddr), Time>,
        flows: &[Flow],
    ) -> Self {
        let mut demand = Self { scoped: !address.is_multicast() || config.is_scoped(address), ..Self::default() };
        let unserved = |link: InterfaceId, mut filter: SourceFilter| {
            yields.keys().filter(|(on, _)| *on == link).for_each(|(_, source)| filter.block(*source));
            flows.iter().filter(|flow| flow.lost.contains(&link)).for_each(|flow| filter.block(flow.source));
            filter
        };
        for flow in flows.iter().filter(|flow| !flow.routers.is_empty()) {
            demand.tree.merge(&SourceFilter::Include([flow.source].into()));
            flow.routers.iter().for_each(|link| _ = demand.routers.entry(*link).or_default().insert(flow.source));
        }
        // A visitor gets the sources of another upstream as a plain host does.
        let divide = |(interest, filter, members): (Interest, SourceFilter, usize)| match interest {
            Interest::MomVisitor { link, .. } | Interest::Visitor { link, .. } => {
                let [own, others] = config.divide_at_uplink(address, filter);
                [(interest, own), (Interest::Member(link), others)]
                    .map(|(interest, filter)| (!filter.is_none()).then_some((interest, filter, members)))
            }
            _ => [Some((interest, filter, members)), None],
        };
        for (interest, filter, members) in interests.flat_map(divide).flatten() {
            match interest {
                Interest::Away(_) => {}
                Interest::Listener(link, mac) => demand.listeners.entry(link).or_default().push((mac, filter)),
                Interest::Member(_) if demand.scoped => {}
                Interest::Member(link) => {
                    demand.tree.merge(&filter);
                    demand.members.entry(link).or_default().merge(&filter);
                    demand.links.entry(link).or_default().merge(&unserved(link, filter));
                }
                Interest::MomVisitor { home_agent, link } => {
                    *demand.providers.entry(home_agent).or_default() += members;
                    demand.add_visitors(link, &filter, &unserved(link, filter.clone()));
                }
                Interest::Visitor { link, joins } => {
                    demand.joins |= joins;
                    demand.add_visitors(link, &filter, &unserved(link, filter.clone()));
                }
                Interest::ScopedVisitor { home_agent, link } => {
                    let target = Hop::Neighbour(link, Mac::of_scope(home_agent)).into();
                    demand.home_scopes.entry(home_agent).or_default().push((target, filter));
                }
                Interest::History { joins } => {
                    demand.recording = Recording::Copy;
                    if joins {
                        demand.tree.merge(&filter);
                        demand.is_for_others = true;
                    }
                }
                Interest::Copy(target) => {
                    if !demand.scoped {
                        demand.tree.merge(&filter);
                    }
                    demand.is_for_others = true;
                    demand.copies.push((*target, filter));
                }
            }
        }
        if !demand.scoped && !subscribers.is_empty() {
            demand.is_for_others = true;
            let [for_visitors, for_sites] = subscribers.wanted();
            demand.tree.merge(&for_visitors);
            demand.for_sites = for_sites;
            for (peer, subscription) in subscribers.tunnels() {
                let tunnel = match peers.behind(peer).filter(|_| subscription.for_site) {
                    Some(nat) => Tunnel { port: Some(nat.port()), ..Tunnel::between(config.address, nat.ip()) },
                    None => Tunnel::between(config.address, peer),
                };
                let copies = if subscription.for_site { &mut demand.site_copies } else { &mut demand.copies };
                copies.push((Hop::Tunnel(tunnel).into(), subscription.filter.clone()));
            }
            demand.copies.sort_by_key(|(target, _)| *target);
            // A node may have a peer's address as its own care-of address.
            demand
                .copies
                .dedup_by(|(target, filter), (first, sum)| (target == first).then(|| sum.merge(filter)).is_some());
        }
        demand
    }

    fn add_visitors(&mut self, link: InterfaceId, wanted: &SourceFilter, unserved: &SourceFilter) {
        self.visited_links.insert(link);
        self.visitors_in_all.merge(wanted);
        self.visitors.merge(unserved);
        self.links.entry(link).or_default().merge(unserved);
    }

    /// The outputs that bring these sources to a link: one for each listener, if they are known and few enough.
    fn deliver(&self, config: &AgentConfig, link: InterfaceId, filter: &SourceFilter) -> Vec<(Target, SourceFilter)> {
        let listeners = self.listeners.get(&link).map(Vec::as_slice).unwrap_or_default();
        let are_few = config.unicast.get(&link).is_some_and(|most| listeners.len() <= *most);
        if !are_few || listeners.iter().any(|(mac, _)| *mac == ANONYMOUS) {
            return vec![(Hop::Link(link).into(), filter.clone())];
        }
        let target = |mac: Mac| Target { is_listener: true, ..Hop::Neighbour(link, mac).into() };
        listeners.iter().map(|(mac, own)| (target(*mac), own.intersection(filter))).collect()
    }

    /// `standby` is the provider that only stands by, and its term. `is_site` says that the group has upstream peers.
    ///
    /// What a provider's tunnel brings goes to the links alone. A site passes it on to nodes and their foreign agents
    /// too, but to no other site. So feeds cannot form a loop.
    pub fn route(
        self,
        config: &AgentConfig,
        group: IpAddr,
        listeners: &Listeners,
        feeds: &Feeds,
        standby: Option<(IpAddr, u32)>,
        is_site: bool,
    ) -> GroupRoute {
        let own = config.address;
        let is_router = config.pim.is_some();
        // What is routed to a link serves its members too, and a tunnel's copy would not get past the next router.
        let for_members = |(link, filter): (&InterfaceId, &SourceFilter)| {
            let mut filter = filter.clone();
            self.routers.get(link).into_iter().flatten().for_each(|source| filter.block(*source));
            self.deliver(config, *link, &filter)
        };
        let for_routers = |(link, sources): (&InterfaceId, &BTreeSet<IpAddr>)| {
            (Hop::Link(*link).into(), SourceFilter::Include(sources.clone()))
        };
        let links: Outputs = self.links.iter().flat_map(for_members).collect();
        let by_tunnel = links.len() + if is_site { self.copies.len() } else { 0 };
        let others = self.copies.into_iter().chain(self.site_copies).chain(self.routers.iter().map(for_routers));
        let all: Outputs = links.iter().cloned().chain(others).collect();
        let tunnelled = if is_site { Outputs::from(&all[..by_tunnel]) } else { links.clone() };
        let copies = || Outputs::from(&all[by_tunnel..]);
        // The uplink that this host's own sockets may listen on, or with `None` any link.
        let has_listeners = |uplink: Option<InterfaceId>| {
            let is_meant =
                |interface: Option<InterfaceId>| is_router || interface.filter(|id| config.is_uplink(*id)) == uplink;
            listeners.iter().any(|(interface, groups)| is_meant(*interface) && groups.contains_key(&group))
        };
        let from_tree = |feed: Feed, uplink: InterfaceId| FeedRoute {
            exclusive: if feeds.tunnel_mask() == 0 { Outputs::default() } else { copies() },
            keep: has_listeners(Some(uplink)),
            ..FeedRoute::new(feed, Ttl::Decrement, all.clone())
        };

        let mut route = GroupRoute::new();
        for (id, lane) in feeds.lanes() {
            let merged_with = feeds.mask() & !(1 << lane);
            let mut feed_route = match id {
                FeedId::Tree => from_tree(Feed::Tree, InterfaceId::UPLINK),
                FeedId::Uplink(uplink) => from_tree(Feed::Uplink(uplink), uplink),
                FeedId::Peer(peer) => {
                    FeedRoute::new(Feed::Tunnel(Tunnel::between(own, peer)), Ttl::One, tunnelled.clone())
                }
            };
            feed_route.lane = Some(lane);
            feed_route.merged_with = merged_with;
            feed_route.role = match standby {
                Some((peer, term)) if id == FeedId::Peer(peer) => FeedRole::Standby(term),
                Some(_) => FeedRole::Primary,
                None => FeedRole::Deliver,
            };
            // A site does not know whether it is behind a NAT, in which case its peer tunnels in UDP.
            if let Feed::Tunnel(tunnel) = feed_route.feed
                && is_site
                && own.is_ipv4()
            {
                route.push(FeedRoute {
                    feed: Feed::Tunnel(Tunnel { port: Some(PORT), ..tunnel }),
                    ..feed_route.clone()
                });
            }
            route.push(feed_route);
        }
        for (home_agent, outputs) in self.home_scopes {
            route.push(FeedRoute::new(Feed::Tunnel(Tunnel::between(own, home_agent)), Ttl::One, outputs.into()));
        }

        if self.scoped {
            route.extend(
                (all.len() > links.len())
                    .then(|| FeedRoute { keep: true, ..FeedRoute::new(Feed::Local, Ttl::Keep, copies()) }),
            );
        } else if feeds.mask() != 0 || !self.links.is_empty() {
            let keep = has_listeners(None);
            // A visitor's datagrams enter the tree at its home agent, and so can return by any feed.
            if config.links.iter().any(|roles| roles.foreign) {
                route.push(FeedRoute {
                    merged_with: feeds.mask(),
                    keep,
                    ..FeedRoute::new(Feed::Visitor, Ttl::Decrement, all.clone())
                });
            }
            let uplink = (!is_router).then_some((Hop::Link(InterfaceId::UPLINK).into(), SourceFilter::ANY));
            let outputs = all.iter().cloned().chain(uplink).collect();
            route.push(FeedRoute {
                merged_with: feeds.tunnel_mask(),
                keep,
                ..FeedRoute::new(Feed::Local, Ttl::Decrement, outputs)
            });
        }
        route.iter_mut().for_each(|feed_route| feed_route.recording = self.recording);
        route
    }
}
