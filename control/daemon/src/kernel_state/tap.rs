//! The tap: the dataplane's way to and from the controller, and a node's home interface.

use std::fs::File;
use std::io;

use anyhow::{Result, anyhow};
use roamcast_config::{Config, Role};
use roamcast_linux::device;
use roamcast_linux::netlink::{Link, LinkChange, Netlink};
use roamcast_wire::{Family, Mac};

pub(crate) struct Tap {
    pub file: File,
    pub link: Link,
    /// The tap existed before this process.
    pub(super) is_old: bool,
}

impl Tap {
    pub fn name(family: Family) -> &'static str {
        family.pick("roamcast0", "roamcast6")
    }

    /// `open` is the tap, if a predecessor has passed it on.
    pub(super) fn open(family: Family, open: Option<File>) -> Result<Self> {
        let name = Self::name(family);
        let mut netlink = Netlink::open()?;
        let is_old = netlink.link(name).is_ok();
        let file = open.map_or_else(|| device::open_tap(name), Ok).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => {
                anyhow!("{name} is in use: another roamcast serves {family} in this network namespace")
            }
            _ => anyhow!("cannot create the tap {name} through /dev/net/tun: {error}"),
        })?;
        Ok(Self { file, link: netlink.link(name)?, is_old })
    }

    pub(super) fn set_up(&mut self, config: &Config) -> Result<()> {
        let name = self.link.name.as_str();
        let family = config.family();
        // What a node receives on the tap was routed to one of its interfaces.
        let v4 = [("ipv4", "rp_filter", "2"), ("ipv6", "disable_ipv6", "1")];
        for (tree, setting, value) in family.pick(v4, [("ipv6", "accept_ra", "0"), ("ipv6", "disable_ipv6", "0")]) {
            // A setting is absent where the kernel has no IPv6, and read-only in some containers; neither is fatal.
            let _ = device::set_sysctl(&format!("{tree}/conf/{name}/{setting}"), value);
        }
        // The tap's routes must hold while no daemon has it open, when it has no carrier.
        let _ = device::set_sysctl(
            &format!("{}/conf/{name}/ignore_routes_with_linkdown", family.pick("ipv4", "ipv6")),
            "0",
        );
        // The tap's MAC address must never equal one of the slow path's labels.
        let [a, b, c, d] = getrandom::u32().map_err(|error| anyhow!("no random numbers: {error}"))?.to_ne_bytes();
        let mtu = 1500 - if matches!(config.role, Role::Agent(_)) { family.header_len() as u32 } else { 0 };
        let mut netlink = Netlink::open()?;
        netlink.change_link(
            name,
            &[LinkChange::Mac(Mac([0x02, 0x72, a, b, c, d])), LinkChange::Mtu(mtu), LinkChange::NoArp],
        )?;
        netlink.change_link(name, &[LinkChange::Up(true)])?;
        self.link = netlink.link(name)?;
        Ok(device::set_lasting(&self.file, true)?)
    }
}
