//! roamcast's dataplane.
//!
//! A packet's way: [`arrival`] says what it is and which tunnel brought it, [`multicast`] or
//! [`unicast`] decides where it goes, [`admission`] holds back duplicates, and [`xdp`] or
//! [`clones`] sends the copies with the headers of [`departure`]. Only that last step knows which hook it
//! runs on. What XDP cannot send it passes on untouched, and TC decides it again. The commonest frames
//! skip the first two steps, by way of [`express`].
//!
//! It is built once for each family, and [`ip`] holds all that differs.
//!
//! Besides the programs, a few `roamcast_` functions are exported. The verifier checks such a function
//! once, and not again for each way of reaching it, which keeps loading fast. The price is that it
//! takes only integers, the context, and pointers to plain data that may be null.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch, core_intrinsics)]
#![expect(internal_features, reason = "the atomic operations of `lock` and `journal`")]

mod admission;
mod arrival;
mod bucket;
mod burst;
mod clock;
mod clones;
mod compiler;
mod departure;
mod express;
mod fingerprint;
mod frame;
mod headers;
#[cfg_attr(not(feature = "ipv6"), path = "ipv4/mod.rs")]
#[cfg_attr(feature = "ipv6", path = "ipv6/mod.rs")]
mod ip;
mod journal;
mod line;
mod lock;
mod maps;
mod merge;
mod multicast;
mod rack;
mod retry;
mod reverse_path;
mod sighting;
mod standby;
mod tc;
mod unicast;
mod verdict;
mod xdp;

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::frame::Frame;
use crate::verdict::Stop;

/// Runs for every frame that the XDP program redirects, once per copy.
#[xdp(map = "devmap")]
#[inline(always)]
pub fn roamcast_copy(ctx: XdpContext) -> u32 {
    xdp::action(xdp::egress(&ctx), || ctx.packet_len())
}

/// Named by family, since both may be on one interface, and a program without a link is found by its name.
macro_rules! programs {
    ($xdp:ident, $idle:ident, $ingress:ident, $egress:ident) => {
        #[xdp]
        #[inline(always)]
        pub fn $xdp(ctx: XdpContext) -> u32 {
            xdp::ingress(&ctx)
        }

        /// Holds an interface's hook before that one is ready, and between one load of it and the next.
        #[xdp]
        pub fn $idle(_: XdpContext) -> u32 {
            xdp_action::XDP_PASS
        }

        #[classifier]
        #[inline(always)]
        pub fn $ingress(ctx: TcContext) -> i32 {
            tc_action(&ctx, tc::ingress(&ctx))
        }

        #[classifier]
        #[inline(always)]
        pub fn $egress(ctx: TcContext) -> i32 {
            tc_action(&ctx, tc::egress(&ctx))
        }
    };
}

#[cfg(not(feature = "ipv6"))]
programs!(roamcast_xdp, roamcast_idle, roamcast_in, roamcast_out);
#[cfg(feature = "ipv6")]
programs!(roamcast6_xdp, roamcast6_idle, roamcast6_in, roamcast6_out);

#[inline(always)]
fn tc_action(ctx: &TcContext, outcome: Result<i32, Stop>) -> i32 {
    outcome.unwrap_or_else(|stop| {
        stop.count(ctx.packet_len());
        // Not `TC_ACT_OK`, which would keep the frame from the router's other filters.
        if stop.is_drop() { TC_ACT_SHOT } else { TC_ACT_UNSPEC }
    })
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can reach this loop, so none that loads can panic.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
