//! What netlink does not do for devices: making a tap, offloads, and address filters.
#![expect(unsafe_code, reason = "ioctls")]

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::libc;
use roamcast_wire::Mac;
use socket2::{Domain, Socket, Type};

use crate::netlink::{LinkChange, Netlink};

pub(crate) const GET_FLAGS: u32 = 0x25;
const RECEIVE_VLAN: u32 = 1 << 8;

/// An offload, by the number of the ethtool command that reads it; the next number sets it.
#[derive(Clone, Copy, Debug)]
pub enum Offload {
    TransmitChecksum = 0x16,
    GenericReceive = 0x2b,
}

/// A non-blocking tap: a new one, or one that nobody has open. It vanishes with its addresses and routes when
/// the file is closed, unless it is [`set_lasting`].
pub fn open_tap(name: &str) -> io::Result<File> {
    open_tun_or_tap(name, libc::IFF_TAP)
}

/// Like `open_tap`, for packets without an Ethernet header.
pub fn open_tun(name: &str) -> io::Result<File> {
    open_tun_or_tap(name, libc::IFF_TUN)
}

fn open_tun_or_tap(name: &str, kind: libc::c_int) -> io::Result<File> {
    let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let mut request = request_for(name);
    request.ifr_ifru.ifru_flags = (kind | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: the ioctl reads and writes one `ifreq`.
    crate::check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(file)
}

pub fn set_lasting(tap: &File, lasts: bool) -> io::Result<()> {
    // SAFETY: the ioctl takes one integer.
    crate::check(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETPERSIST, libc::c_ulong::from(lasts)) }).map(drop)
}

/// Opens or closes a device's filter for one group address, or with `None` for all. That outlasts the process.
/// Returns false if it was so already.
pub fn set_multicast(name: &str, group: Option<Mac>, open: bool) -> io::Result<bool> {
    let mut request = request_for(name);
    let Some(group) = group else {
        control(libc::SIOCGIFFLAGS, &mut request)?;
        // SAFETY: the field that the kernel has just written.
        let is_open = unsafe { request.ifr_ifru.ifru_flags } & libc::IFF_ALLMULTI as libc::c_short != 0;
        // Not by ioctl, which writes all flags, and would undo another's bringing the link up meanwhile.
        let change = || Netlink::open()?.change_link(name, &[LinkChange::AllMulticast(open)]).map(|()| true);
        return if is_open == open { Ok(false) } else { change() };
    };
    let sa_data = std::array::from_fn(|index| group.0.get(index).map_or(0, |byte| *byte as libc::c_char));
    request.ifr_ifru.ifru_hwaddr = libc::sockaddr { sa_family: libc::AF_UNSPEC as u16, sa_data };
    control(if open { libc::SIOCADDMULTI } else { libc::SIOCDELMULTI }, &mut request).map(|()| true)
}

pub fn set_offload(name: &str, offload: Offload, on: bool) -> io::Result<()> {
    ethtool(name, offload as u32 + 1, on.into()).map(drop)
}

/// Whether the device strips a received frame's 802.1Q tag into its metadata.
pub fn strips_vlan_tags(name: &str) -> bool {
    ethtool(name, GET_FLAGS, 0).is_ok_and(|[_, flags, ..]| flags & RECEIVE_VLAN != 0)
}

pub fn set_vlan_stripping(name: &str, on: bool) -> io::Result<()> {
    let [_, flags, ..] = ethtool(name, GET_FLAGS, 0)?;
    ethtool(name, GET_FLAGS + 1, if on { flags | RECEIVE_VLAN } else { flags & !RECEIVE_VLAN }).map(drop)
}

/// The slots in the device's transmit ring, if its driver tells.
pub fn transmit_ring(name: &str) -> Option<u32> {
    const GET_RING_PARAMETERS: u32 = 0x10;
    ethtool(name, GET_RING_PARAMETERS, 0).ok().map(|[.., transmit]| transmit).filter(|slots| *slots > 0)
}

/// How many transmit queues the device uses, if its driver tells.
pub fn transmit_queues(name: &str) -> Option<u32> {
    const GET_CHANNELS: u32 = 0x3c;
    ethtool(name, GET_CHANNELS, 0)
        .ok()
        .map(|[.., transmit, _, combined]| transmit + combined)
        .filter(|queues| *queues > 0)
}

pub(crate) fn ethtool(name: &str, command: u32, argument: u32) -> io::Result<[u32; 9]> {
    let mut words = [command, argument, 0, 0, 0, 0, 0, 0, 0];
    let mut request = request_for(name);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    control(libc::SIOCETHTOOL, &mut request)?;
    Ok(words)
}

fn control(command: libc::c_ulong, request: &mut libc::ifreq) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: the ioctls use one `ifreq`, and no ethtool command here touches more than nine words through it.
    crate::check(unsafe { libc::ioctl(socket.as_raw_fd(), command as _, &raw mut *request) }).map(drop)
}

/// Sets a value under `/proc/sys/net`, which shows the calling thread's namespace.
pub fn set_sysctl(path: &str, value: &str) -> io::Result<()> {
    fs::write(format!("/proc/sys/net/{path}"), value)
}

pub fn sysctl(path: &str) -> Option<String> {
    Some(fs::read_to_string(format!("/proc/sys/net/{path}")).ok()?.trim().to_owned())
}

fn request_for(name: &str) -> libc::ifreq {
    // SAFETY: all zeroes is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
        *slot = byte as libc::c_char;
    }
    request
}
