//! The table of hops: one entry for each output path, shared by all groups and hosts that use it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Result;
use aya::maps::{Array, HashMap, MapData};
use roamcast_abi::{self as abi, Endpoint, HopCounters};
use roamcast_config::Config;
use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_protocol::view::Table;
use roamcast_wire::{Family, Mac};

use super::devices::ports::{DeviceState, Ports};
use super::maps::counters::{Paged, PastTotals};
use super::maps::hints::Hints;
use super::maps::pool::Pool;
use super::programs::Programs;
use crate::network::{Network, NextHop};

pub(crate) struct Hops {
    pub(super) own_address: IpAddr,
    /// A member of a cluster has its tunnels ready before its host has their address.
    is_member: bool,
    own_port: u16,
    tunnel_mtu: u32,
    indices: BTreeMap<Hop, u32>,
    entries: BTreeMap<u32, Entry>,
    pool: Pool,
    hops: Array<MapData, abi::Hop>,
    tunnels: HashMap<MapData, Endpoint, u32>,
    hints: Hints,
    counters: Paged<HopCounters>,
    /// The traffic of tunnels that have been closed.
    past: PastTotals<IpAddr, HopCounters>,
    /// The devices that tunnels lead over and that have no programs yet.
    pub(super) new_devices: BTreeSet<u32>,
}

pub(crate) struct Entry {
    pub hop: Hop,
    pub next_hop: Option<NextHop>,
    pub value: abi::Hop,
    /// The last next hop that was resolved. It serves on until a new one is.
    fallback: Option<NextHop>,
    users: usize,
}

impl Entry {
    pub fn is_unresolved_tunnel(&self) -> bool {
        matches!(self.hop, Hop::Tunnel(_)) && self.next_hop.is_none_or(|next| next.macs.is_none())
    }
}

impl Hops {
    pub(super) fn new(config: &Config, own_port: u16, programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            own_address: config.address(),
            is_member: config.cluster.is_some(),
            own_port,
            tunnel_mtu: config.dataplane.tunnel_mtu,
            indices: BTreeMap::new(),
            entries: BTreeMap::new(),
            pool: Pool::new("hops", abi::Hop::STACK..config.hops()),
            hops: programs.take("HOPS")?,
            tunnels: programs.take("TUNNELS")?,
            hints: Hints(programs.take("TUNNEL_HINTS")?),
            counters: Paged::take(programs, "HOP_COUNTERS")?,
            past: PastTotals::default(),
            new_devices: BTreeSet::new(),
        })
    }

    pub fn get(&self, hop: &Hop) -> Option<(u32, &Entry)> {
        let index = *self.indices.get(hop)?;
        Some((index, self.entries.get(&index)?))
    }

    pub(super) fn hop(&self, index: u32) -> Option<Hop> {
        self.entries.get(&index).map(|entry| entry.hop)
    }

    /// The tunnels to one address.
    pub fn tunnels_to(&self, remote: IpAddr) -> impl Iterator<Item = (&Tunnel, u32, &Entry)> {
        let first = Hop::Tunnel(Tunnel::between(Family::V4.unspecified(), remote));
        self.indices.range(first..).map_while(move |(hop, index)| match hop {
            Hop::Tunnel(tunnel) if tunnel.remote == remote => Some((tunnel, *index, self.entries.get(index)?)),
            _ => None,
        })
    }

    /// Tunnel traffic by the far end's address.
    pub fn traffic(&self) -> BTreeMap<IpAddr, HopCounters> {
        let mut traffic = self.past.totals();
        for (index, entry) in &self.entries {
            if let Hop::Tunnel(tunnel) = entry.hop {
                *traffic.entry(tunnel.remote).or_default() += self.counters.read(*index);
            }
        }
        traffic
    }

    /// The packets from this agent to a group, and those of other agents that it has decapsulated.
    pub fn tree_traffic(&self) -> HopCounters {
        self.counters.read(abi::Hop::TREE)
    }

    /// Each call is paired with a [`Hops::release`]. A tunnel is open, in both directions, in between.
    pub(super) fn acquire(&mut self, hop: Hop, ports: &Ports, network: &mut Network) -> Result<u32> {
        if let Some(index) = self.indices.get(&hop) {
            self.entries.entry(*index).and_modify(|entry| entry.users += 1);
            return Ok(*index);
        }
        let index = self.pool.take(1)?;
        let (value, next_hop) = self.resolve(hop, None, ports, network);
        let fallback = next_hop.filter(|next| next.macs.is_some());
        self.new_devices.extend(next_hop.map(|next| next.ifindex).filter(|ifindex| !ports.knows(*ifindex)));
        self.indices.insert(hop, index);
        self.entries.insert(index, Entry { hop, next_hop, value, fallback, users: 1 });
        self.install(index, hop, value).inspect_err(|_| self.release(index))?;
        Ok(index)
    }

    pub(super) fn release(&mut self, index: u32) {
        let Some(entry) = self.entries.get_mut(&index) else { return };
        entry.users -= 1;
        if entry.users > 0 {
            return;
        }
        let hop = entry.hop;
        self.entries.remove(&index);
        self.indices.remove(&hop);
        self.pool.retire(index, 1);
        if let Hop::Tunnel(tunnel) = hop {
            self.hints.withdraw(endpoint(&tunnel).hint(), index);
            // A node has a tunnel from the same home agent on each interface.
            let other =
                self.tunnels_to(tunnel.remote).find(|(other, ..)| other.port == tunnel.port).map(|(_, index, _)| index);
            let outcome = match other {
                Some(other) => self.tunnels.insert(endpoint(&tunnel), other, 0),
                None => self.tunnels.remove(&endpoint(&tunnel)),
            };
            outcome.unwrap_or_else(|error| log::error!("cannot close the tunnel from {}: {error}", tunnel.remote));
            self.past.add(tunnel.remote, self.counters.read(index));
        }
    }

    /// Returns the hops whose device or MTU has changed, which lists of outputs depend on.
    pub(super) fn refresh(
        &mut self,
        ports: &Ports,
        network: &mut Network,
        concerned: impl Fn(&Entry) -> bool,
    ) -> BTreeSet<u32> {
        let stale: Vec<_> = self
            .entries
            .iter()
            .filter(|(_, entry)| concerned(entry))
            .map(|(index, entry)| (*index, entry.hop, entry.fallback))
            .collect();
        let mut moved = BTreeSet::new();
        for (index, hop, fallback) in stale {
            let (value, next_hop) = self.resolve(hop, fallback, ports, network);
            self.new_devices.extend(next_hop.map(|next| next.ifindex).filter(|ifindex| !ports.knows(*ifindex)));
            let Some(entry) = self.entries.get_mut(&index) else { continue };
            let old = std::mem::replace(&mut entry.value, value);
            entry.next_hop = next_hop;
            entry.fallback = next_hop.filter(|next| next.macs.is_some()).or(fallback);
            if old != value {
                self.hops.set(index, value, 0).unwrap_or_else(|error| log::error!("cannot update {hop:?}: {error}"));
            }
            if (old.ifindex, old.port, old.mtu) != (value.ifindex, value.port, value.mtu) {
                moved.insert(index);
            }
        }
        moved
    }

    pub(super) fn table(&self) -> Table {
        self.pool.table()
    }

    fn install(&mut self, index: u32, hop: Hop, value: abi::Hop) -> Result<()> {
        self.counters.reset(index)?;
        self.hops.set(index, value, 0)?;
        if let Hop::Tunnel(tunnel) = hop {
            self.tunnels.insert(endpoint(&tunnel), index, 0)?;
            self.hints.set(endpoint(&tunnel).hint(), index)?;
        }
        Ok(())
    }

    fn resolve(
        &self,
        hop: Hop,
        fallback: Option<NextHop>,
        ports: &Ports,
        network: &mut Network,
    ) -> (abi::Hop, Option<NextHop>) {
        let nowhere = abi::Hop { port: abi::Hop::NO_XDP, ..abi::Hop::default() };
        let onto = |ifindex: u32, mtu: u32, (destination, source): (Mac, Mac)| abi::Hop {
            ifindex,
            port: ports.xdp_port(ifindex).unwrap_or(abi::Hop::NO_XDP),
            mtu,
            destination_mac: destination.0,
            source_mac: source.0,
            ..nowhere
        };
        let state = |id| ports.device(id).map(|device| &device.state);
        let on_link = |id, to: Mac| {
            state(id).filter(|state| state.running).map(|state| onto(state.ifindex, state.mtu, (to, state.mac)))
        };
        let inward = |state: &DeviceState| abi::Hop {
            inward: 1,
            port: nowhere.port,
            ..onto(state.ifindex, u32::MAX, (state.mac, ports.tap().mac))
        };
        let tunnel = match hop {
            Hop::Link(id) => return (on_link(id, Mac::default()).unwrap_or(nowhere), None),
            Hop::LinkAs(id, source) => {
                return (abi::Hop { source: source.into(), ..on_link(id, Mac::default()).unwrap_or(nowhere) }, None);
            }
            Hop::Neighbour(id, mac) => return (on_link(id, mac).unwrap_or(nowhere), None),
            Hop::Tree => {
                let uplink = on_link(InterfaceId::UPLINK, Mac::default()).unwrap_or(nowhere);
                let mtu = uplink.mtu.min(self.tunnel_mtu);
                return (
                    abi::Hop { source: self.own_address.into(), overhead: abi::Hop::IP_IN_IP, mtu, ..uplink },
                    None,
                );
            }
            Hop::Stack(id) => return (id.map_or(Some(ports.tap()), state).map_or(nowhere, inward), None),
            Hop::Tunnel(tunnel) => tunnel,
        };

        let via = match tunnel.via {
            // Looking for a next hop from its home address would make a node send ARP.
            Some(_) if tunnel.local == self.own_address && tunnel.gateway.is_none() => None,
            Some(id) => state(id).map(|state| state.ifindex),
            None => Some(0),
        };
        let is_to_come = self.is_member && !network.has_address(tunnel.local);
        let from = if is_to_come { Family::of(tunnel.local).unspecified() } else { tunnel.local };
        // A route into the tap would lead the tunnel into a tunnel.
        let next_hop = via
            .and_then(|via| match tunnel.gateway {
                Some(router) => network.given_hop(tunnel.remote, via, router),
                None => network.next_hop(from, tunnel.remote, via),
            })
            .filter(|next| next.ifindex != ports.tap().ifindex);
        let fallback = fallback.filter(|old| network.links.get(&old.ifindex).is_some_and(|link| link.running));
        let usable = next_hop.map(|next| fallback.filter(|_| next.macs.is_none()).unwrap_or(next));
        let way = usable.map_or(nowhere, |next| abi::Hop {
            unresolved: next.macs.is_none().into(),
            ..onto(
                next.ifindex,
                next.mtu.min(self.tunnel_mtu).min(tunnel.mtu.unwrap_or(u32::MAX)),
                next.macs.unwrap_or_default(),
            )
        });
        let value = abi::Hop {
            source: tunnel.local.into(),
            destination: tunnel.remote.into(),
            source_port: self.own_port,
            destination_port: tunnel.port.unwrap_or_default(),
            overhead: match (tunnel.remote, tunnel.port) {
                (IpAddr::V6(_), _) => abi::Hop::IPV6_IN_IPV6,
                (_, Some(_)) => abi::Hop::IP_IN_UDP,
                (_, None) => abi::Hop::IP_IN_IP,
            },
            ..way
        };
        (value, next_hop)
    }
}

fn endpoint(tunnel: &Tunnel) -> Endpoint {
    Endpoint { address: tunnel.remote.into(), port: tunnel.port.unwrap_or_default().into() }
}
