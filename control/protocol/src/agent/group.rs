//! One group at an agent: its interests and subscribers, and the review that turns them into feeds.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::SourceFilter;

use super::demand::Demand;
use super::feeds::{Feeds, Source, Wanted};
use super::groups::Interest;
use super::mom::Mom;
use super::peers::Peers;
use crate::config::{AgentConfig, Redundancy};
use crate::context::Context;
use crate::forwarding::{GroupRoute, LANES};
use crate::membership::Tally;
use crate::time::earliest;
use crate::{Action, InterfaceId, Listeners, Time, view};

/// How often traffic is measured: at the start of a handover, and at the least.
const FAST_MEASUREMENT: Duration = Duration::from_millis(20);
const SLOW_MEASUREMENT: Duration = Duration::from_millis(250);
/// Sources of one group that are left to other forwarders.
const MAX_YIELDS: usize = 64;

#[derive(Default)]
pub(super) struct Group {
    pub interests: BTreeMap<Interest, Tally>,
    pub subscribers: BTreeMap<IpAddr, Subscriber>,
    /// Sources that another router puts on a link, and until when it is believed to.
    pub yields: BTreeMap<(InterfaceId, IpAddr), Time>,
    pub mom: Mom,
    feeds: Feeds,
    /// The peers that hold a subscription of this agent's.
    subscribed: BTreeSet<IpAddr>,
    upstream: SourceFilter,
    /// The tree serves the visitors, or has done and has no successor yet.
    bridging: bool,
    next_measurement: Option<Time>,
    route: GroupRoute,
}

#[derive(PartialEq)]
pub(super) struct Subscriber {
    pub filter: SourceFilter,
    pub forward: bool,
    /// It has been told that this agent has no member there.
    resigned: bool,
}

/// What a review needs besides the group.
pub(super) struct Surroundings<'a> {
    pub address: IpAddr,
    pub cx: &'a mut Context,
    pub config: &'a AgentConfig,
    pub peers: &'a mut Peers,
    pub listeners: &'a Listeners,
}

/// Each change returns whether it calls for a review.
impl Group {
    pub fn add(&mut self, interest: Interest, filter: &SourceFilter) -> bool {
        let tally = self.interests.entry(interest).or_default();
        let widens = !tally.filter().covers(filter);
        tally.add(filter);
        let reinstated = matches!(interest, Interest::Visitor { home_agent, .. } if self.mom.reinstate(home_agent));
        widens || reinstated
    }

    pub fn remove(&mut self, interest: Interest, filter: &SourceFilter) -> bool {
        let Some(tally) = self.interests.get_mut(&interest) else { return false };
        tally.remove(filter);
        let narrows = !tally.filter().covers(filter);
        if tally.members() == 0 {
            self.interests.remove(&interest);
        }
        narrows
    }

    pub fn subscribe(&mut self, peer: IpAddr, filter: SourceFilter, forward: bool) -> bool {
        let subscriber = Subscriber { filter, forward, resigned: false };
        let news = self.subscribers.get(&peer) != Some(&subscriber);
        self.subscribers.insert(peer, subscriber);
        news
    }

    pub fn unsubscribe(&mut self, peer: IpAddr) -> bool {
        self.subscribers.remove(&peer).is_some()
    }

    pub fn give_way(&mut self, link: InterfaceId, source: IpAddr, until: Time) -> bool {
        (self.yields.len() < MAX_YIELDS || self.yields.contains_key(&(link, source)))
            && self.yields.insert((link, source), until).is_none()
    }

    pub fn measured(&mut self, now: Time, config: &AgentConfig, counts: [u64; LANES]) -> bool {
        self.feeds.measured(now, config.mom.native_timeout, counts);
        true
    }

    pub fn fail_over(&mut self, cx: &mut Context, term: u32) -> bool {
        let swapped = self.mom.fail_over(cx.time(), term);
        cx.stats.failovers += u64::from(swapped);
        swapped
    }
}

impl Group {
    /// Chooses feeds and tells the peers. Returns the forwarding if that has changed.
    pub fn review(&mut self, around: &mut Surroundings<'_>) -> Option<GroupRoute> {
        let (now, config) = (around.cx.time(), around.config);
        self.yields.retain(|_, until| *until > now);
        let demand = Demand::of(self, config, around.address);

        // The duplication problem: tunnels rest while the tree brings all that the visitors want.
        let could_be_native = !demand.visitors.is_none() && demand.tree.covers(&demand.visitors);
        let native = could_be_native && self.feeds.is_flowing(Source::Tree);
        let silent = self.feeds.silent_among_flowing(now, demand.visitors.covers(&self.upstream));
        self.mom.designate(now, &config.mom, &demand.providers, around.peers, silent);
        let providers = if native || demand.visitors.is_none() { &[] } else { self.mom.designated() };
        let standby = config.mom.redundancy == Redundancy::Standby;
        let wanted = Wanted {
            tree: !demand.tree.is_none(),
            providers,
            standby,
            native,
            has_visitors: !demand.visitors.is_none(),
        };
        self.feeds.update(now, config.max_skew, &wanted, |peer| around.peers.is_reachable(peer));

        // A tree that has served the visitors stays joined for them until a tunnel has taken over.
        self.bridging =
            native || self.bridging && wanted.has_visitors && !self.feeds.is_served(now, config.max_skew, &wanted);
        if self.bridging && wanted.tree {
            self.upstream = SourceFilter::from_iter([&demand.tree, &demand.visitors]).bounded();
        } else if wanted.tree || !self.feeds.has(Source::Tree) {
            self.upstream = demand.tree.clone().bounded();
        }
        let standby = providers.get(1).filter(|_| standby).map(|peer| (*peer, self.mom.term()));
        self.schedule_measurement(around, could_be_native || self.bridging || self.mom.has_spare());
        self.tell_providers(around, &demand);
        self.tell_subscribers(around);

        let route = demand.route(around, &self.feeds, standby);
        (route != self.route).then(|| {
            self.route.clone_from(&route);
            route
        })
    }

    pub fn abandon(&mut self) {
        self.interests.clear();
        self.subscribers.clear();
    }

    pub fn upstream(&self) -> &SourceFilter {
        &self.upstream
    }

    pub fn is_idle(&self) -> bool {
        self.interests.is_empty() && self.subscribers.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_measurement, self.feeds.deadline(), self.yields.values().min().copied()])
    }

    pub fn view(&self, group: IpAddr) -> view::Group {
        let filters: Vec<SourceFilter> = self.interests.values().map(Tally::filter).collect();
        let wanted: SourceFilter =
            filters.iter().chain(self.subscribers.values().map(|subscriber| &subscriber.filter)).collect();
        let tunnels = |retiring: bool| {
            let peers = self.feeds.tunnels().filter(|(_, is)| *is == retiring).map(|(peer, _)| peer);
            Vec::from_iter(peers.collect::<BTreeSet<IpAddr>>())
        };
        let ready = self.subscribed.iter().copied().filter(|peer| !self.feeds.has(Source::Peer(*peer))).collect();
        view::Group { group, sources: wanted.to_string(), providers: tunnels(false), resigning: tunnels(true), ready }
    }

    /// Traffic is measured only while a decision hangs on it.
    fn schedule_measurement(&mut self, around: &mut Surroundings<'_>, watching: bool) {
        let now = around.cx.time();
        let interval = match self.feeds.handing_over_since() {
            Some(since) => ((now - since) / 8).clamp(FAST_MEASUREMENT, SLOW_MEASUREMENT),
            None if watching => SLOW_MEASUREMENT.min(around.config.mom.native_timeout / 4),
            None => {
                self.next_measurement = None;
                return self.feeds.forget_measurements();
            }
        };
        let due = self.next_measurement.filter(|due| *due > now);
        if due.is_none() {
            around.cx.act(Action::Measure(around.address));
        }
        self.next_measurement = earliest([due, Some(now + interval)]);
    }

    /// Every home agent with a member here stands ready, and the feeds among them forward.
    fn tell_providers(&mut self, around: &mut Surroundings<'_>, demand: &Demand) {
        let peers: BTreeSet<IpAddr> =
            demand.providers.keys().copied().chain(self.feeds.tunnels().map(|(peer, _)| peer)).collect();
        for peer in self.subscribed.difference(&peers) {
            around.peers.unsubscribe(*peer, around.address);
        }
        for peer in &peers {
            let forward = self.feeds.has(Source::Peer(*peer));
            let filter = if forward { &demand.visitors } else { &demand.visitors_in_all };
            around.peers.subscribe(*peer, around.address, filter.clone().bounded(), forward);
        }
        self.subscribed = peers;
    }

    /// MoM's callback. The tunnel stays until the subscriber, having a successor, ends it.
    fn tell_subscribers(&mut self, around: &mut Surroundings<'_>) {
        for (peer, subscriber) in &mut self.subscribers {
            let resigns = subscriber.forward && !self.interests.contains_key(&Interest::Away(*peer));
            if resigns && !subscriber.resigned {
                around.peers.resign(*peer, around.address);
            }
            subscriber.resigned = resigns;
        }
    }
}
