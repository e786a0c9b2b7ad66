//! Divides a list of outputs into the batches that XDP's workers broadcast.

use std::collections::BTreeMap;

use anyhow::Result;
use aya::maps::{Array, MapData};
use aya::util::KernelVersion;
use roamcast_abi::{self as abi, Interface, Queue};
use roamcast_config::Mode;

use super::fanouts::{Fanouts, Shape};
use crate::dataplane::maps::pool::Pool;
use crate::dataplane::programs::Programs;

/// A worker broadcasts eight batches before the ring is emptied, and may fill half of it.
const BATCHES_PER_RING: u32 = 16;
/// A ring gives its slots back in runs, so this many may be empty and still not free.
const UNRETURNED_SLOTS: u32 = 16;

/// What XDP needs to know to send to an output.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Egress {
    pub worker: u8,
    pub ifindex: u32,
    pub device_mtu: u32,
    pub ring: u32,
    pub senders: Senders,
    pub headroom: u8,
    /// The most frames that any datagram makes for this output.
    pub fragments: u32,
}

/// The CPUs that should hand frames to a device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Senders {
    /// Any CPU: the device has a transmit queue for each.
    Any,
    /// The first n CPUs. A veth's ring is emptied by the CPU that began to fill it, and nothing slows any other.
    Preferred(u8),
    /// Only the first n CPUs. Some drivers refuse frames from a CPU that has no queue of its own.
    Only(u8),
}

impl Egress {
    /// How many CPUs can be its group's first worker, if not all.
    fn first_workers(&self) -> Option<u8> {
        match self.senders {
            Senders::Any => None,
            Senders::Preferred(cpus) => Some(cpus),
            Senders::Only(cpus) => Some(cpus.saturating_sub(self.worker).max(1)),
        }
    }
}

/// A batch that is not in the maps yet. Its outputs are counted from the start of their list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Batch {
    value: abi::Batch,
    shape: Shape,
}

pub(crate) struct Batches {
    array: Array<MapData, abi::Batch>,
    pool: Pool,
    pub fanouts: Fanouts,
    /// The shape that each device's batch for unicast holds, by the device's slot.
    unicast: BTreeMap<u32, Shape>,
}

/// The size of the batch array. A list takes at most two batches for each output.
pub(crate) fn capacity(outputs: u32) -> u32 {
    Interface::SLOTS + 2 * outputs
}

/// The most batches that a list may have. Before Linux 6.5 a worker does not empty the veth of its splits while
/// `ksoftirqd` is waiting to, and so overflows it.
pub(crate) fn most_in_a_list(mode: Mode) -> usize {
    let can_split = KernelVersion::current().map_or(true, |version| version >= KernelVersion::new(6, 5, 0));
    if can_split || mode == Mode::Xdp { Queue::WIDE_SHARE as usize } else { 1 }
}

/// The batches for datagrams that fit every output, and for those that do not. `outputs` are sorted by worker and
/// device. `None` if a batch has no room for one output's fragments, or they take more than `most_batches`.
pub(crate) fn divide(outputs: &[Egress], most_batches: usize) -> Option<[Vec<Batch>; 2]> {
    let ring = outputs.iter().map(|output| output.ring).min().unwrap_or_default();
    let slots = ring.saturating_sub(UNRETURNED_SLOTS);
    let frames = (slots / BATCHES_PER_RING).clamp(abi::Batch::UNICAST_FRAMES.into(), abi::Batch::MAX_FRAMES);
    let fragments = outputs.iter().map(|output| output.fragments).max().unwrap_or(1);
    let common = choose_workers(outputs);
    let with = |frames_per_output: u32| {
        let most = Some((frames / frames_per_output) as usize).filter(|most| *most > 0)?;
        let mut first = 0;
        let mut batches = Vec::new();
        for share in outputs.chunk_by(|a, b| a.worker == b.worker) {
            // The batches have even sizes, since one whose only output takes no copy would leave its device unflushed.
            let count = share.len().div_ceil(most);
            for nth in 0..count {
                let part = &share[nth * share.len() / count..(nth + 1) * share.len() / count];
                batches.push(Batch::of(first, part, frames_per_output, &common));
                first += part.len() as u32;
            }
        }
        (batches.len() <= most_batches).then_some(batches)
    };
    Some([with(1)?, with(fragments)?])
}

/// The fields that all batches of a list have in common.
fn choose_workers(outputs: &[Egress]) -> abi::Batch {
    abi::Batch {
        rings: outputs.iter().filter_map(Egress::first_workers).min().unwrap_or_default(),
        refuses_other_cpus: outputs.iter().any(|output| matches!(output.senders, Senders::Only(_))).into(),
        ..abi::Batch::default()
    }
}

impl Batch {
    fn of(first_output: u32, outputs: &[Egress], frames_per_output: u32, common: &abi::Batch) -> Self {
        let mtu = outputs.iter().map(|output| output.device_mtu).min().unwrap_or_default();
        let devices = outputs.chunk_by(|a, b| a.ifindex == b.ifindex);
        let value = abi::Batch {
            first_output,
            device_mtu: mtu.try_into().unwrap_or(u16::MAX),
            worker: outputs[0].worker,
            frames_per_output: frames_per_output as u8,
            headroom: outputs[0].headroom,
            outputs: outputs.len() as u8,
            ..*common
        };
        Self { value, shape: devices.map(|run| (run[0].ifindex, run.len() as u32 * frames_per_output)).collect() }
    }
}

impl Batches {
    pub fn new(programs: &mut Programs) -> Result<Self> {
        let array: Array<MapData, abi::Batch> = programs.take("BATCHES")?;
        let pool = Pool::new("batches", Interface::SLOTS..array.len());
        Ok(Self { array, pool, fanouts: Fanouts::new(programs)?, unicast: BTreeMap::new() })
    }

    /// Writes the batches of the list that starts at `first_output`, and returns the index of the first batch.
    pub fn add(&mut self, batches: &[Batch], first_output: u32) -> Result<u32> {
        let first = self.pool.take(batches.len() as u32)?;
        for (written, batch) in batches.iter().enumerate() {
            if let Err(error) = self.write(first + written as u32, batch, first_output) {
                batches[..written].iter().for_each(|batch| self.fanouts.release(&batch.shape));
                self.pool.retire(first, batches.len() as u32);
                return Err(error);
            }
        }
        Ok(first)
    }

    pub fn remove(&mut self, batches: &[Batch], first: u32) {
        batches.iter().for_each(|batch| self.fanouts.release(&batch.shape));
        self.pool.retire(first, batches.len() as u32);
    }

    /// Gives each device that XDP sends to its batch for unicast, at its slot.
    pub fn set_unicast(&mut self, devices: impl Iterator<Item = (u32, Egress)>) -> Result<()> {
        let old = std::mem::take(&mut self.unicast);
        let mut outcome = Ok(());
        for (slot, device) in devices {
            let batch = Batch::of(0, &[device], abi::Batch::UNICAST_FRAMES.into(), &choose_workers(&[device]));
            match self.write(slot, &batch, 0) {
                Ok(()) => _ = self.unicast.insert(slot, batch.shape),
                Err(error) => outcome = Err(error),
            }
        }
        old.values().for_each(|shape| self.fanouts.release(shape));
        outcome
    }

    fn write(&mut self, index: u32, batch: &Batch, first_output: u32) -> Result<()> {
        let devmap = self.fanouts.acquire(&batch.shape)? as u16;
        let value = abi::Batch { first_output: first_output + batch.value.first_output, devmap, ..batch.value };
        Ok(self.array.set(index, value, 0).inspect_err(|_| self.fanouts.release(&batch.shape))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_batch_exceeds_its_part_of_the_smallest_ring_or_mixes_workers() {
        let output = |worker, ifindex, ring| Egress {
            worker,
            ifindex,
            device_mtu: 1500,
            ring,
            senders: Senders::Any,
            headroom: 20,
            fragments: 2,
        };
        let outputs = [vec![output(0, 2, 1024); 10], vec![output(0, 3, 272); 10], vec![output(1, 2, 1024); 3]].concat();
        let summary = |batches: Vec<Batch>| {
            batches
                .into_iter()
                .map(|batch| (batch.value.first_output, batch.value.worker, batch.shape))
                .collect::<Vec<_>>()
        };
        let [whole, fragmented] = divide(&outputs, 4).unwrap().map(summary);
        assert_eq!(whole, [(0, 0, vec![(2, 10)]), (10, 0, vec![(3, 10)]), (20, 1, vec![(2, 3)])]);
        assert_eq!(fragmented[1..], [(6, 0, vec![(2, 8), (3, 6)]), (13, 0, vec![(3, 14)]), (20, 1, vec![(2, 6)])]);
        assert!(divide(&[Egress { fragments: 17, ..outputs[10] }], 4).is_none());
        assert!(divide(&outputs, 3).is_none());

        let nic = |worker| Egress { senders: Senders::Only(8), ..output(worker, 2, 1024) };
        let workers = choose_workers(&[nic(0), nic(3), output(5, 3, 1024)]);
        assert_eq!((workers.rings, workers.refuses_other_cpus), (5, 1), "the fourth worker needs one of eight queues");
    }
}
