//! The other agents that get a group from this one, or may: those that its nodes visit, and those that subscribe.
//!
//! There can be thousands. Only a change to a tunnel, or to the sum of what they want, calls for a review.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::SourceFilter;

use crate::agent::peer::Subscription;
use crate::membership::FilterSum;
use crate::stored;

#[derive(Default)]
pub(crate) struct Subscribers {
    /// The sources that the nodes and the foreign agents want, summed, and those that the sites do.
    wanted: [FilterSum; 2],
    /// How many members of this agent's are at each foreign agent.
    hosts: BTreeMap<IpAddr, usize>,
    subscriptions: BTreeMap<IpAddr, Subscription>,
    /// Subscribers that are yet to be told that this agent has no member there.
    callbacks_due: BTreeSet<IpAddr>,
}

/// Each change returns whether it calls for a review.
impl Subscribers {
    pub fn add_member(&mut self, host: IpAddr, filter: &SourceFilter) -> bool {
        *self.hosts.entry(host).or_default() += 1;
        self.callbacks_due.remove(&host);
        self.sum(false).add(filter)
    }

    pub fn remove_member(&mut self, host: IpAddr, filter: &SourceFilter) -> bool {
        let Entry::Occupied(mut members) = self.hosts.entry(host) else { return false };
        *members.get_mut() -= 1;
        if *members.get() == 0 {
            members.remove();
        }
        self.sum(false).remove(filter) | self.check_callback(host)
    }

    pub fn subscribe(&mut self, peer: IpAddr, new: Subscription) -> bool {
        let widens = self.sum(new.for_site).add(&new.filter);
        let old = self.subscriptions.insert(peer, new.clone());
        let narrows = old.as_ref().is_some_and(|old| self.sum(old.for_site).remove(&old.filter));
        let tunnel = |own: Subscription| own.forward.then_some((own.filter, own.for_site));
        let changes_tunnel = old.and_then(tunnel) != tunnel(new);
        // A renewal gets the callback again, in case the first was lost in a restart.
        widens | narrows | changes_tunnel | self.check_callback(peer)
    }

    pub fn unsubscribe(&mut self, peer: IpAddr) -> bool {
        self.callbacks_due.remove(&peer);
        self.subscriptions.remove(&peer).is_some_and(|old| self.sum(old.for_site).remove(&old.filter) | old.forward)
    }

    fn sum(&mut self, for_site: bool) -> &mut FilterSum {
        &mut self.wanted[usize::from(for_site)]
    }

    fn check_callback(&mut self, peer: IpAddr) -> bool {
        let is_owed =
            self.subscriptions.get(&peer).is_some_and(|subscription| subscription.forward && subscription.callback);
        is_owed && !self.hosts.contains_key(&peer) && self.callbacks_due.insert(peer)
    }
}

impl Subscribers {
    pub fn is_empty(&self) -> bool {
        self.wanted.iter().all(|sum| sum.members() == 0)
    }

    /// The sources wanted for nodes and foreign agents, and for sites.
    pub fn wanted(&self) -> [SourceFilter; 2] {
        self.wanted.each_ref().map(FilterSum::filter)
    }

    pub fn to_stored(&self, peer: IpAddr) -> Option<stored::Subscription> {
        let Subscription { filter, forward, callback, for_site } = self.subscriptions.get(&peer)?;
        Some(stored::Subscription {
            filter: filter.into(),
            forward: *forward,
            callback: *callback,
            for_site: *for_site,
        })
    }

    pub fn has(&self, peer: IpAddr, subscription: &Subscription) -> bool {
        self.subscriptions.get(&peer) == Some(subscription)
    }

    /// The subscribers that are forwarded to, in order of address.
    pub fn tunnels(&self) -> impl Iterator<Item = (IpAddr, &Subscription)> {
        let forwarding = self.subscriptions.iter().filter(|(_, subscription)| subscription.forward);
        forwarding.map(|(peer, subscription)| (*peer, subscription))
    }

    /// The peers to which MoM's callback is due. The tunnel stays until the subscriber, having a successor, ends it.
    pub fn take_callbacks_due(&mut self) -> BTreeSet<IpAddr> {
        std::mem::take(&mut self.callbacks_due)
    }
}
