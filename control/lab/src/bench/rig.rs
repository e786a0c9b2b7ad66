//! A generator, an agent and a sink, and the measurements that can be made on them.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use etherparse::{IpNumber, UdpHeader};
use roamcast_abi::bench::{Load, Tally};
use roamcast_linux::device::{self, Offload};
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::{Mac, ip};

use super::impostor::AGENT;
use super::programs::{MAX_BATCH, Programs};
use super::subjects::Subject;
use super::{Case, Path, Setup};
use crate::plan::{nth, twin};
use crate::topology::{Host, Lab};
use crate::wait::{is_interrupted, wait_until};
use crate::worker::pin;

pub(super) const FIRST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 2, 0, 0);
pub(super) const FIRST_ENDPOINT: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);
pub(super) const PROVIDERS: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 2), Ipv4Addr::new(198, 18, 0, 3)];
const SOURCE: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 100);
const SINK: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 2);
/// What a NIC hands over in one poll.
const POLL_BUDGET: u32 = 64;
/// What an idle veth's ring is sure to take.
const FREE_SLOTS: u32 = 240;
/// After about twice this, the kernel leaves the rest of a frame's work to `ksoftirqd`. What a sender does not
/// let that finish would count as lost.
const LONG_SEND: Duration = Duration::from_millis(1);
const ETHERNET_HEADER: u32 = 14;

pub(super) struct Hosts {
    pub generator: Host,
    pub agent: Host,
    pub sink: Host,
}

pub(super) struct Rig {
    _subject: Subject,
    programs: Programs,
    setup: Setup,
    /// With `None`, the sink stands in the agent's place.
    path: Option<Path>,
    /// For each CPU, a socket and the device that turns its frames into batches.
    feeders: Vec<(PacketSocket, u32)>,
    frame: Vec<u8>,
    hosts: Hosts,
    _lab: Lab,
}

pub(super) fn mac(host: &Host, interface: &str) -> Result<Mac> {
    host.link(interface)?.mac.context("no Ethernet address")
}

impl Rig {
    pub fn new(binary: &std::path::Path, setup: Setup, path: Option<Path>) -> Result<Self> {
        // All agents have one address, so in a shared folder one would answer for another.
        let lab = Lab::new(binary, setup.family)?;
        let hosts = Hosts { generator: lab.host("generator")?, agent: lab.host("agent")?, sink: lab.host("sink")? };
        let Hosts { generator, agent, sink } = &hosts;
        let mut programs = Programs::load(setup.groups.max(2), setup.fanout)?;
        lab.pair((generator, "eth0"), (agent, "eth0"))?;
        lab.pair((agent, "eth1"), (sink, "eth0"))?;
        PROVIDERS.iter().try_for_each(|address| generator.add_address("eth0", &format!("{address}/24")))?;
        agent.add_address("eth0", &format!("{AGENT}/24"))?;
        agent.add_address("eth1", "198.18.1.1/24")?;
        agent.add_route("198.19.0.0/16", "eth1", Some(&SINK.to_string()))?;
        let (out, sink_mac) = (agent.link("eth1")?.ifindex, mac(sink, "eth0")?);
        agent.netlink().add_permanent_neighbour(out, twin(setup.family, SINK), sink_mac)?;
        agent.forward()?;
        // So that it takes frames from XDP even with no XDP program of its own.
        agent.enter(|| Ok(device::set_offload("eth0", Offload::GenericReceive, true)?))?;

        // Each path gets the sink that costs it least.
        match path {
            None => programs.attach_xdp("sink_xdp", agent, "eth0")?,
            Some(Path::Xdp | Path::Bare) if setup.case != Case::Pass => {
                programs.attach_xdp("sink_xdp", sink, "eth0")?;
                if setup.fanout > FREE_SLOTS {
                    agent.netlink().add_queue("eth1", 4096)?;
                }
            }
            Some(_) => programs.attach_tc("sink_tc", sink, "eth0")?,
        }
        let mut feeders = Vec::new();
        for (near, far) in [("feed0", "batch0"), ("feed1", "batch1")] {
            lab.pair((generator, near), (generator, far))?;
            programs.attach_xdp("generate", generator, far)?;
            feeders.push((
                generator.enter(|| Ok(PacketSocket::open(packet_socket::NONE, 0, &[])?))?,
                generator.link(near)?.ifindex,
            ));
        }
        let subject =
            path.map(|path| Subject::new(&lab, &hosts, setup, path, &mut programs)).transpose()?.unwrap_or_default();
        Ok(Self { _subject: subject, programs, setup, path, feeders, frame: Vec::new(), hosts, _lab: lab })
    }

    /// Prepares frames of one of the setup's sizes, in batches whose copies fill the sink's ring and no more.
    pub fn load(&mut self, size: usize, timed: bool) -> Result<()> {
        let (Setup { case, fanout, groups, family, lag }, frame_bytes) = (self.setup, self.setup.sizes()[size]);
        let [source, agent, first_group, first_endpoint] =
            [SOURCE, AGENT, FIRST_GROUP, FIRST_ENDPOINT].map(|written| twin(family, written));
        let ip_header = family.header_len() as u32;
        let headers = ETHERNET_HEADER + ip_header + UdpHeader::LEN as u32;
        let (agent_mac, sink_mac) = (mac(&self.hosts.agent, "eth0")?, mac(&self.hosts.sink, "eth0")?);
        let (group_mac, is_vxlan) = (Mac::of_group(first_group), self.path == Some(Path::Vxlan));
        let framed = |to: Mac, packet: Vec<u8>| {
            [&to.0[..], &[2, 0, 0, 0, 0, 1], &family.ether_type().0.to_be_bytes(), &packet].concat()
        };
        let datagram = |to: IpAddr| udp(source, to, 5000, &vec![0; (frame_bytes - headers) as usize]);
        let tunnelled = |from: IpAddr| match is_vxlan {
            true => udp(
                from,
                agent,
                4789,
                &[&[8, 0, 0, 0, 0, 0, 1, 0][..], &framed(group_mac, datagram(first_group))].concat(),
            ),
            false => ip::encapsulate(from, agent, &datagram(first_group)),
        };
        let feeds = if case == Case::Merge { 2 } else { 1 };
        let frames: Vec<Vec<u8>> = match case {
            Case::Fanout => (0..groups).map(|n| framed(group_mac, datagram(nth(first_group, n)))).collect(),
            Case::Decap | Case::Merge => {
                PROVIDERS[..feeds].iter().map(|from| framed(agent_mac, tunnelled(twin(family, *from)))).collect()
            }
            Case::Pass => vec![framed(agent_mac, datagram(first_endpoint))],
        };
        self.frame = frames[0].clone();
        let frame_len = self.frame.len() as u32;
        let (expected_len, expected_mac, first_address, addresses) = match (case, self.path) {
            (Case::Pass, Some(_)) => (frame_len, sink_mac, first_endpoint, 1),
            (Case::Pass, None) => (frame_len, agent_mac, first_endpoint, 1),
            (Case::Fanout, None | Some(Path::Bare)) => (frame_len, group_mac, first_group, groups),
            (_, None | Some(Path::Bare)) => (frame_len, agent_mac, agent, 1),
            (Case::Fanout, _) => {
                (frame_len + ip_header + if is_vxlan { 30 } else { 0 }, sink_mac, first_endpoint, fanout)
            }
            _ => (frame_bytes, group_mac, first_group, 1),
        };
        let load = Load {
            frame_len,
            heads: frames.len() as u32,
            number_at: frame_len - frame_bytes + headers,
            repeats: feeds as u32,
            lag,
            endpoints: fanout,
            timed: timed.into(),
            expected_len,
            first_address: match first_address {
                IpAddr::V4(address) => address.to_bits(),
                IpAddr::V6(address) => address.to_bits() as u32,
            },
            address_at: (ETHERNET_HEADER + ip_header - 4) as u16,
            addresses,
            expected_mac: expected_mac.0,
            ..Load::default()
        };
        self.programs.set_load(load, &frames)?;
        self.set_batch((FREE_SLOTS / fanout).clamp(1, POLL_BUDGET))
    }

    /// Runs until the trailing feed brings only what the other has brought since [`Rig::load`]. Gives the counts then.
    pub fn lead_in(&self) -> Result<Tally> {
        let start = self.programs.tally()?.generated + 2 * u64::from(self.setup.lag);
        wait_until("the feeds overlap", || {
            self.run(Duration::from_millis(5), 1)?;
            Ok(self.programs.tally()?.generated >= start)
        })?;
        self.tally_at_rest()
    }

    /// The share of the copies due since then that have arrived.
    pub fn delivered_share(&self, since: &Tally) -> Result<f64> {
        let now = self.tally_at_rest()?;
        Ok((now.delivered - since.delivered) as f64 / self.due(now.generated - since.generated).max(1) as f64)
    }

    /// Sends as fast as the kernel gets through the frames, which it does inside each call. Gives the copies a second.
    pub fn run(&self, duration: Duration, cpus: usize) -> Result<f64> {
        ensure!(!is_interrupted(), "interrupted");
        let (before, started) = (self.programs.tally()?, Instant::now());
        std::thread::scope(|scope| {
            for cpu in 0..cpus {
                scope.spawn(move || {
                    pin(cpu);
                    let mut sent = started;
                    while sent - started < duration && self.send(cpu).is_ok() {
                        if std::mem::replace(&mut sent, Instant::now()).elapsed() > LONG_SEND {
                            self.let_kernel_finish(cpus);
                        }
                    }
                });
            }
        });
        Ok((self.programs.tally()?.delivered - before.delivered) as f64 / started.elapsed().as_secs_f64())
    }

    /// For paths with an XDP program, and setups in which it makes the copy itself.
    pub fn program_ns(&mut self) -> Result<Option<f64>> {
        const XDP_PASS: u32 = 2;
        const XDP_REDIRECT: u32 = 4;
        if self.setup.fanout > 1 || !matches!(self.path, Some(Path::Xdp | Path::Bare)) {
            return Ok(None);
        }
        let (ns, verdict) = self.programs.time(&self.hosts.agent, "eth0", &self.frame)?;
        ensure!(
            verdict == if self.setup.case == Case::Pass { XDP_PASS } else { XDP_REDIRECT },
            "the program's verdict was {verdict}"
        );
        Ok(Some(ns))
    }

    /// The median and the 99th percentile of single frames' times to their last copy.
    pub fn latency(&mut self) -> Result<[u64; 2]> {
        self.load(0, true)?;
        self.set_batch(1)?;
        let this = &*self;
        let mut times = self.hosts.generator.enter(|| {
            pin(0);
            let tallies = (0..2000).map(|_| this.send(0).and_then(|()| this.programs.tally()));
            tallies
                .filter_map(|tally| tally.map(|tally| tally.arrived_ns.checked_sub(tally.sent_ns)).transpose())
                .collect::<Result<Vec<u64>>>()
        })?;
        times.sort_unstable();
        self.load(0, false)?;
        Ok([50, 99].map(|percent| times.get(times.len() * percent / 100).copied().unwrap_or_default()))
    }

    pub fn lossless_burst(&mut self) -> Result<u32> {
        let mut largest = 0;
        for burst in std::iter::successors(Some(1), |burst| Some(2 * burst)).take_while(|burst| *burst <= MAX_BATCH) {
            self.set_batch(burst)?;
            let before = self.programs.tally()?;
            self.send(0)?;
            if self.tally_at_rest()?.delivered - before.delivered < self.due(burst.into()) {
                break;
            }
            largest = burst;
        }
        Ok(largest)
    }

    /// The kernel may leave the last frames to `ksoftirqd`.
    fn tally_at_rest(&self) -> Result<Tally> {
        let mut seen = (self.programs.tally()?, Instant::now());
        wait_until("the last frames have passed", || {
            let tally = self.programs.tally()?;
            seen = (tally, if tally.delivered == seen.0.delivered { seen.1 } else { Instant::now() });
            Ok(seen.1.elapsed() > Duration::from_millis(10))
        })?;
        Ok(seen.0)
    }

    /// With another CPU sending, the count never rests.
    fn let_kernel_finish(&self, cpus: usize) {
        let delivered = || self.programs.tally().map(|tally| tally.delivered).ok();
        let mut before = None;
        while std::mem::replace(&mut before, delivered()) != before {
            std::thread::yield_now();
            if cpus > 1 {
                break;
            }
        }
    }

    /// The copies that so many frames should make.
    fn due(&self, frames: u64) -> u64 {
        let merges = self.setup.case == Case::Merge && matches!(self.path, Some(Path::Xdp | Path::Tc));
        frames * u64::from(self.setup.fanout) / if merges { 2 } else { 1 }
    }

    fn set_batch(&mut self, frames: u32) -> Result<()> {
        self.programs.fill("BATCH", &self.hosts.generator, "eth0", frames, Some("vary"))
    }

    fn send(&self, cpu: usize) -> Result<()> {
        let (socket, ifindex) = &self.feeders[cpu];
        Ok(socket.send(*ifindex, &self.frame)?)
    }
}

fn udp(from: IpAddr, to: IpAddr, port: u16, payload: &[u8]) -> Vec<u8> {
    let header = UdpHeader { source_port: 4000, destination_port: port, length: 8 + payload.len() as u16, checksum: 0 };
    ip::packet(from, to, IpNumber::UDP, &[&header.to_bytes(), payload].concat())
}
