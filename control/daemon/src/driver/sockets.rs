//! The sockets that the daemon sends and receives on.

use anyhow::{Context, Result};
use roamcast_abi::OWN_MARK;
use roamcast_config::{Config, Role};
use roamcast_linux::ip_socket::IpSocket;
use roamcast_linux::netlink::{Monitor, WifiMonitor};
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::{Family, PORT};
use socket2::SockFilter;

use super::predecessor::Descriptors;
use crate::filter;

pub(super) struct Sockets {
    pub monitor: Monitor,
    pub wifi: WifiMonitor,
    /// Receives control packets on any interface, and sends frames.
    ///
    /// It listens to every protocol, and so is served before the IP stack. A socket for IP is served
    /// after it, which makes the kernel copy each packet that the router forwards.
    pub frames: PacketSocket,
    pub arp: PacketSocket,
    pub udp: IpSocket,
    pub tunnels: IpSocket,
    pub fragment_errors: IpSocket,
    /// Only an IPv6 agent has it.
    pub router_advertisements: Option<IpSocket>,
    /// Open under PIM, whose messages are read from `frames`.
    pim: Option<IpSocket>,
}

impl Sockets {
    /// A node gets `old_port` again if that is free.
    pub fn open(config: &Config, old_port: u16, old: Descriptors) -> Result<Self> {
        let is_agent = matches!(config.role, Role::Agent(_));
        let family = config.family();
        let udp: IpSocket = if let Some(udp) = old.udp {
            udp.into()
        } else if is_agent {
            IpSocket::udp(family, PORT).with_context(|| format!("cannot open UDP port {PORT}"))?
        } else {
            IpSocket::udp(family, old_port).or_else(|_| IpSocket::udp(family, 0)).context("cannot open a UDP port")?
        };
        // A replay comes in bursts, and goes on while the loop is busy with something else.
        packet_socket::enlarge_receive_buffer(&udp, 4 << 20)?;
        let mut sockets = Self {
            monitor: Monitor::open(family).context("cannot listen to netlink")?,
            wifi: WifiMonitor::open().context("cannot listen to generic netlink")?,
            frames: packet_socket(packet_socket::ALL, &filter::control(family))?,
            arp: packet_socket(
                if is_agent && family == Family::V4 { packet_socket::ARP } else { packet_socket::NONE },
                &[],
            )?,
            udp,
            tunnels: old
                .tunnels
                .map_or_else(|| IpSocket::tunnels(family), |old| Ok(old.into()))
                .context("cannot open a raw socket")?,
            fragment_errors: IpSocket::fragment_errors(family).context("cannot open a raw socket")?,
            router_advertisements: (is_agent && family == Family::V6)
                .then(IpSocket::router_advertisements)
                .transpose()
                .context("cannot open an ICMPv6 socket")?,
            pim: None,
        };
        sockets.claim_pim(config, None)?;
        Ok(sockets)
    }

    /// Keeps the kernel from answering unicast PIM with an ICMP error, if this agent runs PIM.
    pub fn claim_pim(&mut self, config: &Config, vrf: Option<u32>) -> Result<()> {
        let runs_pim = matches!(&config.role, Role::Agent(agent) if agent.pim.is_some());
        let open = || IpSocket::pim(config.family()).and_then(|socket| socket.bind_to(vrf).map(|()| socket));
        self.pim = runs_pim.then(open).transpose().context("cannot open a raw socket")?;
        Ok(())
    }

    /// Binds the IP sockets to a VRF's device, or with `None` to the default VRF.
    pub fn bind_to(&self, vrf: Option<u32>) -> std::io::Result<()> {
        let sockets = [&self.udp, &self.tunnels, &self.fragment_errors];
        sockets
            .into_iter()
            .chain(&self.router_advertisements)
            .chain(&self.pim)
            .try_for_each(|socket| socket.bind_to(vrf))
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
