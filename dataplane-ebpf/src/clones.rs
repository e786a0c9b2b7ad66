//! Sending with TC: the packet is dressed for each output in turn, and cloned to it.

use core::ffi::c_void;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{__sk_buff, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_INGRESS, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::{bpf_clone_redirect, bpf_loop, bpf_redirect, bpf_set_hash, bpf_skb_adjust_room};
use aya_ebpf::programs::TcContext;
use roamcast_abi::{Address, Hop, OWN_MARK, Reason, SlowPath};

use crate::arrival::HEADERS;
use crate::frame::{Bytes, Frame};
use crate::headers::{ETHERNET, Ethernet, Station};
use crate::ip::{HAS_FOREIGN_AGENTS, Ip, for_map, tunnel};
use crate::verdict::{Delivery, Stop};
use crate::{departure, maps, retry};

/// A delivery in progress.
#[repr(C)]
#[derive(Default)]
pub struct Job {
    pub delivery: Delivery,
    pub header: Ip,
    /// The datagram's length, or that of its segments if the kernel is yet to split it.
    pub largest: u32,
    /// Bytes now between the Ethernet header and the datagram.
    pub headroom: u32,
    /// What becomes of the packet itself.
    action: i32,
    pub ethernet: Ethernet,
    pub outbound: u8,
    /// Non-zero if it has been through the line, which owes it room.
    pub has_waited: u8,
}

#[inline(always)]
pub fn send(ctx: &TcContext, job: &mut Job) -> Result<i32, Stop> {
    // Not `TC_ACT_STOLEN`, which TCX takes for "go on".
    job.action = TC_ACT_SHOT;
    // SAFETY: the pointer is to a live job.
    let sent = unsafe { roamcast_send_all(ctx.skb.skb, job) };
    if sent != 0 { Ok(job.action) } else { Err(Stop::drop(Reason::NoBuffer)) }
}

#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn roamcast_send_all(skb: *mut __sk_buff, job: *mut Job) -> u32 {
    // SAFETY: the caller's job, if any.
    let Some(job) = (unsafe { job.as_mut() }) else { return 0 };
    job.send_all(&TcContext::new(skb)).is_some().into()
}

/// Returns zero, or the device that has refused a copy which is worth another try.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn roamcast_send_one(
    skb: *mut __sk_buff,
    job: *mut Job,
    hop: u32,
    node: *const Address,
    last: u32,
) -> u32 {
    // SAFETY: the caller's job and address, if any.
    let (job, node) = unsafe { (job.as_mut(), node.as_ref().unwrap_or(&Address::NONE)) };
    let Some(job) = job else { return 0 };
    job.try_send(&TcContext::new(skb), hop, node, last != 0).unwrap_or_else(|reason| {
        job.count_drop(reason);
        0
    })
}

impl Job {
    #[inline(always)]
    fn send_all(&mut self, ctx: &TcContext) -> Option<()> {
        // SAFETY: a field of the context.
        let mark = unsafe { (*ctx.skb.skb).mark };
        if self.outbound != 0 {
            ctx.set_mark(OWN_MARK);
        }
        let ([first, second], outputs) = (self.delivery.direct, self.delivery.outputs.count);
        if first != Hop::NONE {
            self.strip(ctx, self.delivery.direct_ttl)?;
            self.send(ctx, first, None, second == Hop::NONE && outputs == 0);
            if second != Hop::NONE {
                self.send(ctx, second, None, true);
            }
        }
        if outputs != 0 {
            self.strip(ctx, self.delivery.ttl)?;
            let mut round = Round { skb: ctx.skb.skb, job: self };
            // SAFETY: `send_output` takes this context, which outlives the call.
            unsafe { bpf_loop(outputs.into(), send_output as *mut c_void, (&raw mut round).cast(), 0) };
        }
        if self.delivery.keep != 0 {
            self.strip(ctx, self.header.ttl)?;
            *ctx.at(0)? = self.ethernet;
            ctx.set_mark(mark);
            self.action = TC_ACT_UNSPEC;
        }
        Some(())
    }

    /// Leaves the bare datagram behind the Ethernet header, with the given TTL.
    #[inline(always)]
    fn strip(&mut self, ctx: &TcContext, ttl: u8) -> Option<()> {
        self.set_headroom(ctx, 0, 0)?;
        departure::rewrite(ctx, ETHERNET, self.header.tos(), ttl)
    }

    #[inline(always)]
    fn send(&mut self, ctx: &TcContext, hop: u32, node: Option<&Address>, last: bool) {
        let node = node.map_or(core::ptr::null(), |node| node);
        // SAFETY: the pointers are null or from references.
        let refused_by = unsafe { roamcast_send_one(ctx.skb.skb, self, hop, node, last.into()) };
        // Here, since that function's frame fills the stack of kernels before 6.9.
        if refused_by != 0 && !retry::send(ctx, refused_by) {
            self.count_drop(Reason::TransmitFailed);
        }
    }

    #[inline(always)]
    fn count_drop(&self, reason: Reason) {
        Stop::drop(reason).count(self.header.total_len());
    }

    #[inline(always)]
    fn try_send(&mut self, ctx: &TcContext, index: u32, node: &Address, last: bool) -> Result<u32, Reason> {
        let hop = maps::HOPS.get(index).ok_or(Reason::NoRoute)?;
        if hop.mtu == 0 || hop.unresolved != 0 && self.header.is_multicast() {
            return Err(Reason::NoRoute);
        }
        let headroom = tunnel::headroom(hop, node);
        self.set_headroom(ctx, headroom, tunnel::offload_flags(hop)).ok_or(Reason::NoBuffer)?;
        departure::dress(ctx, &self.header, index, hop, node).ok_or(Reason::NoBuffer)?;
        if index == Hop::TREE {
            tunnel::address_to_group(ctx, &self.header, self.delivery.direct_ttl).ok_or(Reason::NoBuffer)?;
        }

        if self.header.is_multicast() {
            self.name_flow(ctx, index);
        }

        let mut ifindex = hop.ifindex;
        if hop.unresolved != 0 || self.largest + headroom > hop.mtu {
            let label = SlowPath::label(if hop.overhead == 0 { ifindex } else { 0 });
            ctx.at::<Ethernet>(0).ok_or(Reason::NoBuffer)?.source = Station::new(label);
            ifindex = maps::settings().tap;
        }
        let flags = if hop.inward != 0 { BPF_F_INGRESS.into() } else { 0 };
        if last && self.delivery.keep == 0 && self.has_waited == 0 {
            // SAFETY: the helper only notes where the packet goes once the program returns.
            self.action = unsafe { bpf_redirect(ifindex, flags) } as i32;
            return Ok(0);
        }
        // SAFETY: no reference into the frame is held across the call.
        match unsafe { bpf_clone_redirect(ctx.skb.skb, ifindex, flags) } {
            0 => Ok(0),
            retry::REFUSED if self.has_waited != 0 && ifindex == hop.ifindex && flags == 0 => Ok(ifindex),
            _ => Err(Reason::TransmitFailed),
        }
    }

    /// Gives the copy a hash of its source, group and hop. The kernel would parse each copy to choose its queue.
    #[inline(always)]
    fn name_flow(&self, ctx: &TcContext, hop: u32) {
        let mix = |hash: u32, word: u32| (hash ^ hash >> 15 ^ word).wrapping_mul(roamcast_abi::SPREAD[0]);
        let hash = mix(mix(0, hop), for_map(self.header.source()).digest());
        // SAFETY: the helper only sets a field of the packet's record.
        unsafe { bpf_set_hash(ctx.skb.skb, mix(hash, for_map(self.header.destination()).digest())) };
    }

    #[inline(always)]
    fn set_headroom(&mut self, ctx: &TcContext, wanted: u32, offload_flags: u32) -> Option<()> {
        if self.headroom == wanted {
            return Some(());
        }
        if self.headroom != 0 {
            adjust_room(ctx, -(self.headroom as i32), 0)?;
            self.headroom = 0;
        }
        if wanted != 0 {
            // The kernel refuses to be told of a tunnel twice.
            adjust_room(ctx, wanted as i32, offload_flags).or_else(|| adjust_room(ctx, wanted as i32, 0))?;
            self.headroom = wanted;
        }
        ctx.expose(HEADERS);
        Some(())
    }
}

struct Round<'a> {
    skb: *mut __sk_buff,
    job: &'a mut Job,
}

extern "C" fn send_output(position: u32, round: &mut Round) -> i64 {
    let delivery = &round.job.delivery;
    if let Some(output) = maps::OUTPUTS.get(delivery.outputs.first.wrapping_add(position))
        && departure::takes(output, round.job.header.source(), delivery.arrived_by, delivery.scope)
        && (output.hop != delivery.direct[0] || HAS_FOREIGN_AGENTS && !output.node.is_none())
    {
        let last = position + 1 == u32::from(delivery.outputs.count);
        round.job.send(&TcContext::new(round.skb), output.hop, Some(&output.node), last);
    }
    0
}

#[inline(always)]
fn adjust_room(ctx: &TcContext, by: i32, flags: u32) -> Option<()> {
    let flags = u64::from(flags | BPF_F_ADJ_ROOM_FIXED_GSO);
    // SAFETY: no reference into the frame is held across the call.
    (unsafe { bpf_skb_adjust_room(ctx.skb.skb, by, BPF_ADJ_ROOM_MAC, flags) } == 0).then_some(())
}
