//! What goes into a state machine and what comes out.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use roamcast_wire::discovery::Advertisement;
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::registration::Code;
use roamcast_wire::{Error, Mac, Memberships, membership};

use crate::forwarding::{GroupRoute, Hop, HostRoute, LANES, NodeRoutes};
use crate::{Datagram, InterfaceId, InterfaceState, Routes};

/// The groups that this host's own sockets have joined, by interface; `None` is a node's home interface.
pub type Listeners = BTreeMap<Option<InterfaceId>, Memberships>;

/// A datagram of a feed that has a [`crate::forwarding::Recording`].
#[derive(Clone, Debug)]
pub struct Recorded {
    pub datagram: Datagram,
    /// The feed's lane.
    pub lane: u8,
    /// The dataplane has not forwarded it: its feed is diverted, or it would have overtaken a datagram that was.
    pub is_diverted: bool,
}

/// What shows that a host has come or gone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// It has sent ARP, neighbour discovery or DHCP from this address.
    Heard(IpAddr),
    /// It has associated with the radio that has this index, or has left that.
    Associated(u32),
    Disassociated(u32),
}

#[derive(Clone, Debug)]
pub enum Event {
    /// An interface's new state. With `None`, it is down or gone.
    Interface(InterfaceId, Option<InterfaceState>),
    /// The interface is on the same link but at another switch port, as after a bond's failover.
    Rejoin(InterfaceId),
    Frame(InterfaceId, Frame),
    /// A router advertisement that another daemon on this host has sent on the interface.
    LocalRouter(InterfaceId, Advertisement),
    /// A host on an agent's link has been noticed, other than by a frame that is read.
    Host(InterfaceId, Mac, Presence),
    /// A frame that could not be read.
    Malformed(Error),
    /// A datagram to the state machine's own port, other than a registration that is read as a frame.
    Udp {
        from: SocketAddr,
        to: IpAddr,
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
    /// Nodes are added to an agent, changed or removed.
    Provision(Vec<crate::provisioned::Change>),
    /// Records that the serving member of a cluster has changed, for an agent that stands by.
    Follow(Vec<crate::stored::Record>),
    /// A standby is about to serve, and joins its groups while it waits for its predecessor to stop.
    Claim,
    /// A node's speed, in the unit of its threshold, or `None` once that is no longer known.
    Speed(Option<f64>),
    /// The answer to [`Action::Measure`]: how many datagrams each lane has brought.
    Traffic(IpAddr, [u64; LANES]),
    /// What the dataplane has recorded, in order. The times never go backwards, also from one such event to the next.
    Recorded(Vec<Recorded>),
    /// The dataplane has had no room to record this many datagrams, and has only forwarded them.
    Unrecorded(u64),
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
    Route(IpAddr, Routes),
    /// Earlier answers to [`Action::FindRoute`] may no longer hold.
    RoutesChanged,
    /// Another router forwards a source of the group to a link.
    OtherRouter {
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
    /// Under PIM: the one interface that a source's datagrams are taken from. With `None`, every datagram is reported.
    Source {
        source: IpAddr,
        group: IpAddr,
        interface: Option<InterfaceId>,
    },
    /// Asks for [`Event::Route`].
    FindRoute(IpAddr),
    Routes(NodeRoutes),
    Frame(InterfaceId, Frame),
    /// Sends a router solicitation that this host's own daemons hear too. Any answer is an [`Event::LocalRouter`].
    SolicitLocalRouter(InterfaceId),
    /// A datagram from the state machine's own port, from the given address and, if given, interface.
    Udp {
        from: IpAddr,
        via: Option<InterfaceId>,
        to: SocketAddr,
        data: Vec<u8>,
    },
    /// An IP packet to send through a tunnel or to a neighbour.
    Packet(Hop, Vec<u8>),
    /// A packet to send by the kernel's routes.
    Routed(Packet),
    /// On a node: an IP packet for [`crate::forwarding::Feed::Replay`].
    Deliver(Box<[u8]>),
    /// Asks for [`Event::Traffic`], which the driver must not fail to give.
    Measure(IpAddr),
    /// A handoff was completed and took this long.
    Handoff(Duration),
}
