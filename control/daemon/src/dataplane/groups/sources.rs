//! PIM's table of sources, and the interface that each is taken from.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Result;
use aya::maps::{HashMap, MapData};
use roamcast_abi::{Source, SourceKey};

use crate::dataplane::programs::Programs;

/// Entries beside PIM's own, for the sources that it has declined.
pub(crate) const MAX_DECLINED: usize = 256;
const BPF_NOEXIST: u64 = 1;

pub(crate) struct Sources {
    map: HashMap<MapData, SourceKey, Source>,
    /// The sources reported as new since the last [`Sources::decline_unknown`].
    new: BTreeSet<(IpAddr, IpAddr)>,
    declined: BTreeSet<(IpAddr, IpAddr)>,
}

impl Sources {
    pub(crate) fn new(programs: &mut Programs) -> Result<Self> {
        Ok(Self { map: programs.take("SOURCES")?, new: BTreeSet::new(), declined: BTreeSet::new() })
    }

    pub(crate) fn set(&mut self, source: IpAddr, group: IpAddr, ifindex: Option<u32>) -> Result<()> {
        self.declined.remove(&(source, group));
        match ifindex {
            Some(ifindex) => self.map.insert(key(source, group), Source { ifindex, ..Source::default() }, 0)?,
            // The entry is absent if the source never had a route.
            None => _ = self.map.remove(&key(source, group)),
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.declined.clear();
        Vec::from_iter(self.map.keys().flatten()).iter().for_each(|key| _ = self.map.remove(key));
    }

    pub fn note_new(&mut self, source: IpAddr, group: IpAddr) {
        if self.new.len() < MAX_DECLINED {
            self.new.insert((source, group));
        }
    }

    /// After PIM has run, keeps datagrams of the sources that it declined away from the controller for a while.
    pub fn decline_unknown(&mut self) {
        for (source, group) in std::mem::take(&mut self.new) {
            if self.declined.len() < MAX_DECLINED
                && self.map.insert(key(source, group), Source::default(), BPF_NOEXIST).is_ok()
            {
                self.declined.insert((source, group));
            }
        }
    }

    pub fn forget_declined(&mut self) {
        std::mem::take(&mut self.declined)
            .into_iter()
            .for_each(|(source, group)| _ = self.map.remove(&key(source, group)));
    }
}

fn key(source: IpAddr, group: IpAddr) -> SourceKey {
    SourceKey { group: group.into(), source: source.into() }
}
