//! What several checks go by: the configuration, the interfaces, and any running daemon.

use std::net::IpAddr;

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use roamcast_config::{Config, Role};
use roamcast_daemon::observe::{self, Row, Topic};
use roamcast_daemon::provisioning::Order;
use roamcast_linux::netlink::{Link, Netlink};
use roamcast_protocol::config::AgentConfig;
use roamcast_wire::Family;
use serde_json::Value;

pub struct Survey {
    pub config: Option<Config>,
    pub links: Vec<Link>,
    pub addresses: Vec<(u32, IpNet)>,
    /// The running daemon's `show status`, or why there is none.
    pub status: Result<Row>,
    /// One of an agent's nodes: of its file, or else one that the running daemon has been given.
    pub some_node: Option<IpAddr>,
}

impl Survey {
    pub fn take(config: Option<Config>) -> Result<Self> {
        let mut netlink = Netlink::open().context("cannot open netlink")?;
        let mut survey = Self {
            config,
            links: netlink.links().context("cannot read the interfaces")?,
            addresses: netlink.addresses().context("cannot read the addresses")?,
            status: Err(anyhow!("no daemon is running")),
            some_node: None,
        };
        // Without its tap here, a daemon that answers is another network namespace's.
        if survey.config.as_ref().is_some_and(|config| survey.link(tap(config.family())).is_some()) {
            survey.status = survey.ask(Topic::Status).and_then(|mut rows| rows.pop().context("the daemon is silent"));
        }
        survey.some_node =
            survey.agent().and_then(|agent| agent.nodes.keys().next().copied().or_else(|| survey.provisioned_node()));
        Ok(survey)
    }

    fn provisioned_node(&self) -> Option<IpAddr> {
        let config = self.config.as_ref().filter(|_| self.status.is_ok())?;
        let rows = observe::order(&config.run_dir, Some(config.address()), &Order::List { after: None }).ok()?;
        rows.first()?.get("home_address")?.as_str()?.parse().ok()
    }

    pub fn ask(&self, topic: Topic) -> Result<Vec<Row>> {
        let config = self.config.as_ref().context("no configuration is named")?;
        observe::ask(&config.run_dir, Some(config.address()), topic)
    }

    /// What the running daemon says of a topic, or nothing without one.
    pub fn rows(&self, topic: Topic) -> Vec<Row> {
        self.status.as_ref().ok().and_then(|_| self.ask(topic).ok()).unwrap_or_default()
    }

    pub fn agent(&self) -> Option<&AgentConfig> {
        if let Role::Agent(agent) = &self.config.as_ref()?.role { Some(agent) } else { None }
    }

    pub fn is_node(&self) -> bool {
        self.config.is_some() && self.agent().is_none()
    }

    pub fn family(&self) -> Option<Family> {
        self.config.as_ref().map(Config::family)
    }

    /// The configured interfaces, or without a configuration all that could be used.
    pub fn interfaces(&self) -> Vec<&str> {
        if let Some(config) = &self.config {
            return config.interfaces.iter().map(String::as_str).collect();
        }
        let names = self.links.iter().filter(|link| link.mac.is_some()).map(|link| link.name.as_str());
        names.filter(|name| !name.starts_with("roamcast")).collect()
    }

    pub fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    /// What the running daemon says of an interface.
    pub fn port(&self, link: &Link) -> Option<&Value> {
        let ports = self.status.as_ref().ok()?.get("interfaces")?.as_array()?;
        ports.iter().find(|port| port["name"] == link.name.as_str())
    }

    /// The device of the VRF that a link is in.
    pub fn vrf_of(&self, link: &Link) -> Option<&Link> {
        self.links.iter().find(|master| Some(master.ifindex) == link.master && master.vrf_table.is_some())
    }
}

pub fn tap(family: Family) -> &'static str {
    family.pick("roamcast0", "roamcast6")
}
