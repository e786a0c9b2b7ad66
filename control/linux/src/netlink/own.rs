//! The routes, neighbours and addresses that bear roamcast's protocol number.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use roamcast_wire::Family;

use super::route::Route;
use super::socket::Netlink;

/// Neighbours and addresses come with their interface's index.
#[derive(Debug, Default)]
pub struct Own {
    pub routes: BTreeSet<Route>,
    pub neighbours: BTreeSet<(u32, IpAddr)>,
    /// Single addresses, and only IPv6's.
    pub addresses: BTreeSet<(u32, IpAddr)>,
}

impl Netlink {
    pub fn own(&mut self, family: Family) -> io::Result<Own> {
        let is_of_family = |(_, address): &(u32, IpAddr)| Family::of(*address) == family;
        let neighbours = self.own_neighbours()?.into_iter().map(|neighbour| (neighbour.ifindex, neighbour.address));
        let addresses = self.own_addresses()?.into_iter().map(|(ifindex, address)| (ifindex, address.addr()));
        Ok(Own {
            routes: self.routes(family)?.into_iter().filter(|route| route.own).collect(),
            neighbours: neighbours.filter(is_of_family).collect(),
            addresses: addresses.filter(is_of_family).collect(),
        })
    }

    /// Deletes the entries. It is no error if some have gone with their link.
    pub fn delete_own(&mut self, own: &Own) {
        own.routes.iter().for_each(|route| _ = self.delete_route(route));
        own.neighbours.iter().for_each(|(ifindex, address)| _ = self.delete_neighbour(*ifindex, *address));
        own.addresses.iter().for_each(|(ifindex, address)| _ = self.delete_address(*ifindex, (*address).into()));
    }
}
