//! The addresses of LANs, agents and nodes, and back.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::Ipv4Net;
use roamcast_wire::Mac;

/// The one group, of which every node is a member.
pub const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1));
pub(crate) const AGENTS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 15);
pub(crate) const MAX_LANS: u32 = 4000;
pub(crate) const MAX_NODES_PER_HOME: u32 = 4000;

const LANS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 0);
const HOST_BITS: u8 = 12;
const ROUTER: usize = 1;
const FIXED_MEMBER: usize = 2;
const FIRST_NODE: usize = 3;

pub(crate) fn agent(lan: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(AGENTS.addr().to_bits() + 1 + lan as u32)
}

pub(crate) fn lan_of_agent(address: IpAddr) -> Option<usize> {
    let IpAddr::V4(address) = address else { return None };
    address.to_bits().checked_sub(agent(0).to_bits()).map(|lan| lan as usize)
}

pub(crate) fn router(lan: usize) -> Ipv4Net {
    host(lan, ROUTER)
}

pub(crate) fn fixed_member(lan: usize) -> Ipv4Addr {
    host(lan, FIXED_MEMBER).addr()
}

/// The home address of a LAN's `nth` node.
pub(crate) fn node(home: usize, nth: usize) -> Ipv4Net {
    host(home, FIRST_NODE + nth)
}

/// Hosts are numbered consecutively: the agents, and then the nodes.
pub(crate) fn mac(host: usize) -> Mac {
    let [a, b, c, d] = (host as u32).to_be_bytes();
    Mac([2, 0, a, b, c, d])
}

pub(crate) fn host_of_mac(Mac([_, _, a, b, c, d]): Mac) -> usize {
    u32::from_be_bytes([a, b, c, d]) as usize
}

fn host(lan: usize, number: usize) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_bits(LANS.to_bits() + (lan << HOST_BITS | number) as u32), 32 - HOST_BITS)
}
