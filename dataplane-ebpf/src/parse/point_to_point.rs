//! Interfaces without a link-level header, such as tun, WireGuard and PPP.
//!
//! Their packets get an Ethernet header here, so that every later step sees a frame. The kernel skips that header when
//! a packet goes on to the stack, and removes it when one is redirected to such an interface.

use aya_ebpf::helpers::{bpf_redirect, bpf_skb_change_head};
use aya_ebpf::programs::TcContext;
use roamcast_abi::{Interface, Reason};

use super::ethernet::{ETHERNET, Ethernet, MacAddress};
use super::ip::Ip;
use super::{Bytes, Frame, HEADERS, fields};
use crate::maps;
use crate::verdict::Stop;

/// In `tc_index`, for a packet that roamcast has redirected to the interface. On Ethernet the source address tells that.
const REDIRECTED: u32 = 0x726d;

/// For what the host's stack sends. Nothing can take the header off again, so only multicast gets one.
#[inline(always)]
pub fn add_header_outbound(ctx: &TcContext) -> Result<(), Stop> {
    ctx.expose(HEADERS);
    let is_multicast = ctx.at::<Ip>(0).is_some_and(|header| header.is_multicast());
    if is_multicast && fields(ctx).tc_index != REDIRECTED { add_header(ctx) } else { Err(Stop::PASS) }
}

#[inline(never)]
pub fn add_header(ctx: &TcContext) -> Result<(), Stop> {
    if fields(ctx).protocol != Ip::ETHER_TYPE.into() {
        return Err(Stop::PASS);
    }
    ctx.expose(HEADERS);
    let header = ctx.at::<Ip>(0).ok_or(Stop::PASS)?;
    let destination = if header.is_multicast() { header.group_mac() } else { MacAddress::new(Interface::NEAR_END) };
    let source = if fields(ctx).tc_index == REDIRECTED { maps::settings().tap_mac } else { Interface::FAR_END };
    // SAFETY: no reference into the frame is held across the call.
    if unsafe { bpf_skb_change_head(ctx.skb.skb, ETHERNET as u32, 0) } != 0 {
        return Err(Stop::decline(Reason::NoBuffer));
    }
    let ethernet = ctx.at(0).ok_or(Stop::drop(Reason::NoBuffer))?;
    *ethernet = Ethernet { destination, source: MacAddress::new(source), kind: Ip::ETHER_TYPE };
    Ok(())
}

/// Says whether the next copy goes into an interface that it may have arrived by.
#[inline(always)]
pub fn mark(ctx: &TcContext, is_redirected: bool) {
    // SAFETY: a field of the context.
    unsafe { (*ctx.skb.skb).tc_index = if is_redirected { REDIRECTED } else { 0 } };
}

/// Sends an outbound packet on its way after all, without the header.
#[inline(always)]
pub fn resend(ctx: &TcContext) -> i32 {
    mark(ctx, true);
    // SAFETY: the helper only notes where the packet goes once the program returns.
    unsafe { bpf_redirect(fields(ctx).ifindex, 0) as i32 }
}
