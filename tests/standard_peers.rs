//! Registrations with nodes and agents of other makes.

use std::net::UdpSocket;

use roamcast_wire::discovery::MOBILITY_AGENTS;
use roamcast_wire::extension::{Extensions, UdpTunnelRequest};
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{PORT, ipv4};

use crate::packets::*;
use crate::support::*;

in_both_families! {
    a_home_agent_tunnels_both_ways_at_its_link_address,
}

on_both_paths! {
    a_visitor_with_a_reverse_tunnel_renews_at_any_of_the_agents_addresses,
}

/// Agent 1's address on its link.
const ON_LINK: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 1);

fn a_home_agent_tunnels_both_ways_at_its_link_address(site: &Site) -> Result<()> {
    let [home] = agents(site, "");
    let family = site.lab.family;
    let fixed = site.fixed_host(&home.router, 50)?;
    let home_agent = in_family(family, ON_LINK);
    let mut puppet = Puppet::remote(site, &home)?;
    puppet.agent.0 = home_agent;
    let flags = Flags::DECAPSULATES | Flags::REVERSE_TUNNEL;
    let request = Request { flags, home_agent, ..request(site, 10, SOURCE) };
    assert_eq!(puppet.register(signed(&request, &Extensions::default()), 64)?, Code::ACCEPTED);
    assert_eq!(puppet.replies()[0].home_agent, home_agent);

    let socket = sender(&fixed)?;
    let (_, tunnelled) = wait_for("a datagram is tunnelled to the node", || {
        socket.send_to(b"forward", (request.home_address, 9))?;
        let packets = captured(&puppet.capture, ip::tunnel_protocol(family));
        Ok(packets.into_iter().find(|(_, packet)| packet.ends_with(b"forward")))
    })?;
    assert_eq!(ip::parse(&tunnelled)?.source, home_agent);

    let to = SocketAddrV4::new(Ipv4Addr::new(198, 18, 1, 50), 5000);
    let receiver = Receiver::bind(&fixed, to)?;
    for (node, payload) in [(11, b"another"), (10, b"reverse")] {
        let inner = datagram(family, Ipv4Addr::new(198, 18, 1, node), to, payload, Shape::default());
        puppet.injector.packet(puppet.agent.1, &ip::encapsulate(request.care_of, home_agent, &inner))?;
    }
    await_drops(&home.daemon, "unknown_node", 1)?;
    wait_until("the node's datagram has come", || Ok(!receiver.arrivals().is_empty()))?;
    assert_eq!(receiver.arrivals().iter().map(|arrival| arrival.payload.clone()).collect::<Vec<_>>(), [b"reverse"]);
    Ok(())
}

#[test]
fn a_node_behind_a_nat_finds_its_home_agent_and_tunnels_in_udp_to_its_link_address() {
    run("xdp", Family::V4, |site| {
        let [home] = agents(site, "");
        home.daemon.status()?;
        let socket = site.source.enter(|| Ok(UdpSocket::bind((SOURCE, 0))?))?;
        socket.set_read_timeout(Some(Duration::from_secs(20)))?;
        let exchange = |to: Ipv4Addr, message: &[u8]| -> Result<(IpAddr, Vec<u8>)> {
            let mut buffer = [0; 1500];
            socket.send_to(message, (to, PORT))?;
            loop {
                let (len, from) = socket.recv_from(&mut buffer)?;
                // The home agent asks a standard node for its groups soon after it has registered.
                let inner = ipv4::in_tunnel_data(&buffer[..len]).and_then(|inner| ip::parse(inner).ok());
                if inner.is_none_or(|inner| inner.protocol != etherparse::IpNumber::IGMP) {
                    return Ok((from.ip(), buffer[..len].to_vec()));
                }
            }
        };
        let register = |to: Ipv4Addr| -> Result<(IpAddr, Code, IpAddr)> {
            let private = request(site, 10, Ipv4Addr::new(192, 168, 0, 200));
            let request = Request { flags: Flags::DECAPSULATES, home_agent: to.into(), ..private };
            let udp_tunnel_request = Some(UdpTunnelRequest::new(false));
            let (from, message) =
                exchange(to, &signed(&request, &Extensions { udp_tunnel_request, ..Extensions::default() }))?;
            let (reply, _) = Reply::parse(&message)?;
            Ok((from, reply.code, reply.home_agent))
        };
        let main = IpAddr::from(home.router.address);
        assert_eq!(register(Ipv4Addr::new(198, 18, 1, 255))?, (main, Code::HA_UNKNOWN_ADDRESS, main));
        assert_eq!(register(ON_LINK)?, (ON_LINK.into(), Code::ACCEPTED, ON_LINK.into()));

        let keepalive = ipv4::keepalive([198, 18, 1, 10].into(), ON_LINK.into(), 7);
        let (from, answer) = exchange(ON_LINK, &ipv4::tunnel_data(&keepalive))?;
        assert_eq!((from, ipv4::in_tunnel_data(&answer).and_then(ipv4::keepalive_answer)), (ON_LINK.into(), Some(7)));
        Ok(())
    });
}

fn a_visitor_with_a_reverse_tunnel_renews_at_any_of_the_agents_addresses(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    home.daemon.status()?;
    let mut puppet = Puppet::at(site, &foreign)?;
    let others = [MOBILITY_AGENTS, Ipv4Addr::BROADCAST, foreign.router.address].map(IpAddr::from);
    for to in [puppet.agent.0].into_iter().chain(others) {
        puppet.agent.0 = to;
        let request = Request { flags: Flags::REVERSE_TUNNEL, ..request(site, 10, foreign.router.address) };
        assert_eq!(puppet.register(signed(&request, &Extensions::default()), 255)?, Code::ACCEPTED, "at {to}");
    }
    assert_eq!(tunnelled(&foreign)?, 0);
    Ok(())
}
