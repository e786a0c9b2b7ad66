//! PIM dense mode, in the network of five routers and six links.

use std::path::Path;

use roamcast_lab::approaches::network::Network;
use roamcast_lab::approaches::{self, Options, Outcome, Timers};

use crate::packets::*;
use crate::support::*;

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
    // A membership outlasts its member. A home agent that is told the node's groups asks its link at once.
    assert_eq!(outcome.leave_delay_s > 1.0, receives_locally);
    assert_eq!(outcome.receiver_wasted_copies > approaches::RATE as usize, receives_locally);
    // A new source is flooded, by B and C both until one has won. The home address keeps its tree.
    assert_eq!(outcome.sender_wasted_copies > 0, sends_locally);
    assert!(sends_locally || outcome.duplicates == 0);
}

#[test]
fn local_membership_and_local_sending() {
    with_cpus(false, || {
        let dir = tempfile::tempdir()?;
        let capture = dir.path().join("approach.pcap");
        assert_as_the_paper_says(&approach("xdp", ["local", "local"], Some(&capture))?);
        let kinds = [
            "mip6.mhtype == 5",
            "mip6.mhtype == 6 && ipv6.routing.type == 2",
            "ipv6.opt.mipv6.home_address",
            "icmpv6.type == 130",
            "icmpv6.type == 143",
            "icmpv6.nd.ra.flag.h == 1",
            "pim.type == 3",
            "pim.type == 5",
            "pim.type == 6",
            "pim.type == 7",
        ];
        crate::other_software::assert_well_formed(&capture, &kinds)
    });
}

#[test]
fn a_tunnel_both_ways() {
    with_cpus(false, || approach("xdp", ["tunnel", "tunnel"], None).map(|outcome| assert_as_the_paper_says(&outcome)));
}

#[test]
fn a_tunnel_to_the_home_agent() {
    with_cpus(false, || approach("tc", ["local", "tunnel"], None).map(|outcome| assert_as_the_paper_says(&outcome)));
}

#[test]
fn a_tunnel_from_the_home_agent() {
    with_cpus(false, || approach("tc", ["tunnel", "local"], None).map(|outcome| assert_as_the_paper_says(&outcome)));
}

#[test]
fn a_tree_is_built_and_mended_in_ipv4() {
    with_cpus(false, || a_tree_is_built_and_mended(Family::V4, "xdp"));
}

#[test]
fn a_tree_is_built_and_mended_in_ipv6() {
    with_cpus(false, || a_tree_is_built_and_mended(Family::V6, "tc"));
}

fn a_tree_is_built_and_mended(family: Family, mode: &str) -> Result<()> {
    let keys = PIM.replace(" }", ", state-refresh-interval = \"1s\", prune-time = \"4s\" }");
    let keys = format!("{keys}\n{}.last-member-interval = \"100ms\"", family.pick("igmp", "mld"));
    let network = Network::new(Path::new(BINARY), family, mode, &keys)?;
    let [_, b, c, d, e] = &network.routers[..] else { unreachable!() };
    let [source, near, far] = [1, 4, 6].map(|link| network.fixed_host(link, 50).unwrap());
    let (capture, receiver) = (Capture::start(&network.lab, None)?, Receiver::open(&near, GROUP)?);
    wait_until("D has its member", || Ok(!row(&d.daemon, GROUP)?.is_null()))?;
    let forwarded =
        |router: &approaches::network::Router| router.daemon.counter("forwarded_packets_total", &[]).unwrap();
    let await_state = |router: &approaches::network::Router, state: &str| {
        let route = twin_text(family, &format!("198.18.1.50 from {state}"));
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
