//! Buckets of five sightings, for those that neither a shelf nor the journal takes. Each use misses the cache.

use core::hint::black_box;

use roamcast_abi::{BUCKETS_PER_SHELF, SIGHTINGS_PER_BUCKET as WAYS};

use crate::maps;
use crate::sighting::{Lanes, Sighting};
use crate::verdict::Stop;

/// The sightings whose fingerprints share an index: two cache lines, of which the first is mostly enough.
#[repr(C)]
pub struct Bucket {
    /// The entries from this one on are free.
    len: usize,
    entries: [Sighting; WAYS],
}

/// A bit for each of a shelf's buckets, clear only if it has no live entry. It is to be had only under the shelf's lock.
#[repr(transparent)]
pub struct InUse(u32);

impl InUse {
    #[inline(always)]
    pub fn rules_out(&self, print: u64) -> bool {
        self.0 & bit_of(print) == 0
    }
}

/// Pays off a copy or records an original, at the cost of the sighting nearest its end if need be.
#[inline(always)]
pub fn update(in_use: &mut InUse, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
    // SAFETY: `in_use` is to be had only under the lock that guards the bucket.
    let bucket = unsafe { &mut *maps::SIGHTINGS.get_ptr_mut(of(print)).ok_or(Stop::LATER)? };
    // An empty bucket is written without waiting for it to be read.
    let len = if in_use.rules_out(print) { 0 } else { bucket.len.min(WAYS) };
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
    in_use.0 = if is_empty { in_use.0 & !bit_of(print) } else { in_use.0 | bit_of(print) };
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
pub fn of(print: u64) -> u32 {
    (((print >> 32) * u64::from(maps::settings().buckets)) >> 32) as u32
}

#[inline(always)]
fn bit_of(print: u64) -> u32 {
    1 << (of(print) % BUCKETS_PER_SHELF)
}

#[inline(always)]
pub fn count_eviction() {
    if let Some(totals) = maps::totals() {
        totals.evicted_sightings = totals.evicted_sightings.wrapping_add(1);
    }
}
