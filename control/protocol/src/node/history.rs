//! What a node carries from one agent to the next: who gave it each group, and how long it tends to stay.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::{Memberships, Runs};

use crate::agent::Predictor;

#[derive(Default)]
pub(super) struct History {
    /// The forwarder of each group that the node has joined.
    forwarders: BTreeMap<IpAddr, IpAddr>,
    pub predictor: Predictor,
}

impl History {
    pub fn learn(&mut self, groups: &Memberships, forwarders: Vec<(IpAddr, IpAddr)>) {
        self.forwarders.extend(forwarders.into_iter().filter(|(group, _)| groups.contains_key(group)));
    }

    pub fn assume_missing(&mut self, groups: &Memberships, forwarder: IpAddr) {
        groups.keys().for_each(|group| _ = self.forwarders.entry(*group).or_insert(forwarder));
    }

    pub fn keep_only(&mut self, groups: &Memberships) {
        self.forwarders.retain(|group, _| groups.contains_key(group));
    }

    pub fn forwarder(&self, group: IpAddr) -> Option<IpAddr> {
        self.forwarders.get(&group).copied()
    }

    pub fn forwarders(&self, groups: &Memberships) -> Runs<Option<IpAddr>> {
        Runs::new(None, groups.keys().map(|group| (*group, self.forwarder(*group))))
    }
}
