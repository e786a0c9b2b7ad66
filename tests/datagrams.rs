//! Datagrams of every shape, through two merged feeds.

use std::collections::BTreeMap;
use std::path::Path;

use etherparse::{IpDscp, IpEcn, IpNumber};

use crate::packets::*;
use crate::providers::Pair;
use crate::support::*;

in_both_families! {
    lookalikes_arrive_as_often_as_they_were_sent,
    large_datagrams_arrive_whole,
    large_datagrams_arrive_whole_in_a_nodes_own_tunnel,
    unicast_that_is_too_big_is_refused_or_fragmented,
    dscp_and_ecn_survive,
    a_checksum_left_to_offload_arrives_valid,
}

fn payloads(receiver: &Receiver) -> BTreeMap<Vec<u8>, usize> {
    let mut counts = BTreeMap::new();
    receiver.arrivals().iter().for_each(|arrival| *counts.entry(arrival.payload.clone()).or_default() += 1);
    counts
}

/// Runs a stream until both feeds are in step, and empties the log.
fn warm_up(site: &Site, pair: &Pair) -> Result<()> {
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    pair.settle(&stream, 600)?;
    stream.stop();
    flush(site, pair)?;
    pair.members[0].receiver.arrivals().clear();
    Ok(())
}

/// Waits until both feeds have brought all that was sent.
fn flush(site: &Site, pair: &Pair) -> Result<()> {
    let (socket, to) = (sender(&site.source)?, group(7));
    let markers = [Receiver::open(&pair.members[0].node.host, to)?, Receiver::open(&pair.members[1].node.host, to)?];
    wait_until("both provide the markers", || {
        Ok(row(&pair.foreign.daemon, to)?["providers"].as_array().map(Vec::len) == Some(2))
    })?;
    let (before, mut turn) = (drops(&pair.foreign.daemon, "duplicate")?, 0_u32);
    let received = || pair.foreign.daemon.counter("group_received_packets_total", &["239.1.1.7"]);
    let forwarded = || pair.foreign.daemon.counter("group_forwarded_packets_total", &["239.1.1.7"]);
    let surplus = received()? - forwarded()?;
    wait_until("a marker has come by both", || {
        turn += 1;
        socket.send_to(&turn.to_be_bytes(), socket_in_family(site.lab.family, to))?;
        Ok(!markers[0].arrivals().is_empty()
            && received()? > surplus + forwarded()?
            && drops(&pair.foreign.daemon, "duplicate")? > before)
    })
}

fn lookalikes_arrive_as_often_as_they_were_sent(site: &Site) -> Result<()> {
    let pair = Pair::new(site, "")?;
    let _wire = impair_tree(site, &pair.homes[1], None, || Some(Duration::from_millis(50)))?;
    warm_up(site, &pair)?;
    let (injector, receiver) = (Injector::on(&site.source, "eth0")?, &pair.members[0].receiver);
    let mut sent = BTreeMap::from([(b"heartbeat".to_vec(), 40), (Vec::new(), 30)]);
    for len in [1, 2, 7, 8, 9, 63, 64, 65, 127, 128, 1000, 1492 - 2 * site.lab.family.header_len()] {
        sent.extend([0, 1, 0x80].map(|last| ([vec![0; len - 1], vec![last]].concat(), 1)));
    }
    let send = |sent: &BTreeMap<Vec<u8>, usize>| {
        sent.iter().try_for_each(|(payload, times)| {
            (0..*times).try_for_each(|_| {
                injector.multicast(&datagram(site.lab.family, SOURCE, GROUP, payload, Shape::default()))
            })
        })
    };
    let before = drops(&pair.foreign.daemon, "duplicate")?;
    send(&sent)?;
    await_drops(&pair.foreign.daemon, "duplicate", before + sent.values().sum::<usize>() as u64)?;
    wait_until("all have come", || Ok(receiver.arrivals().len() >= sent.values().sum()))?;
    assert_eq!(payloads(receiver), sent);

    // The feed that was behind takes over, and owes nothing.
    pair.homes[0].router.uplink.divert(None)?;
    send(&sent)?;
    sent.values_mut().for_each(|times| *times *= 2);
    wait_until("all have come again", || Ok(receiver.arrivals().len() >= sent.values().sum()))?;
    assert_eq!(payloads(receiver), sent);
    Ok(())
}

/// Sends each kind once, and returns the payloads.
fn send_large(site: &Site) -> Result<BTreeMap<Vec<u8>, usize>> {
    let payload = |kind: u8, len: usize| (0..len).map(|n| (n % 251) as u8 ^ kind).collect::<Vec<u8>>();
    let (injector, family) = (Injector::on(&site.source, "eth0")?, site.lab.family);
    let full = 1492 - family.header_len();
    let payloads = [payload(1, full), payload(2, full), payload(3, 100), payload(4, full - 16), payload(5, 8000)];
    for (payload, (whole, options)) in
        payloads.iter().zip([(true, false), (false, false), (false, true), (false, true)])
    {
        injector.multicast(&datagram(family, SOURCE, GROUP, payload, Shape { whole, options, ..Shape::default() }))?;
    }
    sender(&site.source)?.send_to(&payloads[4], socket_in_family(family, GROUP))?;
    Ok(payloads.into_iter().map(|payload| (payload, 1)).collect())
}

fn large_datagrams_arrive_whole(site: &Site) -> Result<()> {
    let pair = Pair::new(site, "")?;
    warm_up(site, &pair)?;
    let (before, receiver) = (drops(&pair.foreign.daemon, "duplicate")?, &pair.members[0].receiver);
    let sent = send_large(site)?;
    // The last is six fragments.
    await_drops(&pair.foreign.daemon, "duplicate", before + 10)?;
    wait_until("all have come", || Ok(receiver.arrivals().len() >= sent.len()))?;
    assert!(payloads(receiver) == sent);
    assert_eq!(pair.homes[0].daemon.counter("fragmented_packets_total", &[])?, 8);
    assert_eq!(pair.foreign.daemon.counter("reassembled_packets_total", &[])?, 16);
    for agent in [&pair.homes[0], &pair.foreign] {
        assert_eq!(agent.daemon.counter("slow_path_packets_total", &[])?, 0);
    }
    Ok(())
}

fn large_datagrams_arrive_whole_in_a_nodes_own_tunnel(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "strategy = \"bidirectional\"");
    let Member { receiver, node: _node } = Member::at(site, &home, 10, &foreign)?;
    assert_large_arrive(site, &receiver)
}

pub fn assert_large_arrive(site: &Site, receiver: &Receiver) -> Result<()> {
    receiver.follow(&Stream::start(&site.source, GROUP, 1000)?)?;
    let sent = send_large(site)?;
    let large =
        || payloads(receiver).into_iter().filter(|(payload, _)| payload.len() != 200).collect::<BTreeMap<_, _>>();
    wait_until("all have come", || Ok(large().len() >= sent.len()))?;
    assert!(large() == sent);
    Ok(())
}

/// IPv4 is fragmented unless it has DF, and IPv6 only if its sender could not be asked for less.
fn unicast_that_is_too_big_is_refused_or_fragmented(site: &Site) -> Result<()> {
    let ([home, foreign], family) = (agents(site, ""), site.lab.family);
    let Member { node, .. } = Member::at(site, &home, 10, &foreign)?;
    let (header, mut ways) =
        (family.header_len(), vec![(&site.source, "eth0", SOURCE, &home, "eth0", &node.host, node.address)]);
    // An IPv6 node has the tunnel itself, and its routes tell its sockets what fits.
    ways.extend(family.pick(Some((&node.host, "wlan0", node.address, &foreign, "eth1", &site.source, SOURCE)), None));
    for (from, interface, address, agent, its_interface, to, target) in ways {
        let (injector, arriving, target) =
            (Injector::on(from, interface)?, Capture::arriving(from, interface)?, SocketAddrV4::new(target, 6000));
        let (receiver, router, fits) =
            (Receiver::open(to, target)?, mac(&agent.router.host, its_interface), 1500 - header);
        let sized = |len: usize, whole| {
            datagram(family, address, target, &vec![1; len - header - 8], Shape { whole, ..Shape::default() })
        };
        [sized(fits + 1, true), sized(fits, true)].iter().try_for_each(|packet| injector.packet(router, packet))?;
        let (icmp, kind) = family.pick((IpNumber::ICMP, [3, 4]), (IpNumber::IPV6_ICMP, [2, 0]));
        let (_, error) = wait_for("the error has come", || {
            Ok(captured(&arriving, icmp).into_iter().find(|(_, packet)| packet[header..].starts_with(&kind)))
        })?;
        let (mtu, quoted) = error[header + 6..].split_at(2);
        assert_eq!(
            (mtu, &quoted[12..header + 8]),
            (&(fits as u16).to_be_bytes()[..], &sized(fits + 1, true)[12..header + 8])
        );
        wait_until("what fits has come", || Ok(!receiver.arrivals().is_empty()))?;

        let split = family.pick(1500, 1280);
        if family == Family::V6 {
            home.router.host.change("eth0", LinkChange::Mtu(1280))?;
            wait_until("the agent has followed", || {
                injector.packet(
                    router,
                    &datagram(family, address, SocketAddrV4::new(*target.ip(), 9), &[0; 1232], Shape::default()),
                )?;
                Ok(home.daemon.counter("fragmented_packets_total", &[])? > 0)
            })?;
        }
        injector.packet(router, &sized(split, false))?;
        wait_until("the fragmented one has come", || Ok(receiver.arrivals().len() == 2))?;
        assert!(receiver.arrivals().iter().map(|arrival| arrival.payload.len() + header + 8).eq([fits, split]));
        assert_eq!(drops(&agent.daemon, "too_big")?, 1);
    }
    Ok(())
}

fn dscp_and_ecn_survive(site: &Site) -> Result<()> {
    use IpEcn::{CongestionExperienced as Ce, Ect0, Ect1, NotEct};
    let ([home, foreign], family) = (agents(site, ""), site.lab.family);
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    receiver.follow(&Stream::start(&site.source, GROUP, 1000)?)?;
    let (tunnel, link) =
        (Capture::start(&site.lab, Some(&home.router.uplink))?, Capture::arriving(&node.host, "wlan0")?);
    let injector = Injector::on(&site.source, "eth0")?;
    let marked = |id: u8, ecn: IpEcn| {
        datagram(family, SOURCE, GROUP, &[id], Shape { dscp: IpDscp::EF, ecn, ..Shape::default() })
    };
    let class = |ecn: IpEcn| IpDscp::EF.value() << 2 | ecn.value();
    let arrived = |capture: &Capture, protocol, headers: usize, id: u8| {
        let (len, packets) =
            (headers * family.header_len() + 9, || captured(capture, protocol).into_iter().map(|(_, packet)| packet));
        wait_for("it has come", || Ok(packets().find(|packet| packet.len() == len && packet[len - 1] == id)))
            .map(|packet| ip::parse(&packet).unwrap().class)
    };
    for (id, ecn) in (0..).zip([NotEct, Ect0, Ect1, Ce]) {
        injector.multicast(&marked(id, ecn))?;
        assert_eq!(
            [arrived(&tunnel, ip::tunnel_protocol(family), 2, id)?, arrived(&link, IpNumber::UDP, 1, id)?],
            [class(ecn); 2]
        );
    }

    // RFC 6040 §4.2, for marks made inside the tunnel.
    for (id, (inner, outer, expected)) in (10..).zip([
        (NotEct, Ce, None),
        (Ect0, Ce, Some(Ce)),
        (Ect0, Ect1, Some(Ect1)),
        (NotEct, Ect1, Some(NotEct)),
        (Ce, NotEct, Some(Ce)),
    ]) {
        let plain = ip::encapsulate(
            in_family(family, home.router.address),
            in_family(family, foreign.router.address),
            &marked(id, inner),
        );
        injector.packet(
            mac(&foreign.router.host, "eth0"),
            &ip::View { class: outer.value(), ..ip::parse(&plain)? }.emit(),
        )?;
        match expected {
            Some(ecn) => assert_eq!(arrived(&link, IpNumber::UDP, 1, id)?, class(ecn)),
            None => await_drops(&foreign.daemon, "congestion", 1)?,
        }
    }
    Ok(())
}

fn a_checksum_left_to_offload_arrives_valid(site: &Site) -> Result<()> {
    site.lab.use_veths();
    use roamcast_linux::device::{Offload, set_offload};
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    for (host, interface) in [
        (&site.source, "eth0"),
        (&home.router.host, "eth0"),
        (&foreign.router.host, "eth0"),
        (&foreign.router.host, "eth1"),
        (&node.host, "wlan0"),
    ] {
        host.enter(|| Ok(set_offload(interface, Offload::TransmitChecksum, true)?))?;
    }
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    assert_large_arrive(site, &receiver)?;
    Connection::open(&site.source, &node.host, node.address)?.exchange()
}

/// But for what differs between any two runs: link-level addresses, and the tunnel's identification.
#[test]
fn both_paths_send_the_same_bytes() -> Result<()> {
    let run = |mode| {
        let site = Site::new(Path::new(BINARY), mode, Family::V4)?;
        let [home, foreign, nesting] =
            [site.agent(1, "")?, site.agent(2, "")?, site.agent(3, "strategy = \"bidirectional\"")?];
        let members = [
            Member::at(&site, &home, 10, &foreign)?,
            Member::at(&site, &home, 11, &nesting)?,
            Member::at(&site, &home, 12, &home)?,
        ];
        let stream = Stream::start(&site.source, GROUP, 1000)?;
        members.iter().try_for_each(|member| member.receiver.follow(&stream).map(drop))?;
        stream.stop();
        let (capture, injector) = (Capture::start(&site.lab, None)?, Injector::on(&site.source, "eth0")?);
        let marked = |to| {
            udp(SOURCE, to, b"same bytes", |header| {
                (header.dscp, header.identification, header.dont_fragment) = (IpDscp::AF41, 7, true)
            })
        };
        injector.multicast(&marked(GROUP))?;
        injector.packet(
            mac(&home.router.host, "eth0"),
            &marked(SocketAddrV4::new(members[0].node.address, GROUP.port())),
        )?;
        // Two sent, three tunnelled, and four delivered. A node's ICMP error ends the same way.
        let ours = || {
            let packets = [IpNumber::UDP, IpNumber::IPV4]
                .map(|protocol| captured(&capture, protocol))
                .concat()
                .into_iter()
                .map(|(_, packet)| packet);
            packets
                .filter(|packet| packet.ends_with(b"same bytes") && !(packet[9] == 4 && packet[29] == 1))
                .collect::<Vec<_>>()
        };
        let mut packets = wait_for("all copies are out", || Ok(Some(ours()).filter(|packets| packets.len() == 9)))?;
        for packet in &mut packets {
            for outer in (0..packet.len() - 38).step_by(20) {
                assert!(ip::parse(&packet[outer..]).is_ok());
                [4, 5, 10, 11].iter().for_each(|at| packet[outer + at] = 0);
            }
        }
        packets.sort();
        assert_path(&site, &home);
        anyhow::Ok(packets)
    };
    assert_eq!(run("xdp")?, run("tc")?);
    Ok(())
}
