//! Every descriptor that the daemon sends and receives on.

use std::fs::File;
use std::io;

use anyhow::{Context, Result, anyhow};
use nix::libc;
use roamcast_abi::OWN_MARK;
use roamcast_linux::device;
use roamcast_linux::ip_socket::IpSocket;
use roamcast_linux::netlink::{Link, LinkChange, Monitor, Netlink};
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::{Mac, PORT};
use socket2::SockFilter;

use crate::config::{Config, Role};

pub(super) const TAP: &str = "roamcast0";

pub(super) struct Sockets {
    pub monitor: Monitor,
    /// Control packets on any interface. It sends frames too.
    ///
    /// It listens to every protocol, and so is served before the IP stack. A socket for IPv4 is served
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
        let is_agent = matches!(config.role, Role::Agent(_));
        let tap = device::create_tap(TAP).map_err(|error| match error.kind() {
            io::ErrorKind::ResourceBusy => anyhow!("{TAP} exists: another roamcast runs in this network namespace"),
            _ => anyhow!("cannot create the tap {TAP} through /dev/net/tun: {error}"),
        })?;
        // Absent where the kernel has no IPv6, and read-only in some containers; neither is fatal.
        let _ = device::set_sysctl(&format!("ipv6/conf/{TAP}/disable_ipv6"), "1");
        // What a node receives on the tap was routed to one of its interfaces.
        let _ = device::set_sysctl(&format!("ipv4/conf/{TAP}/rp_filter"), "2");
        // Never an address that the slow path's labels could be.
        let [a, b, c, d] = getrandom::u32().map_err(|error| anyhow!("no random numbers: {error}"))?.to_ne_bytes();
        let mtu = if is_agent { 1480 } else { 1500 };
        let mut netlink = Netlink::open()?;
        netlink.change_link(
            TAP,
            &[LinkChange::Mac(Mac([0x02, 0x72, a, b, c, d])), LinkChange::Mtu(mtu), LinkChange::NoArp],
        )?;
        netlink.change_link(TAP, &[LinkChange::Up(true)])?;

        let port = if is_agent { PORT } else { 0 };
        let sockets = Self {
            monitor: Monitor::open().context("cannot listen to netlink")?,
            frames: packet_socket(packet_socket::ALL, &control_filter())?,
            arp: packet_socket(if is_agent { packet_socket::ARP } else { packet_socket::NONE }, &[])?,
            udp: IpSocket::udp(port).with_context(|| format!("cannot open UDP port {port}"))?,
            tunnels: IpSocket::ip_in_ip().context("cannot open a raw socket")?,
            tap,
        };
        Ok((sockets, netlink.link(TAP)?))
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

/// IGMP, agent discovery, keepalive answers and registrations, in classic BPF.
fn control_filter() -> Vec<SockFilter> {
    const LOAD_BYTE: u16 = 0x30;
    const LOAD_HALF: u16 = 0x28;
    /// Sets X to the IP header's length.
    const MEASURE_HEADER: u16 = 0xb1;
    const LOAD_BYTE_AFTER: u16 = 0x50;
    const LOAD_HALF_AFTER: u16 = 0x48;
    const IF_EQUAL: u16 = 0x15;
    const IF_ANY_SET: u16 = 0x45;
    const RETURN: u16 = 0x06;
    const NEXT: u8 = 0;
    const IPV4: u8 = 6;
    const UDP: u8 = 18;
    const KIND: u8 = 23;
    const ACCEPT: u8 = 26;
    const REJECT: u8 = 27;

    // Jumps name the instruction that they go to.
    let program: [(u16, u32, u8, u8); 28] = [
        (LOAD_HALF, 12, NEXT, NEXT),
        (IF_EQUAL, packet_socket::IPV4.into(), NEXT, REJECT),
        (LOAD_BYTE, (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT).cast_unsigned(), NEXT, NEXT),
        (IF_EQUAL, 0, IPV4, NEXT),
        (LOAD_HALF, (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG).cast_unsigned(), NEXT, NEXT),
        (IF_ANY_SET, 0xfff, REJECT, NEXT), // it comes again on its VLAN's own device
        (LOAD_HALF, 20, NEXT, NEXT),
        (IF_ANY_SET, 0x3fff, REJECT, NEXT), // a fragment
        (MEASURE_HEADER, 14, NEXT, NEXT),
        (LOAD_BYTE, 23, NEXT, NEXT),
        (IF_EQUAL, 2, ACCEPT, NEXT), // IGMP
        (IF_EQUAL, 1, NEXT, UDP),    // ICMP
        (LOAD_BYTE_AFTER, 14, NEXT, NEXT),
        (IF_EQUAL, 9, ACCEPT, NEXT),  // advertisement
        (IF_EQUAL, 10, ACCEPT, NEXT), // solicitation
        (IF_EQUAL, 0, NEXT, REJECT),  // echo reply
        (LOAD_HALF_AFTER, 18, NEXT, NEXT),
        (IF_EQUAL, u16::from_be_bytes(*b"rc").into(), ACCEPT, REJECT),
        (IF_EQUAL, 17, NEXT, REJECT), // UDP
        (LOAD_HALF_AFTER, 14, NEXT, NEXT),
        (IF_EQUAL, PORT.into(), KIND, NEXT),
        (LOAD_HALF_AFTER, 16, NEXT, NEXT),
        (IF_EQUAL, PORT.into(), KIND, REJECT),
        (LOAD_BYTE_AFTER, 22, NEXT, NEXT),
        (IF_EQUAL, 1, ACCEPT, NEXT),   // request
        (IF_EQUAL, 3, ACCEPT, REJECT), // reply
        (RETURN, u32::MAX, NEXT, NEXT),
        (RETURN, 0, NEXT, NEXT),
    ];
    let instructions = (1..).zip(program).map(|(next, (code, operand, then, otherwise))| {
        SockFilter::new(code, then.saturating_sub(next), otherwise.saturating_sub(next), operand)
    });
    instructions.collect()
}
