//! A node's address and routes.
//!
//! The home address lives on the tap, and so do the memberships of sockets that name no interface.
//! Both therefore outlast any move, and any interface that goes away.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_linux::device;
use roamcast_linux::netlink::{Netlink, Route};
use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::{NodeRoutes, WayOut};
use roamcast_wire::Family;

/// Below those of NetworkManager and systemd-networkd, and not zero, where it would replace others' routes.
const METRIC: u32 = 50;
/// For the default route that drops, so that sockets see no error between two links.
const LAST_METRIC: u32 = 4096;

pub(super) struct HomeInterface {
    address: IpNet,
    tap: u32,
    installed: Installed,
    /// Settings that were changed, and their values before.
    overridden: BTreeMap<String, String>,
}

#[derive(Default)]
struct Installed {
    routes: BTreeSet<Route>,
    neighbour: Option<(u32, IpAddr)>,
    /// IPv6's, which the kernel answers solicitations for only on the interface that has them.
    addresses: BTreeSet<(u32, IpAddr)>,
}

impl HomeInterface {
    pub fn new(address: IpNet, tap: u32, netlink: &mut Netlink) -> io::Result<Self> {
        // What a daemon that was killed leaves. Its routes go with their source address.
        if address.addr().is_ipv4() {
            netlink
                .own_neighbours()?
                .iter()
                .try_for_each(|left| netlink.delete_neighbour(left.ifindex, left.address))?;
        } else {
            netlink
                .own_addresses()?
                .into_iter()
                .try_for_each(|(ifindex, left)| netlink.delete_address(ifindex, left))?;
        }
        netlink.add_address(tap, address.addr().into())?;
        let mut home = Self { address, tap, installed: Installed::default(), overridden: BTreeMap::new() };
        home.set(&NodeRoutes::default(), |_| None, netlink)?;
        Ok(home)
    }

    pub fn set(
        &mut self,
        wanted: &NodeRoutes,
        ifindex: impl Fn(InterfaceId) -> Option<u32>,
        netlink: &mut Netlink,
    ) -> io::Result<()> {
        let (home, family) = (self.address.addr(), Family::of(self.address.addr()));
        let ifindex = |interface: InterfaceId| ifindex(interface).ok_or(io::ErrorKind::NotFound);
        let route = |destination: IpNet, ifindex: u32| Route {
            source: Some(home),
            metric: METRIC,
            ..Route::own(destination, ifindex)
        };
        let everything = IpNet::new_assert(family.unspecified(), 0);
        let default = |ifindex: u32, gateway: IpAddr| Route { gateway: Some(gateway), ..route(everything, ifindex) };
        let mut new = Installed::default();
        new.routes.extend([
            Route { metric: family.pick(0, METRIC), ..route(family.all_groups(), self.tap) },
            Route { metric: LAST_METRIC, ..route(everything, self.tap) },
        ]);
        for (interface, address) in &wanted.addresses {
            new.addresses.insert((ifindex(*interface)?, *address));
        }
        let mut broadcast_on = self.tap;
        match wanted.way_out {
            Some(WayOut::Home { interface, router }) => {
                broadcast_on = ifindex(interface)?;
                new.routes.extend([route(self.address.trunc(), broadcast_on), default(broadcast_on, router)]);
                new.addresses.extend(family.pick(None, Some((broadcast_on, home))));
            }
            Some(WayOut::ForeignAgent { interface, address, mac }) => {
                // RFC 5944 §4.6: no ARP while away.
                netlink.add_permanent_neighbour(ifindex(interface)?, address, mac)?;
                new.neighbour = Some((ifindex(interface)?, address));
                new.routes.insert(default(ifindex(interface)?, address));
            }
            // In two halves, which outrank the interface's own default route whatever its metric. The MTU is
            // Ethernet's less the tunnel's headers, which in IPv4 may include UDP's.
            Some(WayOut::Tunnel) => {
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

        // Those that stay are added again, since a link that was down for a moment has lost them.
        let added =
            new.addresses.iter().try_for_each(|(ifindex, own)| netlink.add_own_address(*ifindex, (*own).into()));
        let added = added.and(new.routes.iter().try_for_each(|route| netlink.add_route(route)));
        self.replace(new, netlink);
        added
    }

    /// Keeps the kernel from forming IPv6 addresses and routes of its own, which would outlast a move.
    pub fn take_over(&mut self, interface: &str) {
        let setting = format!("ipv6/conf/{interface}/accept_ra");
        if self.address.addr().is_ipv6()
            && let Err(error) = self.set_sysctl(&setting, "0")
        {
            log::debug!("cannot set {setting}: {error}");
        }
    }

    /// The home agent is routed into the tunnel, so a strict reverse-path filter would drop the tunnel's own fragments.
    pub fn loosen_filter(&mut self, interface: &str) -> io::Result<()> {
        let setting = format!("ipv4/conf/{interface}/rp_filter");
        let strictest = ["ipv4/conf/all/rp_filter", &setting].into_iter().filter_map(device::sysctl).max();
        if self.address.addr().is_ipv4() && strictest.as_deref() == Some("1") {
            self.set_sysctl(&setting, "2")
        } else {
            Ok(())
        }
    }

    pub fn clear(&mut self, netlink: &mut Netlink) {
        for (setting, value) in &self.overridden {
            let _ = device::set_sysctl(setting, value);
        }
        self.replace(Installed::default(), netlink);
    }

    fn set_sysctl(&mut self, setting: &str, value: &str) -> io::Result<()> {
        if let Some(old) = device::sysctl(setting).filter(|old| old != value) {
            device::set_sysctl(setting, value)?;
            self.overridden.entry(setting.to_owned()).or_insert(old);
        }
        Ok(())
    }

    /// What is to be deleted may have been replaced, or have gone with its link.
    fn replace(&mut self, new: Installed, netlink: &mut Netlink) {
        let old = std::mem::replace(&mut self.installed, new);
        for route in old.routes.difference(&self.installed.routes) {
            let _ = netlink.delete_route(route);
        }
        if let Some((ifindex, address)) = old.neighbour.filter(|old| Some(*old) != self.installed.neighbour) {
            let _ = netlink.delete_neighbour(ifindex, address);
        }
        for (ifindex, address) in old.addresses.difference(&self.installed.addresses) {
            let _ = netlink.delete_address(*ifindex, (*address).into());
        }
    }
}
