//! The standard's two options, and nodes that know only the standard.

use etherparse::IpNumber;
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::membership::{Message, Version};
use roamcast_wire::registration::Code;

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    bidirectional_tunnels_carry_a_copy_for_each_node,
    a_standard_node_gets_standard_service_under_every_strategy,
}

once_more_in_ipv6! {
    remote_subscription_needs_no_tunnel,
}

fn remote_subscription_needs_no_tunnel(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "strategy = \"remote\"");
    let (Member { receiver, node }, stream) =
        (Member::at(site, &home, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    assert_flows(&receiver, &stream);
    assert_eq!(
        (tunnelled(&home)?, row(&home.daemon, GROUP)?, row(&foreign.daemon, GROUP)?["feeds"].clone()),
        (0, Value::Null, json!(["tree"]))
    );
    node.move_to(&home)?;
    wait_until("the foreign agent has left the tree", || Ok(row(&foreign.daemon, GROUP)?.is_null()))
}

/// The innermost packets of those that were wrapped once for `node`.
fn nested(capture: &Capture, node: Ipv4Addr) -> Vec<Vec<u8>> {
    let packets = captured(capture, IpNumber::IPV4).into_iter().map(|(_, packet)| packet);
    let own = packets
        .filter(|packet| (header(packet).source, header(packet).destination) == ([198, 18, 0, 1], node.octets()));
    own.map(|packet| packet[20..].to_vec()).collect()
}

fn bidirectional_tunnels_carry_a_copy_for_each_node(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "strategy = \"bidirectional\"");
    let members = [Member::at(site, &home, 10, &foreign)?, Member::at(site, &home, 11, &foreign)?];
    let (on_link, stream) =
        (Capture::start(&site.lab, Some(&foreign.router.downlink))?, Stream::start(&site.source, GROUP, 1000)?);
    for Member { receiver, node } in &members {
        assert_flows(receiver, &stream);
        assert!(nested(&on_link, node.address).len() >= 200);
    }
    assert!(foreign.daemon.show("groups")?.is_empty());
    assert_eq!(
        row(&home.daemon, GROUP)?["outputs"],
        json!(["198.18.1.10 via 198.18.0.2", "198.18.1.11 via 198.18.0.2"])
    );
    assert_path(site, &home);
    Ok(())
}

fn a_standard_node_gets_standard_service_under_every_strategy(site: &Site) -> Result<()> {
    let home = site.agent(1, "igmp.last-member-interval = \"100ms\"")?;
    let foreign = (2..)
        .zip(["mom", "remote", "bidirectional", "mma", "predictive", "locality"])
        .map(|(number, name)| site.agent(number, &format!("strategy = \"{name}\"")));
    let (foreign, stream) = (foreign.collect::<Result<Vec<Agent>>>()?, Stream::start(&site.source, GROUP, 1000)?);
    let listener = Receiver::open(&site.source, group(2))?;
    home.daemon.status()?;
    for (number, agent) in (10..).zip(&foreign) {
        let (puppet, request) = (Puppet::at(site, agent)?, request(site, number, agent.router.address));
        let node = Ipv4Addr::new(198, 18, 1, number);
        assert_eq!(puppet.register(signed(&request, &Extensions::default()), 255)?, Code::ACCEPTED);
        let tunnel = |packet: &[u8]| {
            puppet.injector.packet(puppet.agent.1, &ip::encapsulate(node.into(), home.router.address.into(), packet))
        };

        tunnel(&Packet::membership(node.into(), Message::Join(Version::V2, (*GROUP.ip()).into())).emit())?;
        let datagrams =
            || nested(&puppet.capture, node).iter().filter(|packet| header(packet).protocol == IpNumber::UDP).count();
        wait_until("the group comes in nested tunnels", || Ok(datagrams() > 100))?;
        let is_query = |packet: &Vec<u8>| {
            matches!(Packet::parse(packet), Ok(Some(Packet { payload: Payload::Membership(Message::Query(_)), .. })))
        };
        assert!(nested(&puppet.capture, node).iter().any(is_query));

        wait_until("it can send too", || {
            tunnel(&udp(node, group(2), b"from a standard node", |_| {}))?;
            Ok(listener.arrivals().iter().any(|arrival| arrival.from.ip() == node))
        })?;
        tunnel(&Packet::membership(node.into(), Message::Leave((*GROUP.ip()).into())).emit())?;
        await_idle_tunnels(&home, &stream)?;

        // The standard's other way is to join through the visited link's router.
        puppet
            .injector
            .multicast(&Packet::membership(node.into(), Message::Join(Version::V2, (*GROUP.ip()).into())).emit())?;
        wait_until("the group comes natively", || Ok(captured(&puppet.capture, IpNumber::UDP).len() > 100))?;
    }
    Ok(())
}
