//! What is forged, replayed or simply not roamcast's.

use std::collections::BTreeMap;

use etherparse::IpNumber;
use roamcast_wire::auth::{Between, Security};
use roamcast_wire::extension::Extensions;
use roamcast_wire::mobility::Envelope;
use roamcast_wire::peer::{Body, Message, Record};
use roamcast_wire::registration::{Code, Flags, Request};
use roamcast_wire::{Mac, PORT, SourceFilter, Timestamp};

use crate::packets::*;
use crate::support::*;

in_both_families! {
    the_home_agent_refuses_bad_registrations,
    the_foreign_agent_refuses_bad_registrations,
    a_recorded_registration_does_not_bring_a_visitor_back,
    tunnels_open_only_for_peers_and_what_was_asked_of_them,
    unrelated_traffic_passes_untouched,
}

pub fn rejected(agent: &Agent, reason: &str) -> Result<u64> {
    agent.daemon.counter("rejected_messages_total", &[reason])
}

#[track_caller]
pub fn await_rejected(agent: &Agent, reason: &str, count: u64) -> Result<()> {
    wait_until(&format!("{count} are rejected as {reason}"), || Ok(rejected(agent, reason)? == count))
}

pub fn plain(request: Request) -> Vec<u8> {
    signed(&request, &Extensions::default())
}

pub fn forged(request: Request) -> Vec<u8> {
    request.emit(&Extensions::default(), Some(&Security { key: vec![1; 16].into(), ..node_security() }))
}

/// The message with other bytes in IPv6's mobility header, or in all of IPv4's.
fn altered(mut message: Vec<u8>, alter: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    if let Ok((mut envelope, _)) = Envelope::parse(&message) {
        alter(&mut envelope.header);
        return envelope.emit();
    }
    alter(&mut message);
    message
}

/// A request, its TTL, the code of any reply, and the reason that it is counted under, if it is here.
type Case = (Vec<u8>, u8, Option<Code>, Option<&'static str>);

/// Checks each reply and count, and that nothing else was sent or counted.
fn assert_refused(agent: &Agent, puppet: &Puppet, from: IpAddr, mut cases: Vec<Case>) -> Result<()> {
    let (before, mut counts) = (puppet.replies().len(), BTreeMap::new());
    // The reply to the last shows that none is still to come.
    cases.sort_by_key(|(_, _, code, _)| code.is_some());
    for (message, ttl, code, reason) in &cases {
        match code {
            Some(code) => assert_eq!(puppet.register(message.clone(), *ttl)?, *code),
            None => puppet.send(from, message.clone(), *ttl)?,
        }
        reason.inspect(|reason| *counts.entry(*reason).or_default() += 1);
    }
    assert_eq!(puppet.replies().len() - before, cases.iter().filter(|(_, _, code, _)| code.is_some()).count());
    for reason in ["authentication", "replay", "malformed", "unknown_node", "unknown_peer", "refused"] {
        assert_eq!(rejected(agent, reason)?, counts.get(reason).copied().unwrap_or(0), "{reason}");
    }
    Ok(())
}

fn the_home_agent_refuses_bad_registrations(site: &Site) -> Result<()> {
    let ([home], family) = (agents(site, ""), site.lab.family);
    let (puppet, elsewhere) = (Puppet::remote(site, &home)?, Ipv4Addr::new(198, 18, 0, 101));
    site.source.add_address("eth0", &format!("{elsewhere}/24"))?;
    let (earlier, genuine) = (plain(request(site, 10, elsewhere)), plain(request(site, 10, SOURCE)));
    assert_eq!(puppet.register(genuine.clone(), 64)?, Code::ACCEPTED);

    let fresh = || request(site, 10, elsewhere);
    let mut redirected = plain(request(site, 10, SOURCE));
    // The last byte of the care-of address.
    redirected[family.pick(15, 19)] += 1;
    let slow_clock = Request { id: now().shifted(-60 << 32), ..fresh() };
    let past_agent = Request { care_of: in_family(family, [198, 18, 0, 2]), ..fresh() };
    let mut cases = vec![
        (forged(fresh()), Some(Code::HA_NODE_FAILED_AUTHENTICATION), "authentication"),
        (redirected, Some(Code::HA_NODE_FAILED_AUTHENTICATION), "authentication"),
        (genuine, Some(Code::HA_IDENTIFICATION_MISMATCH), "replay"),
        (earlier, Some(Code::HA_IDENTIFICATION_MISMATCH), "replay"),
        (plain(past_agent), Some(Code::HA_FOREIGN_AGENT_FAILED_AUTHENTICATION), "authentication"),
        (
            plain(Request { care_of: in_family(family, [224, 0, 0, 9]), ..fresh() }),
            Some(Code::HA_PROHIBITED),
            "refused",
        ),
        (plain(request(site, 99, elsewhere)), None, "unknown_node"),
        (fresh().emit(&Extensions::default(), None), None, "authentication"),
        (
            altered(plain(fresh()), |bytes| bytes.truncate(40)),
            family.pick(Some(Code::HA_POORLY_FORMED_REQUEST), None),
            "malformed",
        ),
        (altered(plain(fresh()), |bytes| bytes.truncate(10)), None, "malformed"),
        (vec![], None, "malformed"),
    ];
    cases.extend(match family {
        Family::V4 => [
            (plain(Request { home_agent: elsewhere.into(), ..fresh() }), Some(Code::HA_UNKNOWN_ADDRESS), "refused"),
            (plain(Request { flags: Flags::GRE, ..fresh() }), Some(Code::HA_ENCAPSULATION_UNAVAILABLE), "refused"),
        ],
        Family::V6 => [
            (plain(Request { id: Timestamp(0), ..fresh() }), Some(Code::HA_TIMESTAMP_REQUIRED), "replay"),
            // An option that runs past the header's end.
            (altered(plain(fresh()), |header| header[13] = 200), None, "malformed"),
        ],
    });
    cases.push((plain(slow_clock), Some(Code::HA_IDENTIFICATION_MISMATCH), "replay"));
    let cases = cases.into_iter().map(|(message, code, reason)| (message, 64, code, Some(reason))).collect();
    assert_refused(&home, &puppet, in_family(family, SOURCE), cases)?;

    let reply = puppet.replies().pop().unwrap();
    assert!(reply.id.fraction() == slow_clock.id.fraction() && reply.id.is_within(Duration::from_secs(5), now()));
    let bindings = home.daemon.show("bindings")?;
    assert_eq!((bindings.len(), &bindings[0]["care_of"]), (1, &json!(in_family(family, SOURCE))));
    Ok(())
}

fn the_foreign_agent_refuses_bad_registrations(site: &Site) -> Result<()> {
    let ([home, foreign], family) = (agents(site, ""), site.lab.family);
    let (silent, puppet) = (site.router(3)?, Puppet::at(site, &foreign)?);
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;

    let fresh = || request(site, 10, foreign.router.address);
    let [stranger, absent] = [SOURCE, silent.address].map(|written| in_family(family, written));
    let own = Request { home_agent: fresh().care_of, ..request(site, 99, foreign.router.address) };
    let refused = |message: Vec<u8>, code: Code| (message, 255, Some(code), Some("refused"));
    let mut cases = vec![
        (forged(fresh()), 255, Some(Code::HA_NODE_FAILED_AUTHENTICATION), None),
        (plain(Request { id: now().shifted(-60 << 32), ..fresh() }), 255, Some(Code::HA_IDENTIFICATION_MISMATCH), None),
        (
            altered(plain(fresh()), |bytes| bytes.truncate(40)),
            255,
            family.pick(Some(Code::FA_POORLY_FORMED_REQUEST), None),
            Some("malformed"),
        ),
        (plain(fresh()), 64, Some(Code::FA_TOO_DISTANT), Some("refused")),
        refused(plain(Request { lifetime: 304, ..fresh() }), Code::FA_LIFETIME_TOO_LONG),
        refused(plain(Request { care_of: stranger, ..fresh() }), Code::FA_INVALID_CARE_OF_ADDRESS),
        (plain(Request { home_agent: stranger, ..fresh() }), 255, Some(Code::FA_PROHIBITED), Some("unknown_peer")),
        (plain(Request { home_agent: absent, ..fresh() }), 255, Some(Code::FA_PORT_UNREACHABLE), None),
        refused([plain(fresh()), vec![130, 0]].concat(), Code::FA_DELIVERY_STYLE_UNSUPPORTED),
        (plain(own), 255, Some(Code::FA_INVALID_HOME_AGENT), Some("unknown_node")),
    ];
    let minimal = plain(Request { flags: Flags::MINIMAL_ENCAPSULATION, ..fresh() });
    cases.extend(family.pick(Some(refused(minimal, Code::FA_ENCAPSULATION_UNAVAILABLE)), None));
    assert_refused(&foreign, &puppet, fresh().own_address.unwrap_or(fresh().home_address), cases)?;

    // A true key for the node is no use without the agents' key.
    let spoofer = silent.host.enter(|| Ok(std::net::UdpSocket::bind((absent, PORT))?))?;
    let through_impostor = Request { home_agent: absent, ..request(site, 11, foreign.router.address) };
    let code = std::thread::scope(|scope| {
        scope.spawn(|| {
            spoofer.set_read_timeout(Some(Duration::from_secs(20)))?;
            let (_, from) = spoofer.recv_from(&mut [0; 1500])?;
            let mut reply = through_impostor.reply(Code::ACCEPTED).emit(&Extensions::default(), Some(&node_security()));
            Security { key: vec![1; 16].into(), ..peer_security() }.sign(Between::ForeignHome, &mut reply);
            spoofer.send_to(&reply, from)
        });
        puppet.register(plain(through_impostor), 255)
    });
    assert_eq!(code?, Code::FA_HOME_AGENT_FAILED_AUTHENTICATION);

    // An IPv6 visitor has its own tunnel, and so nothing on the link is taken for its.
    let (to, reason) = family.pick((SocketAddrV4::new(SOURCE, 9), "spoofed"), (GROUP, "source_not_on_link"));
    puppet.injector.packet(puppet.agent.1, &datagram(family, node.address, to, b"spoofed", Shape::default()))?;
    await_drops(&foreign.daemon, reason, 1)?;
    assert_eq!((rejected(&foreign, "authentication")?, foreign.daemon.show("visitors")?.len()), (1, 1));
    assert_whole(&receiver, &stream, first);
    Ok(())
}

fn a_recorded_registration_does_not_bring_a_visitor_back(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    home.daemon.status()?;
    let (puppet, replies) = (Puppet::at(site, &foreign)?, Capture::start(&site.lab, Some(&home.router.uplink))?);
    let original = request(site, 10, foreign.router.address);
    assert_eq!(puppet.register(plain(original), 255)?, Code::ACCEPTED);
    let (to, reply) = wait_for("the reply is recorded", || Ok(captured(&replies, IpNumber::UDP).pop()))?;
    assert_eq!(puppet.register(plain(original), 255)?, Code::HA_IDENTIFICATION_MISMATCH);
    assert_eq!(puppet.register(plain(Request { lifetime: 0, id: now(), ..original }), 255)?, Code::ACCEPTED);

    home.router.uplink.divert(None)?;
    puppet.send(original.own_address.unwrap_or(original.home_address), plain(original), 255)?;
    wait_until("the request is pending", || Ok(foreign.daemon.status()?["pending"] == 1))?;
    Injector::on(&site.source, "eth0")?.packet(to, &reply)?;
    await_rejected(&foreign, "replay", 1)?;
    assert!(foreign.daemon.show("visitors")?.is_empty());
    Ok(())
}

fn tunnels_open_only_for_peers_and_what_was_asked_of_them(site: &Site) -> Result<()> {
    let ([home, foreign], family) = (agents(site, ""), site.lab.family);
    let udp = |from: Ipv4Addr, to: SocketAddrV4, payload: &[u8]| datagram(family, from, to, payload, Shape::default());
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    await_feeds(&foreign, &["198.18.0.1"])?;
    let (on_link, injector) =
        (Capture::start(&site.lab, Some(&foreign.router.downlink))?, Injector::on(&site.source, "eth0")?);
    let send = |from: Ipv4Addr, to: &Agent, inner: &[u8]| {
        let packet = ip::packet(
            in_family(family, from),
            in_family(family, to.router.address),
            ip::tunnel_protocol(family),
            inner,
        );
        injector.packet(mac(&to.router.host, "eth0"), &packet)
    };
    let datagram = |from: Ipv4Addr, to: Ipv4Addr| udp(from, SocketAddrV4::new(to, GROUP.port()), b"intruder");
    let (peer, wanted) = (home.router.address, datagram(SOURCE, *GROUP.ip()));
    for (from, to, inner, reason, count) in [
        (SOURCE, &foreign, wanted.clone(), "unknown_peer", 1),
        (SOURCE, &foreign, datagram(SOURCE, node.address), "unknown_peer", 2),
        (Ipv4Addr::new(198, 18, 0, 9), &foreign, wanted.clone(), "unknown_peer", 3),
        (peer, &foreign, datagram(SOURCE, *group(2).ip()), "not_subscribed", 1),
        (peer, &foreign, datagram(SOURCE, Ipv4Addr::new(198, 18, 2, 50)), "unknown_node", 1),
        (peer, &foreign, wanted[..24].to_vec(), "malformed_tunnel", 1),
        (peer, &foreign, vec![0; 8], "malformed_tunnel", 2),
        (peer, &foreign, vec![], "malformed_tunnel", 3),
        (SOURCE, &home, datagram(node.address, SOURCE), "unknown_peer", 1),
        (node.address, &home, datagram(node.address, *GROUP.ip()), "unknown_peer", 2),
        (foreign.router.address, &home, datagram(Ipv4Addr::new(198, 18, 1, 11), SOURCE), "unknown_node", 1),
    ] {
        send(from, to, &inner)?;
        wait_until(&format!("drop {count} for {reason} is counted"), || Ok(drops(&to.daemon, reason)? == count))?;
    }

    let record = Record::Subscribe {
        group: in_family(family, *GROUP.ip()),
        filter: SourceFilter::ANY,
        forward: true,
        callback: true,
        for_site: false,
        lifetime: 300,
    };
    let subscription = |from: Ipv4Addr, to: Ipv4Addr, id| Message {
        from: in_family(family, from),
        to: in_family(family, to),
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
        sender(&site.source)?.send_to(&message, (in_family(family, peer), PORT))?;
        await_rejected(&home, reason, count)?;
    }
    // An IPv6 node is the end of a tunnel too.
    assert_eq!(
        (row(&home.daemon, GROUP)?["outputs"].clone(), home.daemon.show("peers")?.len()),
        (listed(&home, &["198.18.0.2"]), family.pick(1, 2))
    );

    send(peer, &foreign, &udp(SOURCE, GROUP, b"genuine"))?;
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
    let ([agent], family) = (agents(site, ""), site.lab.family);
    let fixed = site.fixed_host(&agent.router, 50)?;
    let (member, address) = (Receiver::open(&fixed, GROUP)?, Ipv4Addr::new(198, 18, 1, 50));
    let own = Receiver::open(&agent.router.host, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, GROUP.port()))?;
    match in_family(family, *GROUP.ip()) {
        IpAddr::V4(group) => own.socket.join_multicast_v4(&group, &agent.router.address)?,
        IpAddr::V6(group) => own.socket.join_multicast_v6(&group, agent.router.host.link("eth0")?.ifindex)?,
    }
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
    let inner = datagram(family, SOURCE, GROUP, b"not ours", Shape::default());
    let packet = ip::encapsulate(in_family(family, SOURCE), in_family(family, address), &inner);
    injector.packet(mac(&agent.router.host, "eth0"), &packet)?;
    let (_, routed) = wait_for("it has come", || Ok(captured(&arriving, ip::tunnel_protocol(family)).pop()))?;
    assert_eq!((ip::parse(&routed)?.ttl, &routed[12..]), (63, &packet[12..]));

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
