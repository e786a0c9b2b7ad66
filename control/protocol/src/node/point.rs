//! An interface's point of attachment, as learnt from an advertisement.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use roamcast_wire::Mac;
use roamcast_wire::discovery::{Advertisement, Offers};
use roamcast_wire::nd::AUTONOMOUS_LEN;

use crate::InterfaceId;
use crate::config::NodeConfig;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Point {
    Home {
        router: IpAddr,
        mac: Mac,
    },
    /// `care_of` is the agent's. An IPv6 node has an address of its `own` as well.
    Foreign {
        agent: IpAddr,
        mac: Mac,
        care_of: IpAddr,
        own: Option<IpAddr>,
    },
    /// In IPv4, the kernel knows the router.
    Colocated {
        care_of: IpAddr,
        router: Option<Mac>,
    },
}

impl Point {
    pub fn of(config: &NodeConfig, on: InterfaceId, (mac, from): (Mac, IpAddr), heard: &Advertisement) -> Option<Self> {
        // A roamcast agent always names itself, which tells the home link from another with the same private prefix.
        let is_own_agent = from == config.home_agent || heard.care_of == Some(config.home_agent) || !heard.yields;
        let is_home = match from {
            IpAddr::V4(_) => {
                heard.offers.contains(Offers::HOME_AGENT) && config.home_address.contains(&from) && is_own_agent
            }
            IpAddr::V6(_) => heard.prefixes.iter().any(|prefix| prefix.trunc() == config.home_address.trunc()),
        };
        if mac.is_group() {
            return None;
        } else if is_home {
            return Some(Self::Home { router: from, mac });
        }
        let own = heard.prefixes.iter().find_map(|prefix| own_address(config, on, *prefix));
        let agent = heard.care_of.filter(|_| heard.offers.contains(Offers::FOREIGN_AGENT) && config.receive.is_none());
        match (agent, own) {
            (Some(care_of), _) if from.is_ipv4() || own.is_some() => {
                Some(Self::Foreign { agent: from, mac, care_of, own })
            }
            _ => Some(Self::Colocated { care_of: own?, router: Some(mac) }),
        }
    }

    /// The same point of attachment without its foreign agent, which an IPv6 node does not need.
    pub fn unaided(self) -> Self {
        match self {
            Self::Foreign { mac, own: Some(care_of), .. } => Self::Colocated { care_of, router: Some(mac) },
            other => other,
        }
    }

    pub fn router(&self) -> Option<Mac> {
        match self {
            Self::Home { mac, .. } | Self::Foreign { mac, .. } => Some(*mac),
            Self::Colocated { router, .. } => *router,
        }
    }

    /// The care-of address, by which the home agent tells bindings apart. `None` at home.
    pub fn care_of(&self) -> Option<IpAddr> {
        match self {
            Self::Home { .. } => None,
            Self::Foreign { care_of, .. } | Self::Colocated { care_of, .. } => Some(*care_of),
        }
    }

    /// Where the node's own tunnel ends, if it has one.
    pub fn own_address(&self) -> Option<IpAddr> {
        match self {
            Self::Home { .. } => None,
            Self::Foreign { own, .. } => *own,
            Self::Colocated { care_of, .. } => Some(*care_of),
        }
    }
}

/// Forms a care-of address that is the same at each visit, and unrelated to the node's others (RFC 7217).
fn own_address(config: &NodeConfig, on: InterfaceId, prefix: IpNet) -> Option<IpAddr> {
    let IpNet::V6(prefix) = prefix.trunc() else { return None };
    let host = config.security.derive(&format!("{prefix} {} {}", config.home_address, on.0));
    (prefix.prefix_len() == AUTONOMOUS_LEN)
        .then(|| Ipv6Addr::from_bits(prefix.addr().to_bits() | u128::from(host)).into())
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Home { .. } => write!(f, "at home"),
            Self::Foreign { care_of, .. } => write!(f, "at foreign agent {care_of}"),
            Self::Colocated { care_of, .. } => write!(f, "at co-located address {care_of}"),
        }
    }
}
