//! Daemons that are killed, upgraded or never come back, and their stores.

use std::fs;

use nix::sys::signal::Signal;
use roamcast_wire::registration::{Code, Request};

use crate::colocated::lease;
use crate::observing::get;
use crate::packets::*;
use crate::routes::start_plain;
use crate::strangers::plain;
use crate::support::*;

once_more_in_ipv6! {
    killing_each_role_loses_nothing,
}

scenarios! {
    [(xdp, "xdp", V4)]
    so_it_is_under_every_strategy_and_with_two_interfaces,
    so_it_is_with_a_standby_and_under_pim,
    so_it_is_where_pins_end_with_the_process,
    cleanup_works_there_too,
    an_upgrade_with_other_maps_leaves_no_gap,
    a_replacement_loses_nothing_on_the_slow_path_either,
    a_daemon_in_another_namespace_is_not_replaced,
    what_another_version_has_pinned_stops_no_start,
    a_node_in_a_udp_tunnel_keeps_its_port,
    a_replay_is_still_refused,
    a_damaged_store_is_reported_and_admits_no_replay,
    a_full_disk_is_reported_and_got_over,
    a_store_of_a_later_release_is_left_alone,
}

on_both_paths! {
    cleanup_removes_what_a_dead_daemon_left,
}

/// Two providers, whose feeds are merged, and traffic of every kind in both directions.
fn killing_each_role_loses_nothing(site: &Site) -> Result<()> {
    let ([home, other], foreign) = (agents(site, ""), merging_agent(site, 3, "1s", "")?);
    let members = [Member::at(site, &home, 10, &foreign)?, Member::at(site, &other, 10, &foreign)?];
    let (node, fixed) = (&members[0].node, site.fixed_host(&foreign.router, 50)?);
    let _lag = impair_tree(site, &other, None, || Some(Duration::from_millis(30)))?;
    let (unicast, from_node) = (SocketAddrV4::new(node.address, 6000), group(2));
    let others = [
        Receiver::bind(&node.host, unicast)?,
        Receiver::open(&site.source, from_node)?,
        Receiver::open(&fixed, group(3))?,
    ];
    let streams = [(&site.source, GROUP), (&site.source, unicast), (&node.host, from_node), (&site.source, group(3))]
        .map(|(from, to)| Stream::start(from, to, 500).unwrap());
    await_feeds(&foreign, &["198.18.0.1", "198.18.0.2"])?;
    let receivers =
        members.iter().map(|member| (&member.receiver, &streams[0])).chain(others.iter().zip(&streams[1..]));
    assert_survive(&[&home.daemon, &foreign.daemon, &node.daemon], &receivers.collect::<Vec<_>>());
    await_feeds(&foreign, &["198.18.0.1", "198.18.0.2"])?;
    assert!(foreign.daemon.counter("group_forwarded_packets_total", &["239.1.1.1", site.mode])? > 0);

    for place in [&other, &home] {
        node.move_to(place)?;
        assert_flows(&members[0].receiver, &streams[0]);
    }
    let first = members[0].receiver.follow(&streams[0])?;
    node.daemon.restart(Signal::SIGKILL)?;
    wait_until("it is at home again", || Ok(node.daemon.status()?["location"] == "home"))?;
    assert_whole(&members[0].receiver, &streams[0], first);
    Ok(())
}

/// Kills each daemon in turn, under flows that must stay whole.
#[track_caller]
fn assert_survive(daemons: &[&Daemon], flows: &[(&Receiver, &Stream)]) {
    let firsts: Vec<u32> = flows.iter().map(|(receiver, stream)| receiver.follow(stream).unwrap()).collect();
    for daemon in daemons {
        daemon.restart(Signal::SIGKILL).unwrap();
        flows[0].1.run_for(250).unwrap();
        flows.iter().zip(&firsts).for_each(|((receiver, stream), first)| assert_whole(receiver, stream, *first));
    }
}

fn so_it_is_under_every_strategy_and_with_two_interfaces(site: &Site) -> Result<()> {
    let strategies = ["bidirectional", "remote", "mma", "predictive", "locality"];
    let range = |(n, name)| format!("[[agent.range]]\ngroups = \"239.1.1.{n}\"\nstrategy = \"{name}\"\n");
    let keys =
        format!("{PATIENT}\nscoped-groups = [\"239.1.1.7\"]\n{}", (2..).zip(strategies).map(range).collect::<String>());
    let ([home, first, second], node) = (agents(site, &keys), site.node(1, 10, 2, "home-scope = true")?);
    node.move_to(&home)?;
    let (receivers, neighbour) = (
        [1, 2, 3, 4, 5, 6, 7].map(|n| Receiver::open(&node.host, group(n)).unwrap()),
        site.fixed_host(&home.router, 50)?,
    );
    let streams = [1, 2, 3, 4, 5, 6, 7]
        .map(|n| Stream::start(if n < 7 { &site.source } else { &neighbour }, group(n), 500).unwrap());
    let flows: Vec<_> = receivers.iter().zip(&streams).collect();
    flows.iter().try_for_each(|(receiver, stream)| receiver.follow(stream).map(drop))?;
    node.move_to(&first)?;
    second.daemon.status()?;
    node.ports[1].plug(&second.router.link)?;
    wait_until("it has two bindings", || Ok(home.daemon.show("bindings")?.len() == 2))?;
    assert_survive(&[&node.daemon], &flows);
    assert_eq!(
        second.daemon.counter("registrations_total", &["foreign", "0"])?,
        2,
        "a binding was ended and made again"
    );

    // So that no second feed hides a gap.
    node.ports[1].unplug()?;
    assert_survive(&[&first.daemon, &home.daemon], &flows);
    Ok(())
}

fn so_it_is_with_a_standby_and_under_pim(site: &Site) -> Result<()> {
    let keys = format!(
        "{PATIENT}\nmom = {{ redundancy = \"standby\", standby-timeout = \"200ms\" }}\n{}",
        crate::pim::ROUTING
    );
    let [home, other, foreign] = agents(site, &keys);
    let members = [Member::at(site, &home, 10, &foreign)?, Member::at(site, &other, 10, &foreign)?];
    let stream = Stream::start(&site.source, GROUP, 500)?;
    await_feeds(&foreign, &["198.18.0.1", "198.18.0.2 (standby)"])?;
    assert_survive(&[&home.daemon, &foreign.daemon], &members.each_ref().map(|member| (&member.receiver, &stream)));
    Ok(())
}

fn so_it_is_where_pins_end_with_the_process(site: &Site) -> Result<()> {
    site.lab.use_private_mounts();
    killing_each_role_loses_nothing(site)
}

fn cleanup_works_there_too(site: &Site) -> Result<()> {
    site.lab.use_private_mounts();
    cleanup_removes_what_a_dead_daemon_left(site)
}

fn an_upgrade_with_other_maps_leaves_no_gap(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let member = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 2000)?;
    let first = member.receiver.follow(&stream)?;
    for (agent, mode) in [(&home, "\"xdp\""), (&foreign, "\"tc\"")] {
        let before = pins(&agent.router.host, site)?;
        agent
            .daemon
            .edit(|file| format!("limits = {{ sightings = 1000, groups = 100 }}\n{}", file.replace("\"xdp\"", mode)))?;
        agent.daemon.restart(Signal::SIGUSR2)?;
        let after = pins(&agent.router.host, site)?;
        assert!(before.contains("dedup-1-16384") && after.contains("dedup-1-128"), "{before}{after}");
        assert_eq!((after.matches("dedup").count(), after.contains("xdp")), (1, mode == "\"xdp\""));
    }
    stream.run_for(500)?;
    assert_whole(&member.receiver, &stream, first);
    Ok(())
}

/// At so small an MTU the foreign agent's controller gets every datagram from the kernel.
fn a_replacement_loses_nothing_on_the_slow_path_either(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    let config = format!("dataplane.tunnel-mtu = 1000\n{}", site.agent_config(1, PATIENT));
    let home = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let foreign = site.agent(2, PATIENT)?;
    let member = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::with_bursts(&site.source, GROUP, 1000)?;
    let first = member.receiver.follow(&stream)?;
    foreign.daemon.replace()?;
    wait_until("the slow path is in use", || Ok(foreign.daemon.counter("slow_path_packets_total", &[])? > 0))?;
    assert_whole(&member.receiver, &stream, first);
    Ok(())
}

/// First with the old programs still there to take over from, and then after a stop.
fn what_another_version_has_pinned_stops_no_start(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let (host, stream) = (&agent.router.host, Stream::start(&site.source, GROUP, 1000)?);
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    let pins = pins(host, site)?;
    let pin = |part: &str| pins.lines().find(|line| line.contains(part)).unwrap();
    let (folder, _) = pin("map-totals").rsplit_once('/').unwrap();
    let shell = |line: &str| {
        anyhow::ensure!(host.daemon_command("sh")?.args(["-ec", line]).status()?.success(), "{line}");
        Ok(())
    };
    agent.daemon.process.signal(Signal::SIGKILL)?;
    agent.daemon.process.wait()?;
    let [dedup, totals, drops] = ["map-dedup", "map-totals", "map-drops"].map(pin);
    shell(&format!(
        "ln {totals} {folder}/../other; mv {totals} {dedup}; mkdir {totals}; mv {} {drops}",
        pin("ingress")
    ))?;
    agent.daemon.resume()?;
    agent.daemon.status()?;
    assert_flows(&receiver, &stream);

    assert!(agent.daemon.stop()?.success());
    let names = pins.lines().filter(|line| line.starts_with(&format!("{folder}/")));
    shell(&format!(
        "mkdir {folder}; {}",
        names.map(|pin| format!("ln {folder}/../other {pin}; ")).collect::<String>()
    ))?;
    agent.daemon.resume()?;
    agent.daemon.status()?;
    assert_flows(&Receiver::open(&site.fixed_host(&agent.router, 51)?, GROUP)?, &stream);
    assert_path(site, &agent);
    Ok(())
}

fn pins(host: &Host, site: &Site) -> Result<String> {
    let output = host
        .daemon_command("find")?
        .arg(site.lab.dir().join("run/bpf"))
        .args(["-mindepth", "2", "-type", "f"])
        .output()?;
    Ok(String::from_utf8(output.stdout)?)
}

fn a_node_in_a_udp_tunnel_keeps_its_port(site: &Site) -> Result<()> {
    let ([home], router) = (agents(site, ""), site.router(2)?);
    let member = Member::new(site.node(1, 10, 1, "force-udp = true")?)?;
    home.daemon.status()?;
    lease(&member.node, &router)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = member.receiver.follow(&stream)?;
    home.daemon.restart(Signal::SIGKILL)?;
    member.node.daemon.restart(Signal::SIGKILL)?;
    member.node.await_handoff(0)?;
    assert_whole(&member.receiver, &stream, first);
    Ok(())
}

/// A home agent that has accepted two requests, which are returned, and whose clock alone would admit them again.
fn registered(site: &Site) -> Result<(Agent, Puppet, [Vec<u8>; 2])> {
    let [home] = agents(site, "replay-window = \"15s\"");
    let (puppet, requests) = (Puppet::remote(site, &home)?, [10, 11].map(|node| plain(request(site, node, SOURCE))));
    requests.iter().for_each(|request| assert_eq!(puppet.register(request.clone(), 64).unwrap(), Code::ACCEPTED));
    Ok((home, puppet, requests))
}

#[track_caller]
fn assert_replays(puppet: &Puppet, requests: &[Vec<u8>]) {
    for request in requests {
        assert_eq!(puppet.register(request.clone(), 64).unwrap(), Code::HA_IDENTIFICATION_MISMATCH);
        assert!(Request::parse(request).unwrap().0.id.is_within(Duration::from_secs(15), now()), "its age was enough");
    }
}

fn a_replay_is_still_refused(site: &Site) -> Result<()> {
    let (home, puppet, requests) = registered(site)?;
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        home.daemon.restart(signal)?;
        assert_replays(&puppet, &requests);
        assert_eq!((home.daemon.show("bindings")?.len(), home.daemon.counter("store_failures_total", &[])?), (2, 0));
    }
    Ok(())
}

fn a_damaged_store_is_reported_and_admits_no_replay(site: &Site) -> Result<()> {
    let (home, puppet, requests) = registered(site)?;
    home.daemon.process.signal(Signal::SIGKILL)?;
    home.daemon.process.wait()?;
    let store = home.daemon.state_dir().join("198.18.0.1.store");
    let damaged = fs::read_to_string(&store)?.replace("198.18.1.11", "198.18.1.12");
    fs::write(&store, &damaged)?;
    home.daemon.resume()?;

    let bindings = home.daemon.show("bindings")?;
    assert_eq!((bindings.len(), &bindings[0]["home_address"]), (1, &json!("198.18.1.10")));
    assert!(home.daemon.process.output().contains("198.18.0.1.store is damaged"));
    assert_eq!(fs::read_to_string(store.with_extension("damaged"))?, damaged);
    assert_eq!(home.daemon.counter("store_failures_total", &[])?, 1);
    assert!(!execute(&home.router.host, "ip route")?.contains("198.18.1.11"));
    assert_replays(&puppet, &requests);
    // Nor does the store that it has written since.
    home.daemon.restart(Signal::SIGKILL)?;
    assert_replays(&puppet, &requests);
    assert_eq!(puppet.register(plain(request(site, 11, SOURCE)), 64)?, Code::ACCEPTED);
    Ok(())
}

fn a_full_disk_is_reported_and_got_over(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    let (host, folder) = (router.host.clone(), site.lab.dir().join("agent1.state"));
    let on_its_disk = |line: &str| {
        host.daemon_command("sh")?.args(["-c", line]).env("DISK", &folder).output().map_err(anyhow::Error::from)
    };
    assert!(on_its_disk("mkdir $DISK && mount -t tmpfs -o size=16k disk $DISK")?.status.success());
    let home = site.start(router, "replay-window = \"15s\"")?;
    let puppet = Puppet::remote(site, &home)?;
    assert!(get(&host, "/health")?.starts_with("HTTP/1.1 200"));
    on_its_disk("cat /dev/zero > $DISK/filler")?;

    // More than fits into what is left of the store's page.
    let requests: Vec<Vec<u8>> = (0..40).map(|turn| plain(request(site, 10 + turn % 10, SOURCE))).collect();
    requests.iter().for_each(|request| assert_eq!(puppet.register(request.clone(), 64).unwrap(), Code::ACCEPTED));
    let health = get(&host, "/health")?;
    assert!(health.starts_with("HTTP/1.1 503") && health.contains("No space left on device"), "{health}");
    assert!(home.daemon.process.output().contains("cannot write"));
    home.daemon.restart(Signal::SIGKILL)?;
    assert_replays(&puppet, &requests[38..]);
    assert_eq!(home.daemon.counter("healthy", &[])?, 0);

    on_its_disk("rm $DISK/filler")?;
    wait_until("the store is kept again", || Ok(home.daemon.counter("healthy", &[])? == 1))?;
    let bindings = home.daemon.show("bindings")?.len();
    home.daemon.restart(Signal::SIGKILL)?;
    assert_eq!((home.daemon.show("bindings")?.len(), home.daemon.counter("store_failures_total", &[])?), (bindings, 0));
    Ok(())
}

fn a_store_of_a_later_release_is_left_alone(site: &Site) -> Result<()> {
    let (store, later) = (site.lab.dir().join("agent1.state/198.18.0.1.store"), "843390fa {\"format\":2}\n");
    fs::create_dir(store.parent().unwrap())?;
    fs::write(&store, later)?;
    let [home] = agents(site, "");
    assert!(!home.daemon.process.wait()?.success() && home.daemon.process.output().contains("has format 2"));
    assert!(fs::read_to_string(store)? == later && home.router.host.link("roamcast0").is_err());
    Ok(())
}

fn cleanup_removes_what_a_dead_daemon_left(site: &Site) -> Result<()> {
    let state = |host: &Host| {
        let links = "ip -d -o link | grep -o -E '^[0-9]+: [a-z0-9]+|xdp|allmulti [0-9]+'";
        let rest = "ip -4 -o address; ip route show table all; ip neighbour show nud permanent; ip maddress";
        anyhow::Ok(execute(host, &format!("{links}; {rest}"))? + &pins(host, site)?)
    };
    let router = site.router(1)?;
    let (foreign, before) = (site.agent(2, "")?, state(&router.host)?);
    let home = site.start(router, "")?;
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    receiver.follow(&stream)?;
    let refusal = home.daemon.execute("cleanup")?;
    assert!(!refusal.status.success() && String::from_utf8(refusal.stderr)?.contains("another roamcast"));

    for daemon in [&home.daemon, &node.daemon] {
        daemon.process.signal(Signal::SIGKILL)?;
        daemon.process.wait()?;
    }
    assert_flows(&receiver, &stream);
    for said in ["removed what was left\n", "nothing was left\n"] {
        assert_eq!(String::from_utf8(home.daemon.execute("cleanup")?.stdout)?, said);
        assert_eq!(state(&home.router.host)?, before);
    }
    wait_until("nothing is tunnelled", || {
        let tunnelled = || foreign.daemon.counter("peer_received_packets_total", &[]);
        let before = tunnelled()?;
        stream.run_for(200).and_then(|_| Ok(tunnelled()? == before))
    })?;
    assert!(node.daemon.execute("cleanup")?.status.success());
    let left = state(&node.host)?;
    assert!(!left.contains("198.18") && !left.contains("01:01:01") && !left.contains("bpf"), "{left}");
    Ok(())
}

fn a_daemon_in_another_namespace_is_not_replaced(site: &Site) -> Result<()> {
    let [here, there] = [site.router(1)?, site.router(2)?];
    let daemon = start_plain(site, &there, "")?;
    let before = daemon.status()?["pid"].clone();
    let mut command = here.host.daemon_command(BINARY)?;
    let stranger = Process::spawn(&site.lab, "stranger", command.args(["run", "--replace", "-c"]).arg(&daemon.config))?;
    assert!(!stranger.wait()?.success());
    assert!(stranger.output().contains("in another network namespace"), "{}", stranger.output());
    assert_eq!(daemon.status()?["pid"], before);
    Ok(())
}
