//! Gives a node's own multicast its care-of address as the source (RFC 6275 §11.3.4).
//!
//! A route could only choose it for sockets that are neither bound nor connected. The others would go on with
//! an address that is wrong for the link.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::programs::TcContext;
use roamcast_abi::Address;

use super::header::sum;
use super::{IP, Ip, extension_len, next};
use crate::frame::Frame;
use crate::headers::{ETHERNET, fold, protocol};
use crate::maps;

/// Each kind once, and destination options twice (RFC 8200 §4.1).
const MAX_EXTENSIONS: usize = 5;

/// Does so if the output's hop has a source and is no tunnel. Zero if the packet is cut short.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn roamcast_readdress(skb: *mut __sk_buff, output: u32) -> u32 {
    match maps::OUTPUTS.get(output).and_then(|output| maps::HOPS.get(output.hop)) {
        Some(hop) if hop.overhead == 0 && !hop.source.is_none() => {
            readdress(&TcContext::new(skb), &hop.source).is_some().into()
        }
        _ => 1,
    }
}

#[inline(always)]
fn readdress(ctx: &TcContext, source: &Address) -> Option<()> {
    ctx.expose(Frame::len(ctx));
    let header = ctx.at::<Ip>(ETHERNET)?;
    let change = u32::from(!fold(sum(&header.source))) + sum(source);
    header.source = *source;

    let (mut kind, mut offset) = (header.protocol, ETHERNET + IP);
    for _ in 0..=MAX_EXTENSIONS {
        // The mask changes nothing within a jumbo frame, but bounds the value for the verifier.
        offset = core::hint::black_box(offset) & 0x3fff;
        let words = ctx.at::<[u16; 4]>(offset)?;
        let [following, units] = words[0].to_ne_bytes();
        let checksum = match kind {
            protocol::UDP => &mut words[3],
            next::ICMP => &mut words[1],
            next::FRAGMENT if u16::from_be(words[1]) >> 3 != 0 => break,
            next::HOP_BY_HOP | next::ROUTING | next::FRAGMENT | next::DESTINATION_OPTIONS => {
                (kind, offset) = (following, offset + extension_len(units));
                continue;
            }
            _ => break,
        };
        // RFC 1624. UDP sends a sum of zero as all ones.
        let updated = !fold(u32::from(!*checksum) + change);
        *checksum = if updated == 0 { u16::MAX } else { updated };
        break;
    }
    Some(())
}
