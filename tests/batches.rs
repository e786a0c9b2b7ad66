//! Fan-out under load, where the kernel batches frames and the outputs keep changing.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};

use etherparse::IpNumber;
use roamcast_wire::extension::Extensions;
use roamcast_wire::peer::{Body, Message, Record};
use roamcast_wire::registration::Code;
use roamcast_wire::{Mac, PORT, SourceFilter, Timestamp};

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    each_endpoint_gets_exactly_its_own_datagrams(alone),
    a_group_has_more_than_a_thousand_outputs(alone),
    a_burst_at_high_fan_out_arrives_whole(alone),
}

scenarios!([(xdp, "xdp", V4)] so_it_does_when_another_cpu_empties_the_ring(alone));

const AGENT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const SINK: &str = "198.18.0.99";
const FAR_PEERS: &str =
    "[[agent.peer]]\naddress = \"198.19.0.0/16\"\nspi = 300\nkey = \"hex:aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\"";

/// A host behind which any number of other agents seem to be.
struct Endpoints {
    socket: UdpSocket,
    capture: Capture,
    _host: Host,
}

impl Endpoints {
    fn new(site: &Site, agent: &Agent) -> Result<Self> {
        let host = Host::new("sink")?;
        site.lab.connect(&host, "eth0", &format!("{SINK}/24"), &site.backbone)?;
        agent.router.host.add_route("198.19.0.0/16", "eth0", Some(SINK))?;
        agent.daemon.status()?;
        Ok(Self { socket: sender(&host)?, capture: Capture::arriving(&host, "eth0")?, _host: host })
    }

    fn tell(&self, from: Ipv4Addr, record: Record) -> Result<()> {
        let message = Message {
            from: from.into(),
            to: AGENT.into(),
            incarnation: Timestamp(1),
            id: now(),
            body: Body::Update(vec![record]),
        };
        self.socket.send_to(&message.emit(&peer_security()), (AGENT, PORT))?;
        Ok(())
    }

    fn subscribe(&self, from: Ipv4Addr, group: SocketAddrV4) -> Result<()> {
        self.tell(
            from,
            Record::Subscribe {
                group: (*group.ip()).into(),
                filter: SourceFilter::ANY,
                forward: true,
                callback: true,
                lifetime: 300,
            },
        )
    }

    /// The numbers that each endpoint got, by the datagrams' own destination.
    fn received(&self) -> BTreeMap<(Ipv4Addr, Ipv4Addr), Vec<u32>> {
        let mut received = BTreeMap::<_, Vec<u32>>::new();
        for (_, packet) in captured(&self.capture, IpNumber::IPV4) {
            let inner = ip::parse(&packet).unwrap().payload;
            let key = (header(&packet).destination.into(), header(inner).destination.into());
            received.entry(key).or_default().push(u32::from_be_bytes(inner[28..32].try_into().unwrap()));
        }
        received
    }
}

/// A NIC has one behind its ring, for what TC sends at once.
fn add_queue(agent: &Agent) -> Result<()> {
    Ok(agent.router.host.netlink().add_queue("eth0", 4096)?)
}

fn endpoint(n: u16) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 19, 0, 0).to_bits() + u32::from(n))
}

fn await_outputs(agent: &Agent, group: SocketAddrV4, outputs: usize) -> Result<()> {
    wait_until("the outputs are there", || {
        Ok(row(&agent.daemon, group)?["outputs"].as_array().map(Vec::len) == Some(outputs))
    })
}

fn await_next_hops(agent: &Agent) -> Result<()> {
    wait_until("the next hops are resolved", || {
        Ok(agent.daemon.show("peers")?.iter().all(|peer| !peer["next_hop"].is_null()))
    })
}

/// How often the thread that polls an interface has gone to sleep.
fn polls(interface: &str) -> Result<u64> {
    let statuses =
        std::fs::read_dir("/proc")?.filter_map(|entry| std::fs::read_to_string(entry.ok()?.path().join("status")).ok());
    let mut own = statuses.filter(|status| status.starts_with(&format!("Name:\tnapi/{interface}-")));
    let status = own.next().ok_or(anyhow::anyhow!("the NAPI thread of {interface} is not to be seen"))?;
    Ok(status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")).unwrap().trim().parse()?)
}

/// All of it arrives on the uplink. Tunnels leave by the same device, and the rest by the link.
fn each_endpoint_gets_exactly_its_own_datagrams(site: &Site) -> Result<()> {
    const ROUNDS: u32 = 3000;
    let [agent, other] = [site.agent(1, FAR_PEERS)?, site.agent(2, "")?];
    let endpoints = Endpoints::new(site, &agent)?;
    add_queue(&agent)?;
    let subscribers = [(group(2), 1..=5), (group(3), 4..=6), (group(4), 7..=7)];
    for (group, numbers) in subscribers.clone() {
        numbers.clone().try_for_each(|n| endpoints.subscribe(endpoint(n), group))?;
        await_outputs(&agent, group, numbers.count())?;
    }
    // A node that is away, a visitor with a tunnelled group, and a fixed member of a group that is also tunnelled on.
    let (away, care_of) = (Ipv4Addr::new(198, 18, 1, 10), Ipv4Addr::new(198, 18, 0, 99));
    let extensions = Extensions { groups: Some([].into()), ..Default::default() };
    assert_eq!(
        Puppet::remote(site, &agent)?.register(signed(&request(site, 10, care_of), &extensions), 64)?,
        Code::ACCEPTED
    );
    let visitor = Member::at(site, &other, 10, &agent)?;
    let to_visitor = SocketAddrV4::new(visitor.node.address, 6000);
    let (unicast, fixed) = (
        Receiver::open(&visitor.node.host, to_visitor)?,
        Receiver::open(&site.fixed_host(&agent.router, 50)?, group(2))?,
    );
    await_outputs(&agent, group(2), 6)?;
    await_feeds(&agent, &["198.18.0.2"])?;
    await_next_hops(&agent)?;

    // Under a name of its own, by which its thread can be found. NAPI runs only with XDP or GRO.
    let name = format!("b{}", std::process::id());
    agent.router.host.enter(|| {
        Ok(roamcast_linux::device::set_offload("eth0", roamcast_linux::device::Offload::GenericReceive, true)?)
    })?;
    site.lab.switches.enter(|| {
        Ok(roamcast_linux::device::set_offload(
            &agent.router.uplink.name,
            roamcast_linux::device::Offload::TransmitChecksum,
            false,
        )?)
    })?;
    agent.daemon.process.signal(nix::sys::signal::Signal::SIGSTOP)?;
    agent.router.host.change("eth0", LinkChange::Name(&name))?;
    site.lab.thread_napi(&agent.router.host, &name)?;
    agent.router.host.change(&name, LinkChange::Name("eth0"))?;
    agent.daemon.process.signal(nix::sys::signal::Signal::SIGCONT)?;
    agent.daemon.status()?;

    let (injector, to, done) =
        (Injector::on(&site.source, "eth0")?, mac(&agent.router.host, "eth0"), AtomicBool::new(false));
    let round = |n: u32| {
        let datagram = |to: SocketAddrV4| udp(SOURCE, to, &n.to_be_bytes(), |_| {});
        let tunnelled = |to: SocketAddrV4| ip::encapsulate(other.router.address.into(), AGENT.into(), &datagram(to));
        let multicast = |group: SocketAddrV4| (Mac::of_group((*group.ip()).into()), datagram(group));
        let unicast =
            [datagram(SocketAddrV4::new(away, 1)), tunnelled(GROUP), tunnelled(to_visitor)].map(|packet| (to, packet));
        let mut packets = [unicast, [2, 3, 4].map(|n| multicast(group(n)))].concat();
        fastrand::Rng::with_seed(n.into()).shuffle(&mut packets);
        packets
    };
    let polls_before = polls(&name)?;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for turn in (0..100_000_u32).take_while(|_| !done.load(Ordering::Relaxed)) {
                let (from, group) = (endpoint(20 + (turn % 3) as u16), group(2 + (turn % 3) as u8));
                let unsubscribe = Record::Unsubscribe { group: (*group.ip()).into() };
                if turn % 2 == 0 { endpoints.subscribe(from, group) } else { endpoints.tell(from, unsubscribe) }
                    .unwrap();
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let sent = (0..ROUNDS).step_by(5).try_for_each(|first| {
            (first..first + 5)
                .flat_map(round)
                .collect::<Vec<_>>()
                .iter()
                .try_for_each(|(to, packet)| injector.packet(*to, packet))?;
            // No more than the rings hold.
            wait_until("the burst is through", || Ok(unicast.arrivals().len() as u32 >= first + 5))
        });
        done.store(true, Ordering::Relaxed);
        sent
    })?;
    let polls = polls(&name)? - polls_before;
    println!("{} frames in {polls} polls", 6 * ROUNDS);
    assert!(polls < u64::from(6 * ROUNDS) / 2, "the frames did not come in batches");

    let all: Vec<u32> = (0..ROUNDS).collect();
    let mut expected: BTreeMap<_, _> = subscribers
        .into_iter()
        .flat_map(|(group, numbers)| numbers.map(move |n| (endpoint(n), *group.ip())))
        .map(|key| (key, &all))
        .collect();
    expected.insert((care_of, away), &all);
    wait_until("the last has arrived", || {
        Ok(expected.keys().all(|key| endpoints.received().get(key).is_some_and(|got| got.contains(&(ROUNDS - 1)))))
    })?;
    let mut received = endpoints.received();
    for turn in 0..3 {
        let got = received.remove(&(endpoint(20 + turn), *group(2 + turn as u8).ip())).unwrap();
        assert!(got.len() < all.len() && got.is_sorted_by(|a, b| a < b), "a changing endpoint got {got:?}");
    }
    assert!(
        received.iter().eq(expected.iter().map(|(key, all)| (key, *all))),
        "{:?}",
        received.iter().map(|(key, got)| (key, got.len())).collect::<Vec<_>>()
    );
    for receiver in [&visitor.receiver, &unicast, &fixed] {
        wait_until("the last has arrived", || Ok(receiver.arrivals().len() >= all.len()))?;
        assert_eq!(receiver.reception(0..ROUNDS), Reception::default());
    }
    assert_path(site, &agent);
    Ok(())
}

fn a_group_has_more_than_a_thousand_outputs(site: &Site) -> Result<()> {
    const OUTPUTS: u16 = 1100;
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::new(site, &agent)?;
    add_queue(&agent)?;
    for n in 1..=OUTPUTS {
        endpoints.subscribe(endpoint(n), GROUP)?;
        if n % 100 == 0 {
            await_outputs(&agent, GROUP, n.into())?;
        }
    }
    await_next_hops(&agent)?;
    let injector = Injector::on(&site.source, "eth0")?;
    injector.packet(mac(&agent.router.host, "eth0"), &udp(SOURCE, GROUP, &7_u32.to_be_bytes(), |_| {}))?;

    wait_until("every endpoint has its copy", || Ok(endpoints.received().len() == usize::from(OUTPUTS)))?;
    assert!(endpoints.received().values().all(|got| got == &[7]));
    assert_eq!(row(&agent.daemon, GROUP)?["path"], "tc");
    Ok(())
}

/// One call sends all the datagrams, so they reach the agent back to back, as a video frame's might.
fn send_burst(socket: &UdpSocket, numbers: std::ops::Range<u32>, len: usize) -> Result<()> {
    nix::sys::socket::setsockopt(socket, nix::sys::socket::sockopt::UdpGsoSegment, &(len as i32))?;
    let frame: Vec<u8> = numbers.flat_map(|n| [&n.to_be_bytes()[..], &vec![0; len - 4]].concat()).collect();
    socket.send_to(&frame, GROUP)?;
    Ok(())
}

fn a_burst_at_high_fan_out_arrives_whole(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::new(site, &agent)?;
    if site.mode == "tc" {
        add_queue(&agent)?;
    }
    (1..=64).try_for_each(|n| endpoints.subscribe(endpoint(n), GROUP))?;
    await_outputs(&agent, GROUP, 64)?;
    await_next_hops(&agent)?;
    let socket = sender(&site.source)?;
    // The kernel hands TC the end of a long burst during the poll, and that of a short one only after it. The
    // third takes two polls.
    let all = [(1, 0..32_u32, 1200), (2, 32..38, 1200), (3, 38..138, 400)];
    for (bursts, numbers, len) in all.into_iter().take(if site.mode == "xdp" { 3 } else { 2 }) {
        send_burst(&socket, numbers.clone(), len)?;
        let copies = || endpoints.received().values().map(Vec::len).sum::<usize>();
        wait_until("every copy has come", || Ok(copies() >= numbers.end as usize * 64))?;
        for got in endpoints.received().into_values() {
            assert_eq!(got, Vec::from_iter(0..numbers.end));
        }
        let by_xdp = agent.daemon.counter("forwarded_packets_total", &["xdp"])?;
        assert_eq!(
            (by_xdp, drops(&agent.daemon, "transmit_failed")?),
            (if site.mode == "xdp" { 3 * bursts } else { 0 }, 0)
        );
    }
    Ok(())
}

/// Which CPU runs the far end's thread is the scheduler's choice, so bursts are sent until one has met a full ring.
fn so_it_does_when_another_cpu_empties_the_ring(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    let endpoints = Endpoints::new(site, &agent)?;
    (1..=64).try_for_each(|n| endpoints.subscribe(endpoint(n), GROUP))?;
    await_outputs(&agent, GROUP, 64)?;
    await_next_hops(&agent)?;
    site.lab.thread_napi(&site.lab.switches, &agent.router.uplink.name)?;
    // Each makes the far end slower.
    let _captures =
        (0..8).map(|_| Capture::start(&site.lab, Some(&agent.router.uplink))).collect::<Result<Vec<_>>>()?;
    let socket = sender(&site.source)?;
    let refusals = || agent.daemon.counter("interface_transmit_drops_total", &[]);
    let mut numbers = 0..0;
    wait_until("a burst has met a full ring and arrived whole", || {
        numbers = numbers.end..numbers.end + 32;
        let before = refusals()?;
        endpoints.capture.frames().clear();
        send_burst(&socket, numbers.clone(), 1200)?;
        let copies = || endpoints.received().values().map(Vec::len).sum::<usize>() as u64;
        wait_until("every copy has come or was refused", || Ok(refusals()? - before + copies() >= 32 * 64))?;
        let is_refused = refusals()? > before;
        Ok(is_refused && endpoints.received().into_values().eq(vec![Vec::from_iter(numbers.clone()); 64]))
    })
}
