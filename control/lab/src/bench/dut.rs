//! Sets up what is measured: the daemon, the kernel's VXLAN, or bare XDP.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use anyhow::{Result, ensure};
use roamcast_abi::bench::Load;
use roamcast_linux::device::{self, Offload};
use roamcast_linux::netlink::{LinkChange, NewLink};
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::PORT;
use roamcast_wire::link::{Frame, Packet};

use super::network::{AGENT, FIRST_ENDPOINT, FIRST_GROUP, Hosts, PROVIDERS, mac};
use super::peers;
use super::programs::Programs;
use super::setup::{Case, History, Path, Setup};
use super::statistics::ratio;
use crate::plan::{in_family, nth};
use crate::process::Daemon;
use crate::site::{NODE_KEY, NODE_SPI, PEER_KEY, PEER_SPI, key};
use crate::topology::Lab;
use crate::wait::wait_until;
use crate::worker::Worker;

const OWN_NODE: Ipv4Addr = Ipv4Addr::new(198, 18, 8, 10);

/// What must stay alive while a test bed is in use.
#[derive(Default)]
pub(super) struct Dut {
    daemon: Option<Daemon>,
    _providers: Vec<Worker>,
    _shunt: Option<Programs>,
}

impl Dut {
    /// `cpus` is how many the daemon may use for one group.
    pub fn new(lab: &Lab, hosts: &Hosts, setup: Setup, path: Path, cpus: u32, programs: &mut Programs) -> Result<Self> {
        match path {
            Path::Xdp => daemon(lab, hosts, setup, "xdp", cpus),
            Path::Tc => daemon(lab, hosts, setup, "tc", cpus),
            Path::Vxlan => vxlan(hosts, setup),
            Path::Bare if setup.case == Case::Pass => {
                programs.attach_xdp("pass", &hosts.agent, "eth0").map(|()| Self::default())
            }
            Path::Bare => {
                programs.fill("COPIES", &hosts.agent, "eth1", setup.fanout, None)?;
                programs.attach_xdp("bare", &hosts.agent, "eth0").map(|()| Self::default())
            }
        }
    }

    /// The share of all forwarded datagrams that the programs had no room to record.
    pub fn unrecorded_share(&self) -> Result<Option<f64>> {
        let Some(daemon) = &self.daemon else { return Ok(None) };
        ensure!(!daemon.show("replay")?.is_empty(), "the agent has stopped keeping a history");
        let unrecorded = daemon.counter("history_missed_packets_total", &["unrecorded"])?;
        Ok(Some(ratio(unrecorded as f64, daemon.counter("forwarded_packets_total", &[])? as f64)))
    }
}

/// It learns its outputs and feeds as it always does: from subscriptions and registrations.
fn daemon(lab: &Lab, hosts: &Hosts, setup: Setup, mode: &str, cpus: u32) -> Result<Dut> {
    // A trailing feed's datagrams must still be known after the other paths have had their turns.
    let skew = if setup.lag == 0 { "" } else { "dataplane.max-skew = \"10s\"\n" };
    let config = format!(
        "{skew}dataplane.mode = \"{mode}\"\ndataplane.cpus-per-group = {cpus}\nlimits.groups = {}\n\
         [agent]\naddress = \"{AGENT}\"\nuplink = \"eth0\"\n\
         [[agent.link]]\ninterface = \"eth1\"\nroles = [\"foreign\"]\n[[agent.peer]]\naddress = \"198.18.0.0/15\"\n{}\
         [[agent.node]]\nhome-address = \"{OWN_NODE}\"\n{}",
        setup.groups.max(4096),
        key(PEER_SPI, PEER_KEY),
        key(NODE_SPI, NODE_KEY),
    );
    let daemon = Daemon::start(lab, &hosts.agent, &config)?;
    daemon.status()?;
    let address = |written: Ipv4Addr| in_family(setup.family, written);
    let mut providers = Vec::new();
    let mut expected = (setup.groups, "outputs", setup.fanout);
    if matches!(setup.case, Case::Fanout | Case::Pass | Case::Replay) {
        let socket = peers::open(&hosts.generator, (address(PROVIDERS[0]), 0).into(), Duration::from_secs(1))?;
        let groups: Vec<IpAddr> = (0..setup.groups).map(|n| nth(address(FIRST_GROUP), n)).collect();
        for (endpoint, groups) in (0..setup.fanout)
            .flat_map(|n| groups.chunks(50).map(move |groups| (nth(address(FIRST_ENDPOINT), n), groups)))
        {
            socket.send_to(&peers::subscription(endpoint, groups.iter().copied()), (address(AGENT), PORT))?;
        }
    } else {
        expected = (1, "providers", setup.feeds());
        let socket = hosts.sink.enter(|| Ok(PacketSocket::open(packet_socket::NONE, 0, &[])?))?;
        let sink = hosts.sink.link("eth0")?;
        for (n, home_agent) in (0..expected.2).zip(PROVIDERS.map(address)) {
            providers.push(peers::answer(&hosts.generator, home_agent)?);
            let node = nth(address(Ipv4Addr::new(198, 18, 9, 10)), n);
            let request = peers::request(node, home_agent, address(AGENT), address(FIRST_GROUP));
            let packet = Packet::udp((node, PORT), (address(AGENT), PORT), request);
            socket.send(
                sink.ifindex,
                &Frame::unicast(mac(&hosts.sink, "eth0")?, mac(&hosts.agent, "eth1")?, packet).emit(),
            )?;
        }
    }
    let (groups, column, entries) = expected;
    wait_until("the daemon has its groups", || {
        let rows = daemon.show("groups")?;
        Ok(rows.len() == groups as usize
            && rows.iter().all(|row| row[column].as_array().is_some_and(|list| list.len() == entries as usize)))
    })?;
    if setup.history != History::None {
        let group = nth(address(FIRST_GROUP), (setup.history == History::OtherGroup).into());
        let socket = peers::open(&hosts.generator, (address(PROVIDERS[0]), 0).into(), Duration::from_secs(1))?;
        socket.send_to(&peers::replay_request(address(OWN_NODE), group), (address(AGENT), PORT))?;
        wait_until("the daemon keeps a history", || Ok(!daemon.show("replay")?.is_empty()))?;
    }
    Ok(Dut { daemon: Some(daemon), _providers: providers, _shunt: None })
}

/// Head-end replication without learning, checksums or a bridge in front.
fn vxlan(Hosts { agent, .. }: &Hosts, setup: Setup) -> Result<Dut> {
    agent.netlink().add_link("vxlan", 0, NewLink::Vxlan(in_family(setup.family, AGENT)))?;
    agent.change("vxlan", LinkChange::Up(true))?;
    // Decapsulation is a few percent faster through the backlog than through the device's GRO.
    agent.enter(|| Ok(device::set_offload("vxlan", Offload::GenericReceive, false)?))?;
    let ifindex = agent.link("vxlan")?.ifindex;
    (0..setup.fanout).try_for_each(|n| {
        agent.netlink().add_vxlan_endpoint(ifindex, nth(in_family(setup.family, FIRST_ENDPOINT), n))
    })?;
    let (from, to) = if setup.case == Case::Fanout { ("eth0", "vxlan") } else { ("vxlan", "eth1") };
    let mut shunt = Programs::load(1, 1)?;
    shunt.set_load(Load { shunt_to: agent.link(to)?.ifindex, ..Load::default() })?;
    shunt.attach_tc("shunt", agent, from)?;
    Ok(Dut { _shunt: Some(shunt), ..Dut::default() })
}
