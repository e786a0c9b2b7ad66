//! The configuration file: read strictly, with each mistake reported by file, line and remedy.
#![forbid(unsafe_code)]

mod build;
pub mod check;
mod file;
mod homes;
mod keys;
mod routing;
pub mod strategy;
mod text;
pub mod values;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use homes::check_homes;
pub use keys::generate_key;
use roamcast_protocol::config::{AgentConfig, NodeConfig};
use roamcast_wire::Family;
use serde::de::DeserializeOwned;

use self::check::Fault;

/// Room for a million nodes, and an end to reading `/dev/zero`.
const MAX_BYTES: u64 = 256 << 20;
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
    pub cpus_per_group: u32,
    pub tunnel_mtu: u32,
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

/// Reads a text file of less than `max_bytes`, however an editor saved it.
pub fn read(path: &Path, max_bytes: u64) -> Result<String, Error> {
    text::read(path, max_bytes).map_err(|problem| Error {
        path: path.to_owned(),
        line: problem.line,
        message: problem.message,
    })
}

/// Parses the TOML `text` of the file at `path`, and lets `build` check it.
pub fn parse<F: DeserializeOwned, T>(
    path: &Path,
    text: &str,
    build: impl FnOnce(F) -> Result<T, Fault>,
) -> Result<T, Error> {
    let file = toml::from_str(text).map_err(|problem| {
        let lookalike = problem.span().and_then(|span| text::lookalike(text, span.start));
        let hint = lookalike.map(|hint| format!("; {hint}")).unwrap_or_default();
        Fault(problem.span(), values::explain(problem.message()) + &hint)
    });
    file.and_then(build).map_err(|Fault(span, message)| {
        let key = span.as_ref().and_then(|span| text::key_of_value(text, span.start));
        let message = key.map_or(message.clone(), |key| format!("`{key}`: {message}"));
        let line = span.map(|span| text::line_at(text.as_bytes(), span.start));
        Error { path: path.to_owned(), line, message: keys::redact(&message) }
    })
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Error> {
        parse(path, &read(path, MAX_BYTES)?, |file| build::build(file, path.parent().unwrap_or(Path::new(""))))
    }

    /// The address by which others know this machine.
    pub fn address(&self) -> IpAddr {
        match &self.role {
            Role::Agent(agent) => agent.address,
            Role::Node(node) => node.home_address.addr(),
        }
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
