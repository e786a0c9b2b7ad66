//! What the scenarios share.

use std::io::{Read, Write};
pub use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
pub use std::time::Duration;

pub use anyhow::Result;
pub use roamcast_lab::capture::Capture;
pub use roamcast_lab::plan::{in_family, socket_in_family, text_in_family};
pub use roamcast_lab::process::{Daemon, Process};
pub use roamcast_lab::site::{Agent, Node, SOURCE, Site};
pub use roamcast_lab::topology::{Host, Switch};
pub use roamcast_lab::traffic::{Receiver, Reception, Stream, sender};
pub use roamcast_lab::wait::{wait_for, wait_until};
use roamcast_lab::wire::{Fate, Wire};
pub use roamcast_linux::netlink::LinkChange;
pub use roamcast_wire::{Family, ip};
pub use serde_json::{Value, json};

pub const BINARY: &str = env!("CARGO_BIN_EXE_roamcast");
pub const GROUP: SocketAddrV4 = group(1);
/// For an agent that has one provider forward each group.
pub const ONE_PROVIDER: &str = "mom.providers = 1";
/// For a scenario that gives no peer up. One that answers late, since it restarts or waits for a CPU, would be taken
/// for lost, and its subscribers would join the tree.
pub const PATIENT: &str = "peer-timeout = \"10s\"";

/// Of any feed in the scenarios.
const LONGEST_LAG: Duration = Duration::from_millis(160);

pub fn run(mode: &'static str, family: Family, scenario: impl FnOnce(&Site) -> Result<()>) {
    Site::new(Path::new(BINARY), mode, family).and_then(|site| scenario(&site)).unwrap();
}

pub const fn group(n: u8) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, n), 5000)
}

/// A key of the table for IGMP or MLD.
pub fn membership(family: Family, key: &str) -> String {
    format!("{}.{key}", family.pick("igmp", "mld"))
}

/// Agents with the numbers from one, all with the same further keys.
pub fn agents<const N: usize>(site: &Site, more: &str) -> [Agent; N] {
    std::array::from_fn(|index| site.agent(index as u8 + 1, more).unwrap())
}

/// An agent with its own `max-skew`. A feed that comes by a thread of the lab's needs more than the default, since such a
/// thread can stall for some tenths of a second on a busy host.
pub fn merging_agent(site: &Site, number: u8, max_skew: &str, more: &str) -> Result<Agent> {
    let router = site.router(number)?;
    let config = format!("dataplane.max-skew = \"{max_skew}\"\n{}", site.agent_config(number, more));
    Ok(Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router })
}

/// A node with a socket in [`GROUP`].
pub struct Member {
    pub receiver: Receiver,
    pub node: Node,
}

impl Member {
    pub fn at(site: &Site, home: &Agent, number: u8, place: &Agent) -> Result<Self> {
        let member = Self::new(site.node(home.router.number, number, 1, "")?)?;
        home.daemon.status()?;
        member.node.move_to(place)?;
        Ok(member)
    }

    /// Returns once the daemon knows of the socket.
    pub fn new(node: Node) -> Result<Self> {
        node.daemon.status()?;
        let receiver = Receiver::open(&node.host, GROUP)?;
        wait_until("the node knows of its socket", || Ok(!row(&node.daemon, GROUP)?.is_null()))?;
        Ok(Self { receiver, node })
    }
}

/// A group's row in `show groups`, or null.
pub fn row(daemon: &Daemon, group: SocketAddrV4) -> Result<Value> {
    Ok(daemon
        .show("groups")?
        .into_iter()
        .find(|row| row["group"] == json!(in_family(daemon.family, *group.ip())))
        .unwrap_or_default())
}

#[track_caller]
pub fn await_feeds(agent: &Agent, feeds: &[&str]) -> Result<()> {
    wait_until(&format!("the feeds are {feeds:?}"), || Ok(row(&agent.daemon, GROUP)?["feeds"] == listed(agent, feeds)))
}

/// As the agent shows them in its family.
pub fn listed(agent: &Agent, names: &[&str]) -> Value {
    names.iter().map(|name| text_in_family(agent.daemon.family, name)).collect()
}

pub fn drops(daemon: &Daemon, reason: &str) -> Result<u64> {
    daemon.counter("dropped_packets_total", &[reason])
}

#[track_caller]
pub fn await_drops(daemon: &Daemon, reason: &str, least: u64) -> Result<()> {
    wait_until(&format!("{least} drops for {reason} are counted"), || Ok(drops(daemon, reason)? >= least))
}

pub fn tunnelled(from: &Agent) -> Result<u64> {
    from.daemon.counter("peer_sent_packets_total", &[])
}

/// Waits until an agent sends nothing into tunnels while the stream runs.
#[track_caller]
pub fn await_idle_tunnels(agent: &Agent, stream: &Stream) -> Result<()> {
    wait_until("the tunnels rest", || {
        let before = tunnelled(agent)?;
        stream.run_for(200)?;
        Ok(tunnelled(agent)? == before)
    })
}

/// Checks that a receiver has had every datagram from `first` up to now exactly once.
#[track_caller]
pub fn assert_whole(receiver: &Receiver, stream: &Stream, first: u32) {
    let (last, asked) = (stream.sent(), std::time::Instant::now());
    // Feeds that lag each other deliver out of order.
    let has_caught_up = || {
        Ok(receiver.arrivals().last().and_then(|arrival| arrival.sent()).is_some_and(|sent| sent > asked + LONGEST_LAG))
    };
    wait_until("the stream has run on", has_caught_up).unwrap();
    let reception = receiver.reception(first..last);
    assert!(
        last > first && reception == Reception::default(),
        "of {first}..{last} at {:?}: {reception:?} {}",
        receiver.socket.local_addr().unwrap(),
        first_duplicate(receiver).unwrap_or_default()
    );
}

/// A copy that is later than `max-skew` shows a stalled feed, and no fault of the merging.
fn first_duplicate(receiver: &Receiver) -> Option<String> {
    let mut seen = std::collections::BTreeMap::new();
    receiver.arrivals().iter().find_map(|arrival| {
        let (number, sent) = (arrival.number()?, arrival.sent()?);
        let first = seen.insert(number, arrival.at)?;
        Some(format!("{number} was read {:?} and {:?} after it was sent", first - sent, arrival.at - sent))
    })
}

/// Lets the stream arrive, and checks that the next datagrams all do, once each.
#[track_caller]
pub fn assert_flows(receiver: &Receiver, stream: &Stream) {
    let first = receiver.follow(stream).unwrap();
    stream.run_for(200).unwrap();
    assert_whole(receiver, stream, first);
}

/// Checks that the path under test carried an agent's datagrams, and no other.
#[track_caller]
pub fn assert_path(site: &Site, agent: &Agent) {
    let count = |name, label| agent.daemon.counter(name, &[label]).unwrap();
    let [xdp, tc] = ["xdp", "tc"].map(|path| count("group_forwarded_packets_total", path));
    let (used, other) = if site.mode == "xdp" { (xdp, tc) } else { (tc, xdp) };
    // One checksum in 65,536 looks pending, and takes TC.
    assert!(used > 0 && other <= used / 10_000 + u64::from(site.mode == "xdp"), "xdp {xdp}, tc {tc}");
}

pub fn unharmed() -> Fate {
    Box::new(|_| Some(Duration::ZERO))
}

/// Makes the tree reach an agent late or not at all, and leaves its other traffic alone.
pub fn impair_tree(
    site: &Site,
    agent: &Agent,
    cpu: Option<usize>,
    mut fate: impl FnMut() -> Option<Duration> + Send + 'static,
) -> Result<Wire> {
    let is_data = |frame: &[u8]| {
        ip::parse(&frame[14..]).is_ok_and(|packet| packet.destination.is_multicast() && packet.protocol.0 == 17)
    };
    let to_host = Box::new(move |frame: &[u8]| if is_data(frame) { fate() } else { Some(Duration::ZERO) });
    let wire = Wire::insert(&site.lab, &agent.router.uplink, &site.backbone, cpu, to_host, unharmed())?;
    Ok(wire)
}

/// Both ends of a TCP connection.
pub struct Connection([TcpStream; 2]);

impl Connection {
    pub fn open(client: &Host, server: &Host, address: Ipv4Addr) -> Result<Self> {
        let listener = server.enter(|| Ok(TcpListener::bind((in_family(server.family, address), 0))?))?;
        let near =
            client.enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, Duration::from_secs(20))?))?;
        let ends = [near, listener.accept()?.0];
        for end in &ends {
            end.set_read_timeout(Some(Duration::from_secs(20)))?;
            end.set_write_timeout(Some(Duration::from_secs(20)))?;
        }
        Ok(Self(ends))
    }

    /// Sends enough each way to need full-size segments, and checks what arrives.
    pub fn exchange(&self) -> Result<()> {
        let data: Vec<u8> = (0..200_000_u32).map(|n| (n % 251) as u8).collect();
        for (mut from, mut to) in [(&self.0[0], &self.0[1]), (&self.0[1], &self.0[0])] {
            let mut received = vec![0; data.len()];
            std::thread::scope(|scope| {
                scope.spawn(|| from.write_all(&data));
                to.read_exact(&mut received)
            })?;
            assert!(received == data);
        }
        Ok(())
    }
}

/// Sends datagrams until one arrives.
#[track_caller]
pub fn reach(from: &Host, to: &Host, address: Ipv4Addr) -> Result<()> {
    let receiver = Receiver::bind(to, SocketAddrV4::new(address, 0))?;
    let (socket, address) = (sender(from)?, receiver.socket.local_addr()?);
    wait_until(&format!("{} reaches {address}", from.name), || {
        let _ = socket.send_to(b"hello", address);
        Ok(!receiver.arrivals().is_empty())
    })
}

/// Runs a program inside a host and returns what it prints.
pub fn execute(host: &Host, line: &str) -> Result<String> {
    let output = host.command("sh")?.args(["-ec", line]).output()?;
    anyhow::ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// Where `cargo xtask setup` unpacks a server, or else on the path.
pub fn program(name: &str) -> std::path::PathBuf {
    let tools = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("tools/usr");
    ["bin", "sbin"].map(|dir| tools.join(dir).join(name)).into_iter().find(|path| path.exists()).unwrap_or(name.into())
}
