//! How a registration request reached the home agent, and why it may be denied.

use std::net::{IpAddr, SocketAddr};

use roamcast_wire::Mac;
use roamcast_wire::registration::Code;

use crate::agent::shared::Shared;
use crate::{InterfaceId, Rejection};

/// Where a request came from.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// From the network, with the last hop if the request was read from an interface.
    Network { from: SocketAddr, to: IpAddr, last_hop: Option<LastHop> },
    /// This agent is the foreign agent too.
    OwnLink(InterfaceId, Mac),
}

/// The sender of a request's frame: the node, a foreign agent or a router.
#[derive(Clone, Copy)]
pub(crate) struct LastHop {
    pub link: InterfaceId,
    pub mac: Mac,
    pub ttl: u8,
}

/// Why a request fails, and the code that says so, if it gets a reply at all.
pub(super) struct Denial(pub Rejection, pub Option<Code>, pub &'static str);

impl Origin {
    /// The node's home link and its MAC address, if the node itself sent the request there.
    pub(super) fn at_home(self, shared: &Shared, node: IpAddr) -> Option<(InterfaceId, Mac)> {
        let Self::Network { from, last_hop: Some(LastHop { link, mac, ttl }), .. } = self else { return None };
        let is_home_link = shared.links.find(node).is_some_and(|(home_link, _)| home_link == link);
        // A node that is away may send from its home address too. Only the TTL shows the routers in between, by being
        // a little below one that hosts start from.
        let is_forwarded = matches!(ttl, 33..=63 | 97..=127 | 224..=254);
        (is_home_link && from.ip() == node && !is_forwarded && !mac.is_group()).then_some((link, mac))
    }
}

impl Denial {
    pub fn refused(code: Code, what: &'static str) -> Self {
        Self(Rejection::Refused, Some(code), what)
    }
}
