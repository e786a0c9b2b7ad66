//! Recognises IPv6's tunnel packets (RFC 2473).

use roamcast_abi::{Address, Hop};

use super::{IP, Ip, fragment, next};
use crate::maps;
use crate::parse::ethernet::ETHERNET;
use crate::parse::{Frame, Packet};

/// For a tunnel packet, the bytes of its headers and the tunnel's hop, which may be `Hop::NONE`.
///
/// The kernel checks other extension headers; the controller then sends the packet back in.
#[inline(always)]
pub fn recognise<F: Frame>(frame: &F, packet: &Packet) -> Option<(u32, u32)> {
    const ENCAPSULATION_LIMIT: u8 = 4;
    let len = match (packet.header.protocol, frame.at::<[u8; 3]>(ETHERNET + IP)) {
        _ if packet.header.is_multicast() => return None,
        (Ip::IN_IP, _) => IP,
        // As the kernel's own tunnels send by default.
        (next::DESTINATION_OPTIONS, Some([Ip::IN_IP, 0, ENCAPSULATION_LIMIT])) => IP + 8,
        _ => return None,
    };
    Some((len as u32, roamcast_tunnel(packet.header.source())))
}

/// For a fragment of a tunnel packet, the tunnel's hop, which may be `Hop::NONE`.
#[inline(always)]
pub fn recognise_fragment<F: Frame>(frame: &F, packet: &Packet) -> Option<u32> {
    let is_tunnels = || frame.at::<fragment::Headers>(ETHERNET).is_some_and(|headers| headers.protocol == Ip::IN_IP);
    (packet.header.is_fragment() && is_tunnels()).then(|| roamcast_tunnel(packet.header.source()))
}

/// None does: only its source may fragment a datagram.
#[inline(always)]
pub fn fragments_inside(_tunnel: u32, _len: u32) -> bool {
    false
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_tunnel(source: *const Address) -> u32 {
    // SAFETY: the verifier makes sure that an exported function's pointer is valid or null.
    unsafe { source.as_ref() }.map_or(Hop::NONE, |source| maps::tunnel(source, 0))
}
