//! Tells the controller why a group's datagrams are dropped: in a table for `roamcast show`, and for the group of
//! `dataplane.trace` in the log.
//!
//! The traced group is a constant to the verifier, which removes the logging while there is none. aya-log's code is
//! slow to verify, and Linux 7.3 verifies it again for each way of reaching it. So a drop is only noted where it
//! happens, and [`flush`] logs it at the program's end.

use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;
use aya_log_ebpf::info;
use roamcast_abi::{Reason, RecentDrop};

use crate::address::{for_map, from_map, same};
use crate::compiler::opaque;
use crate::parse::ip::{IP, Ip};
use crate::verdict::Stop;
use crate::{clock, maps};

/// Between two lines for one reason.
const INTERVAL_MS: u64 = 1000;

/// A drop of the traced group in this run of a program.
#[repr(C)]
struct Note {
    header: Ip,
    ifindex: u32,
    reason: u32,
    /// Non-zero until it has been logged.
    is_due: u32,
}

#[btf_map]
static TRACE_NOTE: PerCpuArray<Note, 1> = PerCpuArray::new();

/// `ifindex` is the interface that the datagram came by, or that a copy was for, or zero.
#[inline(always)]
pub fn drop(header: &Ip, ifindex: u32, stop: Stop) {
    if let Some(reason) = stop.reason()
        && (!is_spare(reason) || maps::settings().is_tracing != 0)
    {
        roamcast_record_drop(header, ifindex, reason);
    }
}

/// Ends each program that can call [`drop`], and hands its `action` on.
#[inline(always)]
pub fn flush<T>(action: T) -> T {
    if maps::settings().is_tracing != 0 {
        roamcast_log_drop();
    }
    action
}

/// Half of what two healthy feeds bring is a spare copy, which must cost no call.
#[inline(always)]
fn is_spare(reason: u32) -> bool {
    reason == Reason::Duplicate as u32 || reason == Reason::Standby as u32
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_record_drop(header: *const Ip, ifindex: u32, reason: u32) -> u32 {
    // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
    if let Some(header) = unsafe { header.as_ref() }.filter(|header| header.is_multicast()) {
        note_for_show(header, ifindex, reason);
        note_for_log(header, ifindex, reason);
    }
    0
}

#[inline(always)]
fn note_for_show(header: &Ip, ifindex: u32, reason: u32) {
    if !is_spare(reason)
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
}

#[inline(always)]
fn note_for_log(header: &Ip, ifindex: u32, reason: u32) {
    if maps::settings().is_tracing != 0
        && same(header.destination(), from_map(&maps::settings().traced))
        && let Some(next) = maps::next_trace_ms(reason).filter(|next| **next <= clock::coarse_ms())
        && let Some(note) = maps::own(&TRACE_NOTE, 0).filter(|note| note.is_due == 0)
    {
        *next = clock::coarse_ms() + INTERVAL_MS;
        note.header = *header;
        (note.ifindex, note.reason, note.is_due) = (ifindex, reason, 1);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_log_drop() -> u32 {
    // Before Linux 6.8 the verifier checks this function even if nothing calls it.
    if maps::settings().is_tracing != 0
        && let Some(note) = maps::own(&TRACE_NOTE, 0).filter(|note| note.is_due != 0)
    {
        note.is_due = 0;
        // SAFETY: an IP header is plain bytes.
        let header: &[u8; IP] = unsafe { &*core::ptr::from_ref(&note.header).cast() };
        // The controller puts this into words.
        info!((), target: "trace", "{} {} {:x}", note.reason, note.ifindex, header.as_slice());
    }
    0
}
