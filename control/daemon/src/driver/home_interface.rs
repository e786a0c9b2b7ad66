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
use roamcast_wire::Family;

use crate::kernel_state::KernelState;

/// The routes' metric: below NetworkManager's and systemd-networkd's, and not zero, which would replace others' routes.
const METRIC: u32 = 50;
/// The metric for the default route that drops, so that sockets see no error between two links.
const LAST_METRIC: u32 = 4096;

pub(super) struct HomeInterface {
    address: IpNet,
    tap: u32,
    /// What is installed. It includes addresses, since IPv6 answers solicitations only on the interface that has them.
    installed: Own,
}

impl HomeInterface {
    /// What a predecessor has installed stays until the first [`HomeInterface::set`].
    pub fn new(address: IpNet, tap: u32, netlink: &mut Netlink) -> io::Result<Self> {
        netlink.add_address(tap, address.addr().into())?;
        Ok(Self { address, tap, installed: netlink.own(Family::of(address.addr()))? })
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
            ..Route::own(destination, ifindex)
        };
        let everything = IpNet::new_assert(family.unspecified(), 0);
        let default = |ifindex: u32, gateway: IpAddr| Route { gateway: Some(gateway), ..route(everything, ifindex) };
        let mut new = Own::default();
        new.routes.extend([
            Route { metric: family.pick(0, METRIC), ..route(family.all_groups(), self.tap) },
            Route { metric: LAST_METRIC, ..route(everything, self.tap) },
        ]);
        for (interface, address) in &wanted.addresses {
            new.addresses.insert((ifindex(*interface)?, *address));
        }
        let mut broadcast_on = self.tap;
        match wanted.default_route {
            Some(DefaultRoute::Home { interface, router }) => {
                broadcast_on = ifindex(interface)?;
                new.routes.extend([route(self.address.trunc(), broadcast_on), default(broadcast_on, router)]);
                new.addresses.extend(family.pick(None, Some((broadcast_on, home))));
            }
            Some(DefaultRoute::ForeignAgent { interface, address, mac }) => {
                // RFC 5944 §4.6: no ARP while away.
                netlink.add_permanent_neighbour(ifindex(interface)?, address, mac)?;
                new.neighbours.insert((ifindex(interface)?, address));
                new.routes.insert(default(ifindex(interface)?, address));
            }
            // Two /1 routes, which outrank the interface's own default route whatever its metric. The MTU is Ethernet's
            // less the tunnel's headers, which in IPv4 may include UDP's.
            Some(DefaultRoute::Tunnel) => {
                let halves = everything.subnets(1).into_iter().flatten();
                new.routes
                    .extend(halves.map(|half| Route { mtu: Some(family.pick(1468, 1460)), ..route(half, self.tap) }));
            }
            None => {}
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
