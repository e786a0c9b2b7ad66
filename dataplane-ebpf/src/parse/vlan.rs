//! 802.1Q tags under TC, where the kernel has moved the outermost one beside the frame.

use aya_ebpf::helpers::bpf_skb_vlan_pop;
use aya_ebpf::programs::TcContext;

use super::fields;

const VLAN_ID: u32 = 0xfff;

/// Whether the frame belongs to a VLAN, and so is seen again on that VLAN's own device. A priority tag names none.
#[inline(always)]
pub fn is_tagged(ctx: &TcContext) -> bool {
    fields(ctx).vlan_present != 0 && fields(ctx).vlan_tci & VLAN_ID != 0
}

/// A priority tag is for one link, and no copy takes it along.
#[inline(always)]
pub fn remove_priority_tag(ctx: &TcContext) {
    if fields(ctx).vlan_present != 0 {
        // SAFETY: no reference into the frame is held across the call.
        unsafe { bpf_skb_vlan_pop(ctx.skb.skb) };
    }
}
