//! A node whose link breaks before it has the next one, under 20 Mbit/s of full-size datagrams.

use nix::sys::signal::Signal;
use roamcast_lab::topology::Segment;
use roamcast_lab::traffic::Arrival;
use roamcast_wire::auth::{Between, Security};
use roamcast_wire::replay::{Body, Message, Start};
use roamcast_wire::{PORT, kind};

use crate::packets::{node_security, now, peer_security};
use crate::support::*;

once_more_in_ipv6! {
    nothing_is_lost_under_any_strategy,
}

scenarios! {
    [(xdp, "xdp", V4), (xdp_ipv6, "xdp", V6)]
    a_colocated_node_loses_nothing,
    the_previous_agent_stands_in_for_a_home_agent_that_has_restarted,
}

scenarios! {
    [(xdp, "xdp", V4)]
    a_second_move_and_dying_agents_cost_nothing,
    datagrams_may_be_cut_for_a_narrow_link_or_a_udp_tunnel,
    a_source_on_the_nodes_own_link_causes_no_duplicate_at_a_reload,
    a_longer_outage_gets_the_latest_part_and_is_counted,
    the_limit_shortens_the_history_and_spares_the_stream,
    a_frozen_controller_does_not_hold_the_stream_up,
    only_the_node_gets_a_replay_of_its_own_groups_at_its_own_address,
}

const RATE: u32 = 1667;
/// In datagrams: 300 ms.
const OUTAGE: u32 = RATE * 3 / 10;
/// Longer than the outages here, however busy the machine is.
const REPLAY: &str = "replay = \"3s\"";

struct Roamer {
    member: Member,
    stream: Stream,
    /// The first datagram that it has had.
    first: u32,
}

impl Roamer {
    /// A node of the first agent's.
    fn at(site: &Site, home: &Agent, place: &Agent, keys: &str) -> Result<Self> {
        let member = Member::new(site.node(1, 10, 1, keys)?)?;
        site.lab.receive_on_one_cpu(&member.node.host, "wlan0")?;
        home.daemon.status()?;
        member.node.move_to(place)?;
        let stream = Stream::full_size(&site.source, GROUP, RATE)?;
        let first = member.receiver.follow(&stream)?;
        wait_until("the home agent records", || Ok(history(&home.daemon)?["held_datagrams"].as_u64() > Some(100)))?;
        Ok(Self { member, stream, first })
    }

    fn lose_link(&self, datagrams: u32) -> Result<()> {
        self.member.node.ports[0].unplug()?;
        self.stream.run_for(datagrams).map(drop)
    }

    /// Returns once the stream is live on the link.
    fn arrive(&self, link: &Segment) -> Result<()> {
        self.member.node.move_onto(link)?;
        self.await_live()
    }

    fn await_live(&self) -> Result<()> {
        self.member.receiver.follow(&self.stream)?;
        wait_until("the replay is over", || Ok(history(&self.member.node.daemon)?["state"] == "live"))?;
        self.member.receiver.follow(&self.stream).map(drop)
    }

    /// The numbers on either side of each place where the socket's datagrams are not consecutive.
    fn breaks(&self) -> Vec<(u32, u32)> {
        let numbers: Vec<u32> = self.member.receiver.arrivals().iter().filter_map(Arrival::number).collect();
        let pairs = numbers.windows(2).map(|pair| (pair[0], pair[1]));
        pairs.filter(|(last, next)| *last >= self.first && last + 1 != *next).collect()
    }

    #[track_caller]
    fn assert_unbroken(&self) -> Result<()> {
        assert_eq!((self.breaks(), self.gaps()?), (vec![], 0));
        Ok(())
    }

    fn gaps(&self) -> Result<u64> {
        self.member.node.daemon.counter("replay_gaps_total", &[])
    }
}

/// The group's row in `show replay`, or null.
fn history(daemon: &Daemon) -> Result<Value> {
    Ok(daemon.show("replay")?.pop().unwrap_or_default())
}

fn replayed(daemon: &Daemon) -> Result<u64> {
    daemon.counter("replayed_packets_total", &[])
}

fn nothing_is_lost_under_any_strategy(site: &Site) -> Result<()> {
    let names = ["mom", "mom", "mma", "bidirectional", "locality", "remote", "predictive"];
    let agents = (1..).zip(names).map(|(number, name)| site.agent(number, &format!("strategy = \"{name}\"")));
    let agents: Vec<Agent> = agents.collect::<Result<_>>()?;
    agents.iter().try_for_each(|agent| site.lab.receive_on_one_cpu(&agent.router.host, "eth0"))?;
    let home = &agents[0];
    let roamer = Roamer::at(site, home, home, REPLAY)?;
    let other = site.fixed_host(&agents[5].router, 50)?;
    let listener = Receiver::open(&other, GROUP)?;
    let listening_since = listener.follow(&roamer.stream)?;
    let overheard = Capture::arriving(&other, "eth0")?;
    let stops = [1, 1, 2, 3, 4, 5, 5, 6, 0, 0];
    for stop in stops {
        agents[stop].daemon.status()?;
        roamer.lose_link(OUTAGE)?;
        roamer.arrive(&agents[stop].router.link)?;
        assert_eq!(roamer.breaks(), [], "at stop {stop}");
    }
    roamer.assert_unbroken()?;
    let missed = u64::from(OUTAGE - 50) * stops.len() as u64;
    assert!(replayed(&roamer.member.node.daemon)? >= missed && replayed(&home.daemon)? >= missed);
    assert_path(site, home);

    assert_whole(&listener, &roamer.stream, listening_since);
    let is_replay = |frame: &[u8]| {
        let udp = ip::parse(&frame[14..]).ok().filter(|packet| packet.payload.starts_with(&PORT.to_be_bytes()));
        udp.is_some_and(|packet| kind::is_replay(&packet.payload[8..]))
    };
    assert!(!overheard.frames().iter().any(|frame| frame.bytes[0] & 1 != 0 && is_replay(&frame.bytes)));
    Ok(())
}

fn a_colocated_node_loses_nothing(site: &Site) -> Result<()> {
    let [home] = agents(site, "");
    let (router, _advertisements) = match site.lab.family {
        Family::V4 => (site.router(2)?, None),
        Family::V6 => crate::ipv6::plain_router(site, 2).map(|(router, sender)| (router, Some(sender)))?,
    };
    let roamer = Roamer::at(site, &home, &home, REPLAY)?;
    let node = &roamer.member.node;
    roamer.lose_link(OUTAGE)?;
    match site.lab.family {
        Family::V4 => crate::colocated::lease(node, &router)?,
        Family::V6 => drop(node.move_onto(&router.link)?),
    }
    roamer.await_live()?;
    assert_eq!(home.daemon.show("bindings")?[0]["tunnel"], "co-located");
    for link in [&router.link, &home.router.link] {
        roamer.lose_link(OUTAGE)?;
        roamer.arrive(link)?;
    }
    roamer.assert_unbroken()
}

fn the_previous_agent_stands_in_for_a_home_agent_that_has_restarted(site: &Site) -> Result<()> {
    let [home, first, second] = agents(site, PATIENT);
    let roamer = Roamer::at(site, &home, &first, "replay = \"10s\"")?;
    second.daemon.status()?;
    roamer.lose_link(OUTAGE)?;
    home.daemon.restart(Signal::SIGKILL)?;
    roamer.arrive(&second.router.link)?;
    assert!(replayed(&first.daemon)? >= u64::from(OUTAGE));
    roamer.assert_unbroken()
}

fn a_second_move_and_dying_agents_cost_nothing(site: &Site) -> Result<()> {
    let [home, provider, first, second, third] = agents(site, "");
    let _other = Member::at(site, &provider, 10, &first)?;
    let roamer = Roamer::at(site, &home, &first, REPLAY)?;
    await_feeds(&first, &["198.18.0.1", "198.18.0.2"])?;
    third.daemon.status()?;
    roamer.lose_link(RATE / 2)?;
    [&provider, &first].iter().try_for_each(|agent| agent.router.uplink.divert(None))?;
    roamer.stream.run_for(RATE)?;

    let before = roamer.member.receiver.arrivals().len();
    roamer.member.node.ports[0].plug(&second.router.link)?;
    wait_until("the replay has begun", || Ok(roamer.member.receiver.arrivals().len() > before))?;
    roamer.lose_link(OUTAGE)?;
    let reached = roamer.member.receiver.arrivals().len() - before;
    assert!(reached < (RATE + RATE / 2) as usize, "the replay was over before the second move");
    roamer.arrive(&third.router.link)?;
    roamer.assert_unbroken()
}

fn datagrams_may_be_cut_for_a_narrow_link_or_a_udp_tunnel(site: &Site) -> Result<()> {
    let [home, narrow] = agents(site, "");
    let router = site.router(3)?;
    narrow.router.host.change("eth1", LinkChange::Mtu(1400))?;
    let roamer = Roamer::at(site, &home, &narrow, &format!("{REPLAY}\nforce-udp = true"))?;
    roamer.lose_link(OUTAGE)?;
    roamer.arrive(&narrow.router.link)?;
    roamer.lose_link(OUTAGE)?;
    crate::colocated::lease(&roamer.member.node, &router)?;
    roamer.await_live()?;
    assert_eq!(home.daemon.show("bindings")?[0]["tunnel"], "udp");
    roamer.lose_link(OUTAGE)?;
    roamer.arrive(&router.link)?;
    roamer.assert_unbroken()
}

/// The source leaves its checksums to a NIC that it does not have, as a virtual machine does.
fn a_source_on_the_nodes_own_link_causes_no_duplicate_at_a_reload(site: &Site) -> Result<()> {
    let [home] = agents(site, "");
    let member = Member::new(site.node(1, 10, 1, REPLAY)?)?;
    site.lab.receive_on_one_cpu(&member.node.host, "wlan0")?;
    member.node.move_to(&home)?;
    let source = site.fixed_host(&home.router, 50)?;
    execute(&source, "ethtool -K eth0 tx on")?;
    let stream = Stream::full_size(&source, GROUP, RATE)?;
    let roamer = Roamer { first: member.receiver.follow(&stream)?, member, stream };
    roamer.stream.run_for(OUTAGE)?;
    assert!(roamer.member.node.daemon.execute("reload")?.status.success());
    wait_until("the node records again", || Ok(history(&roamer.member.node.daemon)?["state"] == "live"))?;
    roamer.stream.run_for(OUTAGE)?;
    roamer.lose_link(OUTAGE)?;
    roamer.arrive(&home.router.link)?;
    roamer.assert_unbroken()
}

fn a_longer_outage_gets_the_latest_part_and_is_counted(site: &Site) -> Result<()> {
    let [home, first, second] = agents(site, "");
    let roamer = Roamer::at(site, &home, &first, "replay = \"500ms\"")?;
    second.daemon.status()?;
    roamer.lose_link(2 * RATE)?;
    let link_up = roamer.member.node.move_onto(&second.router.link)?;
    roamer.await_live()?;
    let [(_, next)] = roamer.breaks()[..] else { panic!("{:?}", roamer.breaks()) };
    let resumed = roamer.member.receiver.arrivals().iter().find(|own| own.number() == Some(next)).unwrap().sent();
    let reach = link_up - resumed.unwrap();
    assert!((250..750).contains(&reach.as_millis()), "the replay went back {reach:?}");
    assert_eq!((roamer.gaps()?, &history(&roamer.member.node.daemon)?["gaps"]), (1, &json!(1)));
    Ok(())
}

fn the_limit_shortens_the_history_and_spares_the_stream(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    let config = format!("limits.history = \"1MiB\"\n{}", site.agent_config(1, ""));
    let home = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let roamer = Roamer::at(site, &home, &home, REPLAY)?;
    wait_until("the history is full", || Ok(home.daemon.counter("history_missed_packets_total", &["evicted"])? > 500))?;
    assert!((1_000_000..=1 << 20).contains(&home.daemon.counter("history_bytes", &["239.1.1.1"])?));
    roamer.assert_unbroken()?;

    roamer.lose_link(RATE)?;
    roamer.arrive(&home.router.link)?;
    let breaks = roamer.breaks();
    assert!(!breaks.is_empty() && breaks.iter().all(|(last, next)| last < next), "{breaks:?}");
    assert_eq!((roamer.gaps()?, home.daemon.counter("replay_gaps_total", &[])?), (1, 1));
    Ok(())
}

/// The home agent's ring overflows, and the node's programs stop diverting.
fn a_frozen_controller_does_not_hold_the_stream_up(site: &Site) -> Result<()> {
    let [home] = agents(site, "");
    let roamer = Roamer::at(site, &home, &home, REPLAY)?;
    let Member { receiver, node } = &roamer.member;
    home.daemon.process.signal(Signal::SIGSTOP)?;
    roamer.stream.run_for(4 * RATE)?;
    roamer.assert_unbroken()?;

    node.ports[0].unplug()?;
    wait_until("the node knows of the outage", || Ok(history(&node.daemon)?["state"] == "interrupted"))?;
    node.daemon.process.signal(Signal::SIGSTOP)?;
    node.ports[0].plug(&home.router.link)?;
    receiver.follow(&roamer.stream)?;

    home.daemon.process.signal(Signal::SIGCONT)?;
    assert!(home.daemon.counter("history_missed_packets_total", &["unrecorded"])? > 0);
    Ok(())
}

/// The requests come from the source's host, which is not the node.
fn only_the_node_gets_a_replay_of_its_own_groups_at_its_own_address(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let roamer = Roamer::at(site, &home, &foreign, REPLAY)?;
    let socket = Receiver::bind(&site.source, SocketAddrV4::new(SOURCE, 0))?;
    let request = |group: SocketAddrV4, security: Security| {
        let holder = home.router.address.into();
        let start =
            Start { holder, earliest: -1_000_000, stopped: 0, only_whole: false, other_sources: true, places: vec![] };
        let (node, group) = (roamer.member.node.address.into(), (*group.ip()).into());
        Message { replay: now(), node, group, body: Body::Start(start) }.emit(&security, Between::MobileHome)
    };
    let send = |request: &[u8]| socket.socket.send_to(request, (home.router.address, PORT));
    let assert_refused = |request: &[u8], reason: &str| {
        let rejected = || home.daemon.counter("rejected_messages_total", &[reason]);
        let before = rejected()?;
        send(request)?;
        wait_until(&format!("it is rejected for {reason}"), || Ok(rejected()? > before))
    };
    let before = replayed(&home.daemon)?;
    assert_refused(&request(GROUP, peer_security()), "authentication")?;
    assert_refused(&request(group(2), node_security()), "refused")?;
    assert_eq!(replayed(&home.daemon)?, before);

    let genuine = request(GROUP, node_security());
    send(&genuine)?;
    wait_until("the history is replayed", || Ok(replayed(&home.daemon)? >= before + 100))?;
    assert_refused(&genuine, "replay")?;
    assert_eq!(socket.arrivals().len(), 0);
    roamer.assert_unbroken()
}
