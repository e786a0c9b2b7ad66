//! Make before break.

use crate::support::*;

on_both_paths! {
    so_does_one_in_nested_tunnels,
}

once_more_in_ipv6! {
    a_handoff_between_two_interfaces_loses_and_repeats_nothing,
    a_handoff_from_home_and_back_loses_no_multicast,
}

/// An IPv6 node has its own address on each agent's link.
fn await_bindings(home: &Agent, agents: &[&Agent]) -> Result<()> {
    let family = home.daemon.family;
    let start =
        |agent: &&Agent| family.pick(agent.router.address.to_string(), format!("2001:db8:0:{}:", agent.router.number));
    let expected: Vec<String> = agents.iter().map(start).collect();
    wait_until(&format!("the bindings are {expected:?}"), || {
        let rows = home.daemon.show("bindings")?;
        let is_bound = |start: &String| rows.iter().any(|row| row["care_of"].as_str().unwrap().starts_with(start));
        Ok(rows.len() == expected.len() && expected.iter().all(is_bound))
    })
}

fn walk(site: &Site, more: &str) -> Result<()> {
    let [home, first, second] = agents(site, &format!("max-lifetime = \"{}s\"\n{more}", site.lab.family.pick(2, 4)));
    let Member { receiver, node } = Member::new(site.node(1, 10, 2, "")?)?;
    home.daemon.status()?;
    node.move_to(&first)?;
    let to_node = SocketAddrV4::new(node.address, 6000);
    let flows = [
        (receiver, Stream::start(&site.source, GROUP, 1000)?),
        (Receiver::open(&node.host, to_node)?, Stream::start(&site.source, to_node, 1000)?),
    ];
    let starts = flows.each_ref().map(|(receiver, stream)| receiver.follow(stream).unwrap());

    for (new, old, to, from) in [(1, 0, &second, &first), (0, 1, &first, &second)] {
        let before = drops(&node.daemon, "duplicate")?;
        node.ports[new].plug(&to.router.link)?;
        await_bindings(&home, &[to, from])?;
        await_drops(&node.daemon, "duplicate", before + 400)?;
        // Both bindings are renewed, and the node can send all the while.
        let renewed = || node.daemon.counter("registrations_total", &["0"]);
        let before = renewed()?;
        wait_until("both are renewed", || Ok(renewed()? >= before + 2 && node.daemon.show("bindings")?.len() == 2))?;
        reach(&node.host, &site.source, SOURCE)?;
        node.ports[old].unplug()?;
        await_bindings(&home, &[to])?;
        wait_until("the old agent is told", || Ok(from.daemon.show("visitors")?.is_empty()))?;
    }
    flows.iter().zip(starts).for_each(|((receiver, stream), first)| assert_whole(receiver, stream, first));
    Connection::open(&site.source, &node.host, node.address)?.exchange()
}

fn a_handoff_between_two_interfaces_loses_and_repeats_nothing(site: &Site) -> Result<()> {
    walk(site, "")
}

fn so_does_one_in_nested_tunnels(site: &Site) -> Result<()> {
    walk(site, "strategy = \"bidirectional\"")
}

fn a_handoff_from_home_and_back_loses_no_multicast(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::new(site.node(1, 10, 2, "")?)?;
    node.move_to(&home)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;
    let assert_location = |location: &str| {
        wait_until("the node has settled", || Ok(node.daemon.status()?["location"] == location))?;
        Connection::open(&site.source, &node.host, node.address)?.exchange()
    };
    node.ports[1].plug(&foreign.router.link)?;
    await_drops(&node.daemon, "duplicate", 200)?;
    assert_location("home")?;
    assert_eq!(tunnelled(&foreign)?, 0);

    node.ports[0].unplug()?;
    assert_location("away")?;
    let before = drops(&node.daemon, "duplicate")?;
    node.ports[0].plug(&home.router.link)?;
    await_drops(&node.daemon, "duplicate", before + 200)?;
    node.ports[1].unplug()?;
    await_bindings(&home, &[])?;
    assert_location("home")?;
    assert_whole(&receiver, &stream, first);
    Ok(())
}
