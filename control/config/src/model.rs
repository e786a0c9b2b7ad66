//! A configuration that has been read and checked.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use roamcast_protocol::config::upstream::Way;
use roamcast_protocol::config::{AgentConfig, NodeConfig};
use roamcast_wire::Family;

use super::cluster::ClusterConfig;

pub const DEFAULT_RUN_DIR: &str = "/run/roamcast";
/// The least room that is kept for further nodes.
const SPARE_NODES: usize = 1024;

#[derive(Clone, Debug)]
pub struct Config {
    pub run_dir: PathBuf,
    pub state_dir: PathBuf,
    /// `None` serves no metrics.
    pub metrics: Option<SocketAddr>,
    pub dataplane: DataplaneConfig,
    /// The interfaces' names, in the order of the state machine's interface ids.
    pub interfaces: Vec<String>,
    pub role: Role,
    pub speed: Option<SpeedSource>,
    pub cluster: Option<ClusterConfig>,
}

/// Where a node learns its speed, in metres a second.
#[derive(Clone, Debug, PartialEq)]
pub enum SpeedSource {
    Gpsd(SocketAddr),
    /// A line for `sh -c`, which prints a number on each line.
    Command(String),
}

#[derive(Clone, Debug)]
pub enum Role {
    Agent(Arc<AgentConfig>),
    Node(Box<NodeConfig>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Native XDP on the interfaces that can, and TC on the others.
    #[default]
    Auto,
    /// Native XDP on every interface; one that cannot do it is an error.
    Xdp,
    Tc,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DataplaneConfig {
    pub mode: Mode,
    pub max_skew: Duration,
    pub cpus_per_group: u32,
    pub tunnel_mtu: u32,
    /// The group whose drops are logged.
    pub trace: Option<IpAddr>,
    pub standby_timeout: Duration,
    pub standby_cache: u32,
    pub groups: u32,
    pub flows: u32,
    pub outputs: u32,
    pub dedup_entries: u32,
    /// The nodes of its own that an agent has room for.
    pub nodes: u32,
    /// The hosts and the hops beside those of such nodes.
    pub other_hosts: u32,
    pub other_hops: u32,
}

impl Config {
    /// The address by which others know this agent or node. It is unspecified for an agent that has none.
    pub fn address(&self) -> IpAddr {
        match &self.role {
            Role::Agent(agent) => agent.address,
            Role::Node(node) => node.home_address.addr(),
        }
    }

    /// `None` for an agent that goes by whatever addresses its interfaces have.
    pub fn fixed_address(&self) -> Option<IpAddr> {
        Some(self.address()).filter(|address| !address.is_unspecified())
    }

    pub fn agent(&self) -> Option<&Arc<AgentConfig>> {
        if let Role::Agent(agent) = &self.role { Some(agent) } else { None }
    }

    /// Makes a member of a cluster the agent of one of the cluster's addresses.
    pub fn serve(&mut self, address: IpAddr) {
        if let Role::Agent(agent) = &mut self.role
            && agent.address != address
        {
            Arc::make_mut(agent).address = address;
        }
    }

    /// Sizes the dataplane for the file's nodes and this many more. If it must grow it gets room to spare, since
    /// growing means loading the programs again.
    pub fn make_room(&mut self, provisioned: usize) {
        let Some(agent) = self.agent() else { return };
        let needed = agent.nodes.len() + provisioned;
        if needed > self.dataplane.nodes as usize || self.dataplane.nodes == 0 {
            self.dataplane.nodes = (needed + (needed / 2).max(SPARE_NODES)).min(agent.limits.nodes) as u32;
        }
    }

    /// Whether a tunnel in UDP may be one of several feeds.
    pub fn merges_udp_tunnels(&self) -> bool {
        self.agent().is_none_or(|agent| agent.upstreams.iter().any(|rule| matches!(rule.way, Way::Peers(_))))
    }

    pub fn hosts(&self) -> u32 {
        self.dataplane.other_hosts + self.dataplane.nodes
    }

    /// A node may have a tunnel of its own. In IPv6 it has one beside its agent's.
    pub fn hops(&self) -> u32 {
        self.dataplane.other_hops + self.dataplane.nodes * self.family().pick(1, 2)
    }

    pub fn family(&self) -> Family {
        Family::of(self.address())
    }

    pub fn role_name(&self) -> &'static str {
        match self.role {
            Role::Agent(_) => "agent",
            Role::Node(_) => "node",
        }
    }

    /// One line that says what the file sets up.
    pub fn summary(&self) -> String {
        let interfaces = self.interfaces.join(", ");
        match &self.role {
            Role::Agent(agent) => {
                let strategy = agent.strategy.name();
                let nodes = agent.nodes.len();
                let peers = agent.peers.len();
                let name = self.fixed_address().map_or(format!("for {}", self.family()), |own| own.to_string());
                format!("agent {name} on {interfaces}; strategy {strategy}, nodes {nodes}, peer entries {peers}")
            }
            Role::Node(node) => format!("node {} on {interfaces}; home agent {}", node.home_address, node.home_agent),
        }
    }
}

impl Mode {
    pub const NAMES: &[(&str, Self)] = &[("auto", Self::Auto), ("xdp", Self::Xdp), ("tc", Self::Tc)];
}
