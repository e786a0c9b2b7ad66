//! roamcast's dataplane.
//!
//! A packet enters by [`xdp`] or [`tc`]. [`parse`] reassembles it and opens its tunnel, [`forward`] looks up where it
//! goes, [`dedup`] holds back what another feed has brought, and [`tx`] sends the copies. Only that last step differs
//! between the two hooks. What XDP cannot send it passes on, and TC decides it again.
//!
//! The crate is built once for each family. The files and folders named `ipv4` and `ipv6` hold all that differs.
//!
//! The verifier shapes the code in three ways:
//!
//! - A chain of calls has 512 bytes of stack, and kernels before 6.9 round each frame up to 32. The longest chains take
//!   all of that, and `cargo xtask build-ebpf` refuses an object in which one takes more.
//! - Some `roamcast_` functions are exported, so that they are verified once and not for each way of reaching them. Such
//!   a function takes only integers, the context, and pointers to plain data that may be null. A call costs 10 to 15 ns
//!   where the kernel guards returns, so a datagram with one feed and one output makes none.
//! - The compiler may move an enum's unused field, or half of a pointer, and both are refused. So errors are one
//!   integer, and structures that hold pointers are filled in place.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch, core_intrinsics)]
#![expect(internal_features, reason = "the atomic operations of `sync`")]

#[cfg_attr(not(feature = "ipv6"), path = "address/ipv4.rs")]
#[cfg_attr(feature = "ipv6", path = "address/ipv6.rs")]
mod address;
mod clock;
mod compiler;
mod dedup;
mod forward;
mod hash;
mod maps;
mod parse;
mod sync;
mod tc;
mod trace;
mod tx;
mod verdict;
mod xdp;

use aya_ebpf::bindings::xdp_action;
use aya_ebpf::macros::{classifier, raw_tracepoint, xdp};
use aya_ebpf::programs::{RawTracePointContext, TcContext, XdpContext};

/// Runs in a worker, for each frame that it takes from its queue.
#[xdp(map = "cpumap")]
#[inline(always)]
pub fn roamcast_worker(ctx: XdpContext) -> u32 {
    tx::queue::dequeue(&ctx).unwrap_or(xdp_action::XDP_DROP)
}

/// Runs on the queue's own veth, for each part of a datagram that a worker has split.
#[xdp]
#[inline(always)]
pub fn roamcast_requeue(ctx: XdpContext) -> u32 {
    tx::queue::requeue(&ctx).unwrap_or(xdp_action::XDP_DROP)
}

/// Runs for each copy that a worker's broadcast makes.
#[xdp(map = "devmap")]
#[inline(always)]
pub fn roamcast_copy(ctx: XdpContext) -> u32 {
    trace::flush(tx::broadcast::finish_copy(&ctx))
}

/// Runs for each frame that is redirected at once to a device whose refusals are counted.
#[xdp(map = "devmap")]
#[inline(always)]
pub fn roamcast_direct(ctx: XdpContext) -> u32 {
    tx::refusals::note_direct(&ctx)
}

/// Runs after each call to a driver's XDP transmit function.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
#[inline(always)]
pub fn roamcast_sent(ctx: RawTracePointContext) -> i32 {
    tx::refusals::settle(&ctx);
    0
}

/// Named by family, since both may be on one interface, and a program without a link is found by its name.
macro_rules! programs {
    ($xdp:ident, $ingress:ident, $egress:ident) => {
        #[xdp]
        #[inline(always)]
        pub fn $xdp(ctx: XdpContext) -> u32 {
            trace::flush(xdp::ingress(&ctx))
        }

        #[classifier]
        #[inline(always)]
        pub fn $ingress(ctx: TcContext) -> i32 {
            trace::flush(tc::action(&ctx, tc::ingress(&ctx)))
        }

        #[classifier]
        #[inline(always)]
        pub fn $egress(ctx: TcContext) -> i32 {
            trace::flush(tc::egress(&ctx))
        }
    };
}

#[cfg(not(feature = "ipv6"))]
programs!(roamcast_xdp, roamcast_in, roamcast_out);
#[cfg(feature = "ipv6")]
programs!(roamcast6_xdp, roamcast6_in, roamcast6_out);

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can reach this loop, so none that loads can panic.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
