//! The fence of a cluster's member.

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Result;
use aya::maps::{Array, IterableMap, Map, MapData};
use nix::time::ClockId;
use roamcast_abi as abi;

pub(crate) struct Fence(pub Array<MapData, abi::Fence>);

impl Fence {
    /// Another handle of the same map.
    pub fn try_clone(&self) -> Result<Self> {
        let map = MapData::from_fd(self.0.map().fd().as_fd().try_clone_to_owned()?)?;
        Ok(Self(Map::Array(map).try_into()?))
    }

    /// Lets the programs forward as the agent of this address for so long.
    pub fn open(&mut self, address: IpAddr, length: Duration) {
        let now = ClockId::CLOCK_MONOTONIC_COARSE.now().map(Duration::from).unwrap_or_default();
        let fence = abi::Fence { address: address.into(), open_until_ns: (now + length).as_nanos() as u64 };
        self.0.set(0, fence, 0).unwrap_or_else(|error| log::error!("cannot set the fence: {error}"));
    }
}
