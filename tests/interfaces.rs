//! Interfaces that come and go, filter, or cannot do XDP.

use std::path::Path;

use roamcast_linux::device::{Offload, set_offload};

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    interfaces_may_vanish_and_return,
    addresses_may_arrive_late,
    another_vlans_frames_are_left_alone,
    copies_that_die_in_the_driver_are_counted,
}

fn interfaces_may_vanish_and_return(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let (Member { receiver, node }, stream) =
        (Member::at(site, &home, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    for (host, daemon, interface, address, segment) in [
        (&foreign.router.host, &foreign.daemon, "eth1", Some("198.18.2.1/24"), &foreign.router.link),
        (&home.router.host, &home.daemon, "eth0", Some("198.18.0.1/24"), &site.backbone),
        (&node.host, &node.daemon, "wlan0", None, &foreign.router.link),
    ] {
        assert_flows(&receiver, &stream);
        host.netlink().delete_link(interface)?;
        wait_until("it is missed", || Ok(daemon.status()?["interfaces"].to_string().contains("missing")))?;
        site.lab.cable(host, interface)?.plug(segment)?;
        address.map_or(Ok(()), |address| host.add_address(interface, address))?;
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

fn another_vlans_frames_are_left_alone(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    await_feeds(&agent, &["tree"])?;
    // From the switch's port, since the switch would turn the tag into metadata.
    let (injector, to) = (
        Injector::on(&site.lab.switches, &agent.router.uplink.name)?,
        roamcast_wire::Mac::of_group((*GROUP.ip()).into()),
    );
    injector.frame(
        &[&to.0[..], &injector.mac.0, &[0x81, 0, 0, 7, 8, 0], &udp(SOURCE, GROUP, b"tagged", |_| {})].concat(),
    )?;
    injector.multicast(&udp(SOURCE, GROUP, b"plain", |_| {}))?;
    wait_until("the untagged one has come", || Ok(!receiver.arrivals().is_empty()))?;
    assert_eq!(
        (receiver.arrivals()[0].payload.as_slice(), row(&agent.daemon, GROUP)?["received"].as_u64()),
        (&b"plain"[..], Some(1))
    );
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
    with_cpus(false, || {
        let site = Site::new(Path::new(BINARY), "auto", Family::V4)?;
        let router = site.router(1)?;
        let _prepared = prepare(&site, &router)?;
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
    assert_falls_back("eth0: its driver refuses native XDP at an MTU of 9000", |site, router| {
        site.lab.switches.change(&router.uplink.name, LinkChange::Mtu(9000))?;
        router.host.change("eth0", LinkChange::Mtu(9000))
    });
}

#[test]
fn an_egress_that_xdp_cannot_reach_falls_back_to_tc() {
    assert_falls_back("eth1: its far end has neither GRO nor XDP", |site, router| {
        site.lab.switches.enter(|| Ok(set_offload(&router.downlink.name, Offload::GenericReceive, false)?))
    });
}

/// Which is also an uplink that drops multicast until its filter is opened.
#[test]
fn a_driver_without_xdp_falls_back_to_tc() {
    assert_falls_back("eth0: its driver has no native XDP", |site, router| {
        router.host.netlink().delete_link("eth0")?;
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
    run("xdp", Family::V4, false, |site| {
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
