//! A cluster under the faults of its members, of keepalived's link and of etcd.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Instant;

use nix::sys::signal::Signal;
use roamcast_wire::Timestamp;
use roamcast_wire::auth::Security;
use roamcast_wire::registration::{Code, Flags, Reply, Request};

use super::pair::*;
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    the_standby_takes_over_from_a_member_that_is_killed_frozen_or_cut_off,
    two_holders_send_nothing_twice_whichever_of_them_reaches_etcd,
}

scenarios! {
    [(xdp, "xdp", V4)]
    a_second_provider_covers_a_takeover_and_a_captured_registration_is_refused,
    without_a_quorum_streams_and_handoffs_go_on_and_etcd_catches_up,
    a_member_that_was_cut_off_learns_what_its_successor_accepted,
    a_soak_of_faults_ends_with_every_node_served,
}

const NODE: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 10);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Freeze,
    CutOff,
}

impl Fault {
    const ALL: [Self; 3] = [Self::Kill, Self::Freeze, Self::CutOff];

    fn begin(self, machine: &Machine) -> Result<()> {
        match self {
            Self::Kill => machine.daemon.process.signal(Signal::SIGKILL),
            Self::Freeze => machine.daemon.process.signal(Signal::SIGSTOP),
            Self::CutOff => machine.uplink.divert(None),
        }
    }

    fn end(self, site: &Site, machine: &Machine) -> Result<()> {
        match self {
            Self::Kill => machine.daemon.process.wait().and_then(|_| machine.daemon.resume()),
            Self::Freeze => machine.daemon.process.signal(Signal::SIGCONT),
            Self::CutOff => machine.uplink.divert(Some(&site.backbone)),
        }
    }
}

#[track_caller]
fn assert_no_duplicate(receiver: &Receiver) {
    assert_eq!(receiver.reception(0..0), Reception::default());
}

fn the_standby_takes_over_from_a_member_that_is_killed_frozen_or_cut_off(site: &Site) -> Result<()> {
    let pair = Pair::start(site)?;
    let (foreign, member) = visit(site, 2)?;
    let neighbour = site.lab.host("neighbour")?;
    site.lab.connect(&neighbour, "eth0", "198.18.1.50/24", &pair.link)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let unicast = Receiver::bind(&member.node.host, SocketAddrV4::new(NODE, 6000))?;
    let direct = Stream::start(&site.source, SocketAddrV4::new(NODE, 6000), 200)?;
    assert_flows(&member.receiver, &stream);
    reach(&neighbour, &member.node.host, NODE)?;

    for fault in Fault::ALL {
        let [active, standby] = pair.await_calm()?;
        wait_until("the standby has the binding", || Ok(standby.daemon.show("bindings")?.len() == 1))?;
        let tunnelled = standby.daemon.counter("peer_sent_packets_total", &[])?;
        stream.run_for(100)?;
        assert_eq!(standby.daemon.counter("peer_sent_packets_total", &[])?, tunnelled);
        fault.begin(active)?;
        wait_until("the address has moved", || standby.holds_address())?;
        let moved = Instant::now();
        let back = |receiver: &Receiver| {
            wait_for("it is back", || Ok(receiver.first_sent_after(moved).and_then(|arrival| arrival.sent())))
        };
        await_duty(&standby.daemon, "serving")?;
        let bindings = standby.daemon.show("bindings")?;
        let delays = [back(&member.receiver)? - moved, back(&unicast)? - moved];
        println!("{fault:?}: multicast and unicast are back {delays:?} after the address has moved");
        assert_eq!(bindings.len(), 1);
        assert_flows(&member.receiver, &stream);
        assert_flows(&unicast, &direct);
        fault.end(site, active)?;
        pair.await_calm()?;
        reach(&neighbour, &member.node.host, NODE)?;
    }
    assert_flows(&member.receiver, &stream);
    assert_no_duplicate(&member.receiver);
    assert_eq!(member.node.handoffs()?, 1);
    assert_eq!(foreign.daemon.counter("registrations_total", &[])?, 1);
    Ok(())
}

fn a_second_provider_covers_a_takeover_and_a_captured_registration_is_refused(site: &Site) -> Result<()> {
    let pair = Pair::start(site)?;
    let (foreign, other_home) = (off_tree(site, 2)?, site.agent(3, "")?);
    let _other = Member::at(site, &other_home, 10, &foreign)?;
    let member = Member::new(site.node(1, 10, 1, "")?)?;
    member.node.move_to(&foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    wait_until("both provide", || {
        Ok(row(&foreign.daemon, GROUP)?["feeds"].as_array().is_some_and(|feeds| feeds.len() == 2))
    })?;
    let first = member.receiver.follow(&stream)?;

    // A node whose clock is ahead makes a request that stays fresh for long.
    let [active, standby] = pair.await_calm()?;
    active.daemon.node(&format!("add 198.18.1.11 --key {NODE_KEY}"))?;
    let socket = site.source.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    let request = request_from_ahead();
    let ask = || {
        let mut reply = [0; 1500];
        socket.send_to(&request, "198.18.0.1:434")?;
        let len = socket.recv(&mut reply)?;
        anyhow::Ok(Reply::parse(&reply[..len])?.0.code)
    };
    assert_eq!(ask()?, Code::ACCEPTED);
    active.uplink.unplug()?;
    await_duty(&standby.daemon, "serving")?;
    assert_eq!(ask()?, Code::HA_IDENTIFICATION_MISMATCH);
    assert_eq!(standby.daemon.show("bindings")?.len(), 2);
    wait_until("the successor provides", || Ok(standby.daemon.counter("peer_sent_packets_total", &[])? > 200))?;
    assert_whole(&member.receiver, &stream, first);
    Ok(())
}

fn request_from_ahead() -> Vec<u8> {
    let ahead = std::time::UNIX_EPOCH.elapsed().unwrap() + Duration::from_secs(6);
    let request = Request {
        flags: Flags::DECAPSULATES,
        lifetime: 300,
        home_address: [198, 18, 1, 11].into(),
        home_agent: [198, 18, 0, 1].into(),
        care_of: SOURCE.into(),
        id: Timestamp::from_unix(ahead),
        sequence: 0,
        own_address: None,
    };
    request.emit(
        &Default::default(),
        Some(&Security { spi: 256, algorithm: Default::default(), key: vec![0x55; 16].into() }),
    )
}

fn without_a_quorum_streams_and_handoffs_go_on_and_etcd_catches_up(site: &Site) -> Result<()> {
    let mut pair = Pair::start(site)?;
    let (_foreign, member) = visit(site, 2)?;
    let next = off_tree(site, 3)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = member.receiver.follow(&stream)?;

    pair.etcd.members[..2].iter().try_for_each(|member| member.process.signal(Signal::SIGKILL))?;
    for machine in &pair.machines {
        wait_until("/health names etcd", || {
            Ok(health(&machine.host)?.contains("503") && health(&machine.host)?.contains("etcd"))
        })?;
    }
    assert_whole(&member.receiver, &stream, first);
    assert!(pair.machines[0].daemon.node("add 198.18.1.11").unwrap_err().to_string().contains("etcd"));
    member.node.move_to(&next)?;
    let first = member.receiver.follow(&stream)?;

    pair.etcd.members[..2].iter_mut().try_for_each(|member| member.resume(&site.lab))?;
    let [active, standby] = pair.await_calm()?;
    assert!(health(&active.host)?.contains("200 OK"));
    let stored = || etcdctl(site, &pair, "get roamcast/campus/agents/198.18.0.1/node/198.18.1.10");
    wait_until("etcd has the move", || Ok(stored().is_ok_and(|record| record.contains("198.18.0.3"))))?;
    assert_whole(&member.receiver, &stream, first);
    assert!(!etcdctl(site, &pair, "get --prefix roamcast/ | tr -cd '[:print:]'")?.contains("5555"));

    active.daemon.stop()?;
    await_duty(&standby.daemon, "serving")?;
    assert_eq!(standby.daemon.show("bindings")?[0]["care_of"], "198.18.0.3");
    assert_flows(&member.receiver, &stream);
    Ok(())
}

fn health(host: &Host) -> Result<String> {
    let (mut stream, mut text) = (host.enter(|| Ok(TcpStream::connect("127.0.0.1:9434")?))?, String::new());
    stream.write_all(b"GET /health HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut text)?;
    Ok(text)
}

fn etcdctl(site: &Site, pair: &Pair, arguments: &str) -> Result<String> {
    let (dir, program, urls) = (site.lab.dir().display(), program("etcdctl"), pair.etcd.urls().join(","));
    let options = format!("--endpoints {urls} --cacert ca.crt --cert roamcast.crt --key roamcast.key");
    execute(&site.source, &format!("cd {dir}; no_proxy='*' NO_PROXY='*' {} {options} {arguments}", program.display()))
}

fn two_holders_send_nothing_twice_whichever_of_them_reaches_etcd(site: &Site) -> Result<()> {
    let pair = Pair::start(site)?;
    let (_foreign, member) = visit(site, 2)?;
    let fixed = site.lab.host("fixed")?;
    site.lab.connect(&fixed, "eth0", "198.18.1.50/24", &pair.link)?;
    fixed.add_route("0.0.0.0/0", "eth0", Some("198.18.1.1"))?;
    let at_home = Receiver::open(&fixed, GROUP)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let assert_served = || [&member.receiver, &at_home].map(|receiver| assert_flows(receiver, &stream));
    assert_served();

    for blocked in [[false, false], [true, false], [false, true], [true, true]] {
        let machines @ [earlier, later] = pair.await_calm()?;
        println!("of the earlier and the later holder, {blocked:?} are kept from etcd");
        let partition = |is_cut: bool| {
            machines.iter().zip(blocked).try_for_each(|(machine, is_blocked)| {
                is_blocked.then(|| machine.block_etcd(is_cut)).transpose()?;
                machine.deafen(is_cut)
            })
        };
        partition(true)?;
        await_duty(&later.daemon, "serving")?;
        await_duty(&earlier.daemon, "yielding")?;
        assert!(earlier.holds_address()? && later.holds_address()?);
        assert!(health(&earlier.host)?.contains("another member holds"));
        assert_served();
        // Longer than a member waits for etcd before it serves what it holds.
        stream.run_for(2500)?;
        assert_eq!(cluster(&earlier.daemon)?["duty"], "yielding");

        partition(false)?;
        pair.await_calm()?;
        assert_served();
    }
    [&member.receiver, &at_home].into_iter().for_each(assert_no_duplicate);
    Ok(())
}

fn a_member_that_was_cut_off_learns_what_its_successor_accepted(site: &Site) -> Result<()> {
    let pair = Pair::start(site)?;
    let (_foreign, member) = visit(site, 2)?;
    let next = off_tree(site, 3)?;
    let [earlier, later] = pair.await_calm()?;
    Fault::CutOff.begin(earlier)?;
    await_duty(&later.daemon, "serving")?;
    member.node.move_to(&next)?;
    let stored = || etcdctl(site, &pair, "get roamcast/campus/agents/198.18.0.1/node/198.18.1.10");
    wait_until("etcd has the move", || Ok(stored().is_ok_and(|record| record.contains("198.18.0.3"))))?;

    // Neither the successor nor the node is left to tell of it.
    member.node.daemon.process.signal(Signal::SIGKILL)?;
    later.daemon.stop()?;
    wait_until("the successor has let go", || Ok(!later.holds_address()?))?;
    Fault::CutOff.end(site, earlier)?;
    wait_until("it serves, and has the move", || {
        Ok(cluster(&earlier.daemon)?["duty"] == "serving"
            && earlier.daemon.show("bindings")?.iter().any(|binding| binding["care_of"] == "198.18.0.3"))
    })
}

fn a_soak_of_faults_ends_with_every_node_served(site: &Site) -> Result<()> {
    let number = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut rng = fastrand::Rng::with_seed(number("SOAK_SEED", 1));
    let mut pair = Pair::start(site)?;
    let places = [off_tree(site, 2)?, off_tree(site, 3)?];
    pair.machines[1].daemon.node(&format!("add 198.18.1.11 --key {NODE_KEY}"))?;
    let members = [10, 11].map(|number| Member::new(site.node(1, number, 1, "lifetime = \"10s\"").unwrap()).unwrap());
    members.iter().zip(&places).try_for_each(|(member, place)| member.node.move_to(place).map(drop))?;
    let stream = Stream::start(&site.source, GROUP, 500)?;

    for _ in 0..number("SOAK_ROUNDS", 4) {
        let active = usize::from(std::ptr::eq(pair.await_calm()?[0], &pair.machines[1]));
        let (fault, down) = (rng.choice(Fault::ALL).unwrap(), rng.usize(..=2));
        println!("{fault:?}, with {down} members of etcd down");
        pair.etcd.members[..down].iter().try_for_each(|member| member.process.signal(Signal::SIGKILL))?;
        fault.begin(&pair.machines[active])?;
        members[rng.usize(..2)].node.ports[0].plug(&places[rng.usize(..2)].router.link)?;
        await_duty(&pair.machines[1 - active].daemon, "serving")?;
        fault.end(site, &pair.machines[active])?;
        pair.etcd.members[..down].iter_mut().try_for_each(|member| member.resume(&site.lab))?;
    }
    let [active, _] = pair.await_calm()?;
    for member in &members {
        wait_until("the node is registered", || {
            let status = member.node.daemon.status()?;
            Ok(active.daemon.show("bindings")?.iter().any(|binding| {
                binding["home_address"] == status["address"] && binding["care_of"] == status["care_of"][0]
            }))
        })?;
        assert_flows(&member.receiver, &stream);
        reach(&site.source, &member.node.host, member.node.address)?;
    }
    Ok(())
}
