//! The nodes that have been granted replay: this agent's own, and its present and recent visitors.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::{Memberships, SourceFilter, Timestamp};

use super::history::Histories;
use crate::agent::multicast::{Groups, Interest, Interests};
use crate::config::{AgentConfig, Strategy};
use crate::context::Context;
use crate::replay::retention;
use crate::stored::{self, Key};
use crate::time::Timers;
use crate::{Datagram, RateLimit, Time};

/// The most changes of one group's filter that are remembered. Forgetting the oldest only withholds datagrams.
const MAX_FILTERS: usize = 8;
/// How often a node may start a replay, after a burst that allows for two of each of its groups.
const START_INTERVAL: Duration = Duration::from_millis(5);
const START_BURST: u32 = 400;

#[derive(Default)]
pub(crate) struct Grants {
    nodes: BTreeMap<IpAddr, Grant>,
    expiries: Timers<IpAddr>,
    pub histories: Histories,
}

/// What an accepted registration says of replay.
pub(crate) struct Terms {
    pub home_agent: IpAddr,
    pub replay: Duration,
    pub groups: Memberships,
    pub id: Timestamp,
    pub expires: Time,
}

pub(crate) struct Grant {
    pub home_agent: IpAddr,
    /// The latest identification accepted from the node.
    pub last_id: Timestamp,
    /// Finding a place takes a search of the history.
    pub starts: RateLimit,
    replay: Duration,
    /// Each group's filters, oldest first, with the time since which the node has had each.
    groups: BTreeMap<IpAddr, Vec<(Time, SourceFilter)>>,
    interests: Interests,
}

impl Grants {
    pub fn get(&self, node: IpAddr) -> Option<&Grant> {
        self.nodes.get(&node)
    }

    pub fn get_mut(&mut self, node: IpAddr) -> Option<&mut Grant> {
        self.nodes.get_mut(&node)
    }

    /// A home agent joins the tree for its nodes' groups. A foreign agent records those that it has anyway.
    pub fn grant(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups, node: IpAddr, terms: Terms) {
        let Terms { home_agent, replay, id, expires, .. } = terms;
        let is_home = home_agent == config.address;
        let mut old = self.take(cx, node);
        let mut filters = BTreeMap::new();
        let mut interests = Interests::new();
        for (group, filter) in terms.groups {
            let is_here = is_home || config.strategy_of(group) != Strategy::Bidirectional;
            if !is_here || !group.is_multicast() || config.is_scoped(group) || !groups.reserve(config, group) {
                continue;
            }
            let mut own = old.as_mut().and_then(|old| old.groups.get(&group).cloned()).unwrap_or_default();
            if own.last().is_none_or(|(_, last)| *last != filter) {
                own.push((cx.time(), filter.clone()));
                own.drain(..own.len().saturating_sub(MAX_FILTERS));
            }
            filters.insert(group, own);
            interests.push((group, Interest::History { joins: is_home }, filter));
            self.histories.add_node(cx.time(), group, replay);
        }
        // A request may have overtaken the registration.
        let last_id = old
            .as_ref()
            .map(|old| old.last_id)
            .filter(|last| last.is_after(id) && last.is_within(config.replay_window, id));
        let starts = old.as_ref().map_or(RateLimit::new(START_INTERVAL, START_BURST), |old| old.starts);
        let mut held = old.map(|old| self.release(old)).unwrap_or_default();
        groups.replace(&mut held, interests);
        self.nodes.insert(
            node,
            Grant { home_agent, last_id: last_id.unwrap_or(id), starts, replay, groups: filters, interests: held },
        );
        self.expiries.set(node, expires);
    }

    pub fn end(&mut self, cx: &mut Context, groups: &mut Groups, node: IpAddr) {
        if self.nodes.contains_key(&node)
            && let Some(grant) = self.take(cx, node)
        {
            groups.replace(&mut self.release(grant), Interests::new());
        }
    }

    /// A visitor has moved on. It may yet ask for the history, which goes on for as long as the tree brings it.
    pub fn see_off(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups, node: IpAddr) {
        let Some(grant) = self.nodes.get_mut(&node).filter(|grant| grant.home_agent != config.address) else { return };
        let staying = |(group, _, filter): &(IpAddr, Interest, SourceFilter)| {
            let joins = groups.get(*group).is_some_and(|group| !group.upstream().is_none());
            (*group, Interest::History { joins }, filter.clone())
        };
        let interests = grant.interests.iter().map(staying).collect();
        groups.replace(&mut grant.interests, interests);
        self.expiries.set(node, cx.after(retention(grant.replay)));
        cx.touch(Key::Replay(node));
    }

    pub fn poll(&mut self, cx: &mut Context, groups: &mut Groups) {
        while let Some(node) = self.expiries.pop_due(cx.time()) {
            self.end(cx, groups, node);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.expiries.next()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.nodes.keys().copied().map(Key::Replay)
    }

    pub fn to_stored(&self, cx: &Context, node: IpAddr) -> Option<Box<stored::Replay>> {
        let grant = self.nodes.get(&node)?;
        Some(Box::new(stored::Replay {
            home_agent: grant.home_agent,
            milliseconds: grant.replay.as_millis() as u64,
            id: grant.last_id.0,
            expires: cx.on_wall_clock(self.expiries.get(node)?),
            groups: grant.interests.iter().map(|(group, _, filter)| (*group, filter.into())).collect(),
        }))
    }

    /// The histories start afresh, but the node has had its groups all along and may get them from another agent.
    pub fn restore(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        groups: &mut Groups,
        node: IpAddr,
        known: stored::Replay,
    ) {
        let replay = Duration::from_millis(known.milliseconds).min(config.replay.longest);
        let Some(expires) = cx.ahead(known.expires).filter(|_| !replay.is_zero()) else { return };
        let memberships = stored::memberships(known.groups);
        let terms =
            Terms { home_agent: known.home_agent, replay, groups: memberships, id: Timestamp(known.id), expires };
        self.grant(cx, config, groups, node, terms);
        let filters = self.nodes.get_mut(&node).into_iter().flat_map(|grant| grant.groups.values_mut()).flatten();
        filters.for_each(|(since, _)| *since = Time::default());
    }

    fn take(&mut self, cx: &mut Context, node: IpAddr) -> Option<Grant> {
        cx.touch(Key::Replay(node));
        self.expiries.cancel(node);
        self.nodes.remove(&node)
    }

    fn release(&mut self, grant: Grant) -> Interests {
        grant.groups.keys().for_each(|group| self.histories.remove_node(*group, grant.replay));
        grant.interests
    }
}

impl Grant {
    pub fn has(&self, group: IpAddr) -> bool {
        self.groups.contains_key(&group)
    }

    /// Whether the node wanted the datagram's source when it was sent, and still does.
    pub fn admits(&self, datagram: &Datagram) -> bool {
        let filters = self.groups.get(&datagram.group).map(Vec::as_slice).unwrap_or_default();
        let then = filters.iter().rfind(|(since, _)| *since <= datagram.mark.at);
        [then, filters.last()].iter().all(|own| own.is_some_and(|(_, filter)| filter.admits(datagram.source)))
    }
}
