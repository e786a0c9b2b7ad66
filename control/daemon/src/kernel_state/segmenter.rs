//! The macvlan on the tap at which the kernel splits GSO packets for the dataplane. It goes with the tap.

use anyhow::{Context, Result};
use roamcast_linux::device;
use roamcast_linux::netlink::{LinkChange, Netlink, NewLink};
use roamcast_wire::Family;

/// Creates the segmenter if need be, brings it up, and returns its index.
pub(crate) fn set_up(family: Family, tap: u32, netlink: &mut Netlink) -> Result<u32> {
    let name = family.pick("roamcast0s", "roamcast6s");
    if netlink.link(name).is_err() {
        netlink
            .add_link(name, 0, NewLink::Segmenter(tap))
            .with_context(|| format!("cannot create the macvlan {name}"))?;
    }
    // The setting is absent where the kernel has no IPv6.
    let _ = device::set_sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1");
    netlink
        .change_link(name, &[LinkChange::NoArp, LinkChange::Up(true)])
        .with_context(|| format!("cannot set up {name}"))?;
    Ok(netlink.link(name)?.ifindex)
}
