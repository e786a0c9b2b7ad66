//! All that a state machine has asked the dataplane for, to be put in place of another's in one step.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_protocol::forwarding::{GroupRoute, HostRoute};
use roamcast_protocol::{Action, InterfaceId};

#[derive(Default)]
pub(crate) struct Forwarding {
    pub groups: BTreeMap<Option<IpAddr>, GroupRoute>,
    pub hosts: BTreeMap<IpAddr, HostRoute>,
    /// By source and group.
    pub sources: BTreeMap<(IpAddr, IpAddr), Option<InterfaceId>>,
}

impl Forwarding {
    /// Takes in an action that changes the dataplane, and returns any other.
    pub fn note(&mut self, action: Action) -> Option<Action> {
        match action {
            Action::Group(group, route) => _ = self.groups.insert(group, route),
            Action::Host(address, route) => _ = self.hosts.insert(address, route),
            Action::Source { source, group, interface } => _ = self.sources.insert((source, group), interface),
            other => return Some(other),
        }
        None
    }
}
