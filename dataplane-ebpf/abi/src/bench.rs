//! What the benchmark's own programs and its driver agree on.

use crate::Mac;

/// What to send, and what counts as delivered.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub frame_len: u32,
    /// How many entries of `HEADS` are in use.
    pub heads: u32,
    /// Where in the frame its number goes.
    pub number_at: u32,
    /// How many frames in a row have the same number.
    pub repeats: u32,
    /// By how many numbers each of those trails the one before.
    pub lag: u32,
    pub endpoints: u32,
    /// The device that `shunt` redirects to.
    pub shunt_to: u32,
    /// Non-zero to note the times in the [`Tally`].
    pub timed: u32,
    pub expected_len: u32,
    /// The last four bytes of a frame's IP destination must be among `addresses` from this one on.
    pub first_address: u32,
    pub addresses: u32,
    pub expected_mac: Mac,
    /// Where those four bytes are.
    pub address_at: u16,
}

/// All of a frame that differs between loads or that an agent changes.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Head(pub [u64; 8]);

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub generated: u64,
    pub delivered: u64,
    pub sent_ns: u64,
    pub arrived_ns: u64,
}
