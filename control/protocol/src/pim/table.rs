//! The table of (S,G) entries, with the routes to sources and the events that wait for a route.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::entry::{Entry, Tree};
use super::events::Event;
use super::router::Router;
use super::types::{Key, Members, Timer};
use crate::context::Context;
use crate::{InterfaceId, Rejection, Route};

/// How long events wait for a route lookup whose answer should have come at once.
const ROUTE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Source {
    routes: Vec<Route>,
    groups: BTreeSet<IpAddr>,
}

type Waiting = (Key, InterfaceId, Event);

#[derive(Default)]
pub(super) struct Questions {
    by_source: BTreeMap<IpAddr, Vec<Waiting>>,
    events: usize,
}

impl Questions {
    pub fn take(&mut self, source: IpAddr) -> Vec<Waiting> {
        let waiting = self.by_source.remove(&source).unwrap_or_default();
        self.events -= waiting.len();
        waiting
    }
}

pub(super) struct Table {
    pub router: Router,
    pub entries: BTreeMap<Key, Entry>,
    pub members: BTreeMap<IpAddr, Members>,
    pub questions: Questions,
    /// The sources that have entries.
    pub sources: BTreeMap<IpAddr, Source>,
}

impl Table {
    pub fn new(router: Router) -> Self {
        Self {
            router,
            entries: BTreeMap::new(),
            members: BTreeMap::new(),
            questions: Questions::default(),
            sources: BTreeMap::new(),
        }
    }

    pub fn entries_of(&self, group: IpAddr) -> impl Iterator<Item = (&Key, &Entry)> {
        let first = Key { group, source: IpAddr::from([0; 4]) };
        self.entries.range(first..).take_while(move |(key, _)| key.group == group)
    }

    /// Changes an entry, runs the resulting transitions, and discards it if nothing is left of it.
    pub fn update(&mut self, cx: &mut Context, key: Key, change: impl FnOnce(&mut Tree<'_>)) {
        let Some(entry) = self.entries.get_mut(&key) else { return };
        let mut tree = Tree { cx, router: &mut self.router, members: self.members.get(&key.group), key, entry };
        change(&mut tree);
        tree.settle();
        if tree.is_idle() {
            self.remove(key);
        }
    }

    pub fn update_all(&mut self, cx: &mut Context, change: impl Fn(&mut Tree<'_>)) {
        let keys: Vec<Key> = self.entries.keys().copied().collect();
        keys.into_iter().for_each(|key| self.update(cx, key, &change));
    }

    /// A route through an interface that does not run PIM counts as none.
    pub fn set_route(&mut self, cx: &mut Context, source: IpAddr, mut routes: Vec<Route>) {
        routes.retain(|route| self.router.interface_for(route.interface, source).is_some());
        if let Some(known) = self.sources.get_mut(&source).filter(|known| known.routes != routes) {
            known.routes.clone_from(&routes);
            for group in known.groups.clone() {
                self.update(cx, Key { group, source }, |tree| tree.set_routes(&routes));
            }
        }
        self.router.timers.cancel(Timer::Question(source));
        for (key, id, event) in self.questions.take(source) {
            self.apply(cx, key, id, event, &routes);
        }
    }

    pub fn routes_changed(&mut self) {
        self.router.outbox.questions.extend(self.sources.keys());
    }

    /// Looks the routes up again after an interface change. One that still has its interface serves meanwhile.
    pub fn review_routes(&mut self, cx: &mut Context) {
        let known: Vec<_> = self.sources.iter().map(|(address, source)| (*address, source.routes.clone())).collect();
        known.into_iter().for_each(|(source, routes)| self.set_route(cx, source, routes));
        self.routes_changed();
    }

    pub fn dispatch(&mut self, cx: &mut Context, key: Key, id: InterfaceId, event: Event) {
        if self.entries.contains_key(&key) {
            return self.update(cx, key, |tree| tree.handle(id, event));
        }
        let waits = self.questions.by_source.contains_key(&key.source);
        if !is_routable(key) || !(waits || event.may_create()) {
            return;
        }
        match self.sources.get(&key.source).map(|source| source.routes.clone()) {
            Some(routes) => self.apply(cx, key, id, event, &routes),
            None if self.entries.len() + self.questions.events >= self.router.config.max_sources => no_room(cx, key),
            None => {
                self.questions.by_source.entry(key.source).or_default().push((key, id, event));
                self.questions.events += 1;
                self.router.outbox.questions.insert(key.source);
                self.router.timers.advance(Timer::Question(key.source), cx.after(ROUTE_TIMEOUT));
            }
        }
    }

    fn apply(&mut self, cx: &mut Context, key: Key, id: InterfaceId, event: Event, routes: &[Route]) {
        if !self.router.interfaces.contains_key(&id) {
            return;
        }
        if !self.entries.contains_key(&key) {
            if !event.creates(id, routes) {
                return;
            }
            if self.entries.len() >= self.router.config.max_sources {
                return no_room(cx, key);
            }
            let source = Source { routes: routes.to_vec(), groups: BTreeSet::new() };
            self.sources.entry(key.source).or_insert(source).groups.insert(key.group);
            self.entries.insert(key, Entry::new(key));
            self.update(cx, key, |tree| tree.start(routes));
        }
        self.update(cx, key, |tree| tree.handle(id, event));
    }

    pub fn remove(&mut self, key: Key) {
        self.entries.remove(&key);
        if let Some(source) = self.sources.get_mut(&key.source) {
            source.groups.remove(&key.group);
            if source.groups.is_empty() {
                self.sources.remove(&key.source);
            }
        }
        self.router.outbox.accepts.insert(key, None);
        self.router.outbox.changed.insert(key.group);
    }
}

/// Whether the datagrams of this (S,G) may leave their link at all.
fn is_routable(Key { group, source }: Key) -> bool {
    let confined = match (group, source) {
        (IpAddr::V4(group), IpAddr::V4(source)) => {
            matches!(group.octets(), [224, 0, 0, _]) || source.is_link_local() || source.is_broadcast()
        }
        (IpAddr::V6(group), IpAddr::V6(source)) => group.segments()[0] & 0xf <= 2 || source.is_unicast_link_local(),
        _ => true,
    };
    group.is_multicast() && !(confined || source.is_multicast() || source.is_unspecified() || source.is_loopback())
}

fn no_room(cx: &mut Context, Key { group, source }: Key) {
    cx.reject(Rejection::TableFull, format_args!("no room for the source {source} of {group}"));
}
