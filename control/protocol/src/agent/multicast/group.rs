//! One group at an agent: its interests and subscribers, and the review that turns them into feeds.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::SourceFilter;

use super::demand::Demand;
use super::feeds::{FAST_MEASUREMENT, FeedId, Feeds, SLOW_MEASUREMENT, Wanted};
use super::interest::Interest;
use super::strategy::locality::{Locality, Visits};
use super::strategy::mma::Mma;
use super::strategy::mom::Mom;
use super::strategy::{self, Choice, Inputs};
use super::subscribers::Subscribers;
use super::upstreams::{self, Parts};
use crate::agent::peer::{Peers, Subscription};
use crate::config::{AgentConfig, Redundancy, Strategy};
use crate::context::Context;
use crate::forwarding::{GroupRoute, LANES};
use crate::membership::FilterSum;
use crate::pim::{Flow, Pim};
use crate::time::earliest;
use crate::{Action, InterfaceId, Listeners, Time, stored, view};

/// The most sources of one group that are left to other routers.
const MAX_YIELDS: usize = 64;

#[derive(Default)]
pub(crate) struct Group {
    /// The group's interests, except those of nodes that are away, which are among the subscribers.
    pub interests: BTreeMap<Interest, FilterSum>,
    pub subscribers: Subscribers,
    /// Sources that another router puts on a link, and until when it is believed to.
    pub yields: BTreeMap<(InterfaceId, IpAddr), Time>,
    pub strategy: strategy::State,
    /// The agent on the tree that the visitors get the group from, which may be this agent.
    pub forwarder: Option<IpAddr>,
    feeds: Feeds,
    /// The peers that hold a subscription of this agent's.
    subscribed: BTreeSet<IpAddr>,
    /// The sources that are requested from the uplink's tree, and from the other feeds of `[[agent.upstream]]`.
    upstream: SourceFilter,
    parts: Parts,
    /// The tree serves the visitors, or has done and has no successor yet.
    bridging: bool,
    tree_use: TreeUse,
    measurement: Measurement,
    route: GroupRoute,
}

/// Whom the tree is joined for, if it is.
#[derive(Clone, Copy, Default, PartialEq)]
enum TreeUse {
    /// Only members and routers on the links.
    #[default]
    Links,
    /// Also nodes that may move on, or other agents.
    Mobiles,
    /// Those nodes and agents have gone. Until this time, a node's next agent may still ask this one to forward.
    Lingering(Time),
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Measurement {
    #[default]
    Off,
    Due(Time),
    /// The counts have come, and the group is yet to be reviewed.
    Taken,
}

/// What a review needs besides the group.
pub(crate) struct Review<'a> {
    pub address: IpAddr,
    pub strategy: Strategy,
    pub pim: Option<&'a mut Pim>,
    pub cx: &'a mut Context,
    pub config: &'a AgentConfig,
    pub peers: &'a mut Peers,
    pub listeners: &'a Listeners,
    pub visits: &'a mut Visits,
    /// For each link, the groups whose visitors are to be told of another forwarder.
    pub new_forwarders: &'a mut BTreeMap<InterfaceId, Vec<(IpAddr, IpAddr)>>,
}

/// Each change returns whether it calls for a review.
impl Group {
    pub fn add(&mut self, interest: Interest, filter: &SourceFilter) -> bool {
        if let Interest::Away(host) = interest {
            return self.subscribers.add_member(host, filter);
        }
        let reinstated =
            matches!(interest, Interest::MomVisitor { home_agent, .. } if self.strategy.mom.reinstate(home_agent));
        self.interests.entry(interest).or_default().add(filter) || reinstated
    }

    pub fn remove(&mut self, interest: Interest, filter: &SourceFilter) -> bool {
        if let Interest::Away(host) = interest {
            return self.subscribers.remove_member(host, filter);
        }
        let Some(sum) = self.interests.get_mut(&interest) else { return false };
        let narrows = sum.remove(filter);
        if sum.members() == 0 {
            self.interests.remove(&interest);
        }
        narrows
    }

    pub fn give_way(&mut self, link: InterfaceId, source: IpAddr, until: Time) -> bool {
        (self.yields.len() < MAX_YIELDS || self.yields.contains_key(&(link, source)))
            && self.yields.insert((link, source), until).is_none()
    }

    pub fn measured(&mut self, now: Time, config: &AgentConfig, counts: [u64; LANES]) -> bool {
        if self.strategy.locality.hold.is_some() {
            let count = self.upstream_lanes().map(|lane| counts[usize::from(lane)]).max().unwrap_or_default();
            self.strategy.locality.hold.iter_mut().for_each(|hold| hold.measured(now, count));
        }
        self.feeds.measured(now, config.mom.native_timeout, counts);
        self.measurement = Measurement::Taken;
        true
    }

    pub fn fail_over(&mut self, cx: &mut Context, term: u32) -> bool {
        let swapped = self.strategy.mom.fail_over(cx.time(), term);
        cx.stats.failovers += u64::from(swapped);
        swapped
    }
}

impl Group {
    /// Chooses feeds and tells the peers. Returns the forwarding if that has changed.
    pub fn review(&mut self, review: &mut Review<'_>) -> Option<GroupRoute> {
        let now = review.cx.time();
        let config = review.config;
        self.yields.retain(|_, until| *until > now);
        let is_visited = self.interests.keys().any(|interest| matches!(interest, Interest::Visitor { .. }));
        let is_on_tree = self.upstream_lanes().next().is_some();
        if self.strategy.locality.review_hold(now, config, review.address, is_visited, is_on_tree, review.visits) {
            self.measurement = Measurement::Off;
        }
        let flows: Vec<Flow> = review
            .pim
            .iter()
            .filter(|_| !config.is_scoped(review.address))
            .flat_map(|pim| pim.flows(review.address))
            .collect();
        let present = self.interests.iter().map(|(interest, sum)| (interest.clone(), sum.filter(), sum.members()));
        let held = self.strategy.locality.absent().map(|(link, filter)| (Interest::Member(*link), filter.clone(), 0));
        let demand = Demand::of(
            config,
            review.address,
            present.chain(held),
            (&self.subscribers, review.peers),
            &self.yields,
            &flows,
        );
        let inputs = Inputs {
            now,
            config,
            group: review.address,
            demand: &demand,
            feeds: &self.feeds,
            upstream: &self.upstream,
            peers: review.peers,
        };
        let stored = self.strategy.mma.to_stored();
        let choice = self.strategy.choose(inputs, review.visits);
        // A join for the visitors changes no route where the tree is a feed already.
        if self.strategy.mma.to_stored() != stored {
            review.cx.touch(stored::Key::Feeds(review.address));
        }
        let tree = self.tree(now, config, review.peers, review.address, &demand, &choice);
        let upstreams = Vec::from_iter(self.parts.keys().copied());
        let standby = config.mom.redundancy == Redundancy::Standby && review.strategy == Strategy::Mom;
        let wanted = Wanted {
            tree: !tree.is_none(),
            providers: &choice.providers,
            upstreams: &upstreams,
            standby,
            native: choice.native,
            has_visitors: !demand.visitors.is_none(),
        };
        self.feeds.update(now, config.max_skew, &wanted, |peer| review.peers.is_reachable(peer));

        // A tree that has served the visitors stays joined for them until a tunnel has taken over.
        self.bridging = !choice.joins
            && (choice.native
                || choice.falls_back
                || self.bridging && wanted.has_visitors && !self.feeds.is_served(now, config.max_skew, &wanted));
        if self.bridging && wanted.tree {
            self.upstream = SourceFilter::from_iter([&tree, &demand.visitors]).bounded();
        } else if wanted.tree || !self.feeds.has(FeedId::Tree) {
            self.upstream = tree.bounded();
        }
        if let Some(pim) = &mut review.pim {
            let is_for_links = wanted.tree && self.tree_use == TreeUse::Links && !self.bridging;
            let others = if is_for_links { SourceFilter::NONE } else { self.upstream.clone() };
            pim.set_members(review.cx, review.address, demand.members.clone(), others);
        }
        let standby = choice.providers.get(1).filter(|_| standby).map(|peer| (*peer, self.strategy.mom.term()));
        self.schedule_measurement(review, &choice, wanted.has_visitors);
        self.tell_providers(review, &demand, &choice);
        self.subscribers.take_callbacks_due().into_iter().for_each(|peer| review.peers.resign(peer, review.address));
        self.tell_visitors(review, &demand, &choice);

        let route = demand.route(config, review.address, review.listeners, &self.feeds, standby, self.is_site());
        (route != self.route).then(|| {
            self.route.clone_from(&route);
            route
        })
    }

    pub fn to_stored(&self) -> stored::Feeds {
        let (forwarder, joined) = self.strategy.mma.to_stored();
        stored::Feeds {
            lanes: self.feeds.to_stored(),
            fading: self.feeds.fading().collect(),
            yields: self.yields.keys().copied().collect(),
            providers: self.strategy.mom.designated().to_vec(),
            subscribed: self.subscribed.clone(),
            forwarder,
            joined,
        }
    }

    pub fn restore(&mut self, now: Time, config: &AgentConfig, known: stored::Feeds) {
        self.feeds.restore(now, &known.lanes);
        self.feeds.restore_fading(now + config.max_skew, &known.fading);
        known
            .yields
            .into_iter()
            .for_each(|(link, source)| _ = self.give_way(link, source, now + config.mom.native_timeout));
        self.strategy.mom.restore(now, known.providers);
        self.subscribed = known.subscribed;
        self.strategy.mma.restore(now, known.forwarder, known.joined);
        if self.feeds.has(FeedId::Tree) {
            // Until the review says which sources are wanted, the tree is taken to lack no source.
            self.upstream = SourceFilter::ANY;
        }
    }

    pub fn abandon(&mut self) {
        self.interests.clear();
        self.subscribers = Subscribers::default();
        self.strategy.locality = Locality::default();
        self.tree_use = TreeUse::Links;
    }

    pub fn upstream(&self) -> &SourceFilter {
        &self.upstream
    }

    /// The sources to report on an uplink.
    pub fn reported(&self, uplink: InterfaceId) -> SourceFilter {
        let part =
            if uplink == InterfaceId::UPLINK { Some(&self.upstream) } else { self.parts.get(&FeedId::Uplink(uplink)) };
        part.cloned().unwrap_or_default().bounded()
    }

    pub fn is_measurement_due(&self, now: Time) -> bool {
        self.next_measurement().is_some_and(|due| due <= now)
    }

    pub fn has_providers(&self) -> bool {
        !self.subscribed.is_empty()
    }

    pub fn has_visitors_on(&self, link: InterfaceId) -> bool {
        let is_there = |interest: &Interest| matches!(interest, Interest::MomVisitor { link: on, .. } | Interest::Visitor { link: on, .. } if *on == link);
        self.interests.keys().any(is_there)
    }

    pub fn is_idle(&self) -> bool {
        self.interests.is_empty()
            && self.subscribers.is_empty()
            && self.strategy.locality.hold.is_none()
            && self.lingers_until().is_none()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.next_measurement(),
            self.lingers_until(),
            self.feeds.deadline(),
            self.yields.values().min().copied(),
        ])
    }

    pub fn view(&self, now: Time, config: &AgentConfig, group: IpAddr, pim: Option<&Pim>) -> view::Group {
        let filters: Vec<SourceFilter> =
            self.interests.values().map(FilterSum::filter).chain(self.subscribers.wanted()).collect();
        let wanted: SourceFilter =
            filters.iter().chain(self.strategy.locality.absent().map(|(_, filter)| filter)).collect();
        let tunnels = |retiring: bool| {
            let peers = self.feeds.tunnels().filter(|(_, is)| *is == retiring).map(|(peer, _)| peer);
            Vec::from_iter(peers.collect::<BTreeSet<IpAddr>>())
        };
        let ready = self.subscribed.iter().copied().filter(|peer| !self.feeds.has(FeedId::Peer(*peer))).collect();
        view::Group {
            group,
            strategy: Some(config.strategy_of(group)),
            forwarder: self.forwarder,
            held_for: self.strategy.locality.hold.as_ref().map(|hold| hold.remaining(now, &config.locality)),
            sources: wanted.to_string(),
            providers: tunnels(false),
            resigning: tunnels(true),
            ready,
            routes: pim
                .iter()
                .flat_map(|pim| pim.flows(group))
                .map(|flow| (flow.source, flow.incoming, flow.state))
                .collect(),
        }
    }

    fn next_measurement(&self) -> Option<Time> {
        if let Measurement::Due(due) = self.measurement { Some(due) } else { None }
    }

    fn lingers_until(&self) -> Option<Time> {
        if let TreeUse::Lingering(until) = self.tree_use { Some(until) } else { None }
    }

    /// The lanes of the uplink's tree and of the other upstreams.
    fn upstream_lanes(&self) -> impl Iterator<Item = u8> {
        let lanes = self.feeds.lanes();
        lanes.filter(|(id, _)| *id == FeedId::Tree || self.parts.contains_key(id)).map(|(_, lane)| lane)
    }

    fn is_site(&self) -> bool {
        self.parts.keys().any(|feed| matches!(feed, FeedId::Peer(_)))
    }

    /// Works out the other upstreams' parts, and returns the sources to request from the uplink's tree.
    fn tree(
        &mut self,
        now: Time,
        config: &AgentConfig,
        peers: &Peers,
        group: IpAddr,
        demand: &Demand,
        choice: &Choice,
    ) -> SourceFilter {
        let mut tree = demand.tree.clone();
        let joins = choice.joins || choice.falls_back;
        if joins {
            tree.merge(&demand.visitors_in_all);
        }
        let mut parts = upstreams::divide(config, peers, group, &tree, &demand.for_sites);
        tree = parts.remove(&FeedId::Tree).unwrap_or_default();
        // A map that has been emptied keeps its memory.
        self.parts = if parts.is_empty() { Parts::new() } else { parts };
        self.tree_use = match self.tree_use {
            _ if !tree.is_none() && (joins || demand.is_for_others) => TreeUse::Mobiles,
            TreeUse::Mobiles => TreeUse::Lingering(now + config.max_skew),
            TreeUse::Lingering(until) if now < until => TreeUse::Lingering(until),
            TreeUse::Lingering(_) | TreeUse::Links => TreeUse::Links,
        };
        if self.lingers_until().is_some() {
            tree.merge(&self.upstream);
        }
        tree
    }

    /// Traffic is measured only while a decision depends on it.
    fn schedule_measurement(&mut self, review: &mut Review<'_>, choice: &Choice, has_visitors: bool) {
        let now = review.cx.time();
        let config = review.config;
        let intervals = [
            self.feeds.handing_over_since().map(|since| ((now - since) / 8).clamp(FAST_MEASUREMENT, SLOW_MEASUREMENT)),
            self.bridging.then(|| Mom::watch(&config.mom)),
            Mma::graft_watch(now, &self.feeds, has_visitors).filter(|_| review.strategy.is_nearby()),
            self.strategy.locality.hold.as_ref().map(|hold| hold.watch(now, &config.locality)),
            choice.watch,
        ];
        let Some(interval) = intervals.into_iter().flatten().min() else {
            self.measurement = Measurement::Off;
            return self.feeds.forget_measurements();
        };
        let due = self.next_measurement().filter(|due| *due > now);
        if due.is_none() && self.measurement != Measurement::Taken {
            review.cx.act(Action::Measure(review.address));
        }
        self.measurement = Measurement::Due(due.map_or(now + interval, |due| due.min(now + interval)));
    }

    /// Subscribes at the peers: those that are feeds forward, and the other chosen ones stand ready.
    fn tell_providers(&mut self, review: &mut Review<'_>, demand: &Demand, choice: &Choice) {
        let peers: BTreeSet<IpAddr> =
            choice.ready.iter().copied().chain(self.feeds.tunnels().map(|(peer, _)| peer)).collect();
        for peer in self.subscribed.difference(&peers) {
            review.peers.unsubscribe(*peer, review.address);
        }
        for peer in &peers {
            let forward = self.feeds.has(FeedId::Peer(*peer));
            let for_visitors = if forward { &demand.visitors } else { &demand.visitors_in_all };
            let part = self.parts.get(&FeedId::Peer(*peer));
            let serves_visitors = part.is_none() || choice.providers.contains(peer) || choice.ready.contains(peer);
            let filter =
                SourceFilter::from_iter(part.into_iter().chain(serves_visitors.then_some(for_visitors))).bounded();
            let callback = review.strategy == Strategy::Mom && part.is_none();
            let subscription = Subscription { filter, forward, callback, for_site: self.is_site() };
            review.peers.subscribe(*peer, review.address, subscription);
        }
        if self.subscribed != peers {
            self.subscribed = peers;
            review.cx.touch(stored::Key::Feeds(review.address));
        }
    }

    /// Tells the visitors their forwarder, under every strategy, since their next agent may use another strategy.
    fn tell_visitors(&mut self, review: &mut Review<'_>, demand: &Demand, choice: &Choice) {
        // A tunnel that is no longer wanted may still be all that delivers.
        let tunnel = choice.providers.first().copied().or(self.feeds.tunnels().next().map(|(peer, _)| peer));
        let own = self.feeds.has(FeedId::Tree).then_some(review.config.address);
        let forwarder = tunnel.filter(|_| !choice.native).or(own).filter(|_| !demand.visited_links.is_empty());
        if let (Some(old), Some(new)) = (std::mem::replace(&mut self.forwarder, forwarder), forwarder)
            && old != new
        {
            review.cx.stats.feed_handoffs += 1;
            for link in &demand.visited_links {
                review.new_forwarders.entry(*link).or_default().push((review.address, new));
            }
        }
    }
}
