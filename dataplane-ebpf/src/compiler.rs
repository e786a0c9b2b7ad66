//! A barrier for the compiler that takes no instruction. `black_box` goes through the stack, and takes four.

use core::arch::asm;

/// The same number, of which the compiler knows nothing. So it keeps a mask that only the verifier needs.
#[inline(always)]
pub fn opaque(mut value: usize) -> usize {
    // SAFETY: there is no instruction. Naming an operand in a comment would give two lines of source one offset, which the
    // kernel refuses, so the register is fixed.
    unsafe { asm!("", inout("r2") value, options(nomem, nostack, preserves_flags)) };
    value
}
