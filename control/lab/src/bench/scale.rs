//! The controller under many nodes: one home agent, and registrations through real sockets.

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use roamcast_wire::auth::Between;
use roamcast_wire::extension::Service;
use roamcast_wire::registration::Reply;
use roamcast_wire::{Family, PORT};
use serde::Serialize;
use serde_json::Value;

use super::network::{AGENT, FIRST_GROUP, PROVIDERS};
use super::peers;
use super::statistics::median;
use super::takeover::Standby;
use crate::etcd::Etcd;
use crate::plan::nth;
use crate::process::Daemon;
use crate::site::{NODE_KEY, NODE_SPI, PEER_KEY, PEER_SPI, key};
use crate::topology::{Host, Lab, Segment, Switch};
use crate::wait::{is_interrupted, wait_until};
use crate::worker::Worker;

pub const SIZES: [u32; 4] = [0, 10_000, 100_000, 1_000_000];
/// The bindings of the agent that is measured in a cluster.
pub const CLUSTER_SIZE: u32 = 100_000;
const FIRST_NODE: IpAddr = IpAddr::V4(Ipv4Addr::new(100, 64, 0, 1));
/// The last registrations of each agent.
const TIMED: u32 = 10_000;
const MOVERS: u32 = 1000;
/// Requests in flight while the agent fills.
const WINDOW: u32 = 500;
/// Requests in flight while the longest wait for one is measured.
const FEW: u32 = 50;
/// The nodes that are added one by one.
const ADDED: u32 = 20;
const GROUPS_PER_UPDATE: usize = 50;

#[derive(Clone, Debug, Serialize)]
pub struct Scale {
    pub bindings: u32,
    pub groups: u32,
    /// `embedded`, or `etcd` for a member of a cluster.
    pub store: &'static str,
    /// Resident, and in BPF maps.
    pub memory_bytes: u64,
    /// That, or what was resident while the nodes were being added if that was more.
    pub peak_memory_bytes: u64,
    /// Of the last ten thousand.
    pub registrations_per_second: Option<u64>,
    /// From the first request of a thousand nodes that move at once to the last reply; the median of ten.
    pub mass_handoff_ms: Option<f64>,
    /// The longest that a handoff took while the store was written anew.
    pub handoff_in_rewrite_ms: Option<f64>,
    /// The longest that `roamcast node add` took, from its start to its end.
    pub add_node_ms: f64,
    /// `roamcast reload` of the same file, which builds every table from the records.
    pub reload_ms: f64,
    /// In a cluster, from the address moving to a standby until that has joined and tunnelled the last group.
    pub takeover_ms: Option<f64>,
}

/// A home agent, and the foreign agents of its nodes. There are ten nodes in each group.
pub struct HomeNetwork {
    bindings: u32,
    socket: UdpSocket,
    _foreign_agents: Vec<Worker>,
    daemon: Daemon,
    config: String,
    etcd: Option<(Etcd, Segment)>,
    _hosts: [Host; 2],
    lab: Lab,
}

impl HomeNetwork {
    /// Adds the nodes, and registers all but those that are timed. With the program `etcd`, the agent is in a cluster.
    pub fn gather(binary: &Path, bindings: u32, etcd: Option<&Path>) -> Result<Self> {
        let lab = Lab::new(binary, Family::V4)?;
        let agent = Host::new("agent")?;
        let others = Host::new("others")?;
        lab.pair((&agent, "eth0"), (&others, "eth0"))?;
        agent.add_address("eth0", &format!("{AGENT}/24"))?;
        PROVIDERS.iter().try_for_each(|address| others.add_address("eth0", &format!("{address}/24")))?;
        let etcd = etcd.map(|program| connect_etcd(&lab, &agent, program)).transpose()?;
        let config = format!(
            "limits.groups = {}\nlimits.nodes = {}\n[agent]\naddress = \"{AGENT}\"\nuplink = \"eth0\"\n\
             [[agent.peer]]\naddress = \"198.18.0.0/24\"\n{}{}",
            (bindings / 10).max(4096),
            bindings + ADDED,
            key(PEER_SPI, PEER_KEY),
            etcd.as_ref().map(|(etcd, _)| etcd.table()).unwrap_or_default(),
        );
        let daemon = Daemon::start(&lab, &agent, &config)?;
        let is_serving = |cluster: &Value| cluster.is_null() || cluster["duty"] == "serving" && cluster["etcd"] == "up";
        wait_until("the agent serves", || Ok(is_serving(&daemon.status()?["cluster"])))?;
        let (csv, key) = (lab.dir().join("nodes.csv"), node_key());
        let lines = (0..bindings).map(|n| format!("{},{NODE_SPI},{key}\n", nth(FIRST_NODE, n)));
        fs::write(&csv, String::from_iter(["home-address,spi,key\n".to_owned()].into_iter().chain(lines)))?;
        daemon.node(&format!("add --csv {}", csv.display()))?;
        let answer = |address: &Ipv4Addr| peers::answer(&others, (*address).into());
        let network = Self {
            bindings,
            socket: peers::open(&others, (PROVIDERS[0], 0).into(), Duration::from_secs(10))?,
            _foreign_agents: PROVIDERS.iter().map(answer).collect::<Result<_>>()?,
            daemon,
            config,
            etcd,
            _hosts: [agent, others],
            lab,
        };
        for first in (0..bindings.saturating_sub(TIMED)).step_by(WINDOW as usize) {
            register(&network.socket, first..first + WINDOW, PROVIDERS[0])?;
        }
        Ok(network)
    }

    /// Moves one node after another until the store has been written anew. Returns the longest wait in that time.
    fn time_handoffs_in_rewrite(&self) -> Result<Duration> {
        let new = self.daemon.state_dir().join(format!("{AGENT}.new"));
        let store = || fs::metadata(new.with_extension("store")).map(|metadata| metadata.ino());
        wait_until("no rewrite is under way", || Ok(!new.exists()))?;
        let (old, mut longest, mut moved) = (store()?, Duration::ZERO, 0);
        while store()? == old {
            let (first, care_of) = (moved % self.bindings, PROVIDERS[(1 + moved / self.bindings) as usize % 2]);
            let took = register(&self.socket, first..first + FEW, care_of)?;
            if new.exists() || store()? != old {
                longest = longest.max(took);
            }
            moved += FEW;
        }
        Ok(longest)
    }

    fn time_reload(&self) -> Result<Duration> {
        let started = Instant::now();
        ensure!(self.daemon.execute("reload")?.status.success(), "the reload has failed");
        Ok(started.elapsed())
    }

    /// Subscribes a foreign agent to every group, and has a standby take over. This ends the agent.
    fn time_takeover(&self, etcd: &Segment) -> Result<Duration> {
        let groups = Vec::from_iter((0..self.bindings / 10).map(|n| nth(FIRST_GROUP.into(), n)));
        for some in groups.chunks(GROUPS_PER_UPDATE) {
            let update = peers::subscription(PROVIDERS[0].into(), some.iter().copied());
            self.socket.send_to(&update, (AGENT, PORT))?;
            self.socket.recv(&mut [0; 2048]).context("a subscription got no answer")?;
        }
        let standby = Standby::start(&self.lab, &self.config, etcd, self.bindings)?;
        standby.time_takeover(&self.daemon, *groups.last().context("there are no groups")?)
    }

    fn time_additions(&self) -> Result<Duration> {
        (self.bindings..self.bindings + ADDED).try_fold(Duration::ZERO, |longest, n| {
            let started = Instant::now();
            self.daemon.node(&format!("add {} --key {}", nth(FIRST_NODE, n), node_key()))?;
            Ok(longest.max(started.elapsed()))
        })
    }
}

/// Starts three members of etcd, on a network of their own beside the agent's uplink.
fn connect_etcd(lab: &Lab, agent: &Host, program: &Path) -> Result<(Etcd, Segment)> {
    let segment = lab.segment("etcd", Switch::Plain)?;
    lab.connect(agent, "eth1", "198.18.0.206/29", &segment)?;
    Ok((Etcd::start(lab, program, &segment, 3)?, segment))
}

fn node_key() -> String {
    format!("hex:{:032x}", u128::from_be_bytes(NODE_KEY))
}

/// The agents take turns, so that all meet the same noise. One without nodes stays idle.
pub fn measure(networks: &[HomeNetwork]) -> Result<Vec<Scale>> {
    let take_turns = |turns: u32, work: &dyn Fn(&HomeNetwork, u32) -> Result<Duration>| {
        let mut times = vec![Vec::new(); networks.len()];
        for turn in 0..turns {
            for (network, times) in networks.iter().zip(&mut times).filter(|(network, _)| network.bindings > 0) {
                times.push(work(network, turn)?.as_secs_f64());
            }
        }
        anyhow::Ok(times)
    };
    let registrations = take_turns(TIMED / WINDOW, &|network, turn| {
        let first = network.bindings - TIMED + turn * WINDOW;
        register(&network.socket, first..first + WINDOW, PROVIDERS[0])
    })?;
    let moves = take_turns(TIMED / MOVERS, &|network, turn| {
        register(&network.socket, turn * MOVERS..(turn + 1) * MOVERS, PROVIDERS[1])
    })?;

    let scale = |((network, registrations), moves): ((&HomeNetwork, Vec<f64>), Vec<f64>)| {
        let [memory_bytes, peak_memory_bytes] = memory(network.daemon.process.id())?;
        let add_node = network.time_additions()?;
        let reload = network.time_reload()?;
        let has_store = network.bindings > 0 && network.etcd.is_none();
        let in_rewrite = has_store.then(|| network.time_handoffs_in_rewrite()).transpose()?;
        let takeover = network.etcd.as_ref().map(|(_, segment)| network.time_takeover(segment)).transpose()?;
        Ok(Scale {
            bindings: network.bindings,
            groups: network.bindings / 10,
            store: if network.etcd.is_some() { "etcd" } else { "embedded" },
            handoff_in_rewrite_ms: in_rewrite.map(|longest| longest.as_secs_f64() * 1000.0),
            add_node_ms: add_node.as_secs_f64() * 1000.0,
            reload_ms: reload.as_secs_f64() * 1000.0,
            takeover_ms: takeover.map(|took| took.as_secs_f64() * 1000.0),
            memory_bytes,
            peak_memory_bytes,
            registrations_per_second: (network.bindings > 0)
                .then(|| (f64::from(TIMED) / registrations.iter().sum::<f64>()) as u64),
            mass_handoff_ms: median(moves.into_iter()).map(|seconds| seconds * 1000.0),
        })
    };
    networks.iter().zip(registrations).zip(moves).map(scale).collect()
}

/// Sends the requests all at once, and returns how long it takes until all are accepted.
fn register(socket: &UdpSocket, nodes: Range<u32>, care_of: Ipv4Addr) -> Result<Duration> {
    ensure!(!is_interrupted(), "interrupted");
    let relayed = |n: u32| {
        let mut request =
            peers::request(nth(FIRST_NODE, n), AGENT.into(), care_of.into(), nth(FIRST_GROUP.into(), n / 10));
        Service::Shared.emit(&mut request);
        peers::peer_security().sign(Between::ForeignHome, &mut request);
        request
    };
    let (requests, mut buffer): (Vec<Vec<u8>>, _) = (nodes.clone().map(relayed).collect(), [0; 2048]);
    let started = Instant::now();
    requests.iter().try_for_each(|request| socket.send_to(request, (AGENT, PORT)).map(drop))?;
    for missing in (1..=requests.len()).rev() {
        let len = socket.recv(&mut buffer).with_context(|| format!("{missing} of the nodes {nodes:?} got no reply"))?;
        let code = Reply::parse(&buffer[..len])?.0.code;
        ensure!(code.is_accepted(), "a registration was denied with {code}");
    }
    Ok(started.elapsed())
}

/// Now and at the peak.
fn memory(pid: u32) -> Result<[u64; 2]> {
    let field = |text: &str, name: &str| {
        text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let descriptors =
        fs::read_dir(format!("/proc/{pid}/fdinfo"))?.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let maps: BTreeMap<u64, u64> =
        descriptors.filter_map(|info| field(&info, "map_id:").zip(field(&info, "memlock:"))).collect();
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let [resident, highest] = ["VmRSS:", "VmHWM:"].map(|name| 1024 * field(&status, name).unwrap_or(0));
    let now = resident + maps.values().sum::<u64>();
    Ok([now, now.max(highest)])
}
