//! The kernel's own ipip and ip6tnl at the far end of roamcast's tunnels.

use roamcast_wire::extension::Extensions;
use roamcast_wire::registration::{Code, Flags, Request};

use crate::bursts::{Bursts, filling, numbers};
use crate::network::route_groups;
use crate::packets::*;
use crate::support::*;

in_both_families! {
    the_kernel_is_a_standard_nodes_end,
}

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    the_kernel_takes_over_a_home_agents_end,
}

const HOME_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 10);

/// With the kernel's defaults, but for the outer TTL, which would be the datagram's own.
fn add_tunnel(host: &Host, name: &str, local: IpAddr, remote: IpAddr) -> Result<()> {
    let kind = host.family.pick("ipip ttl 64", "ip6tnl mode ip6ip6");
    execute(host, &format!("ip link add {name} up multicast on type {kind} local {local} remote {remote}")).map(drop)
}

/// A stream, and then a datagram in fragments.
#[track_caller]
fn assert_carried(from: &Host, receiver: &Receiver, to: SocketAddrV4) -> Result<()> {
    assert_flows(receiver, &Stream::start(from, to, 1000)?);
    let large: Vec<u8> = (0..4000_u32).map(|n| (n % 251) as u8).collect();
    sender(from)?.send_to(&large, socket_in_family(from.family, to))?;
    wait_until("the large one has come", || Ok(receiver.arrivals().iter().any(|arrival| arrival.payload == large)))
}

/// The agent's dataplane fragments each, with a short first fragment, and the kernel's tunnel must accept that.
fn assert_full_size_carried(from: &Host, agent: &Agent, to: &Host) -> Result<()> {
    const COUNT: u32 = 20;
    let address = SocketAddrV4::new(*GROUP.ip(), 6000);
    let receiver = Receiver::open(to, address)?;
    let counters =
        || ["fragmented_packets_total", "slow_path_packets_total"].map(|name| agent.daemon.counter(name, &[]).unwrap());
    let [fragmented, slow] = counters();
    Bursts::new(from, address)?.send(0..COUNT, filling(from.family, 1500))?;
    wait_until("the full-size ones have come", || Ok(receiver.arrivals().len() >= COUNT as usize))?;
    assert_eq!(numbers(&receiver), Vec::from_iter(0..COUNT));
    assert_eq!(counters(), [fragmented + u64::from(COUNT), slow]);
    Ok(())
}

/// The test registers it. All else is the kernel's: the tunnel, and the membership reports and answers in it.
fn the_kernel_is_a_standard_nodes_end(site: &Site) -> Result<()> {
    let family = site.lab.family;
    let timers =
        format!("{} = {{ query-interval = \"1s\", last-member-interval = \"100ms\" }}", family.pick("igmp", "mld"));
    let ([home], node) = (agents(site, &timers), &site.source);
    let correspondent = site.lab.host("correspondent")?;
    site.lab.connect(&correspondent, "eth0", "198.18.0.101/24", &site.backbone)?;
    correspondent.add_route("0.0.0.0/0", "eth0", Some("198.18.0.1"))?;
    let puppet = Puppet::remote(site, &home)?;
    let request = Request { flags: Flags::DECAPSULATES | Flags::REVERSE_TUNNEL, ..request(site, 10, SOURCE) };
    let request = Request { own_address: None, ..request };
    assert_eq!(puppet.register(signed(&request, &Extensions::default()), 64)?, Code::ACCEPTED);
    drop(puppet);

    add_tunnel(node, "home", in_family(family, SOURCE), in_family(family, home.router.address))?;
    node.add_address("home", &format!("{HOME_ADDRESS}/32"))?;
    node.add_route("198.18.0.101/32", "home", None)?;
    route_groups(node, "home")?;

    let (receiver, stream) = (Receiver::open(node, GROUP)?, Stream::start(&correspondent, GROUP, 1000)?);
    let first = receiver.follow(&stream)?;
    // Longer than a membership lasts without an answer to a query.
    stream.run_for(3000)?;
    assert_whole(&receiver, &stream, first);
    assert!(tunnelled(&home)? > 3000);
    assert_path(site, &home);
    stream.stop();
    receiver.arrivals().clear();
    assert_carried(&correspondent, &receiver, GROUP)?;
    assert_full_size_carried(&correspondent, &home, node)?;

    let listener = Receiver::open(&correspondent, group(2))?;
    assert_carried(node, &listener, group(2))?;
    assert!(listener.arrivals().iter().all(|arrival| arrival.from.ip() == in_family(family, HOME_ADDRESS)));
    Connection::open(&correspondent, node, HOME_ADDRESS)?.exchange()?;

    drop(receiver);
    await_idle_tunnels(&home, &Stream::start(&correspondent, GROUP, 1000)?)
}

/// roamcast's home agent accepts the registration, and then leaves the tunnels to its kernel.
fn the_kernel_takes_over_a_home_agents_end(site: &Site) -> Result<()> {
    let ([home, foreign], family) = (agents(site, "strategy = \"bidirectional\""), site.lab.family);
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let care_of = home.daemon.show("bindings")?[0]["care_of"].as_str().unwrap().parse()?;
    assert!(home.daemon.stop()?.success());

    let (router, own) = (&home.router.host, in_family(family, home.router.address));
    add_tunnel(router, "away", own, care_of)?;
    router.add_route(&format!("{HOME_ADDRESS}/32"), "away", None)?;
    Connection::open(&site.source, &node.host, node.address)?.exchange()?;

    route_groups(router, "away")?;
    let listener = Receiver::open(router, group(2))?;
    assert_carried(&node.host, &listener, group(2))?;

    // A foreign agent hands on what is wrapped once more, for the home address (RFC 5944 §4.4).
    if family == Family::V4 {
        add_tunnel(router, "nested", own, HOME_ADDRESS.into())?;
        route_groups(router, "nested")?;
    }
    assert_carried(router, &receiver, GROUP)
}
