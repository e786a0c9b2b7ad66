//! Networks without a foreign agent, with and without a NAT.

use etherparse::IpNumber;
use roamcast_lab::site::Router;

use crate::datagrams::assert_large_arrive;
use crate::packets::captured;
use crate::support::*;

on_both_paths! {
    a_colocated_address_ends_the_tunnel,
    a_udp_tunnel_crosses_a_nat_and_survives_its_forgetting,
}

/// Does what a DHCP client would.
pub fn lease(node: &Node, router: &Router) -> Result<()> {
    let before = node.handoffs()?;
    node.ports[0].plug(&router.link)?;
    node.host.add_address("wlan0", &format!("198.18.{}.77/24", router.number))?;
    node.host.add_route("0.0.0.0/0", "wlan0", Some(&format!("198.18.{}.1", router.number)))?;
    node.await_handoff(before)
}

/// Multicast and unicast, in both directions.
fn assert_served(site: &Site, Member { receiver, node }: &Member) -> Result<()> {
    assert_flows(receiver, &Stream::start(&site.source, GROUP, 1000)?);
    assert_large_arrive(site, receiver)?;
    Connection::open(&site.source, &node.host, node.address)?.exchange()?;
    let listener = Receiver::open(&site.source, group(2))?;
    assert_flows(&listener, &Stream::start(&node.host, group(2), 1000)?);
    assert_eq!(listener.arrivals()[0].from.ip(), node.address);
    Ok(())
}

fn a_colocated_address_ends_the_tunnel(site: &Site) -> Result<()> {
    let ([home], router) = (agents(site, ""), site.router(2)?);
    let member = Member::at(site, &home, 10, &home)?;
    member.node.host.sysctl("ipv4/conf/all/rp_filter", "1")?;
    lease(&member.node, &router)?;
    let binding = &home.daemon.show("bindings")?[0];
    assert_eq!((&binding["care_of"], &binding["tunnel"]), (&json!("198.18.2.77"), &json!("co-located")));
    assert_served(site, &member)?;

    member.node.move_to(&home)?;
    reach(&site.source, &member.node.host, member.node.address)
}

fn a_udp_tunnel_crosses_a_nat_and_survives_its_forgetting(site: &Site) -> Result<()> {
    let ([home], router) = (agents(site, "nat-keepalive = \"1s\""), site.router(2)?);
    let translate = |ports: &str| {
        let rules = format!(
            "chain out {{ type nat hook postrouting priority 100; oif eth0 meta l4proto udp snat to 198.18.0.2:{ports}; }}"
        );
        let zone = format!(
            "chain in {{ type filter hook prerouting priority -300; udp sport 434 udp dport != {ports} drop; }}"
        );
        execute(&router.host, &format!("nft 'flush ruleset; table ip nat {{ {rules}; {zone}; }}'"))
    };
    translate("20000-20999")?;
    let member = Member::at(site, &home, 10, &home)?;
    let outside = Capture::start(&site.lab, Some(&router.uplink))?;
    lease(&member.node, &router)?;
    assert_eq!(home.daemon.show("bindings")?[0]["tunnel"], "udp");
    // Tunnel data that holds an echo request.
    let keepalives = || {
        captured(&outside, IpNumber::UDP)
            .iter()
            .filter(|(_, packet)| packet[28] == 4 && packet[41] == 1 && packet[52] == 8)
            .count()
    };
    wait_until("keepalives are sent and answered", || Ok(keepalives() >= 5))?;
    assert_eq!(home.daemon.counter("registrations_total", &["0"])?, 2);
    assert_served(site, &member)?;
    assert!(captured(&outside, IpNumber::IPV4).is_empty());

    translate("30000-30999")?;
    execute(&router.host, "conntrack --flush")?;
    member.receiver.arrivals().clear();
    assert_flows(&member.receiver, &Stream::start(&site.source, GROUP, 1000)?);
    Ok(())
}
