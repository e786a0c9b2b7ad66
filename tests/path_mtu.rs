//! Hops that take less than the uplink does.

use etherparse::IpNumber;

use crate::bursts::*;
use crate::deliveries::Deliveries;
use crate::endpoints::*;
use crate::fragments::{PROBES, assert_all_sizes_arrive, assert_no_slow_path};
use crate::ip_fragment::Fragment;
use crate::packets::{Injector, Shape, captured, datagram};
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (xdp_ipv6, "xdp", V6), (tc_ipv6, "tc", V6)]
    a_key_or_a_route_sets_it,
}

in_ipv6! {
    it_is_learned_from_full_size_datagrams_alone,
    what_is_too_big_for_a_link_still_reaches_the_other_outputs,
}

fn a_key_or_a_route_sets_it(site: &Site) -> Result<()> {
    let family = site.lab.family;
    let router = site.router(1)?;
    execute(&router.host, &text_in_family(family, "ip route add 198.18.0.3/32 dev eth0 mtu 1280"))?;
    let config = format!("dataplane.tunnel-mtu = 1400\n{}", site.agent_config(1, ""));
    let home = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let by_key = site.agent(2, "")?;
    let by_route = site.agent(3, "")?;
    let members = [Member::at(site, &home, 10, &by_key)?, Member::at(site, &home, 11, &by_route)?];
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    members.iter().try_for_each(|member| member.receiver.follow(&stream).map(drop))?;
    stream.stop();

    let uplink = Capture::start(&site.lab, Some(&home.router.uplink))?;
    assert_all_sizes_arrive(site, &members.each_ref().map(|member| &member.node.host))?;
    // No packet is longer than the path allows, and one that just fits is left whole.
    for (agent, mtu) in [(&by_route, 1280), (&by_key, 1400)] {
        let far_end = in_family(family, agent.router.address);
        let is_its_own = |frame: &[u8]| Fragment::in_frame(frame).is_some_and(|packet| packet.destination == far_end);
        let longest = || {
            let frames = uplink.frames();
            frames.iter().filter(|frame| is_its_own(&frame.bytes)).map(|frame| frame.bytes.len() - 14).max()
        };
        Bursts::new(&site.source, PROBES)?.send(0..1, filling(family, mtu - family.header_len()))?;
        wait_until(&format!("a packet of {mtu} bytes has left"), || Ok(longest() >= Some(mtu)))?;
        assert_eq!(longest(), Some(mtu));
    }
    assert_no_slow_path([&home.daemon, &by_key.daemon, &by_route.daemon]);
    Ok(())
}

/// The router's errors then quote second fragments, since every first one fits.
fn it_is_learned_from_full_size_datagrams_alone(site: &Site) -> Result<()> {
    let agent = site.agent(1, FAR_PEERS)?;
    let router = site.router(2)?;
    router.host.change("eth1", LinkChange::Mtu(1300))?;
    let endpoints = Endpoints::behind(site, &agent, &router)?;
    endpoints.add(&agent, 1..2, GROUP)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    let bursts = Bursts::new(&site.source, GROUP)?;
    let full_size = filling(Family::V6, 1500);
    wait_until("a datagram gets through", || {
        bursts.send(0..1, full_size)?;
        Ok(deliveries.copies() > 0)
    })?;

    let slow = agent.daemon.counter("slow_path_packets_total", &[])?;
    bursts.send(1..33, full_size)?;
    deliveries.assert_whole(1..2, GROUP, 1..33)?;
    assert_eq!(agent.daemon.counter("slow_path_packets_total", &[])?, slow);
    Ok(())
}

fn what_is_too_big_for_a_link_still_reaches_the_other_outputs(site: &Site) -> Result<()> {
    const LINK_MTU: u32 = 1400;
    let router = site.router(1)?;
    set_mtu(site, &router.host, "eth1", &router.downlink, LINK_MTU)?;
    let agent = site.start(router, FAR_PEERS)?;
    let endpoints = Endpoints::on_backbone(site, &agent)?;
    let on_link = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    await_outputs(&agent, GROUP, 1)?;
    endpoints.add(&agent, 1..2, GROUP)?;
    await_tree(site, GROUP)?;
    let mut deliveries = Deliveries::watch(site, &endpoints)?;
    let at_source = Capture::arriving(&site.source, "eth0")?;
    let injector = Injector::on(&site.source, "eth0")?;
    let fits = filling(Family::V6, LINK_MTU as usize);
    for (number, len) in (0..).zip([fits + 1, filling(Family::V6, 1500), fits]) {
        injector.multicast(&datagram(Family::V6, SOURCE, GROUP, &payload(number, len), Shape::default()))?;
    }

    deliveries.assert_whole(1..2, GROUP, 0..3)?;
    wait_until("what fits has reached the link", || Ok(!on_link.arrivals().is_empty()))?;
    assert_eq!(numbers(&on_link), [2]);
    let (_, error) = wait_for("Packet Too Big has come", || {
        Ok(captured(&at_source, IpNumber::IPV6_ICMP).into_iter().find(|(_, packet)| packet[40] == 2))
    })?;
    assert_eq!(error[44..48], LINK_MTU.to_be_bytes());
    await_drops(&agent.daemon, "too_big", 2)?;
    assert_eq!(drops(&agent.daemon, "too_big")?, 2);
    Ok(())
}
