//! Scenarios for any kind of interface without an Ethernet header.

use std::any::Any;

use etherparse::IpNumber;
use roamcast_lab::site::{Router, node_config};

use crate::bursts::{Bursts, filling, numbers};
use crate::support::*;

/// Joins two hosts by interfaces of these names, which are up and last as long as the result.
pub type Connect = fn(&Site, (&Host, &str), (&Host, &str)) -> Result<Box<dyn Any>>;

fn ip(host: &Host, line: &str) -> Result<()> {
    execute(host, &text_in_family(host.family, &format!("ip {line}"))).map(drop)
}

/// ```text
/// source ──wan0── agent 1 ──vpn0── agent 2 ──ptp0── node of agent 1
/// ```
///
/// `wan0` is agent 1's uplink, `ptp0` is agent 2's link, and neither agent's configuration names `vpn0`.
pub fn in_every_place(site: &Site, connect: Connect) -> Result<()> {
    let (family, source) = (site.lab.family, &site.source);
    let ([first, second], host) = ([site.router(1)?, site.router(2)?], site.lab.host("node")?);
    [&site.source_port, &first.uplink, &second.downlink].into_iter().try_for_each(|port| port.remove())?;
    let _links = [
        connect(site, (source, "wan0"), (&first.host, "wan0"))?,
        connect(site, (&first.host, "vpn0"), (&second.host, "vpn0"))?,
        connect(site, (&second.host, "ptp0"), (&host, "wlan0"))?,
    ];
    ip(source, "address add 198.18.0.100 peer 198.18.0.1 dev wan0")?;
    ip(&first.host, "address add 198.18.0.1 peer 198.18.0.100 dev wan0")?;
    second.host.add_address("ptp0", "198.18.2.1/24")?;
    source.add_route("0.0.0.0/0", "wan0", None)?;
    ip(&first.host, "route add 198.18.0.2 dev vpn0")?;
    ip(&first.host, "route add 198.18.2.0/24 dev vpn0")?;
    ip(&second.host, "route add 198.18.0.1 dev vpn0")?;
    let start = |router: Router, (old, new): (&str, &str)| {
        let config = site.agent_config(router.number, "").replace(old, new);
        anyhow::Ok(Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router })
    };
    let upstream = Capture::arriving(source, "wan0")?;
    let [home, foreign] = [start(first, ("eth0", "wan0"))?, start(second, ("eth1", "ptp0"))?];
    [&home, &foreign].into_iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let daemon = Daemon::start(&site.lab, &host, &node_config(1, 10, 1, ""))?;
    let node = Node { daemon, address: Ipv4Addr::new(198, 18, 1, 10), host, ports: Vec::new() };
    node.await_handoff(0)?;
    let Member { receiver, node } = Member::new(node)?;

    assert_flows(&receiver, &Stream::start(source, GROUP, 1000)?);
    let membership = family.pick(IpNumber::IGMP, IpNumber::IPV6_ICMP);
    let group_bytes = match in_family(family, *GROUP.ip()) {
        IpAddr::V4(group) => group.octets().to_vec(),
        IpAddr::V6(group) => group.octets().to_vec(),
    };
    let is_join = |packet: ip::View<'_>| {
        packet.protocol == membership && packet.payload.windows(group_bytes.len()).any(|bytes| bytes == group_bytes)
    };
    assert!(upstream.frames().iter().any(|frame| ip::parse(&frame.bytes).is_ok_and(is_join)));
    assert_full_size_arrives(source, "wan0", &node.host)?;
    assert_flows(&Receiver::open(source, group(2))?, &Stream::start(&node.host, group(2), 1000)?);
    for daemon in [&home.daemon, &foreign.daemon, &node.daemon] {
        assert_eq!(daemon.counter("slow_path_packets_total", &[])?, 0, "{}", daemon.config.display());
        assert_eq!(row(daemon, GROUP)?["path"], "tc");
    }
    Connection::open(source, &node.host, node.address)?.exchange()?;

    // What the router's own stack sends and receives there is not in the way, and is forwarded too.
    let groups = family.pick("224.0.0.0/4", "multicast ff0e::/16 table local");
    execute(&home.router.host, &format!("ip route replace {groups} dev wan0"))?;
    let (own, stream) = (Receiver::open(&home.router.host, GROUP)?, Stream::start(source, GROUP, 1000)?);
    assert_flows(&own, &stream);
    let port = SocketAddrV4::new(*GROUP.ip(), 7000);
    let listeners = [Receiver::open(source, port)?, Receiver::open(&node.host, port)?];
    let stream = Stream::start(&home.router.host, port, 1000)?;
    listeners.iter().for_each(|listener| assert_flows(listener, &stream));
    Ok(())
}

/// The node's only interface leads to a plain router, which has given it an IPv4 address.
pub fn at_a_colocated_node(site: &Site, connect: Connect) -> Result<()> {
    let ([home], router, host) = (agents(site, ""), site.router(2)?, site.lab.host("node")?);
    router.downlink.remove()?;
    let _link = connect(site, (&router.host, "ptp0"), (&host, "wlan0"))?;
    ip(&router.host, "address add 198.18.2.1 peer 198.18.2.77 dev ptp0")?;
    ip(&host, "address add 198.18.2.77 peer 198.18.2.1 dev wlan0")?;
    ip(&host, "route add 198.18.0.0/24 dev wlan0")?;
    home.daemon.status()?;
    let daemon = Daemon::start(&site.lab, &host, &node_config(1, 10, 1, ""))?;
    let node = Node { daemon, address: Ipv4Addr::new(198, 18, 1, 10), host, ports: Vec::new() };
    node.await_handoff(0)?;
    let Member { receiver, node } = Member::new(node)?;
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    assert_flows(&Receiver::open(&site.source, group(2))?, &Stream::start(&node.host, group(2), 1000)?);
    assert_eq!(node.daemon.counter("slow_path_packets_total", &[])?, 0);
    Connection::open(&site.source, &node.host, node.address)?.exchange()
}

/// Datagrams that fill the sender's interface, to a host that gets [`GROUP`] already.
pub fn assert_full_size_arrives(from: &Host, interface: &str, to: &Host) -> Result<()> {
    const COUNT: u32 = 20;
    let port = SocketAddrV4::new(*GROUP.ip(), 6000);
    let receiver = Receiver::open(to, port)?;
    Bursts::new(from, port)?.send(0..COUNT, filling(from.family, from.link(interface)?.mtu as usize))?;
    wait_until("the full-size ones have come", || Ok(receiver.arrivals().len() >= COUNT as usize))?;
    assert_eq!(numbers(&receiver), Vec::from_iter(0..COUNT));
    Ok(())
}
