//! An interface's point of attachment, as learnt from an advertisement.

use std::fmt;
use std::net::IpAddr;

use roamcast_wire::Mac;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Point {
    /// `mac` is that of the home link's advertiser, and `router` the default router if one is known.
    Home { router: Option<IpAddr>, mac: Mac },
    /// `care_of` is the agent's. An IPv6 node has an address of its `own` as well. A standard agent is not roamcast's.
    Foreign { agent: IpAddr, mac: Mac, care_of: IpAddr, own: Option<IpAddr>, is_standard: bool },
    /// In IPv4, the kernel knows the router.
    Colocated { care_of: IpAddr, router: Option<Mac> },
}

impl Point {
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

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Home { .. } => write!(f, "at home"),
            Self::Foreign { care_of, .. } => write!(f, "at foreign agent {care_of}"),
            Self::Colocated { care_of, .. } => write!(f, "at co-located address {care_of}"),
        }
    }
}
