//! Duplicate suppression across a group's feeds.
//!
//! A cache miss costs more than all the rest of merging, so a [`Sighting`] goes on its shelf if it can, and else in its
//! rack. It goes in its bucket if both are full, if another has its tag, or if the bucket is in use and so must be
//! searched anyway. A datagram is live in at most one of the three.

use core::hint::black_box;

use roamcast_abi::{BUCKETS_PER_RACK, BUCKETS_PER_SHELF, SIGHTINGS_PER_BUCKET as WAYS};

use crate::compiler::opaque;
use crate::lock::{self, Lock};
use crate::rack::{Tag, Tags, Way};
use crate::sighting::{Lanes, Sighting};
use crate::verdict::{Stop, require};
use crate::{clock, maps};

const RACKS_PER_SHELF: u32 = BUCKETS_PER_SHELF / BUCKETS_PER_RACK;

/// The sightings whose fingerprints share an index: two cache lines, of which the first is mostly enough.
#[repr(C)]
pub struct Bucket {
    /// The entries from this one on are free.
    len: usize,
    entries: [Sighting; WAYS],
}

/// One sighting, and what is known of a run of racks and buckets without reading them.
#[repr(C)]
pub struct Shelf {
    /// For its racks and buckets too. Feeds arrive on different CPUs.
    lock: Lock,
    /// A bit for each bucket, clear only if it has no live entry.
    in_use: u32,
    entry: Sighting,
    racks: [Tags; RACKS_PER_SHELF as usize],
}

/// A datagram's share of a shelf whose lock is held.
struct Held<'a> {
    in_use: &'a mut u32,
    entry: &'a mut Sighting,
    tags: &'a mut Tags,
}

/// Pays off a copy that the lane owes, and so drops the datagram, or else records that its rivals now owe one.
#[inline(always)]
pub fn record(print: u64, lanes: &Lanes) -> Result<(), Stop> {
    Stop::decode(roamcast_sight(
        print,
        u32::from_le_bytes([lanes.own, lanes.rivals, lanes.expected, lanes.origin.into()]),
    ))
}

/// Pays off a copy that the lane owes, and records nothing: the datagram will not be delivered.
#[inline(always)]
pub fn settle(print: u64, own: u8) -> Result<(), Stop> {
    record(print, &Lanes { own, rivals: 0, expected: 0, origin: false })
}

/// [`record`], with no call where the shelf is free and no bucket is needed.
#[inline(always)]
pub fn record_in_line(print: u64, lanes: &Lanes, now_ms: u64) -> Result<(), Stop> {
    match with_shelf::<false>(print, |shelf| on_shelf(shelf, print, lanes, now_ms as u32)) {
        Err(Stop::LATER) => record(print, lanes),
        settled => settled,
    }
}

/// [`record`], with the arguments that an exported function may have. The lanes are one, to spare the stack.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_sight(print: u64, lanes: u32) -> u32 {
    let [own, rivals, expected, origin] = lanes.to_le_bytes();
    let lanes = &Lanes { own, rivals, expected, origin: origin != 0 };
    let now = clock::coarse_ms() as u32;
    let sighting = with_shelf::<true>(print, |shelf| match on_shelf(shelf, print, lanes, now) {
        // Opaque, or what was worked out from the fingerprint would wait on the stack.
        Err(Stop::LATER) => in_bucket(shelf.in_use, opaque(print as usize) as u64, lanes, now),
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
fn with_shelf<const WAITS: bool>(print: u64, work: impl FnOnce(&mut Held) -> Result<(), Stop>) -> Result<(), Stop> {
    let shelf = maps::SHELVES.get_ptr_mut(bucket_of(print) / BUCKETS_PER_SHELF).ok_or(Stop::LATER)?;
    // SAFETY: a map's value, whose other fields are touched only under its lock.
    unsafe {
        let lock = &raw mut (*shelf).lock;
        require(lock::try_acquire(lock) || WAITS && lock::wait_for(lock))?;
        let tags = &mut (*shelf).racks[(rack_of(print) % RACKS_PER_SHELF) as usize];
        let sighting = work(&mut Held { in_use: &mut (*shelf).in_use, entry: &mut (*shelf).entry, tags });
        lock::release(lock);
        sighting
    }
}

/// Settles it on the shelf or in its rack. `Stop::LATER` if the datagram may be in its bucket, or must go there.
#[inline(always)]
fn on_shelf(shelf: &mut Held, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
    let (owed, in_use) = (shelf.entry.live(now), *shelf.in_use);
    let is_in_no_bucket = || in_use & bit_of(print) == 0;
    if shelf.entry.print == print || owed == 0 && shelf.tags.is_empty() && is_in_no_bucket() {
        return shelf.entry.update(owed, print, lanes, now);
    }
    let tag = Tag::of(print);
    let (way, entry, owed) = if let Some(way) = shelf.tags.find(tag) {
        let entry = racked(print, way)?;
        let owed = entry.live(now);
        require(entry.print == print || owed == 0 && is_in_no_bucket())?;
        (way, entry, owed)
    } else {
        require(is_in_no_bucket())?;
        if owed == 0 {
            return shelf.entry.update(0, print, lanes, now);
        } else if lanes.is_alone() {
            return Ok(());
        }
        // An entry that expires keeps its tag, so a full rack may have room. One try finds it often enough.
        let free = shelf.tags.find(Tag::FREE);
        let way = free.unwrap_or(Way::any(print));
        let entry = racked(print, way)?;
        require(free.is_some() || entry.live(now) == 0)?;
        (way, entry, 0)
    };
    let sighting = entry.update(owed, print, lanes, now);
    shelf.tags.set(way, if entry.owed == 0 { Tag::FREE } else { tag });
    sighting
}

/// The racks' first ways lie together, and so on, since the first are used most.
#[inline(always)]
fn racked(print: u64, way: Way) -> Result<&'static mut Sighting, Stop> {
    let racks = maps::settings().buckets / BUCKETS_PER_RACK;
    let entry = maps::RACKS.get_ptr_mut(way.index() * racks + rack_of(print)).ok_or(Stop::LATER)?;
    // SAFETY: the caller holds the lock that guards the rack.
    Ok(unsafe { &mut *entry })
}

#[inline(always)]
fn in_bucket(in_use: &mut u32, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
    // SAFETY: `in_use` is to be had only under the lock that guards the bucket.
    let bucket = unsafe { &mut *maps::SIGHTINGS.get_ptr_mut(bucket_of(print)).ok_or(Stop::LATER)? };
    // An empty bucket is written without waiting for it to be read.
    let len = if *in_use & bit_of(print) == 0 { 0 } else { bucket.len.min(WAYS) };
    let (best, live) = search(bucket, len, print, now).split();
    let (rank, chosen) = (best >> 3, best as usize & 7);
    // Hidden from the compiler. It would read a free entry too, and work out its address again from a copy of
    // `chosen` whose bounds an old verifier has forgotten.
    let entry = black_box(bucket.entries.get_mut(chosen).ok_or(Stop::LATER)?);
    if rank != 0 && lanes.is_alone() {
        return Ok(());
    } else if rank > 1 {
        count_eviction();
    }
    let sighting = entry.update(if rank == 0 { entry.owed } else { 0 }, print, lanes, now);
    let is_empty = live == 1 && entry.owed == 0;
    *in_use = if is_empty { *in_use & !bit_of(print) } else { *in_use | bit_of(print) };
    bucket.len = len.max(chosen + 1);
    sighting
}

/// The best entry's rank and way, and how many are live, in the one register that a call returns.
struct Found(u64);

impl Found {
    #[inline(always)]
    fn split(self) -> (u32, u32) {
        (self.0 as u32, (self.0 >> 32) as u32)
    }
}

/// The best is this datagram's, or else a free one, or else the one nearest its end. A call, since the stack has room
/// for one more small frame but not for a larger one.
#[inline(never)]
fn search(bucket: &Bucket, len: usize, print: u64, now: u32) -> Found {
    let (mut best, mut live) = (if len < WAYS { 1 << 3 | len as u32 } else { u32::MAX }, 0);
    for (way, entry) in (0..).zip(&bucket.entries).take(len) {
        let remaining = entry.remaining(now);
        live += u64::from(remaining != 0);
        best = best.min(if remaining != 0 && entry.print == print { way } else { (remaining + 1) << 3 | way });
    }
    Found(live << 32 | u64::from(best))
}

/// From the top bits, which are a product's best.
#[inline(always)]
fn bucket_of(print: u64) -> u32 {
    (((print >> 32) * u64::from(maps::settings().buckets)) >> 32) as u32
}

#[inline(always)]
fn rack_of(print: u64) -> u32 {
    bucket_of(print) / BUCKETS_PER_RACK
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
