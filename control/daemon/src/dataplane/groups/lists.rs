//! Lists of outputs. Each is written once and never changed, and groups with the same outputs share one.

use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Context, Result};
use aya::maps::{Array, MapData};
use roamcast_abi::{self as abi, Output, Outputs};
use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::{Hop, Target};
use roamcast_protocol::view::Table;

use super::spread::Spread;
use crate::dataplane::devices::ports::Ports;
use crate::dataplane::hops::Hops;
use crate::dataplane::maps::pool::Pool;
use crate::dataplane::programs::Programs;
use crate::dataplane::queue::batches::{self, Batch, Batches, Egress};

/// The size of the extra header on a node's own copy.
const NESTING: u32 = abi::Hop::IP_IN_IP as u32;

pub(crate) struct Lists {
    /// Where each list is, and its number of users.
    lists: HashMap<Rc<List>, (Outputs, usize)>,
    pool: Pool,
    array: Array<MapData, Output>,
    pub batches: Batches,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct List {
    outputs: Vec<Output>,
    mtu: u16,
    /// The list's batches, those for whole datagrams first. Empty if XDP cannot send to every output.
    batches: Vec<Batch>,
    whole_batches: u16,
}

impl List {
    /// The hops of `targets` must have been acquired.
    pub fn of<'a>(targets: impl Iterator<Item = &'a Target>, spread: &Spread, hops: &Hops, ports: &Ports) -> Self {
        let largest = ports.largest_by_xdp();
        let mut mtu = u32::from(u16::MAX);
        let mut outputs: Vec<(u8, Output, Option<Egress>)> = Vec::new();
        let mut unrouted: Vec<(u8, Output)> = Vec::new();
        for target in targets {
            let Some((index, entry)) = hops.get(&target.hop) else { continue };
            let hop = &entry.value;
            // A link that is down has no members to lose anything.
            if hop.mtu == 0 && !matches!(target.hop, Hop::Tunnel(_)) {
                continue;
            }
            let headroom = u32::from(hop.overhead) + target.node.map_or(0, |_| NESTING);
            let link_hop = |link: InterfaceId| hops.get(&Hop::Link(link)).map_or(abi::Hop::NONE, |(index, _)| index);
            let only_from = match target.hop {
                Hop::Neighbour(link, _) if target.is_listener => Output::LISTENER | link_hop(link),
                _ => target.only_from.map_or(abi::Hop::NONE, link_hop),
            };
            let output = Output {
                ifindex: hop.ifindex,
                hop: index,
                only_from,
                run: 0,
                node: target.node.map_or(abi::Address::NONE, Into::into),
            };
            let device = ports.find(hop.ifindex).filter(|_| hop.port != abi::Hop::NO_XDP);
            // The device may have fewer queues than when the output got its worker.
            let queues = device.map_or(u32::MAX, |(_, device)| device.state.capabilities.queues);
            let worker = (u32::from(spread.worker(target)) % queues) as u8;
            if hop.mtu == 0 {
                unrouted.push((worker, output));
                continue;
            }
            mtu = mtu.min(hop.mtu.saturating_sub(headroom));
            let egress = device.map(|(_, device)| Egress {
                worker,
                headroom: headroom as u8,
                fragments: hop.most_fragments(largest),
                ..device.egress()
            });
            outputs.push((worker, output, egress));
        }
        // A tunnel with no route borrows another output's device. Its copy is dropped and counted before it gets there,
        // and the group stays in XDP.
        let lender = outputs.first().and_then(|(.., egress)| *egress);
        for (worker, output) in unrouted {
            let ifindex = lender.map_or(0, |egress| egress.ifindex);
            outputs.push((worker, Output { ifindex, ..output }, lender.map(|egress| Egress { worker, ..egress })));
        }
        outputs.sort_by_key(|(worker, output, _)| (*worker, *output));
        for run in outputs.chunk_by_mut(|a, b| (a.0, a.1.ifindex) == (b.0, b.1.ifindex)) {
            (1..).zip(run.iter_mut().rev()).for_each(|(left, (_, output, _))| output.run = left);
        }
        let egresses: Option<Vec<Egress>> = outputs.iter().map(|(.., egress)| *egress).collect();
        let batches = egresses.and_then(|egresses| batches::divide(&egresses, ports.most_batches)).unwrap_or_default();
        Self {
            outputs: outputs.into_iter().map(|(_, output, _)| output).collect(),
            mtu: mtu as u16,
            whole_batches: batches[0].len() as u16,
            batches: batches.concat(),
        }
    }
}

impl Lists {
    pub fn new(capacity: u32, programs: &mut Programs) -> Result<Self> {
        let array = programs.take("OUTPUTS")?;
        let batches = Batches::new(programs)?;
        Ok(Self { lists: HashMap::new(), pool: Pool::new("outputs", 0..capacity), array, batches })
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
        let mut outputs = Outputs { first, count, mtu: list.mtu, ..Outputs::default() };
        match (!list.batches.is_empty()).then(|| self.batches.add(&list.batches, first)) {
            Some(Ok(first_batch)) => {
                let fragment_batches = list.batches.len() as u16 - list.whole_batches;
                outputs = Outputs { first_batch, whole_batches: list.whole_batches, fragment_batches, ..outputs };
            }
            Some(Err(error)) => log::warn!("TC serves a fan-out: {error:#}"),
            None => {}
        }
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
        if outputs.whole_batches > 0 {
            self.batches.remove(&list.batches, outputs.first_batch);
        }
        self.lists.remove(list);
    }

    pub fn table(&self) -> Table {
        self.pool.table()
    }
}
