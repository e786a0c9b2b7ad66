//! `pim-dm` from PyPI as a neighbour in dense mode. It keeps the standard's timers.

use anyhow::Context;
use roamcast_lab::site::Router;

use crate::network::{await_silence, flood_backbone};
use crate::support::*;

scenarios! {
    [(ipv4, "xdp", V4), (ipv6, "tc", V6)]
    each_prunes_and_grafts_the_others_source,
}

scenarios! {
    [(ipv4, "tc", V4), (ipv6, "xdp", V6)]
    an_assert_leaves_one_forwarder_and_the_other_takes_over,
}

const ROUTING: &str = "routing = \"pim-dm\"\npim.state-refresh-interval = \"2s\"";
const RATE: u32 = 100;
const START: &str = include_str!("pim_dm.py");

/// Returns once it and the agent have heard each other on so many links.
fn start_pim_dm(site: &Site, router: &Router, agent: &Agent, links: usize) -> Result<Process> {
    agent.daemon.status()?;
    let mut python = router.host.command("python3")?;
    let process =
        Process::spawn(&site.lab, "pim-dm", python.args(["-u", "-c", START, site.lab.family.pick("4", "6")]))?;
    wait_until("they have heard each other", || {
        Ok(process.output().matches("Monitoring new neighbor").count() == links
            && agent.daemon.show("neighbours")?.len() == links)
    })
    .with_context(|| process.output())?;
    Ok(process)
}

/// A host that reports in IGMPv2 or MLDv1, which are all that pim-dm knows.
fn older_host(site: &Site, on: &Router) -> Result<Host> {
    let host = site.fixed_host(on, 50)?;
    let (setting, version) =
        host.family.pick(("ipv4/conf/eth0/force_igmp_version", "2"), ("ipv6/conf/eth0/force_mld_version", "1"));
    host.sysctl(setting, version)?;
    Ok(host)
}

/// As a routing protocol would have it. pim-dm neither tells nor learns a router's other addresses.
fn route_by_link_local_address(from: &Router, to: &Router) -> Result<()> {
    let addresses: Value = serde_json::from_str(&execute(&to.host, "ip -json -6 address show eth0")?)?;
    let local = addresses[0]["addr_info"].as_array().unwrap().iter().find(|address| address["scope"] == "link");
    let (link, gateway) = (text_in_family(Family::V6, &format!("198.18.{}.0/24", to.number)), &local.unwrap()["local"]);
    execute(&from.host, &format!("ip route replace {link} via {gateway} dev eth0")).map(drop)
}

#[track_caller]
fn await_message(agent: &Agent, direction: &str, kind: &str) -> Result<()> {
    wait_until(&format!("a {kind} is {direction}"), || {
        Ok(agent.daemon.counter("pim_messages_total", &[direction, kind])? > 0)
    })
}

/// Neither found fault with what the other sent.
#[track_caller]
fn assert_understood(agent: &Agent, pim_dm: &Process) -> Result<()> {
    assert_eq!(agent.daemon.counter("rejected_messages_total", &["malformed"])?, 0);
    assert!(!pim_dm.output().contains("Traceback"));
    Ok(())
}

fn each_prunes_and_grafts_the_others_source(site: &Site) -> Result<()> {
    flood_backbone(site)?;
    let (agent, other) = (site.agent(1, ROUTING)?, site.router(2)?);
    if site.lab.family == Family::V6 {
        route_by_link_local_address(&agent.router, &other)?;
        route_by_link_local_address(&other, &agent.router)?;
    }
    let (ours, theirs) = (site.fixed_host(&agent.router, 50)?, older_host(site, &other)?);
    let pim_dm = start_pim_dm(site, &other, &agent, 1)?;

    for (source, upstream, member, to, [asks, answers]) in [
        (&theirs, &other, &ours, group(1), ["sent", "received"]),
        (&ours, &agent.router, &theirs, group(2), ["received", "sent"]),
    ] {
        let stream = Stream::start(source, to, RATE)?;
        await_message(&agent, asks, "join_prune")?;
        await_silence(site, &upstream.uplink, &stream)?;

        let receiver = Receiver::open(member, to)?;
        assert_flows(&receiver, &stream);
        await_message(&agent, asks, "graft")?;
        await_message(&agent, answers, "graft_ack")?;
        drop(receiver);
        await_silence(site, &upstream.uplink, &stream)?;
        // Which shows that the acknowledgement was understood.
        assert_eq!(agent.daemon.counter("pim_messages_total", &[asks, "graft"])?, 1);
    }
    await_message(&agent, "sent", "state_refresh")?;
    assert!(pim_dm.output().contains("stateRefreshArrivesRPFnbr"));
    assert_understood(&agent, &pim_dm)
}

fn an_assert_leaves_one_forwarder_and_the_other_takes_over(site: &Site) -> Result<()> {
    flood_backbone(site)?;
    let (router, other) = (site.router(1)?, site.router(2)?);
    other.downlink.plug(&router.link)?;
    execute(&other.host, "ip address flush eth1 scope global")?;
    other.host.add_address("eth1", "198.18.1.2/24")?;
    // Both routers take it to be behind a gateway.
    let distant = site.lab.host("distant")?;
    site.lab.connect(&distant, "eth0", "198.19.0.100/24", &site.backbone)?;
    distant.add_route("224.0.0.0/4", "eth0", None)?;
    for host in [&router.host, &other.host] {
        execute(host, &text_in_family(host.family, "ip route add 198.19.0.0/24 via 198.18.0.100 proto static"))?;
    }
    let config = site.agent_config(1, ROUTING).replace("roles = [\"home\", \"foreign\"]", "roles = [\"home\"]");
    let agent = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let member = older_host(site, &agent.router)?;
    let pim_dm = start_pim_dm(site, &other, &agent, 2)?;

    let contest = |source: &Host, to: SocketAddrV4, loser: &Router| {
        let (receiver, stream) = (Receiver::open(&member, to)?, Stream::start(source, to, RATE)?);
        receiver.follow(&stream)?;
        await_silence(site, &loser.downlink, &stream)?;
        receiver.arrivals().clear();
        assert_flows(&receiver, &stream);
        anyhow::Ok((receiver, stream))
    };
    // pim-dm's preference for a route is the number of its protocol: less than the agent's, unless that is on the link.
    contest(&distant, group(1), &agent.router)?;
    await_message(&agent, "received", "assert")?;
    let (receiver, stream) = contest(&site.source, group(2), &other)?;
    await_message(&agent, "sent", "assert")?;
    assert_understood(&agent, &pim_dm)?;

    assert!(agent.daemon.stop()?.success());
    receiver.arrivals().clear();
    assert_flows(&receiver, &stream);
    Ok(())
}
