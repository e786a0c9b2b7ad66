//! What a group's interests add up to, and the forwarding that serves them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::{Mac, SourceFilter};

use super::feeds::{FeedId, Feeds};
use super::interest::Interest;
use super::subscribers::Subscribers;
use crate::config::AgentConfig;
use crate::forwarding::{Feed, FeedRole, FeedRoute, GroupRoute, Hop, Outputs, Recording, Target, Ttl, Tunnel};
use crate::pim::Flow;
use crate::{InterfaceId, Listeners, Time};

#[derive(Default)]
pub(crate) struct Demand {
    /// The sources wanted from the tree, regardless of the visitors.
    pub tree: SourceFilter,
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
    /// Copies for other agents and for single nodes, in order.
    copies: Vec<(Target, SourceFilter)>,
    /// The outputs for each home agent's own scope.
    home_scopes: BTreeMap<IpAddr, Vec<(Target, SourceFilter)>>,
}

impl Demand {
    /// Each of the `interests` comes with its member count. `yields` are the sources left to another router.
    pub fn of(
        config: &AgentConfig,
        address: IpAddr,
        interests: impl Iterator<Item = (Interest, SourceFilter, usize)>,
        subscribers: &Subscribers,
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
        for (interest, filter, members) in interests {
            match interest {
                Interest::Away(_) => {}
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
            demand.tree.merge(&subscribers.wanted());
            let tunnel = |peer: IpAddr| Target::from(Hop::Tunnel(Tunnel::between(config.address, peer)));
            demand.copies.extend(subscribers.tunnels().map(|(peer, filter)| (tunnel(peer), filter.clone())));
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

    /// `standby` is the provider that only stands by, and its term.
    ///
    /// What a tunnel brings goes to the links and never into another tunnel or the tree, so feeds cannot form a loop.
    pub fn route(
        self,
        config: &AgentConfig,
        group: IpAddr,
        listeners: &Listeners,
        feeds: &Feeds,
        standby: Option<(IpAddr, u32)>,
    ) -> GroupRoute {
        let own = config.address;
        let is_router = config.pim.is_some();
        // What is routed to a link serves its members too, and a tunnel's copy would not get past the next router.
        let for_members = |(link, mut filter): (InterfaceId, SourceFilter)| {
            self.routers.get(&link).into_iter().flatten().for_each(|source| filter.block(*source));
            (Hop::Link(link).into(), filter)
        };
        let for_routers = |(link, sources): (&InterfaceId, &BTreeSet<IpAddr>)| {
            (Hop::Link(*link).into(), SourceFilter::Include(sources.clone()))
        };
        let links: Outputs = self.links.into_iter().map(for_members).collect();
        let all: Outputs =
            links.iter().cloned().chain(self.copies).chain(self.routers.iter().map(for_routers)).collect();
        let copies = || Outputs::from(&all[links.len()..]);
        let has_listeners = |on_uplink: bool| {
            let mut interfaces = listeners
                .iter()
                .filter(|(interface, _)| is_router || (**interface == Some(InterfaceId::UPLINK)) == on_uplink);
            interfaces.any(|(_, groups)| groups.contains_key(&group))
        };

        let mut route = GroupRoute::new();
        for (id, lane) in feeds.lanes() {
            let merged_with = feeds.mask() & !(1 << lane);
            let mut feed_route = match id {
                FeedId::Tree => FeedRoute {
                    exclusive: if merged_with == 0 { Outputs::default() } else { copies() },
                    keep: has_listeners(true),
                    ..FeedRoute::new(Feed::Tree, Ttl::Decrement, all.clone())
                },
                FeedId::Peer(peer) => FeedRoute::new(Feed::Tunnel(Tunnel::between(own, peer)), Ttl::One, links.clone()),
            };
            feed_route.lane = Some(lane);
            feed_route.merged_with = merged_with;
            feed_route.role = match standby {
                Some((peer, term)) if id == FeedId::Peer(peer) => FeedRole::Standby(term),
                Some(_) => FeedRole::Primary,
                None => FeedRole::Deliver,
            };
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
        } else if feeds.mask() != 0 || !links.is_empty() {
            let keep = has_listeners(false);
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
