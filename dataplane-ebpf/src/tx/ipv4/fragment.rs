//! The headers of an IPv4 fragment (RFC 791).

use roamcast_abi::{Address, Hop};

use crate::parse::checksum::{self, fold};
use crate::parse::ethernet::ETHERNET;
use crate::parse::ip::{IP, Ip, tunnel};
use crate::parse::scratch;
use crate::parse::scratch::Scratch;
use crate::tx::fragment::{Cut, Piece};

const MAX_OPTIONS: usize = 40;

/// Multicast is fragmented even with DF, since its sender hears no ICMP error.
#[inline(always)]
pub fn is_allowed(datagram: &Ip, _: &Hop, node: &Address) -> bool {
    datagram.is_multicast() || !datagram.dont_fragment() || !node.is_none()
}

/// Turns the headers of the whole packet, which are in `scratch`, into those of one fragment.
#[inline(always)]
pub fn write(scratch: &mut Scratch, cut: &Cut, piece: &Piece) -> Option<()> {
    let header = scratch.headers.at::<Ip>(cut.header_at)?;
    // A sender that expects no fragments may give every datagram the same identification (RFC 6864 §4.1).
    if cut.is_own_header != 0 || !header.is_fragment() && (header.dont_fragment() || header.id() == 0) {
        header.set_id(cut.id as u16);
    }
    let total_len = cut.payload_at - cut.header_at + piece.len;
    header.set_total_len(total_len);
    header.set_fragment(header.fragment_offset() + piece.offset, piece.has_more || header.has_more_fragments());
    if piece.offset != 0 && header.header_len() != IP {
        roamcast_clear_options(cut.header_at);
    }

    let tunnel_len = cut.header_at - ETHERNET as u32;
    if tunnel_len != 0 {
        let outer = scratch.headers.at::<Ip>(ETHERNET as u32)?;
        // Each fragment has a tunnel packet of its own.
        outer.set_id(outer.id().wrapping_add((piece.offset * 8) as u16));
    }
    tunnel::set_inner_len(scratch, tunnel_len, total_len)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_clear_options(header_at: u32) -> u32 {
    clear_options(header_at).is_some().into()
}

/// Turns the options that belong in the first fragment alone into no-operations.
#[inline(always)]
fn clear_options(header_at: u32) -> Option<()> {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const COPIED: u8 = 0x80;
    let headers = &mut scratch::buffers()?.headers;
    let len = (headers.at::<Ip>(header_at)?.header_len() - IP) as u32;
    let options_at = header_at + IP as u32;
    let before = fold(checksum::add(0, headers.slice(options_at, len)?).into());

    let options = headers.at::<[u8; MAX_OPTIONS + 1]>(options_at)?;
    let mut kind = NO_OPERATION;
    let mut left = 0;
    for at in 0..MAX_OPTIONS {
        if left == 0 {
            kind = options[at];
            left = if kind == NO_OPERATION { 1 } else { options[at + 1].max(1) };
        }
        if at as u32 == len || kind == END {
            break;
        }
        if kind & COPIED == 0 {
            options[at] = NO_OPERATION;
        }
        left -= 1;
    }

    let after = fold(checksum::add(0, headers.slice(options_at, len)?).into());
    headers.at::<Ip>(header_at)?.note_change(before.into(), after.into());
    Some(())
}
