//! What of a configuration goes into the programs and their maps when they are loaded.

use std::net::IpAddr;

use roamcast_config::{Config, DataplaneConfig, Role};

use super::groups::standby;

#[derive(PartialEq)]
pub(super) struct Blueprint {
    /// The settings, without the room for nodes.
    settings: DataplaneConfig,
    interfaces: Vec<String>,
    /// How many of the interfaces are links, as against uplinks.
    links: usize,
    merges_udp_tunnels: bool,
    standby_capacity: u32,
    /// Under PIM, the most sources.
    sources: Option<usize>,
    /// The home agent of a node that gets its home link's scoped groups.
    home_scope: Option<IpAddr>,
}

impl Blueprint {
    pub fn of(config: &Config) -> Self {
        Self {
            settings: DataplaneConfig { nodes: 0, ..config.dataplane },
            interfaces: config.interfaces.clone(),
            links: config.agent().map_or(0, |agent| agent.links.len()),
            merges_udp_tunnels: config.merges_udp_tunnels(),
            standby_capacity: standby::capacity(config),
            sources: config.agent().and_then(|agent| agent.pim).map(|pim| pim.max_sources),
            home_scope: match &config.role {
                Role::Node(node) if node.home_scope => Some(node.home_agent),
                _ => None,
            },
        }
    }
}
