//! The monotonic clock.

use aya_ebpf::helpers::{bpf_jiffies64, bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};

use roamcast_abi::Settings;

use crate::maps;

/// Since some moment before the start, as of the last timer tick. The verifier turns the call into one load.
#[inline(always)]
pub fn coarse_ms() -> u64 {
    // SAFETY: the helper takes no arguments.
    (unsafe { bpf_jiffies64() } * u64::from(maps::settings().tick)) >> Settings::TICK_SHIFT
}

/// As of the last timer tick, on a clock that the controller can read too.
#[inline(always)]
pub fn coarse_ns() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_coarse_ns() }
}

#[inline(always)]
pub fn exact_ns() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { bpf_ktime_get_ns() }
}
