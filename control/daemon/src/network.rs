//! What the kernel knows of links, addresses and next hops, kept current by its announcements.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use roamcast_abi::Interface;
use roamcast_linux::netlink::{Link, Neighbour, Netlink, Route, Vrf};
use roamcast_protocol::InterfaceState;
use roamcast_wire::{Family, Mac, ip, ipv6};

/// How long a learnt path MTU is kept (RFC 8201 §4).
const PATH_MTU_LIFETIME: Duration = Duration::from_secs(600);

pub(crate) struct Network {
    pub netlink: Netlink,
    pub links: BTreeMap<u32, Link>,
    family: Family,
    addresses: Vec<(u32, IpNet)>,
    far_ends: Vec<(u32, IpNet)>,
    deprecated: Vec<(u32, IpNet)>,
    /// An IPv6 node's path MTU to its home agent, and since when. The kernel has no route of that tunnel to hold it.
    path_mtu: Option<(u32, Instant)>,
}

/// The first step towards a tunnel's far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct NextHop {
    pub ifindex: u32,
    pub address: IpAddr,
    pub mtu: u32,
    /// The destination and source of its frames; `None` while the neighbour is unresolved.
    pub macs: Option<(Mac, Mac)>,
}

/// The interface's address in the frames of the dataplane and the state machine, unless roamcast cannot use it.
pub(crate) fn own_mac(link: &Link) -> Option<Mac> {
    link.mac.or(link.is_point_to_point.then_some(Mac(Interface::NEAR_END)))
}

fn on_interface(prefixes: &[(u32, IpNet)], ifindex: u32) -> Vec<IpNet> {
    prefixes.iter().filter(|(on, _)| *on == ifindex).map(|(_, prefix)| *prefix).collect()
}

impl Network {
    pub fn open(family: Family) -> io::Result<Self> {
        let mut network = Self {
            netlink: Netlink::open()?,
            links: BTreeMap::new(),
            family,
            addresses: Vec::new(),
            far_ends: Vec::new(),
            deprecated: Vec::new(),
            path_mtu: None,
        };
        network.reload_links()?;
        network.reload_addresses()?;
        Ok(network)
    }

    pub fn reload_links(&mut self) -> io::Result<()> {
        self.links = self.netlink.links()?.into_iter().map(|link| (link.ifindex, link)).collect();
        Ok(())
    }

    pub fn reload_addresses(&mut self) -> io::Result<()> {
        self.addresses = self.netlink.addresses()?;
        self.far_ends = self.netlink.far_ends()?;
        self.deprecated = self.netlink.deprecated_addresses()?;
        for list in [&mut self.addresses, &mut self.far_ends] {
            list.retain(|(_, prefix)| Family::of(prefix.addr()) == self.family);
        }
        Ok(())
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.values().find(|link| link.name == name)
    }

    pub fn vrf_of(&self, link: &Link) -> Option<Vrf> {
        let master = self.links.get(&link.master?)?;
        Some(Vrf { ifindex: master.ifindex, table: master.vrf_table? })
    }

    /// The interface's addresses in the daemon's family.
    pub fn addresses(&self, ifindex: u32) -> Vec<IpNet> {
        on_interface(&self.addresses, ifindex)
    }

    /// The far ends of the interface's point-to-point addresses.
    pub fn far_ends(&self, ifindex: u32) -> Vec<IpNet> {
        on_interface(&self.far_ends, ifindex)
    }

    /// The link as a state machine knows it, but for its routes. `None` if roamcast cannot use it.
    pub fn interface_state(&self, link: &Link) -> Option<InterfaceState> {
        Some(InterfaceState {
            mac: own_mac(link)?,
            addresses: self.addresses(link.ifindex),
            deprecated: on_interface(&self.deprecated, link.ifindex).iter().map(IpNet::addr).collect(),
            mtu: Some(link.mtu),
            far_ends: self.far_ends(link.ifindex),
            ..InterfaceState::default()
        })
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|(_, net)| net.addr() == address)
    }

    /// The unicast routes that other programs have given the interface.
    pub fn others_routes(&mut self, ifindex: u32) -> Vec<Route> {
        let mut routes = self.netlink.routes(self.family).unwrap_or_default();
        let is_routed = |to: IpAddr| !to.is_multicast() && !ip::is_link_local(to);
        routes.retain(|route| route.ifindex == ifindex && !route.own && is_routed(route.destination.addr()));
        routes
    }

    /// Asks the kernel, through the interface `via` unless that is zero. `None` if it has no route.
    pub fn next_hop(&mut self, from: IpAddr, to: IpAddr, via: u32) -> Option<NextHop> {
        let route = self.netlink.route(from, to, via).ok()??;
        let link = self.links.get(&route.ifindex)?;
        let address = route.gateway.unwrap_or(to);
        let mtu = route.mtu.unwrap_or(link.mtu).min(link.mtu);
        let macs = match link.mac {
            Some(own) => {
                let neighbour = self.netlink.neighbour(route.ifindex, address);
                self.confirm(&neighbour);
                neighbour.mac.map(|mac| (mac, own))
            }
            // The kernel strips the Ethernet header for such a device.
            None => Some((Mac::BROADCAST, Mac::default())),
        };
        Some(NextHop { ifindex: route.ifindex, address, mtu, macs })
    }

    /// The next hop through a router that the kernel knows nothing of.
    pub fn given_hop(&self, to: IpAddr, ifindex: u32, router: Mac) -> Option<NextHop> {
        let link = self.links.get(&ifindex)?;
        let mtu = self.path_mtu.map_or(link.mtu, |(mtu, _)| mtu.min(link.mtu));
        Some(NextHop { ifindex, address: to, mtu, macs: Some((router, own_mac(link)?)) })
    }

    /// Records a path MTU for [`Network::given_hop`].
    pub fn note_path_mtu(&mut self, mtu: u32) {
        self.path_mtu = Some((mtu.max(ipv6::MIN_MTU as u32), Instant::now()));
    }

    /// Forgets the path MTU once it is too old. Returns whether it did.
    pub fn expire_path_mtu(&mut self) -> bool {
        self.path_mtu.take_if(|(_, since)| since.elapsed() > PATH_MTU_LIFETIME).is_some()
    }

    /// The dataplane sends past the kernel, which would otherwise never check on the neighbour.
    fn confirm(&mut self, neighbour: &Neighbour) {
        if neighbour.unconfirmed
            && let Err(error) = self.netlink.probe_neighbour(neighbour.ifindex, neighbour.address)
        {
            log::debug!("cannot probe neighbour {}: {error}", neighbour.address);
        }
    }
}
