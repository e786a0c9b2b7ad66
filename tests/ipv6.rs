//! What is particular to Mobile IPv6.

use std::net::UdpSocket;

use etherparse::IpNumber;
use ipnet::IpNet;
use roamcast_lab::site::{NODE_KEY, NODE_SPI, node_config};
use roamcast_linux::device::{Offload, set_offload};
use roamcast_wire::discovery::{Advertisement, Discovery};
use roamcast_wire::ipv6;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, Query, Version};
use roamcast_wire::mobility::{Fault, Mobility};
use roamcast_wire::nd::Neighbour;
use roamcast_wire::registration::Code;
use socket2::SockRef;

use crate::datagrams::assert_large_arrive;
use crate::packets::*;
use crate::strangers::await_rejected;
use crate::support::*;

in_ipv6! {
    a_node_roams_past_routers_that_know_nothing_of_it,
    mld_through_the_tunnel_joins_and_leaves,
    a_home_link_behind_a_snooping_switch_finds_the_node,
    each_visitor_gets_its_own_homes_scope,
    the_kernels_way_of_tunnelling_is_understood,
}

scenarios! {
    [(auto, "auto", V6)]
    a_node_does_without_an_agent_that_refuses_it,
    route_optimisation_gets_binding_errors,
    older_listeners_and_queriers_are_understood,
    a_name_must_match,
    a_second_router_on_the_link_causes_no_move,
    a_socket_that_names_the_interface_sends_once,
    a_tunnel_carries_no_neighbour_discovery,
    a_node_leaves_its_host_as_it_found_it,
    both_families_share_a_router,
}

const V6: Family = Family::V6;

/// A router without roamcast, whose advertisements say no more than any router's.
pub fn plain_router(site: &Site, number: u8) -> Result<(roamcast_lab::site::Router, Stream)> {
    let router = site.router(number)?;
    let injector = Injector::on(&router.host, "eth1")?;
    let prefixes = vec![text_in_family(V6, &format!("198.18.{number}.0/24")).parse::<IpNet>()?.into()];
    let message = Discovery::Advertisement(Advertisement { lifetime: 1800, prefixes, ..Advertisement::default() });
    // The same on every link, as routers often have it.
    let frame = Frame::multicast(injector.mac, Packet::discovery("fe80::1".parse()?, V6.all_nodes(), message)).emit();
    Ok((router, Stream::paced(20, None, move |_| _ = injector.frame(&frame))))
}

fn care_of(home: &Agent) -> Result<String> {
    Ok(home.daemon.show("bindings")?.first().and_then(|row| row["care_of"].as_str()).unwrap_or_default().to_owned())
}

fn a_node_roams_past_routers_that_know_nothing_of_it(site: &Site) -> Result<()> {
    let ([home], routers) = (agents(site, ""), [plain_router(site, 2)?, plain_router(site, 3)?]);
    let Member { receiver, node } = Member::at(site, &home, 10, &home)?;
    let (stream, listener) = (Stream::start(&site.source, GROUP, 1000)?, Receiver::open(&site.source, group(2))?);
    let (own, connection) =
        (Stream::start(&node.host, group(2), 1000)?, Connection::open(&site.source, &node.host, node.address)?);
    let assert_reached = || {
        assert_flows(&receiver, &stream);
        assert_flows(&listener, &own);
        connection.exchange()
    };
    node.move_onto(&routers[0].0.link)?;
    assert!(care_of(&home)?.starts_with("2001:db8:0:2:"));
    assert_reached()?;
    assert_large_arrive(site, &receiver)?;
    let large = vec![7; 4000];
    sender(&node.host)?.send_to(&large, socket_in_family(V6, group(2)))?;
    wait_until("its own large one has come", || {
        Ok(listener.arrivals().iter().any(|arrival| arrival.payload == large))
    })?;
    [&receiver, &listener].iter().for_each(|receiver| receiver.arrivals().clear());

    // With no loss of carrier, only the advertisements tell.
    node.ports[0].divert(Some(&routers[1].0.link))?;
    wait_until("it has moved", || Ok(care_of(&home)?.starts_with("2001:db8:0:3:")))?;
    assert_reached()?;
    node.move_to(&home)?;
    assert!(home.daemon.show("bindings")?.is_empty());
    assert_reached()?;
    assert!(listener.arrivals().iter().all(|arrival| arrival.from.ip() == in_family(V6, node.address)));
    Ok(())
}

fn mld_through_the_tunnel_joins_and_leaves(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "mld = { query-interval = \"1s\", last-member-interval = \"100ms\" }");
    let Member { receiver, node } =
        Member::new(site.node(1, 10, 1, "receive = \"tunnel\"\ntunnel-membership = \"mld\"")?)?;
    let (capture, stream) = (Capture::start(&site.lab, None)?, Stream::start(&site.source, GROUP, 1000)?);
    home.daemon.status()?;
    node.move_to(&foreign)?;
    let first = receiver.follow(&stream)?;
    // Longer than a membership lasts without an answer to a query.
    stream.run_for(3500)?;
    assert_whole(&receiver, &stream, first);
    assert!(foreign.daemon.show("groups")?.is_empty() && foreign.daemon.show("visitors")?.is_empty());

    drop(receiver);
    await_idle_tunnels(&home, &stream)?;
    capture.save(&site.lab.dir().join("mld.pcap"))?;
    let kinds = ["ipv6.nxt == 41 && icmpv6.type == 130", "ipv6.nxt == 41 && icmpv6.type == 143", "mip6.mhtype == 5"];
    crate::other_software::assert_well_formed(&site.lab.dir().join("mld.pcap"), &kinds)
}

fn a_home_link_behind_a_snooping_switch_finds_the_node(site: &Site) -> Result<()> {
    let (mut router, foreign) = (site.router(1)?, site.agent(2, "")?);
    router.link = site.lab.segment("snooping", Switch::Tree)?;
    router.downlink.plug(&router.link)?;
    let home = site.start(router, "")?;
    let Member { node, .. } = Member::at(site, &home, 10, &foreign)?;
    // It comes too late to have heard the agent announce itself.
    let neighbour = site.fixed_host(&home.router, 50)?;
    let joined = || execute(&site.lab.switches, "bridge mdb show dev snooping");
    wait_until("the switch knows the node's group", || Ok(joined()?.contains("ff02::1:ff00:10")))?;
    Connection::open(&neighbour, &node.host, node.address)?.exchange()?;

    // The address is defended against a host that would take it.
    neighbour.sysctl("ipv6/conf/eth0/accept_dad", "1")?;
    execute(&neighbour, "ip address add 2001:db8:0:1::10/64 dev eth0")?;
    wait_until("it is found to be in use", || Ok(execute(&neighbour, "ip -6 address")?.contains("dadfailed")))?;
    execute(&neighbour, "ip address delete 2001:db8:0:1::10/64 dev eth0")?;

    node.move_to(&home)?;
    Connection::open(&neighbour, &node.host, node.address)?.exchange()
}

fn each_visitor_gets_its_own_homes_scope(site: &Site) -> Result<()> {
    let scoped = SocketAddrV4::new(Ipv4Addr::new(239, 255, 1, 1), 5000);
    let [blue, red, green] = agents(site, "scoped-groups = [\"ff05::/16\"]");
    [&blue, &red].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let asks = "home-scope = true";
    let nodes = [(1, 10, asks), (1, 11, asks), (2, 10, asks), (1, 12, "")]
        .map(|(home, number, more)| site.node(home, number, 1, more).unwrap());
    nodes.iter().try_for_each(|node| node.move_to(&green).map(drop))?;
    let hosts = [&blue, &red, &green].map(|agent| site.fixed_host(&agent.router, 50).unwrap());
    let receivers = nodes.each_ref().map(|node| Receiver::open(&node.host, scoped).unwrap());
    wait_until("both scopes are served, and the nodes know", || {
        let knows = |node: &Node| row(&node.daemon, scoped).is_ok_and(|row| !row.is_null());
        Ok(row(&green.daemon, scoped)?["feeds"] == listed(&green, &["198.18.0.1 (scoped)", "198.18.0.2 (scoped)"])
            && nodes.iter().all(knows))
    })?;

    let streams = hosts.each_ref().map(|host| Stream::start(host, scoped, 1000).unwrap());
    for (receiver, link) in receivers.iter().zip([1, 1, 2, 3]) {
        assert_flows(receiver, &streams[usize::from(link) - 1]);
        assert!(receiver.arrivals().iter().all(|arrival| arrival.from.ip() == in_family(V6, [198, 18, link, 50])));
    }
    let [sent, ..] = streams.map(Stream::stop);
    assert!(tunnelled(&blue)? <= u64::from(sent), "two visitors share one copy");

    let at_home = Receiver::open(&hosts[0], scoped)?;
    assert_flows(&at_home, &Stream::start(&nodes[0].host, scoped, 1000)?);
    Ok(())
}

/// Its tunnels add an encapsulation limit (RFC 2473 §5.1).
fn the_kernels_way_of_tunnelling_is_understood(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node: _node } = Member::at(site, &home, 10, &foreign)?;
    await_feeds(&foreign, &["198.18.0.1"])?;
    let [from, to] = [home.router.address, foreign.router.address].map(|written| in_family(V6, written));
    let plain = ip::encapsulate(from, to, &datagram(V6, SOURCE, GROUP, b"limited", Shape::default()));
    let limited = ipv6::assemble(&ip::parse(&plain)?, &[(IpNumber::IPV6_DESTINATION_OPTIONS, &[4, 1, 4, 1, 1, 0])]);
    Injector::on(&site.source, "eth0")?.packet(mac(&foreign.router.host, "eth0"), &limited)?;
    wait_until("it has come", || Ok(receiver.arrivals().iter().any(|arrival| arrival.payload == b"limited")))?;
    assert_eq!(foreign.daemon.counter("forwarded_packets_total", &[site.mode])?, 1);
    assert_eq!(foreign.daemon.counter("slow_path_packets_total", &[])?, 0);
    Ok(())
}

fn a_node_does_without_an_agent_that_refuses_it(site: &Site) -> Result<()> {
    // The second is outside the range of the first's peers.
    let (home, router) = (site.agent(1, "")?, site.router(2)?);
    let config = site.agent_config(2, "").replace("198.18.0.0/26", "198.18.0.2");
    let foreign = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    assert_eq!(node.daemon.show("bindings")?[0]["tunnel"], "co-located");
    await_rejected(&foreign, "unknown_peer", 1)
}

fn route_optimisation_gets_binding_errors(site: &Site) -> Result<()> {
    let [home] = agents(site, "");
    let puppet = Puppet::remote(site, &home)?;
    let (from, to, node) = (in_family(V6, SOURCE), puppet.agent.0, in_family(V6, [198, 18, 1, 10]));
    let unknown_kind =
        Packet::mobility(from, to, Mobility::Unexpected { status: Fault::UNKNOWN_TYPE, home_address: None });
    let IpAddr::V6(address) = node else { unreachable!() };
    let option = [&[1, 2, 0, 0, 201, 16][..], &address.octets()].concat();
    let plain = ip::packet(from, to, IpNumber::UDP, &ip::udp(node, to, [9, 9], b"optimised"));
    let mut damaged = unknown_kind.emit();
    damaged[44] ^= 1;
    for packet in [
        damaged,
        unknown_kind.emit(),
        ipv6::assemble(&ip::parse(&plain)?, &[(IpNumber::IPV6_DESTINATION_OPTIONS, &option)]),
    ] {
        puppet.injector.packet(puppet.agent.1, &packet)?;
    }
    let errors = || {
        let error = |frame: Frame| match frame.content {
            Content::Ip(Packet { payload: Payload::Mobility(Mobility::Error { status, home_address }), .. }) => {
                Some((status, home_address))
            }
            _ => None,
        };
        control_frames(&puppet.capture).into_iter().filter_map(error).collect::<Vec<_>>()
    };
    wait_until("both errors have come", || Ok(errors().len() == 2))?;
    assert_eq!(errors(), [(Fault::UNKNOWN_TYPE, V6.unspecified()), (Fault::UNKNOWN_BINDING, node)]);
    await_rejected(&home, "malformed", 1)?;
    assert!(
        captured(&puppet.capture, IpNumber::IPV6_ICMP).iter().all(|(_, packet)| packet[40] != 4),
        "the kernel complains"
    );
    puppet.capture.save(&site.lab.dir().join("errors.pcap"))?;
    crate::other_software::assert_well_formed(&site.lab.dir().join("errors.pcap"), &["mip6.mhtype == 7"])
}

fn older_listeners_and_queriers_are_understood(site: &Site) -> Result<()> {
    let [agent] = agents(site, "mld.last-member-interval = \"100ms\"");
    let (host, upstream) =
        (site.fixed_host(&agent.router, 50)?, Capture::start(&site.lab, Some(&agent.router.uplink))?);
    host.sysctl("ipv6/conf/eth0/force_mld_version", "1")?;
    agent.daemon.status()?;
    let (receiver, stream) = (Receiver::open(&host, GROUP)?, Stream::start(&site.source, GROUP, 1000)?);
    assert_flows(&receiver, &stream);

    let query = Query { version: Version::V2, max_response: Duration::from_millis(100), ..Query::default() };
    let injector = Injector::on(&site.source, "eth0")?;
    injector
        .frame(&Frame::multicast(injector.mac, Packet::membership("fe80::1".parse()?, Message::Query(query))).emit())?;
    let has_sent = |message: Message| {
        let is_it = |frame: &Frame| matches!(&frame.content, Content::Ip(Packet { payload: Payload::Membership(sent), .. }) if *sent == message);
        Ok(control_frames(&upstream).iter().any(is_it))
    };
    let group = in_family(V6, *GROUP.ip());
    wait_until("it answers in kind", || has_sent(Message::Join(Version::V2, group)))?;
    drop(receiver);
    wait_until("it leaves in kind", || has_sent(Message::Leave(group)))
}

/// With the standard's own algorithm.
fn a_name_must_match(site: &Site) -> Result<()> {
    let keys =
        format!("algorithm = \"hmac-sha1\"\nspi = {NODE_SPI}\nkey = \"hex:{:032x}\"", u128::from_be_bytes(NODE_KEY));
    let named = |number: u8| {
        format!("[[agent.node]]\nhome-address = \"198.18.1.{number}\"\nnai = \"ann@example.net\"\n{keys}\n")
    };
    let (home, foreign) = (site.agent(1, &(named(20) + &named(21)))?, site.agent(2, "")?);
    let [ann, other] = [(20, "ann"), (21, "bob")].map(|(number, name)| {
        site.node(
            1,
            number,
            1,
            &format!("algorithm = \"hmac-sha1\"\nreceive = \"tunnel\"\nnai = \"{name}@example.net\""),
        )
        .unwrap()
    });
    home.daemon.status()?;
    ann.move_to(&foreign)?;
    other.ports[0].plug(&foreign.router.link)?;
    let status = Code::HA_NODE_FAILED_AUTHENTICATION.number(V6).to_string();
    wait_until("the other is denied", || Ok(other.daemon.counter("registrations_total", &[&status])? > 0))?;
    assert_eq!((status.as_str(), home.daemon.show("bindings")?.len()), ("146", 1));
    Ok(())
}

fn a_second_router_on_the_link_causes_no_move(site: &Site) -> Result<()> {
    let ([home], (router, advertisements)) = (agents(site, ""), plain_router(site, 2)?);
    let Member { receiver, node } = Member::new(site.node(1, 10, 1, "")?)?;
    home.daemon.status()?;
    node.move_onto(&router.link)?;
    // It is not heard again, like a router that answers late.
    advertisements.stop();
    let (stream, injector) =
        (Stream::start(&site.source, GROUP, 1000)?, Injector::on(&site.fixed_host(&router, 50)?, "eth0")?);
    let first = receiver.follow(&stream)?;
    for (from, prefix, lifetime) in
        [("fe80::2", "2001:db8:0:2::/64", 1800), ("fe80::3", "fd00::/64", 0), ("fe80::4", "fd01::/64", 1800)]
    {
        let heard =
            Advertisement { lifetime, prefixes: vec![prefix.parse::<IpNet>()?.into()], ..Advertisement::default() };
        injector
            .multicast(&Packet::discovery(from.parse()?, V6.all_nodes(), Discovery::Advertisement(heard)).emit())?;
        stream.run_for(300)?;
    }
    assert_whole(&receiver, &stream, first);
    assert_eq!(node.handoffs()?, 1);
    Ok(())
}

/// The kernel gives it the care-of address, or the one that it is bound to, and may leave the checksum to the device.
fn a_socket_that_names_the_interface_sends_once(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    [&home, &foreign].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    for (number, way, is_bound) in [(10, "tunnel", false), (11, "local", true), (12, "local", false)] {
        let node = site.node(1, number, 1, &format!("send = \"{way}\""))?;
        node.host.enter(|| Ok(set_offload("wlan0", Offload::TransmitChecksum, true)?))?;
        node.move_to(&foreign)?;
        let own = if is_bound { in_family(V6, node.address) } else { V6.unspecified() };
        let socket = node.host.enter(|| Ok(UdpSocket::bind((own, 0))?))?;
        SockRef::from(&socket).set_multicast_if_v6(node.host.link("wlan0")?.ifindex)?;
        SockRef::from(&socket).set_multicast_hops_v6(16)?;
        let (listener, to) = (Receiver::open(&site.source, group(number))?, socket_in_family(V6, group(number)));
        assert_flows(&listener, &Stream::paced(1000, None, move |payload| _ = socket.send_to(payload, to)));
        let source = if way == "local" {
            node.daemon.status()?["care_of"][0].clone()
        } else {
            json!(in_family(V6, node.address))
        };
        assert!(listener.arrivals().iter().all(|arrival| json!(arrival.from.ip()) == source));
    }
    Ok(())
}

/// The outer source is easily forged.
fn a_tunnel_carries_no_neighbour_discovery(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { node, .. } = Member::at(site, &home, 10, &foreign)?;
    let (link, injector) =
        (Capture::start(&site.lab, Some(&home.router.downlink))?, Injector::on(&site.source, "eth0")?);
    let lie = Neighbour::Advertisement {
        target: in_family(V6, [198, 18, 1, 1]),
        mac: Some(injector.mac),
        solicited: false,
        is_router: false,
    };
    for group in [V6.all_nodes(), in_family(V6, *GROUP.ip())] {
        let inner = Packet::neighbour(in_family(V6, node.address), group, lie).emit();
        injector.packet(
            mac(&home.router.host, "eth0"),
            &ip::encapsulate(care_of(&home)?.parse()?, in_family(V6, home.router.address), &inner),
        )?;
    }
    await_drops(&home.daemon, "link_local", 1)?;
    let ttls = || {
        let packets =
            captured(&link, IpNumber::IPV6_ICMP).into_iter().filter(|(_, packet)| packet.ends_with(&injector.mac.0));
        packets.map(|(_, packet)| packet[7]).collect::<Vec<u8>>()
    };
    assert_eq!(wait_for("the other has come", || Ok(Some(ttls()).filter(|ttls| !ttls.is_empty())))?, [254]);
    Ok(())
}

fn a_node_leaves_its_host_as_it_found_it(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { node: Node { daemon, host, ports, .. }, .. } = Member::at(site, &home, 10, &foreign)?;
    let state = || {
        execute(
            &host,
            "ip -6 address show scope global; ip -6 route show table all proto 114; cat /proc/sys/net/ipv6/conf/wlan0/accept_ra",
        )
    };
    assert!(state()?.contains("2001:db8:0:2:") && state()?.ends_with("0\n"));
    assert!(daemon.stop()?.success());
    ports[0].unplug()?;
    assert!(!state()?.contains("/128") && !state()?.contains("roamcast") && state()?.ends_with("1\n"), "{}", state()?);
    wait_until("it has deregistered", || Ok(home.daemon.show("bindings")?.is_empty()))?;

    // One that is killed leaves its care-of address to the next.
    let killed = Daemon::start(&site.lab, &host, &node_config(1, 10, 1, ""))?;
    ports[0].plug(&foreign.router.link)?;
    wait_until("it has registered", || Ok(killed.status()?["location"] == "away"))?;
    drop(killed);
    ports[0].unplug()?;
    let next = Daemon::start(&site.lab, &host, &node_config(1, 10, 1, ""))?;
    next.status()?;
    assert_eq!(state()?.matches("/128").count(), 1, "{}", state()?);
    Ok(())
}

/// The IPv6 agent starts first here, and second in [`crate::sharing`].
fn both_families_share_a_router(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let fixed = site.fixed_host(&agent.router, 50)?;
    let in_ipv4 = |host: &Host| {
        let mut host = host.clone();
        (host.family, host.name) = (Family::V4, format!("{}-4", host.name));
        host
    };
    let [router, source, member] = [&agent.router.host, &site.source, &fixed].map(in_ipv4);
    for (host, interface, address) in [
        (&router, "eth0", "198.18.0.1/24"),
        (&router, "eth1", "198.18.1.1/24"),
        (&source, "eth0", "198.18.0.100/24"),
        (&member, "eth0", "198.18.1.50/24"),
    ] {
        host.add_address(interface, address)?;
    }
    [&source, &member].iter().try_for_each(|host| host.add_route("224.0.0.0/4", "eth0", None))?;
    let second = Daemon::start(&site.lab, &router, &format!("metrics.listen = \"off\"\n{}", site.agent_config(1, "")))?;
    assert_eq!(second.status()?["interfaces"][0]["path"], "xdp");
    for (from, to) in [(&source, &member), (&site.source, &fixed)] {
        assert_flows(&Receiver::open(to, GROUP)?, &Stream::start(from, GROUP, 1000)?);
    }
    for daemon in [&agent.daemon, &second] {
        assert!(daemon.counter("forwarded_packets_total", &["xdp"])? > 0);
    }
    Ok(())
}
