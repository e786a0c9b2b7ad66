//! The configuration file: read strictly, with each mistake reported by file, line and remedy.

mod build;
mod file;
mod keys;
mod text;
mod values;

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use keys::generate_key;
use roamcast_protocol::config::{AgentConfig, NodeConfig};

pub const DEFAULT_RUN_DIR: &str = "/run/roamcast";

#[derive(Clone, Debug)]
pub struct Config {
    pub run_dir: PathBuf,
    pub state_dir: PathBuf,
    /// `None` serves no metrics.
    pub metrics: Option<SocketAddr>,
    pub dataplane: DataplaneConfig,
    /// Names, in the order of the machine's interface ids.
    pub interfaces: Vec<String>,
    pub role: Role,
}

#[derive(Clone, Debug)]
pub enum Role {
    Agent(Arc<AgentConfig>),
    Node(NodeConfig),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Native XDP on the interfaces that can, and TC on the others.
    #[default]
    Auto,
    /// The same, but an interface that cannot is an error.
    Xdp,
    Tc,
}

#[derive(Clone, Copy, Debug)]
pub struct DataplaneConfig {
    pub mode: Mode,
    pub max_skew: Duration,
    pub standby_timeout: Duration,
    pub standby_cache: u32,
    pub groups: u32,
    pub flows: u32,
    pub outputs: u32,
    pub sightings: u32,
    pub hosts: u32,
    pub hops: u32,
}

#[derive(Debug, thiserror::Error)]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

/// A mistake, and where in the text it is.
struct Fault(Option<Range<usize>>, String);

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        let error =
            |line: Option<usize>, message: &str| Error { path: path.to_owned(), line, message: keys::redact(message) };
        let text = text::read(path).map_err(|problem| error(problem.line, &problem.message))?;
        let file = toml::from_str(&text).map_err(|problem| Fault(problem.span(), values::explain(problem.message())));
        file.and_then(|file| build::build(file, path.parent().unwrap_or(Path::new("")))).map_err(
            |Fault(span, message)| error(span.map(|span| text::line_at(text.as_bytes(), span.start)), &message),
        )
    }

    /// The address by which others know this machine.
    pub fn address(&self) -> Ipv4Addr {
        match &self.role {
            Role::Agent(agent) => agent.address,
            Role::Node(node) => node.home_address.addr(),
        }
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
                let (strategy, nodes, peers) = (agent.strategy.name(), agent.nodes.len(), agent.peers.len());
                format!(
                    "agent {} on {interfaces}; strategy {strategy}, nodes {nodes}, peer entries {peers}",
                    agent.address
                )
            }
            Role::Node(node) => format!("node {} on {interfaces}; home agent {}", node.home_address, node.home_agent),
        }
    }
}

impl Mode {
    pub const NAMES: &[(&str, Self)] = &[("auto", Self::Auto), ("xdp", Self::Xdp), ("tc", Self::Tc)];
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))?;
        write!(f, ": {}", self.message)
    }
}

#[cfg(test)]
mod tests;
