//! tun devices, as a VPN in userspace makes them.

use roamcast_lab::tun::TunPair;

use crate::point_to_point::{self, Connect};
use crate::support::*;

scenarios!([(ipv4, "auto", V4), (ipv6, "auto", V6)] in_every_place);
scenarios!([(ipv4, "auto", V4)] at_a_colocated_node, a_tunnel_may_arrive_by_another_way_than_it_leaves);

const TUN: Connect = |_, near, far| Ok(Box::new(TunPair::between(near, far)?));

fn in_every_place(site: &Site) -> Result<()> {
    point_to_point::in_every_place(site, TUN)
}

fn at_a_colocated_node(site: &Site) -> Result<()> {
    point_to_point::at_a_colocated_node(site, TUN)
}

fn a_tunnel_may_arrive_by_another_way_than_it_leaves(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let _vpn = TunPair::between((&home.router.host, "vpn0"), (&foreign.router.host, "vpn0"))?;
    home.router.host.add_route("198.18.0.2/32", "vpn0", None)?;
    let member = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let slow = || foreign.daemon.counter("slow_path_packets_total", &[]);
    assert_flows(&member.receiver, &stream);
    wait_until("the controller is left out", || {
        let before = slow()?;
        assert_flows(&member.receiver, &stream);
        Ok(slow()? == before)
    })
}
