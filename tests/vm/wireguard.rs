//! The kernel's WireGuard.

use std::any::Any;

use crate::network::add_underlay;
use crate::packets::captured;
use crate::point_to_point::{self, assert_full_size_arrives};
use crate::support::*;

scenarios!([(ipv4, "auto", V4), (ipv6, "auto", V6)] in_every_place);
scenarios!([(ipv4, "auto", V4)] the_manuals_recipe_encrypts_the_tunnels);

/// Writes a private key into the lab's folder, and returns its path and the public key.
fn new_key(site: &Site, host: &Host, name: &str) -> Result<(String, String)> {
    let path = site.lab.dir().join(format!("{}-{name}.key", host.name)).display().to_string();
    let public = execute(host, &format!("umask 077; wg genkey > {path}; wg pubkey < {path}"))?;
    Ok((path, public.trim().to_owned()))
}

fn connect(site: &Site, near: (&Host, &str), far: (&Host, &str)) -> Result<Box<dyn Any>> {
    let (underlay, number) = add_underlay(site, near.0, far.0)?;
    let keys = [new_key(site, near.0, near.1)?, new_key(site, far.0, far.1)?];
    for (own, other, (host, name)) in [(0, 1, near), (1, 0, far)] {
        let port = 51_000 + number;
        let peer =
            format!("peer {} endpoint 10.0.{number}.{}:{port} allowed-ips 0.0.0.0/0,::/0", keys[other].1, other + 1);
        execute(host, &format!("ip address add 10.0.{number}.{}/24 dev {underlay}", own + 1))?;
        execute(host, &format!("ip link add {name} up type wireguard"))?;
        execute(host, &format!("wg set {name} listen-port {port} private-key {} {peer}", keys[own].0))?;
        if host.family == Family::V6 {
            // WireGuard makes none by itself.
            execute(host, &format!("ip address add fe80::{}/64 dev {name}", own + 1))?;
        }
    }
    Ok(Box::new(()))
}

fn in_every_place(site: &Site) -> Result<()> {
    point_to_point::in_every_place(site, connect)
}

fn the_manuals_recipe_encrypts_the_tunnels(site: &Site) -> Result<()> {
    let page = include_str!("../../docs/devices.md");
    let recipe =
        page.split("```sh\n").find(|block| block.contains("type wireguard")).unwrap().split("```").next().unwrap();
    let [home, foreign] = agents(site, "");
    let keys = [new_key(site, &home.router.host, "wg0")?, new_key(site, &foreign.router.host, "wg0")?];
    for (own, other, agent, peer) in [(0, 1, &home, &foreign), (1, 0, &foreign, &home)] {
        let variables = format!("KEY_FILE={} PEER_KEY={} PEER={}", keys[own].0, keys[other].1, peer.router.address);
        execute(&agent.router.host, &format!("{variables}\n{recipe}"))?;
    }
    let capture = Capture::start(&site.lab, Some(&home.router.uplink))?;
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    assert_full_size_arrives(&site.source, "eth0", &node.host)?;
    assert!(captured(&capture, ip::tunnel_protocol(Family::V4)).is_empty() && capture.frames().len() > 200);
    for agent in [&home, &foreign] {
        assert_eq!(agent.daemon.counter("slow_path_packets_total", &[])?, 0);
    }
    Ok(())
}
