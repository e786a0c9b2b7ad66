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
    /// On a node: the prefixes that other programs route to the interface as on its link.
    pub connected: Vec<IpNet>,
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

/// One next hop of the unicast route to a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub interface: InterfaceId,
    /// `None` if the source is directly connected.
    pub next_hop: Option<IpAddr>,
    pub prefix_len: u8,
    pub preference: u32,
    pub metric: u32,
}

/// A source's routes of equal cost, which differ only in their next hops. Those beyond the first 16 are left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Routes {
    /// Each interface's id is short, which keeps an event small.
    next_hops: [Option<(u16, Option<IpAddr>)>; 16],
    prefix_len: u8,
    preference: u32,
    metric: u32,
}

impl Routes {
    pub fn iter(self) -> impl Iterator<Item = Route> {
        let Self { next_hops, prefix_len, preference, metric } = self;
        next_hops.into_iter().flatten().map(move |(id, next_hop): (u16, Option<IpAddr>)| Route {
            interface: InterfaceId(id.into()),
            next_hop,
            prefix_len,
            preference,
            metric,
        })
    }
}

impl FromIterator<Route> for Routes {
    fn from_iter<I: IntoIterator<Item = Route>>(routes: I) -> Self {
        let mut all = Self::default();
        for (place, route) in all.next_hops.iter_mut().zip(routes) {
            *place = u16::try_from(route.interface.0).ok().map(|id| (id, route.next_hop));
            all.prefix_len = route.prefix_len;
            all.preference = route.preference;
            all.metric = route.metric;
        }
        all
    }
}
