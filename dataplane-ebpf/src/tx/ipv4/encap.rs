//! The headers of IPv4's tunnels: IP-in-IP (RFC 2003), UDP (RFC 3519), and a node's own inside its agent's.

use aya_ebpf::bindings::{BPF_F_ADJ_ROOM_ENCAP_L3_IPV4, BPF_F_ADJ_ROOM_ENCAP_L4_UDP};
use aya_ebpf::helpers::bpf_get_prandom_u32;
use roamcast_abi::{Address, Hop, HopCounters};

use crate::maps;
use crate::parse::ethernet::ETHERNET;
use crate::parse::ip::tunnel::UdpTunnel;
use crate::parse::ip::{IP, Ip};
use crate::parse::{Frame, protocol};

/// Bytes that a copy needs between its Ethernet header and the datagram.
#[inline(always)]
pub fn headroom(hop: &Hop, node: &Address) -> u32 {
    u32::from(hop.overhead) + if node.is_none() { 0 } else { IP as u32 }
}

/// What tells offloads of the hop's headers.
#[inline(always)]
pub fn offload_flags(hop: &Hop) -> u32 {
    BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 | if hop.overhead == Hop::IP_IN_UDP { BPF_F_ADJ_ROOM_ENCAP_L4_UDP } else { 0 }
}

/// Fills the [`headroom`], and returns the packet's length.
#[inline(always)]
pub fn wrap<F: Frame>(frame: &F, datagram: &Ip, hop: &Hop, node: &Address, counters: &mut HopCounters) -> Option<u32> {
    match (hop.overhead, node.is_none()) {
        (0, true) => Some(datagram.total_len()),
        (overhead, is_shared) => write(frame, datagram, hop, overhead, (!is_shared).then(|| node.v4()), counters),
    }
}

/// Turns a packet that was wrapped for `Hop::TREE` to its datagram's group.
#[inline(always)]
pub fn address_to_group<F: Frame>(frame: &F, datagram: &Ip, ttl: u8) -> Option<()> {
    frame.at::<Ip>(ETHERNET).map(|outer| outer.redirect(datagram.destination(), ttl))
}

/// Writes the tunnel's `overhead` bytes of header, and one more to `node`. Returns the packet's length.
#[inline(always)]
fn write<F: Frame>(
    frame: &F,
    datagram: &Ip,
    hop: &Hop,
    overhead: u16,
    node: Option<[u8; 4]>,
    counters: &mut HopCounters,
) -> Option<u32> {
    let nested_len = datagram.total_len() + if node.is_some() { IP as u32 } else { 0 };
    let len = nested_len + u32::from(overhead);
    // RFC 2003 §3.1 copies DF, but no multicast sender hears the ICMP error that it would cause.
    let whole = !datagram.is_multicast() && datagram.dont_fragment() && node.is_none();
    let id = if whole { 0 } else { next_id(counters) };

    let mut nested_at = ETHERNET;
    if overhead != 0 {
        let udp = overhead == Hop::IP_IN_UDP;
        let carried = if udp { protocol::UDP } else { Ip::IN_IP };
        *frame.at(ETHERNET)? =
            Ip::outer([hop.source.v4(), hop.destination.v4()], carried, datagram.tos(), len, id, whole);
        nested_at += IP;
        if udp {
            *frame.at(ETHERNET + IP)? = UdpTunnel::new(hop.source_port, hop.destination_port, len - IP as u32);
            nested_at += size_of::<UdpTunnel>();
        }
    }
    if let Some(node) = node {
        let ends = [maps::own_address().v4(), node];
        *frame.at(nested_at)? = Ip::outer(ends, Ip::IN_IP, datagram.tos(), nested_len, id, whole);
    }
    Some(len)
}

/// Each CPU counts for each hop from a random start, so that their fragments are unlikely to be confused.
#[inline(always)]
fn next_id(HopCounters { ip_id: id, .. }: &mut HopCounters) -> u16 {
    if *id == 0 {
        // SAFETY: the helper takes no arguments.
        *id = unsafe { bpf_get_prandom_u32() }.into();
    }
    *id = id.wrapping_add(1);
    *id as u16
}
