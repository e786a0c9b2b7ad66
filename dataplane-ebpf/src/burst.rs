//! Keeps one poll's copies within the transmit ring.
//!
//! XDP has no queue: what does not fit the ring is lost, and the program is not told. So once a poll's
//! fan-outs would fill it, the rest of that poll goes to TC, and waits in its [`line`].
//!
//! Nor is a program told where a poll ends. But the kernel holds back the last copies on each device
//! until more come or the poll is over. If a frame's last copy has gone out before the next frame
//! arrives, the poll has ended in between.

use roamcast_abi::Outputs;

use crate::{clock, line, maps};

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
    /// Those that left no room for a frame. TC may see that frame only when the poll is over.
    in_the_way: u32,
}

#[inline(always)]
pub fn has_room(outputs: &Outputs) -> bool {
    if outputs.count <= 1 {
        return true;
    }
    let Some(burst) = maps::burst().filter(|_| !line::is_busy()) else { return false };
    let now = clock::coarse_ms();
    if burst.copies == 0 || now > burst.began_ms + LONGEST_POLL_MS {
        (burst.copies, burst.began_ms) = (0, now);
    }
    let has_room = burst.copies + u32::from(outputs.count) <= u32::from(outputs.ring);
    if !has_room {
        burst.in_the_way = burst.copies;
    }
    has_room
}

/// Notes a frame that is about to be broadcast, and returns its serial number.
#[inline(always)]
pub fn add(outputs: &Outputs) -> u32 {
    let Some(burst) = maps::burst() else { return 0 };
    burst.copies += u32::from(outputs.count);
    burst.serial = burst.serial.wrapping_add(1);
    burst.serial
}

/// XDP's copies that a frame which reaches TC now may find in the ring.
#[inline(always)]
pub fn take_copies() -> u32 {
    let Some(burst) = maps::burst() else { return 0 };
    let copies = burst.copies.max(core::mem::take(&mut burst.in_the_way));
    if clock::coarse_ms() > burst.began_ms + LONGEST_POLL_MS { 0 } else { copies }
}

#[inline(always)]
pub fn note_last_copy(serial: u32) {
    if let Some(burst) = maps::burst()
        && burst.serial == serial
    {
        burst.copies = 0;
    }
}
