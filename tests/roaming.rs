//! The main job: multicast follows a node.

use etherparse::IpNumber;
use nix::sys::signal::Signal;
use roamcast_wire::Mac;
use socket2::{InterfaceIndexOrAddress, SockRef};

use crate::packets::{captured, header};
use crate::support::*;

on_both_paths! {
    one_copy_serves_all_visitors_and_outlasts_its_providers_last_node,
    a_resigned_provider_forwards_until_its_successor_delivers,
    joins_and_leaves_while_away_take_effect,
    a_registration_is_renewed_and_expires,
    one_agent_is_home_and_foreign_agent_to_a_node,
}

once_more_in_ipv6! {
    a_stream_and_a_connection_follow_a_node,
    a_move_to_a_lagging_feed_repeats_nothing,
    a_move_is_noticed_without_a_change_of_carrier,
}

fn a_stream_and_a_connection_follow_a_node(site: &Site) -> Result<()> {
    let [home, first, second] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &home)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let connection = Connection::open(&site.source, &node.host, node.address)?;
    for place in [&first, &second, &first, &home, &second, &home] {
        node.move_to(place)?;
        let resumed = receiver.follow(&stream)?;
        connection.exchange()?;
        assert_whole(&receiver, &stream, resumed);
        for agent in [&first, &second] {
            let expected = usize::from(agent.router.address == place.router.address);
            wait_until("only the present agent has the visitor", || {
                Ok(agent.daemon.show("visitors")?.len() == expected)
            })?;
        }
    }
    assert_eq!((node.daemon.status()?["location"].as_str(), home.daemon.show("bindings")?), (Some("home"), vec![]));
    [home, first, second].iter().for_each(|agent| assert_path(site, agent));
    Ok(())
}

fn one_copy_serves_all_visitors_and_outlasts_its_providers_last_node(site: &Site) -> Result<()> {
    let [home, other_home, foreign] = agents(site, &format!("{PATIENT}\n{ONE_PROVIDER}"));
    let leaver = Member::at(site, &home, 10, &foreign)?;
    let stayers = [Member::at(site, &other_home, 10, &foreign)?, Member::at(site, &other_home, 11, &foreign)?];
    let on_link = Capture::start(&site.lab, Some(&foreign.router.downlink))?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = stayers[0].receiver.follow(&stream)?.max(stayers[1].receiver.follow(&stream)?);
    assert_flows(&leaver.receiver, &stream);

    let group = row(&foreign.daemon, GROUP)?;
    assert_eq!((&group["providers"], &group["ready"]), (&json!(["198.18.0.1"]), &json!(["198.18.0.2"])));
    wait_until("the other home agent has joined the tree", || {
        Ok(row(&other_home.daemon, GROUP)?["received"].as_u64() > Some(0))
    })?;
    assert_eq!(tunnelled(&other_home)?, 0);
    // The tree brings the group only where it is joined.
    assert_eq!(drops(&foreign.daemon, "no_members")?, 0);
    assert!(tunnelled(&home)? <= u64::from(stream.sent()) + 1);

    leaver.node.move_to(&home)?;
    await_feeds(&foreign, &["198.18.0.2"])?;
    await_idle_tunnels(&home, &stream)?;
    stayers.iter().for_each(|stayer| assert_whole(&stayer.receiver, &stream, first));

    let (sent, delivered) = (stream.stop(), captured(&on_link, IpNumber::UDP));
    let datagrams: Vec<_> =
        delivered.iter().filter(|(_, packet)| header(packet).destination == GROUP.ip().octets()).collect();
    assert!(!datagrams.is_empty() && datagrams.len() <= sent as usize);
    assert!(
        datagrams
            .iter()
            .all(|(to, packet)| *to == Mac::of_group((*GROUP.ip()).into()) && header(packet).time_to_live == 1)
    );
    for agent in [home, other_home, foreign] {
        assert_path(site, &agent);
        assert_eq!(agent.daemon.counter("slow_path_packets_total", &[])?, 0);
    }
    Ok(())
}

fn a_resigned_provider_forwards_until_its_successor_delivers(site: &Site) -> Result<()> {
    use std::sync::atomic::{AtomicBool, Ordering};
    let ([home, other_home], foreign) = (agents(site, ONE_PROVIDER), merging_agent(site, 3, "1s", ONE_PROVIDER)?);
    let grafted = std::sync::Arc::new(AtomicBool::new(false));
    let is_grafted = grafted.clone();
    let _wire = impair_tree(site, &other_home, None, move || {
        is_grafted.load(Ordering::Relaxed).then_some(Duration::from_millis(80))
    })?;
    let (leaver, stayer) = (Member::at(site, &home, 10, &foreign)?, Member::at(site, &other_home, 10, &foreign)?);
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = stayer.receiver.follow(&stream)?;

    leaver.node.move_to(&home)?;
    await_feeds(&foreign, &["198.18.0.1 (resigning)", "198.18.0.2"])?;
    stream.run_for(4000)?;
    await_feeds(&foreign, &["198.18.0.1 (resigning)", "198.18.0.2"])?;
    grafted.store(true, Ordering::Relaxed);
    await_feeds(&foreign, &["198.18.0.2"])?;
    stream.run_for(500)?;
    assert_whole(&stayer.receiver, &stream, first);
    Ok(())
}

fn a_move_to_a_lagging_feed_repeats_nothing(site: &Site) -> Result<()> {
    let [home, far] = agents(site, "strategy = \"remote\"");
    let _wire = impair_tree(site, &far, None, || Some(Duration::from_millis(150)))?;
    let fixed = Receiver::open(&site.fixed_host(&far.router, 50)?, GROUP)?;
    // A busy machine adds to the wire's lag.
    let Member { receiver, node } = Member::new(site.node(1, 10, 1, "[dataplane]\nmax-skew = \"2s\"")?)?;
    node.move_to(&home)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    fixed.follow(&stream)?;
    assert_flows(&receiver, &stream);
    node.move_to(&far)?;
    assert_flows(&receiver, &stream);
    assert!(drops(&node.daemon, "duplicate")? > 0);
    Ok(())
}

fn joins_and_leaves_while_away_take_effect(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let node = site.node(1, 10, 1, "")?;
    home.daemon.status()?;
    node.move_to(&foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let by_name = InterfaceIndexOrAddress::Index(node.host.link("wlan0")?.ifindex);
    for interface in [
        InterfaceIndexOrAddress::Address(Ipv4Addr::UNSPECIFIED),
        InterfaceIndexOrAddress::Address(node.address),
        by_name,
    ] {
        let receiver = Receiver::bind(&node.host, GROUP)?;
        SockRef::from(&receiver.socket).join_multicast_v4_n(GROUP.ip(), &interface)?;
        assert_flows(&receiver, &stream);
        drop(receiver);
        wait_until("the agents forget the group", || {
            Ok(row(&home.daemon, GROUP)?.is_null() && row(&foreign.daemon, GROUP)?.is_null())
        })?;
    }
    await_idle_tunnels(&home, &stream)
}

fn a_registration_is_renewed_and_expires(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "max-lifetime = \"2s\"");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;
    wait_until("it has been renewed thrice", || Ok(home.daemon.counter("registrations_total", &["home", "0"])? >= 4))?;
    assert_whole(&receiver, &stream, first);

    node.daemon.process.signal(Signal::SIGKILL)?;
    wait_until("it has expired", || {
        Ok(home.daemon.show("bindings")?.is_empty() && foreign.daemon.show("visitors")?.is_empty())
    })?;
    await_idle_tunnels(&home, &stream)
}

fn a_move_is_noticed_without_a_change_of_carrier(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &home)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    for (place, location) in [(&foreign, "away"), (&home, "home")] {
        node.ports[0].divert(Some(&place.router.link))?;
        wait_until("the node has noticed", || Ok(node.daemon.status()?["location"] == location))?;
        assert_flows(&receiver, &stream);
    }
    Ok(())
}

fn one_agent_is_home_and_foreign_agent_to_a_node(site: &Site) -> Result<()> {
    let (router, guests) = (site.router(1)?, site.lab.segment("guests", Switch::Plain)?);
    site.lab.connect(&router.host, "eth2", "198.18.101.1/24", &guests)?;
    router.host.sysctl("ipv4/conf/all/rp_filter", "1")?;
    let agent = site.start(router, "[[agent.link]]\ninterface = \"eth2\"\nroles = [\"foreign\"]")?;
    let Member { receiver, node } = Member::at(site, &agent, 10, &agent)?;
    let (stream, connection) =
        (Stream::start(&site.source, GROUP, 1000)?, Connection::open(&site.source, &node.host, node.address)?);

    node.ports[0].plug(&guests)?;
    node.await_handoff(1)?;
    assert_flows(&receiver, &stream);
    connection.exchange()?;
    assert_eq!((agent.daemon.show("bindings")?[0]["tunnel"].as_str(), tunnelled(&agent)?), (Some("local"), 0));

    node.move_to(&agent)?;
    assert_flows(&receiver, &stream);
    connection.exchange()?;
    assert!(agent.daemon.show("visitors")?.is_empty());
    Ok(())
}
