//! The nodes that have been added to a running agent, beside those of its configuration.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;

use roamcast_wire::auth::Keys;

/// What a home agent knows a node by.
#[derive(Clone, Debug, PartialEq)]
pub struct Credentials {
    pub keys: Keys,
    /// The network access identifier that the node must send (RFC 2794, RFC 4283).
    pub nai: Option<Box<str>>,
}

/// A node's new credentials. `None` removes the node.
pub type Change = (IpAddr, Option<Credentials>);

#[derive(Default)]
pub struct Provisioned {
    nodes: BTreeMap<IpAddr, Credentials>,
    named: BTreeMap<Box<[u8]>, IpAddr>,
}

impl Provisioned {
    pub fn apply(&mut self, (node, new): Change) {
        let name = |credentials: &Credentials| Some(Box::<[u8]>::from(credentials.nai.as_ref()?.as_bytes()));
        if let Some(old) = self.nodes.remove(&node).as_ref().and_then(name) {
            self.named.remove(&old);
        }
        self.named.extend(new.as_ref().and_then(name).map(|name| (name, node)));
        self.nodes.extend(new.map(|new| (node, new)));
    }

    pub fn get(&self, node: IpAddr) -> Option<&Credentials> {
        self.nodes.get(&node)
    }

    pub fn named(&self, nai: &[u8]) -> Option<IpAddr> {
        self.named.get(nai).copied()
    }

    /// The nodes from the one after `last`, or from the first.
    pub fn after(&self, last: Option<IpAddr>) -> impl Iterator<Item = (IpAddr, &Credentials)> {
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.nodes.range((start, Bound::Unbounded)).map(|(node, credentials)| (*node, credentials))
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }
}
