//! `mma`, `predictive` and `locality`, below an upstream that takes a second to graft.

use std::time::Instant;

use roamcast_lab::upstream::{Changes, SlowUpstream};
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::Packet;
use roamcast_wire::membership::{Message, Version};
use roamcast_wire::registration::Code;

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    remote_subscription_waits_for_the_tree,
    a_node_roams_between_strategies,
    each_range_has_its_own_strategy,
    a_dead_forwarder_gives_way_to_the_tree,
    a_standard_nodes_groups_are_handed_over,
}

once_more_in_ipv6! {
    mma_keeps_its_forwarder_and_bridges_a_join,
    a_slow_node_causes_a_join_and_a_fast_one_none,
    locality_bridges_the_join_and_holds_the_tree,
}

const GRAFT: Duration = Duration::from_secs(1);
const RATE: u32 = 500;
/// Long enough for a graft and for the overlap that follows it.
const SETTLING: u32 = 2 * RATE;

struct Stop {
    agent: Agent,
    upstream: SlowUpstream,
}

/// A member that starts at home, at the first stop.
struct Tour<const N: usize> {
    stream: Stream,
    member: Member,
    stops: [Stop; N],
}

fn stops<const N: usize>(site: &Site, keys: [&str; N]) -> [Stop; N] {
    std::array::from_fn(|index| {
        let router = site.router(index as u8 + 1).unwrap();
        let upstream = SlowUpstream::insert(site, &router, GRAFT).unwrap();
        let quick_leave = membership(site.lab.family, "last-member-interval = \"100ms\"");
        let patience = if keys[index].contains("peer-timeout") { "" } else { PATIENT };
        let keys = format!("{quick_leave}\n{patience}\n{}", keys[index]);
        Stop { agent: site.start(router, &keys).unwrap(), upstream }
    })
}

impl<const N: usize> Tour<N> {
    fn new(site: &Site, keys: [&str; N], node_keys: &str) -> Result<Self> {
        let (stops, member) = (stops(site, keys), Member::new(site.node(1, 10, 1, node_keys)?)?);
        stops.iter().try_for_each(|stop| stop.agent.daemon.status().map(drop))?;
        member.node.move_to(&stops[0].agent)?;
        let stream = Stream::start(&site.source, GROUP, RATE)?;
        member.receiver.follow(&stream)?;
        Ok(Self { stream, member, stops })
    }

    /// Returns the wait from link up to the stream. After it, `datagrams` must arrive, once each.
    #[track_caller]
    fn visit(&self, stop: usize, datagrams: u32) -> Duration {
        self.member.node.leave().unwrap();
        let link_up = self.member.node.ports[0].plug(&self.stops[stop].agent.router.link).unwrap();
        let (first, wait) = resumption(&self.member.receiver, link_up);
        println!("at stop {stop}, the stream resumed after {wait:?}");
        self.stream.run_for(datagrams).unwrap();
        assert_whole(&self.member.receiver, &self.stream, first);
        wait
    }

    /// The tree cannot have brought what arrives before a graft is complete.
    #[track_caller]
    fn visit_bridged(&self, stop: usize, datagrams: u32) {
        assert!(self.visit(stop, datagrams) < GRAFT, "the node waited for the tree at stop {stop}");
    }

    fn changes(&self, stop: usize) -> (u32, u32) {
        let Changes { joins, leaves } = self.stops[stop].upstream.changes();
        (joins, leaves)
    }

    #[track_caller]
    fn await_feeds(&self, stop: usize, feeds: &[&str]) -> Result<()> {
        await_feeds(&self.stops[stop].agent, feeds)
    }
}

#[track_caller]
fn resumption(receiver: &Receiver, link_up: Instant) -> (u32, Duration) {
    let first = wait_for("the stream resumes", || Ok(receiver.first_sent_after(link_up))).unwrap();
    (first.number().unwrap(), first.at - link_up)
}

fn remote_subscription_waits_for_the_tree(site: &Site) -> Result<()> {
    let tour = Tour::new(site, ["strategy = \"remote\""; 2], "")?;
    assert!(tour.visit(1, RATE / 5) >= GRAFT);
    assert_eq!(tunnelled(&tour.stops[0].agent)?, 0);
    Ok(())
}

fn mma_keeps_its_forwarder_and_bridges_a_join(site: &Site) -> Result<()> {
    let (plain, joining) = ("strategy = \"mma\"", "strategy = \"mma\"\nmma.join = \"always\"");
    let tour = Tour::new(site, [plain, plain, joining, plain], "")?;
    tour.visit_bridged(1, RATE);
    tour.await_feeds(1, &["198.18.0.1"])?;

    tour.visit_bridged(2, SETTLING);
    tour.await_feeds(2, &["tree"])?;
    wait_until("the first forwarder has left the tree", || Ok(tour.changes(0) == (1, 1)))?;
    assert_eq!(row(&tour.member.node.daemon, GROUP)?["forwarder"], text_in_family(site.lab.family, "198.18.0.3"));

    tour.visit_bridged(3, RATE);
    tour.await_feeds(3, &["198.18.0.3"])?;
    assert_eq!([1, 2, 3].map(|stop| tour.changes(stop)), [(0, 0), (1, 0), (0, 0)]);
    assert_path(site, &tour.stops[2].agent);

    tour.visit_bridged(0, SETTLING);
    tour.await_feeds(0, &["tree"])?;
    wait_until("the second forwarder has left the tree", || Ok(tour.changes(2) == (1, 1)))
}

fn a_slow_node_causes_a_join_and_a_fast_one_none(site: &Site) -> Result<()> {
    let keys = "strategy = \"predictive\"\npredictive.threshold = \"2s\"";
    // The first stop never joins, whatever the stay at home was.
    let tour = Tour::new(site, [keys, "strategy = \"mma\"", keys, keys], "prediction.weight = 0")?;
    for stop in [1, 2, 3, 2] {
        tour.visit_bridged(stop, RATE / 10);
    }
    tour.stream.run_for(SETTLING + RATE / 2)?;
    assert_eq!([2, 3].map(|stop| tour.changes(stop)), [(0, 0); 2]);

    tour.visit_bridged(3, SETTLING);
    tour.await_feeds(3, &["tree"])?;
    assert_eq!([2, 3].map(|stop| tour.changes(stop)), [(0, 0), (1, 0)]);
    Ok(())
}

fn locality_bridges_the_join_and_holds_the_tree(site: &Site) -> Result<()> {
    let cost = 5 * RATE;
    let keys = format!("strategy = \"locality\"\nlocality.tree-change-cost = {cost}");
    let tour = Tour::new(site, [&keys; 3].map(String::as_str), "")?;
    tour.visit_bridged(1, SETTLING);
    tour.await_feeds(1, &["tree"])?;
    tour.visit_bridged(2, SETTLING);
    assert!(row(&tour.stops[1].agent.daemon, GROUP)?["held_for_s"].is_number());

    let tunnelled_before = tunnelled(&tour.stops[2].agent)?;
    let left = tour.stream.sent();
    tour.visit_bridged(1, RATE / 5);
    assert_eq!((tour.changes(1), tunnelled(&tour.stops[2].agent)?), ((1, 0), tunnelled_before));

    wait_until("the hold has run out", || Ok(tour.changes(2) == (1, 1)))?;
    let wasted = tour.stream.sent() - left;
    assert!((cost * 9 / 10..cost * 13 / 10).contains(&wasted), "the hold lasted {wasted} datagrams");
    assert_eq!(tour.stops[2].agent.daemon.counter("tree_changes_total", &[])?, 2);
    Ok(())
}

fn a_node_roams_between_strategies(site: &Site) -> Result<()> {
    let names = ["mom", "mma", "bidirectional", "locality", "remote", "predictive", "mom"];
    let keys = names.map(|name| format!("strategy = \"{name}\""));
    let tour = Tour::new(site, keys.each_ref().map(String::as_str), "")?;
    for stop in [1, 2, 3, 1, 4, 5, 6, 5] {
        let is_bridged = tour.visit(stop, RATE / 2) < GRAFT;
        // Under `mom` the home agent has to join again, having had no reason to stay on the tree.
        assert!(is_bridged || ["remote", "mom"].contains(&names[stop]), "{} waited for the tree", names[stop]);
    }
    Ok(())
}

fn each_range_has_its_own_strategy(site: &Site) -> Result<()> {
    let range = |groups: &str, name: &str| format!("[[agent.range]]\ngroups = \"{groups}\"\nstrategy = \"{name}\"\n");
    let ranges = range("239.1.1.2/31", "bidirectional") + &range("239.1.1.3", "remote") + &range("239.1.1.4", "mma");
    let [home, visited] = [site.agent(1, "")?, site.agent(2, &format!("{PATIENT}\n{ranges}"))?];
    let node = site.node(1, 10, 1, "")?;
    node.move_to(&home)?;
    let receivers = [1, 2, 3, 4].map(|n| Receiver::open(&node.host, group(n)).unwrap());
    wait_until("the home agent has the groups", || Ok(home.daemon.show("groups")?.len() == 4))?;
    let streams = [1, 2, 3, 4].map(|n| Stream::start(&site.source, group(n), RATE).unwrap());
    visited.daemon.status()?;
    node.leave()?;
    node.move_to(&visited)?;
    receivers.iter().zip(&streams).for_each(|(receiver, stream)| assert_flows(receiver, stream));

    let at_visited = [1, 2, 3, 4].map(|n| row(&visited.daemon, group(n)).unwrap());
    let summary = at_visited.each_ref().map(|row| json!([row["strategy"], row["feeds"]]));
    let tunnel = ["198.18.0.1"];
    assert_eq!(json!(summary), json!([["mom", tunnel], [null, null], ["remote", ["tree"]], ["mma", tunnel]]));
    assert!(row(&home.daemon, group(2))?["outputs"].as_array().unwrap().contains(&json!("198.18.1.10 via 198.18.0.2")));
    Ok(())
}

fn a_dead_forwarder_gives_way_to_the_tree(site: &Site) -> Result<()> {
    let (joining, plain) =
        ("strategy = \"mma\"\nmma.join = \"always\"", "strategy = \"mma\"\npeer-timeout = \"500ms\"");
    let tour = Tour::new(site, ["", joining, plain], "")?;
    tour.visit_bridged(1, SETTLING);
    tour.await_feeds(1, &["tree"])?;
    tour.visit_bridged(2, RATE / 5);
    tour.await_feeds(2, &["198.18.0.2"])?;

    tour.stops[1].agent.daemon.destroy()?;
    tour.await_feeds(2, &["tree"])?;
    assert_flows(&tour.member.receiver, &tour.stream);
    Ok(())
}

fn a_standard_nodes_groups_are_handed_over(site: &Site) -> Result<()> {
    let [home, first, second] = stops(site, ["", "strategy = \"locality\"", "strategy = \"locality\""]);
    let _stream = Stream::start(&site.source, GROUP, RATE)?;
    home.agent.daemon.status()?;
    let [before, after] = [Puppet::at(site, &first.agent)?, Puppet::at(site, &second.agent)?];
    let register = |puppet: &Puppet, stop: &Stop| {
        let request = request(site, 10, stop.agent.router.address);
        assert_eq!(puppet.register(signed(&request, &Extensions::default()), 255).unwrap(), Code::ACCEPTED);
        request.home_address
    };
    let datagrams = |puppet: &Puppet| captured(&puppet.capture, etherparse::IpNumber::UDP).len();
    let node = register(&before, &first);
    before.injector.multicast(&Packet::membership(node, Message::Join(Version::V2, (*GROUP.ip()).into())).emit())?;
    wait_until("the group comes to the first link", || Ok(datagrams(&before) > 100))?;

    // It says nothing of its group at the second.
    register(&after, &second);
    wait_until("the group comes to the second link", || Ok(datagrams(&after) > 100))?;
    await_feeds(&second.agent, &["tree"])?;
    assert!(tunnelled(&first.agent)? > 100);
    assert_eq!(first.upstream.changes(), Changes { joins: 1, leaves: 0 });
    Ok(())
}
