//! Forwarding as every strategy sees it: for each group, feeds and their outputs.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use roamcast_wire::{Mac, SourceFilter};

use crate::InterfaceId;

/// How many feeds of a group can be merged.
pub const LANES: usize = 4;

/// Where datagrams come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feed {
    /// The multicast tree, through the uplink.
    Tree,
    /// Another tree, through a further uplink.
    Uplink(InterfaceId),
    /// Sources at home here: hosts on the links, nodes through their reverse tunnels, this host.
    Local,
    /// Sources that visit the links.
    Visitor,
    Tunnel(Tunnel),
    /// One of a node's two attachments: its link, or what the home agent sends through it.
    Attachment {
        index: u8,
        home_side: bool,
    },
    /// On a node: the datagrams of [`crate::Action::Deliver`].
    Replay,
}

impl Feed {
    /// The way back, for a feed that is told from others by that.
    pub fn hop(self) -> Option<Hop> {
        match self {
            Self::Tunnel(tunnel) => Some(Hop::Tunnel(tunnel)),
            Self::Uplink(uplink) => Some(Hop::Link(uplink)),
            _ => None,
        }
    }
}

/// An output path for packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hop {
    /// Link-level multicast.
    Link(InterfaceId),
    /// Link-level multicast from an IPv6 node, with this address in place of the datagram's source.
    LinkAs(InterfaceId, IpAddr),
    /// One link-level address: a visitor's, or that of a home agent's scoped groups.
    Neighbour(InterfaceId, Mac),
    Tunnel(Tunnel),
    /// Onto the uplink, in a packet from this agent to the datagram's own group.
    Tree,
    /// This host's own sockets, through an interface or, with `None`, a node's home interface.
    Stack(Option<InterfaceId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tunnel {
    pub remote: IpAddr,
    /// The far end's port, if the tunnel runs in UDP.
    pub port: Option<u16>,
    pub local: IpAddr,
    /// The interface that the tunnel must leave by, whatever the routes say.
    pub via: Option<InterfaceId>,
    /// The router on that interface, if the state machine knows it and the kernel does not.
    pub gateway: Option<Mac>,
    /// The MTU that the routers on that interface advertise.
    pub mtu: Option<u32>,
}

impl Tunnel {
    pub fn between(local: IpAddr, remote: IpAddr) -> Self {
        Self { remote, port: None, local, via: None, gateway: None, mtu: None }
    }
}

/// The recipient of a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    pub hop: Hop,
    /// The copy is first wrapped in a packet to this home address (RFC 5944 §4.4).
    pub node: Option<IpAddr>,
    /// Only datagrams of this link's scope.
    pub only_from: Option<InterfaceId>,
    /// The hop is to one listener on a link, which hears that link's own datagrams without it.
    pub is_listener: bool,
}

impl From<Hop> for Target {
    fn from(hop: Hop) -> Self {
        Self { hop, node: None, only_from: None, is_listener: false }
    }
}

/// A feed's outputs. Shared, since a group's feeds mostly have the same ones and there can be thousands.
pub type Outputs = Arc<[(Target, SourceFilter)]>;

/// A single output that takes every source.
pub(crate) fn to(hop: Hop) -> Outputs {
    [(hop.into(), SourceFilter::ANY)].into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Decrement,
    /// The datagram goes no further than the link.
    One,
    Keep,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FeedRole {
    /// Every datagram that no other feed brought first is delivered.
    #[default]
    Deliver,
    /// Like `Deliver`, but watched by a standby feed.
    Primary,
    /// Datagrams are only cached. The number tells this term as a standby from earlier ones.
    Standby(u32),
}

/// Whether the state machine gets a feed's datagrams, after duplicates have been suppressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Recording {
    #[default]
    Off,
    /// The outputs get them too.
    Copy,
    /// The outputs do not get them.
    Divert,
}

/// A feed and what becomes of its datagrams. No datagram goes back the way it came.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FeedRoute {
    pub feed: Feed,
    pub outputs: Outputs,
    /// The outputs that no other feed serves, which therefore get this feed's duplicates too.
    pub exclusive: Outputs,
    pub ttl: Ttl,
    /// The feed's place in duplicate suppression.
    pub lane: Option<u8>,
    /// The other lanes that bring the same datagrams, as a mask.
    pub merged_with: u8,
    /// The lanes that may begin to bring the same datagrams, as a mask.
    pub expected: u8,
    pub role: FeedRole,
    /// This host's own sockets want the datagrams too.
    pub keep: bool,
    pub recording: Recording,
}

impl FeedRoute {
    pub fn new(feed: Feed, ttl: Ttl, outputs: Outputs) -> Self {
        let exclusive = Outputs::default();
        Self {
            feed,
            outputs,
            exclusive,
            ttl,
            lane: None,
            merged_with: 0,
            expected: 0,
            role: FeedRole::Deliver,
            keep: false,
            recording: Recording::Off,
        }
    }
}

/// Whether a visitor's datagrams to a group must go home, even where they could enter the tree at its agent.
///
/// That is so while the group has tunnels. A tunnel to a peer may lead to the home agent, which would take that copy
/// for the reverse tunnel's and put it on the tree a second time. A tunnel from a peer ends only when the tree
/// delivers, and the tree does not bring back what entered it here.
pub fn sends_sources_home(route: &[FeedRoute]) -> bool {
    let is_tunnel = |(target, _): &(Target, SourceFilter)| matches!(target.hop, Hop::Tunnel(_));
    route.iter().any(|own| own.feed == Feed::Local && (own.merged_with != 0 || own.outputs.iter().any(is_tunnel)))
}

/// A group's feeds and their outputs. Empty for a group that is not forwarded.
pub type GroupRoute = Vec<FeedRoute>;

/// How a node's unicast is carried. By default it is not carried at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostRoute {
    /// At the node's home agent: the hops that its unicast is sent to.
    pub bindings: Vec<Hop>,
    /// At the node's home agent: its home link.
    pub home_link: Option<InterfaceId>,
    /// At the agent that the node visits: the hop to the node.
    pub visit: Option<Hop>,
    /// At the agent that the node visits: the tunnel to its home agent, unless the two are the same.
    pub home_agent: Option<Tunnel>,
    pub reverse_tunnel: bool,
    /// At the node's home agent: the node tunnels its multicast itself, since it or its agent is not roamcast's.
    pub standard: bool,
    /// On the node itself: its other tunnels from the home agent.
    pub other_tunnels: Vec<Tunnel>,
    /// On the node itself: both attachments bring its unicast.
    pub merged: bool,
}

/// How a node's own stack is to reach the network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeRoutes {
    /// The interface of each attachment, and its router if that is known.
    pub attachments: [Option<(InterfaceId, Option<Mac>)>; 2],
    /// The node's IPv6 care-of addresses.
    pub addresses: BTreeMap<InterfaceId, IpAddr>,
    /// The interfaces whose care-of address another program has configured, and will remove.
    pub borrowed: BTreeSet<InterfaceId>,
    pub default_route: Option<DefaultRoute>,
    /// The destinations that must take the default route's way, whatever routes other programs have for them.
    pub overridden: BTreeSet<IpNet>,
    /// The MTU that the routers advertise on the link that the node sends by.
    pub mtu: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DefaultRoute {
    /// Like any host on the home link. Only in this state does the node answer for its address.
    Home {
        interface: InterfaceId,
        router: Option<IpAddr>,
    },
    ForeignAgent {
        interface: InterfaceId,
        address: IpAddr,
        mac: Mac,
    },
    /// Through the node's own tunnel.
    Tunnel,
}
