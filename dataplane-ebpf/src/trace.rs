//! Logs why the datagrams of one group are dropped: that of `dataplane.trace`.
//!
//! The group is a constant to the verifier, which removes all of this while there is none.

use aya_log_ebpf::info;

use crate::address::{from_map, same};
use crate::parse::ip::{IP, Ip};
use crate::verdict::Stop;
use crate::{clock, maps};

/// Between two lines for one reason.
const INTERVAL_MS: u64 = 1000;

/// `ifindex` is the interface that the datagram came by, or that a copy was for, or zero.
#[inline(always)]
pub fn drop(header: &Ip, ifindex: u32, stop: Stop) {
    if maps::settings().is_tracing != 0 {
        roamcast_trace(header, ifindex, Stop::encode(Err(stop)));
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_trace(header: *const Ip, ifindex: u32, stop: u32) -> u32 {
    // Before Linux 6.8 the verifier checks this function even if nothing calls it, and aya-log's code is slow to check.
    if maps::settings().is_tracing != 0
        // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
        && let Some(header) = unsafe { header.as_ref() }
        && same(header.destination(), from_map(&maps::settings().traced))
        && let Some(reason) = Stop::decode(stop).err().and_then(Stop::reason)
        && let Some(next) = maps::next_trace_ms(reason).filter(|next| **next <= clock::coarse_ms())
    {
        *next = clock::coarse_ms() + INTERVAL_MS;
        // SAFETY: an IP header is plain bytes.
        let bytes: &[u8; IP] = unsafe { &*core::ptr::from_ref(header).cast() };
        // The controller puts this into words.
        info!((), target: "trace", "{} {} {:x}", reason, ifindex, bytes.as_slice());
    }
    0
}
