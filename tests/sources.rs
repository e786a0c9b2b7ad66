//! Sources that are not on the uplink: roaming nodes, hosts on a link, and the router itself.

use crate::support::*;

on_both_paths! {
    a_roaming_source_reaches_everyone_once,
    a_roaming_source_reaches_everyone_once_in_nested_tunnels,
    a_source_with_two_bindings_causes_no_loop,
    a_source_on_a_link_or_on_the_router_reaches_everyone_once,
}

/// A listener in each kind of place: on the tree, on two links, and visiting two.
struct Audience {
    agents: [Agent; 4],
    receivers: Vec<Receiver>,
    nodes: Vec<Node>,
}

impl Audience {
    fn new(site: &Site, more: &str) -> Result<Self> {
        let agents: [Agent; 4] = agents(site, more);
        let [home, visited, other_home, other_visited] = &agents;
        let mut receivers = vec![Receiver::open(&site.source, GROUP)?];
        for agent in [home, visited] {
            agent.daemon.status()?;
            receivers.push(Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?);
        }
        let mut nodes = Vec::new();
        for (home, number, place) in [(other_home, 10, visited), (home, 11, other_visited)] {
            let Member { receiver, node } = Member::at(site, home, number, place)?;
            receivers.push(receiver);
            nodes.push(node);
        }
        Ok(Self { agents, receivers, nodes })
    }

    #[track_caller]
    fn assert_hears(&self, stream: &Stream, source: Ipv4Addr) {
        let firsts: Vec<u32> = self.receivers.iter().map(|receiver| receiver.follow(stream).unwrap()).collect();
        stream.run_for(700).unwrap();
        for (receiver, first) in self.receivers.iter().zip(firsts) {
            assert_whole(receiver, stream, first);
            assert_eq!(receiver.arrivals().last().unwrap().from.ip(), source);
        }
    }
}

fn roaming_source(site: &Site, more: &str) -> Result<Audience> {
    let audience = Audience::new(site, more)?;
    let [home, visited, _, other_visited] = &audience.agents;
    let Member { receiver: own, node } = Member::at(site, home, 10, home)?;
    // So that an echo would get as far as the socket.
    node.host.sysctl("ipv4/conf/all/accept_local", "1")?;
    let stream = Stream::start(&node.host, GROUP, 1000)?;
    for place in [visited, other_visited, home] {
        node.move_to(place)?;
        audience.assert_hears(&stream, node.address);
    }
    assert_eq!(own.arrivals().len(), 0);
    Ok(audience)
}

fn a_roaming_source_reaches_everyone_once(site: &Site) -> Result<()> {
    let audience = roaming_source(site, "")?;
    assert!(drops(&audience.agents[1].daemon, "echo")? > 0);
    for node in &audience.nodes {
        assert_eq!(drops(&node.daemon, "duplicate")?, 0);
    }
    Ok(())
}

fn a_roaming_source_reaches_everyone_once_in_nested_tunnels(site: &Site) -> Result<()> {
    roaming_source(site, "strategy = \"bidirectional\"").map(drop)
}

fn a_source_on_a_link_or_on_the_router_reaches_everyone_once(site: &Site) -> Result<()> {
    let audience = Audience::new(site, "")?;
    let [home, visited, _, other_visited] = &audience.agents;
    home.router.host.add_route("224.0.0.0/4", "eth0", None)?;
    let mut sources = vec![(home.router.host.clone(), home.router.address)];
    for agent in [home, visited, other_visited] {
        sources.push((site.fixed_host(&agent.router, 51)?, Ipv4Addr::new(198, 18, agent.router.number, 51)));
    }
    for (host, address) in sources {
        let stream = Stream::start(&host, GROUP, 1000)?;
        // Each stream counts from zero.
        audience
            .receivers
            .iter()
            .for_each(|receiver| receiver.arrivals().retain(|arrival| arrival.from.ip() == address));
        audience.assert_hears(&stream, address);
        stream.stop();
        let marker = sender(&host)?;
        marker.send_to(&[], GROUP)?;
        wait_until("the stream has ended", || {
            Ok(audience
                .receivers
                .iter()
                .all(|receiver| receiver.arrivals().iter().any(|arrival| arrival.payload.is_empty())))
        })?;
    }
    Ok(())
}

/// Its second foreign agent gets its datagrams from the tree, and provides the group to its home agent.
fn a_source_with_two_bindings_causes_no_loop(site: &Site) -> Result<()> {
    let [home, first, second] = agents(site, "");
    let (member, node) = (Member::at(site, &second, 10, &home)?, site.node(1, 10, 2, "")?);
    node.move_to(&first)?;
    node.ports[1].plug(&second.router.link)?;
    node.await_handoff(1)?;
    let (on_tree, stream) = (Receiver::open(&site.source, GROUP)?, Stream::start(&node.host, GROUP, 1000)?);
    [&on_tree, &member.receiver].iter().for_each(|receiver| assert_flows(receiver, &stream));
    assert!(row(&second.daemon, GROUP)?["received"].as_u64() > Some(100));
    Ok(())
}
