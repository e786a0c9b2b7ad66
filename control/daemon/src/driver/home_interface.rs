//! A node's address and routes.
//!
//! The home address lives on the tap, and so do the memberships of sockets that name no interface.
//! Both therefore outlast any move, and any interface that goes away.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_linux::device;
use roamcast_linux::netlink::{Netlink, Own, Route};
use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::{DefaultRoute, NodeRoutes};
use roamcast_wire::{Family, ipv6};

use crate::kernel_state::KernelState;

/// The routes' metric: below NetworkManager's and systemd-networkd's, and not zero, which would replace others' routes.
const METRIC: u32 = 50;
/// The metric for the default route that drops, so that sockets see no error between two links.
const LAST_METRIC: u32 = 4096;
const ETHERNET_MTU: u32 = 1500;

pub(super) struct HomeInterface {
    address: IpNet,
    tap: u32,
    /// What is installed. It includes addresses, since IPv6 answers solicitations only on the interface that has them.
    installed: Own,
    /// What that follows from.
    wanted: Option<NodeRoutes>,
}

impl HomeInterface {
    /// What a predecessor has installed stays until the first [`HomeInterface::set`].
    pub fn new(address: IpNet, tap: u32, netlink: &mut Netlink) -> io::Result<Self> {
        netlink.add_address(tap, address.addr().into())?;
        Ok(Self { address, tap, installed: netlink.own(Family::of(address.addr()))?, wanted: None })
    }

    pub fn set(
        &mut self,
        wanted: &NodeRoutes,
        ifindex: impl Fn(InterfaceId) -> Option<u32>,
        netlink: &mut Netlink,
    ) -> io::Result<()> {
        let home = self.address.addr();
        let family = Family::of(self.address.addr());
        let ifindex = |interface: InterfaceId| ifindex(interface).ok_or(io::ErrorKind::NotFound);
        let route = |destination: IpNet, ifindex: u32| Route {
            source: Some(home),
            metric: METRIC,
            mtu: wanted.mtu,
            ..Route::own(destination, ifindex)
        };
        let everything = IpNet::new_assert(family.unspecified(), 0);
        let default = |ifindex: u32, gateway: IpAddr| Route { gateway: Some(gateway), ..route(everything, ifindex) };
        self.wanted = Some(wanted.clone());
        let mut new = Own::default();
        new.routes.extend([
            Route { metric: family.pick(0, METRIC), ..route(family.all_groups(), self.tap) },
            Route { metric: LAST_METRIC, ..route(everything, self.tap) },
        ]);
        for (interface, address) in wanted.addresses.iter().filter(|(on, _)| !wanted.borrowed.contains(on)) {
            new.addresses.insert((ifindex(*interface)?, *address));
        }
        let mut broadcast_on = self.tap;
        let way_out = match wanted.default_route {
            Some(DefaultRoute::Home { interface, router }) => {
                broadcast_on = ifindex(interface)?;
                new.routes.insert(route(self.address.trunc(), broadcast_on));
                new.addresses.extend(family.pick(None, Some((broadcast_on, home))));
                router.map(|router| default(broadcast_on, router))
            }
            Some(DefaultRoute::ForeignAgent { interface, address, mac }) => {
                // RFC 5944 §4.6: no ARP while away.
                netlink.add_permanent_neighbour(ifindex(interface)?, address, mac)?;
                new.neighbours.insert((ifindex(interface)?, address));
                Some(default(ifindex(interface)?, address))
            }
            Some(DefaultRoute::Tunnel) => {
                Some(Route { mtu: Some(tunnel_mtu(family, wanted.mtu)), ..route(everything, self.tap) })
            }
            None => None,
        };
        if let Some(way_out) = way_out {
            new.routes.extend(way_out.gateway.map(|_| way_out));
            // The two halves of a prefix outrank another program's route for it, whatever its metric.
            let halves = wanted.overridden.iter().flat_map(|prefix| prefix.subnets(prefix.prefix_len() + 1)).flatten();
            new.routes.extend(halves.map(|destination| Route { destination, ..way_out }));
        }
        if family == Family::V4 && self.address.prefix_len() < 31 {
            new.routes.insert(Route {
                broadcast: true,
                metric: 0,
                ..route(self.address.broadcast().into(), broadcast_on)
            });
        }

        // Entries that stay are added again, since a link that was down for a moment has lost them.
        let added =
            new.addresses.iter().try_for_each(|(ifindex, own)| netlink.add_own_address(*ifindex, (*own).into()));
        let added = added.and(new.routes.iter().try_for_each(|route| netlink.add_route(route)));
        self.replace(new, netlink);
        added
    }

    /// The routes to set again, if the kernel lacks anything that was installed for them.
    pub fn lost_routes(&self, netlink: &mut Netlink) -> Option<NodeRoutes> {
        let present = netlink.own(Family::of(self.address.addr())).ok()?;
        let place = |route: &Route| (route.destination, route.ifindex);
        let is_whole = self.installed.addresses.is_subset(&present.addresses)
            && self.installed.neighbours.is_subset(&present.neighbours)
            && self
                .installed
                .routes
                .iter()
                .all(|route| present.routes.iter().any(|other| place(other) == place(route)));
        self.wanted.clone().filter(|_| !is_whole)
    }

    /// Adds the address and the routes again, after a change of VRF has taken them away.
    pub fn reinstall(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        netlink.add_address(self.tap, self.address.addr().into())?;
        // The routes of an interface that is still down come with the node's next attachment.
        self.installed.routes.iter().for_each(|route| _ = netlink.add_route(&Route { table: None, ..*route }));
        Ok(())
    }

    /// Keeps the kernel from forming IPv6 addresses and routes of its own, which would outlast a move.
    pub fn take_over(&self, interface: &str, kernel_state: &mut KernelState) {
        let setting = format!("ipv6/conf/{interface}/accept_ra");
        if self.address.addr().is_ipv6()
            && let Err(error) = kernel_state.notes.set_sysctl(&setting, "0")
        {
            log::debug!("cannot set {setting}: {error}");
        }
    }

    /// The home agent is routed into the tunnel, so a strict reverse-path filter would drop the tunnel's own fragments.
    pub fn loosen_filter(&self, interface: &str, kernel_state: &mut KernelState) -> io::Result<()> {
        let setting = format!("ipv4/conf/{interface}/rp_filter");
        let strictest = ["ipv4/conf/all/rp_filter", &setting].into_iter().filter_map(device::sysctl).max();
        if self.address.addr().is_ipv4() && strictest.as_deref() == Some("1") {
            kernel_state.notes.set_sysctl(&setting, "2")
        } else {
            Ok(())
        }
    }

    fn replace(&mut self, new: Own, netlink: &mut Netlink) {
        let mut old = std::mem::take(&mut self.installed);
        // Old routes with a new one's destination and metric were replaced when it was added.
        let place = |route: &Route| (route.destination, route.metric);
        old.routes.retain(|route| new.routes.iter().all(|new| place(new) != place(route)));
        old.neighbours.retain(|neighbour| !new.neighbours.contains(neighbour));
        old.addresses.retain(|address| !new.addresses.contains(address));
        netlink.delete_own(&old);
        self.installed = new;
    }
}

/// The link's MTU, or Ethernet's, less the tunnel's headers. In IPv4 they may include UDP's.
fn tunnel_mtu(family: Family, link_mtu: Option<u32>) -> u32 {
    (link_mtu.unwrap_or(ETHERNET_MTU).min(ETHERNET_MTU) - family.pick(32, 40)).max(ipv6::MIN_MTU as u32)
}
