//! Facts about the host that only a diagnosis needs. Nothing here changes anything.
#![expect(unsafe_code, reason = "adjtimex")]

use std::net::{IpAddr, SocketAddr};
use std::{fs, io};

use nix::libc;
use roamcast_wire::{Family, procfs};

use crate::device::{GET_FLAGS, ethtool};

/// A device's ring, with its sizes counted in slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ring {
    pub size: u32,
    pub most: u32,
}

/// A device's receive and transmit rings, if its driver tells.
pub fn rings(name: &str) -> Option<[Ring; 2]> {
    const GET_RING_PARAMETERS: u32 = 0x10;
    let [_, most_in, _, _, most_out, size_in, _, _, size_out] = ethtool(name, GET_RING_PARAMETERS, 0).ok()?;
    (size_out > 0).then_some([Ring { size: size_in, most: most_in }, Ring { size: size_out, most: most_out }])
}

/// Whether a device has large receive offload on.
pub fn merges_packets(name: &str) -> io::Result<bool> {
    const LRO: u32 = 1 << 15;
    Ok(ethtool(name, GET_FLAGS, 0)?[1] & LRO != 0)
}

/// The groups that this host has joined, each with its interface.
pub fn joined_groups(family: Family) -> Vec<(u32, IpAddr)> {
    procfs::parse(&table(family.pick("igmp", "igmp6")), "").into_keys().collect()
}

/// The addresses that UDP sockets are bound to.
pub fn udp_sockets(family: Family) -> Vec<SocketAddr> {
    let local = |line: &str| {
        let (address, port) = line.split_whitespace().nth(1)?.split_once(':')?;
        // The kernel prints each word of an address as a number of this machine.
        let word = |start: usize| u32::from_str_radix(address.get(start..start + 8)?, 16).ok().map(u32::to_ne_bytes);
        let octets = (0..address.len()).step_by(8).map(word).collect::<Option<Vec<[u8; 4]>>>()?.concat();
        let ipv4 = <[u8; 4]>::try_from(octets.as_slice()).map(IpAddr::from);
        let address = ipv4.or(<[u8; 16]>::try_from(octets.as_slice()).map(IpAddr::from)).ok()?;
        Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
    };
    table(family.pick("udp", "udp6")).lines().filter_map(local).collect()
}

/// Empty if the kernel has no such table.
fn table(name: &str) -> String {
    fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
}

/// Whether a time daemon keeps the clock.
pub fn is_clock_synchronised() -> io::Result<bool> {
    // SAFETY: all zeroes is a valid `timex`, and one that asks for no change.
    let mut clock: libc::timex = unsafe { std::mem::zeroed() };
    // SAFETY: the call reads and writes one `timex`.
    Ok(crate::check(unsafe { libc::adjtimex(&raw mut clock) })? != libc::TIME_ERROR)
}
