//! Map values that several CPUs change. This target has no `Atomic*::fetch_add`.

use core::intrinsics::AtomicOrdering::SeqCst;
use core::intrinsics::{atomic_cxchg, atomic_or, atomic_xadd};

pub use aya_ebpf::bindings::bpf_spin_lock as Lock;
use aya_ebpf::helpers::{bpf_spin_lock, bpf_spin_unlock};

/// Does the work under the lock of a map's value. The verifier allows no call meanwhile.
#[inline(always)]
pub fn locked<T>(lock: &mut Lock, work: impl FnOnce() -> T) -> T {
    // SAFETY: the verifier checks that the lock is a map value's, and that it is released on every way out.
    unsafe { bpf_spin_lock(lock) };
    let outcome = work();
    // SAFETY: likewise.
    unsafe { bpf_spin_unlock(lock) };
    outcome
}

/// Returns the value before.
#[inline(always)]
pub fn add(word: &mut u64, value: u64) -> u64 {
    // SAFETY: the word is aligned, as it comes from a reference.
    unsafe { atomic_xadd::<u64, u64, { SeqCst }>(word, value) }
}

#[inline(always)]
pub fn or(word: &mut u64, bits: u64) {
    // SAFETY: as above.
    unsafe { atomic_or::<u64, u64, { SeqCst }>(word, bits) };
}

/// Does nothing if another CPU has changed the word from `old`.
#[inline(always)]
pub fn replace(word: &mut u64, old: u64, new: u64) {
    // SAFETY: as above.
    unsafe { atomic_cxchg::<u64, { SeqCst }, { SeqCst }>(word, old, new) };
}
