//! Duplicate suppression across a group's feeds.
//!
//! A sighting holds, for each lane, how many copies of a datagram the lane still owes: delivered
//! through another feed and not yet brought by this one. A lane that owes a copy brings a duplicate,
//! and one that owes none brings an original. So identical datagrams pass as often as they were sent.

use roamcast_abi::LANES;

use crate::lock::{self, Lock};
use crate::{clock, maps};

const WAYS: usize = 5;
const LANE_BITS: u32 = u64::BITS / LANES as u32;
const LANE_MAX: u64 = (1 << LANE_BITS) - 1;

/// The sightings whose fingerprints share an index: two cache lines.
#[repr(C)]
pub struct Bucket {
    /// Feeds arrive on different CPUs.
    lock: Lock,
    entries: [Entry; WAYS],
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

#[repr(u32)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sighting {
    Original,
    Duplicate,
    Echo,
}

/// Pays off a copy that the lane owes, or else records that its rivals now owe one.
#[inline(always)]
pub fn record(print: u64, lanes: &Lanes) -> Sighting {
    roamcast_sight(print, lanes.own.into(), lanes.rivals.into(), lanes.expected.into(), lanes.origin.into())
}

/// Pays off a copy that the lane owes, and records nothing: the datagram will not be delivered.
#[inline(always)]
pub fn settle(print: u64, own: u8) -> Sighting {
    roamcast_sight(print, own.into(), 0, 0, 0)
}

/// [`record`], with the arguments that an exported function may have.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_sight(print: u64, own: u32, rivals: u32, expected: u32, origin: u32) -> Sighting {
    record_in_line(
        print,
        &Lanes { own: own as u8, rivals: rivals as u8, expected: expected as u8, origin: origin != 0 },
    )
}

/// [`record`] without a call, for a caller that the verifier sees only once.
#[inline(always)]
pub fn record_in_line(print: u64, lanes: &Lanes) -> Sighting {
    let settings = maps::settings();
    let Some(bucket) = maps::SIGHTINGS.get_ptr_mut((print >> 32) as u32 & settings.bucket_mask) else {
        return Sighting::Original;
    };
    let clock = Clock { now: clock::coarse_ms() as u32, max_skew: settings.max_skew_ms };
    // SAFETY: the entries are touched only under the bucket's lock.
    let (sighting, evicted) = unsafe {
        if lock::acquire(&raw mut (*bucket).lock) {
            let outcome = update(&mut (*bucket).entries, print, lanes, clock);
            lock::release(&raw mut (*bucket).lock);
            outcome
        } else {
            (Sighting::Original, true)
        }
    };
    if evicted && let Some(totals) = maps::totals() {
        totals.evicted_sightings = totals.evicted_sightings.wrapping_add(1);
    }
    sighting
}

#[derive(Clone, Copy)]
struct Clock {
    now: u32,
    max_skew: u32,
}

impl Clock {
    /// Milliseconds until the entry expires. Another CPU may have stamped it a tick ahead of `now`.
    #[inline(always)]
    fn remaining(self, entry: &Entry) -> u32 {
        let remaining = entry.delivered_ms.wrapping_add(self.max_skew).wrapping_sub(self.now);
        if remaining > 2 * self.max_skew || entry.owed == 0 { 0 } else { remaining }
    }
}

/// Also says whether a live entry had to make room.
#[inline(always)]
fn update(entries: &mut [Entry; WAYS], print: u64, lanes: &Lanes, clock: Clock) -> (Sighting, bool) {
    // The entry for this datagram, or else the one nearest its end.
    let (mut chosen, mut least) = (0, u32::MAX);
    for (way, entry) in entries.iter().enumerate() {
        let rank = if entry.print == print { 0 } else { clock.remaining(entry) + 1 };
        if rank < least {
            (chosen, least) = (way, rank);
        }
    }
    let Some(entry) = entries.get_mut(chosen) else { return (Sighting::Original, false) };
    let known = least == 0 && clock.remaining(entry) != 0;
    let owed = if known { entry.owed } else { 0 };

    let own = ones(1 << (lanes.own & 7));
    if !lanes.origin && owed & (own * LANE_MAX) != 0 {
        entry.owed = owed - own;
        return (if entry.origin != 0 { Sighting::Echo } else { Sighting::Duplicate }, false);
    }
    if lanes.rivals | lanes.expected == 0 {
        return (Sighting::Original, false);
    }
    let rivals = ones(lanes.rivals);
    // A count stops at half its range, so that it never carries into the next lane.
    let full = owed >> (LANE_BITS - 1) & rivals;
    let first_time = if known { 0 } else { ones(lanes.expected) };
    let owed = ((owed & (rivals * LANE_MAX)) + (rivals ^ full)) | first_time;
    *entry = Entry { print, owed, delivered_ms: clock.now, origin: u32::from(lanes.origin) };
    (Sighting::Original, least > 1)
}

/// A count of one in each lane of a mask.
#[inline(always)]
fn ones(mask: u8) -> u64 {
    // The factor moves bit n to bit 16n, among others.
    (u64::from(mask & 0xf) * 0x2000_4000_8001) & 0x0001_0001_0001_0001
}
