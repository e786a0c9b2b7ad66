//! PIM dense mode (RFC 3973) for one address family. Section numbers here and below are that RFC's.

mod assert;
mod config;
mod downstream;
mod neighbours;
mod outbox;
mod refresh;
mod routes;
#[cfg(test)]
mod tests;
mod tree;
mod upstream;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_wire::pim::{JoinPrune, Message};
use roamcast_wire::{Mac, SourceFilter};

pub use self::config::PimConfig;
use self::neighbours::Interface;
use self::outbox::Outbox;
use self::routes::{Questions, Source};
use self::tree::{Entry, Event, Tree, TreeTimer};
use crate::context::Context;
use crate::time::Timers;
use crate::{InterfaceId, Rejection, Time};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PimInterface {
    /// What messages are sent from: for IPv6, the link-local address.
    pub address: IpAddr,
    /// The interface's own addresses. Those of the other family are ignored.
    pub prefixes: Vec<IpNet>,
}

/// The unicast route to a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub interface: InterfaceId,
    /// `None` if the source is directly connected.
    pub next_hop: Option<IpAddr>,
    pub prefix_len: u8,
    pub preference: u32,
    pub metric: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Output {
    /// With no `to`, it goes to ALL-PIM-ROUTERS. A farewell's `from` may be an address that the interface has lost.
    Send { interface: InterfaceId, from: IpAddr, to: Option<(IpAddr, Mac)>, message: Message },
    /// To be answered with [`Pim::set_route`].
    FindRoute(IpAddr),
    /// The group's [`Pim::flows`] are forwarded differently.
    Changed(IpAddr),
    /// The RPF interface, or `None` once the entry or its route is gone.
    Accept { source: IpAddr, group: IpAddr, interface: Option<InterfaceId> },
}

/// How one source's datagrams to a group are forwarded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    pub source: IpAddr,
    pub incoming: Option<InterfaceId>,
    /// Where downstream routers want them.
    pub routers: BTreeSet<InterfaceId>,
    /// Where another router won the assert, and serves the local members too.
    pub lost: BTreeSet<InterfaceId>,
    /// The upstream state: `forwarding`, `pruned` or `ack-pending`.
    pub state: &'static str,
}

/// Messages by [`Message::kind`].
pub(crate) type Counts = BTreeMap<&'static str, u64>;

pub(crate) struct Pim {
    router: Router,
    entries: BTreeMap<Key, Entry>,
    /// Only those that have entries.
    sources: BTreeMap<IpAddr, Source>,
    questions: Questions,
    members: BTreeMap<IpAddr, Members>,
    received: Counts,
}

/// What all (S,G) entries share (§4.1.1).
struct Router {
    config: PimConfig,
    interfaces: BTreeMap<InterfaceId, Interface>,
    timers: Timers<Timer>,
    outbox: Outbox,
}

/// An (S,G), ordered so that a group's entries are adjacent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    group: IpAddr,
    source: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Hello(InterfaceId),
    TriggeredHello(InterfaceId),
    NeighbourLiveness(InterfaceId, IpAddr),
    Question(IpAddr),
    Tree(Key, TreeTimer),
}

#[derive(PartialEq, Eq)]
struct Members {
    links: BTreeMap<InterfaceId, SourceFilter>,
    others: SourceFilter,
}

impl Pim {
    pub fn new(config: PimConfig) -> Self {
        Self {
            router: Router {
                config: config.bounded(),
                interfaces: BTreeMap::new(),
                timers: Timers::default(),
                outbox: Outbox::default(),
            },
            entries: BTreeMap::new(),
            sources: BTreeMap::new(),
            questions: Questions::default(),
            members: BTreeMap::new(),
            received: Counts::new(),
        }
    }

    /// On these it serves members and takes sources, and has no neighbours.
    pub fn with_passive(mut self, passive: BTreeSet<InterfaceId>) -> Self {
        self.router.outbox.passive = passive;
        self
    }

    pub fn receive(&mut self, cx: &mut Context, id: InterfaceId, from: IpAddr, mac: Mac, message: Message) {
        let Some(interface) = self.router.interface_for(id, from).filter(|_| !self.router.outbox.passive.contains(&id))
        else {
            return cx.reject(Rejection::Unsolicited, format_args!("PIM from {from}, on a link that does not run it"));
        };
        if interface.is_own(from) {
            return;
        }
        *self.received.entry(message.kind()).or_default() += 1;
        match (message, interface.neighbour(from)) {
            (Message::Hello(hello), _) => self.hear_hello(cx, id, from, mac, hello),
            (message, None) => {
                cx.reject(Rejection::UnknownPeer, format_args!("PIM {} from {from} before a hello", message.kind()));
            }
            (Message::JoinPrune(lists), Some(_)) => self.hear_join_prune(cx, id, &lists),
            (Message::Graft(lists), Some(_)) => self.hear_graft(cx, id, (from, mac), lists),
            (Message::GraftAck(lists), Some(from)) => {
                joined(&lists).for_each(|key| self.dispatch(cx, key, id, Event::GraftAck { from }));
            }
            (Message::Assert(assert), Some(from)) => {
                let key = Key { group: assert.group, source: assert.source };
                self.dispatch(cx, key, id, Event::Assert { from, metric: assert.metric });
            }
            (Message::StateRefresh(_), Some(_)) if self.router.config.state_refresh.is_none() => {
                cx.reject(Rejection::Unsolicited, format_args!("a state refresh from {from}, though that is off"));
            }
            (Message::StateRefresh(refresh), Some(from)) => {
                let key = Key { group: refresh.group, source: refresh.source };
                self.dispatch(cx, key, id, Event::StateRefresh { from, refresh });
            }
        }
    }

    /// A sample of the traffic. `mac` and `ttl` are as the datagram arrived.
    pub fn datagram(&mut self, cx: &mut Context, source: IpAddr, group: IpAddr, id: InterfaceId, mac: Mac, ttl: u8) {
        let Some(interface) = self.router.interface_for(id, source) else { return };
        let from_router = interface.has_neighbour_at(mac);
        self.dispatch(cx, Key { group, source }, id, Event::Datagram { from_router, ttl });
    }

    /// The receivers on each link, and those that are on none.
    pub fn set_members(
        &mut self,
        cx: &mut Context,
        group: IpAddr,
        mut links: BTreeMap<InterfaceId, SourceFilter>,
        others: SourceFilter,
    ) {
        links.retain(|_, filter| !filter.is_none());
        let members = (!links.is_empty() || !others.is_none()).then_some(Members { links, others });
        if self.members.get(&group) == members.as_ref() {
            return;
        }
        match members {
            Some(members) => self.members.insert(group, members),
            None => self.members.remove(&group),
        };
        let keys: Vec<Key> = self.entries_of(group).map(|(key, _)| *key).collect();
        keys.into_iter().for_each(|key| self.update(cx, key, |_| {}));
    }

    /// Runs the timers that are due. Forwarding changes come before the messages that make others rely on them.
    pub fn poll(&mut self, cx: &mut Context) -> Vec<Output> {
        while let Some(timer) = self.router.timers.pop_due(cx.time()) {
            match timer {
                Timer::Hello(id) => self.router.send_periodic_hello(cx, id),
                Timer::TriggeredHello(id) => self.router.send_hello(id),
                Timer::NeighbourLiveness(id, address) => self.lose_neighbour(cx, id, address),
                Timer::Question(source) => drop(self.questions.take(source)),
                Timer::Tree(key, timer) => self.update(cx, key, |tree| tree.expire(timer)),
            }
        }
        self.router.outbox.drain()
    }

    /// Already past while outputs are waiting.
    pub fn deadline(&self) -> Option<Time> {
        if self.router.outbox.is_empty() { self.router.timers.next() } else { Some(Time::default()) }
    }

    /// Gives up the asserts that it won and takes leave. One more poll yields the farewells.
    pub fn shut_down(&mut self, cx: &mut Context) {
        self.update_all(cx, |tree| tree.cancel_asserts());
        for id in self.router.interfaces.keys().copied().collect::<Vec<_>>() {
            self.router.send_goodbye(id);
        }
        while let Some((&key, _)) = self.entries.first_key_value() {
            self.remove(key);
        }
        self.router.interfaces.clear();
        self.router.timers = Timers::default();
        self.questions = Questions::default();
    }

    pub fn flows(&self, group: IpAddr) -> impl Iterator<Item = Flow> {
        self.entries_of(group).map(|(_, entry)| entry.flow.clone())
    }

    pub fn flow(&self, source: IpAddr, group: IpAddr) -> Option<&Flow> {
        self.entries.get(&Key { group, source }).map(|entry| &entry.flow)
    }

    pub fn has(&self, group: IpAddr) -> bool {
        self.entries_of(group).next().is_some()
    }

    /// The number of (S,G) entries.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn sent(&self) -> &Counts {
        &self.router.outbox.sent
    }

    pub fn received(&self) -> &Counts {
        &self.received
    }

    fn hear_join_prune(&mut self, cx: &mut Context, id: InterfaceId, lists: &JoinPrune) {
        let Some(interface) = self.router.interfaces.get(&id) else { return };
        let (join, prune) = if interface.is_own(lists.upstream_neighbour) {
            (Event::Join, Event::Prune { holdtime: lists.holdtime })
        } else {
            (Event::SeeJoin { to: interface.neighbour(lists.upstream_neighbour) }, Event::SeePrune)
        };
        joined(lists).for_each(|key| self.dispatch(cx, key, id, join));
        for set in &lists.groups {
            set.pruned.iter().for_each(|&source| self.dispatch(cx, Key { group: set.group, source }, id, prune));
        }
    }

    /// A Graft is a Join that is acknowledged, whatever the state (§4.4.2).
    fn hear_graft(&mut self, cx: &mut Context, id: InterfaceId, sender: (IpAddr, Mac), lists: JoinPrune) {
        let (from, _) = sender;
        if !self.router.interfaces.get(&id).is_some_and(|interface| interface.is_own(lists.upstream_neighbour)) {
            return cx.reject(Rejection::Unsolicited, format_args!("a graft from {from} for another router"));
        }
        joined(&lists).for_each(|key| self.dispatch(cx, key, id, Event::Join));
        self.router.send(id, Some(sender), Message::GraftAck(JoinPrune { upstream_neighbour: from, ..lists }));
    }

    fn entries_of(&self, group: IpAddr) -> impl Iterator<Item = (&Key, &Entry)> {
        let first = Key { group, source: IpAddr::from([0; 4]) };
        self.entries.range(first..).take_while(move |(key, _)| key.group == group)
    }

    /// Changes an entry, draws the consequences, and discards it if nothing is left of it.
    fn update(&mut self, cx: &mut Context, key: Key, change: impl FnOnce(&mut Tree<'_>)) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        let mut tree = Tree { cx, router: &mut self.router, members: self.members.get(&key.group), key, entry };
        change(&mut tree);
        tree.settle();
        if tree.is_idle() {
            self.remove(key);
        }
    }

    fn update_all(&mut self, cx: &mut Context, change: impl Fn(&mut Tree<'_>)) {
        let keys: Vec<Key> = self.entries.keys().copied().collect();
        keys.into_iter().for_each(|key| self.update(cx, key, &change));
    }
}

fn joined(lists: &JoinPrune) -> impl Iterator<Item = Key> {
    lists.groups.iter().flat_map(|set| set.joined.iter().map(|&source| Key { group: set.group, source }))
}
