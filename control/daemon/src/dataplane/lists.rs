//! Lists of outputs. Each is written once and never changed, and groups with the same outputs share one.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Context, Result};
use aya::maps::{Array, MapData};
use roamcast_abi::{self as abi, Output, Outputs};
use roamcast_protocol::forwarding::{Hop, Target};
use roamcast_protocol::view::Table;

use super::fanouts::{Fanouts, Shape};
use super::hops::Hops;
use super::pool::Pool;
use super::ports::Ports;
use super::programs::Programs;

/// A header for a node's own copy.
const NESTING: u32 = abi::Hop::IP_IN_IP as u32;

pub(super) struct Lists {
    /// Where each list is, and its number of users.
    lists: HashMap<Rc<List>, (Outputs, usize)>,
    pool: Pool,
    array: Array<MapData, Output>,
    pub fanouts: Fanouts,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct List {
    outputs: Vec<Output>,
    mtu: u16,
    /// The smallest transmit ring, if XDP can send to them all.
    ring: Option<u32>,
}

impl List {
    /// The hops of `targets` must have been acquired.
    pub fn of<'a>(targets: impl Iterator<Item = &'a Target>, hops: &Hops, ports: &Ports) -> Self {
        let (mut outputs, mut mtu, mut ring) = (Vec::new(), u32::from(u16::MAX), Some(u32::MAX));
        for target in targets {
            let Some((hop, entry)) = hops.get(&target.hop) else { continue };
            // A link that is down has no members to lose anything.
            if entry.value.mtu == 0 && !matches!(target.hop, Hop::Tunnel(_)) {
                continue;
            }
            let headers = u32::from(entry.value.overhead) + target.node.map_or(0, |_| NESTING);
            mtu = mtu.min(entry.value.mtu.saturating_sub(headers));
            let device = ports.find(entry.value.ifindex).filter(|_| entry.value.port != abi::Hop::NO_XDP);
            ring = ring.zip(device).map(|(ring, (_, device))| ring.min(device.ring));
            let is_shared = target.node.is_none() && target.only_from.is_none();
            let is_in_ip = matches!(target.hop, Hop::Tunnel(tunnel) if tunnel.port.is_none());
            outputs.push(Output {
                ifindex: entry.value.ifindex,
                hop,
                only_from: target
                    .only_from
                    .and_then(|link| hops.get(&Hop::Link(link)))
                    .map_or(abi::Hop::NONE, |(hop, _)| hop),
                run: 0,
                room: headers as u8,
                is_plain_tunnel: (is_shared && is_in_ip).into(),
                node: target.node.map_or(abi::Address::NONE, Into::into),
            });
        }
        outputs.sort();
        let room = outputs.first().map_or(0, |first| first.room);
        for output in outputs.iter_mut().filter(|output| output.room != room) {
            (output.room, output.is_plain_tunnel) = (room, 0);
        }
        let mut devices = 0;
        for run in outputs.chunk_by_mut(|a, b| a.ifindex == b.ifindex) {
            (1..=u16::MAX).zip(run.iter_mut().rev()).for_each(|(left, output)| output.run = left);
            devices += 1;
        }
        Self { outputs, mtu: mtu as u16, ring: ring.filter(|_| devices <= Outputs::MAX_DEVICES) }
    }

    /// The hop of its only output, if that is a plain tunnel, or a link and for no node or scope.
    pub fn lone_hop(&self) -> Option<u32> {
        match self.outputs[..] {
            [Output { hop, is_plain_tunnel: 1, .. } | Output { hop, room: 0, only_from: abi::Hop::NONE, .. }] => {
                Some(hop)
            }
            _ => None,
        }
    }

    fn shape(&self) -> Shape {
        self.outputs.chunk_by(|a, b| a.ifindex == b.ifindex).map(|run| (run[0].ifindex, run.len() as u32)).collect()
    }
}

impl Lists {
    pub fn new(capacity: u32, programs: &mut Programs) -> Result<Self> {
        let (array, fanouts) = (programs.take("OUTPUTS")?, Fanouts::new(programs)?);
        Ok(Self { lists: HashMap::new(), pool: Pool::new("outputs", 0..capacity), array, fanouts })
    }

    /// Returns what to give back to [`Lists::release`], and how a plan names the list.
    pub fn acquire(&mut self, list: List) -> Result<(Rc<List>, Outputs)> {
        let list = self.lists.get_key_value(&list).map_or_else(|| Rc::new(list.clone()), |(known, _)| Rc::clone(known));
        if let Some((outputs, users)) = self.lists.get_mut(&list) {
            *users += 1;
            return Ok((list, *outputs));
        }
        let count = u16::try_from(list.outputs.len()).context("a group has more than 65,535 outputs")?;
        let first = if count == 0 { 0 } else { self.pool.take(count.into())? };
        let written = (first..).zip(&list.outputs).try_for_each(|(index, output)| self.array.set(index, output, 0));
        written.inspect_err(|_| self.pool.retire(first, count.into()))?;
        let devmap = match list.ring {
            Some(_) if count > 1 => self
                .fanouts
                .acquire(&list.shape())
                .inspect_err(|error| log::warn!("TC serves a fan-out: {error:#}"))
                .ok(),
            ring => ring.map(|_| 0),
        };
        let outputs = Outputs {
            first,
            devmap: devmap.and_then(|index| index.try_into().ok()).unwrap_or(Outputs::NO_XDP),
            ring: list.ring.map_or(0, |ring| ring.try_into().unwrap_or(u16::MAX)),
            count,
            mtu: list.mtu,
        };
        self.lists.insert(Rc::clone(&list), (outputs, 1));
        Ok((list, outputs))
    }

    pub fn release(&mut self, list: &List) {
        let Some((outputs, users)) = self.lists.get_mut(list) else { return };
        *users -= 1;
        if *users > 0 {
            return;
        }
        if outputs.count > 0 {
            self.pool.retire(outputs.first, outputs.count.into());
        }
        if outputs.count > 1 && outputs.devmap != Outputs::NO_XDP {
            self.fanouts.release(&list.shape());
        }
        self.lists.remove(list);
    }

    pub fn table(&self) -> Table {
        self.pool.table()
    }
}
