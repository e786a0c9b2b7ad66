//! Why each group's datagrams have lately been dropped, by the programs or on the slow path.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use aya::maps::{Array, MapData};
use nix::time::ClockId;
use roamcast_abi::{self as abi, Reason};
use roamcast_wire::ip;

use crate::dataplane::programs::Programs;

pub(crate) struct RecentDrops {
    map: Array<MapData, abi::RecentDrops>,
    /// The slow path's drops, by the places that they would have in the map.
    own: BTreeMap<(Reason, usize), abi::RecentDrop>,
}

/// One of the datagrams to a group that were dropped for a reason.
#[derive(Clone, Copy)]
pub(crate) struct Dropped {
    pub source: IpAddr,
    /// The interface that the datagram came by, or that a copy was for, or zero.
    pub ifindex: u32,
    pub ttl: u32,
}

pub(crate) type DropsByReason = BTreeMap<Reason, Dropped>;

impl RecentDrops {
    pub(crate) fn new(programs: &mut Programs) -> Result<Self> {
        Ok(Self { map: programs.take("RECENT_DROPS")?, own: BTreeMap::new() })
    }

    /// Records a drop on the slow path, if the packet is to a group or tunnels a datagram that is.
    pub(crate) fn record(&mut self, reason: Reason, packet: &[u8]) {
        let Ok(outer) = ip::parse(packet) else { return };
        let is_tunnel = outer.protocol == ip::tunnel_protocol(ip::family(packet));
        let datagram = ip::parse(outer.payload).ok().filter(|_| is_tunnel).unwrap_or(outer);
        if datagram.destination.is_multicast() {
            let entry = abi::RecentDrop {
                group: datagram.destination.into(),
                source: datagram.source.into(),
                at_ns: now().as_nanos() as u64,
                ifindex: 0,
                ttl: datagram.ttl.into(),
            };
            self.own.insert((reason, abi::RecentDrop::place(&entry.group)), entry);
        }
    }

    /// The drops that are younger than `age`, by group.
    pub fn within(&self, age: Duration) -> BTreeMap<IpAddr, DropsByReason> {
        let since = now().saturating_sub(age).as_nanos() as u64;
        let mut groups: BTreeMap<IpAddr, DropsByReason> = BTreeMap::new();
        let mut add = |reason: Reason, entry: &abi::RecentDrop| {
            if entry.at_ns > since {
                let dropped = Dropped { source: entry.source.into(), ifindex: entry.ifindex, ttl: entry.ttl };
                groups.entry(entry.group.into()).or_default().insert(reason, dropped);
            }
        };
        self.own.iter().for_each(|((reason, _), entry)| add(*reason, entry));
        for reason in Reason::ALL {
            self.map.get(&(*reason as u32), 0).iter().flatten().for_each(|entry| add(*reason, entry));
        }
        groups
    }
}

fn now() -> Duration {
    ClockId::CLOCK_MONOTONIC_COARSE.now().map_or(Duration::ZERO, Duration::from)
}
