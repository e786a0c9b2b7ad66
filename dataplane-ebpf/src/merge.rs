//! Duplicate suppression across a group's feeds.
//!
//! A cache miss costs more than all the rest of merging, so a [`Sighting`] goes on its shelf if it can, and else in the
//! [`journal`], where its rack finds it. It goes in its bucket if the rack is full or the journal's next entry taken, or if
//! the bucket is in use and so must be searched anyway. A datagram is live in at most one of the three.

use roamcast_abi::{BUCKETS_PER_RACK, BUCKETS_PER_SHELF};

use crate::bucket::{self, InUse};
use crate::compiler::opaque;
use crate::lock::{self, Lock};
use crate::rack::{self, Places, Tag, Tags, Ways};
use crate::sighting::{Lanes, Sighting};
use crate::verdict::{Stop, require};
use crate::{clock, journal, maps};

const RACKS_PER_SHELF: usize = (BUCKETS_PER_SHELF / BUCKETS_PER_RACK) as usize;

/// One sighting, a few racks, and which of a run of buckets are in use. Feeds in step need only its first cache line.
#[repr(C)]
pub struct Shelf {
    /// For its buckets too. Feeds arrive on different CPUs.
    lock: Lock,
    in_use: InUse,
    entry: Sighting,
    tags: [Tags; RACKS_PER_SHELF],
    places: [Places; RACKS_PER_SHELF],
}

const _: () = assert!(core::mem::offset_of!(Shelf, places) == 64 && size_of::<Shelf>() == 128);

/// A datagram's share of a shelf whose lock is held.
struct Held<'a> {
    in_use: &'a mut InUse,
    entry: &'a mut Sighting,
    tags: &'a mut Tags,
    places: &'a mut Places,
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

/// [`record`], with no call where no lock must be waited for and nothing searched.
#[inline(always)]
pub fn record_in_line(print: u64, lanes: &Lanes, now_ms: u64) -> Result<(), Stop> {
    match with_shelf::<false>(print, |shelf| on_shelf::<false>(shelf, print, lanes, now_ms as u32)) {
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
    let sighting = with_shelf::<true>(print, |shelf| {
        // After the wait, or what was stamped meanwhile could seem to have expired.
        let now = clock::coarse_ms() as u32;
        match on_shelf::<true>(shelf, print, lanes, now) {
            // Opaque, or what was worked out from the fingerprint would wait on the stack.
            Err(Stop::LATER) => bucket::update(shelf.in_use, opaque(print as usize) as u64, lanes, now),
            settled => settled,
        }
    });
    if sighting == Err(Stop::LATER) {
        bucket::count_eviction();
        return Stop::encode(Ok(()));
    }
    Stop::encode(sighting)
}

/// Does the work under the lock of the datagram's shelf. `Stop::LATER` if that was not to be had.
#[inline(always)]
fn with_shelf<const WAITS: bool>(print: u64, work: impl FnOnce(&mut Held) -> Result<(), Stop>) -> Result<(), Stop> {
    let shelf = maps::SHELVES.get_ptr_mut(bucket::of(print) / BUCKETS_PER_SHELF).ok_or(Stop::LATER)?;
    // SAFETY: a map's value, whose other fields are touched only under its lock.
    unsafe {
        lock::with::<WAITS>(&raw mut (*shelf).lock, || {
            let rack = (bucket::of(print) / BUCKETS_PER_RACK) as usize % RACKS_PER_SHELF;
            let (tags, places) = (&mut (*shelf).tags[rack], &mut (*shelf).places[rack]);
            work(&mut Held { in_use: &mut (*shelf).in_use, entry: &mut (*shelf).entry, tags, places })
        })
    }
}

/// Settles it on the shelf or in the journal. `Stop::LATER` if the datagram may be in its bucket, or must go there.
/// Unless it is thorough, also if that would take a search or a wait.
#[inline(always)]
fn on_shelf<const IS_THOROUGH: bool>(shelf: &mut Held, print: u64, lanes: &Lanes, now: u32) -> Result<(), Stop> {
    let owed = shelf.entry.live(now);
    if shelf.entry.print == print || owed == 0 && shelf.tags.is_empty() && shelf.in_use.rules_out(print) {
        return shelf.entry.update(owed, print, lanes, now);
    }
    let tag = Tag::of(print);
    let mut ways = shelf.tags.find(tag);
    if IS_THOROUGH {
        // A sighting that expires keeps its tag, so a full rack may have room.
        let suspects = if shelf.tags.find(Tag::FREE).is_empty() { Ways::ALL } else { ways };
        if !suspects.is_empty() {
            ways = rack::search(shelf.tags, shelf.places, suspects, print, now);
        }
    }
    if let Some(way) = ways.first() {
        return shelf.places[way].with::<IS_THOROUGH>(|entry| {
            let owed = entry.live(now);
            require(entry.print == print && owed != 0)?;
            let sighting = entry.update(owed, print, lanes, now);
            if entry.owed == 0 {
                shelf.tags.0[way] = Tag::FREE;
            }
            sighting
        });
    }
    require(shelf.in_use.rules_out(print))?;
    if owed == 0 {
        return shelf.entry.update(0, print, lanes, now);
    } else if lanes.is_alone() {
        return Ok(());
    }
    let way = shelf.tags.find(Tag::FREE).first().ok_or(Stop::LATER)?;
    shelf.places[way] = journal::append(print, lanes, now)?;
    shelf.tags.0[way] = tag;
    Ok(())
}
