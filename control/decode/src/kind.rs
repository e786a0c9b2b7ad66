//! What a packet is, from its type numbers alone, so that one which roamcast would refuse still has a name.

use std::fmt;

use etherparse::{IpNumber, UdpHeader};
use roamcast_wire::kind::{EXPERIMENTAL, REPLY, REQUEST, TUNNEL_DATA};
use roamcast_wire::{Family, PORT};
use serde::{Serialize, Serializer};

const OTHER: &str = "other";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Mip4,
    Mip6,
    /// The messages between agents, and those of a replay.
    Roamcast,
    Nd,
    Igmp,
    Mld,
    Pim,
    IpInIp,
}

/// `None` for what is not about mobility, membership or a tunnel.
pub(crate) fn of(family: Family, number: IpNumber, payload: &[u8]) -> Option<(Protocol, &'static str)> {
    Some(match (family, number, payload) {
        (_, IpNumber::IPV4, _) => (Protocol::IpInIp, family.pick("ipv4_in_ipv4", "ipv4_in_ipv6")),
        (_, IpNumber::IPV6, _) => (Protocol::IpInIp, family.pick("ipv6_in_ipv4", "ipv6_in_ipv6")),
        (_, IpNumber::UDP, _) => on_our_port(udp(payload)?.1),
        (_, IpNumber::PIM, [first, ..]) => (Protocol::Pim, pim(*first)),
        (Family::V4, IpNumber::ICMP, [9, ..]) => (Protocol::Mip4, "agent_advertisement"),
        (Family::V4, IpNumber::ICMP, [10, ..]) => (Protocol::Mip4, "agent_solicitation"),
        (Family::V4, IpNumber::IGMP, [0x11, ..]) => (Protocol::Igmp, "query"),
        (Family::V4, IpNumber::IGMP, [0x12 | 0x16 | 0x22, ..]) => (Protocol::Igmp, "report"),
        (Family::V4, IpNumber::IGMP, [0x17, ..]) => (Protocol::Igmp, "leave"),
        (Family::V4, IpNumber::IGMP, [0x30, ..]) => (Protocol::Igmp, "multicast_router_advertisement"),
        (Family::V6, IpNumber::IPV6_ICMP, [kind, ..]) => icmpv6(*kind)?,
        (Family::V6, IpNumber::MOBILITY_HEADER, [_, _, kind, ..]) => (Protocol::Mip6, mobility_header(*kind)),
        _ => return None,
    })
}

/// The header and the data of a datagram to or from port 434, which may be cut short.
pub(crate) fn udp(payload: &[u8]) -> Option<(UdpHeader, &[u8])> {
    let (header, rest) = UdpHeader::from_slice(payload).ok()?;
    let data = usize::from(header.length).checked_sub(UdpHeader::LEN).and_then(|len| rest.get(..len)).unwrap_or(rest);
    [header.source_port, header.destination_port].contains(&PORT).then_some((header, data))
}

fn on_our_port(message: &[u8]) -> (Protocol, &'static str) {
    match message {
        [REQUEST, ..] => (Protocol::Mip4, "registration_request"),
        [REPLY, ..] => (Protocol::Mip4, "registration_reply"),
        [TUNNEL_DATA, ..] => (Protocol::Mip4, "tunnel_data"),
        [EXPERIMENTAL, _, 1, 1, ..] => (Protocol::Roamcast, "peer_update"),
        [EXPERIMENTAL, _, 1, 2, ..] => (Protocol::Roamcast, "peer_acknowledgement"),
        [EXPERIMENTAL, _, 1, 3, ..] => (Protocol::Roamcast, "peer_resynchronise"),
        [EXPERIMENTAL, _, 1, 4, ..] => (Protocol::Roamcast, "relayed_binding_update"),
        [EXPERIMENTAL, _, 1, 5, ..] => (Protocol::Roamcast, "relayed_binding_acknowledgement"),
        [EXPERIMENTAL, _, 1, 6, 1..=3, ..] => (Protocol::Roamcast, "replay_request"),
        [EXPERIMENTAL, _, 1, 6, ..] => (Protocol::Roamcast, "replay_answer"),
        _ => (Protocol::Mip4, OTHER),
    }
}

fn icmpv6(kind: u8) -> Option<(Protocol, &'static str)> {
    Some(match kind {
        130 => (Protocol::Mld, "query"),
        131 | 143 => (Protocol::Mld, "report"),
        132 => (Protocol::Mld, "done"),
        133 => (Protocol::Nd, "router_solicitation"),
        134 => (Protocol::Nd, "router_advertisement"),
        144 => (Protocol::Mip6, "home_agent_discovery_request"),
        145 => (Protocol::Mip6, "home_agent_discovery_reply"),
        146 => (Protocol::Mip6, "mobile_prefix_solicitation"),
        147 => (Protocol::Mip6, "mobile_prefix_advertisement"),
        151 => (Protocol::Mld, "multicast_router_advertisement"),
        _ => return None,
    })
}

/// RFC 6275 §6.1.
fn mobility_header(kind: u8) -> &'static str {
    match kind {
        0 => "binding_refresh_request",
        1 => "home_test_init",
        2 => "care_of_test_init",
        3 => "home_test",
        4 => "care_of_test",
        5 => "binding_update",
        6 => "binding_acknowledgement",
        7 => "binding_error",
        _ => OTHER,
    }
}

/// The version is in the upper four bits (RFC 3973 §4.7.1).
fn pim(first: u8) -> &'static str {
    match first {
        0x20 => "hello",
        0x21 => "register",
        0x22 => "register_stop",
        0x23 => "join_prune",
        0x24 => "bootstrap",
        0x25 => "assert",
        0x26 => "graft",
        0x27 => "graft_ack",
        0x28 => "candidate_rp_advertisement",
        0x29 => "state_refresh",
        _ => OTHER,
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mip4 => "mip4",
            Self::Mip6 => "mip6",
            Self::Roamcast => "roamcast",
            Self::Nd => "nd",
            Self::Igmp => "igmp",
            Self::Mld => "mld",
            Self::Pim => "pim",
            Self::IpInIp => "ipip",
        })
    }
}

impl Serialize for Protocol {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
