//! The two sides of group membership, for IGMP and MLD alike.

mod listeners;
mod querier;
mod reporter;
mod sum;

use std::net::IpAddr;

use ipnet::IpNet;
pub(crate) use querier::{Querier, records};
pub(crate) use reporter::Reporter;
use roamcast_wire::membership::{Message, Record, RecordKind};
use roamcast_wire::{Family, Memberships, SourceFilter, ip};
pub(crate) use sum::FilterSum;

use crate::config::is_within;

/// Addresses that fit one message on a link with an MTU of 1280.
fn addresses_per_message(group: IpAddr) -> usize {
    1200 / Family::of(group).address_len()
}

/// A node's groups, split by whether they have meaning beyond its home link.
#[derive(Debug, Default)]
pub(crate) struct ByScope {
    pub global: Memberships,
    pub scoped: Memberships,
}

impl ByScope {
    /// `scope` is what the home agent announces: ranges of groups, and its broadcast addresses. A node
    /// that `asks` for them is a member of the latter and of the all-systems group without saying so. IPv6's
    /// link-local groups never leave their link (RFC 6275 §10.4.2).
    pub fn of(family: Family, groups: &Memberships, scope: &[IpNet], asks: bool) -> Self {
        let valid = groups.iter().filter(|(group, filter)| {
            Family::of(**group) == family
                && is_valid(**group, filter)
                && (group.is_ipv4() || !ip::is_link_local(**group))
        });
        let (mut scoped, global): (Memberships, Memberships) = valid
            .map(|(group, filter)| (*group, filter.clone()))
            .partition(|(group, _)| is_within(scope, *group) || ip::is_link_local(*group));
        if asks {
            let broadcasts = scope.iter().map(IpNet::addr).filter(|address| !address.is_multicast());
            scoped.extend(
                broadcasts.chain(family.pick(Some(family.all_nodes()), None)).map(|group| (group, SourceFilter::ANY)),
            );
        } else {
            scoped.clear();
        }
        Self { global, scoped }
    }
}

/// False for a request for all sources of a source-specific group, which RFC 4607 §5.2 says to ignore.
fn is_valid(group: IpAddr, filter: &SourceFilter) -> bool {
    !(filter.is_exclude() && ip::is_source_specific(group))
}

#[cfg(test)]
mod tests;

/// What a host with these groups would answer a query with.
pub(crate) fn report(groups: Memberships) -> Message {
    let records = groups.into_iter().map(|(group, filter)| {
        let kind = if filter.is_exclude() { RecordKind::IsExclude } else { RecordKind::IsInclude };
        Record { kind, group, sources: filter.sources().clone() }
    });
    Message::Report(records.collect())
}
