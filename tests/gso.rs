//! GSO packets: several datagrams behind one header, as segmentation and receive offload make them.

use crate::bursts::*;
use crate::fragments::{PROBES, assert_no_slow_path};
use crate::support::*;

scenarios! {
    [(tc, "tc", V4), (tc_ipv6, "tc", V6)]
    merged_feeds_agree_whoever_splits,
}

scenarios! {
    [(tc, "tc", V4)]
    a_node_sends_them_and_gets_unicast_ones_once_by_two_bindings,
}

/// Has a veth pass them on whole.
fn offload(host: &Host, interface: &str) -> Result<()> {
    execute(host, &format!("ethtool -K {interface} tx on")).map(drop)
}

/// GSO packets of short and of full-size datagrams, with single ones between. Returns how many datagrams that was.
fn send_mixed(bursts: &Bursts, family: Family) -> Result<u32> {
    roamcast_lab::pin(0);
    let mut sent = 0;
    for (count, len) in [(10, 200), (1, 50), (20, filling(family, 1400)), (1, 200), (POLL, 100)] {
        bursts.send(sent..sent + count, len)?;
        sent += count;
    }
    Ok(sent)
}

#[track_caller]
fn assert_each_once(receiver: &Receiver, count: u32) -> Result<()> {
    wait_until("all have come", || Ok(receiver.arrivals().len() >= count as usize))?;
    let mut numbers = numbers(receiver);
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..count));
    Ok(())
}

/// The first provider gets them whole, and the second split. The foreign agent's receive offload joins some again.
fn merged_feeds_agree_whoever_splits(site: &Site) -> Result<()> {
    site.lab.use_veths();
    let router = site.router(1)?;
    let config = format!("dataplane.tunnel-mtu = 1400\n{}", site.agent_config(1, ""));
    let whole = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let [split, foreign] = [2, 3].map(|number| site.agent(number, "").unwrap());
    offload(&site.source, "eth0")?;
    execute(&foreign.router.host, "ethtool -K eth0 gro on rx-udp-gro-forwarding on")?;
    for agent in [&split, &foreign] {
        execute(&site.lab.switches, &format!("ethtool -K {} tx off", agent.router.uplink.name))?;
    }
    let members = [Member::at(site, &whole, 10, &foreign)?, Member::at(site, &split, 10, &foreign)?];
    let neighbour = Receiver::open(&site.fixed_host(&whole.router, 50)?, PROBES)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    await_feeds(&foreign, &["198.18.0.1", "198.18.0.2"])?;
    await_drops(&foreign.daemon, "duplicate", 100)?;
    wait_until("the link has the group", || Ok(row(&whole.daemon, GROUP)?["outputs"].to_string().contains("eth1")))?;
    stream.stop();
    let receiver = Receiver::open(&members[0].node.host, PROBES)?;
    let merged = || anyhow::Ok(drops(&foreign.daemon, "duplicate")? + drops(&foreign.daemon, "feed_warming")?);
    let received = || anyhow::Ok(row(&whole.daemon, GROUP)?["received"].as_u64().unwrap());
    let (merged_before, received_before) = (merged()?, received()?);

    let sent = send_mixed(&Bursts::new(&site.source, PROBES)?, site.lab.family)?;
    wait_until("the second copy of each is dropped", || Ok(merged()? >= merged_before + u64::from(sent)))?;
    assert_each_once(&receiver, sent)?;
    assert_each_once(&neighbour, sent)?;
    assert!(is_increasing(&numbers(&neighbour)));
    assert_eq!(received()?, received_before + u64::from(sent));
    assert_no_slow_path([&whole.daemon, &foreign.daemon]);
    Ok(())
}

fn a_node_sends_them_and_gets_unicast_ones_once_by_two_bindings(site: &Site) -> Result<()> {
    let [home, first, second] = agents(site, "");
    let node = site.node(1, 10, 2, "")?;
    [&home, &second].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    node.move_to(&first)?;
    node.ports[1].plug(&second.router.link)?;
    let unicast = SocketAddrV4::new(node.address, 6000);
    let stream = Stream::start(&site.source, SocketAddrV4::new(node.address, 7000), 1000)?;
    await_drops(&node.daemon, "duplicate", 10)?;
    stream.stop();
    offload(&site.source, "eth0")?;
    // One of the node's interfaces joins what the other gets one by one.
    execute(&node.host, "ethtool -K wlan0 gro on rx-gro-list on")?;
    execute(&site.lab.switches, &format!("ethtool -K {} tx off", node.ports[0].name))?;
    let (receiver, before) = (Receiver::bind(&node.host, unicast)?, drops(&node.daemon, "duplicate")?);
    let sent = send_mixed(&Bursts::new(&site.source, unicast)?, Family::V4)?;
    await_drops(&node.daemon, "duplicate", before + u64::from(sent))?;
    assert_each_once(&receiver, sent)?;

    let listener = Receiver::open(&site.source, group(2))?;
    listener.follow(&Stream::start(&node.host, group(2), 1000)?)?;
    let port = SocketAddrV4::new(*group(2).ip(), 6000);
    let listener = Receiver::open(&site.source, port)?;
    assert_each_once(&listener, send_mixed(&Bursts::new(&node.host, port)?, Family::V4)?)
}
