//! PIM dense mode, in the network of five routers and six links.

use std::path::Path;

use roamcast_lab::approaches::network::Network;
use roamcast_lab::approaches::{self, Options, Outcome, Timers};

use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::pim::{self, Hello, Message};

use crate::packets::*;
use crate::strangers::await_rejected;
use crate::support::*;

scenarios! {
    [(ipv4, "tc", V4), (ipv6, "xdp", V6)]
    strategies_work_under_it,
    only_routers_on_a_link_are_heard,
    a_visited_link_that_has_the_group_gets_no_second_copy,
}

pub const ROUTING: &str = "routing = \"pim-dm\"\npim.triggered-hello-delay = \"100ms\"";
const PIM: &str =
    "pim = { triggered-hello-delay = \"100ms\", override-interval = \"200ms\", propagation-delay = \"100ms\" }";

/// With memberships that last three seconds.
fn approach(mode: &str, approach: [&'static str; 2], capture: Option<&Path>) -> Result<Outcome> {
    let keys = format!("{PIM}\nmld = {{ query-interval = \"1s\", last-member-interval = \"100ms\" }}").leak();
    let timers = Timers { name: "short", keys, calm: Duration::from_millis(600) };
    let outcome = approaches::run(&Options { binary: Path::new(BINARY), mode, approach, timers, capture })?;
    println!("{outcome:?}");
    Ok(outcome)
}

fn assert_as_the_paper_says(outcome: &Outcome) {
    // The sender's tunnel crosses four links to its home agent, and its datagrams the last of them again.
    let (receives_locally, sends_locally) = (outcome.receive == "local", outcome.send == "local");
    assert_eq!((outcome.receiver_path, outcome.sender_path), (5, if sends_locally { 4 } else { 5 }));
    // Beside the sender, a tunnel takes each datagram three links to the home agent and the same three back.
    assert_eq!(outcome.on_tree_path, if receives_locally { 1 } else { 6 });
    let tunnels = [receives_locally, sends_locally].map(|is_local| if is_local { 0.0 } else { 1.0 });
    assert_eq!([outcome.receiver_tunnel_load, outcome.sender_tunnel_load], tunnels);
    // Each router keeps the tree of the care-of address beside that of the home address.
    assert_eq!(outcome.pim_entries, if sends_locally { 10 } else { 5 });
    // A membership outlasts its member. A home agent that is told the node's groups asks its link at once.
    assert_eq!(outcome.leave_delay_s > 1.0, receives_locally);
    assert_eq!(outcome.receiver_wasted_copies > approaches::RATE as usize, receives_locally);
    // A new source is flooded, by B and C both until one has won. The home address keeps its tree.
    assert_eq!(outcome.sender_wasted_copies > 0, sends_locally);
    assert!(outcome.duplicates <= if sends_locally { approaches::RATE as usize } else { 0 });
}

#[test]
fn local_membership_and_local_sending() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let capture = dir.path().join("approach.pcap");
    assert_as_the_paper_says(&approach("xdp", ["local", "local"], Some(&capture))?);
    let kinds = [
        "mip6.mhtype == 5",
        "mip6.mhtype == 6 && ipv6.routing.type == 2",
        "ipv6.opt.mipv6.home_address",
        "icmpv6.type == 130",
        "icmpv6.type == 143",
        "icmpv6.type == 151 && ipv6.dst == ff02::6a && icmpv6.mcast_ra.query_interval == 1",
        "icmpv6.nd.ra.flag.h == 1",
        "pim.type == 3",
        "pim.type == 5",
        "pim.type == 6",
        "pim.type == 7",
    ];
    crate::other_software::assert_well_formed(&capture, &kinds)
}

#[test]
fn a_tunnel_both_ways() -> Result<()> {
    approach("xdp", ["tunnel", "tunnel"], None).map(|outcome| assert_as_the_paper_says(&outcome))
}

#[test]
fn a_tunnel_to_the_home_agent() -> Result<()> {
    approach("tc", ["local", "tunnel"], None).map(|outcome| assert_as_the_paper_says(&outcome))
}

#[test]
fn a_tunnel_from_the_home_agent() -> Result<()> {
    approach("tc", ["tunnel", "local"], None).map(|outcome| assert_as_the_paper_says(&outcome))
}

#[test]
fn a_tree_is_built_and_mended_in_ipv4() -> Result<()> {
    a_tree_is_built_and_mended(Family::V4, "xdp")
}

#[test]
fn a_tree_is_built_and_mended_in_ipv6() -> Result<()> {
    a_tree_is_built_and_mended(Family::V6, "tc")
}

fn a_tree_is_built_and_mended(family: Family, mode: &str) -> Result<()> {
    let keys = PIM.replace(" }", ", state-refresh-interval = \"1s\", prune-time = \"4s\" }");
    let keys = format!("{keys}\n{}", membership(family, "last-member-interval = \"100ms\""));
    let network = Network::new(Path::new(BINARY), family, mode, &keys)?;
    let [_, b, c, d, e] = &network.routers[..] else { unreachable!() };
    let [source, near, far] = [1, 4, 6].map(|link| network.fixed_host(link, 50).unwrap());
    let (capture, receiver) = (Capture::start(&network.lab, None)?, Receiver::open(&near, GROUP)?);
    wait_until("D has its member", || Ok(!row(&d.daemon, GROUP)?.is_null()))?;
    let forwarded =
        |router: &approaches::network::Router| router.daemon.counter("forwarded_packets_total", &[]).unwrap();
    let await_state = |router: &approaches::network::Router, state: &str| {
        let route = text_in_family(family, &format!("198.18.1.50 from {state}"));
        wait_until(&route, || Ok(row(&router.daemon, GROUP)?["routes"] == json!([route])))
    };

    // Each router holds the first datagrams until it knows the source, and so loses none.
    let stream = Stream::start(&source, GROUP, 500)?;
    await_state(e, "eth5 (pruned)")?;
    wait_until("one of B and C has won", || {
        let before = [b, c].map(forwarded);
        stream.run_for(100)?;
        Ok([b, c].map(forwarded).iter().zip(before).filter(|(now, before)| **now > *before).count() == 1)
    })?;
    let last = stream.sent();
    receiver.follow(&stream)?;
    assert!(receiver.reception(0..last).lost.is_empty());

    // A sender that has moved to link 4, and has not noticed.
    let (asserts, stale) = (network.sent("assert")?, Ipv4Addr::new(198, 18, 1, 50));
    Injector::on(&near, "eth0")?.multicast(&datagram(family, stale, GROUP, b"stale", Shape::default()))?;
    await_drops(&d.daemon, "wrong_interface", 1)?;
    receiver.arrivals().clear();

    // Refreshes keep the prune beyond its time.
    let (first, flooded) = (receiver.follow(&stream)?, e.daemon.counter("dropped_packets_total", &[])?);
    stream.run_for(2500)?;
    assert_eq!((e.daemon.counter("dropped_packets_total", &[])?, network.sent("assert")?), (flooded, asserts));
    assert_whole(&receiver, &stream, first);
    assert!(d.daemon.counter("forwarded_packets_total", &[mode])? > 2500);

    let grafted = Receiver::open(&far, GROUP)?;
    assert_flows(&grafted, &stream);
    drop(grafted);
    await_state(e, "eth5 (pruned)")?;

    // The routes lead past the winner, which stops.
    let (winner, other) = if forwarded(b) > forwarded(c) { (b, 3) } else { (c, 2) };
    d.host.add_route("198.18.1.0/24", "eth3", Some(&format!("198.18.3.{other}")))?;
    assert!(winner.daemon.stop()?.success());
    receiver.arrivals().clear();
    assert_flows(&receiver, &stream);
    capture.save(&network.lab.dir().join("pim.pcap"))?;
    let kinds = [0, 3, 5, 6, 7, 9].map(|kind| format!("pim.type == {kind}"));
    crate::other_software::assert_well_formed(
        &network.lab.dir().join("pim.pcap"),
        &kinds.each_ref().map(String::as_str),
    )
}

/// With a source behind one agent, so that the others have it by PIM.
fn strategies_work_under_it(site: &Site) -> Result<()> {
    let agents = ["mom", "mom", "remote", "mom"].map(|strategy| format!("strategy = \"{strategy}\"\n{ROUTING}"));
    let [home, tunnelled, joining, origin] =
        std::array::from_fn(|index| site.agent(index as u8 + 1, &agents[index]).unwrap());
    for agent in [&home, &tunnelled, &joining, &origin] {
        wait_until("it knows the others", || Ok(agent.daemon.show("neighbours")?.len() == 3))?;
    }
    let Member { receiver, node } = Member::at(site, &home, 10, &tunnelled)?;
    let stream = Stream::start(&site.fixed_host(&origin.router, 50)?, GROUP, 1000)?;
    assert_flows(&receiver, &stream);
    await_feeds(&tunnelled, &["198.18.0.1"])?;
    node.move_to(&joining)?;
    assert_flows(&receiver, &stream);
    await_idle_tunnels(&home, &stream)?;
    assert_eq!(drops(&node.daemon, "duplicate")?, 0);

    drop(receiver);
    wait_until("the source's router is pruned", || Ok(row(&origin.daemon, GROUP)?["outputs"] == json!([])))
}

fn only_routers_on_a_link_are_heard(site: &Site) -> Result<()> {
    let (router, family) = (site.router(1)?, site.lab.family);
    let config = format!("limits.groups = 2\n{}", site.agent_config(1, ROUTING));
    let agent = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    agent.daemon.status()?;
    let visitor = site.fixed_host(&agent.router, 50)?;
    let [upstream, on_link] = [&site.source, &visitor].map(|host| Injector::on(host, "eth0").unwrap());
    let hello = |source: IpAddr, destination: IpAddr| {
        Packet {
            source,
            destination,
            ttl: 1,
            payload: Payload::Pim(Message::Hello(Hello { holdtime: 100, ..Hello::default() })),
        }
        .emit()
    };
    let local = |written: [u8; 4]| family.pick(written.into(), "fe80::9".parse().unwrap());
    let (all, uplink) = (pim::all_routers(family.unspecified()), mac(&agent.router.host, "eth0"));
    upstream.packet(uplink, &hello(local(SOURCE.octets()), in_family(family, agent.router.address)))?;
    upstream.packet(uplink, &hello(in_family(family, [198, 18, 9, 9]), all))?;
    on_link.multicast(&hello(local([198, 18, 1, 50]), all))?;
    await_rejected(&agent, "unknown_peer", 2)?;
    await_rejected(&agent, "unsolicited", 1)?;
    assert!(agent.daemon.show("neighbours")?.is_empty());

    // A stale source makes no entry, and few of its datagrams trouble the controller.
    let stale = Stream::paced(1000, None, move |payload| {
        _ = on_link.multicast(&datagram(family, SOURCE, group(9), payload, Shape::default()))
    });
    await_drops(&agent.daemon, "wrong_interface", 1000)?;
    assert!(agent.daemon.counter("slow_path_packets_total", &["in"])? < u64::from(stale.stop()) / 2);
    assert_eq!(agent.daemon.status()?["sources"], 0);

    // Groups that only pass through leave room for members.
    (2..6)
        .try_for_each(|n| upstream.packet(uplink, &datagram(family, SOURCE, group(n), b"passing", Shape::default())))?;
    wait_until("they are known", || Ok(agent.daemon.status()?["sources"] == 4))?;
    let _member = Receiver::open(&visitor, GROUP)?;
    wait_until("it is served", || Ok(row(&agent.daemon, GROUP)?["outputs"] == json!(["eth1"])))
}

fn a_visited_link_that_has_the_group_gets_no_second_copy(site: &Site) -> Result<()> {
    let ([home, foreign], family) = ([site.agent(1, "")?, site.agent(2, ROUTING)?], site.lab.family);
    let Member { receiver, node: _node } = Member::at(site, &home, 10, &foreign)?;
    let [tree, other_router] =
        [site.source.clone(), site.fixed_host(&foreign.router, 50)?].map(|host| Injector::on(&host, "eth0").unwrap());
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    let both = Stream::paced(1000, None, move |payload| {
        let packet = datagram(family, SOURCE, GROUP, payload, Shape::default());
        [&tree, &other_router].iter().for_each(|injector| _ = injector.multicast(&packet));
    });
    await_idle_tunnels(&home, &both)?;
    receiver.arrivals().clear();
    assert_flows(&receiver, &both);
    Ok(())
}
