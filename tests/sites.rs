//! `[[agent.upstream]]`: sites off the tree, and several uplinks.

use socket2::SockRef;

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    a_site_gets_what_its_peers_allow_on_demand_and_loses_nothing_when_one_dies,
}

scenarios! {
    [(xdp, "xdp", V4)]
    a_site_behind_a_nat_follows_a_new_mapping,
    agents_that_name_each_other_exchange_their_own_sources_and_make_no_loop,
    ranges_of_groups_and_sources_come_from_different_uplinks,
}

const BOTH: &str = "[[agent.upstream]]\npeers = [\"198.18.0.1\", \"198.18.0.2\"]";

fn a_site_gets_what_its_peers_allow_on_demand_and_loses_nothing_when_one_dies(site: &Site) -> Result<()> {
    let start = |number: u8| {
        let router = site.router(number)?;
        let config = site.agent_config(number, "").replace("spi = 300", "groups = [\"239.1.1.1\"]\nspi = 300");
        anyhow::Ok(Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router })
    };
    let (first, second, remote) = (start(1)?, start(2)?, site.agent(3, BOTH)?);
    [&first, &second, &remote].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let host = site.fixed_host(&remote.router, 50)?;
    let stream = Stream::with_bursts(&site.source, GROUP, 1000)?;
    await_idle_tunnels(&first, &stream)?;
    let (receiver, refused) = (Receiver::open(&host, GROUP)?, Receiver::open(&host, group(2))?);
    let other_stream = Stream::start(&site.source, group(2), 200)?;
    await_feeds(&remote, &["198.18.0.1", "198.18.0.2"])?;
    await_drops(&remote.daemon, "duplicate", 500)?;
    assert!(first.daemon.counter("rejected_messages_total", &["refused"])? > 0);
    assert!(other_stream.sent() > 0 && refused.arrivals().is_empty());

    let since = receiver.follow(&stream)?;
    first.router.uplink.divert(None)?;
    wait_until("it is missed", || Ok(remote.daemon.show("peers")?[0]["reachable"] == false))?;
    assert_whole(&receiver, &stream, since);
    assert_eq!(remote.daemon.counter("tree_changes_total", &["join"])?, 0);
    drop(receiver);
    await_idle_tunnels(&second, &stream)
}

fn a_site_behind_a_nat_follows_a_new_mapping(site: &Site) -> Result<()> {
    let providers: [Agent; 2] = agents(site, "");
    let (lab, nat, router) = (&site.lab, site.lab.host("nat")?, site.lab.host("site")?);
    let (inside, link) = (lab.segment("inside", Switch::Plain)?, lab.segment("lan", Switch::Plain)?);
    lab.connect(&nat, "outside", "198.18.0.77/24", &site.backbone)?;
    lab.connect(&nat, "inside", "192.168.1.1/24", &inside)?;
    lab.connect(&router, "eth0", "192.168.1.2/24", &inside)?;
    lab.connect(&router, "eth1", "192.168.2.1/24", &link)?;
    router.add_route("0.0.0.0/0", "eth0", Some("192.168.1.1"))?;
    nat.forward()?;
    let map = |ports: &str| {
        let rules = format!(
            "flush ruleset; add table ip nat; add chain ip nat out {{ type nat hook postrouting priority 100; }}; \
             add rule ip nat out oifname outside meta l4proto udp masquerade to :{ports}"
        );
        execute(&nat, &format!("nft '{rules}'; conntrack --flush"))
    };
    map("2000-2999")?;
    let peer = |address: &str| {
        format!("[[agent.peer]]\naddress = \"{address}\"\nspi = 300\nkey = \"hex:{}\"\n", "aa".repeat(16))
    };
    for provider in &providers {
        provider.daemon.status()?;
        provider.daemon.edit(|file| file + &peer("192.168.1.2"))?;
        assert!(provider.daemon.execute("reload")?.status.success());
    }
    let agent = "[agent]\naddress = \"192.168.1.2\"\nuplink = \"eth0\"\n[[agent.link]]\ninterface = \"eth1\"";
    let remote = Daemon::start(lab, &router, &format!("{agent}\n{BOTH}\n{}", peer("198.18.0.0/26")))?;
    remote.status()?;
    let host = lab.host("television")?;
    lab.connect(&host, "eth0", "192.168.2.50/24", &link)?;
    host.add_route("0.0.0.0/0", "eth0", Some("192.168.2.1"))?;
    let (receiver, stream) = (Receiver::open(&host, GROUP)?, Stream::with_bursts(&site.source, GROUP, 1000)?);
    await_drops(&remote, "duplicate", 500)?;
    assert_flows(&receiver, &stream);

    map("3000-3999")?;
    providers[0].router.uplink.divert(None)?;
    stream.run_for(100)?;
    assert_flows(&receiver, &stream);
    Ok(())
}

fn agents_that_name_each_other_exchange_their_own_sources_and_make_no_loop(site: &Site) -> Result<()> {
    let names = |other: u8| format!("[[agent.upstream]]\npeers = [\"198.18.0.{other}\"]");
    let pair = [site.agent(1, &names(2))?, site.agent(2, &names(1))?];
    let foreign = site.agent(3, "")?;
    pair.iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let hosts = pair.each_ref().map(|agent| site.fixed_host(&agent.router, 50).unwrap());
    let receivers = hosts.each_ref().map(|host| Receiver::open(host, GROUP).unwrap());
    // A site's own node gets the group from it while away.
    let away = Member::at(site, &pair[0], 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    receivers.iter().chain([&away.receiver]).for_each(|receiver| assert_flows(receiver, &stream));
    let sent = u64::from(stream.stop());
    assert!(tunnelled(&pair[1])? <= sent);

    let local = Receiver::open(&hosts[1], group(2))?;
    assert_flows(&local, &Stream::start(&hosts[0], group(2), 1000)?);
    drop((receivers, local, away.receiver));
    pair.iter()
        .try_for_each(|agent| wait_until("no subscription is left", || Ok(agent.daemon.show("groups")?.is_empty())))
}

fn ranges_of_groups_and_sources_come_from_different_uplinks(site: &Site) -> Result<()> {
    let (lab, router, studio) = (&site.lab, site.router(1)?, site.lab.host("studio")?);
    let (other, studios) = (lab.segment("other", Switch::Tree)?, Ipv4Addr::new(198, 19, 0, 100));
    lab.connect(&router.host, "eth2", "198.19.0.1/24", &other)?;
    lab.connect(&studio, "eth0", &format!("{studios}/24"), &other)?;
    studio.add_route("224.0.0.0/4", "eth0", None)?;
    let rules = "[[agent.upstream]]\ngroups = [\"239.1.1.2\"]\ninterface = \"eth2\"\n\
                 [[agent.upstream]]\ngroups = [\"232.0.0.0/8\"]\nsources = [\"198.19.0.0/16\"]\ninterface = \"eth2\"";
    let agent = site.start(router, rules)?;
    agent.daemon.status()?;
    let host = site.fixed_host(&agent.router, 50)?;

    // Both networks send both groups.
    for (group, wanted, unwanted) in [(GROUP, &site.source, &studio), (group(2), &studio, &site.source)] {
        let (receiver, _other) = (Receiver::open(&host, group)?, Stream::start(unwanted, group, 500)?);
        assert_flows(&receiver, &Stream::start(wanted, group, 500)?);
        assert!(receiver.arrivals().windows(2).all(|pair| pair[0].from == pair[1].from));
    }
    for (port, source, sender) in [(5000, SOURCE, &site.source), (5001, studios, &studio)] {
        let channel = SocketAddrV4::new(Ipv4Addr::new(232, 1, 1, 1), port);
        let receiver = Receiver::bind(&host, channel)?;
        SockRef::from(&receiver.socket).join_ssm_v4(&source, channel.ip(), &Ipv4Addr::UNSPECIFIED)?;
        assert_flows(&receiver, &Stream::start(sender, channel, 500)?);
        let feeds = if source == SOURCE { "tree" } else { "tree on eth2" };
        wait_until("one uplink serves it", || Ok(row(&agent.daemon, channel)?["feeds"] == json!([feeds])))?;
    }
    Ok(())
}
