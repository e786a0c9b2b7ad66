//! Facts about the host that only a diagnosis needs. Nothing here changes anything.
#![expect(unsafe_code, reason = "adjtimex")]

use std::io;

use nix::libc;

use crate::device::{GET_FLAGS, ethtool};

/// A device's ring, with its sizes counted in slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ring {
    pub size: u32,
    pub most: u32,
}

/// A device's receive and transmit rings, if its driver tells.
pub fn rings(name: &str) -> Option<[Ring; 2]> {
    const GET_RING_PARAMETERS: u32 = 0x10;
    let [_, most_in, _, _, most_out, size_in, _, _, size_out] = ethtool(name, GET_RING_PARAMETERS, 0).ok()?;
    (size_out > 0).then_some([Ring { size: size_in, most: most_in }, Ring { size: size_out, most: most_out }])
}

/// Whether a device has large receive offload on.
pub fn merges_packets(name: &str) -> io::Result<bool> {
    const LRO: u32 = 1 << 15;
    Ok(ethtool(name, GET_FLAGS, 0)?[1] & LRO != 0)
}

/// Whether a time daemon keeps the clock.
pub fn is_clock_synchronised() -> io::Result<bool> {
    // SAFETY: all zeroes is a valid `timex`, and one that asks for no change.
    let mut clock: libc::timex = unsafe { std::mem::zeroed() };
    // SAFETY: the call reads and writes one `timex`.
    Ok(crate::check(unsafe { libc::adjtimex(&raw mut clock) })? != libc::TIME_ERROR)
}
