//! The headers of a fragment of an IPv6 tunnel packet (RFC 8200 §4.5).

use roamcast_abi::{Address, Hop};

use crate::parse::ip::Ip;
use crate::parse::ip::fragment::Headers;
use crate::parse::scratch::Scratch;
use crate::tx::fragment::{Cut, Piece};

/// Only a tunnel's own packet is, and for unicast only if its sender could not be asked for less (RFC 2473 §7.1).
#[inline(always)]
pub fn is_allowed(datagram: &Ip, hop: &Hop, _: &Address) -> bool {
    const MIN_MTU: u32 = 1280;
    hop.overhead != 0 && (datagram.is_multicast() || datagram.total_len() <= MIN_MTU)
}

/// Turns the headers of the whole packet, which are in `scratch`, into those of one fragment.
#[inline(always)]
pub fn write(scratch: &mut Scratch, cut: &Cut, piece: &Piece) -> Option<()> {
    scratch.headers.at::<Headers>(cut.header_at)?.set(cut.id, piece.offset, piece.len, piece.has_more);
    Some(())
}
