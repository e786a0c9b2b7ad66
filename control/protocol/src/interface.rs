//! Interfaces and routes, as a driver reports them.

use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_wire::{Mac, ip};

/// A configured interface: for an agent the uplink and then its links, for a node its list in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct InterfaceId(pub usize);

impl InterfaceId {
    pub const UPLINK: Self = Self(0);
}

/// An interface that is up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceState {
    pub mac: Mac,
    /// The interface's addresses in the state machine's family.
    pub addresses: Vec<IpNet>,
    /// Those of the addresses that are deprecated, or have turned out to be duplicates.
    pub deprecated: Vec<IpAddr>,
    pub mtu: Option<u32>,
    /// The prefixes that point-to-point addresses name as their far ends.
    pub far_ends: Vec<IpNet>,
    /// Whether another program has given the interface a route to the node's home agent.
    pub has_gateway: bool,
}

impl InterfaceState {
    /// The interface's addresses, except the link-local ones.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().copied().filter(|own| !ip::is_link_local(own.addr()))
    }

    /// The source address of control packets on the link: in IPv6, the link-local address.
    pub fn link_address(&self) -> Option<IpAddr> {
        self.addresses.iter().map(IpNet::addr).find(|own| own.is_ipv4() || ip::is_link_local(*own))
    }

    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.addresses.iter().chain(&self.far_ends).any(|prefix| prefix.contains(&address))
    }
}

/// The unicast route to a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub interface: InterfaceId,
    /// `None` if the source is directly connected.
    pub next_hop: Option<IpAddr>,
    pub prefix_len: u8,
    pub preference: u32,
    pub metric: u32,
}
