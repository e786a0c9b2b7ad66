//! One (S,G) entry (§4.1.2): which of its state machines an event goes to, and the olist that results (§4.1.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::pim::{GroupSet, JoinPrune, Message, Metric, StateRefresh};

use super::assert::{AssertState, Claim};
use super::downstream::Downstream;
use super::refresh::Refresh;
use super::upstream::Upstream;
use super::{Flow, Key, Members, Route, Router, Timer};
use crate::InterfaceId;
use crate::context::Context;

pub(super) struct Entry {
    pub route: Option<Route>,
    pub upstream: Upstream,
    /// `RPF'(S)` as the upstream state machine last saw it.
    pub rpf_neighbour: Option<(InterfaceId, IpAddr)>,
    /// An interface that is missing from either map is in NoInfo there.
    pub downstream: BTreeMap<InterfaceId, Downstream>,
    pub asserts: BTreeMap<InterfaceId, AssertState>,
    pub refresh: Refresh,
    pub flow: Flow,
}

impl Entry {
    pub fn new(key: Key, route: Route) -> Self {
        let (upstream, none) = (Upstream::Forwarding, BTreeSet::new);
        Self {
            route: Some(route),
            upstream,
            rpf_neighbour: None,
            downstream: BTreeMap::new(),
            asserts: BTreeMap::new(),
            refresh: Refresh::default(),
            flow: Flow { source: key.source, incoming: None, routers: none(), lost: none(), state: upstream.name() },
        }
    }
}

/// What arrives on an interface for one (S,G). Neighbours are named by the address of their Hellos.
#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Datagram { from_router: bool, ttl: u8 },
    Prune { holdtime: u16 },
    Join,
    SeePrune,
    SeeJoin { to: Option<IpAddr> },
    GraftAck { from: IpAddr },
    Assert { from: IpAddr, metric: Metric },
    StateRefresh { from: IpAddr, refresh: StateRefresh },
}

impl Event {
    /// Whether it could leave a new entry in another state than its first.
    pub fn may_create(&self) -> bool {
        match self {
            Self::Datagram { .. } | Self::Prune { .. } | Self::StateRefresh { .. } => true,
            Self::Assert { metric, .. } => *metric != Metric::INFINITE,
            Self::Join | Self::SeePrune | Self::SeeJoin { .. } | Self::GraftAck { .. } => false,
        }
    }

    pub fn creates(&self, id: InterfaceId, route: &Route) -> bool {
        match self {
            Self::Datagram { from_router, .. } => id == route.interface || *from_router,
            Self::Prune { .. } => id != route.interface,
            _ => self.may_create(),
        }
    }
}

/// §4.8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TreeTimer {
    /// It runs at every router, since a flow that is simply forwarded would have no timer to keep its entry.
    SourceActive,
    StateRefresh,
    GraftRetry,
    Override,
    PruneLimit,
    PrunePending(InterfaceId),
    Prune(InterfaceId),
    Assert(InterfaceId),
}

impl TreeTimer {
    const FIRST: Self = Self::SourceActive;
}

/// An entry, with all that its state machines read and write.
pub(super) struct Tree<'a> {
    pub cx: &'a mut Context,
    pub router: &'a mut Router,
    pub members: Option<&'a Members>,
    pub key: Key,
    pub entry: &'a mut Entry,
}

impl Tree<'_> {
    pub fn start(&mut self) {
        self.keep_alive();
        self.start_upstream();
    }

    pub fn handle(&mut self, id: InterfaceId, event: Event) {
        let upstream = self.rpf_interface() == Some(id);
        match event {
            Event::Datagram { ttl, .. } if upstream => {
                self.keep_alive();
                self.originate(ttl);
                self.prune_again();
            }
            Event::Datagram { from_router: true, .. } => self.hear_rival_datagram(id),
            // A host that has moved and kept its address is no rival forwarder, and an assert would cut its link off.
            Event::Datagram { from_router: false, .. } => {}
            Event::Prune { holdtime } => {
                self.correct_sender(id);
                if !upstream {
                    self.hear_prune(id, holdtime);
                }
            }
            Event::Join => {
                self.correct_sender(id);
                self.unprune(id);
            }
            Event::SeePrune if upstream => self.schedule_override(),
            Event::SeeJoin { to: Some(to) } if self.is_rpf_neighbour(id, to) => self.cancel(TreeTimer::Override),
            Event::GraftAck { from } if self.is_rpf_neighbour(id, from) => self.graft_succeeded(),
            Event::SeePrune | Event::SeeJoin { .. } | Event::GraftAck { .. } => {}
            Event::Assert { from, metric } => {
                self.hear_claim(id, Claim { metric, address: from }, self.router.config.assert_time);
            }
            Event::StateRefresh { from, refresh } => self.hear_refresh(id, from, refresh),
        }
    }

    pub fn expire(&mut self, timer: TreeTimer) {
        match timer {
            TreeTimer::SourceActive => self.stop_originating(),
            TreeTimer::StateRefresh => self.send_own_refresh(),
            TreeTimer::GraftRetry => self.retry_graft(),
            TreeTimer::Override => self.send_override(),
            TreeTimer::PruneLimit => {}
            TreeTimer::PrunePending(id) => self.prune(id),
            TreeTimer::Prune(id) => self.unprune(id),
            TreeTimer::Assert(id) => self.forget_assert(id),
        }
    }

    pub fn reroute(&mut self, route: Option<Route>) {
        let old = self.rpf_interface();
        self.entry.route = route;
        let new = self.rpf_interface();
        if old != new {
            old.into_iter().chain(new).for_each(|id| self.cancel_assert(id));
            new.into_iter().for_each(|id| self.unprune(id));
        }
        self.review_asserts();
        if !self.is_directly_connected() {
            self.stop_originating();
        }
    }

    /// A router that has just started knows of no source, so it could not graft. Flooding lets the link decide anew.
    pub fn neighbour_started(&mut self, id: InterfaceId, address: IpAddr) {
        self.forget_winner(id, address);
        self.unprune(id);
        if self.rpf_interface() == Some(id) && self.is_running(TreeTimer::PruneLimit) {
            self.lift_prune_limit();
        }
    }

    pub fn neighbour_lost(&mut self, id: InterfaceId, address: IpAddr) {
        self.forget_winner(id, address);
        if self.router.neighbour_count(id) == 0 {
            self.forget_interface(id);
        }
    }

    pub fn forget_interface(&mut self, id: InterfaceId) {
        self.unprune(id);
        self.forget_assert(id);
        if self.rpf_interface() == Some(id) {
            self.entry.rpf_neighbour = None;
            self.lift_prune_limit();
        }
    }

    /// Runs the transitions that follow from the olist and `RPF'(S)`, and reports a change of forwarding.
    pub fn settle(&mut self) {
        self.review_upstream();
        let flow = Flow {
            source: self.key.source,
            incoming: self.rpf_interface(),
            routers: self.routers().collect(),
            lost: self.entry.asserts.keys().copied().filter(|id| self.lost_assert(*id)).collect(),
            state: self.entry.upstream.name(),
        };
        let old = &self.entry.flow;
        if old.incoming != flow.incoming {
            self.router.outbox.accepts.insert(self.key, flow.incoming);
        }
        if (old.incoming, &old.routers, &old.lost) != (flow.incoming, &flow.routers, &flow.lost) {
            self.router.outbox.changed.insert(self.key.group);
        }
        self.entry.flow = flow;
    }

    /// Whether the entry may be discarded (§4.1). A Prune that holds for ever has no timer.
    pub fn is_idle(&self) -> bool {
        let next = self.router.timers.keys_from(Timer::Tree(self.key, TreeTimer::FIRST)).next();
        self.entry.downstream.is_empty() && !matches!(next, Some(Timer::Tree(key, _)) if key == self.key)
    }

    /// `olist(S,G) != NULL`.
    pub fn is_wanted(&self) -> bool {
        let admits = |members: &Members| {
            members.others.admits(self.key.source)
                || members.links.iter().any(|(id, filter)| filter.admits(self.key.source) && self.may_forward(*id))
        };
        self.entry.route.is_some() && (self.routers().next().is_some() || self.members.is_some_and(admits))
    }

    fn routers(&self) -> impl Iterator<Item = InterfaceId> {
        self.router.with_neighbours().filter(|id| self.may_forward(*id) && !self.is_pruned(*id))
    }

    pub fn may_forward(&self, id: InterfaceId) -> bool {
        self.could_assert(id) && !self.lost_assert(id)
    }

    pub fn rpf_interface(&self) -> Option<InterfaceId> {
        self.entry.route.map(|route| route.interface)
    }

    pub fn is_directly_connected(&self) -> bool {
        self.entry.route.is_some_and(|route| route.next_hop.is_none())
    }

    pub fn is_rpf_neighbour(&self, id: InterfaceId, address: IpAddr) -> bool {
        self.entry.rpf_neighbour == Some((id, address))
    }

    pub fn keep_alive(&mut self) {
        self.set(TreeTimer::SourceActive, self.router.config.source_lifetime);
    }

    pub fn set(&mut self, timer: TreeTimer, delay: Duration) {
        self.router.timers.set(Timer::Tree(self.key, timer), self.cx.after(delay));
    }

    pub fn cancel(&mut self, timer: TreeTimer) {
        self.router.timers.cancel(Timer::Tree(self.key, timer));
    }

    pub fn time_left(&self, timer: TreeTimer) -> Option<Duration> {
        self.router.timers.get(Timer::Tree(self.key, timer)).map(|end| end - self.cx.time())
    }

    pub fn is_running(&self, timer: TreeTimer) -> bool {
        self.time_left(timer).is_some()
    }

    pub fn send_prune(&mut self, id: InterfaceId, upstream_neighbour: IpAddr, holdtime: u16) {
        let groups = vec![GroupSet { group: self.key.group, joined: vec![], pruned: vec![self.key.source] }];
        self.router.send(id, None, Message::JoinPrune(JoinPrune { upstream_neighbour, holdtime, groups }));
    }
}
