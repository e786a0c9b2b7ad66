//! Video from the real ffmpeg, in the datagrams that it makes by default, with every MTU at 1500.

use crate::ffmpeg::{Clip, PICTURES};
use crate::fragments::assert_no_slow_path;
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (xdp_ipv6, "xdp", V6)]
    every_picture_survives_a_move_and_a_failing_provider,
}

const PROVIDERS: [&str; 2] = ["198.18.0.1", "198.18.0.2"];

fn every_picture_survives_a_move_and_a_failing_provider(site: &Site) -> Result<()> {
    let clip = Clip::encode(site)?;
    let [home, other_home, first, second] = agents(site, "");
    // A visitor from the other home makes that a provider too.
    let others = [Member::at(site, &other_home, 10, &first)?, Member::at(site, &other_home, 11, &second)?];
    let Member { receiver, node } = Member::new(site.node(1, 10, 2, "")?)?;
    home.daemon.status()?;
    node.move_to(&first)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    receiver.follow(&stream)?;
    await_merging(&first)?;
    stream.stop();
    // A NIC hands one flow to one CPU. Behind a veth that is the sender's, so the sender must not wander.
    let showing = clip.show(site, &node.host, "taskset -c 0")?;
    showing.watch()?;
    // From here on, the node is a member for ffmpeg alone.
    drop(receiver);

    node.ports[1].plug(&second.router.link)?;
    await_drops(&node.daemon, "duplicate", drops(&node.daemon, "duplicate")? + 100)?;
    await_merging(&second)?;
    node.ports[0].unplug()?;
    wait_until("the node has left", || Ok(home.daemon.show("bindings")?.len() == 1))?;
    showing.watch()?;

    home.router.uplink.divert(None)?;
    showing.watch()?;

    showing.assert_intact();
    let agents = [&home, &other_home, &first, &second];
    assert_no_slow_path(agents.map(|agent| &agent.daemon));
    assert_no_slow_path([&node, &others[0].node, &others[1].node].map(|node| &node.daemon));
    for agent in agents {
        let forwarded = |path| agent.daemon.counter("group_forwarded_packets_total", &[path]);
        assert!(forwarded("xdp")? > 0 && forwarded("tc")? == 0, "agent {}", agent.router.number);
    }
    for provider in [&home, &other_home] {
        assert!(provider.daemon.counter("fragmented_packets_total", &[])? > 2 * PICTURES as u64);
    }
    for agent in [&first, &second] {
        assert!(agent.daemon.counter("reassembled_packets_total", &[])? > 2 * PICTURES as u64);
    }
    Ok(())
}

/// Waits until the agent has both providers, and drops the copies of one.
fn await_merging(agent: &Agent) -> Result<()> {
    await_feeds(agent, &PROVIDERS)?;
    await_drops(&agent.daemon, "duplicate", drops(&agent.daemon, "duplicate")? + 100)
}
