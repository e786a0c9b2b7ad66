//! A stream whose last feed is lost, and a node that cannot register.

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    the_tree_stands_in_for_the_only_provider_and_gives_way_again_without_loss,
    a_node_with_a_tunnel_of_its_own_receives_as_a_plain_host_while_its_home_agent_is_gone,
    a_home_agents_daemon_may_be_away_across_a_renewal,
}

fn the_tree_stands_in_for_the_only_provider_and_gives_way_again_without_loss(site: &Site) -> Result<()> {
    outlast_the_home_agent(site, "mom")
}

fn a_node_with_a_tunnel_of_its_own_receives_as_a_plain_host_while_its_home_agent_is_gone(site: &Site) -> Result<()> {
    outlast_the_home_agent(site, "bidirectional")
}

fn outlast_the_home_agent(site: &Site, strategy: &str) -> Result<()> {
    let [home, foreign] = agents(site, &format!("strategy = \"{strategy}\""));
    let member = Member::new(site.node(1, 10, 1, "lifetime = \"4s\"")?)?;
    member.node.move_to(&foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    assert_flows(&member.receiver, &stream);
    let tree_changes = |change| foreign.daemon.counter("tree_changes_total", &[change]);
    let is_on_tree = || anyhow::Ok(tree_changes("join")? > tree_changes("leave")?);
    wait_until("the tunnel alone serves", || Ok(!is_on_tree()?))?;

    home.router.uplink.divert(None)?;
    wait_until("the tree is joined", is_on_tree)?;
    let first = member.receiver.follow(&stream)?;
    wait_until("the registration has run out", || Ok(foreign.daemon.show("visitors")?.is_empty()))?;

    home.router.uplink.divert(Some(&site.backbone))?;
    wait_until("the node is registered", || Ok(member.node.daemon.status()?["location"] == "away"))?;
    wait_until("the tree is left", || Ok(!is_on_tree()?))?;
    assert_whole(&member.receiver, &stream, first);
    Ok(())
}

/// Its programs go on forwarding, so the tree comes beside two tunnels that flow.
fn a_home_agents_daemon_may_be_away_across_a_renewal(site: &Site) -> Result<()> {
    let ([home, other], foreign) = (agents(site, ""), merging_agent(site, 3, "1s", "")?);
    // The node renews after 8 s and tries again 1, 3 and 7 s later, which leaves the daemon 6 s to start.
    let member = Member::new(site.node(1, 10, 1, "lifetime = \"16s\"")?)?;
    member.node.move_to(&foreign)?;
    let neighbour = Member::at(site, &other, 10, &foreign)?;
    let _lag = impair_tree(site, &other, None, || Some(Duration::from_millis(30)))?;
    let (unicast, from_node) = (SocketAddrV4::new(member.node.address, 6000), group(2));
    let [direct, afar] = [Receiver::bind(&member.node.host, unicast)?, Receiver::open(&site.source, from_node)?];
    let streams = [(&site.source, GROUP), (&site.source, unicast), (&member.node.host, from_node)]
        .map(|(from, to)| Stream::start(from, to, 500).unwrap());
    await_feeds(&foreign, &["198.18.0.1", "198.18.0.2"])?;
    let flows = [(&member.receiver, 0), (&neighbour.receiver, 0), (&direct, 1), (&afar, 2)]
        .map(|(receiver, index)| (receiver, &streams[index], receiver.follow(&streams[index]).unwrap()));
    let tree_changes = |change| foreign.daemon.counter("tree_changes_total", &[change]);
    let is_on_tree = || anyhow::Ok(tree_changes("join")? > tree_changes("leave")?);
    wait_until("the tunnels alone serve", || Ok(!is_on_tree()?))?;

    home.daemon.process.signal(nix::sys::signal::Signal::SIGKILL)?;
    let has_fallen_back = || member.node.daemon.process.output().contains("receiving as a plain host");
    wait_until("the renewal has failed", || Ok(has_fallen_back() && is_on_tree()?))?;
    home.daemon.process.wait().and_then(|_| home.daemon.resume())?;
    wait_until("the tree is left", || Ok(!is_on_tree()?))?;
    flows.into_iter().for_each(|(receiver, stream, first)| assert_whole(receiver, stream, first));
    Ok(())
}
