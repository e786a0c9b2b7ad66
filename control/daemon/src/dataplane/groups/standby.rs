//! The datagrams that standby feeds have cached.

use std::time::Duration;

use anyhow::Result;
use aya::maps::{HashMap, MapData};
use nix::time::ClockId;
use roamcast_abi::{CacheKey, Cached};
use roamcast_config::{Config, Role};
use roamcast_protocol::config::Redundancy;
use roamcast_protocol::forwarding::Tunnel;
use roamcast_wire::ip;

use crate::dataplane::programs::Programs;

/// Cached datagrams of all groups together. Beyond an index of 16 bytes each, only those in use take memory.
const CAPACITY: u32 = 65_536;
/// Allows for the coarse clock of dedup entries, and for the time that reinjection takes.
const MARGIN: Duration = Duration::from_millis(20);

pub(crate) struct Cache {
    map: HashMap<MapData, CacheKey, Cached>,
    per_group: u32,
    max_skew: Duration,
}

/// A standby feed that has taken over.
pub(crate) struct Standby {
    pub slot: u32,
    pub term: u32,
    pub tunnel: Tunnel,
    pub primary_heard: u64,
}

pub(crate) fn capacity(config: &Config) -> u32 {
    match &config.role {
        Role::Agent(agent) if agent.mom.redundancy == Redundancy::Standby => CAPACITY,
        _ => 1,
    }
}

impl Cache {
    pub fn new(config: &Config, programs: &mut Programs) -> Result<Self> {
        Ok(Self {
            map: programs.take("CACHE")?,
            per_group: config.dataplane.standby_cache,
            max_skew: config.dataplane.max_skew,
        })
    }

    /// Releases cached datagrams: all that came after the primary's last, and older ones only if a dedup entry would
    /// still show that the primary had delivered them.
    pub fn release(&mut self, standby: &Standby) -> Vec<Vec<u8>> {
        let Tunnel { remote, local, .. } = standby.tunnel;
        let now = ClockId::CLOCK_MONOTONIC.now().map_or(Duration::MAX, Duration::from);
        let is_due = |cached: &Cached| {
            let age = now.saturating_sub(Duration::from_nanos(cached.at));
            cached.term == standby.term && (cached.at > standby.primary_heard || age + MARGIN < self.max_skew)
        };
        let mut due: Vec<Cached> =
            self.keys(standby.slot).filter_map(|key| self.map.get(&key, 0).ok()).filter(is_due).collect();
        due.sort_by_key(|cached| cached.at);
        self.clear(standby.slot);
        due.iter()
            .filter_map(|cached| Some(ip::encapsulate(remote, local, cached.datagram.get(..cached.len as usize)?)))
            .collect()
    }

    pub fn clear(&mut self, slot: u32) {
        for key in self.keys(slot) {
            // Positions that were never filled are not there.
            let _ = self.map.remove(&key);
        }
    }

    fn keys(&self, slot: u32) -> impl Iterator<Item = CacheKey> + use<> {
        (0..self.per_group).map(move |position| CacheKey { slot, position })
    }
}
