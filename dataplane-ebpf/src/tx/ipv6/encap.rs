//! The header of IPv6's tunnels (RFC 2473).

use aya_ebpf::bindings::BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
use roamcast_abi::{Address, Hop, HopCounters};

use crate::parse::Frame;
use crate::parse::ethernet::ETHERNET;
use crate::parse::ip::{IP, Ip};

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

/// Never: a visitor that sends into the tree does so from its care-of address.
#[inline(always)]
pub fn address_to_group<F: Frame>(_: &F, _: &Ip, _ttl: u8) -> Option<()> {
    None
}
