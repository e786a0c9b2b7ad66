//! Nodes that have just come home. Their reports make the agent join the tree, and where the strategy has forwarders,
//! the node's forwarder bridges that join as it would for a visitor.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::Mac;
use roamcast_wire::extension::Extensions;

use super::away::scope;
use crate::agent::multicast::{Interest, Interests};
use crate::agent::shared::{Arrival, Shared};
use crate::membership::ByScope;
use crate::time::Timers;
use crate::{InterfaceId, Time};

#[derive(Default)]
pub(crate) struct Returns {
    nodes: BTreeMap<IpAddr, (InterfaceId, Mac, Interests)>,
    ends: Timers<IpAddr>,
}

impl Returns {
    /// `told` is the extensions of the node's deregistration.
    pub fn begin(&mut self, shared: &mut Shared, (node, link, mac): (IpAddr, InterfaceId, Mac), told: &Extensions) {
        let Some(groups) = &told.groups else { return };
        let global = ByScope::of(shared.config.family(), groups, &scope(shared, node), false).global.into_iter();
        let nearby = global.filter(|(group, _)| shared.config.strategy_of(*group).is_nearby());
        let interests: Interests =
            nearby.map(|(group, filter)| (group, Interest::Visitor { link, joins: true }, filter)).collect();
        if interests.is_empty() || !shared.groups.has_room(&shared.config, &interests) {
            return;
        }
        let (.., held) = self.nodes.entry(node).or_insert((link, mac, Interests::new()));
        shared.groups.replace(held, interests);
        shared.offer_forwarders(
            node,
            held,
            |group| told.forwarders.get(group).flatten(),
            shared.config.address,
            shared.config.mma.selection,
        );
        shared.arrivals.push(Arrival::new(node, link, mac, held));
        self.ends.set(node, shared.cx.after(shared.config.locality.tunnel_time));
    }

    pub fn end(&mut self, shared: &mut Shared, node: IpAddr) {
        if let Some((.., mut held)) = self.nodes.remove(&node) {
            shared.groups.replace(&mut held, Interests::new());
            self.ends.cancel(node);
        }
    }

    pub fn poll(&mut self, shared: &mut Shared) {
        while let Some(node) = self.ends.pop_due(shared.cx.time()) {
            // The node may still name the agent that bridged the join as its forwarder.
            if let Some((link, mac, held)) = self.nodes.get(&node) {
                let Shared { cx, config, links, .. } = shared;
                let own: Vec<_> = held.iter().map(|(group, ..)| (*group, config.address)).collect();
                links.tell_forwarders(cx, config, *link, Some((*mac, node)), &own);
            }
            self.end(shared, node);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.ends.next()
    }
}
