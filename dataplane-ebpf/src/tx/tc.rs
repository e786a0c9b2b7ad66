//! Sending with TC: the packet gets the headers for each output in turn, and is cloned to it.

use core::ffi::c_void;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{__sk_buff, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_INGRESS, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::helpers::{bpf_clone_redirect, bpf_loop, bpf_redirect, bpf_set_hash, bpf_skb_adjust_room};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::TcContext;
use roamcast_abi::{Address, Batch, Hop, OWN_MARK, Reason, SlowPath};

use super::copy;
use super::fragment::{self, Cut};
use super::ip::encap;
use crate::address::for_map;
use crate::maps;
use crate::parse::ethernet::{ETHERNET, Ethernet, MacAddress};
use crate::parse::ip::{HAS_FOREIGN_AGENTS, Ip};
use crate::parse::scratch::MAX_PACKET;
use crate::parse::{Bytes, Frame, HEADERS, fields, point_to_point, vlan};
use crate::verdict::{Delivery, Stop};

/// A delivery in progress.
#[repr(C)]
#[derive(Default)]
pub struct Transmitter {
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
    /// Non-zero while the copy in hand is the last use of the packet.
    is_last: u8,
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_send_all(skb: *mut __sk_buff, sender: *mut Transmitter) -> u32 {
    // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
    let Some(sender) = (unsafe { sender.as_mut() }) else { return 0 };
    sender.send_all(&TcContext::new(skb)).is_some().into()
}

/// Returns zero, or the device that the copy is yet to be sent to in fragments.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_send_one(skb: *mut __sk_buff, sender: *mut Transmitter, hop: u32, node: *const Address) -> u32 {
    // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
    let Some(sender) = (unsafe { sender.as_mut() }) else { return 0 };
    // SAFETY: likewise.
    let node = unsafe { node.as_ref() }.unwrap_or(&Address::NONE);
    sender.try_send(&TcContext::new(skb), hop, node).unwrap_or_else(|reason| {
        sender.count_drop(reason);
        0
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_send_fragments(skb: *mut __sk_buff, sender: *mut Transmitter, ifindex: u32) -> u32 {
    // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
    let Some(sender) = (unsafe { sender.as_mut() }) else { return 0 };
    sender.send_fragments(&TcContext::new(skb), ifindex).unwrap_or_else(|reason| sender.count_drop(reason));
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_rebuild_fragment(skb: *mut __sk_buff, nth: u32) -> u32 {
    current_cut().and_then(|cut| fragment::rebuild(&TcContext::new(skb), cut, nth)).is_some().into()
}

/// How TC is cutting the packet in hand.
#[btf_map]
static CUTS: PerCpuArray<Cut, 1> = PerCpuArray::new();

#[inline(always)]
fn current_cut() -> Option<&'static mut Cut> {
    maps::own(&CUTS, 0)
}

impl Transmitter {
    #[inline(always)]
    pub fn send(&mut self, ctx: &TcContext) -> Result<i32, Stop> {
        // Not `TC_ACT_STOLEN`, which TCX takes for "go on".
        self.action = TC_ACT_SHOT;
        if roamcast_send_all(ctx.skb.skb, self) != 0 { Ok(self.action) } else { Err(Stop::drop(Reason::NoBuffer)) }
    }

    #[inline(always)]
    fn send_all(&mut self, ctx: &TcContext) -> Option<()> {
        let mark = fields(ctx).mark;
        vlan::remove_priority_tag(ctx);
        if self.outbound != 0 {
            ctx.set_mark(OWN_MARK);
        }
        let [first, second] = self.delivery.direct;
        let outputs = self.delivery.outputs.count;
        if first != Hop::NONE {
            self.strip(ctx, self.delivery.direct_ttl)?;
            self.send_one(ctx, first, None, second == Hop::NONE && outputs == 0);
            if second != Hop::NONE {
                self.send_one(ctx, second, None, true);
            }
        }
        if outputs != 0 {
            self.strip(ctx, self.delivery.ttl)?;
            let mut round = Round { skb: ctx.skb.skb, sender: self };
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
        copy::rewrite(ctx, ETHERNET, self.header.tos(), ttl)
    }

    #[inline(always)]
    fn send_one(&mut self, ctx: &TcContext, hop: u32, node: Option<&Address>, is_last: bool) {
        self.is_last = (is_last && self.delivery.keep == 0).into();
        let fragments_to = roamcast_send_one(ctx.skb.skb, self, hop, node.map_or(core::ptr::null(), |node| node));
        // Called from here, since the two functions' frames together exceed the stack of kernels before 6.9.
        if fragments_to != 0 {
            roamcast_send_fragments(ctx.skb.skb, self, fragments_to);
        }
    }

    #[inline(always)]
    fn count_drop(&self, reason: Reason) {
        crate::trace::drop(&self.header, 0, Stop::drop(reason));
        Stop::drop(reason).count(self.header.total_len());
    }

    #[inline(always)]
    fn try_send(&mut self, ctx: &TcContext, index: u32, node: &Address) -> Result<u32, Reason> {
        let hop = maps::HOPS.get(index).ok_or(Reason::NoRoute)?;
        if hop.mtu == 0 || hop.unresolved != 0 && self.header.is_multicast() {
            return Err(Reason::NoRoute);
        }
        let headroom = encap::headroom(hop, node);
        self.set_headroom(ctx, headroom, encap::offload_flags(hop)).ok_or(Reason::NoBuffer)?;
        let counters = maps::hop_counters(index).ok_or(Reason::NoBuffer)?;
        let len = copy::write_headers(ctx, &self.header, hop, node, counters).ok_or(Reason::NoBuffer)?;
        counters.sent.add(len);
        if index == Hop::TREE {
            encap::address_to_group(ctx, &self.header, self.delivery.direct_ttl).ok_or(Reason::NoBuffer)?;
        }
        if self.header.is_multicast() {
            self.name_flow(ctx, index);
        }

        if hop.unresolved == 0 && self.largest + headroom <= hop.mtu {
            point_to_point::mark(ctx, hop.inward != 0);
            let flags = if hop.inward != 0 { BPF_F_INGRESS.into() } else { 0 };
            return self.transmit(ctx, hop.ifindex, flags, self.is_last != 0).map(|()| 0);
        }
        if hop.unresolved == 0
            && let Some(mut cut) = Cut::of(&self.header, index, hop, node)
        {
            let is_one_datagram = fields(ctx).gso_size == 0;
            if is_one_datagram && cut.count <= Batch::MAX_FRAMES && ETHERNET + len as usize <= MAX_PACKET {
                cut.id = fragment::next_id(index, len).ok_or(Reason::NoBuffer)?;
                *current_cut().ok_or(Reason::NoBuffer)? = cut;
                return Ok(hop.ifindex);
            }
            if let Some(counters) = self.delivery.group_counters() {
                counters.slow_path = counters.slow_path.wrapping_add(1);
            }
        }
        // The controller answers with an ICMP error, or has the kernel resolve the neighbour, or fragments it.
        let label = SlowPath::label(if hop.overhead == 0 { hop.ifindex } else { 0 });
        ctx.at::<Ethernet>(0).ok_or(Reason::NoBuffer)?.source = MacAddress::new(label);
        self.transmit(ctx, maps::settings().tap, 0, self.is_last != 0).map(|()| 0)
    }

    #[inline(always)]
    fn send_fragments(&mut self, ctx: &TcContext, ifindex: u32) -> Result<(), Reason> {
        let cut = current_cut().ok_or(Reason::NoBuffer)?;
        fragment::save(ctx, cut, ETHERNET as u32 + self.headroom).ok_or(Reason::NoBuffer)?;
        let sent = (0..Batch::MAX_FRAMES).take_while(|nth| *nth < cut.count).try_for_each(|nth| {
            if roamcast_rebuild_fragment(ctx.skb.skb, nth) == 0 {
                return Err(Reason::NoBuffer);
            }
            self.transmit(ctx, ifindex, 0, self.is_last != 0 && nth + 1 == cut.count)
        });
        if self.is_last == 0 {
            fragment::restore(ctx, cut).ok_or(Reason::NoBuffer)?;
        }
        sent
    }

    /// Sends a clone, or if it `is_last` the packet itself.
    #[inline(always)]
    fn transmit(&mut self, ctx: &TcContext, ifindex: u32, flags: u64, is_last: bool) -> Result<(), Reason> {
        if is_last {
            // SAFETY: the helper only notes where the packet goes once the program returns.
            self.action = unsafe { bpf_redirect(ifindex, flags) } as i32;
            return Ok(());
        }
        // SAFETY: no reference into the frame is held across the call.
        if unsafe { bpf_clone_redirect(ctx.skb.skb, ifindex, flags) } == 0 {
            Ok(())
        } else {
            Err(Reason::TransmitFailed)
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
            ctx.grow_front(-(self.headroom as i32))?;
            self.headroom = 0;
        }
        if wanted != 0 {
            let flags = u64::from(offload_flags | BPF_F_ADJ_ROOM_FIXED_GSO);
            // SAFETY: no reference into the frame is held across the call.
            if unsafe { bpf_skb_adjust_room(ctx.skb.skb, wanted as i32, BPF_ADJ_ROOM_MAC, flags) } != 0 {
                // The kernel refuses to be told of a tunnel twice.
                ctx.grow_front(wanted as i32)?;
            }
            self.headroom = wanted;
        }
        ctx.expose(HEADERS);
        Some(())
    }
}

struct Round<'a> {
    skb: *mut __sk_buff,
    sender: &'a mut Transmitter,
}

extern "C" fn send_output(position: u32, round: &mut Round) -> i64 {
    let delivery = &round.sender.delivery;
    if let Some(output) = maps::OUTPUTS.get(delivery.outputs.first.wrapping_add(position))
        && copy::takes(output, round.sender.header.source(), delivery.arrived_by, delivery.scope)
        && (output.hop != delivery.direct[0] || HAS_FOREIGN_AGENTS && !output.node.is_none())
    {
        let is_last = position + 1 == u32::from(delivery.outputs.count);
        round.sender.send_one(&TcContext::new(round.skb), output.hop, Some(&output.node), is_last);
    }
    0
}
