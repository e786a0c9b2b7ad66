//! Hosts that run no node software.

use std::net::UdpSocket;

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    a_host_is_asked_where_it_arrives_and_its_leave_stops_the_group,
    each_listener_gets_a_copy_of_its_own_up_to_a_number,
    locality_holds_the_tree_for_a_host_that_has_fallen_silent,
}

/// Without the mechanisms under test, a move would cost 125 s and a leave 50 s.
fn a_host_is_asked_where_it_arrives_and_its_leave_stops_the_group(site: &Site) -> Result<()> {
    let family = site.lab.family;
    let [first, second, third] = agents(site, &membership(family, "last-member-interval = \"25s\""));
    [&first, &second, &third].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let host = site.lab.host("phone")?;
    let port = site.lab.connect(&host, "wlan0", "198.18.1.50/24", &first.router.link)?;
    host.add_route("0.0.0.0/0", "wlan0", Some("198.18.1.1"))?;
    let (receiver, stream) = (Receiver::open(&host, GROUP)?, Stream::start(&site.source, GROUP, 1000)?);
    assert_flows(&receiver, &stream);
    // Lets the host's repeated reports end.
    stream.run_for(1200)?;

    // It keeps its address, and looks for a neighbour that is not there.
    port.divert(Some(&second.router.link))?;
    sender(&host)?.send_to(b"", socket_in_family(family, SocketAddrV4::new(Ipv4Addr::new(198, 18, 1, 99), 9)))?;
    assert_flows(&receiver, &stream);

    port.divert(Some(&third.router.link))?;
    let (from, to) = family.pick(("0.0.0.0:68", "255.255.255.255:67"), ("[::]:546", "[ff02::1:2]:547"));
    let dhcp = host.enter(|| Ok(UdpSocket::bind(from)?))?;
    dhcp.set_broadcast(true)?;
    dhcp.send_to(&[1; 240], to)?;
    assert_flows(&receiver, &stream);
    let listeners = third.daemon.show("listeners")?;
    assert_eq!((listeners.len(), &listeners[0]["mac"]), (1, &json!(host.link("wlan0")?.mac.unwrap().to_string())));

    // It now has an address of the link, so that its leave counts whenever it comes.
    if family == Family::V4 {
        execute(&host, "ip address flush dev wlan0")?;
        host.add_address("wlan0", "198.18.3.50/24")?;
    }
    drop(receiver);
    wait_until("the group has stopped", || Ok(row(&third.daemon, GROUP)?.is_null()))
}

fn each_listener_gets_a_copy_of_its_own_up_to_a_number(site: &Site) -> Result<()> {
    let (home, router) = (site.agent(1, "")?, site.router(2)?);
    let config = site.agent_config(2, "").replace("roles =", "delivery = \"unicast\"\nunicast-listeners = 2\nroles =");
    let agent = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let visitor = Member::at(site, &home, 10, &agent)?;
    let [one, other, idle] = [50, 51, 52].map(|number| site.fixed_host(&agent.router, number).unwrap());
    let receiver = Receiver::open(&one, GROUP)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let await_outputs = |count: usize| {
        wait_until("the outputs have changed", || {
            Ok(row(&agent.daemon, GROUP)?["outputs"].as_array().is_some_and(|own| own.len() == count))
        })
    };
    await_outputs(2)?;
    let (first, visitors_first) = (receiver.follow(&stream)?, visitor.receiver.follow(&stream)?);
    let overheard = || {
        let capture = Capture::arriving(&idle, "eth0")?;
        stream.run_for(200)?;
        let is_data = |frame: &[u8]| {
            ip::parse(&frame[14..]).is_ok_and(|packet| packet.protocol.0 == 17 && packet.destination.is_multicast())
        };
        anyhow::Ok(capture.frames().iter().filter(|frame| is_data(&frame.bytes)).count())
    };
    assert_eq!(overheard()?, 0);
    assert_path(site, &agent);

    let third = Receiver::open(&other, GROUP)?;
    await_outputs(1)?;
    assert!(overheard()? > 0);
    drop(third);
    await_outputs(2)?;
    assert_whole(&receiver, &stream, first);
    assert_whole(&visitor.receiver, &stream, visitors_first);

    // The link's own source reaches its listeners by itself.
    let local = Receiver::open(&one, group(2))?;
    wait_until("the agent has the group", || Ok(!row(&agent.daemon, group(2))?.is_null()))?;
    assert_flows(&local, &Stream::start(&idle, group(2), 1000)?);
    Ok(())
}

fn locality_holds_the_tree_for_a_host_that_has_fallen_silent(site: &Site) -> Result<()> {
    let timers = ["query-interval = \"1s\"", "query-response-interval = \"200ms\""];
    let timers = timers.map(|key| membership(site.lab.family, key)).join("\n");
    let agent = site.agent(1, &format!("strategy = \"locality\"\nlocality.tree-change-cost = 100000\n{timers}"))?;
    agent.daemon.status()?;
    let host = site.lab.host("phone")?;
    let port = site.lab.connect(&host, "wlan0", "198.18.1.50/24", &agent.router.link)?;
    host.add_route("0.0.0.0/0", "wlan0", Some("198.18.1.1"))?;
    let (receiver, stream) = (Receiver::open(&host, GROUP)?, Stream::start(&site.source, GROUP, 500)?);
    assert_flows(&receiver, &stream);
    let is_held = || anyhow::Ok(row(&agent.daemon, GROUP)?["held_for_s"].is_number());

    port.divert(None)?;
    wait_until("the tree is held", is_held)?;
    port.divert(Some(&agent.router.link))?;
    wait_until("the host is a member again", || Ok(!is_held()?))?;
    assert_flows(&receiver, &stream);
    assert_eq!(agent.daemon.counter("tree_changes_total", &[])?, 1);

    drop(receiver);
    wait_until("a leave is not held", || Ok(row(&agent.daemon, GROUP)?.is_null()))
}
