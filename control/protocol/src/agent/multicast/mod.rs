//! The agent's table of groups.
//!
//! Members, visitors and peers each have an [`interest`] in a [`group`]. When their sum, the [`demand`], changes, the
//! group is reviewed: its [`strategy`] chooses [`feeds`], and its route follows from those and the demand.

mod demand;
mod feeds;
mod group;
mod interest;
pub(crate) mod strategy;
mod subscribers;
mod upstreams;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::peer::Record;
use roamcast_wire::{Family, SourceFilter};

use self::group::{Group, Review};
pub(crate) use self::interest::{ANONYMOUS, Interest, Interests};
use self::strategy::locality::Visits;
use super::peer::{Peers, Subscription};
use crate::config::AgentConfig;
use crate::config::upstream::Way;
use crate::context::Context;
use crate::forwarding::{Feed, FeedRoute, Hop, Ttl, to};
use crate::membership::Reporter;
use crate::pim::Pim;
use crate::stored::Key;
use crate::time::{Timers, earliest, seconds};
use crate::{Action, InterfaceId, Listeners, Rejection, Time};

#[derive(Default)]
pub(crate) struct Groups {
    /// Boxed, since about half of a map's slots stay empty.
    groups: BTreeMap<IpAddr, Box<Group>>,
    /// Groups that are only routed through. Anyone can send to a group, so they count against PIM's limit instead.
    only_routed: BTreeSet<IpAddr>,
    changed: BTreeSet<IpAddr>,
    timers: Timers<IpAddr>,
    /// The memberships that IGMP or MLD reports, by group and link.
    members: BTreeMap<(IpAddr, InterfaceId), SourceFilter>,
    /// When each subscription here runs out, by peer and group.
    subscriptions: Timers<(IpAddr, IpAddr)>,
    /// No subscription runs out before this.
    pub subscriptions_kept_until: Time,
    listeners: Listeners,
    has_default_route: bool,
    /// The agent is home to some node.
    pub has_nodes: bool,
    visits: Visits,
    /// They join each uplink's tree when the agent is a proxy.
    pub reporters: BTreeMap<InterfaceId, Reporter>,
    /// Joins the tree when the agent is a PIM router.
    pub pim: Option<Pim>,
    /// For each link, the groups whose visitors are yet to be told of another forwarder.
    pub new_forwarders: BTreeMap<InterfaceId, Vec<(IpAddr, IpAddr)>>,
}

impl Groups {
    pub fn new(config: &AgentConfig) -> Self {
        let further =
            config.upstreams.iter().filter_map(|rule| if let Way::Interface(id) = rule.way { Some(id) } else { None });
        Self {
            reporters: further.chain([InterfaceId::UPLINK]).map(|uplink| (uplink, Reporter::default())).collect(),
            pim: config.pim.map(|pim| Pim::new(pim).with_passive(config.passive.clone())),
            ..Self::default()
        }
    }

    pub fn reporter(&mut self, uplink: InterfaceId) -> &mut Reporter {
        self.reporters.entry(uplink).or_default()
    }

    pub fn has_room(&self, config: &AgentConfig, interests: &Interests) -> bool {
        let new: BTreeSet<IpAddr> =
            interests.iter().map(|(group, ..)| *group).filter(|group| !self.contains(*group)).collect();
        new.is_empty() || self.len() + new.len() <= config.limits.groups
    }

    pub fn contains(&self, group: IpAddr) -> bool {
        self.groups.contains_key(&group) && !self.only_routed.contains(&group)
    }

    pub fn len(&self) -> usize {
        self.groups.len() - self.only_routed.len()
    }

    pub fn note_routed(&mut self, group: IpAddr) {
        if let Entry::Vacant(place) = self.groups.entry(group) {
            place.insert(Box::default());
            self.only_routed.insert(group);
        }
        self.changed.insert(group);
    }

    /// [`Groups::reserve`] for a host on a link. Anyone can report, so the last eighth is kept for nodes and peers.
    pub fn reserve_for_host(&mut self, config: &AgentConfig, group: IpAddr) -> bool {
        let has_keys = self.has_nodes || !config.peers.is_empty();
        let limit = config.limits.groups - if has_keys { config.limits.groups / 8 } else { 0 };
        (self.len() < limit || self.contains(group)) && self.reserve(config, group)
    }

    /// Keeps a place for a group until the next poll.
    pub fn reserve(&mut self, config: &AgentConfig, group: IpAddr) -> bool {
        let has_room = self.len() < config.limits.groups || self.contains(group);
        if has_room {
            self.only_routed.remove(&group);
            self.groups.entry(group).or_default();
            self.changed.insert(group);
        }
        has_room
    }

    /// Replaces one node's interests. The cost does not depend on how many others share them.
    pub fn replace(&mut self, held: &mut Interests, new: Interests) {
        for (group, interest, filter) in &new {
            if self.groups.entry(*group).or_default().add(interest.clone(), filter) {
                self.changed.insert(*group);
            }
        }
        for (group, interest, filter) in std::mem::replace(held, new) {
            self.update(group, |group| group.remove(interest, &filter));
        }
    }

    /// Ends the interests of a node that has moved away.
    pub fn depart(&mut self, held: &mut Interests) {
        for (group, interest, filter) in held.iter() {
            if let Interest::Visitor { link, .. } = interest {
                self.note_departure(*group, *link, filter);
            }
        }
        self.replace(held, Interests::new());
    }

    pub fn note_departure(&mut self, group: IpAddr, link: InterfaceId, filter: &SourceFilter) {
        self.update(group, |group| {
            group.strategy.locality.note_departure(link, filter);
            true
        });
    }

    pub fn get(&self, group: IpAddr) -> Option<&Group> {
        self.groups.get(&group).map(Box::as_ref)
    }

    pub fn members(&self, group: IpAddr, link: InterfaceId) -> Option<&SourceFilter> {
        self.members.get(&(group, link))
    }

    /// The keys of the stored subscriptions and members, in order.
    pub fn interest_keys(&self) -> impl Iterator<Item = Key> {
        let first = (Family::V4.unspecified(), Family::V4.unspecified());
        let subscriptions = self.subscriptions.keys_from(first).map(|(peer, group)| Key::Subscription(peer, group));
        let members = self.members.keys().map(|(group, link)| Key::Members(*group, *link));
        subscriptions.chain(members)
    }

    pub fn forwarder(&self, group: IpAddr) -> Option<IpAddr> {
        self.groups.get(&group)?.forwarder
    }

    pub fn has_visitors_on(&self, group: IpAddr, link: InterfaceId) -> bool {
        self.groups.get(&group).is_some_and(|group| group.has_visitors_on(link))
    }

    pub fn set_members(&mut self, cx: &mut Context, link: InterfaceId, group: IpAddr, filter: SourceFilter) {
        if *self.members(group, link).unwrap_or(&SourceFilter::NONE) != filter {
            cx.touch(Key::Members(group, link));
        }
        let interest = |filter: SourceFilter| (group, Interest::Member(link), filter);
        let mut held: Interests = self.members.remove(&(group, link)).map(interest).into_iter().collect();
        if filter.is_none() {
            return self.replace(&mut held, Interests::new());
        }
        if held.is_empty() {
            self.update(group, |group| group.strategy.locality.note_return(link));
        }
        self.members.insert((group, link), filter.clone());
        self.replace(&mut held, vec![interest(filter)]);
    }

    pub fn set_listeners(&mut self, listeners: Listeners) {
        for listeners in [&self.listeners, &listeners] {
            let groups = listeners.values().flat_map(|groups| groups.keys());
            self.changed.extend(groups.filter(|group| self.groups.contains_key(group)));
        }
        self.listeners = listeners;
    }

    /// Changes a group that exists; `change` says whether that may matter.
    pub fn update(&mut self, address: IpAddr, change: impl FnOnce(&mut Group) -> bool) {
        if self.groups.get_mut(&address).is_some_and(|group| change(group)) {
            self.changed.insert(address);
        }
    }

    /// Acts on a peer's record.
    pub fn receive(&mut self, cx: &mut Context, config: &AgentConfig, peer: IpAddr, record: Record) {
        match record {
            Record::Subscribe { group, .. } if Family::of(group) != config.family() => {
                cx.reject(Rejection::Refused, format_args!("{peer} subscribes to {group}, which is of another family"));
            }
            Record::Subscribe { group, .. } if !config.may_subscribe(peer, group) => {
                cx.reject(
                    Rejection::Refused,
                    format_args!("{peer} subscribes to {group}, beyond its agent.peer's groups"),
                );
            }
            Record::Subscribe { group, .. } if !self.contains(group) && !self.reserve(config, group) => {
                cx.reject(Rejection::TableFull, format_args!("{peer} subscribes to {group}, beyond limits.groups"));
            }
            Record::Subscribe { group, filter, forward, callback, for_site, lifetime } => {
                self.subscriptions.set((peer, group), cx.after(seconds(lifetime)));
                let subscription = Subscription { filter, forward, callback, for_site };
                if !self.get(group).is_some_and(|group| group.subscribers.has(peer, &subscription)) {
                    cx.touch(Key::Subscription(peer, group));
                }
                self.update(group, |group| group.subscribers.subscribe(peer, subscription));
            }
            Record::Unsubscribe { group } => self.unsubscribe(cx, peer, group),
            Record::Resign { group } => self.update(group, |group| group.strategy.mom.resign(peer)),
            Record::Moved { .. } | Record::HandOver { .. } => {}
        }
    }

    /// Ends the subscriptions of a peer that has restarted, and so no longer knows of them.
    pub fn forget(&mut self, cx: &mut Context, peer: IpAddr) {
        for group in self.subscribed_by(peer).collect::<Vec<_>>() {
            self.unsubscribe(cx, peer, group);
        }
    }

    /// Turns the tunnels of a peer to where a NAT shows it now.
    pub fn follow(&mut self, peer: IpAddr) {
        self.changed.extend(self.subscribed_by(peer).collect::<Vec<_>>());
    }

    /// Asks the uplinks and the upstream peers for every group, as if they had never been asked.
    pub fn repeat_requests(&mut self, cx: &mut Context) {
        self.reporters.values_mut().for_each(|reporter| reporter.restart(cx.time()));
        for (address, group) in &self.groups {
            cx.stats.tree_joins += u64::from(!group.upstream().is_none());
            self.changed.extend(group.has_providers().then_some(address));
        }
    }

    pub fn clear(&mut self) {
        self.groups.values_mut().for_each(|group| group.abandon());
        self.changed.extend(self.groups.keys());
    }

    /// Works out the groups that have changed, and returns their new forwarding.
    pub fn poll(&mut self, cx: &mut Context, config: &AgentConfig, peers: &mut Peers) -> Vec<Action> {
        let mut changes = Vec::new();
        if self.pim.is_none() && !std::mem::replace(&mut self.has_default_route, true) {
            // RFC 4605 §4.2: a source on a link reaches the tree whether or not anyone here listens.
            let uplink = to(Hop::Link(InterfaceId::UPLINK));
            changes.push(Action::Group(
                None,
                vec![FeedRoute { keep: true, ..FeedRoute::new(Feed::Local, Ttl::Decrement, uplink) }],
            ));
        }
        while cx.time() >= self.subscriptions_kept_until
            && let Some((peer, group)) = self.subscriptions.pop_due(cx.time())
        {
            self.unsubscribe(cx, peer, group);
        }
        while let Some(address) = self.timers.pop_due(cx.time()) {
            // The measurement's answer triggers the review.
            if !self.changed.contains(&address)
                && self.groups.get(&address).is_some_and(|group| group.is_measurement_due(cx.time()))
            {
                cx.act(Action::Measure(address));
            } else {
                self.changed.insert(address);
            }
        }
        self.changed.append(&mut peers.affected_groups);

        while let Some(address) = self.changed.pop_first() {
            let Some(group) = self.groups.get_mut(&address) else { continue };
            let strategy = config.strategy_of(address);
            let was_joined = !group.upstream().is_none();
            let listeners = &self.listeners;
            let visits = &mut self.visits;
            let new_forwarders = &mut self.new_forwarders;
            let pim = self.pim.as_mut();
            let mut review = Review { address, strategy, pim, cx, config, peers, listeners, visits, new_forwarders };
            if let Some(route) = group.review(&mut review) {
                changes.push(Action::Group(Some(address), route));
                cx.touch(Key::Feeds(address));
            }
            for (uplink, reporter) in self.reporters.iter_mut().filter(|_| self.pim.is_none()) {
                reporter.set(cx.time(), address, group.reported(*uplink));
            }
            cx.stats.tree_joins += u64::from(!was_joined && !group.upstream().is_none());
            cx.stats.tree_leaves += u64::from(was_joined && group.upstream().is_none());
            match group.deadline() {
                Some(deadline) => self.timers.set(address, deadline),
                None => self.timers.cancel(address),
            }
            self.only_routed.remove(&address);
            if group.is_idle() && self.pim.as_ref().is_some_and(|pim| pim.has(address)) {
                self.only_routed.insert(address);
            } else if group.is_idle() {
                self.timers.cancel(address);
                self.groups.remove(&address);
            }
        }
        changes
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.timers.next(),
            self.subscriptions.next().map(|next| next.max(self.subscriptions_kept_until)),
            earliest(self.reporters.values().map(Reporter::deadline)),
            self.pim.as_ref().and_then(Pim::deadline),
        ])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&IpAddr, &Group)> {
        self.groups.iter().map(|(address, group)| (address, group.as_ref()))
    }

    pub fn subscribed_by(&self, peer: IpAddr) -> impl Iterator<Item = IpAddr> {
        let first = (peer, Family::V4.unspecified());
        self.subscriptions.keys_from(first).take_while(move |(other, _)| *other == peer).map(|(_, group)| group)
    }

    pub fn unsubscribe(&mut self, cx: &mut Context, peer: IpAddr, group: IpAddr) {
        cx.touch(Key::Subscription(peer, group));
        self.subscriptions.cancel((peer, group));
        self.update(group, |group| group.subscribers.unsubscribe(peer));
    }
}
