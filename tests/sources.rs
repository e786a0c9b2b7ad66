//! Sources that are not on the uplink: roaming nodes, hosts on a link, and the router itself.

use etherparse::IpNumber;

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    a_roaming_source_reaches_everyone_once,
    a_roaming_source_reaches_everyone_once_in_nested_tunnels,
    a_source_with_two_bindings_causes_no_loop,
    a_source_on_a_link_or_on_the_router_reaches_everyone_once,
    a_visiting_source_enters_the_tree_where_it_is,
    the_bridge_of_a_member_that_is_the_only_source_ends,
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

/// Only agents open such packets, so the listeners are on their links.
fn a_visiting_source_enters_the_tree_where_it_is(site: &Site) -> Result<()> {
    let [home, visited, other] = [site.agent(1, "")?, site.agent(2, "strategy = \"locality\"")?, site.agent(3, "")?];
    let node = site.node(1, 10, 1, "")?;
    home.daemon.status()?;
    node.move_to(&visited)?;
    let (specific, capture) = (
        SocketAddrV4::new(Ipv4Addr::new(232, 1, 1, 1), 5000),
        Capture::start(&site.lab, Some(&visited.router.uplink))?,
    );
    let hosts = [&home, &visited, &other]
        .map(|agent| agent.daemon.status().and_then(|_| site.fixed_host(&agent.router, 50)).unwrap());
    let receivers = hosts.each_ref().map(|host| Receiver::open(host, GROUP).unwrap());
    let stream = Stream::start(&node.host, GROUP, 1000)?;
    for receiver in &receivers {
        assert_flows(receiver, &stream);
        assert_eq!(receiver.arrivals().last().unwrap().from.ip(), node.address);
    }
    stream.stop();
    assert_eq!(tunnelled(&visited)?, 0);
    assert!(other.daemon.counter("encapsulated_packets_total", &["in"])? >= 200);
    assert_path(site, &other);
    let (_, packet) = captured(&capture, IpNumber::IPV4).pop().unwrap();
    let (outer, inner) = (header(&packet), header(&packet[20..]));
    assert_eq!((outer.source, outer.destination, outer.time_to_live), ([198, 18, 0, 2], GROUP.ip().octets(), 15));
    assert_eq!((inner.source, inner.destination), (node.address.octets(), GROUP.ip().octets()));

    let full: Vec<u8> = (0..1472).map(|n| n as u8).collect();
    sender(&node.host)?.send_to(&full, GROUP)?;
    let copies = |receiver: &Receiver, payload: &[u8]| {
        receiver.arrivals().iter().filter(|arrival| arrival.payload == payload).count()
    };
    wait_until("a full-size datagram arrives", || Ok(receivers.iter().all(|receiver| copies(receiver, &full) == 1)))?;

    // One from a stranger stays closed, and one for another group than its packet's is dropped.
    let injector = Injector::on(&site.source, "eth0")?;
    for (from, to, payload) in [
        (SOURCE, GROUP, "stranger"),
        (visited.router.address, group(2), "other"),
        (visited.router.address, GROUP, "peer"),
    ] {
        injector.multicast(&ip::encapsulate(
            (from).into(),
            (*GROUP.ip()).into(),
            &udp(node.address, to, payload.as_bytes(), |_| {}),
        ))?;
    }
    wait_until("the peer's arrives", || Ok(copies(&receivers[2], b"peer") == 1))?;
    assert_eq!((copies(&receivers[2], b"stranger"), drops(&other.daemon, "malformed_tunnel")?), (0, 1));

    sender(&node.host)?.send_to(b"for those who asked for this source", specific)?;
    wait_until("a source-specific group goes home", || Ok(tunnelled(&visited)? == 1))?;
    capture.save(&site.lab.dir().join("uplink.pcap"))?;
    crate::other_software::assert_well_formed(
        &site.lab.dir().join("uplink.pcap"),
        &["ip.proto == 4 && ip.dst#1 == 239.1.1.1"],
    )
}

fn the_bridge_of_a_member_that_is_the_only_source_ends(site: &Site) -> Result<()> {
    let [home, visited] = agents(site, "strategy = \"locality\"");
    let Member { receiver: _own, node } = Member::at(site, &home, 10, &home)?;
    let (receiver, stream) =
        (Receiver::open(&site.fixed_host(&home.router, 50)?, GROUP)?, Stream::start(&node.host, GROUP, 1000)?);
    receiver.follow(&stream)?;
    node.move_to(&visited)?;
    let first = receiver.follow(&stream)?;
    wait_until("its datagrams enter the tree there", || {
        Ok(visited.daemon.counter("encapsulated_packets_total", &["out"])? > 100)
    })?;
    await_feeds(&visited, &["tree"])?;
    assert_whole(&receiver, &stream, first);
    Ok(())
}
