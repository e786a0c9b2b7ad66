//! Gives a node's own multicast the source that its way out calls for (RFC 6275 §11.3.4): the care-of address on
//! the visited link, and the home address in the tunnel.
//!
//! A route could only choose it for sockets that are neither bound nor connected, and name no interface.

use aya_ebpf::bindings::{__sk_buff, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR};
use aya_ebpf::programs::TcContext;
use roamcast_abi::{Address, Reason};

use crate::maps;
use crate::parse::checksum::fold;
use crate::parse::ethernet::ETHERNET;
use crate::parse::ip::{IP, Ip, extension_len, next, sum};
use crate::parse::{Bytes, Frame, protocol};
use crate::verdict::{Delivery, Stop};

/// Each kind once, and destination options twice (RFC 8200 §4.1).
const MAX_EXTENSIONS: usize = 5;

/// Away from home, the copy then takes the place of what the stack meant for an interface.
#[inline(always)]
pub fn for_way_out(ctx: &TcContext, delivery: &mut Delivery) -> Result<(), Stop> {
    let Some(output) = maps::OUTPUTS.get(delivery.outputs.first).filter(|_| delivery.outputs.count != 0) else {
        return Ok(());
    };
    if maps::HOPS.get(output.hop).is_none_or(|hop| hop.source.is_none()) {
        return Ok(());
    }
    delivery.keep = 0;
    if roamcast_readdress(ctx.skb.skb, output.hop) != 0 { Ok(()) } else { Err(Stop::drop(Reason::NoBuffer)) }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_readdress(skb: *mut __sk_buff, hop: u32) -> u32 {
    let Some(hop) = maps::HOPS.get(hop) else { return 0 };
    let source = if hop.overhead == 0 { &hop.source } else { maps::own_address() };
    readdress(&TcContext::new(skb), source).is_some().into()
}

#[inline(always)]
fn readdress(ctx: &TcContext, source: &Address) -> Option<()> {
    if ctx.at::<Ip>(ETHERNET)?.source.is(source) {
        return Some(());
    }
    ctx.expose(Frame::len(ctx));
    let header = ctx.at::<Ip>(ETHERNET)?;
    let change = fold(u64::from(!fold(sum(&header.source).into())) + u64::from(sum(source)));
    header.source = *source;

    let mut kind = header.protocol;
    let mut offset = ETHERNET + IP;
    for _ in 0..=MAX_EXTENSIONS {
        // The mask changes nothing within a jumbo frame, but bounds the value for the verifier.
        offset = core::hint::black_box(offset) & 0x3fff;
        let words = ctx.at::<[u16; 4]>(offset)?;
        let [following, units] = words[0].to_ne_bytes();
        let checksum = match kind {
            protocol::UDP => 6,
            next::ICMP => 2,
            next::FRAGMENT if u16::from_be(words[1]) >> 3 != 0 => break,
            next::HOP_BY_HOP | next::ROUTING | next::FRAGMENT | next::DESTINATION_OPTIONS => {
                kind = following;
                offset += extension_len(units);
                continue;
            }
            _ => break,
        };
        // The helper knows whether the checksum is complete, or left to the device.
        let flags = BPF_F_PSEUDO_HDR | if kind == protocol::UDP { BPF_F_MARK_MANGLED_0 } else { 0 };
        return ctx.l4_csum_replace(offset + checksum, 0, change.into(), flags.into()).ok();
    }
    Some(())
}
