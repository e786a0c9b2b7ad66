//! One (S,G) entry (§4.1.2): the states of its state machines, and the olist that results (§4.1.3).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::pim::{GroupSet, JoinPrune, Message, Metric};

use super::router::Router;
use super::types::{Flow, Key, Members, Timer, TreeTimer};
use crate::context::Context;
use crate::{InterfaceId, Route, Time};

pub(super) struct Entry {
    /// The route in use.
    pub route: Option<Route>,
    pub multipath: Multipath,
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
    pub fn new(key: Key) -> Self {
        let upstream = Upstream::Forwarding;
        let none = BTreeSet::new;
        Self {
            route: None,
            multipath: Multipath::default(),
            upstream,
            rpf_neighbour: None,
            downstream: BTreeMap::new(),
            asserts: BTreeMap::new(),
            refresh: Refresh::default(),
            flow: Flow { source: key.source, incoming: None, routers: none(), lost: none(), state: upstream.name() },
        }
    }
}

#[derive(Default)]
pub(super) struct Multipath {
    /// All of the source's routes, which have equal cost.
    pub routes: Vec<Route>,
    /// A datagram has come by the route in use.
    pub has_delivered: bool,
    /// The route to take if the one in use stays silent.
    pub standby: Option<Route>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Upstream {
    Forwarding,
    Pruned,
    AckPending { retries_left: u32 },
}

impl Upstream {
    pub fn name(self) -> &'static str {
        match self {
            Self::Forwarding => "forwarding",
            Self::Pruned => "pruned",
            Self::AckPending { .. } => "ack-pending",
        }
    }
}

/// Each state holds the largest hold time that was asked for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Downstream {
    PrunePending { holdtime: u16 },
    Pruned { holdtime: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AssertState {
    Winner,
    Loser { winner: Claim },
}

/// An `assert_metric` (§4.6.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Claim {
    pub metric: Metric,
    pub address: IpAddr,
}

/// The router is an Originator while its State Refresh Timer runs.
#[derive(Default)]
pub(super) struct Refresh {
    /// The highest TTL among the source's datagrams.
    pub ttl: u8,
    /// Messages originated since the last with Prune Now.
    pub round: u8,
    pub forwarded: Option<Time>,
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

    pub fn routers(&self) -> impl Iterator<Item = InterfaceId> {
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
