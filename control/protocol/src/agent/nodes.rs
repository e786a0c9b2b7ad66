//! The nodes whose home is this agent: those of its configuration, and else those that have been provisioned.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use roamcast_wire::auth::Keys;

use crate::config::AgentConfig;
use crate::provisioned::Provisioned;

pub(crate) struct Nodes {
    config: Arc<AgentConfig>,
    /// The home addresses of the configuration's nodes that have a name.
    named: BTreeMap<Box<[u8]>, IpAddr>,
    pub provisioned: Provisioned,
}

impl Nodes {
    pub fn new(config: Arc<AgentConfig>) -> Self {
        let named = config.names.iter().map(|(node, name)| (name.as_bytes().into(), *node)).collect();
        Self { config, named, provisioned: Provisioned::default() }
    }

    pub fn keys(&self, node: IpAddr) -> Option<&Keys> {
        self.config.nodes.get(&node).or_else(|| Some(&self.provisioned.get(node)?.keys))
    }

    pub fn contains(&self, node: IpAddr) -> bool {
        self.keys(node).is_some()
    }

    /// The network access identifier that the node must send.
    pub fn nai(&self, node: IpAddr) -> Option<&str> {
        if self.config.nodes.contains_key(&node) {
            self.config.names.get(&node).map(String::as_str)
        } else {
            self.provisioned.get(node)?.nai.as_deref()
        }
    }

    /// A request's home address, or where that is zero the address of the node with this name (RFC 2794 §2).
    pub fn home_address(&self, given: IpAddr, nai: Option<&[u8]>) -> IpAddr {
        let find = |nai: &[u8]| self.named.get(nai).copied().or_else(|| self.provisioned.named(nai));
        let named = nai.filter(|_| given.is_ipv4() && given.is_unspecified()).and_then(find);
        named.filter(IpAddr::is_ipv4).unwrap_or(given)
    }

    pub fn len(&self) -> usize {
        self.config.nodes.len() + self.provisioned.len()
    }
}
