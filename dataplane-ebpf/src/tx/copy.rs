//! The headers of one copy, the same for XDP and TC.

use roamcast_abi::{Address, Hop, HopCounters, Output, Reason};

use super::ip::encap;
use crate::address::{Addr, from_map, same};
use crate::maps;
use crate::parse::Frame;
use crate::parse::ethernet::{Ethernet, MacAddress};
use crate::parse::ip::{HAS_FOREIGN_AGENTS, Ip};
use crate::verdict::Stop;

/// Whether an output takes a datagram that came by one hop and belongs to the scope of another.
#[inline(always)]
pub fn takes(output: &Output, source: Addr, arrived_by: u32, scope: u32) -> bool {
    let shared = !HAS_FOREIGN_AGENTS || output.node.is_none();
    if output.only_from & Output::LISTENER != 0 {
        return output.only_from != Output::LISTENER | arrived_by;
    }
    let scoped = output.only_from != Hop::NONE;
    // A scoped datagram does go back to its source's foreign agent, which has not delivered it itself.
    let echo = if shared { output.hop == arrived_by && !scoped } else { same(from_map(&output.node), source) };
    !echo && (!scoped || output.only_from == scope)
}

/// Sets the TOS and TTL of the datagram at `offset`.
#[inline(always)]
pub fn rewrite<F: Frame>(frame: &F, offset: usize, tos: u8, ttl: u8) -> Option<()> {
    let header = frame.at::<Ip>(offset)?;
    header.set_tos(tos);
    header.set_ttl(ttl);
    Some(())
}

/// Fills in everything before `datagram`, once the frame has [`encap::headroom`]. Returns the packet's length.
#[inline(always)]
pub fn write_headers<F: Frame>(
    frame: &F,
    datagram: &Ip,
    hop: &Hop,
    node: &Address,
    counters: &mut HopCounters,
) -> Option<u32> {
    let mut destination = MacAddress::new(hop.destination_mac);
    if hop.inward != 0 && datagram.is_multicast() || destination.is(MacAddress::default()) {
        destination = if datagram.is_multicast() { datagram.group_mac() } else { MacAddress::BROADCAST };
    }
    *frame.at(0)? = Ethernet { destination, source: MacAddress::new(hop.source_mac), kind: Ip::ETHER_TYPE };
    encap::wrap(frame, datagram, hop, node, counters)
}

#[inline(always)]
pub fn resolved_hop(index: u32) -> Result<&'static Hop, Stop> {
    maps::HOPS.get(index).filter(|hop| hop.mtu != 0 && hop.unresolved == 0).ok_or(Stop::drop(Reason::NoRoute))
}
