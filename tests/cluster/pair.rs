//! Two members of a cluster, with etcd and keepalived, as `deploy/cluster` sets them up.

use std::fs;

use roamcast_lab::etcd::Etcd;
use roamcast_lab::topology::{Port, Segment};

use crate::support::*;

const AGENT: &str = include_str!("../../deploy/cluster/roamcast.toml");
const KEEPALIVED: &str = include_str!("../../deploy/cluster/keepalived.conf");
pub const NODE_KEY: &str = "hex:55555555555555555555555555555555";

/// The home agent 198.18.0.1, whose members are 198.18.0.11 and 198.18.0.12.
pub struct Pair {
    pub machines: [Machine; 2],
    pub etcd: Etcd,
    pub link: Segment,
}

pub struct Machine {
    _keepalived: Process,
    pub daemon: Daemon,
    pub host: Host,
    pub uplink: Port,
}

impl Pair {
    /// Returns once one member serves, and 198.18.1.10 is its node.
    pub fn start(site: &Site) -> Result<Self> {
        let etcd = Etcd::start(&site.lab, &program("etcd"), &site.backbone, 3)?;
        let link = site.lab.segment("home", Switch::Plain)?;
        fs::write(site.lab.dir().join("peers.key"), format!("hex:{}", "aa".repeat(16)))?;
        let machines = [Machine::start(site, &etcd, &link, 11)?, Machine::start(site, &etcd, &link, 12)?];
        let pair = Self { machines, etcd, link };
        pair.await_calm()?;
        pair.machines[0].daemon.node(&format!("add 198.18.1.10 --key {NODE_KEY}"))?;
        Ok(pair)
    }

    /// Waits until one member serves and the other stands by, both with etcd. Returns them in that order.
    #[track_caller]
    pub fn await_calm(&self) -> Result<[&Machine; 2]> {
        let [one, other] = &self.machines;
        wait_for("one member serves and the other stands by", || {
            let [first, second] = [cluster(&one.daemon)?, cluster(&other.daemon)?];
            Ok(match [&first["duty"], &second["duty"]].map(|duty| duty.as_str().unwrap()) {
                _ if first["etcd"] != "up" || second["etcd"] != "up" => None,
                ["serving", "standing by"] => Some([one, other]),
                ["standing by", "serving"] => Some([other, one]),
                _ => None,
            })
        })
    }
}

impl Machine {
    fn start(site: &Site, etcd: &Etcd, link: &Segment, number: u8) -> Result<Self> {
        let (lab, name) = (&site.lab, format!("member{number}"));
        let host = lab.host(&name)?;
        let uplink = lab.connect(&host, "eth0", &format!("198.18.0.{number}/24"), &site.backbone)?;
        lab.connect(&host, "eth1", &format!("198.18.1.{}/24", 200 + number), link)?;
        host.forward()?;
        host.add_route("198.18.2.0/24", "eth0", Some("198.18.0.2"))?;
        host.add_route("198.18.3.0/24", "eth0", Some("198.18.0.3"))?;
        let urls = format!("etcd = {:?}", etcd.urls());
        let file = AGENT.lines().map(|line| if line.starts_with("etcd = ") { &urls } else { line });
        let config = format!("dataplane.mode = \"{}\"\n{}", site.mode, Vec::from_iter(file).join("\n"));
        let daemon = Daemon::start(lab, &host, &config)?;
        daemon.status()?;

        let file = text_in_family(lab.family, KEEPALIVED);
        let path = |extension: &str| lab.dir().join(format!("{name}.{extension}"));
        fs::write(path("conf"), file)?;
        let mut command = host.command(program("keepalived"))?;
        command.args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp", "--use-file"]).arg(path("conf"));
        command.arg("--pid").arg(path("pid")).arg("--vrrp_pid").arg(path("vrrp-pid"));
        let keepalived = Process::spawn(lab, &format!("keepalived{number}"), &mut command)?;
        Ok(Self { _keepalived: keepalived, daemon, host, uplink })
    }

    pub fn holds_address(&self) -> Result<bool> {
        let address = in_family(self.host.family, Ipv4Addr::new(198, 18, 0, 1));
        Ok(self.host.netlink().addresses()?.iter().any(|(_, own)| own.addr() == address))
    }

    /// Keeps this member from etcd, or lets it through again.
    pub fn block_etcd(&self, is_blocked: bool) -> Result<()> {
        let rule = "add table inet alone; add chain inet alone output { type filter hook output priority 0; }; \
                    add rule inet alone output tcp dport 2379 drop";
        execute(&self.host, &format!("nft '{}'", if is_blocked { rule } else { "delete table inet alone" })).map(drop)
    }

    /// Keeps the other member's VRRP from this one, or lets it through again.
    pub fn deafen(&self, is_deaf: bool) -> Result<()> {
        let rule = "add table inet deaf; add chain inet deaf input { type filter hook input priority 0; }; \
                    add rule inet deaf input meta l4proto 112 drop";
        execute(&self.host, &format!("nft '{}'", if is_deaf { rule } else { "delete table inet deaf" })).map(drop)
    }
}

pub fn cluster(daemon: &Daemon) -> Result<Value> {
    Ok(daemon.status()?["cluster"].take())
}

#[track_caller]
pub fn await_duty(daemon: &Daemon, duty: &str) -> Result<()> {
    let awaited = wait_until(&format!("a member is {duty}"), || Ok(cluster(daemon)?["duty"] == duty));
    awaited.map_err(|error| anyhow::anyhow!("{error}; it is {}", cluster(daemon).unwrap_or_default()))
}

/// A node of the cluster's at a foreign agent, which has no tree to fall back to.
pub fn visit(site: &Site, number: u8) -> Result<(Agent, Member)> {
    let foreign = off_tree(site, number)?;
    let member = Member::new(site.node(1, 10, 1, "")?)?;
    member.node.move_to(&foreign)?;
    Ok((foreign, member))
}

/// An agent whose reports do not leave it, so that it gets a group by tunnel or not at all.
pub fn off_tree(site: &Site, number: u8) -> Result<Agent> {
    let router = site.router(number)?;
    let rule = "add table netdev off; add chain netdev off out { type filter hook egress device eth0 priority 0; }; \
                add rule netdev off out ip protocol igmp drop; add rule netdev off out ip6 daddr ff02::16 drop";
    if site.lab.family == Family::V6 {
        // Without its reports, the switch would not bring it neighbour solicitations either.
        reach(&site.source, &router.host, router.address)?;
    }
    execute(&router.host, &format!("nft '{rule}'"))?;
    site.start(router, "")
}
