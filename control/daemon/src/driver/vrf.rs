//! Keeps the daemon's sockets, tap and routes in the VRF of its interfaces.

use anyhow::{Context, Result};
use roamcast_linux::netlink::{LinkChange, Vrf};

use super::io::Io;

/// Moves to the VRF of the first interface that exists. Returns whether it has moved.
pub(super) fn follow(io: &mut Io) -> Result<bool> {
    let Some(first) = io.config.interfaces.iter().find_map(|name| io.network.link(name)) else {
        return Ok(false);
    };
    let vrf = io.network.vrf_of(first);
    let tap = &mut io.kernel_state.tap.link;
    let master = vrf.map(|vrf| vrf.ifindex);
    if vrf == io.network.netlink.vrf && tap.master == master {
        return Ok(false);
    }
    io.sockets.bind_to(master).context("cannot bind the sockets to the VRF")?;
    io.network.netlink.vrf = vrf;
    if tap.master != master {
        let change = [LinkChange::Master(master.unwrap_or_default())];
        io.network.netlink.change_link(&tap.name, &change).context("cannot move the tap to the VRF")?;
        tap.master = master;
        io.dataplane.restore_routes(&mut io.network).context("cannot add the nodes' routes to the VRF")?;
        if let Some(home) = &mut io.home {
            home.reinstall(&mut io.network.netlink).context("cannot move the home address to the VRF")?;
        }
    }
    log::info!("serving {}", name(io, vrf));
    Ok(true)
}

/// A problem for each interface that is in another VRF than the daemon's.
pub(super) fn problems(io: &Io) -> Vec<String> {
    let own = io.network.netlink.vrf;
    let links = io.config.interfaces.iter().filter_map(|interface| io.network.link(interface));
    let strays = links.map(|link| (link, io.network.vrf_of(link))).filter(|(_, vrf)| *vrf != own);
    let own_name = name(io, own);
    strays
        .map(|(link, vrf)| format!("interface {} is in {}, and the first in {own_name}", link.name, name(io, vrf)))
        .collect()
}

fn name(io: &Io, vrf: Option<Vrf>) -> String {
    let device = vrf.and_then(|vrf| io.network.links.get(&vrf.ifindex));
    device.map_or("the default VRF".to_owned(), |device| format!("the VRF {}", device.name))
}
