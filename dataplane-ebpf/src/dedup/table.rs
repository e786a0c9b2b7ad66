//! The table of the datagrams that some feed has brought and another has not yet.
//!
//! An entry holds, for each lane, how many copies of the datagram the lane still owes: delivered
//! through another feed and not yet brought by this one. A lane that owes a copy brings a duplicate,
//! and one that owes none brings an original. So identical datagrams pass as often as they were sent.
//!
//! An entry expires `max-skew` after its last delivery. A full bucket evicts the entry nearest its end, which may let a
//! duplicate through and loses nothing.

use aya_ebpf::btf_maps::Array;
use aya_ebpf::macros::btf_map;
use roamcast_abi::{DEDUP_WAYS, LANES, Reason};

use crate::compiler::opaque;
use crate::sync::{self, Lock};
use crate::verdict::Stop;
use crate::{clock, maps};

const LANE_BITS: u32 = u64::BITS / LANES as u32;
const LANE_MAX: u64 = (1 << LANE_BITS) - 1;

/// The entries whose fingerprints share an index: four cache lines, of which the first is mostly enough.
#[repr(C)]
struct Bucket {
    /// Feeds arrive on different CPUs.
    lock: Lock,
    /// The entries from this one on are free.
    len: u32,
    entries: [Entry; DEDUP_WAYS],
    padding: u64,
}

#[btf_map]
static DEDUP: Array<Bucket, 1, { maps::ALIGNED }> = Array::new();

#[inline(always)]
fn bucket(index: u32) -> Option<&'static mut Bucket> {
    maps::shared(&DEDUP, index)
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
    pub merged_with: u8,
    /// Lanes that may begin to. They owe a datagram seen once, but not one that keeps repeating,
    /// since there is no telling which of its repeats they will start with.
    pub expected: u8,
    /// The datagram starts here, and so is never a duplicate.
    pub origin: bool,
}

/// Pays off a copy that the lane owes, and so drops the datagram, or else records that the other lanes now owe one.
#[inline(always)]
pub fn record(print: u64, lanes: &Lanes) -> Result<(), Stop> {
    let lanes = u32::from_le_bytes([lanes.own, lanes.merged_with, lanes.expected, lanes.origin.into()]);
    Stop::decode(roamcast_dedup(print, lanes))
}

/// Pays off a copy that the lane owes, and records nothing: the datagram will not be delivered.
#[inline(always)]
pub fn settle(print: u64, own: u8) -> Result<(), Stop> {
    record(print, &Lanes { own, merged_with: 0, expected: 0, origin: false })
}

/// [`record`], with the arguments that an exported function may have.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_dedup(print: u64, lanes: u32) -> u32 {
    let [own, merged_with, expected, origin] = lanes.to_le_bytes();
    let lanes = &Lanes { own, merged_with, expected, origin: origin != 0 };
    // The top bits are a product's best.
    let index = ((print >> 32) * u64::from(maps::settings().buckets)) >> 32;
    let Some(Bucket { lock, len, entries, .. }) = bucket(index as u32) else { return 0 };
    let now = clock::coarse_ms() as u32;
    let mut has_evicted = false;
    let verdict = sync::locked(lock, || {
        let (rank, way) = choose(entries, *len, print, now);
        let entry = entries.get_mut(opaque(way as usize))?;
        let owed = if rank == Rank::OWN { entry.owed } else { 0 };
        if let Some(reason) = entry.pay(owed, lanes) {
            *len -= u32::from(entry.owed == 0 && way + 1 == *len);
            return Some(Stop::drop(reason));
        }
        if lanes.merged_with | lanes.expected != 0 {
            entry.deliver(owed, print, lanes, now);
            *len = (*len).max(way + 1);
            has_evicted = rank > Rank::FREE;
        }
        None
    });
    if has_evicted && let Some(totals) = maps::totals() {
        totals.dedup_evictions = totals.dedup_evictions.wrapping_add(1);
    }
    Stop::encode(verdict.map_or(Ok(()), Err))
}

/// The lower, the better an entry suits a datagram. Another datagram's ranks by the time that it has left.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Rank(u32);

impl Rank {
    const OWN: Self = Self(0);
    const FREE: Self = Self(1);
}

/// The way of the datagram's own entry, or else of a free one, or else of the one nearest its end.
#[inline(always)]
fn choose(entries: &[Entry; DEDUP_WAYS], len: u32, print: u64, now: u32) -> (Rank, u32) {
    const WAY_BITS: u32 = 4;
    let mut best = if len < DEDUP_WAYS as u32 { Rank::FREE.0 << WAY_BITS | len } else { u32::MAX };
    for (way, entry) in (0..len).zip(entries) {
        let remaining = entry.remaining(now);
        let rank = if remaining != 0 && entry.print == print { Rank::OWN.0 } else { Rank::FREE.0 + remaining };
        best = best.min(rank << WAY_BITS | way);
    }
    (Rank(best >> WAY_BITS), best % (1 << WAY_BITS))
}

impl Entry {
    /// Milliseconds until it expires. Another CPU may have stamped it after `now`, while this one waited for the lock.
    #[inline(always)]
    fn remaining(&self, now: u32) -> u32 {
        const LONGEST_WAIT_MS: u32 = 1000;
        let max_skew = maps::settings().max_skew_ms;
        let remaining = self.delivered_ms.wrapping_add(max_skew).wrapping_sub(now);
        if self.owed == 0 || remaining > max_skew + LONGEST_WAIT_MS { 0 } else { remaining }
    }

    /// Pays off a copy if the lane is among those that `owed` one, and says why the datagram is then dropped.
    #[inline(always)]
    fn pay(&mut self, owed: u64, lanes: &Lanes) -> Option<Reason> {
        let own = if usize::from(lanes.own) < LANES { 1 << (LANE_BITS * u32::from(lanes.own)) } else { 0 };
        if lanes.origin || owed & (own * LANE_MAX) == 0 {
            return None;
        }
        self.owed = owed - own;
        Some(if self.origin != 0 { Reason::Echo } else { Reason::Duplicate })
    }

    /// Records an original, which the other lanes then owe besides what they `owed`.
    #[inline(always)]
    fn deliver(&mut self, owed: u64, print: u64, lanes: &Lanes, now: u32) {
        let merged_with = ones(lanes.merged_with);
        // A count stops at half its range, so that it never carries into the next lane.
        let full = owed >> (LANE_BITS - 1) & merged_with;
        let first_time = if owed != 0 { 0 } else { ones(lanes.expected) };
        let owed = ((owed & (merged_with * LANE_MAX)) + (merged_with ^ full)) | first_time;
        *self = Self { print, owed, delivered_ms: now, origin: u32::from(lanes.origin) };
    }
}

/// A count of one in each lane of a mask.
#[inline(always)]
fn ones(mask: u8) -> u64 {
    // The factor moves bit n to bit 16n, among others.
    (u64::from(mask & 0xf) * 0x2000_4000_8001) & 0x0001_0001_0001_0001
}
