//! Logs why the datagrams of one group are dropped: that of `dataplane.trace`.
//!
//! The group is a constant to the verifier, which removes all of this while there is none.

use aya_log_ebpf::info;

use crate::parse::ip::{Ip, for_map, from_map, same};
use crate::verdict::Stop;
use crate::{clock, maps};

/// Between two lines for one reason.
const INTERVAL_MS: u64 = 1000;

/// `ifindex` is the interface that the datagram came by or a copy was for, or zero.
#[inline(always)]
pub fn drop(header: &Ip, ifindex: u32, stop: Stop) {
    if maps::settings().is_tracing != 0 {
        log(header, ifindex, stop);
    }
}

#[inline(never)]
fn log(header: &Ip, ifindex: u32, stop: Stop) {
    let Some(reason) = stop.reason().filter(|_| same(header.destination(), from_map(&maps::settings().traced))) else {
        return;
    };
    let now = clock::coarse_ms();
    let Some(next) = maps::next_trace_ms(reason).filter(|next| **next <= now) else { return };
    *next = now + INTERVAL_MS;
    // The controller puts this into words.
    info!((), "trace {} {} {} {:i}", reason, ifindex, header.ttl, for_map(header.source()).octets());
}
