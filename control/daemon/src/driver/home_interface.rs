//! A node's address and routes.
//!
//! The home address lives on the tap, and so do the memberships of sockets that name no interface.
//! Both therefore outlast any move, and any interface that goes away.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};
use roamcast_linux::device;
use roamcast_linux::netlink::{Netlink, Route};
use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::WayOut;

/// Below those of NetworkManager and systemd-networkd, and not zero, where it would replace others' routes.
const METRIC: u32 = 50;
/// For the default route that drops, so that sockets see no error between two links.
const LAST_METRIC: u32 = 4096;
/// An Ethernet MTU less the headers of a UDP tunnel.
const TUNNEL_MTU: u32 = 1468;

pub(super) struct HomeInterface {
    address: Ipv4Net,
    tap: u32,
    routes: BTreeSet<Route>,
    neighbour: Option<(u32, IpAddr)>,
    /// Settings that were changed, and their values before.
    loosened: BTreeMap<String, String>,
}

impl HomeInterface {
    pub fn new(address: Ipv4Net, tap: u32, netlink: &mut Netlink) -> io::Result<Self> {
        // A daemon that was killed leaves its neighbour. Its routes went with their source address.
        for left in netlink.own_neighbours()? {
            netlink.delete_neighbour(left.ifindex, left.address)?;
        }
        netlink.add_address(tap, IpAddr::from(address.addr()).into())?;
        let mut home = Self { address, tap, routes: BTreeSet::new(), neighbour: None, loosened: BTreeMap::new() };
        home.set(None, |_| None, netlink)?;
        Ok(home)
    }

    pub fn set(
        &mut self,
        way_out: Option<WayOut>,
        ifindex: impl Fn(InterfaceId) -> Option<u32>,
        netlink: &mut Netlink,
    ) -> io::Result<()> {
        let route = |destination: IpNet, ifindex: u32| Route {
            source: Some(self.address.addr().into()),
            ..Route::own(destination, ifindex)
        };
        let prefix = |first: u8, len: u8| IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(first, 0, 0, 0), len));
        let default = |ifindex: u32, gateway: Ipv4Addr| Route {
            gateway: Some(gateway.into()),
            metric: METRIC,
            ..route(prefix(0, 0), ifindex)
        };
        let mut routes = BTreeSet::from([
            route(prefix(224, 4), self.tap),
            Route { metric: LAST_METRIC, ..route(prefix(0, 0), self.tap) },
        ]);
        let (mut broadcast_on, mut neighbour) = (self.tap, None);
        match way_out {
            Some(WayOut::Home { interface, router }) => {
                broadcast_on = ifindex(interface).ok_or(io::ErrorKind::NotFound)?;
                routes.extend([
                    Route { metric: METRIC, ..route(self.address.trunc().into(), broadcast_on) },
                    default(broadcast_on, router),
                ]);
            }
            Some(WayOut::ForeignAgent { interface, address, mac }) => {
                // RFC 5944 §4.6: no ARP while away.
                let ifindex = ifindex(interface).ok_or(io::ErrorKind::NotFound)?;
                netlink.add_permanent_neighbour(ifindex, address.into(), mac)?;
                neighbour = Some((ifindex, address.into()));
                routes.insert(default(ifindex, address));
            }
            // In two halves, which outrank the interface's own default route whatever its metric.
            Some(WayOut::Tunnel) => routes.extend([0, 128].map(|half| Route {
                mtu: Some(TUNNEL_MTU),
                metric: METRIC,
                ..route(prefix(half, 1), self.tap)
            })),
            None => {}
        }
        if self.address.prefix_len() < 31 {
            routes.insert(Route {
                broadcast: true,
                ..route(IpAddr::from(self.address.broadcast()).into(), broadcast_on)
            });
        }

        // Those that stay are added again, since a link that was down for a moment has lost them.
        let added = routes.iter().try_for_each(|route| netlink.add_route(route));
        self.replace(routes, neighbour, netlink);
        added
    }

    /// The home agent is routed into the tunnel, so a strict reverse-path filter would drop the tunnel's own fragments.
    pub fn loosen_filter(&mut self, interface: &str) -> io::Result<()> {
        let setting = format!("ipv4/conf/{interface}/rp_filter");
        let [all, own] = ["ipv4/conf/all/rp_filter", &setting].map(device::sysctl);
        if all.max(own.clone()).as_deref() == Some("1") {
            device::set_sysctl(&setting, "2")?;
            self.loosened.extend(own.map(|own| (setting, own)));
        }
        Ok(())
    }

    pub fn clear(&mut self, netlink: &mut Netlink) {
        for (setting, value) in &self.loosened {
            let _ = device::set_sysctl(setting, value);
        }
        self.replace(BTreeSet::new(), None, netlink);
    }

    /// What is to be deleted may have been replaced, or have gone with its link.
    fn replace(&mut self, routes: BTreeSet<Route>, neighbour: Option<(u32, IpAddr)>, netlink: &mut Netlink) {
        for route in self.routes.difference(&routes) {
            let _ = netlink.delete_route(route);
        }
        if let Some((ifindex, address)) = self.neighbour.filter(|old| Some(*old) != neighbour) {
            let _ = netlink.delete_neighbour(ifindex, address);
        }
        (self.routes, self.neighbour) = (routes, neighbour);
    }
}
