//! PIM's inputs and outputs, and the keys of its entries and timers.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_wire::pim::Message;
use roamcast_wire::{Mac, SourceFilter};

use crate::InterfaceId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PimInterface {
    /// The source address of PIM messages: for IPv6, the link-local address.
    pub address: IpAddr,
    /// The interface's own addresses. Those of the other family are ignored.
    pub prefixes: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Output {
    /// With no `to`, it goes to ALL-PIM-ROUTERS. A goodbye Hello's `from` may be an address the interface has lost.
    Send { interface: InterfaceId, from: IpAddr, to: Option<(IpAddr, Mac)>, message: Message },
    /// To be answered with [`Pim::set_route`].
    FindRoute(IpAddr),
    /// The group's [`Pim::flows`] are forwarded differently.
    Changed(IpAddr),
    /// The RPF interface, or `None` once the entry or its route is gone.
    Accept { source: IpAddr, group: IpAddr, interface: Option<InterfaceId> },
}

/// How one source's datagrams to a group are forwarded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    pub source: IpAddr,
    pub incoming: Option<InterfaceId>,
    /// The interfaces on which downstream routers want the datagrams.
    pub routers: BTreeSet<InterfaceId>,
    /// The interfaces on which another router won the assert, and serves the local members too.
    pub lost: BTreeSet<InterfaceId>,
    /// The upstream state: `forwarding`, `pruned` or `ack-pending`.
    pub state: &'static str,
}

/// Messages by [`Message::kind`].
pub(crate) type Counts = BTreeMap<&'static str, u64>;

#[derive(PartialEq, Eq)]
pub(super) struct Members {
    pub links: BTreeMap<InterfaceId, SourceFilter>,
    pub others: SourceFilter,
}

/// An (S,G), ordered so that a group's entries are adjacent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub group: IpAddr,
    pub source: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Hello(InterfaceId),
    TriggeredHello(InterfaceId),
    NeighbourLiveness(InterfaceId, IpAddr),
    Question(IpAddr),
    Tree(Key, TreeTimer),
}

/// The timers of one (S,G) entry (§4.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TreeTimer {
    /// This timer runs at every router, since a flow that is simply forwarded would have no timer to keep its entry.
    SourceActive,
    StateRefresh,
    GraftRetry,
    Override,
    PruneLimit,
    /// Runs while another of the equal-cost routes has delivered more recently than the one in use.
    RouteSilence,
    PrunePending(InterfaceId),
    Prune(InterfaceId),
    Assert(InterfaceId),
}

impl TreeTimer {
    pub const FIRST: Self = Self::SourceActive;
}
