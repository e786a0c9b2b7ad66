//! An agent's own address, which one that serves only plain hosts may go without.

use std::net::IpAddr;

use roamcast_wire::Family;

use crate::check::{Fault, fault};
use crate::file;

/// The configured address, or else the unspecified address of the agent's family.
pub(crate) fn of_agent(table: &file::Agent) -> Result<IpAddr, Fault> {
    let Some(address) = table.address.as_ref().map(|address| address.get_ref().0) else {
        return needs_none(table).map(|()| family(table).unspecified());
    };
    match &table.family {
        Some(family) if family.get_ref().0 != Family::of(address) => {
            Err(fault(family, format!("agent.address is {}; remove this key", Family::of(address))))
        }
        _ => Ok(address),
    }
}

fn needs_none(table: &file::Agent) -> Result<(), Fault> {
    let needs = |what: &str| {
        format!("an agent with {what} needs a fixed address, at which its tunnels end; add `address` to [agent]")
    };
    if let Some(link) = table.link.iter().find(|link| !link.roles.is_empty()) {
        Err(fault(&link.interface, needs("a home or foreign link")))
    } else if let Some(host) = table.node.iter().chain(&table.visitor).next() {
        Err(fault(&host.home_address, needs("nodes or visitors")))
    } else if let Some(peer) = table.peer.first() {
        Err(fault(&peer.address, needs("peers")))
    } else {
        Ok(())
    }
}

/// The family that is named, or else the one that the other keys belong to.
fn family(table: &file::Agent) -> Family {
    let named = table.family.as_ref().map(|family| family.get_ref().0);
    let mut ranges = table.scoped_groups.iter().chain(table.range.iter().map(|range| &range.groups));
    let of_ranges = ranges.next().map(|range| Family::of(range.get_ref().0.addr()));
    named.or(table.mld.as_ref().map(|_| Family::V6)).or(of_ranges).unwrap_or(Family::V4)
}
