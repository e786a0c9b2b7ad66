//! A spin lock of one word.
//!
//! The kernel's `bpf_spin_lock` takes two calls and masks interrupts, which costs more than the rest of
//! merging. These programs all run with bottom halves off, so no CPU can meet a lock that it holds itself.

use core::ffi::c_void;
use core::intrinsics::{AtomicOrdering, atomic_xchg};

use aya_ebpf::helpers::bpf_loop;

use crate::verdict::{Stop, require};
use crate::{compiler, maps};

/// The most that `bpf_loop` allows: about a tenth of a second, for a holder whose CPU was taken away.
const PATIENCE: u32 = 1 << 23;

#[repr(transparent)]
pub struct Lock(u32);

struct Wait {
    lock: *mut Lock,
    is_taken: u64,
}

/// Does the work under the lock. `Stop::LATER` if that was not to be had.
///
/// Here and below, `lock` must point into a map's value.
#[inline(always)]
pub unsafe fn with<const WAITS: bool>(lock: *mut Lock, work: impl FnOnce() -> Result<(), Stop>) -> Result<(), Stop> {
    // SAFETY: as the caller promises.
    require(unsafe { swap(lock, 1) == 0 || WAITS && wait_for(lock) })?;
    let outcome = work();
    // SAFETY: likewise.
    unsafe { release(lock) };
    outcome
}

#[inline(always)]
unsafe fn release(lock: *mut Lock) {
    // SAFETY: as the caller promises.
    unsafe {
        if maps::settings().orders_stores == 0 {
            swap(lock, 0);
        } else {
            compiler::fence();
            lock.write_volatile(Lock(0));
        }
    }
}

/// Takes the lock, unless it never comes free.
#[inline(always)]
unsafe fn wait_for(lock: *mut Lock) -> bool {
    let mut wait = Wait { lock, is_taken: 0 };
    // SAFETY: `try_again` takes this context, which outlives the call.
    unsafe { bpf_loop(PATIENCE, try_again as *mut c_void, (&raw mut wait).cast(), 0) };
    wait.is_taken != 0
}

/// Returns one to end the loop.
extern "C" fn try_again(_: u32, wait: &mut Wait) -> i64 {
    // SAFETY: the lock of `wait_for`.
    if unsafe { swap(wait.lock, 1) } != 0 {
        return 0;
    }
    wait.is_taken = 1;
    1
}

#[inline(always)]
unsafe fn swap(lock: *mut Lock, value: u32) -> u32 {
    // SAFETY: an aligned word. This target has no `AtomicU32::swap`.
    unsafe { atomic_xchg::<u32, { AtomicOrdering::SeqCst }>(lock.cast(), value) }
}
