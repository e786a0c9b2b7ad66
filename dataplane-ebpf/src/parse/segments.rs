//! Splits a UDP GSO packet, in which segmentation or receive offload has put several datagrams behind one header.
//!
//! Each datagram needs its own fingerprint, count and fragments. So a clone goes to the segmenter, a macvlan on the tap
//! that takes no GSO packets. The kernel splits the clone there and sends each segment on through the tap's egress hook,
//! all before the call returns. The segments so keep their place among the datagrams around them.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::helpers::bpf_clone_redirect;
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::TcContext;

use super::{Packet, fields, protocol, vlan};
use crate::maps;
use crate::verdict::Stop;

/// The GSO packet that a CPU is splitting.
#[repr(C)]
pub struct Segmenting {
    /// The interface whose hook has the packet, or zero if there is no packet.
    pub ifindex: u32,
    /// Non-zero if the host's own stack is sending it.
    pub outbound: u32,
    /// How many segments have been dealt with, and how many of those the stack is to get.
    pub segments: u32,
    pub kept: u32,
}

#[btf_map]
static SEGMENTING: PerCpuArray<Segmenting, 1> = PerCpuArray::new();

#[inline(always)]
fn segmenting() -> Option<&'static mut Segmenting> {
    maps::own(&SEGMENTING, 0)
}

#[inline(always)]
pub fn in_progress() -> Option<&'static mut Segmenting> {
    segmenting().filter(|state| state.ifindex != 0)
}

/// `Ok` if the packet goes on as it is: it is one datagram, or none of roamcast's, or the segmenter is down.
#[inline(always)]
pub fn split(ctx: &TcContext, packet: &Packet) -> Result<(), Stop> {
    if fields(ctx).gso_size == 0 || packet.header.protocol != protocol::UDP || !may_be_forwarded(packet) {
        return Ok(());
    }
    Stop::decode(roamcast_split(ctx.skb.skb, packet.interface.ifindex, packet.outbound.into()))
}

#[inline(always)]
fn may_be_forwarded(packet: &Packet) -> bool {
    packet.header.is_multicast()
        || packet.is_tunnelled()
        || maps::host(packet.header.destination()).is_some_and(|host| host.is_away() || host.lanes != 0)
        || maps::host(packet.header.source()).is_some_and(|host| host.has_reverse_tunnel())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_split(skb: *mut __sk_buff, ifindex: u32, outbound: u32) -> u32 {
    let Some(state) = segmenting().filter(|state| state.ifindex == 0) else { return 0 };
    vlan::remove_priority_tag(&TcContext::new(skb));
    *state = Segmenting { ifindex, outbound, segments: 0, kept: 0 };
    // SAFETY: no reference into the frame is held across the call.
    unsafe { bpf_clone_redirect(skb, maps::settings().segmenter, 0) };
    // The segments' runs of the program have written to it.
    let Some(state) = segmenting() else { return 0 };
    state.ifindex = 0;
    Stop::encode(match (state.segments, state.kept) {
        (0, _) => Ok(()),
        (_, 0) => Err(Stop::CONSUMED),
        _ => Err(Stop::PASS),
    })
}
