//! PIM dense mode (RFC 3973) for one address family. Section numbers here and below are that RFC's.

mod assert;
mod config;
mod downstream;
mod entry;
mod events;
mod multipath;
mod neighbours;
mod outbox;
mod refresh;
mod router;
mod table;
#[cfg(test)]
mod tests;
mod types;
mod upstream;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::pim::{JoinPrune, Message};
use roamcast_wire::{Mac, SourceFilter};

pub use self::config::PimConfig;
use self::events::Event;
use self::outbox::Outbox;
use self::router::Router;
use self::table::{Questions, Table};
use self::types::{Counts, Key, Members, Timer};
pub(crate) use self::types::{Flow, Output, PimInterface};
use crate::context::Context;
use crate::time::Timers;
use crate::{InterfaceId, Rejection, Routes, Time, stored};

pub(crate) struct Pim {
    table: Table,
    received: Counts,
}

impl Pim {
    pub fn new(config: PimConfig) -> Self {
        let router = Router {
            config: config.bounded(),
            interfaces: BTreeMap::new(),
            timers: Timers::default(),
            outbox: Outbox::default(),
        };
        Self { table: Table::new(router), received: Counts::new() }
    }

    /// On passive interfaces PIM serves members and accepts sources, but has no neighbours.
    pub fn with_passive(mut self, passive: BTreeSet<InterfaceId>) -> Self {
        self.table.router.outbox.passive = passive;
        self
    }

    pub fn set_interface(&mut self, cx: &mut Context, id: InterfaceId, new: Option<PimInterface>) {
        neighbours::set_interface(&mut self.table, cx, id, new);
    }

    pub fn set_route(&mut self, cx: &mut Context, source: IpAddr, routes: Routes) {
        self.table.set_route(cx, source, routes.iter().collect());
    }

    pub fn routes_changed(&mut self) {
        self.table.routes_changed();
    }

    pub fn to_stored(&self) -> impl Iterator<Item = stored::Neighbour> {
        self.table.router.to_stored()
    }

    pub fn neighbours(&self, now: Time) -> impl Iterator<Item = (InterfaceId, IpAddr, Option<Duration>)> {
        self.table.router.neighbours(now)
    }

    pub fn receive(&mut self, cx: &mut Context, id: InterfaceId, from: IpAddr, mac: Mac, message: Message) {
        let Some(interface) =
            self.table.router.interface_for(id, from).filter(|_| !self.table.router.outbox.passive.contains(&id))
        else {
            return cx.reject(Rejection::Unsolicited, format_args!("PIM from {from}, on a link that does not run it"));
        };
        if interface.is_own(from) {
            return;
        }
        *self.received.entry(message.kind()).or_default() += 1;
        match (message, interface.neighbour(from)) {
            (Message::Hello(hello), _) => neighbours::receive_hello(&mut self.table, cx, id, from, mac, hello),
            (message, None) => {
                cx.reject(Rejection::UnknownPeer, format_args!("PIM {} from {from} before a hello", message.kind()));
            }
            (Message::JoinPrune(lists), Some(_)) => self.receive_join_prune(cx, id, &lists),
            (Message::Graft(lists), Some(_)) => self.receive_graft(cx, id, (from, mac), lists),
            (Message::GraftAck(lists), Some(from)) => {
                joined(&lists).for_each(|key| self.table.dispatch(cx, key, id, Event::GraftAck { from }));
            }
            (Message::Assert(assert), Some(from)) => {
                let key = Key { group: assert.group, source: assert.source };
                self.table.dispatch(cx, key, id, Event::Assert { from, metric: assert.metric });
            }
            (Message::StateRefresh(_), Some(_)) if self.table.router.config.state_refresh.is_none() => {
                cx.reject(Rejection::Unsolicited, format_args!("a state refresh from {from}, though that is off"));
            }
            (Message::StateRefresh(refresh), Some(from)) => {
                let key = Key { group: refresh.group, source: refresh.source };
                self.table.dispatch(cx, key, id, Event::StateRefresh { from, refresh });
            }
        }
    }

    /// A sample of the traffic. `mac` and `ttl` are as the datagram arrived.
    pub fn datagram(&mut self, cx: &mut Context, source: IpAddr, group: IpAddr, id: InterfaceId, mac: Mac, ttl: u8) {
        let Some(interface) = self.table.router.interface_for(id, source) else { return };
        let from = interface.neighbour_at(mac);
        self.table.dispatch(cx, Key { group, source }, id, Event::Datagram { from, ttl });
    }

    /// Sets a group's receivers: those on each link, and those that are on none.
    pub fn set_members(
        &mut self,
        cx: &mut Context,
        group: IpAddr,
        mut links: BTreeMap<InterfaceId, SourceFilter>,
        others: SourceFilter,
    ) {
        links.retain(|_, filter| !filter.is_none());
        let members = (!links.is_empty() || !others.is_none()).then_some(Members { links, others });
        if self.table.members.get(&group) == members.as_ref() {
            return;
        }
        match members {
            Some(members) => self.table.members.insert(group, members),
            None => self.table.members.remove(&group),
        };
        let keys: Vec<Key> = self.table.entries_of(group).map(|(key, _)| *key).collect();
        keys.into_iter().for_each(|key| self.table.update(cx, key, |_| {}));
    }

    /// Runs the timers that are due. Forwarding changes come before the messages that make others rely on them.
    pub fn poll(&mut self, cx: &mut Context) -> Vec<Output> {
        while let Some(timer) = self.table.router.timers.pop_due(cx.time()) {
            match timer {
                Timer::Hello(id) => self.table.router.send_periodic_hello(cx, id),
                Timer::TriggeredHello(id) => self.table.router.send_hello(id),
                Timer::NeighbourLiveness(id, address) => neighbours::lose_neighbour(&mut self.table, cx, id, address),
                Timer::Question(source) => drop(self.table.questions.take(source)),
                Timer::Tree(key, timer) => self.table.update(cx, key, |tree| tree.expire(timer)),
            }
        }
        self.table.router.outbox.drain()
    }

    /// When the next poll is due, which is already past while outputs are waiting.
    pub fn deadline(&self) -> Option<Time> {
        if self.table.router.outbox.is_empty() { self.table.router.timers.next() } else { Some(Time::default()) }
    }

    /// Gives up the asserts that this router won and sends goodbye Hellos. One more poll yields those messages.
    pub fn shut_down(&mut self, cx: &mut Context) {
        self.table.update_all(cx, |tree| tree.cancel_asserts());
        for id in self.table.router.interfaces.keys().copied().collect::<Vec<_>>() {
            self.table.router.send_goodbye(id);
        }
        while let Some((&key, _)) = self.table.entries.first_key_value() {
            self.table.remove(key);
        }
        self.table.router.interfaces.clear();
        self.table.router.timers = Timers::default();
        self.table.questions = Questions::default();
    }

    pub fn flows(&self, group: IpAddr) -> impl Iterator<Item = Flow> {
        self.table.entries_of(group).map(|(_, entry)| entry.flow.clone())
    }

    pub fn flow(&self, source: IpAddr, group: IpAddr) -> Option<&Flow> {
        self.table.entries.get(&Key { group, source }).map(|entry| &entry.flow)
    }

    pub fn has(&self, group: IpAddr) -> bool {
        self.table.entries_of(group).next().is_some()
    }

    /// The number of (S,G) entries.
    pub fn len(&self) -> usize {
        self.table.entries.len()
    }

    pub fn sent(&self) -> &Counts {
        &self.table.router.outbox.sent
    }

    pub fn received(&self) -> &Counts {
        &self.received
    }

    fn receive_join_prune(&mut self, cx: &mut Context, id: InterfaceId, lists: &JoinPrune) {
        let Some(interface) = self.table.router.interfaces.get(&id) else { return };
        let (join, prune) = if interface.is_own(lists.upstream_neighbour) {
            (Event::Join, Event::Prune { holdtime: lists.holdtime })
        } else {
            (Event::SeeJoin { to: interface.neighbour(lists.upstream_neighbour) }, Event::SeePrune)
        };
        joined(lists).for_each(|key| self.table.dispatch(cx, key, id, join));
        for set in &lists.groups {
            set.pruned.iter().for_each(|&source| self.table.dispatch(cx, Key { group: set.group, source }, id, prune));
        }
    }

    /// A Graft is a Join that is acknowledged, whatever the state (§4.4.2).
    fn receive_graft(&mut self, cx: &mut Context, id: InterfaceId, sender: (IpAddr, Mac), lists: JoinPrune) {
        let (from, _) = sender;
        if !self.table.router.interfaces.get(&id).is_some_and(|interface| interface.is_own(lists.upstream_neighbour)) {
            return cx.reject(Rejection::Unsolicited, format_args!("a graft from {from} for another router"));
        }
        joined(&lists).for_each(|key| self.table.dispatch(cx, key, id, Event::Join));
        self.table.router.send(id, Some(sender), Message::GraftAck(JoinPrune { upstream_neighbour: from, ..lists }));
    }
}

fn joined(lists: &JoinPrune) -> impl Iterator<Item = Key> {
    lists.groups.iter().flat_map(|set| set.joined.iter().map(|&source| Key { group: set.group, source }))
}
