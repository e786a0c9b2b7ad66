//! The groups that the node's sockets have joined, and those of them that its registrations carry.

use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_wire::{Family, Memberships, ip};

use crate::config::{MulticastPath, NodeConfig, TunnelMembership};
use crate::context::Context;
use crate::{Listeners, Rejection};

#[derive(Default)]
pub(super) struct Groups {
    pub listeners: Listeners,
    /// The groups that registrations carry.
    pub registered: Memberships,
    /// The ranges that the home agent announces as scoped to the home link.
    pub scope: Vec<IpNet>,
    /// The sockets, the scope or the attachments have changed since the groups' routes were worked out.
    pub are_routes_stale: bool,
}

impl Groups {
    /// Returns whether the registered groups have changed.
    pub fn set_listeners(&mut self, cx: &mut Context, config: &NodeConfig, mut listeners: Listeners) -> bool {
        let family = config.family();
        // The kernel reports these groups itself on each interface.
        let is_the_kernels = |group: IpAddr| group == family.all_nodes() || group.is_ipv6() && ip::is_link_local(group);
        listeners.values_mut().for_each(|groups| groups.retain(|group, _| !is_the_kernels(*group)));
        self.listeners = listeners;
        self.are_routes_stale = true;

        // Where not all groups fit, those that are registered already keep their place.
        let wanted = self.joined().into_iter().filter(|(group, _)| config.home_scope || !ip::is_link_local(*group));
        let (old, new): (Vec<_>, Vec<_>) = wanted.partition(|(group, _)| self.registered.contains_key(group));
        let mut groups = Memberships::new();
        let mut bytes = 0;
        for (group, filter) in old.into_iter().chain(new) {
            let filter = filter.bounded();
            bytes += 2 + family.address_len() * (1 + filter.sources().len());
            if bytes > room(family) {
                if config.receive != Some(MulticastPath::Local) && config.tunnel_membership != TunnelMembership::Mld {
                    cx.reject(
                        Rejection::TableFull,
                        format_args!("{group} and any later groups do not fit the registration"),
                    );
                }
                break;
            }
            groups.insert(group, filter);
        }
        std::mem::replace(&mut self.registered, groups) != self.registered
    }

    /// The groups that sockets have joined, on any interface.
    pub fn joined(&self) -> Memberships {
        let mut joined = Memberships::new();
        for (group, filter) in self.listeners.values().flatten() {
            joined.entry(*group).or_default().merge(filter);
        }
        joined
    }
}

/// The most bytes of group records in a registration, so that it fits one frame.
pub(super) fn room(family: Family) -> usize {
    family.pick(1200, 900)
}
