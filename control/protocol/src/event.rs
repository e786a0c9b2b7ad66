//! What goes into a machine and what comes out.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use roamcast_wire::link::Frame;
use roamcast_wire::registration::Code;
use roamcast_wire::{Error, Mac, Memberships, membership};

use crate::forwarding::{GroupRoute, Hop, HostRoute, LANES, NodeRoutes};

/// A configured interface: for an agent the uplink and then its links, for a node its list in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct InterfaceId(pub usize);

impl InterfaceId {
    pub const UPLINK: Self = Self(0);
}

/// An interface that is up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceState {
    pub mac: Mac,
    pub addresses: Vec<IpNet>,
    /// Whether someone else gave it a default route.
    pub has_gateway: bool,
}

impl InterfaceState {
    pub fn ipv4(&self) -> impl Iterator<Item = Ipv4Net> {
        self.addresses.iter().filter_map(|address| match address {
            IpNet::V4(address) => Some(*address),
            IpNet::V6(_) => None,
        })
    }

    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|prefix| prefix.contains(&address))
    }
}

/// The groups that this machine's own sockets have joined, by interface; `None` is a node's home interface.
pub type Listeners = BTreeMap<Option<InterfaceId>, Memberships>;

#[derive(Clone, Debug)]
pub enum Event {
    /// With `None`, it is down or gone.
    Interface(InterfaceId, Option<InterfaceState>),
    Frame(InterfaceId, Frame),
    /// A frame that could not be read.
    Malformed(Error),
    /// A datagram to the agent's port 434 that did not come from one of its links.
    Udp {
        from: SocketAddr,
        data: Vec<u8>,
    },
    /// A datagram could not be sent there; the code says why.
    Unreachable(IpAddr, Code),
    /// A node's membership message, which came in a tunnel from `from`.
    Tunnelled {
        from: IpAddr,
        node: Ipv4Addr,
        message: membership::Message,
    },
    /// A node's keepalive with this sequence number has come back.
    KeepaliveAnswered(u16),
    Listeners(Listeners),
    /// The answer to [`Action::Measure`]: how many datagrams each lane has brought.
    Traffic(IpAddr, [u64; LANES]),
    /// The standby feed of this term has taken over.
    Failover {
        group: IpAddr,
        term: u32,
    },
    /// Someone else forwards a source of the group to a link.
    OtherForwarder {
        group: IpAddr,
        source: IpAddr,
        link: InterfaceId,
        mac: Mac,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Replaces a group's forwarding. The group `None` stands for all that have none of their own.
    Group(Option<IpAddr>, GroupRoute),
    /// Replaces the forwarding of a node's unicast.
    Host(IpAddr, HostRoute),
    Routes(NodeRoutes),
    Frame(InterfaceId, Frame),
    /// A datagram from the machine's own port, from the given address and, if given, interface.
    Udp {
        from: IpAddr,
        via: Option<InterfaceId>,
        to: SocketAddr,
        data: Vec<u8>,
    },
    /// An IP packet to send through a tunnel or to a station.
    Packet(Hop, Vec<u8>),
    /// Asks for [`Event::Traffic`], which the driver must not fail to give.
    Measure(IpAddr),
    /// A handoff was completed and took this long.
    Handoff(Duration),
}
