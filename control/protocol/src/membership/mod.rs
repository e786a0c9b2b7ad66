//! The two sides of group membership, for IGMP and MLD alike.

mod listeners;
mod querier;
mod reporter;
mod tally;

use std::net::IpAddr;

use ipnet::IpNet;
pub(crate) use querier::Querier;
pub(crate) use reporter::Reporter;
use roamcast_wire::discovery::ALL_SYSTEMS;
use roamcast_wire::{Memberships, SourceFilter};
pub(crate) use tally::Tally;

use crate::config::{LINK_LOCAL, is_within};

/// Addresses that fit one IGMP message on a link with an MTU of 1280.
const SOURCES_PER_MESSAGE: usize = 300;

/// A node's groups, parted by whether they have meaning beyond its home link.
#[derive(Debug, Default)]
pub(crate) struct ByScope {
    pub global: Memberships,
    pub scoped: Memberships,
}

impl ByScope {
    /// `scope` is what the home agent announces: ranges of groups, and its broadcast addresses. A node
    /// that `asks` for them is a member of the latter and of the all-systems group without saying so.
    pub fn of(groups: &Memberships, scope: &[IpNet], asks: bool) -> Self {
        let valid = groups.iter().filter(|(group, filter)| is_valid(**group, filter));
        let (mut scoped, global): (Memberships, Memberships) = valid
            .map(|(group, filter)| (*group, filter.clone()))
            .partition(|(group, _)| is_within(scope, *group) || LINK_LOCAL.contains(group));
        if asks {
            let broadcasts = scope.iter().map(IpNet::addr).filter(|address| !address.is_multicast());
            scoped.extend(broadcasts.chain([ALL_SYSTEMS.into()]).map(|group| (group, SourceFilter::ANY)));
        } else {
            scoped.clear();
        }
        Self { global, scoped }
    }
}

/// False for a wish for all sources of a source-specific group, which RFC 4607 §5.2 says to ignore.
fn is_valid(group: IpAddr, filter: &SourceFilter) -> bool {
    !(filter.is_exclude() && is_source_specific(group))
}

fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

#[cfg(test)]
mod tests;
