//! What a state machine's successor must know, after a crash, an upgrade or a change of configuration.
//!
//! These types are a stored format. Add fields only with a default, and change none.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use roamcast_wire::{Memberships, SourceFilter};
use serde::{Deserialize, Serialize};

use crate::InterfaceId;

/// What a record is about. Records are restored in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Incarnation,
    Peer(IpAddr),
    Neighbours,
    Election(InterfaceId),
    OlderQuerier(InterfaceId),
    LocalRouter(InterfaceId),
    Node(IpAddr),
    Visitor(IpAddr),
    /// A peer and a group.
    Subscription(IpAddr, IpAddr),
    Members(IpAddr, InterfaceId),
    Replay(IpAddr),
    Feeds(IpAddr),
    Attachments,
}

impl Key {
    /// The bounds of the nodes' keys, which are most of a large agent's.
    pub const FIRST_NODE: Self = Self::Node(IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    pub const LAST_NODE: Self = Self::Node(IpAddr::V6(Ipv6Addr::from_bits(u128::MAX)));
}

/// The latest value of a key. `None` means that the key has no state. Times are NTP timestamps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Record {
    Incarnation(u64),
    Peer(IpAddr, Option<Session>),
    Neighbours(Vec<Neighbour>),
    /// Whether another router is the link's querier.
    Election(InterfaceId, bool),
    /// The uplink, and the older queriers that have been heard there.
    OlderQuerier(InterfaceId, OlderQuerier),
    /// The router advertisement of another daemon on this host, and until when it holds.
    LocalRouter(InterfaceId, Vec<u8>, u64),
    /// A node of this agent's, its latest accepted identification, and where it is.
    Node(IpAddr, u64, Option<Box<AwayNode>>),
    Visitor(IpAddr, Option<Box<Visitor>>),
    Subscription(IpAddr, IpAddr, Option<Subscription>),
    Members(InterfaceId, IpAddr, Option<Filter>),
    /// A node that histories are kept for.
    Replay(IpAddr, Option<Box<Replay>>),
    Feeds(IpAddr, Option<Box<Feeds>>),
    /// A node's interfaces, each with its pair of lanes.
    Attachments(Vec<(InterfaceId, u8)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub accepted: Option<u64>,
    pub incarnation: Option<u64>,
    /// Where the peer's messages come from, if a NAT has changed that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub behind: Option<SocketAddr>,
}

/// Until when a querier of each older version counts as present. MLD's version 1 is IGMP's version 2.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct OlderQuerier {
    pub v1: Option<u64>,
    pub v2: Option<u64>,
}

/// Another PIM router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbour {
    pub link: InterfaceId,
    pub mac: [u8; 6],
    pub address: IpAddr,
    pub other_addresses: Vec<IpAddr>,
    pub generation_id: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AwayNode {
    pub bindings: Vec<Binding>,
    pub at_home: bool,
    /// The node's groups are those that it has reported through its tunnel.
    pub standard: bool,
    pub groups: Vec<(IpAddr, Filter)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Binding {
    /// The address that the node knows its home agent by, unless that is `agent.address`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home_agent: Option<IpAddr>,
    pub care_of: IpAddr,
    pub own_address: Option<IpAddr>,
    pub way: Hop,
    pub flags: u8,
    /// The usual service, by its number on the wire. Each of `other_services` holds from its group upwards.
    pub service: u8,
    pub other_services: Vec<(IpAddr, u8)>,
    pub through_peer: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub through_standard_agent: bool,
    pub expires: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hop {
    /// The far end, with its port if the tunnel runs in UDP.
    Tunnel(IpAddr, Option<u16>),
    #[serde(rename = "station")]
    Neighbour(InterfaceId, [u8; 6]),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Visitor {
    pub home_agent: IpAddr,
    pub link: InterfaceId,
    pub mac: [u8; 6],
    pub flags: u8,
    pub id: u64,
    pub expires: u64,
    pub standard: bool,
    /// The visitor asks its agent to join the tree.
    pub joins: bool,
    pub groups: Vec<(IpAddr, Filter)>,
    /// The groups that the visitor gets as they are on its home link.
    pub scoped: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    pub filter: Filter,
    pub forward: bool,
    pub callback: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub for_site: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replay {
    pub home_agent: IpAddr,
    pub milliseconds: u64,
    /// The identification of the node's registration.
    pub id: u64,
    pub expires: u64,
    pub groups: Vec<(IpAddr, Filter)>,
}

/// The lanes must stay the same, since the dataplane's dedup entries outlast the state machine.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Feeds {
    pub lanes: Vec<Lane>,
    /// The lanes whose feed has just gone.
    pub fading: Vec<u8>,
    /// The sources that are left to another router on a link.
    pub yields: Vec<(InterfaceId, IpAddr)>,
    /// The providers, the primary first.
    pub providers: Vec<IpAddr>,
    /// The peers that hold a subscription of this agent's, forwarding or not.
    pub subscribed: BTreeSet<IpAddr>,
    pub forwarder: Option<IpAddr>,
    pub joined: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lane {
    pub index: u8,
    /// The peer that feeds the lane, or `None` for the tree.
    pub peer: Option<IpAddr>,
    /// The further uplink that feeds the lane, in place of the tree.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uplink: Option<InterfaceId>,
    pub has_delivered: bool,
    pub is_flowing: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Filter {
    Only(BTreeSet<IpAddr>),
    Except(BTreeSet<IpAddr>),
}

/// What a state machine starts from.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snapshot {
    /// The records, in the order of their keys.
    pub records: Vec<Record>,
    /// Records from before this time may be missing, so no earlier message is to be accepted.
    pub floor: Option<u64>,
}

impl Record {
    pub fn key(&self) -> Key {
        match *self {
            Self::Incarnation(_) => Key::Incarnation,
            Self::Peer(peer, _) => Key::Peer(peer),
            Self::Neighbours(_) => Key::Neighbours,
            Self::Election(link, _) => Key::Election(link),
            Self::OlderQuerier(uplink, _) => Key::OlderQuerier(uplink),
            Self::LocalRouter(link, ..) => Key::LocalRouter(link),
            Self::Node(node, ..) => Key::Node(node),
            Self::Visitor(node, _) => Key::Visitor(node),
            Self::Subscription(peer, group, _) => Key::Subscription(peer, group),
            Self::Members(link, group, _) => Key::Members(group, link),
            Self::Replay(node, _) => Key::Replay(node),
            Self::Feeds(group, _) => Key::Feeds(group),
            Self::Attachments(_) => Key::Attachments,
        }
    }

    /// Whether the record still holds after forwarding has stopped. The other records describe that forwarding.
    pub fn is_lasting(&self) -> bool {
        matches!(self, Self::Peer(..) | Self::Node(..) | Self::OlderQuerier(..) | Self::Replay(..))
    }

    /// Whether the record says that its key has no state.
    pub fn is_void(&self) -> bool {
        matches!(
            self,
            Self::Peer(_, None)
                | Self::Visitor(_, None)
                | Self::Subscription(.., None)
                | Self::Members(.., None)
                | Self::Replay(_, None)
                | Self::Feeds(_, None)
        )
    }

    /// Maps the record to a configuration with other interfaces. `None` if its interface is gone.
    pub fn renumbered(mut self, new: impl Fn(InterfaceId) -> Option<InterfaceId>) -> Option<Self> {
        let renumber = |link: &mut InterfaceId| new(*link).map(|new| *link = new).is_some();
        match &mut self {
            Self::Neighbours(neighbours) => neighbours.retain_mut(|neighbour| renumber(&mut neighbour.link)),
            Self::Node(_, _, Some(away)) => away.bindings.retain_mut(|binding| match &mut binding.way {
                Hop::Neighbour(link, _) => renumber(link),
                Hop::Tunnel(..) => true,
            }),
            Self::Visitor(_, Some(visit)) => visit.link = new(visit.link)?,
            Self::Members(link, ..)
            | Self::Election(link, _)
            | Self::OlderQuerier(link, _)
            | Self::LocalRouter(link, ..) => *link = new(*link)?,
            Self::Feeds(_, Some(feeds)) => {
                feeds.yields.retain_mut(|(link, _)| renumber(link));
                feeds.lanes.retain_mut(|lane| lane.uplink.as_mut().is_none_or(renumber));
            }
            Self::Attachments(attachments) => attachments.retain_mut(|(link, _)| renumber(link)),
            _ => {}
        }
        Some(self)
    }
}

impl From<&SourceFilter> for Filter {
    fn from(filter: &SourceFilter) -> Self {
        if filter.is_exclude() { Self::Except(filter.sources().clone()) } else { Self::Only(filter.sources().clone()) }
    }
}

impl From<Filter> for SourceFilter {
    fn from(filter: Filter) -> Self {
        match filter {
            Filter::Only(sources) => Self::Include(sources),
            Filter::Except(sources) => Self::Exclude(sources),
        }
    }
}

pub(crate) fn memberships(groups: Vec<(IpAddr, Filter)>) -> Memberships {
    groups.into_iter().map(|(group, filter)| (group, filter.into())).collect()
}
