//! The veth pair by which the parts of a split datagram go back into the dataplane's queue.
//!
//! One load of the programs uses one direction. So its successor can take the other while the queue still drains.

use anyhow::{Context, Result};
use roamcast_abi::Queue;
use roamcast_linux::device;
use roamcast_linux::netlink::{Link, LinkChange, Netlink, NewLink};
use roamcast_wire::Family;

pub(crate) fn names(family: Family) -> [&'static str; 2] {
    family.pick(["roamcast0a", "roamcast0b"], ["roamcast6a", "roamcast6b"])
}

/// Creates the pair if need be, with `queues` queues, brings it up, and returns both ends.
pub(crate) fn set_up(family: Family, queues: u32, netlink: &mut Netlink) -> Result<[Link; 2]> {
    let [near, far] = names(family);
    if netlink.link(near).is_err() {
        let pair = NewLink::Veth { name: far, ifindex: 0, namespace: None, queues };
        netlink.add_link(near, 0, pair).with_context(|| format!("cannot create the veth {near}"))?;
    }
    for name in [near, far] {
        // The setting is absent where the kernel has no IPv6. The dataplane drops what the kernel sends here anyway.
        let _ = device::set_sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1");
        let changes = [LinkChange::Mtu(Queue::MTU), LinkChange::NoArp, LinkChange::Up(true)];
        netlink.change_link(name, &changes).with_context(|| format!("cannot set up {name}"))?;
    }
    Ok([netlink.link(near)?, netlink.link(far)?])
}

pub(crate) fn remove(family: Family, netlink: &mut Netlink) {
    // The veth does not exist under TC.
    let _ = netlink.delete_link(names(family)[0]);
}
