//! The queue between XDP's ingress and a transmit ring.
//!
//! XDP loses what does not fit the ring, and one poll's copies may be many times as much. So a datagram that makes
//! several frames waits in a cpumap. Each CPU has a kernel thread there, its worker, which takes eight frames at a
//! time and lets the softirqs empty the ring in between. For each frame it broadcasts one batch of the outputs.
//!
//! ```text
//! enqueue ──► cpumap ──► dequeue ──► one batch: broadcast to its devices
//!               ▲           │
//!            requeue ◄── own veth ◄── more: split into parts
//! ```
//!
//! Only a broadcast can clone a frame in XDP, and it cannot lead to a cpumap. Hence the veth.
//!
//! Every stage is first in, first out. So a group keeps its order as long as its datagrams go to the same worker, and
//! none makes fewer passes than one before it. Its [`Backlog`] holds both, until nothing of it waits any more.
//!
//! A queued frame points to the device that received it and does not keep that alive. So the worker's programs never
//! read `ingress_ifindex`, and never pass a frame to the stack.

use core::ptr::read_volatile;

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_action, xdp_md};
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::helpers::bpf_get_smp_processor_id;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;
use roamcast_abi::{Backlog, Batch, Queue, Reason};

use super::broadcast;
use crate::compiler::opaque;
use crate::parse::{Bytes, Frame};
use crate::verdict::Stop;
use crate::{clock, maps, sync};

/// A group stays with its worker for this long after its last batch, whose copies may still be in a transmit ring.
pub const STICKY_MS: u64 = 10;
/// A backlog that has not moved for this long is of frames that the kernel has lost.
const STALE_MS: u64 = 1000;
/// A group may have this many times as much waiting as its share has free. So it leaves room for the others.
const SHARE_FACTOR: u32 = 4;
/// The entry of `SHARES` for wide groups. Each worker's for narrow ones follow.
const WIDE_SHARE: u32 = 0;

/// Stands before a datagram in the queue.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Job {
    first_batch: u32,
    /// The hop that multicast came by, or that unicast leaves by.
    hop: u32,
    /// The entry of `GROUP_STATES` that has its backlog.
    slot: u32,
    /// In the place of an EtherType, since the kernel may send frames of its own into the veth.
    kind: u16,
    batches: u16,
    /// Tells the parts of one split from those of the next.
    serial: u32,
    /// The group's first worker.
    worker: u16,
    /// How often it is yet to be split.
    passes: u8,
    pub is_wide: u8,
}

/// What a CPU's worker remembers from one frame to the next.
#[repr(C)]
struct Worker {
    /// Of the latest broadcast or split.
    serial: u32,
    /// The split whose parts are coming back, and how many have.
    split: u32,
    parts: u32,
}

#[btf_map]
static WORKER_STATES: PerCpuArray<Worker, 1> = PerCpuArray::new();

#[inline(always)]
fn worker_state() -> Option<&'static mut Worker> {
    maps::own(&WORKER_STATES, 0)
}

/// The word of a [`Backlog`].
#[derive(Clone, Copy)]
struct Word(u64);

impl Word {
    const PASSES: u32 = 16;

    #[inline(always)]
    fn of(backlog: &Backlog) -> Self {
        // SAFETY: a field of a reference. Volatile, since other CPUs change it.
        Self(unsafe { read_volatile(&raw const backlog.word) })
    }

    /// What to add to it for so many batches.
    #[inline(always)]
    fn for_batches(batches: u32) -> u64 {
        u64::from(batches) << 32
    }

    /// One bit for each pass, so that an atomic or gives the greater of two numbers.
    #[inline(always)]
    fn for_passes(passes: u8) -> u64 {
        ((1 << passes) - 1) << Self::PASSES
    }

    #[inline(always)]
    fn waiting(self) -> u32 {
        ((self.0 >> 32) as i32).max(0) as u32
    }

    #[inline(always)]
    fn worker(self) -> u16 {
        self.0 as u16
    }

    #[inline(always)]
    fn passes(self) -> u8 {
        let bits = (self.0 >> Self::PASSES) as u8;
        (bits & 1) + (bits >> 1 & 1) + (bits >> 2 & 1) + (bits >> 3 & 1)
    }
}

impl Job {
    /// IEEE 802's local experimental EtherType. It never reaches a wire.
    const KIND: u16 = 0x88b5_u16.to_be();

    #[inline(always)]
    pub fn new(slot: u32, first_batch: u32, batches: u16, hop: u32) -> Self {
        Self { first_batch, hop, slot, kind: Self::KIND, batches, serial: 0, worker: 0, passes: 0, is_wide: 0 }
    }

    /// The batches in each part of its next split.
    #[inline(always)]
    fn batches_per_part(&self) -> u32 {
        1 << (Queue::PARTS.ilog2() * (u32::from(self.passes.wrapping_sub(1)) & 3))
    }

    /// The part of the queue that it counts against, and that part's size.
    #[inline(always)]
    fn share(&self) -> Option<(&'static mut Backlog, u32)> {
        let (index, size) =
            if self.is_wide != 0 { (WIDE_SHARE, Queue::WIDE_SHARE) } else { (narrow_share(self.worker), Queue::SHARE) };
        Some((maps::share(index)?, size))
    }

    #[inline(always)]
    fn redirect(&self) -> Option<u32> {
        let offset = if self.passes == 0 { maps::BATCHES.get(self.first_batch)?.worker } else { 0 };
        let worker = u32::from(self.worker) + u32::from(offset);
        maps::WORKERS.redirect(wrap(worker), 0).ok()
    }

    /// Takes its batches off both backlogs.
    #[inline(always)]
    fn release(&self) -> Option<()> {
        let now = clock::coarse_ms();
        for backlog in [&mut maps::group_state(self.slot)?.backlog, self.share()?.0] {
            backlog.active_ms = now;
            sync::add(&mut backlog.word, Word::for_batches(self.batches.into()).wrapping_neg());
        }
        Some(())
    }
}

/// Whether this CPU may send a batch's one frame at once. It must overtake nothing of the group, and keep off a ring
/// that another worker is filling.
#[inline(always)]
pub fn is_clear(slot: u32, batch: u32) -> bool {
    let (Some(state), Some(batch)) = (maps::group_state(slot), maps::BATCHES.get(batch)) else { return true };
    let worker = this_worker();
    let word = Word::of(&state.backlog);
    let idle_ms = clock::coarse_ms().saturating_sub(state.backlog.active_ms);
    let is_idle = |share: u32| maps::share(share).is_none_or(|share| Word::of(share).waiting() == 0);
    let owner = ring_owner(worker, batch);
    (idle_ms > STALE_MS || word.waiting() == 0 && (idle_ms > STICKY_MS || word.worker() == worker))
        && (owner == worker || batch.refuses_other_cpus == 0 && is_idle(WIDE_SHARE) && is_idle(narrow_share(owner)))
}

/// Whether anything of a group is in the queue.
#[inline(always)]
pub fn is_waiting(backlog: &Backlog) -> bool {
    Word::of(backlog).waiting() != 0
}

/// Queues the datagram at `offset`.
#[inline(always)]
pub fn enqueue(ctx: &XdpContext, offset: usize, job: &mut Job) -> Result<u32, Stop> {
    Stop::decode(roamcast_enqueue(ctx.ctx, offset as u32, job))?;
    Ok(xdp_action::XDP_REDIRECT)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_enqueue(ctx: *mut xdp_md, offset: u32, job: *mut Job) -> u32 {
    // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
    let Some(job) = (unsafe { job.as_mut() }) else { return 0 };
    let ctx = &XdpContext::new(ctx);
    let mut queue = || {
        ctx.grow_front((size_of::<Job>() as u32).wrapping_sub(offset) as i32).ok_or(Stop::drop(Reason::NoBuffer))?;
        admit(job).ok_or(Stop::drop(Reason::QueueFull))?;
        let queued = ctx.at::<Job>(0).and_then(|header| {
            *header = *job;
            job.redirect()
        });
        queued.map(drop).ok_or_else(|| fail(job))
    };
    Stop::encode(queue())
}

/// Adds the job to the backlogs if there is room, and gives it its worker and its passes.
#[inline(always)]
fn admit(job: &mut Job) -> Option<()> {
    let now = clock::coarse_ms();
    let batches = u32::from(job.batches);
    let group = &mut maps::group_state(job.slot)?.backlog;
    let first_batch = maps::BATCHES.get(job.first_batch)?;
    let stays = now.saturating_sub(group.active_ms) <= STICKY_MS;
    let mut first_worker = if stays { Word::of(group).worker() } else { this_worker() };
    if !stays || first_batch.refuses_other_cpus != 0 {
        first_worker = ring_owner(first_worker, first_batch);
    }
    let word = restart_if_empty(group, first_worker, now);
    job.worker = word.worker();

    let (share, size) = job.share()?;
    let free = size.saturating_sub(restart_if_empty(share, 0, now).waiting());
    if batches > free || word.waiting() + batches > SHARE_FACTOR * free {
        return None;
    }
    sync::add(&mut share.word, Word::for_batches(batches));
    sync::add(&mut group.word, Word::for_batches(batches));

    // Before Linux 6.17, a worker that drops the received frame itself corrupts the page pool of another CPU. A split
    // gives it clones.
    let is_remote = u32::from(job.worker) != this_cpu() || first_batch.worker != 0;
    let splits = (0..4).filter(|pass| batches > Queue::PARTS.pow(*pass)).count() as u8;
    job.passes = splits.max(is_remote.into()).max(word.passes());
    if job.passes > word.passes() {
        sync::or(&mut group.word, Word::for_passes(job.passes));
    }
    Some(())
}

/// Starts a backlog anew with this worker, unless something of it still waits. Returns its word.
#[inline(always)]
fn restart_if_empty(backlog: &mut Backlog, worker: u16, now: u64) -> Word {
    let word = Word::of(backlog);
    if word.waiting() != 0 && now.saturating_sub(backlog.active_ms) <= STALE_MS {
        return word;
    }
    backlog.active_ms = now;
    if word.0 != worker.into() {
        sync::replace(&mut backlog.word, word.0, worker.into());
    }
    Word::of(backlog)
}

/// Splits a job, or sends its one batch.
#[inline(always)]
pub fn dequeue(ctx: &XdpContext) -> Option<u32> {
    let worker = worker_state()?;
    worker.serial = worker.serial.wrapping_add(1);
    let header = ctx.at::<Job>(0)?;
    header.serial = worker.serial;
    let job = *header;
    let devmap = if job.passes == 0 {
        broadcast::stamp(ctx, size_of::<Job>() as u32, job.first_batch, job.hop, job.serial)
    } else {
        // One more copy is made than there are parts. That is the received frame itself, which `requeue` drops.
        Some(u32::from(job.batches).div_ceil(job.batches_per_part()))
    };
    let action = devmap.and_then(|devmap| maps::FANOUTS.get(devmap)?.redirect(0, BPF_F_BROADCAST.into()).ok());
    if action.is_none() {
        fail(&job).count(ctx.packet_len());
    } else if job.passes == 0 {
        job.release();
    }
    action
}

/// Makes a copy from a split into the next part. The veth has a queue for each CPU, so the copies come in order.
#[inline(always)]
pub fn requeue(ctx: &XdpContext) -> Option<u32> {
    let worker = worker_state()?;
    let job = ctx.at::<Job>(0).filter(|job| job.kind == Job::KIND)?;
    if worker.split != job.serial {
        worker.split = job.serial;
        worker.parts = 0;
    }
    let skipped = worker.parts * job.batches_per_part();
    worker.parts += 1;
    let left = u32::from(job.batches).checked_sub(skipped).filter(|left| *left != 0)?;
    job.first_batch += skipped;
    job.batches = left.min(job.batches_per_part()) as u16;
    job.passes = job.passes.saturating_sub(1);
    let action = job.redirect();
    if action.is_none() {
        fail(job).count(ctx.packet_len());
    }
    action
}

#[inline(always)]
fn fail(job: &Job) -> Stop {
    job.release();
    Stop::drop(Reason::TransmitFailed)
}

#[inline(always)]
fn narrow_share(worker: u16) -> u32 {
    WIDE_SHARE + 1 + u32::from(worker)
}

/// The worker that sends a batch in the place of this one.
#[inline(always)]
fn ring_owner(worker: u16, batch: &Batch) -> u16 {
    let rings = batch.rings.into();
    if rings == 0 || worker < rings { worker } else { worker % rings }
}

/// That of this CPU.
#[inline(always)]
fn this_worker() -> u16 {
    wrap(this_cpu()) as u16
}

#[inline(always)]
fn this_cpu() -> u32 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_get_smp_processor_id() }
}

/// The worker of this number, counted round and round. A division is slow, and is seldom needed.
#[inline(always)]
fn wrap(worker: u32) -> u32 {
    let workers = u32::from(maps::settings().workers);
    if worker < workers { worker } else { opaque(worker as usize) as u32 % workers.max(1) }
}
