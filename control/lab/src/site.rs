//! The lab's usual network.
//!
//! ```text
//!                  source 198.18.0.100
//!     ──────┬───────────┴───────┬──────  backbone, 198.18.0.0/24, the multicast tree
//!      agent 198.18.0.1    agent 198.18.0.2  ...
//!     ──────┴─────        ──────┴─────   link n, 198.18.n.0/24, home to 198.18.n.10 and up
//! ```
//!
//! In IPv6 it has the counterparts of these addresses; see [`crate::plan`].

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use roamcast_wire::Family;

use crate::process::Daemon;
use crate::topology::{Host, Lab, Port, Segment, Switch};
use crate::wait::wait_until;

pub const SOURCE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 100);
/// Agents have numbers from one to this.
pub const MAX_AGENTS: u8 = 17;
/// The last octets of the nodes that each agent is home to.
pub const NODES: std::ops::Range<u8> = 10..20;
pub const PEER_SPI: u32 = 300;
pub const NODE_SPI: u32 = 256;
/// The lab's keys guard nothing.
pub const PEER_KEY: [u8; 16] = [0xaa; 16];
pub const NODE_KEY: [u8; 16] = [0x55; 16];

pub struct Site {
    pub backbone: Segment,
    pub source: Host,
    pub source_port: Port,
    /// The `dataplane.mode` of its agents.
    pub mode: &'static str,
    pub lab: Lab,
}

/// An agent's host and its link, with or without a daemon.
pub struct Router {
    pub number: u8,
    pub address: Ipv4Addr,
    pub host: Host,
    pub uplink: Port,
    pub downlink: Port,
    pub link: Segment,
}

pub struct Agent {
    pub daemon: Daemon,
    pub router: Router,
}

pub struct Node {
    pub daemon: Daemon,
    pub address: Ipv4Addr,
    pub host: Host,
    /// Of `wlan0`, `wlan1` and so on.
    pub ports: Vec<Port>,
}

impl Site {
    pub fn new(binary: &Path, mode: &'static str, family: Family) -> Result<Self> {
        let lab = Lab::new(binary, family)?;
        let backbone = lab.segment("backbone", Switch::Tree)?;
        let source = lab.host("source")?;
        let source_port = lab.connect(&source, "eth0", &format!("{SOURCE}/24"), &backbone)?;
        source.add_route("224.0.0.0/4", "eth0", None)?;
        route_to_links(&source, 0)?;
        Ok(Self { backbone, source, source_port, mode, lab })
    }

    pub fn router(&self, number: u8) -> Result<Router> {
        let host = self.lab.host(&format!("agent{number}"))?;
        let link = self.lab.segment(&format!("link{number}"), Switch::Plain)?;
        let address = Ipv4Addr::new(198, 18, 0, number);
        let uplink = self.lab.connect_nic(&host, "eth0", &format!("{address}/24"), &self.backbone)?;
        let downlink = self.lab.connect_nic(&host, "eth1", &format!("198.18.{number}.1/24"), &link)?;
        host.forward()?;
        route_to_links(&host, number)?;
        Ok(Router { number, address, host, uplink, downlink, link })
    }

    /// The file of an agent that is home and foreign agent on its link. `more` follows the keys of `[agent]`.
    pub fn agent_config(&self, number: u8, more: &str) -> String {
        let node = |host: u8| {
            format!("[[agent.node]]\nhome-address = \"198.18.{number}.{host}\"\n{}", key(NODE_SPI, NODE_KEY))
        };
        format!(
            "dataplane.mode = \"{}\"\n[agent]\naddress = \"198.18.0.{number}\"\nuplink = \"eth0\"\n{more}\n\
             [[agent.link]]\ninterface = \"eth1\"\nroles = [\"home\", \"foreign\"]\n\
             [[agent.peer]]\naddress = \"198.18.0.0/26\"\n{}{}",
            self.mode,
            key(PEER_SPI, PEER_KEY),
            NODES.map(node).collect::<String>(),
        )
    }

    pub fn start(&self, router: Router, more: &str) -> Result<Agent> {
        Ok(Agent { daemon: Daemon::start(&self.lab, &router.host, &self.agent_config(router.number, more))?, router })
    }

    pub fn agent(&self, number: u8, more: &str) -> Result<Agent> {
        self.start(self.router(number)?, more)
    }

    /// A node whose interfaces are not plugged in yet. `more` follows the keys of `[node]`.
    pub fn node(&self, home: u8, number: u8, interfaces: usize, more: &str) -> Result<Node> {
        let host = self.lab.host(&format!("node{home}.{number}"))?;
        if host.family == Family::V6 {
            // As a host is out of the box.
            ["accept_dad", "accept_ra"]
                .iter()
                .try_for_each(|setting| host.sysctl(&format!("ipv6/conf/default/{setting}"), "1"))?;
        }
        let ports =
            (0..interfaces).map(|index| self.lab.cable(&host, &format!("wlan{index}"))).collect::<Result<_>>()?;
        let daemon = Daemon::start(&self.lab, &host, &node_config(home, number, interfaces, more))?;
        Ok(Node { daemon, address: Ipv4Addr::new(198, 18, home, number), host, ports })
    }

    /// A host without roamcast on an agent's link.
    pub fn fixed_host(&self, on: &Router, number: u8) -> Result<Host> {
        let link = on.number;
        let host = self.lab.host(&format!("host{}.{number}", on.number))?;
        self.lab.connect(&host, "eth0", &format!("198.18.{link}.{number}/24"), &on.link)?;
        host.add_route("0.0.0.0/0", "eth0", Some(&format!("198.18.{link}.1")))?;
        Ok(host)
    }
}

impl Node {
    /// Moves the first interface to an agent's link, and waits until the node is settled there.
    /// Returns the moment of link up.
    pub fn move_to(&self, agent: &Agent) -> Result<Instant> {
        agent.daemon.status()?;
        self.move_onto(&agent.router.link)
    }

    pub fn move_onto(&self, link: &Segment) -> Result<Instant> {
        let before = self.handoffs()?;
        let up = self.ports[0].plug(link)?;
        self.await_handoff(before)?;
        Ok(up)
    }

    /// Unplugs the first interface, and waits until the node knows. A node that is replugged sooner may repeat a report on
    /// the next link before it registers there, which the agent takes for a plain host's.
    pub fn leave(&self) -> Result<()> {
        self.ports[0].unplug()?;
        wait_until(&format!("{} is searching", self.host.name), || Ok(self.daemon.status()?["location"] == "searching"))
    }

    pub fn handoffs(&self) -> Result<u64> {
        self.daemon.counter("handoff_seconds_count", &[])
    }

    pub fn await_handoff(&self, before: u64) -> Result<()> {
        wait_until(&format!("{} has registered", self.host.name), || Ok(self.handoffs()? > before))
    }
}

pub fn node_config(home: u8, number: u8, interfaces: usize, more: &str) -> String {
    let interfaces: Vec<String> = (0..interfaces).map(|index| format!("wlan{index}")).collect();
    let key = key(NODE_SPI, NODE_KEY);
    format!(
        "[node]\ninterfaces = {interfaces:?}\nhome-address = \"198.18.{home}.{number}/24\"\nhome-agent = \"198.18.0.{home}\"\n{key}{more}\n"
    )
}

pub(crate) fn key(spi: u32, key: [u8; 16]) -> String {
    format!("spi = {spi}\nkey = \"hex:{:032x}\"\n", u128::from_be_bytes(key))
}

fn route_to_links(host: &Host, own: u8) -> Result<()> {
    let mut others = (1..=MAX_AGENTS).filter(|number| *number != own);
    others.try_for_each(|number| {
        host.add_route(&format!("198.18.{number}.0/24"), "eth0", Some(&format!("198.18.0.{number}")))
    })
}
