//! Sending a copy again that a full ring has refused.
//!
//! The [`line`] leaves room for each of its frames if this CPU empties the ring. But a veth's far end is polled by
//! whichever CPU sent to it first, and another may be slower. Only time helps then.

use core::ffi::c_void;

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::{bpf_clone_redirect, bpf_loop};
use aya_ebpf::programs::TcContext;

use crate::{clock, line};

/// `NET_XMIT_DROP`. After any other failure the copy may be queued after all, or never will be.
pub const REFUSED: i64 = 1;
/// About a quarter of a veth's ring leaves in this time.
const PAUSE_NS: u64 = 100_000;
const TRIES: u16 = 40;
/// More readings of the clock than fit all the pauses.
const TURNS: u32 = 1 << 20;

struct Retry {
    skb: *mut __sk_buff,
    due_ns: u64,
    ifindex: u32,
    tries_left: u16,
    is_sent: u16,
}

/// Whether the device took the frame's copy in the end. One that does not is overloaded, which closes the line.
#[inline(always)]
pub fn send(ctx: &TcContext, ifindex: u32) -> bool {
    if !line::has_time() {
        return false;
    }
    let due_ns = clock::exact_ns() + PAUSE_NS;
    let mut retry = Retry { skb: ctx.skb.skb, due_ns, ifindex, tries_left: TRIES, is_sent: 0 };
    // SAFETY: `turn` takes this context, which outlives the call.
    unsafe { bpf_loop(TURNS, turn as *mut c_void, (&raw mut retry).cast(), 0) };
    if retry.is_sent == 0 {
        line::close();
    }
    retry.is_sent != 0
}

/// Returns one to end the loop.
extern "C" fn turn(_: u32, retry: &mut Retry) -> i64 {
    let now = clock::exact_ns();
    if now < retry.due_ns {
        return 0;
    }
    // SAFETY: no reference into the frame is held across the call.
    match unsafe { bpf_clone_redirect(retry.skb, retry.ifindex, 0) } {
        REFUSED if retry.tries_left > 1 => {
            (retry.due_ns, retry.tries_left) = (now + PAUSE_NS, retry.tries_left - 1);
            return 0;
        }
        0 => retry.is_sent = 1,
        _ => {}
    }
    1
}
