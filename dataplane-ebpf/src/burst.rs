//! Keeps one poll's copies within the transmit ring.
//!
//! XDP has no queue: what does not fit the ring is lost, and the program is not told. So once a poll's
//! fan-outs would fill it, the rest of that poll goes to TC, which has the device's queue behind it.
//!
//! Nor is a program told where a poll ends. But the kernel holds back the last copies on each device
//! until more come or the poll is over. If a frame's last copy has gone out before the next frame
//! arrives, the poll has ended in between.
//!
//! TC would overtake those last copies, and where it shares their ring, leave them no room. So its
//! frames wait in the kernel's backlog until the poll is over.

use roamcast_abi::Outputs;

use crate::{clock, maps};

/// In case a last copy was never made.
const LONGEST_POLL_MS: u64 = 20;

/// This CPU's fan-outs.
#[repr(C)]
pub struct Burst {
    began_ms: u64,
    /// Of the latest frame, which tells its copies from the next one's.
    serial: u32,
    /// Made in this poll; zero once it is over.
    copies: u32,
    /// Frames are in the backlog, and later ones must not overtake them.
    waiting: bool,
}

#[inline(always)]
pub fn has_room(outputs: &Outputs) -> bool {
    if outputs.count <= 1 {
        return true;
    }
    let Some(burst) = maps::burst() else { return false };
    let now = clock::coarse_ms();
    if burst.copies == 0 || now > burst.began_ms + LONGEST_POLL_MS {
        (burst.copies, burst.began_ms) = (0, now);
    }
    burst.copies + u32::from(outputs.count) <= outputs.ring
}

/// Notes a frame that is about to be broadcast, and returns its serial number.
#[inline(always)]
pub fn add(outputs: &Outputs) -> u32 {
    let Some(burst) = maps::burst() else { return 0 };
    burst.copies += u32::from(outputs.count);
    burst.serial = burst.serial.wrapping_add(1);
    burst.serial
}

/// Whether TC must put off a fan-out until the poll is over.
#[inline(always)]
pub fn must_wait(outputs: &Outputs) -> bool {
    if outputs.count <= 1 {
        return false;
    }
    let Some(burst) = maps::burst() else { return false };
    burst.waiting |= burst.copies != 0;
    burst.waiting
}

#[inline(always)]
pub fn note_wait_is_over() {
    if let Some(burst) = maps::burst() {
        burst.waiting = false;
    }
}

#[inline(always)]
pub fn note_last_copy(serial: u32) {
    if let Some(burst) = maps::burst()
        && burst.serial == serial
    {
        burst.copies = 0;
    }
}
