//! The monotonic clock.

use aya_ebpf::helpers::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};

/// As of the last timer tick, which is several times cheaper to read.
#[inline(always)]
pub fn coarse_ms() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() / 1_000_000 }
}

#[inline(always)]
pub fn exact_ns() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}
