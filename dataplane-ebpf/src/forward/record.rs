//! Hands a group's datagrams to the controller, for replay.
//!
//! A full ring costs the history its entry, and never the live stream its datagram.

use aya_ebpf::bindings::bpf_map_type::BPF_MAP_TYPE_RINGBUF;
use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::btf_maps::{Array, ArrayOfMaps};
use aya_ebpf::helpers::{bpf_ringbuf_discard, bpf_ringbuf_query, bpf_ringbuf_reserve, bpf_ringbuf_submit};
use aya_ebpf::macros::btf_map;
use core::ffi::c_void;
use roamcast_abi::{Plan, Record, Recorder};

use crate::parse::Frame;
use crate::verdict::Stop;
use crate::{clock, exported, maps, sync};

/// The definition of a ring of the least size that any page size allows. The one in use is larger.
#[repr(C)]
struct Ring {
    r#type: *const [i32; BPF_MAP_TYPE_RINGBUF as usize],
    max_entries: *const [i32; 1 << 16],
}

/// The controller adds the ring when the first group needs it.
#[btf_map]
static RECORDINGS: ArrayOfMaps<Ring, 1> = ArrayOfMaps::new();
#[btf_map]
static RECORDER: Array<u64, { Recorder::WORDS }> = Array::new();

#[repr(C)]
struct Entry<const CAPACITY: usize> {
    record: Record,
    datagram: [u8; CAPACITY],
}

/// Records the datagram of `len` bytes at `offset`. An error means that the controller is to deliver it.
#[inline(always)]
pub fn record<F: Frame>(frame: &F, plan: &Plan, offset: u32, len: u32) -> Result<(), Stop> {
    if copy_to_ring(frame, plan, offset, len) == 0 { Ok(()) } else { Err(Stop::CONSUMED) }
}

exported! {
    /// Returns non-zero if the datagram has been diverted.
    fn copy_to_ring [roamcast_xdp_record, roamcast_tc_record] (frame, plan: *const Plan, offset: u32, len: u32) -> u32 {
        // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
        let (Some(plan), Some(ring)) = (unsafe { plan.as_ref() }, RECORDINGS.get(0)) else { return 0 };
        let ring = core::ptr::from_ref(ring).cast_mut().cast();
        let is_diverted = maps::settings().is_node != 0 && must_divert(plan) == Some(true);
        let record = &Record { at_ns: clock::exact_ns(), len, lane: plan.lane.into(), is_diverted: is_diverted.into() };
        // The size of an entry must be a constant.
        let written = match len {
            ..=256 => write::<F, 256>(frame, ring, record, offset),
            257..=1504 => write::<F, 1504>(frame, ring, record, offset),
            1505..=9216 => write::<F, 9216>(frame, ring, record, offset),
            _ => write::<F, { 1 << 16 }>(frame, ring, record, offset),
        };
        if written.is_none() {
            count(Recorder::UNRECORDED);
            return 0;
        }
        is_diverted.into()
    }
}

/// Once a datagram has been diverted, the next ones follow it until the controller has dealt with them all.
#[inline(always)]
fn must_divert(plan: &Plan) -> Option<bool> {
    let word = |index: u32| RECORDER.get(index).copied();
    let is_wanted = plan.has(Plan::DIVERT) || word(Recorder::DIVERTED)? != word(Recorder::SETTLED)?;
    Some(is_wanted && clock::coarse_ns() < word(Recorder::ALIVE_UNTIL_NS)?)
}

#[inline(always)]
fn write<F: Frame, const CAPACITY: usize>(frame: &F, ring: *mut c_void, record: &Record, offset: u32) -> Option<()> {
    // SAFETY: the ring is a map, and the helper returns that much memory of the program's own, or null.
    let entry = unsafe {
        bpf_ringbuf_reserve(ring, size_of::<Entry<CAPACITY>>() as u64, 0).cast::<Entry<CAPACITY>>().as_mut()
    }?;
    let last = crate::compiler::opaque((record.len as usize).wrapping_sub(1));
    if last >= CAPACITY || frame.read(offset, &mut entry.datagram[..=last]).is_none() {
        // SAFETY: the entry is reserved, and is not used again.
        unsafe { bpf_ringbuf_discard(core::ptr::from_mut(entry).cast(), BPF_RB_NO_WAKEUP.into()) };
        return None;
    }
    entry.record = *record;
    if record.is_diverted != 0 {
        count(Recorder::DIVERTED);
    }
    // SAFETY: the ring is a map.
    let waiting = unsafe { bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA.into()) };
    // Each time that a multiple is passed, since another CPU's entry may hide one such moment.
    let is_filling =
        waiting >= Record::WAKE_BYTES && waiting % Record::WAKE_BYTES < size_of::<Entry<CAPACITY>>() as u64 + 8;
    let wake = if record.is_diverted != 0 || is_filling { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    // SAFETY: the entry is reserved, and is not used again.
    unsafe { bpf_ringbuf_submit(core::ptr::from_mut(entry).cast(), wake.into()) };
    Some(())
}

#[inline(always)]
fn count(index: u32) {
    if let Some(word) = maps::shared(&RECORDER, index) {
        sync::add(word, 1);
    }
}
