//! Duplicate suppression across a group's feeds.
//!
//! A sighting holds, for each lane, how many copies of a datagram the lane still owes: delivered
//! through another feed and not yet brought by this one. A lane that owes a copy brings a duplicate,
//! and one that owes none brings an original. So identical datagrams pass as often as they were sent.
//!
//! The buckets are too many to stay in the CPU's cache, and a miss costs more than all the rest of
//! merging. So each run of them has a [`Shelf`], which serves alone while few datagrams are owed.

use core::hint::black_box;

use roamcast_abi::{BUCKETS_PER_SHELF, LANES, Reason, SIGHTINGS_PER_BUCKET as WAYS};

use crate::lock::{self, Lock};
use crate::verdict::{Stop, require};
use crate::{clock, maps};

const LANE_BITS: u32 = u64::BITS / LANES as u32;
const LANE_MAX: u64 = (1 << LANE_BITS) - 1;

/// The sightings whose fingerprints share an index: two cache lines, of which the first is mostly enough.
#[repr(C)]
pub struct Bucket {
    /// The entries from this one on are free.
    len: usize,
    entries: [Entry; WAYS],
}

/// What is tried before any of its buckets.
#[repr(C)]
pub struct Shelf {
    /// For its buckets too. Feeds arrive on different CPUs.
    lock: Lock,
    /// A bit for each bucket, clear only if it has no live entry.
    in_use: u32,
    /// Never for a datagram that has a live entry in a bucket.
    entry: Entry,
}

#[repr(C)]
struct Entry {
    print: u64,
    /// A count for each lane. With nothing owed the entry is free.
    owed: u64,
    /// When the datagram was last delivered.
    delivered_ms: u32,
    /// Non-zero if it started here.
    origin: u32,
}

/// The feed that brought a datagram, among the others.
pub struct Lanes {
    pub own: u8,
    /// The lanes that bring the same datagrams, as a mask.
    pub rivals: u8,
    /// Lanes that may begin to. They owe a datagram seen once, but not one that keeps repeating,
    /// since there is no telling which of its repeats they will start with.
    pub expected: u8,
    /// The datagram starts here, and so is never a duplicate.
    pub origin: bool,
}

/// Pays off a copy that the lane owes, and so drops the datagram, or else records that its rivals now owe one.
#[inline(always)]
pub fn record(print: u64, lanes: &Lanes) -> Result<(), Stop> {
    Stop::decode(roamcast_sight(
        print,
        lanes.own.into(),
        lanes.rivals.into(),
        lanes.expected.into(),
        lanes.origin.into(),
    ))
}

/// Pays off a copy that the lane owes, and records nothing: the datagram will not be delivered.
#[inline(always)]
pub fn settle(print: u64, own: u8) -> Result<(), Stop> {
    record(print, &Lanes { own, rivals: 0, expected: 0, origin: false })
}

/// [`record`], with no call where the shelf is free and is enough.
#[inline(always)]
pub fn record_in_line(print: u64, lanes: &Lanes, now_ms: u64) -> Result<(), Stop> {
    match with_shelf::<false>(print, |entry, in_use| on_shelf(entry, *in_use, print, lanes, now_ms as u32)) {
        Err(Stop::LATER) => record(print, lanes),
        settled => settled,
    }
}

/// [`record`], with the arguments that an exported function may have.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_sight(print: u64, own: u32, rivals: u32, expected: u32, origin: u32) -> u32 {
    let lanes = &Lanes { own: own as u8, rivals: rivals as u8, expected: expected as u8, origin: origin != 0 };
    let now = clock::coarse_ms() as u32;
    let sighting = with_shelf::<true>(print, |entry, in_use| match on_shelf(entry, *in_use, print, lanes, now) {
        Err(Stop::LATER) => in_bucket(in_use, print, lanes, now),
        settled => settled,
    });
    if sighting == Err(Stop::LATER) {
        count_eviction();
        return Stop::encode(Ok(()));
    }
    Stop::encode(sighting)
}

/// Does the work under the lock of the datagram's shelf. `Stop::LATER` if that was not to be had.
#[inline(always)]
fn with_shelf<const WAITS: bool>(
    print: u64,
    work: impl FnOnce(&mut Entry, &mut u32) -> Result<(), Stop>,
) -> Result<(), Stop> {
    let shelf = maps::SHELVES.get_ptr_mut(bucket_of(print) / BUCKETS_PER_SHELF).ok_or(Stop::LATER)?;
    // SAFETY: a map's value, whose other fields are touched only under its lock.
    unsafe {
        let lock = &raw mut (*shelf).lock;
        require(lock::try_acquire(lock) || WAITS && lock::wait_for(lock))?;
        let sighting = work(&mut (*shelf).entry, &mut (*shelf).in_use);
        lock::release(lock);
        sighting
    }
}

/// `Stop::LATER` if the datagram may be in its bucket, or must go there.
#[inline(always)]
fn on_shelf(entry: &mut Entry, in_use: u32, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
    let owed = if entry.remaining(now) == 0 { 0 } else { entry.owed };
    require(entry.print == print || owed == 0 && in_use & bit_of(print) == 0)?;
    update(entry, owed, print, lanes, now)
}

#[inline(always)]
fn in_bucket(in_use: &mut u32, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
    // SAFETY: `in_use` is to be had only under the lock that guards the bucket.
    let bucket = unsafe { &mut *maps::SIGHTINGS.get_ptr_mut(bucket_of(print)).ok_or(Stop::LATER)? };
    // An empty bucket is written without waiting for it to be read.
    let len = if *in_use & bit_of(print) == 0 { 0 } else { bucket.len.min(WAYS) };
    // The entry for this datagram, or else a free one, or else the one nearest its end: its rank, and then its way.
    let (mut best, mut live) = (if len < WAYS { 1 << 3 | len as u32 } else { u32::MAX }, 0);
    for (way, entry) in (0..).zip(&bucket.entries).take(len) {
        let remaining = entry.remaining(now);
        live += u32::from(remaining != 0);
        best = best.min(if remaining != 0 && entry.print == print { way } else { (remaining + 1) << 3 | way });
    }
    let (rank, chosen) = (best >> 3, best as usize & 7);
    // Hidden from the compiler. It would read a free entry too, and work out its address again from a copy of
    // `chosen` whose bounds an old verifier has forgotten.
    let entry = black_box(bucket.entries.get_mut(chosen).ok_or(Stop::LATER)?);
    if rank != 0 && lanes.rivals | lanes.expected == 0 {
        return Ok(());
    } else if rank > 1 {
        count_eviction();
    }
    let sighting = update(entry, if rank == 0 { entry.owed } else { 0 }, print, lanes, now);
    let is_empty = live == 1 && entry.owed == 0;
    *in_use = if is_empty { *in_use & !bit_of(print) } else { *in_use | bit_of(print) };
    bucket.len = len.max(chosen + 1);
    sighting
}

/// From the top bits, which are a product's best.
#[inline(always)]
fn bucket_of(print: u64) -> u32 {
    (((print >> 32) * u64::from(maps::settings().buckets)) >> 32) as u32
}

#[inline(always)]
fn bit_of(print: u64) -> u32 {
    1 << (bucket_of(print) % BUCKETS_PER_SHELF)
}

#[inline(always)]
fn count_eviction() {
    if let Some(totals) = maps::totals() {
        totals.evicted_sightings = totals.evicted_sightings.wrapping_add(1);
    }
}

impl Entry {
    /// Milliseconds until it expires. Another CPU may have stamped it a tick ahead of `now`.
    #[inline(always)]
    fn remaining(&self, now: u32) -> u32 {
        let max_skew = maps::settings().max_skew_ms;
        let remaining = self.delivered_ms.wrapping_add(max_skew).wrapping_sub(now);
        if self.owed == 0 || remaining > 2 * max_skew { 0 } else { remaining }
    }
}

/// `owed` is the entry's if that is this datagram's and live, and otherwise zero.
#[inline(always)]
fn update(entry: &mut Entry, owed: u64, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
    let own = if usize::from(lanes.own) < LANES { 1 << (LANE_BITS * u32::from(lanes.own)) } else { 0 };
    if !lanes.origin && owed & (own * LANE_MAX) != 0 {
        entry.owed = owed - own;
        return Err(Stop::drop(if entry.origin != 0 { Reason::Echo } else { Reason::Duplicate }));
    }
    if lanes.rivals | lanes.expected == 0 {
        return Ok(());
    }
    let rivals = ones(lanes.rivals);
    // A count stops at half its range, so that it never carries into the next lane.
    let full = owed >> (LANE_BITS - 1) & rivals;
    let first_time = if owed != 0 { 0 } else { ones(lanes.expected) };
    let owed = ((owed & (rivals * LANE_MAX)) + (rivals ^ full)) | first_time;
    *entry = Entry { print, owed, delivered_ms: now, origin: u32::from(lanes.origin) };
    Ok(())
}

/// A count of one in each lane of a mask.
#[inline(always)]
fn ones(mask: u8) -> u64 {
    // The factor moves bit n to bit 16n, among others.
    (u64::from(mask & 0xf) * 0x2000_4000_8001) & 0x0001_0001_0001_0001
}
