//! The last step: the headers of one copy, the same for XDP and TC.

use roamcast_abi::{Address, Hop, Output};

use crate::frame::Frame;
use crate::headers::{Ethernet, Station};
use crate::ip::{Addr, HAS_FOREIGN_AGENTS, Ip, from_map, same, tunnel};
use crate::maps;

/// Whether an output takes a datagram that came by one hop and belongs to the scope of another.
#[inline(always)]
pub fn takes(output: &Output, source: Addr, arrived_by: u32, scope: u32) -> bool {
    let (shared, scoped) = (!HAS_FOREIGN_AGENTS || output.node.is_none(), output.only_from != Hop::NONE);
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

/// Fills in everything before `datagram`, once the frame has [`tunnel::headroom`]. Counts the copy as sent.
#[inline(always)]
pub fn dress<F: Frame>(frame: &F, datagram: &Ip, index: u32, hop: &Hop, node: &Address) -> Option<()> {
    let mut destination = Station::new(hop.destination_mac);
    if hop.inward != 0 && datagram.is_multicast() || destination.is(Station::default()) {
        destination = if datagram.is_multicast() { datagram.group_station() } else { Station::BROADCAST };
    }
    *frame.at(0)? = Ethernet { destination, source: Station::new(hop.source_mac), kind: Ip::ETHER_TYPE };

    let counters = maps::hop_counters(index)?;
    let len = tunnel::wrap(frame, datagram, hop, node, counters)?;
    counters.sent.add(len);
    Some(())
}
