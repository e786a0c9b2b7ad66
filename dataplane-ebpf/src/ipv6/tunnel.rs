//! The header of IPv6's tunnels (RFC 2473).

use aya_ebpf::bindings::BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
use roamcast_abi::{Address, Hop, HopCounters};

use super::{IP, Ip, next};
use crate::arrival::Arrival;
use crate::frame::Frame;
use crate::headers::ETHERNET;
use crate::maps;

/// For a tunnel packet, the bytes of its headers and the tunnel's hop, which may be `Hop::NONE`.
///
/// The kernel reassembles fragments and checks other extension headers; the controller then sends the packet back in.
#[inline(always)]
pub fn recognise<F: Frame>(frame: &F, arrival: &Arrival) -> Option<(u32, u32)> {
    const ENCAPSULATION_LIMIT: u8 = 4;
    let wrapping = match (arrival.header.protocol, frame.at::<[u8; 3]>(ETHERNET + IP)) {
        _ if arrival.header.is_multicast() => return None,
        (Ip::IN_IP, _) => IP,
        // As the kernel's own tunnels send by default.
        (next::DESTINATION_OPTIONS, Some([Ip::IN_IP, 0, ENCAPSULATION_LIMIT])) => IP + 8,
        _ => return None,
    };
    // SAFETY: the pointer is from a reference.
    Some((wrapping as u32, unsafe { roamcast_tunnel(arrival.header.source()) }))
}

#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn roamcast_tunnel(source: *const Address) -> u32 {
    // SAFETY: the caller's address, if any.
    unsafe { source.as_ref() }.map_or(Hop::NONE, |source| maps::tunnel(source, 0))
}

/// Bytes that a copy needs between its Ethernet header and the datagram. No tunnel lies within another.
#[inline(always)]
pub fn headroom(hop: &Hop, _node: &Address) -> u32 {
    if hop.overhead == 0 { 0 } else { IP as u32 }
}

/// What tells offloads of the hop's headers.
#[inline(always)]
pub fn offload_flags(_: &Hop) -> u32 {
    BPF_F_ADJ_ROOM_ENCAP_L3_IPV6
}

/// Fills the [`headroom`], and returns the packet's length.
#[inline(always)]
pub fn wrap<F: Frame>(frame: &F, datagram: &Ip, hop: &Hop, node: &Address, _: &mut HopCounters) -> Option<u32> {
    // Reading `node` also keeps it among the arguments of an exported function, whose callers the verifier checks.
    if F::IS_TC && !node.is_none() {
        return None;
    } else if hop.overhead != 0 {
        frame.at::<Ip>(ETHERNET)?.enclose(datagram, &hop.source, &hop.destination);
    }
    Some(datagram.total_len() + headroom(hop, node))
}

/// [`wrap`] for a hop that is a tunnel.
#[inline(always)]
pub fn enclose(outer: &mut Ip, datagram: &Ip, hop: &Hop, _id: u16) {
    outer.enclose(datagram, &hop.source, &hop.destination);
}

/// The header has none.
#[inline(always)]
pub fn next_id(_: &mut HopCounters) -> u16 {
    0
}

/// Never: a visitor that sends into the tree does so from its care-of address.
#[inline(always)]
pub fn address_to_group<F: Frame>(_: &F, _: &Ip, _ttl: u8) -> Option<()> {
    None
}
