//! Full-size datagrams through every kind of tunnel, with every MTU at 1500 and nothing on the slow path.

use roamcast_linux::device::{Offload, set_offload};

use crate::bursts::*;
use crate::colocated::lease;
use crate::endpoints::set_mtu;
use crate::packets::{Injector, Shape, datagram};
use crate::support::*;

in_both_families! {
    every_kind_of_tunnel_carries_full_size_datagrams,
}

on_both_paths! {
    a_node_with_a_udp_tunnel_and_a_second_binding_gets_each_once,
    a_node_sends_full_size_datagrams_over_a_narrow_path,
}

/// Another port of [`GROUP`], for datagrams that are told apart from a stream's.
pub const PROBES: SocketAddrV4 = SocketAddrV4::new(*GROUP.ip(), 6000);

/// A node of agent 1 whose dataplane has the site's mode.
pub fn member(site: &Site, number: u8, interfaces: usize, more: &str) -> Result<Member> {
    Member::new(site.node(1, number, interfaces, &format!("{more}\n[dataplane]\nmode = \"{}\"", site.mode))?)
}

#[track_caller]
pub fn assert_no_slow_path<'a>(daemons: impl IntoIterator<Item = &'a Daemon>) {
    for daemon in daemons {
        assert_eq!(daemon.counter("slow_path_packets_total", &[]).unwrap(), 0, "{}", daemon.config.display());
    }
}

/// Sends datagrams of every kind that a tunnel must fragment, with short ones between, and checks that each host gets
/// them once, intact and in order. The group must flow already. Returns the sockets, for a later look.
pub fn assert_all_sizes_arrive(site: &Site, hosts: &[&Host]) -> Result<Vec<Receiver>> {
    assert_sizes_arrive(site, hosts, true)
}

/// With `options`, one of the datagrams has IP options or an extension header.
fn assert_sizes_arrive(site: &Site, hosts: &[&Host], options: bool) -> Result<Vec<Receiver>> {
    let receivers = hosts.iter().map(|host| Receiver::open(host, PROBES)).collect::<Result<Vec<_>>>()?;
    // Each CPU has its own backlog, so the lab's cables keep the order only of what one CPU has sent.
    std::thread::scope(|scope| scope.spawn(|| send_sizes(site, hosts, &receivers, options)).join().unwrap())?;
    Ok(receivers)
}

fn send_sizes(site: &Site, hosts: &[&Host], receivers: &[Receiver], options: bool) -> Result<()> {
    roamcast_lab::pin(0);
    let family = site.lab.family;
    let assert_arrived = |count: u32| {
        for (host, receiver) in hosts.iter().zip(receivers) {
            wait_until(&format!("{} has {count} datagrams", host.name), || {
                Ok(numbers(receiver).contains(&(count - 1)))
            })?;
            assert_eq!(numbers(receiver), Vec::from_iter(0..count), "at {}", host.name);
        }
        anyhow::Ok(())
    };
    let full = filling(family, 1500);
    let fits_tunnel = full - family.header_len();
    let plain = Shape::default();

    // In IPv4 these have neither a checksum nor an identification.
    let injector = Injector::on(&site.source, "eth0")?;
    let shapes = [
        (full, Shape { whole: true, ..plain }),
        (full, plain),
        (100, plain),
        (full - 16, Shape { options, ..plain }),
        (fits_tunnel + 1, plain),
        (fits_tunnel, plain),
        (fits_tunnel - family.header_len() + 1, plain),
        (4, plain),
    ];
    for (number, (len, shape)) in (0..).zip(shapes) {
        injector.multicast(&datagram(family, SOURCE, PROBES, &payload(number, len), shape))?;
    }
    assert_arrived(8)?;

    let picture = (8..20).map(|number| payload(number, if number == 19 { 376 } else { full }));
    Bursts::new(&site.source, PROBES)?.send_together(&Vec::from_iter(picture))?;
    assert_arrived(20)?;

    // The sender fragments the first of these itself.
    let socket = sender(&site.source)?;
    for (first, offload) in [(20, true), (24, false)] {
        site.source.enter(|| Ok(set_offload("eth0", Offload::TransmitChecksum, offload)?))?;
        for (number, len) in (first..).zip([8000, full, full - 1, 101]) {
            socket.send_to(&payload(number, len), socket_in_family(family, PROBES))?;
        }
        assert_arrived(first + 4)?;
    }
    Ok(())
}

/// One group goes to them all, so that each datagram is cut in several ways at once.
fn every_kind_of_tunnel_carries_full_size_datagrams(site: &Site) -> Result<()> {
    let is_ipv4 = site.lab.family == Family::V4;
    let router = site.router(1)?;
    if is_ipv4 {
        set_mtu(site, &router.host, "eth1", &router.downlink, 1400)?;
    }
    let home = site.start(router, "")?;
    let foreign = site.agent(2, "")?;
    // In IPv4 its visitors' tunnels are nested, and in IPv6 they end at the node.
    let nesting = site.agent(3, "strategy = \"bidirectional\"")?;
    let plain_routers = [site.router(4)?, site.router(5)?];
    home.daemon.status()?;

    let mut members = vec![member(site, 10, 1, "")?, member(site, 11, 1, "")?];
    members[0].node.move_to(&foreign)?;
    members[1].node.move_to(&nesting)?;
    if is_ipv4 {
        for (number, more, router) in [(12, "", &plain_routers[0]), (13, "force-udp = true", &plain_routers[1])] {
            let colocated = member(site, number, 1, more)?;
            lease(&colocated.node, router)?;
            members.push(colocated);
        }
        let bindings = home.daemon.show("bindings")?;
        assert!(["co-located", "udp"].iter().all(|kind| bindings.iter().any(|row| row["tunnel"] == *kind)));
    }
    let neighbour = site.fixed_host(&home.router, 50)?;
    let on_link = Receiver::open(&neighbour, GROUP)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    for receiver in members.iter().map(|member| &member.receiver).chain([&on_link]) {
        receiver.follow(&stream)?;
    }
    stream.stop();

    let hosts: Vec<&Host> = members.iter().map(|member| &member.node.host).chain([&neighbour]).collect();
    assert_all_sizes_arrive(site, &hosts)?;
    let agents = [&home, &foreign, &nesting];
    assert_no_slow_path(agents.map(|agent| &agent.daemon));
    assert_no_slow_path(members.iter().map(|member| &member.node.daemon));
    assert_path(site, &home);
    assert_path(site, &foreign);
    assert!(home.daemon.counter("fragmented_packets_total", &[])? > 0);
    assert!(foreign.daemon.counter("reassembled_packets_total", &[])? > 0);
    for agent in [&home, &foreign] {
        let group = row(&agent.daemon, GROUP)?;
        assert!(group["path"] == site.mode && group["slow_path"] == 0, "{group}");
    }
    Ok(())
}

/// The home agent joins the fragments in XDP, and then leaves the packet to TC for the way onto the home link.
fn a_node_sends_full_size_datagrams_over_a_narrow_path(site: &Site) -> Result<()> {
    let [home] = agents(site, "");
    let listener = site.fixed_host(&home.router, 50)?;
    home.daemon.status()?;
    for (number, more) in [(2, ""), (3, "force-udp = true")] {
        let router = site.router(number)?;
        let node = site.node(1, 10 + number, 1, &format!("{more}\n[dataplane]\ntunnel-mtu = 1400"))?;
        node.daemon.status()?;
        lease(&node, &router)?;
        let stream = Stream::start(&node.host, GROUP, 1000)?;
        Receiver::open(&listener, GROUP)?.follow(&stream)?;
        stream.stop();

        let receiver = Receiver::open(&listener, PROBES)?;
        let socket = sender(&node.host)?;
        for (number, len) in (0..).zip([1440, 100, 1400, 100]) {
            socket.send_to(&payload(number, len), PROBES)?;
        }
        wait_until("the last has come", || Ok(numbers(&receiver).contains(&3)))?;
        assert_eq!(numbers(&receiver), [0, 1, 2, 3], "{more}");
    }
    assert_eq!(home.daemon.counter("reassembled_packets_total", &[])?, 4);
    assert_no_slow_path([&home.daemon]);
    Ok(())
}

/// One binding brings a datagram in fragments of its own, and the other brings it whole.
fn a_node_with_a_udp_tunnel_and_a_second_binding_gets_each_once(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let router = site.router(3)?;
    let Member { receiver, node } = member(site, 10, 2, "force-udp = true")?;
    [&home, &foreign].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    lease(&node, &router)?;
    node.ports[1].plug(&foreign.router.link)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    receiver.follow(&stream)?;
    let await_both_bindings = || await_drops(&node.daemon, "duplicate", drops(&node.daemon, "duplicate")? + 400);
    await_both_bindings()?;
    assert!(home.daemon.show("bindings")?.iter().any(|row| row["tunnel"] == "udp"));

    // Its thread could have another CPU poll one feed's cable, and two CPUs that merge feeds keep no order.
    stream.stop();
    // Fragments with IP options are not joined, so such a datagram would come twice.
    let probes = assert_sizes_arrive(site, &[&node.host], false)?;
    let _stream = Stream::start(&site.source, GROUP, 1000)?;
    await_both_bindings()?;
    assert!(is_increasing(&numbers(&probes[0])), "{:?}", numbers(&probes[0]));
    assert_no_slow_path([&home.daemon, &foreign.daemon, &node.daemon]);
    Ok(())
}
