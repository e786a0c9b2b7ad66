//! Sets up the queue that XDP sends through: its workers, and the veth that leads back into it.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::{CpuMap, MapData};
use aya::programs::ProgramFd;
use roamcast_abi as abi;
use roamcast_wire::Family;

use super::fanouts::Fanouts;
use crate::dataplane::programs::{Programs, REQUEUE, WORKER};
use crate::kernel_state::veth;
use crate::network::Network;

/// How long the queue gets to drain: several times as long as a full one takes.
const DRAIN: Duration = Duration::from_secs(1);

pub(crate) struct Queue {
    family: Family,
    workers: u32,
    requeue: ProgramFd,
    veth: Option<Veth>,
}

struct Veth {
    /// The end that workers send to, and the end that has their program.
    ends: [u32; 2],
    /// Until when a predecessor's program stays on the first end.
    draining: Option<Instant>,
}

/// The veth that a predecessor in XDP has left to programs that have no queue.
pub(crate) struct StaleVeth {
    family: Family,
    drained: Instant,
}

impl StaleVeth {
    pub fn new(family: Family) -> Self {
        Self { family, drained: Instant::now() + DRAIN }
    }

    /// Removes the veth once none of the predecessor's frames can be queued. Returns `self` until then.
    pub fn remove_if_drained(self, network: &mut Network) -> Option<Self> {
        if Instant::now() < self.drained {
            return Some(self);
        }
        veth::remove(self.family, &mut network.netlink);
        None
    }
}

/// The number of workers: one for each CPU up to the last that is online.
pub(crate) fn count() -> Result<u32> {
    let online = aya::util::online_cpus().map_err(|(path, error)| anyhow::Error::new(error).context(path))?;
    Ok(online.into_iter().max().unwrap_or_default() + 1)
}

impl Queue {
    /// Starts the workers. They end when the programs are freed, once their queues are empty.
    pub fn new(family: Family, programs: &mut Programs, network: &mut Network) -> Result<Self> {
        let mut cpumap: CpuMap<MapData> = programs.take("WORKERS")?;
        let workers = cpumap.len();
        let program = programs.descriptor(WORKER)?;
        for cpu in 0..workers {
            cpumap.set(cpu, abi::Queue::LEN, Some(&program), 0).context("cannot start the queue's workers")?;
        }
        veth::set_up(family, workers, &mut network.netlink)?;
        Ok(Self { family, workers, requeue: programs.descriptor(REQUEUE)?, veth: None })
    }

    /// Takes the direction of the veth that no predecessor is using, and repairs the veth if someone has changed it.
    pub fn follow(&mut self, fanouts: &mut Fanouts, network: &mut Network) -> Result<()> {
        let works =
            |ifindex: &u32| network.links.get(ifindex).is_some_and(|link| link.running && link.mtu == abi::Queue::MTU);
        if !self.veth.as_ref().is_some_and(|veth| veth.ends.iter().all(works)) {
            self.connect(fanouts, network)?;
        }
        if let Some(Veth { ends: [sending, _], draining }) = &mut self.veth
            && draining.take_if(|until| Instant::now() >= *until).is_some()
        {
            network.netlink.replace_xdp(*sending, None).context("cannot remove the last programs' queue")?;
        }
        Ok(())
    }

    fn connect(&mut self, fanouts: &mut Fanouts, network: &mut Network) -> Result<()> {
        let mut links = veth::set_up(self.family, self.workers, &mut network.netlink)?;
        network.links.extend(links.clone().map(|link| (link.ifindex, link)));
        if self.veth.as_ref().is_some_and(|veth| veth.ends.contains(&links[0].ifindex)) {
            return Ok(());
        }
        // Programs are numbered in the order of their loading, so this leaves the latest alone.
        links.sort_by_key(|link| std::cmp::Reverse(link.xdp_program));
        let [sending, receiving] = links;
        let attached = network.netlink.replace_xdp(receiving.ifindex, Some(self.requeue.as_fd()));
        attached.with_context(|| format!("cannot attach to {}", receiving.name))?;
        fanouts.set_splits(sending.ifindex)?;
        let draining = sending.xdp_program.map(|_| Instant::now() + DRAIN);
        self.veth = Some(Veth { ends: [sending.ifindex, receiving.ifindex], draining });
        Ok(())
    }
}
