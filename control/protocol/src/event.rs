//! What goes into a machine and what comes out.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::registration::Code;
use roamcast_wire::{Error, Mac, Memberships, ip, membership};

use crate::Route;
use crate::forwarding::{GroupRoute, Hop, HostRoute, LANES, NodeRoutes};

/// A configured interface: for an agent the uplink and then its links, for a node its list in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct InterfaceId(pub usize);

impl InterfaceId {
    pub const UPLINK: Self = Self(0);
}

/// An interface that is up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct InterfaceState {
    pub mac: Mac,
    /// Those of the machine's family.
    pub addresses: Vec<IpNet>,
    /// The prefixes that point-to-point addresses name as their far ends.
    pub far_ends: Vec<IpNet>,
    /// Whether someone else gave it a route to the node's home agent.
    pub has_gateway: bool,
}

impl InterfaceState {
    /// Its addresses but for the link-local ones.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.addresses.iter().copied().filter(|own| !ip::is_link_local(own.addr()))
    }

    /// The source of what it says to its link: in IPv6, the link-local address.
    pub fn link_address(&self) -> Option<IpAddr> {
        self.addresses.iter().map(IpNet::addr).find(|own| own.is_ipv4() || ip::is_link_local(*own))
    }

    pub fn is_on_link(&self, address: IpAddr) -> bool {
        self.addresses.iter().chain(&self.far_ends).any(|prefix| prefix.contains(&address))
    }
}

/// The groups that this machine's own sockets have joined, by interface; `None` is a node's home interface.
pub type Listeners = BTreeMap<Option<InterfaceId>, Memberships>;

#[derive(Clone, Debug)]
pub enum Event {
    /// With `None`, it is down or gone.
    Interface(InterfaceId, Option<InterfaceState>),
    /// The interface is on the same link but at another switch port, as after a bond's failover.
    Rejoin(InterfaceId),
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
    /// A membership message of `sender`, which came in a tunnel from `from`.
    Tunnelled {
        from: IpAddr,
        sender: IpAddr,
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
    /// Under PIM: a sample of the traffic, and who put it on the link.
    Datagram {
        source: IpAddr,
        group: IpAddr,
        interface: InterfaceId,
        mac: Mac,
        ttl: u8,
    },
    /// The answer to [`Action::FindRoute`].
    Route(IpAddr, Option<Route>),
    /// Such answers may no longer hold.
    RoutesChanged,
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
    /// Under PIM: the one interface that a source's datagrams are taken from. With `None`, each is reported.
    Source {
        source: IpAddr,
        group: IpAddr,
        interface: Option<InterfaceId>,
    },
    /// Asks for [`Event::Route`].
    FindRoute(IpAddr),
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
    /// A packet to send by the kernel's routes.
    Routed(Packet),
    /// Asks for [`Event::Traffic`], which the driver must not fail to give.
    Measure(IpAddr),
    /// A handoff was completed and took this long.
    Handoff(Duration),
}
