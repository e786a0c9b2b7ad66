//! The hash of fingerprints and of fragments' keys.

pub const FACTOR: u64 = 0x9e37_79b9_7f4a_7c15;

/// One-to-one in each argument, so that inputs which differ in a single word never collide.
#[inline(always)]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(FACTOR);
    product ^ product >> 29
}
