//! The kernel's PPPoE.

use std::any::Any;

use crate::network::add_underlay;
use crate::packets::mac;
use crate::point_to_point;
use crate::support::*;

scenarios!([(ipv4, "auto", V4), (ipv6, "auto", V6)] in_every_place);
scenarios!([(ipv4, "auto", V4)] at_a_colocated_node);

fn connect(site: &Site, near: (&Host, &str), far: (&Host, &str)) -> Result<Box<dyn Any>> {
    let (underlay, _) = add_underlay(site, near.0, far.0)?;
    let mut ends = Vec::new();
    for (number, (host, name), (other, _)) in [(1, near, far), (2, far, near)] {
        let mut python = host.command("python3")?;
        python.args(["-c", include_str!("pppoe.py"), &underlay, &mac(other, &underlay).to_string(), name]);
        ends.push(Process::spawn(&site.lab, &format!("{}-{name}", host.name), &mut python)?);
        wait_until("the session is up", || Ok(host.link(name).is_ok_and(|link| link.running)))?;
        if host.family == Family::V6 {
            // As IPv6CP would agree on.
            execute(host, &format!("ip address add fe80::{number}/64 dev {name}"))?;
        }
    }
    Ok(Box::new(ends))
}

fn in_every_place(site: &Site) -> Result<()> {
    point_to_point::in_every_place(site, connect)
}

fn at_a_colocated_node(site: &Site) -> Result<()> {
    point_to_point::at_a_colocated_node(site, connect)
}
