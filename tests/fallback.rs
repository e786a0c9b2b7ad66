//! A stream whose last feed is lost, and a node that cannot register.

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    the_tree_stands_in_for_the_only_provider_and_gives_way_again_without_loss,
    a_node_with_a_tunnel_of_its_own_receives_as_a_plain_host_while_its_home_agent_is_gone,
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
