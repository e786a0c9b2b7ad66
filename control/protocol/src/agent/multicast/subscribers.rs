//! The other agents that get a group from this one, or may: those that its nodes visit, and those that subscribe.
//!
//! There can be thousands. Only a change to a tunnel, or to the sum of what they want, calls for a review.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::SourceFilter;

use crate::membership::FilterSum;
use crate::stored;

#[derive(Default)]
pub(crate) struct Subscribers {
    /// The sources that the nodes and the subscribers want, summed.
    wanted: FilterSum,
    /// How many members of this agent's are at each foreign agent.
    hosts: BTreeMap<IpAddr, usize>,
    subscriptions: BTreeMap<IpAddr, Subscription>,
    /// Subscribers that are yet to be told that this agent has no member there.
    callbacks_due: BTreeSet<IpAddr>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Subscription {
    pub filter: SourceFilter,
    pub forward: bool,
    pub callback: bool,
}

/// Each change returns whether it calls for a review.
impl Subscribers {
    pub fn add_member(&mut self, host: IpAddr, filter: &SourceFilter) -> bool {
        *self.hosts.entry(host).or_default() += 1;
        self.callbacks_due.remove(&host);
        self.wanted.add(filter)
    }

    pub fn remove_member(&mut self, host: IpAddr, filter: &SourceFilter) -> bool {
        let Entry::Occupied(mut members) = self.hosts.entry(host) else { return false };
        *members.get_mut() -= 1;
        if *members.get() == 0 {
            members.remove();
        }
        self.wanted.remove(filter) | self.check_callback(host)
    }

    pub fn subscribe(&mut self, peer: IpAddr, new: Subscription) -> bool {
        let widens = self.wanted.add(&new.filter);
        let old = self.subscriptions.insert(peer, new.clone());
        let narrows = old.as_ref().is_some_and(|old| self.wanted.remove(&old.filter));
        let changes_tunnel = old.filter(|old| old.forward).map(|old| old.filter) != new.forward.then_some(new.filter);
        // A renewal gets the callback again, in case the first was lost in a restart.
        widens | narrows | changes_tunnel | self.check_callback(peer)
    }

    pub fn unsubscribe(&mut self, peer: IpAddr) -> bool {
        self.callbacks_due.remove(&peer);
        self.subscriptions.remove(&peer).is_some_and(|old| self.wanted.remove(&old.filter) | old.forward)
    }

    fn check_callback(&mut self, peer: IpAddr) -> bool {
        let is_owed =
            self.subscriptions.get(&peer).is_some_and(|subscription| subscription.forward && subscription.callback);
        is_owed && !self.hosts.contains_key(&peer) && self.callbacks_due.insert(peer)
    }
}

impl Subscribers {
    pub fn is_empty(&self) -> bool {
        self.wanted.members() == 0
    }

    pub fn wanted(&self) -> SourceFilter {
        self.wanted.filter()
    }

    pub fn to_stored(&self, peer: IpAddr) -> Option<stored::Subscription> {
        let Subscription { filter, forward, callback } = self.subscriptions.get(&peer)?;
        Some(stored::Subscription { filter: filter.into(), forward: *forward, callback: *callback })
    }

    pub fn has(&self, peer: IpAddr, subscription: &Subscription) -> bool {
        self.subscriptions.get(&peer) == Some(subscription)
    }

    /// The subscribers that are forwarded to, in order of address.
    pub fn tunnels(&self) -> impl Iterator<Item = (IpAddr, &SourceFilter)> {
        let forwarding = self.subscriptions.iter().filter(|(_, subscription)| subscription.forward);
        forwarding.map(|(peer, subscription)| (*peer, &subscription.filter))
    }

    /// The peers to which MoM's callback is due. The tunnel stays until the subscriber, having a successor, ends it.
    pub fn take_callbacks_due(&mut self) -> BTreeSet<IpAddr> {
        std::mem::take(&mut self.callbacks_due)
    }
}
