//! Every descriptor that the daemon sends and receives on.

use std::fs::File;
use std::io;

use anyhow::{Context, Result, anyhow};
use roamcast_abi::OWN_MARK;
use roamcast_linux::device;
use roamcast_linux::ip_socket::IpSocket;
use roamcast_linux::netlink::{Link, LinkChange, Monitor, Netlink};
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::{Family, Mac, PORT};
use socket2::SockFilter;

use super::filter;
use crate::config::{Config, Role};

pub(super) struct Sockets {
    pub monitor: Monitor,
    /// Control packets on any interface. It sends frames too.
    ///
    /// It listens to every protocol, and so is served before the IP stack. A socket for IP is served
    /// after it, which makes the kernel copy each packet that the router forwards.
    pub frames: PacketSocket,
    pub arp: PacketSocket,
    pub udp: IpSocket,
    pub tunnels: IpSocket,
    pub tap: File,
}

impl Sockets {
    /// Also makes the tap, and returns its link.
    pub fn open(config: &Config) -> Result<(Self, Link)> {
        let (is_agent, family) = (matches!(config.role, Role::Agent(_)), config.family());
        let name = family.pick("roamcast0", "roamcast6");
        let tap = device::create_tap(name).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => {
                anyhow!("{name} exists: another roamcast serves {family} in this network namespace")
            }
            _ => anyhow!("cannot create the tap {name} through /dev/net/tun: {error}"),
        })?;
        // What a node receives on the tap was routed to one of its interfaces.
        let v4 = [("ipv4", "rp_filter", "2"), ("ipv6", "disable_ipv6", "1")];
        for (tree, setting, value) in family.pick(v4, [("ipv6", "accept_ra", "0"), ("ipv6", "disable_ipv6", "0")]) {
            // Absent where the kernel has no IPv6, and read-only in some containers; neither is fatal.
            let _ = device::set_sysctl(&format!("{tree}/conf/{name}/{setting}"), value);
        }
        // Never an address that the slow path's labels could be.
        let [a, b, c, d] = getrandom::u32().map_err(|error| anyhow!("no random numbers: {error}"))?.to_ne_bytes();
        let mtu = 1500 - if is_agent { family.header_len() as u32 } else { 0 };
        let mut netlink = Netlink::open()?;
        netlink.change_link(
            name,
            &[LinkChange::Mac(Mac([0x02, 0x72, a, b, c, d])), LinkChange::Mtu(mtu), LinkChange::NoArp],
        )?;
        netlink.change_link(name, &[LinkChange::Up(true)])?;

        let port = if is_agent { PORT } else { 0 };
        let sockets = Self {
            monitor: Monitor::open(family).context("cannot listen to netlink")?,
            frames: packet_socket(packet_socket::ALL, &filter::control(family))?,
            arp: packet_socket(
                if is_agent && family == Family::V4 { packet_socket::ARP } else { packet_socket::NONE },
                &[],
            )?,
            udp: IpSocket::udp(family, port).with_context(|| format!("cannot open UDP port {port}"))?,
            tunnels: IpSocket::tunnels(family).context("cannot open a raw socket")?,
            tap,
        };
        Ok((sockets, netlink.link(name)?))
    }
}

fn packet_socket(ether_type: u16, filter: &[SockFilter]) -> Result<PacketSocket> {
    let socket = PacketSocket::open(ether_type, 0, filter).context("cannot open a packet socket")?;
    socket.ignore_outgoing()?;
    socket.socket().set_nonblocking(true)?;
    socket.socket().set_mark(OWN_MARK)?;
    packet_socket::enlarge_receive_buffer(&socket, 8 << 20)?;
    Ok(socket)
}
