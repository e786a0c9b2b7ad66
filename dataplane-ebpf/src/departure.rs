//! The last step: the headers of one copy, the same for XDP and TC.

use aya_ebpf::helpers::bpf_get_prandom_u32;
use roamcast_abi::{Address, Hop, HopCounters, Output};

use crate::frame::Frame;
use crate::headers::{ETHERNET, Ethernet, IPV4, Ipv4, Station, UdpTunnel, protocol, same};
use crate::maps;

/// Whether an output takes a datagram that came by one hop and belongs to the scope of another.
#[inline(always)]
pub fn takes(output: &Output, source: [u8; 4], arrived_by: u32, scope: u32) -> bool {
    let (shared, scoped) = (output.node.is_none(), output.only_from != Hop::NONE);
    // A scoped datagram does go back to its source's foreign agent, which has not delivered it itself.
    let echo = if shared { output.hop == arrived_by && !scoped } else { same(output.node.v4(), source) };
    !echo && (!scoped || output.only_from == scope)
}

/// Bytes that a copy needs between its Ethernet header and the datagram.
#[inline(always)]
pub fn headroom(hop: &Hop, node: &Address) -> u32 {
    u32::from(hop.overhead) + if node.is_none() { 0 } else { IPV4 as u32 }
}

/// Sets the TOS and TTL of the datagram at `offset`.
#[inline(always)]
pub fn rewrite<F: Frame>(frame: &F, offset: usize, tos: u8, ttl: u8) -> Option<()> {
    let header = frame.at::<Ipv4>(offset)?;
    header.set_tos(tos);
    header.set_ttl(ttl);
    Some(())
}

/// Fills in everything before `datagram`, once the frame has [`headroom`]. Counts the copy as sent.
#[inline(always)]
pub fn dress<F: Frame>(frame: &F, datagram: &Ipv4, index: u32, hop: &Hop, node: &Address) -> Option<()> {
    let mut destination = Station::new(&hop.destination_mac);
    if hop.inward != 0 && datagram.is_multicast() || destination.is(Station::default()) {
        destination =
            if datagram.is_multicast() { Station::of_group(datagram.destination) } else { Station::BROADCAST };
    }
    *frame.at(0)? = Ethernet { destination, source: Station::new(&hop.source_mac), kind: Ethernet::IPV4 };

    let counters = maps::hop_counters(index)?;
    let len = match (hop.overhead, node.is_none()) {
        (0, true) => datagram.total_len(),
        // The same as below, which the compiler makes half as long for constants.
        (Hop::IP_IN_IP, true) if !F::IS_TC => wrap(frame, datagram, hop, Hop::IP_IN_IP, None, counters)?,
        (overhead, is_shared) => wrap(frame, datagram, hop, overhead, (!is_shared).then(|| node.v4()), counters)?,
    };
    counters.sent.add(len);
    Some(())
}

/// Writes the tunnel's `overhead` bytes of header, and one more to `node`. Returns the packet's length.
#[inline(always)]
fn wrap<F: Frame>(
    frame: &F,
    datagram: &Ipv4,
    hop: &Hop,
    overhead: u16,
    node: Option<[u8; 4]>,
    counters: &mut HopCounters,
) -> Option<u32> {
    let nested_len = datagram.total_len() + if node.is_some() { IPV4 as u32 } else { 0 };
    let len = nested_len + u32::from(overhead);
    // RFC 2003 §3.1 copies DF, but no multicast sender hears the ICMP error that it would cause.
    let whole = !datagram.is_multicast() && datagram.dont_fragment() && node.is_none();
    let id = if whole { 0 } else { next_id(&mut counters.ip_id) };

    let mut nested_at = ETHERNET;
    if overhead != 0 {
        let udp = overhead == Hop::IP_IN_UDP;
        let carried = if udp { protocol::UDP } else { protocol::IP_IN_IP };
        *frame.at(ETHERNET)? =
            Ipv4::outer([hop.source.v4(), hop.destination.v4()], carried, datagram.tos, len, id, whole);
        nested_at += IPV4;
        if udp {
            *frame.at(ETHERNET + IPV4)? = UdpTunnel::new(hop.source_port, hop.destination_port, len - IPV4 as u32);
            nested_at += size_of::<UdpTunnel>();
        }
    }
    if let Some(node) = node {
        let ends = [maps::settings().address.v4(), node];
        *frame.at(nested_at)? = Ipv4::outer(ends, protocol::IP_IN_IP, datagram.tos, nested_len, id, whole);
    }
    Some(len)
}

/// Each CPU counts for each hop from a random start, so that their fragments are unlikely to be confused.
#[inline(always)]
fn next_id(id: &mut u64) -> u16 {
    if *id == 0 {
        // SAFETY: the helper takes no arguments.
        *id = unsafe { bpf_get_prandom_u32() }.into();
    }
    *id = id.wrapping_add(1);
    *id as u16
}
