//! The solicited-node groups that a home agent joins for the IPv6 nodes that are away (RFC 6275 §10.4.1).

use std::collections::BTreeSet;
use std::net::IpAddr;

use roamcast_wire::nd::solicited_group;
use roamcast_wire::{Family, SourceFilter};

use crate::Time;
use crate::membership::Reporter;

/// The solicited-node groups of one link's nodes, which a snooping switch withholds unless they are joined.
#[derive(Default)]
pub(crate) struct SolicitedNodes {
    /// Pairs of group and node, ordered by group since nodes may share one.
    nodes: BTreeSet<(IpAddr, IpAddr)>,
    /// Reports these groups, and also the agent's own groups on the link.
    pub reporter: Reporter,
}

impl SolicitedNodes {
    pub fn set(&mut self, now: Time, node: IpAddr, is_answered_for: bool) {
        let group = solicited_group(node);
        if if is_answered_for { self.nodes.insert((group, node)) } else { self.nodes.remove(&(group, node)) } {
            let next = self.nodes.range((group, Family::V6.unspecified())..).next();
            let is_needed = next.is_some_and(|(other, _)| *other == group);
            self.reporter.set(now, group, if is_needed { SourceFilter::ANY } else { SourceFilter::NONE });
        }
    }
}
