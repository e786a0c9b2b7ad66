//! Tells the controller why a group's datagrams are dropped: in a table for `roamcast show`, and for the group of
//! `dataplane.trace` in the log.
//!
//! The traced group is a constant to the verifier, which removes the logging while there is none.

use aya_log_ebpf::info;
use roamcast_abi::{Reason, RecentDrop};

use crate::address::{for_map, from_map, same};
use crate::compiler::opaque;
use crate::parse::ip::{IP, Ip};
use crate::verdict::Stop;
use crate::{clock, maps};

/// Between two lines for one reason.
const INTERVAL_MS: u64 = 1000;

/// `ifindex` is the interface that the datagram came by, or that a copy was for, or zero.
#[inline(always)]
pub fn drop(header: &Ip, ifindex: u32, stop: Stop) {
    // Half of what two healthy feeds bring is a spare copy, which must cost no call.
    if let Some(reason) = stop.reason()
        && reason != Reason::Duplicate as u32
        && reason != Reason::Standby as u32
    {
        roamcast_record_drop(header, ifindex, reason);
    }
    if maps::settings().is_tracing != 0 {
        roamcast_trace(header, ifindex, Stop::encode(Err(stop)));
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_record_drop(header: *const Ip, ifindex: u32, reason: u32) -> u32 {
    // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
    if let Some(header) = unsafe { header.as_ref() }
        && header.is_multicast()
        && let Some(drops) = maps::recent_drops(reason)
        && let Some(entry) = drops.get_mut(opaque(RecentDrop::place(&for_map(header.destination()))))
    {
        let now = clock::coarse_ns();
        if now.wrapping_sub(entry.at_ns) >= RecentDrop::INTERVAL_NS {
            entry.at_ns = now;
            entry.ifindex = ifindex;
            entry.ttl = header.ttl.into();
            entry.group = for_map(header.destination());
            entry.source = for_map(header.source());
        }
    }
    0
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
