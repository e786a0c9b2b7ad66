//! The Internet checksum (RFC 1071), in whichever byte order the machine has.

use aya_ebpf::helpers::bpf_csum_diff;

#[inline(always)]
pub fn word(first: u8, second: u8) -> u32 {
    u32::from(u16::from_ne_bytes([first, second]))
}

/// The one's-complement sum of the words of a number below 2^48. The product's top word gathers them and their carries.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    (sum.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16
}

/// Adds up to 512 bytes to a sum that is not yet folded. Their number must be a multiple of four.
#[inline(always)]
pub fn add(sum: u32, bytes: &[u8]) -> u32 {
    // SAFETY: the helper reads no more than the slice holds, and writes nothing.
    unsafe { bpf_csum_diff(core::ptr::null_mut(), 0, bytes.as_ptr().cast_mut().cast(), bytes.len() as u32, sum) as u32 }
}
