//! Floods of control messages, and clients that misbehave.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use roamcast_wire::Mac;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, Version};

use crate::observing::get;
use crate::packets::*;
use crate::soak::resident_kib;
use crate::strangers::forged;
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4)]
    a_good_node_hands_off_through_a_flood,
    a_flood_of_new_hosts_costs_bounded_state_and_queries,
    clients_are_held_to_limits,
}

/// Each from another host: forged registrations, which the foreign agent cannot tell, and joins of new groups.
fn a_good_node_hands_off_through_a_flood(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let (member, puppet) = (Member::at(site, &home, 10, &home)?, Puppet::at(site, &foreign)?);
    let (Puppet { injector, agent: (address, to), .. }, began) = (puppet, Instant::now());
    let (template, mut rng) = (request(site, 11, foreign.router.address), fastrand::Rng::with_seed(1));
    let flood = Stream::paced(2000, None, move |_| {
        let ([a, b, c, d], port) = (rng.u32(..).to_be_bytes(), roamcast_wire::PORT);
        let node = IpAddr::from([198, 18, 1, 11 + a % 9]);
        let request = forged(roamcast_wire::registration::Request { home_address: node, id: now(), ..template });
        let registration = Packet { ttl: 255, ..Packet::udp((node, port), (address, port), request) };
        let join = Packet::membership([198, 18, 2, 99].into(), Message::Join(Version::V2, [238, b, c, d].into()));
        let from = Mac([2, 0, a, b, c, d]);
        let _ = injector.frame(&Frame::unicast(from, to, registration).emit());
        let _ = injector.multicast(&join.emit());
    });
    let stream = Stream::start(&site.source, GROUP, 500)?;
    let memory = || [&home, &foreign].map(|agent| resident_kib(&agent.daemon));
    let groups = || anyhow::Ok(foreign.daemon.status()?["groups"].as_u64().unwrap());
    wait_until("reports have filled their share of the groups", || Ok(groups()? >= 4096 / 8 * 7))?;
    flood.run_for(2000)?;
    let before = memory();
    for place in [&foreign, &home, &foreign] {
        member.node.move_to(place)?;
        assert_flows(&member.receiver, &stream);
    }
    flood.run_for(4000)?;
    assert!(memory().iter().zip(before).all(|(now, before)| *now < before + 2048), "{before:?} {:?}", memory());

    let (sent, seconds) = (u64::from(flood.stop()), began.elapsed().as_secs() + 1);
    let refused = home.daemon.counter("rejected_messages_total", &["authentication"])?;
    let answered = home.daemon.counter("registrations_total", &["131"])?;
    assert!(refused > sent / 2 && answered < refused / 4, "{sent} sent, {refused} refused, {answered} answered");
    assert!(groups()? <= 4096);
    for agent in [&home, &foreign] {
        assert!((agent.daemon.process.output().lines().count() as u64) < 50 + 2 * seconds);
    }
    Ok(())
}

fn a_flood_of_new_hosts_costs_bounded_state_and_queries(site: &Site) -> Result<()> {
    let [agent] = agents(site, "[limits]\nlisteners = 100");
    let (Puppet { injector, capture, .. }, began) = (Puppet::at(site, &agent)?, Instant::now());
    let mut rng = fastrand::Rng::with_seed(1);
    let flood = Stream::paced(5000, None, move |_| {
        let [a, b, c, d] = rng.u32(..).to_be_bytes();
        let (mac, address) = (Mac([2, 0, a, b, c, d]), IpAddr::from([198, 18, 1, 100 + d % 100]));
        let _ = injector.frame(&Frame::announcement((mac, address), mac, address).emit());
    });
    flood.run_for(5000)?;
    let before = resident_kib(&agent.daemon);
    flood.run_for(15_000)?;
    assert!(resident_kib(&agent.daemon) < before + 1024);

    let sent = flood.stop();
    let is_query = |frame: &&Frame| {
        matches!(frame.content, Content::Ip(Packet { payload: Payload::Membership(Message::Query(_)), .. }))
    };
    let queries = control_frames(&capture).iter().filter(is_query).count() as f64;
    // Two hundred hosts at once and as many a second, each asked three times.
    let most = 3.0 * 200.0 * (1.0 + began.elapsed().as_secs_f64());
    assert!((200.0..most).contains(&queries), "{queries} queries for {sent} hosts");
    Ok(())
}

fn clients_are_held_to_limits(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    let host = &agent.router.host;
    agent.daemon.status()?;
    let socket = std::fs::read_dir(site.lab.dir().join("run"))?.flatten().map(|entry| entry.path());
    let socket = socket.filter(|path| path.extension().is_some_and(|end| end == "sock")).last().unwrap();
    let http = || host.enter(|| Ok(TcpStream::connect("127.0.0.1:9434")?));
    let is_cut_off = |client: &mut dyn Read| {
        let mut answer = String::new();
        let outcome = client.read_to_string(&mut answer);
        !answer.contains("200 OK") && !outcome.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };

    let (mut clients, mut locals) =
        ([http()?, http()?], [UnixStream::connect(&socket)?, UnixStream::connect(&socket)?]);
    // The first of each must be cut off for its size, before its time is up.
    for (index, patience) in [5, 20].map(Duration::from_secs).into_iter().enumerate() {
        clients[index].set_read_timeout(Some(patience))?;
        locals[index].set_read_timeout(Some(patience))?;
    }
    let _ = write!(clients[0], "GET /metrics HTTP/1.1\r\nFiller: {}\r\n\r\n", "x".repeat(100_000));
    let _ = locals[0].write_all(&[b'x'; 10_000]);
    // The second of each says nothing, and holds up nobody.
    assert!(get(host, "/health")?.ends_with("ok\n") && agent.daemon.status()?["problems"] == json!([]));
    assert!(clients.iter_mut().zip(&mut locals).all(|(client, local)| is_cut_off(client) && is_cut_off(local)));

    agent.router.downlink.unplug()?;
    wait_until("it is unhealthy", || Ok(get(host, "/health")?.ends_with("interface eth1 is down\n")))
}
