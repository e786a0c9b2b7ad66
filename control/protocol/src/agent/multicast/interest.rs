//! The reasons for which an agent wants a group.

use std::net::IpAddr;

use roamcast_wire::{Mac, SourceFilter};

use crate::InterfaceId;
use crate::forwarding::Target;

/// Stands for listeners that are not known one by one.
pub(crate) const ANONYMOUS: Mac = Mac::BROADCAST;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Interest {
    /// A member on a link, served from the tree.
    Member(InterfaceId),
    /// One of the members or visitors on a link that sends a copy to each. It is no reason for a feed.
    Listener(InterfaceId, Mac),
    /// A visitor, whose home agent could provide the group.
    MomVisitor { home_agent: IpAddr, link: InterfaceId },
    /// A visitor that is served by a forwarder or the tree, and whether it calls for the tree.
    Visitor { link: InterfaceId, joins: bool },
    /// A visitor that wants the group as it is on its own home link.
    ScopedVisitor { home_agent: IpAddr, link: InterfaceId },
    /// A node of this agent's at a foreign agent that may subscribe.
    Away(IpAddr),
    /// A copy that is owed without any subscription. Boxed, since it is four times the size of the others.
    Copy(Box<Target>),
    /// A node that may ask for a replay, and whether the tree is to be joined for that.
    History { joins: bool },
}

/// All the interests of one node.
pub(crate) type Interests = Vec<(IpAddr, Interest, SourceFilter)>;
