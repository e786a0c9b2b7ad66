//! The three hosts of a test bed, their addresses, and the link to the sink.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use roamcast_linux::device::{self, Offload};
use roamcast_wire::Mac;

use crate::plan::in_family;
use crate::topology::{Host, Lab};

pub(super) const AGENT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
pub(super) const FIRST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 2, 0, 0);
pub(super) const FIRST_ENDPOINT: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
pub(super) const PROVIDERS: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 2), Ipv4Addr::new(198, 18, 0, 3)];
pub(super) const SOURCE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 100);
const SINK: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 2);
/// Two full polls of two fragments for each of 1,024 tunnels.
const QDISC_FRAMES: u32 = 2 * 64 * 2 * 1024;

pub(super) struct Hosts {
    pub generator: Host,
    pub agent: Host,
    pub sink: Host,
}

/// Where the copies of a path that sends through the network stack wait for the sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Queue {
    /// The CPU's backlog, which is what a veth uses by default.
    Backlog,
    /// A `pfifo` in front of the veth's ring, which the sink polls.
    Qdisc,
}

pub(super) fn mac(host: &Host, interface: &str) -> Result<Mac> {
    host.link(interface)?.mac.context("no Ethernet address")
}

impl Hosts {
    pub fn new(lab: &Lab) -> Result<Self> {
        let generator = lab.host("generator")?;
        let agent = lab.host("agent")?;
        let sink = lab.host("sink")?;
        lab.pair((&generator, "eth0"), (&agent, "eth0"))?;
        lab.pair((&agent, "eth1"), (&sink, "eth0"))?;
        PROVIDERS.iter().try_for_each(|address| generator.add_address("eth0", &format!("{address}/24")))?;
        agent.add_address("eth0", &format!("{AGENT}/24"))?;
        agent.add_address("eth1", "198.18.1.1/24")?;
        agent.add_route("198.19.0.0/16", "eth1", Some(&SINK.to_string()))?;
        let egress = agent.link("eth1")?.ifindex;
        let sink_mac = mac(&sink, "eth0")?;
        agent.netlink().add_permanent_neighbour(egress, in_family(lab.family, SINK), sink_mac)?;
        agent.forward()?;
        // With GRO, the agent takes frames from XDP even if it has no XDP program of its own.
        agent.enter(|| Ok(device::set_offload("eth0", Offload::GenericReceive, true)?))?;
        Ok(Self { generator, agent, sink })
    }

    /// Changes from the other queue to this one.
    pub fn switch_to(&self, queue: Queue) -> Result<()> {
        let uses_ring = queue == Queue::Qdisc;
        // A veth uses its ring only if the far end has GRO and the near end no TSO, which goes with checksum offload.
        self.sink.enter(|| Ok(device::set_offload("eth0", Offload::GenericReceive, uses_ring)?))?;
        self.agent.enter(|| Ok(device::set_offload("eth1", Offload::TransmitChecksum, !uses_ring)?))?;
        match queue {
            Queue::Backlog => Ok(self.agent.netlink().delete_queue("eth1")?),
            Queue::Qdisc => Ok(self.agent.netlink().add_queue("eth1", QDISC_FRAMES)?),
        }
    }
}

impl Queue {
    /// The backlog is the faster queue, as long as it holds the frames that one poll makes.
    pub fn best_for(frames: u32) -> Self {
        const DEFAULT_BACKLOG: u32 = 1000;
        let backlog = device::sysctl("core/netdev_max_backlog").and_then(|text| text.parse().ok());
        if frames <= backlog.unwrap_or(DEFAULT_BACKLOG) { Self::Backlog } else { Self::Qdisc }
    }
}
