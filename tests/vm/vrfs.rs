//! Agents and nodes whose interfaces are in a VRF.

use roamcast_lab::site::Router;
use roamcast_linux::netlink::Vrf;

use crate::support::*;

scenarios!([(ipv4, "xdp", V4), (ipv6, "xdp", V6)] every_role_may_be_in_one);

const TABLE: u32 = 1000;

/// The routes that the lab adds from now on go into its table.
fn enter_vrf(host: &Host, interfaces: &[&str]) -> Result<()> {
    host.sysctl("ipv6/conf/all/keep_addr_on_down", "1")?;
    execute(host, &format!("ip link add red up type vrf table {TABLE}"))?;
    let ifindex = host.link("red")?.ifindex;
    host.netlink().vrf = Some(Vrf { ifindex, table: TABLE });
    interfaces.iter().try_for_each(|interface| host.change(interface, LinkChange::Master(ifindex)))
}

fn move_router(router: &Router, other: u8) -> Result<()> {
    enter_vrf(&router.host, &["eth0", "eth1"])?;
    router.host.add_route(&format!("198.18.{other}.0/24"), "eth0", Some(&format!("198.18.0.{other}")))
}

/// The foreign agent starts in its VRF. The home agent and the node are moved into theirs while they run.
fn every_role_may_be_in_one(site: &Site) -> Result<()> {
    let (home, router) = (site.agent(1, "")?, site.router(2)?);
    move_router(&router, 1)?;
    let foreign = site.start(router, "")?;
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    assert_flows(&receiver, &stream);
    assert_path(site, &foreign);

    move_router(&home.router, 2)?;
    let route = text_in_family(
        site.lab.family,
        &format!("ip {} route show 198.18.1.10 vrf red", site.lab.family.pick("-4", "-6")),
    );
    wait_until("the node's route has moved", || Ok(execute(&home.router.host, &route)?.contains("roamcast")))?;
    node.move_to(&home)?;
    node.move_to(&foreign)?;
    assert_flows(&receiver, &stream);
    assert_flows(&Receiver::open(&site.source, group(2))?, &Stream::start(&node.host, group(2), 1000)?);
    Connection::open(&site.source, &node.host, node.address)?.exchange()?;
    assert!(home.daemon.execute("doctor")?.status.success());

    // Its sockets are in no VRF, and are let in on what arrives in any.
    node.host.sysctl("ipv4/udp_l3mdev_accept", "1")?;
    let before = node.handoffs()?;
    enter_vrf(&node.host, &["wlan0"])?;
    node.await_handoff(before)?;
    assert_flows(&receiver, &stream);
    let ping = format!("ping -c 1 -W 1 {}", in_family(site.lab.family, node.address));
    wait_until("it answers", || Ok(execute(&site.source, &ping).is_ok()))?;

    foreign.router.host.change("eth1", LinkChange::Master(0))?;
    let problem = "interface eth1 is in the default VRF, and the first in the VRF red";
    wait_until("the stray link is reported", || Ok(foreign.daemon.status()?["problems"].to_string().contains(problem)))
}
