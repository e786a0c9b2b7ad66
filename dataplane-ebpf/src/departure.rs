//! The last step: the headers of one copy, the same for XDP and TC.

use roamcast_abi::{Address, Hop, Output};

use crate::frame::{Bytes, Frame, Headers};
use crate::headers::{ETHERNET, Ethernet, Station};
use crate::ip::{Addr, HAS_FOREIGN_AGENTS, IP, Ip, from_map, same, tunnel};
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
    *frame.at(0)? = ethernet(destination, hop);

    let counters = maps::hop_counters(index)?;
    let len = tunnel::wrap(frame, datagram, hop, node, counters)?;
    counters.sent.add(len);
    Some(())
}

/// Counts a copy for [`dress_for_tunnel`] as sent, and returns its identification.
#[inline(always)]
pub fn count_for_tunnel(datagram: &Ip, index: u32) -> Option<u16> {
    let counters = maps::hop_counters(index)?;
    counters.sent.add(IP as u32 + datagram.total_len());
    Some(tunnel::next_id(counters))
}

/// [`dress`] for multicast behind the room for one IP header, and a hop that is a tunnel with no other.
#[inline(always)]
pub fn dress_for_tunnel(headers: &Headers, hop: &Hop, id: u16) -> Option<()> {
    let [outer, datagram] = headers.at::<[Ip; 2]>(ETHERNET)?;
    tunnel::enclose(outer, datagram, hop, id);
    *headers.at(0)? = ethernet(Station::new(hop.destination_mac), hop);
    Some(())
}

/// [`dress`] for multicast and a hop that is a link, in a frame that is yet to be shortened to start at `offset`.
#[inline(always)]
pub fn dress_for_link(headers: &Headers, offset: usize, datagram: &Ip, hop: &Hop) -> Option<()> {
    let station = Station::new(hop.destination_mac);
    *headers.at(offset)? =
        ethernet(if station.is(Station::default()) { datagram.group_station() } else { station }, hop);
    Some(())
}

#[inline(always)]
fn ethernet(destination: Station, hop: &Hop) -> Ethernet {
    Ethernet { destination, source: Station::new(hop.source_mac), kind: Ip::ETHER_TYPE }
}
