//! A circle of sightings, written in the order of their arrival.
//!
//! A feed that lags brings its copies in much the same order. So it reads the journal from end to end, and the CPU
//! fetches each entry before it is wanted. In a hash table, it would wait for each.

use core::intrinsics::{AtomicOrdering, atomic_xadd};

use crate::lock::{self, Lock};
use crate::maps;
use crate::sighting::{Lanes, Sighting};
use crate::verdict::{Stop, require};

/// The entries that a CPU claims at once, so that CPUs seldom share a cache line.
const RUN: u32 = 128;

/// Any shelf may take over an entry that is not live, so each has a lock of its own. Its holder waits for no other.
#[repr(C)]
pub struct Entry {
    lock: Lock,
    sighting: Sighting,
}

/// Where a sighting was written. Once that is no longer live, another may be there.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Place(u16);

impl Place {
    /// The fingerprint that is live there. With no lock, so it holds only for the caller's own shelf.
    #[inline(always)]
    pub fn print(self, now: u32) -> Option<u64> {
        // SAFETY: a map's value, of which any bytes are valid.
        let sighting = unsafe { &(*self.entry().ok()?).sighting };
        (sighting.live(now) != 0).then_some(sighting.print)
    }

    /// Does the work under the entry's lock. `Stop::LATER` if that was not to be had.
    #[inline(always)]
    pub fn with<const WAITS: bool>(self, work: impl FnOnce(&mut Sighting) -> Result<(), Stop>) -> Result<(), Stop> {
        let entry = self.entry()?;
        // SAFETY: a map's value, whose sighting is changed only under its lock.
        unsafe { lock::with::<WAITS>(&raw mut (*entry).lock, || work(&mut (*entry).sighting)) }
    }

    #[inline(always)]
    fn entry(self) -> Result<*mut Entry, Stop> {
        maps::JOURNAL.get_ptr_mut(self.0.into()).ok_or(Stop::LATER)
    }
}

/// Records an original. `Stop::LATER` if the next entry is still live; the one after it may not be.
#[inline(always)]
pub fn append(print: u64, lanes: &Lanes, now: u32) -> Result<Place, Stop> {
    let place = next_place().ok_or(Stop::LATER)?;
    place.with::<false>(|sighting| {
        require(sighting.live(now) == 0)?;
        sighting.update(0, print, lanes, now)
    })?;
    Ok(place)
}

#[inline(always)]
fn next_place() -> Option<Place> {
    let own = maps::journal_cursor()?;
    if *own % RUN == 0 {
        // SAFETY: an aligned word in a map's value. This target has no `AtomicU32::fetch_add`.
        *own = unsafe { atomic_xadd::<u32, u32, { AtomicOrdering::SeqCst }>(maps::JOURNAL_END.get_ptr_mut(0)?, RUN) };
    }
    let place = *own & (roamcast_abi::journal_len(maps::settings().buckets) - 1);
    *own = own.wrapping_add(1);
    Some(Place(place as u16))
}
