//! The listeners on a link, one by one (RFC 6636 §3).
//!
//! The querier's state still decides what is forwarded. This table lets it stop a group as soon as the last listener
//! has left, and names the hosts that get a copy of their own.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::membership::{Record, RecordKind};
use roamcast_wire::{Family, Mac, SourceFilter};

use crate::Time;
use crate::agent::multicast::ANONYMOUS;
use crate::time::Timers;

/// A group, and a host's link-level and IP address. Hosts behind a Wi-Fi repeater share the first.
pub(super) type Listener = (IpAddr, Mac, IpAddr);

#[derive(Default)]
pub(super) struct Tracking {
    filters: BTreeMap<Listener, SourceFilter>,
    expiries: Timers<Listener>,
    /// The groups whose listeners have changed.
    pub changed: BTreeSet<IpAddr>,
}

impl Tracking {
    /// Applies a host's record, which holds until `until`. Returns false for a new listener beyond `limit`.
    pub fn receive(&mut self, (mac, address): (Mac, IpAddr), record: &Record, until: Time, limit: usize) -> bool {
        let Record { kind, group, sources } = record;
        let nobody = Family::of(*group).unspecified();
        // The host may have reported before it had an address.
        let old = self.take((*group, mac, address)).or_else(|| self.take((*group, mac, nobody)));
        let mut filter = old.clone().unwrap_or_default();
        let listed = SourceFilter::Include(sources.clone());
        match kind {
            RecordKind::IsExclude | RecordKind::ToExclude => filter = SourceFilter::Exclude(sources.clone()),
            // A long list goes on in further records.
            RecordKind::IsInclude | RecordKind::ToInclude if filter.is_exclude() || sources.is_empty() => {
                filter = listed
            }
            RecordKind::IsInclude | RecordKind::ToInclude | RecordKind::Allow => filter.merge(&listed),
            RecordKind::Block => sources.iter().for_each(|source| filter.block(*source)),
        }
        let fits = old.is_some() || self.filters.len() < limit;
        if fits && !filter.is_none() {
            self.insert((*group, mac, address), filter.bounded(), until);
            return true;
        }
        filter.is_none()
    }

    /// Notes that a group may have listeners that are not known one by one, at least until then.
    pub fn note_anonymous(&mut self, group: IpAddr, until: Time) {
        let listener = (group, ANONYMOUS, Family::of(group).unspecified());
        self.insert(listener, SourceFilter::ANY, self.expiries.get(listener).map_or(until, |old| old.max(until)));
    }

    /// The sources that the known listeners of a group want.
    pub fn known(&self, group: IpAddr) -> SourceFilter {
        self.of(group).filter(|((_, mac, _), _)| *mac != ANONYMOUS).map(|(_, filter)| filter).collect()
    }

    pub fn change_all(&mut self) {
        self.changed.extend(self.filters.keys().map(|(group, ..)| *group));
    }

    /// Forgets the listeners that `which` picks, and returns their groups and filters.
    pub fn remove(&mut self, which: impl Fn(&Listener) -> bool) -> Vec<(IpAddr, SourceFilter)> {
        let listeners = Vec::from_iter(self.filters.keys().copied().filter(which));
        listeners.into_iter().filter_map(|listener| Some((listener.0, self.take(listener)?))).collect()
    }

    /// Forgets the listeners of a group that the querier has found to have none.
    pub fn clear(&mut self, group: IpAddr) {
        Vec::from_iter(self.of(group).map(|(listener, _)| *listener)).into_iter().for_each(|own| _ = self.take(own));
    }

    /// The next listener that has not reported for too long.
    pub fn pop_silent(&mut self, now: Time) -> Option<(Listener, SourceFilter)> {
        let listener = self.expiries.pop_due(now)?;
        Some((listener, self.take(listener)?))
    }

    pub fn of(&self, group: IpAddr) -> impl Iterator<Item = (&Listener, &SourceFilter)> {
        let from_first = self.filters.range((group, Mac::default(), Family::V4.unspecified())..);
        from_first.take_while(move |((own, ..), _)| *own == group)
    }

    /// Every listener that is known by its address, and when it runs out.
    pub fn iter(&self) -> impl Iterator<Item = (Listener, &SourceFilter, Time)> {
        let known = self.filters.iter().filter(|((_, mac, _), _)| *mac != ANONYMOUS);
        known.filter_map(|(listener, filter)| Some((*listener, filter, self.expiries.get(*listener)?)))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.expiries.next()
    }

    fn insert(&mut self, listener: Listener, filter: SourceFilter, until: Time) {
        self.filters.insert(listener, filter);
        self.expiries.set(listener, until);
        self.changed.insert(listener.0);
    }

    fn take(&mut self, listener: Listener) -> Option<SourceFilter> {
        let filter = self.filters.remove(&listener)?;
        self.expiries.cancel(listener);
        self.changed.insert(listener.0);
        Some(filter)
    }
}
