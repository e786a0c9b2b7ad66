//! What is forged, replayed or simply not roamcast's.

use etherparse::IpNumber;
use roamcast_wire::auth::{Between, Security};
use roamcast_wire::extension::Extensions;
use roamcast_wire::peer::{Body, Message, Record};
use roamcast_wire::registration::{Code, Flags, Request};
use roamcast_wire::{Mac, PORT, SourceFilter, ipv4};

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    the_home_agent_refuses_bad_registrations,
    the_foreign_agent_refuses_bad_registrations,
    a_recorded_registration_does_not_bring_a_visitor_back,
    tunnels_open_only_for_peers_and_what_was_asked_of_them,
    unrelated_traffic_passes_untouched,
}

fn rejected(agent: &Agent, reason: &str) -> Result<u64> {
    agent.daemon.counter("rejected_messages_total", &[reason])
}

#[track_caller]
fn await_rejected(agent: &Agent, reason: &str, count: u64) -> Result<()> {
    wait_until(&format!("{count} are rejected as {reason}"), || Ok(rejected(agent, reason)? == count))
}

fn plain(request: Request) -> Vec<u8> {
    signed(&request, &Extensions::default())
}

fn wrong_key() -> Security {
    Security { key: vec![1; 16].into(), ..node_security() }
}

fn the_home_agent_refuses_bad_registrations(site: &Site) -> Result<()> {
    let [home] = agents(site, "");
    home.daemon.status()?;
    let (socket, elsewhere) = (sender(&site.source)?, Ipv4Addr::new(198, 18, 0, 101));
    let (earlier, genuine) = (plain(request(10, elsewhere)), plain(request(10, SOURCE)));
    assert_eq!(register(&socket, &genuine)?.code, Code::ACCEPTED);

    let fresh = || request(10, elsewhere);
    let mut forged = fresh().emit(&Extensions::default());
    wrong_key().sign(Between::MobileHome, &mut forged);
    let mut redirected = plain(request(10, SOURCE));
    redirected[15] += 1;
    let slow_clock = Request { id: now().shifted(-60 << 32), ..fresh() };
    for (message, code) in [
        (forged, Code::HA_NODE_FAILED_AUTHENTICATION),
        (redirected, Code::HA_NODE_FAILED_AUTHENTICATION),
        (genuine, Code::HA_IDENTIFICATION_MISMATCH),
        (earlier, Code::HA_IDENTIFICATION_MISMATCH),
        (plain(fresh())[..40].to_vec(), Code::HA_POORLY_FORMED_REQUEST),
        (plain(request(10, Ipv4Addr::new(198, 18, 0, 2))), Code::HA_FOREIGN_AGENT_FAILED_AUTHENTICATION),
        (plain(Request { home_agent: elsewhere, ..fresh() }), Code::HA_UNKNOWN_ADDRESS),
        (plain(Request { flags: Flags::GRE, ..fresh() }), Code::HA_ENCAPSULATION_UNAVAILABLE),
        (plain(request(10, Ipv4Addr::new(224, 0, 0, 9))), Code::HA_PROHIBITED),
    ] {
        assert_eq!(register(&socket, &message)?.code, code);
    }
    let reply = register(&socket, &plain(slow_clock))?;
    assert!(reply.id.fraction() == slow_clock.id.fraction() && reply.id.is_within(Duration::from_secs(5), now()));

    // The standard gives these no reply, so the next that comes is for the last.
    for message in
        [plain(request(99, elsewhere)), fresh().emit(&Extensions::default()), plain(fresh())[..10].to_vec(), vec![]]
    {
        socket.send_to(&message, (home.router.address, PORT))?;
    }
    assert_eq!(
        register(&socket, &plain(Request { flags: Flags::GRE, ..fresh() }))?.code,
        Code::HA_ENCAPSULATION_UNAVAILABLE
    );
    let counts = ["authentication", "replay", "malformed", "unknown_node", "refused"]
        .map(|reason| rejected(&home, reason).unwrap());
    assert_eq!(counts, [4, 3, 3, 1, 4]);
    let bindings = home.daemon.show("bindings")?;
    assert_eq!((bindings.len(), &bindings[0]["care_of"]), (1, &json!(SOURCE)));
    Ok(())
}

fn the_foreign_agent_refuses_bad_registrations(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let (silent, puppet) = (site.router(3)?, Puppet::at(site, &foreign)?);
    let Member { receiver, node: _node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;

    let fresh = || request(10, foreign.router.address);
    let mut forged = fresh().emit(&Extensions::default());
    wrong_key().sign(Between::MobileHome, &mut forged);
    let own = Request { home_agent: foreign.router.address, ..request(99, foreign.router.address) };
    for (message, ttl, code) in [
        (forged, 255, Code::HA_NODE_FAILED_AUTHENTICATION),
        (plain(Request { id: now().shifted(-60 << 32), ..fresh() }), 255, Code::HA_IDENTIFICATION_MISMATCH),
        (plain(fresh())[..40].to_vec(), 255, Code::FA_POORLY_FORMED_REQUEST),
        (plain(fresh()), 64, Code::FA_TOO_DISTANT),
        (plain(Request { lifetime: 301, ..fresh() }), 255, Code::FA_LIFETIME_TOO_LONG),
        (plain(Request { flags: Flags::MINIMAL_ENCAPSULATION, ..fresh() }), 255, Code::FA_ENCAPSULATION_UNAVAILABLE),
        (plain(request(10, SOURCE)), 255, Code::FA_INVALID_CARE_OF_ADDRESS),
        (plain(Request { home_agent: SOURCE, ..fresh() }), 255, Code::FA_PROHIBITED),
        (plain(Request { home_agent: silent.address, ..fresh() }), 255, Code::FA_PORT_UNREACHABLE),
        ([plain(fresh()), vec![130, 0]].concat(), 255, Code::FA_DELIVERY_STYLE_UNSUPPORTED),
        (plain(own), 255, Code::FA_INVALID_HOME_AGENT),
    ] {
        assert_eq!(puppet.register(message, ttl)?, code);
    }

    // A true key for the node is no use without the agents' key.
    let impostor = silent.host.enter(|| Ok(std::net::UdpSocket::bind((silent.address, PORT))?))?;
    let through_impostor = Request { home_agent: silent.address, ..request(11, foreign.router.address) };
    let code = std::thread::scope(|scope| {
        scope.spawn(|| {
            impostor.set_read_timeout(Some(Duration::from_secs(20)))?;
            let (_, from) = impostor.recv_from(&mut [0; 1500])?;
            let mut reply = through_impostor.reply(Code::ACCEPTED).emit(&Extensions::default());
            node_security().sign(Between::MobileHome, &mut reply);
            Security { key: vec![1; 16].into(), ..peer_security() }.sign(Between::ForeignHome, &mut reply);
            impostor.send_to(&reply, from)
        });
        puppet.register(plain(through_impostor), 255)
    });
    assert_eq!(code?, Code::FA_HOME_AGENT_FAILED_AUTHENTICATION);

    puppet
        .injector
        .packet(puppet.agent.1, &udp(fresh().home_address, SocketAddrV4::new(SOURCE, 9), b"spoofed", |_| {}))?;
    await_drops(&foreign.daemon, "spoofed", 1)?;
    let counts = ["authentication", "malformed", "unknown_node", "unknown_peer", "refused"]
        .map(|reason| rejected(&foreign, reason).unwrap());
    assert_eq!((counts, foreign.daemon.show("visitors")?.len()), ([1, 1, 1, 1, 5], 1));
    assert_whole(&receiver, &stream, first);
    Ok(())
}

fn a_recorded_registration_does_not_bring_a_visitor_back(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    home.daemon.status()?;
    let (puppet, replies) = (Puppet::at(site, &foreign)?, Capture::start(&site.lab, Some(&home.router.uplink))?);
    let original = request(10, foreign.router.address);
    assert_eq!(puppet.register(plain(original), 255)?, Code::ACCEPTED);
    let (to, reply) = wait_for("the reply is recorded", || Ok(captured(&replies, IpNumber::UDP).pop()))?;
    assert_eq!(puppet.register(plain(original), 255)?, Code::HA_IDENTIFICATION_MISMATCH);
    assert_eq!(puppet.register(plain(Request { lifetime: 0, id: now(), ..original }), 255)?, Code::ACCEPTED);

    home.router.uplink.divert(None)?;
    puppet.send(original.home_address, plain(original), 255)?;
    wait_until("the request is pending", || Ok(foreign.daemon.status()?["pending"] == 1))?;
    Injector::on(&site.source, "eth0")?.packet(to, &reply)?;
    await_rejected(&foreign, "replay", 1)?;
    assert!(foreign.daemon.show("visitors")?.is_empty());
    Ok(())
}

fn tunnels_open_only_for_peers_and_what_was_asked_of_them(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    await_feeds(&foreign, &["198.18.0.1"])?;
    let (on_link, injector) =
        (Capture::start(&site.lab, Some(&foreign.router.downlink))?, Injector::on(&site.source, "eth0")?);
    let send = |from: Ipv4Addr, to: &Agent, inner: &[u8]| {
        injector.packet(mac(&to.router.host, "eth0"), &ipv4::encapsulate(from, to.router.address, inner))
    };
    let datagram = |from: Ipv4Addr, to: Ipv4Addr| udp(from, SocketAddrV4::new(to, GROUP.port()), b"intruder", |_| {});
    let (peer, wanted) = (home.router.address, datagram(SOURCE, *GROUP.ip()));
    for (from, to, inner, reason, count) in [
        (SOURCE, &foreign, wanted.clone(), "unknown_peer", 1),
        (SOURCE, &foreign, datagram(SOURCE, node.address), "unknown_peer", 2),
        (Ipv4Addr::new(198, 18, 0, 9), &foreign, wanted.clone(), "unknown_peer", 3),
        (peer, &foreign, datagram(SOURCE, *group(2).ip()), "not_subscribed", 1),
        (peer, &foreign, datagram(SOURCE, Ipv4Addr::new(198, 18, 2, 50)), "unknown_node", 1),
        (peer, &foreign, wanted[..24].to_vec(), "malformed_tunnel", 1),
        (peer, &foreign, vec![], "malformed_tunnel", 2),
        (SOURCE, &home, datagram(node.address, SOURCE), "unknown_peer", 1),
        (node.address, &home, datagram(node.address, *GROUP.ip()), "unknown_peer", 2),
        (foreign.router.address, &home, datagram(Ipv4Addr::new(198, 18, 1, 11), SOURCE), "unknown_node", 1),
    ] {
        send(from, to, &inner)?;
        wait_until(&format!("drop {count} for {reason} is counted"), || Ok(drops(&to.daemon, reason)? == count))?;
    }

    let record = Record::Subscribe {
        group: (*GROUP.ip()).into(),
        filter: SourceFilter::ANY,
        forward: true,
        callback: true,
        lifetime: 300,
    };
    let subscription = |from: Ipv4Addr, to: Ipv4Addr, id| Message {
        from: from.into(),
        to: to.into(),
        incarnation: id,
        id,
        body: Body::Update(vec![record.clone()]),
    };
    let trusted = Ipv4Addr::new(198, 18, 0, 9);
    for (message, reason, count) in [
        (subscription(SOURCE, peer, now()).emit(&peer_security()), "unknown_peer", 1),
        (
            subscription(trusted, peer, now()).emit(&Security { key: vec![1; 16].into(), ..peer_security() }),
            "authentication",
            1,
        ),
        (subscription(trusted, foreign.router.address, now()).emit(&peer_security()), "replay", 1),
        (subscription(trusted, peer, now().shifted(-60 << 32)).emit(&peer_security()), "replay", 2),
    ] {
        sender(&site.source)?.send_to(&message, (peer, PORT))?;
        await_rejected(&home, reason, count)?;
    }
    assert_eq!(
        (row(&home.daemon, GROUP)?["outputs"].clone(), home.daemon.show("peers")?.len()),
        (json!(["198.18.0.2"]), 1)
    );

    send(peer, &foreign, &udp(SOURCE, GROUP, b"genuine", |_| {}))?;
    wait_until("the genuine one has come", || {
        Ok(!receiver.arrivals().is_empty() && !captured(&on_link, IpNumber::UDP).is_empty())
    })?;
    assert_eq!(
        (receiver.arrivals()[0].payload.as_slice(), captured(&on_link, IpNumber::UDP).len()),
        (&b"genuine"[..], 1)
    );
    Ok(())
}

fn unrelated_traffic_passes_untouched(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    let fixed = site.fixed_host(&agent.router, 50)?;
    let (member, address) = (Receiver::open(&fixed, GROUP)?, Ipv4Addr::new(198, 18, 1, 50));
    let own = Receiver::open(&agent.router.host, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, GROUP.port()))?;
    own.socket.join_multicast_v4(GROUP.ip(), &agent.router.address)?;
    wait_until("the agent knows of both", || {
        Ok(row(&agent.daemon, GROUP)?["path"] == "tc" && row(&agent.daemon, GROUP)?["outputs"] == json!(["eth1"]))
    })?;
    Connection::open(&site.source, &fixed, address)?.exchange()?;
    Connection::open(&fixed, &agent.router.host, agent.router.address)?.exchange()?;

    // A group that the agent forwards still reaches the router's own sockets.
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    [&member, &own].iter().for_each(|receiver| assert_flows(receiver, &stream));
    stream.stop();

    // Somebody else's tunnel is routed like any packet.
    let (arriving, injector) = (Capture::arriving(&fixed, "eth0")?, Injector::on(&site.source, "eth0")?);
    let packet = ipv4::encapsulate(SOURCE, address, &udp(SOURCE, GROUP, b"not ours", |_| {}));
    injector.packet(mac(&agent.router.host, "eth0"), &packet)?;
    let (_, routed) = wait_for("it has come", || Ok(captured(&arriving, IpNumber::IPV4).pop()))?;
    assert_eq!((header(&routed).time_to_live, &routed[12..]), (63, &packet[12..]));

    // So is a frame of another protocol handed to the router's stack as it came.
    let listener =
        agent.router.host.enter(|| Ok(roamcast_linux::packet_socket::PacketSocket::open(0x88b5, 0, &[])?))?;
    listener.socket().set_read_timeout(Some(Duration::from_secs(20)))?;
    let frame = [&Mac::BROADCAST.0[..], &injector.mac.0, &[0x88, 0xb5], &[7; 60]].concat();
    injector.frame(&frame)?;
    let mut buffer = [0; 100];
    let len = listener.receive(&mut buffer)?.len;
    assert_eq!(buffer[..len], frame);
    Ok(())
}
