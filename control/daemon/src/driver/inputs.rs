//! From descriptors that are ready to the machine's events.

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;
use roamcast_abi::{Notice, SlowPath as Label};
use roamcast_linux::ip_socket::{IpSocket, Received};
use roamcast_linux::packet_socket::PacketSocket;
use roamcast_protocol::forwarding::Hop;
use roamcast_protocol::{Event, InterfaceId};
use roamcast_wire::ip::{self, View};
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::registration::{Code, kind};
use roamcast_wire::{Mac, ipv4};

use super::{Driver, frames};
use crate::config::Role;

/// Packets read from one source before the others, and the machine, have their turn.
const BATCH: usize = 64;
const ETHERNET_HEADER: usize = 14;

#[derive(Clone, Copy, Debug)]
pub(super) enum Input {
    Netlink,
    Notices,
    Frames,
    Udp,
    Arp,
    Tunnels,
    FragmentBounces,
    Tap,
    Log,
}

impl Input {
    pub const ALL: [Self; 9] = [
        Self::Netlink,
        Self::Notices,
        Self::Frames,
        Self::Udp,
        Self::Arp,
        Self::Tunnels,
        Self::FragmentBounces,
        Self::Tap,
        Self::Log,
    ];
}

impl Driver {
    pub(super) fn descriptor(&self, input: Input) -> BorrowedFd<'_> {
        let [notices, log] = self.dataplane.rings();
        match input {
            Input::Netlink => self.sockets.monitor.as_fd(),
            Input::Notices => notices,
            Input::Frames => self.sockets.frames.as_fd(),
            Input::Udp => self.sockets.udp.as_fd(),
            Input::Arp => self.sockets.arp.as_fd(),
            Input::Tunnels => self.sockets.tunnels.as_fd(),
            Input::FragmentBounces => self.sockets.fragment_bounces.as_fd(),
            Input::Tap => self.footprint.tap.file.as_fd(),
            Input::Log => log,
        }
    }

    pub(super) fn read(&mut self, input: Input, buffer: &mut [u8]) {
        match input {
            Input::Netlink => {
                let changes =
                    std::iter::from_fn(|| self.sockets.monitor.receive().ok()).take(16 * BATCH).flatten().collect();
                self.follow_changes(changes);
            }
            Input::Notices => self.read_notices(),
            Input::Frames => self.drain(input, |driver| driver.read_frame(|driver| &driver.sockets.frames, buffer)),
            Input::Arp => self.drain(input, |driver| driver.read_frame(|driver| &driver.sockets.arp, buffer)),
            Input::Udp => {
                self.read_bounces(|driver| &driver.sockets.udp);
                self.drain(input, |driver| driver.read_datagram(buffer));
            }
            Input::Tunnels => {
                self.read_bounces(|driver| &driver.sockets.tunnels);
                self.drain(input, |driver| driver.read_tunnel_packet(buffer));
            }
            Input::FragmentBounces => self.read_bounces(|driver| &driver.sockets.fragment_bounces),
            Input::Tap => self.drain(input, |driver| driver.read_tap(buffer)),
            Input::Log => self.dataplane.flush_log(),
        }
    }

    fn drain(&mut self, input: Input, mut read: impl FnMut(&mut Self) -> io::Result<()>) {
        for _ in 0..BATCH {
            match read(self) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Err(error) => log::debug!("reading {input:?}: {error}"),
                Ok(()) => {}
            }
        }
    }

    fn read_frame(&mut self, socket: impl Fn(&Self) -> &PacketSocket, buffer: &mut [u8]) -> io::Result<()> {
        let received = socket(self).receive(buffer)?;
        let bytes = &*frames::received(buffer, &received);
        if let Some(sequence) = bytes.get(ETHERNET_HEADER..).and_then(ipv4::keepalive_answer) {
            self.handle(Event::KeepaliveAnswered(sequence));
        } else if let Some((interface, _)) = self.dataplane.ports.find(received.ifindex).filter(|_| !received.overheard)
        {
            match Frame::parse(bytes) {
                Ok(Some(frame)) => self.handle(Event::Frame(interface, frame)),
                Ok(None) => {}
                Err(error) => self.handle(Event::Malformed(error)),
            }
        }
        Ok(())
    }

    fn read_datagram(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let received = self.sockets.udp.receive(buffer)?;
        let data = &buffer[..received.len];
        let on_link =
            self.dataplane.ports.find(received.ifindex).is_some_and(|(interface, _)| interface != InterfaceId::UPLINK);
        if let Some(inner) = ipv4::in_tunnel_data(data).filter(|_| received.to.is_ipv4()) {
            let packet = Packet::udp(received.from, (received.to, self.sockets.udp.port()?), data.to_vec());
            self.receive_tunnelled(&packet.emit(), inner, received);
        } else if self.home.is_none() && !(on_link && kind::of(data) == Some(kind::REQUEST)) {
            // The others are read as frames, for their link-level address.
            self.handle(Event::Udp { from: received.from, data: data.to_vec() });
        }
        Ok(())
    }

    /// The packet goes on without its options or extension headers, which the dataplane does not read.
    fn read_tunnel_packet(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let received @ Received { len, from, to, class, .. } = self.sockets.tunnels.receive(buffer)?;
        let (payload, protocol) = (&buffer[..len], ip::tunnel_protocol(self.config.family()));
        let outer = match to {
            IpAddr::V4(_) => ip::parse(payload),
            IpAddr::V6(_) => Ok(View {
                source: from.ip(),
                destination: to,
                ttl: 1,
                class,
                protocol,
                is_fragment: false,
                payload,
                len,
            }),
        };
        if let Ok(outer) = outer {
            self.receive_tunnelled(&outer.emit(), outer.payload, received);
        }
        Ok(())
    }

    /// A tunnel packet that reached the stack: it came in fragments or by another interface, or holds IGMP or MLD.
    fn receive_tunnelled(&mut self, packet: &[u8], inner: &[u8], received: Received) {
        if self.home.is_none() && received.to != self.config.address() {
            return;
        }
        match Packet::parse(inner) {
            Ok(Some(Packet { source, payload: Payload::Membership(message), .. })) => {
                self.handle(Event::Tunnelled { from: received.from.ip(), sender: source, message });
            }
            // What comes by the tap has been through the dataplane already.
            _ if received.ifindex == self.dataplane.ports.tap().ifindex => {}
            _ => {
                self.inject(packet, received.ifindex);
                self.dataplane.note_arrival(received.from.ip(), received.ifindex);
                if self.dataplane.has_new_devices() {
                    self.follow_interfaces();
                }
            }
        }
    }

    fn read_bounces(&mut self, socket: impl Fn(&Self) -> &IpSocket) {
        for _ in 0..BATCH {
            let Ok(bounce) = socket(self).receive_bounce() else { return };
            let to = bounce.to;
            if bounce.error == Errno::EMSGSIZE {
                if matches!(&self.config.role, Role::Node(node) if node.home_agent == to) {
                    self.network.note_path_mtu(bounce.mtu);
                }
                // The kernel has learned a smaller path MTU.
                self.dataplane.follow_routes(
                    &mut self.network,
                    |entry| matches!(entry.hop, Hop::Tunnel(tunnel) if tunnel.remote == to),
                );
            } else {
                self.handle(Event::Unreachable(to, unreachable_code(bounce.error)));
            }
        }
    }

    fn read_tap(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let len = self.footprint.tap.file.read(buffer)?;
        if let Some(label) =
            buffer[..len].get(6..).and_then(<[u8]>::first_chunk).copied().filter(|label| Label::is_held(*label))
        {
            // Its notice was written before it, and PIM is to act on that first.
            self.read_notices();
            self.flush();
            self.dataplane.sources.decline_unknown();
            self.write_to_tap(Mac(label), buffer[..len].get(ETHERNET_HEADER..).unwrap_or_default());
        } else if !self.take_slow_path(&buffer[..len])
            && let Ok(Some(Frame { content: Content::Ip(Packet { payload: Payload::Membership(report), .. }), .. })) =
                Frame::parse(&buffer[..len])
        {
            self.listeners.note_report(&report);
            self.follow_listeners();
        }
        Ok(())
    }

    fn read_notices(&mut self) {
        self.dataplane.notices().into_iter().for_each(|(notice, quoted)| self.take_notice(notice, quoted));
    }

    fn take_notice(&mut self, notice: Notice, quoted: Vec<u8>) {
        let group = IpAddr::from(notice.group);
        match notice.kind {
            Notice::FAILOVER => {
                log::warn!("the primary provider of {group} fell silent; its standby has taken over");
                for packet in self.dataplane.release_cache(group, notice.subject) {
                    self.inject(&packet, 0);
                }
                self.handle(Event::Failover { group, term: notice.subject });
            }
            Notice::DATAGRAM | Notice::NEW_SOURCE => {
                if notice.kind == Notice::NEW_SOURCE {
                    self.dataplane.sources.note_new(notice.source.into(), group);
                }
                if let Some((interface, _)) = self.dataplane.ports.find(notice.subject) {
                    let (source, mac, ttl) = (notice.source.into(), Mac(notice.mac), notice.ttl as u8);
                    self.handle(Event::Datagram { source, group, interface, mac, ttl });
                }
            }
            Notice::TOO_BIG => self.refuse_quoted(quoted, notice.subject as usize),
            Notice::OTHER_FORWARDER => {
                if let Some((link, _)) = self.dataplane.ports.find(notice.subject) {
                    self.handle(Event::OtherForwarder {
                        group,
                        source: notice.source.into(),
                        link,
                        mac: Mac(notice.mac),
                    });
                }
            }
            _ => {}
        }
    }
}

/// RFC 5944 §3.7.3.
pub(super) fn unreachable_code(error: Errno) -> Code {
    match error {
        Errno::ENETUNREACH => Code::FA_NETWORK_UNREACHABLE,
        Errno::EHOSTUNREACH => Code::FA_HOST_UNREACHABLE,
        Errno::ECONNREFUSED => Code::FA_PORT_UNREACHABLE,
        _ => Code::FA_UNREACHABLE,
    }
}
