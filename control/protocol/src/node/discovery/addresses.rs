//! The addresses of a roaming interface: those that the node forms, and those that other programs have configured.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use roamcast_wire::discovery::AUTONOMOUS_LEN;

use super::candidates::OwnAddress;
use crate::config::NodeConfig;
use crate::{InterfaceId, InterfaceState};

/// Forms a care-of address that is the same at each visit, and unrelated to the node's others (RFC 7217).
pub(super) fn form(config: &NodeConfig, on: InterfaceId, prefix: IpNet) -> Option<IpAddr> {
    let IpNet::V6(prefix) = prefix.trunc() else { return None };
    if prefix.prefix_len() != AUTONOMOUS_LEN || config.home_address.trunc() == prefix.into() {
        return None;
    }
    let host = config.security.derive(&format!("{prefix} {} {}", config.home_address, on.0));
    Some(Ipv6Addr::from_bits(prefix.addr().to_bits() | u128::from(host)).into())
}

/// The addresses from other programs that could be care-of addresses. In IPv4 they need a route to the home agent.
pub(super) fn borrowed(config: &NodeConfig, on: InterfaceId, state: &InterfaceState) -> Vec<OwnAddress> {
    let is_fit = |address: &IpAddr| match address {
        IpAddr::V4(v4) => {
            let is_routed = state.has_gateway || state.is_on_link(config.home_agent);
            is_routed && !v4.is_link_local() && *address != config.home_address.addr()
        }
        IpAddr::V6(_) => {
            let formed = form(config, on, IpNet::new_assert(*address, AUTONOMOUS_LEN));
            !config.home_address.contains(address) && formed != Some(*address)
        }
    };
    let own =
        |address: IpAddr| OwnAddress { address, is_doubtful: state.deprecated.contains(&address), is_borrowed: true };
    state.prefixes().map(|own| own.addr()).filter(is_fit).map(own).collect()
}

/// The link-local address of RFC 2464 §4, for as long as the kernel has made none.
pub(super) fn link_local(state: &InterfaceState) -> IpAddr {
    let [a, b, c, d, e, f] = state.mac.0;
    let usual = Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
    state.link_address().unwrap_or(usual.into())
}
