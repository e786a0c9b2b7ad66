//! What is remembered of one datagram.
//!
//! A sighting holds, for each lane, how many copies of the datagram the lane still owes: delivered
//! through another feed and not yet brought by this one. A lane that owes a copy brings a duplicate,
//! and one that owes none brings an original. So identical datagrams pass as often as they were sent.

use roamcast_abi::{LANES, Reason};

use crate::maps;
use crate::verdict::Stop;

const LANE_BITS: u32 = u64::BITS / LANES as u32;
const LANE_MAX: u64 = (1 << LANE_BITS) - 1;

#[repr(C)]
pub struct Sighting {
    pub print: u64,
    /// A count for each lane. With nothing owed the entry is free.
    pub owed: u64,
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

impl Lanes {
    /// Whether an original leaves no other lane owing it.
    #[inline(always)]
    pub fn is_alone(&self) -> bool {
        self.rivals | self.expected == 0
    }
}

impl Sighting {
    /// Milliseconds until it expires. Another CPU may have stamped it a tick ahead of `now`.
    #[inline(always)]
    pub fn remaining(&self, now: u32) -> u32 {
        let max_skew = maps::settings().max_skew_ms;
        let remaining = self.delivered_ms.wrapping_add(max_skew).wrapping_sub(now);
        if self.owed == 0 || remaining > 2 * max_skew { 0 } else { remaining }
    }

    /// What is owed, unless it has expired.
    #[inline(always)]
    pub fn live(&self, now: u32) -> u64 {
        if self.remaining(now) == 0 { 0 } else { self.owed }
    }

    /// Pays off a copy or records an original. `owed` is its own if it is this datagram's and live, and otherwise zero.
    #[inline(always)]
    pub fn update(&mut self, owed: u64, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
        let own = if usize::from(lanes.own) < LANES { 1 << (LANE_BITS * u32::from(lanes.own)) } else { 0 };
        if !lanes.origin && owed & (own * LANE_MAX) != 0 {
            self.owed = owed - own;
            return Err(Stop::drop(if self.origin != 0 { Reason::Echo } else { Reason::Duplicate }));
        }
        if lanes.is_alone() {
            return Ok(());
        }
        let rivals = ones(lanes.rivals);
        // A count stops at half its range, so that it never carries into the next lane.
        let full = owed >> (LANE_BITS - 1) & rivals;
        let first_time = if owed != 0 { 0 } else { ones(lanes.expected) };
        let owed = ((owed & (rivals * LANE_MAX)) + (rivals ^ full)) | first_time;
        *self = Self { print, owed, delivered_ms: now, origin: u32::from(lanes.origin) };
        Ok(())
    }
}

/// A count of one in each lane of a mask.
#[inline(always)]
fn ones(mask: u8) -> u64 {
    // The factor moves bit n to bit 16n, among others.
    (u64::from(mask & 0xf) * 0x2000_4000_8001) & 0x0001_0001_0001_0001
}
