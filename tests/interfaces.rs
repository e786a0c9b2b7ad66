//! Interfaces that come and go, filter, or cannot do XDP.

use roamcast_linux::device::{Offload, set_offload};

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    interfaces_may_vanish_and_return,
    addresses_may_arrive_late,
    a_tag_means_the_same_in_the_frame_and_beside_it,
    copies_that_die_in_the_driver_are_counted,
}

scenarios!([(ipv4, "auto", V4), (ipv6, "auto", V6)] the_uplink_and_a_link_may_be_snooping_bridges);

fn the_uplink_and_a_link_may_be_snooping_bridges(site: &Site) -> Result<()> {
    let router = site.router(2)?;
    for (port, address) in [(0, "198.18.0.2/24"), (1, "198.18.2.1/24")] {
        let bridge = format!("ip link add br{port} up type bridge mcast_query_response_interval 10");
        execute(&router.host, &format!("ip address flush eth{port}; {bridge}; ip link set eth{port} master br{port}"))?;
        router.host.add_address(&format!("br{port}"), address)?;
    }
    router.host.add_route("198.18.1.0/24", "br0", Some("198.18.0.1"))?;
    let config = site.agent_config(2, "").replace("\"eth", "\"br");
    let bridged = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let home = site.agent(1, "")?;
    let member = Member::at(site, &home, 10, &bridged)?;
    let fixed = Receiver::open(&site.fixed_host(&bridged.router, 50)?, group(2))?;
    assert_flows(&member.receiver, &Stream::start(&site.source, GROUP, 1000)?);
    assert_flows(&fixed, &Stream::start(&site.source, group(2), 1000)?);
    assert_flows(&Receiver::open(&site.source, group(3))?, &Stream::start(&member.node.host, group(3), 1000)?);
    assert_eq!(row(&bridged.daemon, GROUP)?["path"], "tc");
    Ok(())
}

fn interfaces_may_vanish_and_return(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let (Member { receiver, node }, stream) =
        (Member::at(site, &home, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    for (host, port, daemon, interface, address, segment) in [
        (
            &foreign.router.host,
            &foreign.router.downlink,
            &foreign.daemon,
            "eth1",
            Some("198.18.2.1/24"),
            &foreign.router.link,
        ),
        (&home.router.host, &home.router.uplink, &home.daemon, "eth0", Some("198.18.0.1/24"), &site.backbone),
        (&node.host, &node.ports[0], &node.daemon, "wlan0", None, &foreign.router.link),
    ] {
        assert_flows(&receiver, &stream);
        port.remove()?;
        wait_until("it is missed", || Ok(daemon.status()?["interfaces"].to_string().contains("missing")))?;
        match address {
            Some(address) => _ = site.lab.connect_nic(host, interface, address, segment)?,
            None => _ = site.lab.cable(host, interface)?.plug(segment)?,
        }
        wait_until("it is found", || Ok(!daemon.status()?["interfaces"].to_string().contains("missing")))?;
    }
    assert_flows(&receiver, &stream);
    assert_eq!(row(&foreign.daemon, GROUP)?["path"], site.mode);
    Ok(())
}

fn addresses_may_arrive_late(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    execute(&router.host, "ip address flush eth0; ip address flush eth1")?;
    let agent = site.start(router, "")?;
    let (receiver, stream) =
        (Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?, Stream::start(&site.source, GROUP, 1000)?);
    agent.daemon.status()?;
    assert!(agent.daemon.process.output().contains("agent.address 198.18.0.1 is on no interface"));
    agent.router.host.add_address("eth0", "198.18.0.1/24")?;
    agent.router.host.add_address("eth1", "198.18.1.1/24")?;
    assert_flows(&receiver, &stream);
    Ok(())
}

/// A veth leaves a tag beside the frame or puts it in, as its far end's transmit offload says.
fn a_tag_means_the_same_in_the_frame_and_beside_it(site: &Site) -> Result<()> {
    const VLAN_7: u16 = 7;
    const PRIORITY_5: u16 = 5 << 13;
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    await_feeds(&agent, &["tree"])?;
    crate::endpoints::await_tree(site, GROUP)?;
    let (injector, to) = (Injector::on(&site.source, "eth0")?, roamcast_wire::Mac::of_group((*GROUP.ip()).into()));
    let mut expected = Vec::new();
    for offload in ["off", "on"] {
        execute(&site.lab.switches, &format!("ethtool -K {} txvlan {offload}", agent.router.uplink.name))?;
        for tag in [VLAN_7, PRIORITY_5 | VLAN_7, PRIORITY_5] {
            let payload = format!("{tag} {offload}").into_bytes();
            let datagram = udp(SOURCE, GROUP, &payload, |_| {});
            injector
                .frame(&[&to.0[..], &injector.mac.0, &[0x81, 0], &tag.to_be_bytes(), &[8, 0], &datagram].concat())?;
            expected.extend((tag == PRIORITY_5).then_some(payload));
        }
        wait_until("the one with a priority tag has come", || Ok(receiver.arrivals().len() >= expected.len()))?;
        if offload == "off" {
            assert_eq!(row(&agent.daemon, GROUP)?["path"], "tc");
        }
    }
    assert_eq!(Vec::from_iter(receiver.arrivals().iter().map(|arrival| arrival.payload.clone())), expected);
    assert_eq!(row(&agent.daemon, GROUP)?["received"], 2);
    Ok(())
}

/// A veth drops what is too long for its far end, after the dataplane has let go of it.
fn copies_that_die_in_the_driver_are_counted(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    await_feeds(&agent, &["tree"])?;
    site.lab.switches.change(&agent.router.downlink.name, LinkChange::Mtu(1000))?;
    let driver_drops = || agent.daemon.counter("interface_transmit_drops_total", &["eth1"]);
    let (before, injector) = (driver_drops()?, Injector::on(&site.source, "eth0")?);
    for len in [1200, 1200, 1200, 100] {
        injector.multicast(&udp(SOURCE, GROUP, &vec![0; len], |_| {}))?;
    }
    wait_until("the short one has come", || Ok(!receiver.arrivals().is_empty()))?;
    wait_until("the long ones are counted", || Ok(driver_drops()? == before + 3))?;
    assert_eq!((receiver.arrivals().len(), agent.daemon.counter("forwarded_packets_total", &[site.mode])?), (1, 4));
    Ok(())
}

/// Prepares agent 1's host, and checks that the stream flows by TC, for the stated reason.
fn assert_falls_back<T>(reason: &str, prepare: impl FnOnce(&Site, &roamcast_lab::site::Router) -> Result<T>) {
    run("auto", Family::V4, |site| {
        let router = site.router(1)?;
        let _prepared = prepare(site, &router)?;
        let agent = site.start(router, "")?;
        agent.daemon.status()?;
        let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
        assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
        let group = row(&agent.daemon, GROUP)?;
        assert!(group["path"] == "tc" && group["reason"].as_str().unwrap().contains(reason), "{group}");
        assert_eq!(agent.daemon.counter("forwarded_packets_total", &["xdp"])?, 0);
        Ok(())
    });
}

#[test]
fn a_jumbo_mtu_falls_back_to_tc() {
    assert_falls_back(
        "eth0: its driver refuses native XDP at an MTU of 9000: veth: Peer MTU is too large",
        |site, router| {
            site.lab.switches.change(&router.uplink.name, LinkChange::Mtu(9000))?;
            router.host.change("eth0", LinkChange::Mtu(9000))
        },
    );
}

#[test]
fn an_egress_that_xdp_cannot_reach_falls_back_to_tc() {
    assert_falls_back("eth1: its far end has neither GRO nor XDP", |site, router| {
        site.lab.switches.enter(|| Ok(set_offload(&router.downlink.name, Offload::GenericReceive, false)?))
    });
}

#[test]
fn a_shaper_is_not_passed_by() {
    assert_falls_back("eth1: it has the qdisc tbf", |_, router| {
        execute(&router.host, "tc qdisc add dev eth1 root tbf rate 100mbit burst 64k latency 100ms")
    });
}

/// Which is also an uplink that drops multicast until its filter is opened.
#[test]
fn a_driver_without_xdp_falls_back_to_tc() {
    assert_falls_back("eth0: its driver has no native XDP", |site, router| {
        router.uplink.remove()?;
        site.lab.connect_filtering(&router.host, "eth0", &site.backbone)?;
        router.host.add_address("eth0", "198.18.0.1/24")
    });
}

#[test]
fn another_xdp_program_is_left_in_place() {
    assert_falls_back("eth0: another XDP program is attached", |_, router| {
        // One of roamcast's own, which passes everything while its maps are empty.
        let mut other = aya::Ebpf::load(aya::include_bytes_aligned!("../dataplane-ebpf/roamcast.bpf.o"))?;
        let program: &mut aya::programs::Xdp = other.program_mut("roamcast_xdp").unwrap().try_into()?;
        program.load()?;
        router.host.enter(|| Ok(program.attach("eth0", aya::programs::XdpMode::Driver)?))?;
        Ok(other)
    });
}

#[test]
fn insisting_on_xdp_fails_where_there_is_none() {
    run("xdp", Family::V4, |site| {
        let router = site.router(1)?;
        execute(&router.host, "ip link delete eth1; ip link add eth1 up type bridge")?;
        let agent = site.start(router, "")?;
        assert!(!agent.daemon.process.wait()?.success());
        assert!(
            agent
                .daemon
                .process
                .output()
                .contains("interface eth1: dataplane.mode is xdp, but its driver has no native XDP")
        );
        Ok(())
    });
}
