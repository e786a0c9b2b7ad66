//! The table of mobile nodes, for their unicast.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Context, Result};
use aya::maps::{Array, HashMap, MapData};
use roamcast_abi::{self as abi, Address, Feed, Host};
use roamcast_linux::netlink::Route;
use roamcast_protocol::forwarding::{Hop, HostRoute};

use super::devices::ports::Ports;
use super::hops::Hops;
use super::programs::Programs;
use crate::network::Network;

pub(super) struct Hosts {
    hosts: BTreeMap<IpAddr, Installed>,
    map: HashMap<MapData, Address, Host>,
    /// How many hosts set each bit of the hints.
    hinted: BTreeMap<(u32, u64), u32>,
    hints: Array<MapData, u64>,
}

#[derive(Default)]
struct Installed {
    value: Host,
    /// The hops that it holds beside those in `value`.
    other_hops: Box<[u32]>,
}

impl Hosts {
    pub fn new(programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            hosts: BTreeMap::new(),
            map: programs.take("HOSTS")?,
            hinted: BTreeMap::new(),
            hints: programs.take("HOST_HINTS")?,
        })
    }

    pub fn set(
        &mut self,
        address: IpAddr,
        route: &HostRoute,
        hops: &mut Hops,
        ports: &Ports,
        network: &mut Network,
    ) -> Result<()> {
        let mut held = Vec::new();
        let mut acquire = |hop: Option<Hop>| {
            hop.map_or(Ok(abi::Hop::NONE), |hop| hops.acquire(hop, ports, network).inspect(|index| held.push(*index)))
        };
        let written = value(route, &mut acquire).and_then(|value| self.write(address, value).map(|()| value));
        let Ok(value) = written else {
            held.into_iter().for_each(|hop| hops.release(hop));
            return written.map(drop);
        };
        let new = Installed { value, other_hops: held[..route.other_tunnels.len()].into() };
        let old = if value == Host::default() { self.hosts.remove(&address) } else { self.hosts.insert(address, new) };
        let old = old.unwrap_or_default();
        let Host { bindings: [first, second], home_link, visit, home_agent, .. } = old.value;
        let held = [first, second, home_link, visit, home_agent].into_iter().filter(|hop| *hop != abi::Hop::NONE);
        held.chain(old.other_hops).for_each(|hop| hops.release(hop));

        // The route is for packets that bypass the dataplane: the router's own, and those from its other interfaces.
        let to_tap = Route::own(address.into(), ports.tap().ifindex);
        match (old.value.is_away(), value.is_away()) {
            (false, true) => network.netlink.add_route(&to_tap).context("cannot add its route"),
            (true, false) => network.netlink.delete_route(&to_tap).context("cannot delete its route"),
            _ => Ok(()),
        }
    }

    pub fn restore_routes(&self, ports: &Ports, network: &mut Network) -> std::io::Result<()> {
        let mut away = self.hosts.iter().filter(|(_, host)| host.value.is_away());
        away.try_for_each(|(address, _)| network.netlink.add_route(&Route::own((*address).into(), ports.tap().ifindex)))
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.hosts.keys().copied()
    }

    pub fn is_away(&self, address: IpAddr) -> bool {
        self.hosts.get(&address).is_some_and(|host| host.value.is_away())
    }

    pub fn visit(&self, address: IpAddr) -> Option<u32> {
        self.hosts.get(&address).map(|host| host.value.visit)
    }

    fn write(&mut self, address: IpAddr, value: Host) -> Result<()> {
        match self.hosts.get(&address).map(|old| old.value) {
            old if old.unwrap_or_default() == value => {}
            _ if value == Host::default() => {
                self.map.remove(&address.into())?;
                self.hint(address, -1)?;
            }
            old => {
                self.map.insert(Address::from(address), value, 0)?;
                self.hint(address, old.is_none().into())?;
            }
        }
        Ok(())
    }

    fn hint(&mut self, address: IpAddr, change: i32) -> Result<()> {
        let (word, bit) = Host::hint(&address.into());
        match self.hinted.remove(&(word, bit)).unwrap_or(0).saturating_add_signed(change) {
            0 => {}
            hosts => _ = self.hinted.insert((word, bit), hosts),
        }
        let bits: u64 = self.hinted.range((word, 0)..(word + 1, 0)).map(|((_, bit), _)| bit).sum();
        Ok(if change == 0 { Ok(()) } else { self.hints.set(word, bits, 0) }?)
    }
}

fn value(route: &HostRoute, acquire: &mut impl FnMut(Option<Hop>) -> Result<u32>) -> Result<Host> {
    for tunnel in &route.other_tunnels {
        acquire(Some(Hop::Tunnel(*tunnel)))?;
    }
    let both_attachments = [0, 1].map(|index| 1 << Feed::attachment(index).attachment_lane()).iter().sum();
    Ok(Host {
        bindings: [acquire(route.bindings.first().copied())?, acquire(route.bindings.get(1).copied())?],
        home_link: acquire(route.home_link.map(Hop::Link))?,
        visit: acquire(route.visit)?,
        home_agent: acquire(route.home_agent.map(Hop::Tunnel))?,
        flags: if route.reverse_tunnel { Host::REVERSE_TUNNEL } else { 0 }
            | if route.standard { Host::STANDARD } else { 0 },
        lanes: if route.merged { both_attachments } else { 0 },
        padding: [0; 2],
    })
}
