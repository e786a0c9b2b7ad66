//! Keeps the daemon's sockets, tap and routes in the VRF of its interfaces.

use anyhow::{Context, Result};
use roamcast_linux::netlink::{LinkChange, Vrf};

use super::Driver;

impl Driver {
    /// Moves to the VRF of the first interface that exists. Returns whether it has moved.
    pub(super) fn follow_vrf(&mut self) -> Result<bool> {
        let Some(first) = self.config.interfaces.iter().find_map(|name| self.network.link(name)) else {
            return Ok(false);
        };
        let vrf = self.network.vrf_of(first);
        let tap = &mut self.footprint.tap.link;
        let master = vrf.map(|vrf| vrf.ifindex);
        if vrf == self.network.netlink.vrf && tap.master == master {
            return Ok(false);
        }
        self.sockets.bind_to(master).context("cannot bind the sockets to the VRF")?;
        self.network.netlink.vrf = vrf;
        if tap.master != master {
            let change = [LinkChange::Master(master.unwrap_or_default())];
            self.network.netlink.change_link(&tap.name, &change).context("cannot move the tap to the VRF")?;
            tap.master = master;
            self.dataplane.restore_routes(&mut self.network).context("cannot add the nodes' routes to the VRF")?;
            if let Some(home) = &mut self.home {
                home.reinstall(&mut self.network.netlink).context("cannot move the home address to the VRF")?;
            }
        }
        log::info!("serving {}", self.vrf_name(vrf));
        Ok(true)
    }

    /// One for each interface in another VRF than the daemon's.
    pub(super) fn vrf_problems(&self) -> Vec<String> {
        let own = self.network.netlink.vrf;
        let links = self.config.interfaces.iter().filter_map(|name| self.network.link(name));
        let strays = links.map(|link| (link, self.network.vrf_of(link))).filter(|(_, vrf)| *vrf != own);
        let own_name = self.vrf_name(own);
        strays
            .map(|(link, vrf)| {
                format!("interface {} is in {}, and the first in {own_name}", link.name, self.vrf_name(vrf))
            })
            .collect()
    }

    fn vrf_name(&self, vrf: Option<Vrf>) -> String {
        let device = vrf.and_then(|vrf| self.network.links.get(&vrf.ifindex));
        device.map_or("the default VRF".to_owned(), |device| format!("the VRF {}", device.name))
    }
}
