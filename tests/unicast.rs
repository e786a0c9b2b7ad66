//! Unicast to and from a node that is away.

use etherparse::IpNumber;
use roamcast_wire::Mac;
use roamcast_wire::arp::Arp;
use roamcast_wire::link::{Content, Frame};

use crate::packets::{Injector, captured, control_frames, header, mac};
use crate::support::*;

on_both_paths! {
    the_home_link_reaches_a_node_wherever_it_is,
    the_reverse_tunnel_is_used_only_when_asked_for,
    next_hops_follow_routes_and_neighbours,
    a_node_that_is_away_keeps_out_of_arp,
}

fn the_home_link_reaches_a_node_wherever_it_is(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let (node, neighbour) = (site.node(1, 10, 1, "")?, site.fixed_host(&home.router, 50)?);
    let ifindex = neighbour.link("eth0")?.ifindex;
    let await_owner = |owner: Mac| {
        wait_until("ARP is updated", || {
            Ok(neighbour.netlink().neighbour(ifindex, node.address.into()).mac == Some(owner))
        })
    };
    node.move_to(&home)?;
    reach(&neighbour, &node.host, node.address)?;

    // Nothing is sent meanwhile, so only a gratuitous ARP can change the entry.
    node.move_to(&foreign)?;
    await_owner(mac(&home.router.host, "eth1"))?;
    neighbour.netlink().delete_neighbour(ifindex, node.address.into())?;
    for correspondent in [&neighbour, &home.router.host] {
        Connection::open(correspondent, &node.host, node.address)?.exchange()?;
    }

    node.move_to(&home)?;
    await_owner(mac(&node.host, "wlan0"))?;
    Connection::open(&neighbour, &node.host, node.address)?.exchange()
}

fn the_reverse_tunnel_is_used_only_when_asked_for(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    home.router.host.sysctl("ipv4/conf/all/rp_filter", "1")?;
    home.daemon.status()?;
    for (number, reverse) in [(10, false), (11, true)] {
        let node = site.node(1, number, 1, &format!("reverse-tunnel = {reverse}"))?;
        node.move_to(&foreign)?;
        Connection::open(&node.host, &site.source, SOURCE)?.exchange()?;
        assert_eq!(tunnelled(&foreign)? > 0, reverse);
    }
    Ok(())
}

fn next_hops_follow_routes_and_neighbours(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    assert_flows(&receiver, &stream);

    foreign.router.host.sysctl("ipv4/conf/eth0/arp_notify", "1")?;
    foreign.router.host.change("eth0", LinkChange::Mac(Mac([2, 0, 0, 0, 0, 99])))?;
    stream.run_for(100)?;
    assert_flows(&receiver, &stream);

    let gateway = Host::new("gateway")?;
    let port = site.lab.connect(&gateway, "eth0", "198.18.0.200/24", &site.backbone)?;
    gateway.sysctl("ipv4/ip_forward", "1")?;
    home.router.host.sysctl("ipv4/conf/eth0/accept_redirects", "0")?;
    let relayed = Capture::start(&site.lab, Some(&port))?;
    let first = receiver.follow(&stream)?;
    home.router.host.add_route("198.18.0.2/32", "eth0", Some("198.18.0.200"))?;
    wait_until("the tunnel goes through the gateway", || Ok(captured(&relayed, IpNumber::IPV4).len() > 100))?;
    assert_whole(&receiver, &stream, first);
    reach(&site.source, &node.host, node.address)?;
    let inner = |packet: &[u8]| header(ip::parse(packet).unwrap().payload);
    wait_until("so does unicast", || {
        Ok(captured(&relayed, IpNumber::IPV4)
            .iter()
            .any(|(_, packet)| inner(packet).destination == node.address.octets()))
    })
}

fn a_node_that_is_away_keeps_out_of_arp(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let node = site.node(1, 10, 1, "")?;
    let sent = Capture::start(&site.lab, Some(&node.ports[0]))?;
    home.daemon.status()?;
    node.move_to(&foreign)?;
    let asker = Injector::on(&site.fixed_host(&foreign.router, 50)?, "eth0")?;
    let arp = Arp {
        is_request: true,
        sender: (asker.mac, Ipv4Addr::new(198, 18, 2, 50)),
        target: (Mac::default(), node.address),
    };
    asker.frame(&Frame { source: asker.mac, destination: Mac::BROADCAST, content: Content::Arp(arp) }.emit())?;
    await_drops(&node.daemon, "arp_while_away", 1)?;
    Connection::open(&node.host, &site.source, SOURCE)?.exchange()?;
    let frames = control_frames(&sent);
    assert!(!frames.is_empty() && frames.iter().all(|frame| !matches!(frame.content, Content::Arp(_))), "{frames:?}");
    Ok(())
}
