//! The addresses that a node or another agent may know this agent by.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use crate::{InterfaceId, InterfaceState};

pub(super) struct Addresses {
    /// `agent.address`, which may be on no configured interface.
    main: IpAddr,
    /// The last known addresses, since an interface that is down keeps them.
    interfaces: BTreeMap<InterfaceId, Vec<IpNet>>,
}

impl Addresses {
    pub fn new(main: IpAddr) -> Self {
        Self { main, interfaces: BTreeMap::new() }
    }

    pub fn set_state(&mut self, interface: InterfaceId, state: Option<&InterfaceState>) {
        self.interfaces.extend(state.map(|state| (interface, state.addresses.clone())));
    }

    pub fn is_own(&self, address: IpAddr) -> bool {
        address == self.main || self.interfaces.values().flatten().any(|own| own.addr() == address)
    }

    /// Whether this is the limited broadcast address, or that of one of the agent's subnets.
    pub fn is_broadcast(&self, address: IpAddr) -> bool {
        // RFC 3021: a prefix of 31 bits has no broadcast address.
        let is_its_broadcast =
            |own: &IpNet| own.addr().is_ipv4() && own.prefix_len() < 31 && own.broadcast() == address;
        address == Ipv4Addr::BROADCAST || self.interfaces.values().flatten().any(is_its_broadcast)
    }

    /// Whether a packet to the address is for this agent alone, and so can be answered from it.
    pub fn is_unicast(&self, address: IpAddr) -> bool {
        !address.is_multicast() && !self.is_broadcast(address)
    }

    /// Whether a request's home agent field means this agent: by its address, or as a search of one of its subnets.
    pub fn is_meant_by(&self, home_agent: IpAddr) -> bool {
        self.is_own(home_agent) || self.is_broadcast(home_agent)
    }
}
