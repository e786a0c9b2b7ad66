//! From descriptors that are ready to the state machine's events.

use std::io::{self, Read};
use std::net::IpAddr;

use nix::errno::Errno;
use roamcast_abi::{Notice, SlowPath as Label};
use roamcast_config::Role;
use roamcast_linux::ip_socket::{IpSocket, Received};
use roamcast_linux::packet_socket::PacketSocket;
use roamcast_protocol::forwarding::Hop;
use roamcast_protocol::{Event, Presence};
use roamcast_wire::ip::{self, View};
use roamcast_wire::kind;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::registration::Code;
use roamcast_wire::{Mac, ipv4};

use super::interfaces::Interfaces;
use super::io::Io;
use super::readiness::{Input, Unread};
use super::slow_path::SlowPath;
use super::sockets::Sockets;
use super::{frames, local_router};

/// Packets read from one source before the others, and the state machine, have their turn.
const READ_BUDGET: usize = 64;
const ETHERNET_HEADER: usize = 14;

pub(super) struct Reader<'a> {
    pub io: &'a mut Io,
    pub interfaces: &'a mut Interfaces,
    pub slow_path: &'a mut SlowPath,
    /// A new source's datagram and its label, to go back to the dataplane once PIM has acted on that source.
    pub held: Option<(Mac, Vec<u8>)>,
}

impl Reader<'_> {
    pub fn read(&mut self, input: Input, buffer: &mut [u8]) -> Unread {
        match input {
            Input::Netlink => {
                let mut changes = Vec::new();
                let left = self.drain(input, 16 * READ_BUDGET, |reader| {
                    reader.io.sockets.monitor.receive().map(|received| changes.extend(received))
                });
                self.interfaces.follow_changes(self.io, changes);
                left
            }
            Input::Notices => {
                self.read_notices();
                Unread::Nothing
            }
            Input::Frames => {
                self.drain(input, READ_BUDGET, |reader| reader.read_frame(|sockets| &sockets.frames, buffer))
            }
            Input::Arp => self.drain(input, READ_BUDGET, |reader| reader.read_frame(|sockets| &sockets.arp, buffer)),
            Input::Udp => {
                let errors = self.drain(input, READ_BUDGET, |reader| reader.read_error(|sockets| &sockets.udp));
                errors.max(self.drain(input, READ_BUDGET, |reader| reader.read_datagram(buffer)))
            }
            Input::Tunnels => {
                let errors = self.drain(input, READ_BUDGET, |reader| reader.read_error(|sockets| &sockets.tunnels));
                errors.max(self.drain(input, READ_BUDGET, |reader| reader.read_tunnel_packet(buffer)))
            }
            Input::FragmentErrors => {
                self.drain(input, READ_BUDGET, |reader| reader.read_error(|sockets| &sockets.fragment_errors))
            }
            Input::RouterAdvertisements => {
                self.drain(input, READ_BUDGET, |reader| local_router::read(reader.io, buffer))
            }
            Input::Tap => self.drain(input, READ_BUDGET, |reader| reader.read_tap(buffer)),
            Input::Wifi => self.drain(input, READ_BUDGET, |reader| {
                let events = reader.io.sockets.wifi.receive()?;
                reader.interfaces.follow_associations(reader.io, &events);
                Ok(())
            }),
            // The ring itself is read before each poll of the state machine.
            Input::Recordings => {
                self.io.dataplane.recorder.acknowledge();
                Unread::Nothing
            }
            Input::Log => {
                self.io.dataplane.flush_log();
                Unread::Nothing
            }
        }
    }

    fn drain(&mut self, input: Input, most: usize, mut read: impl FnMut(&mut Self) -> io::Result<()>) -> Unread {
        for _ in 0..most {
            match read(self) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Unread::Nothing,
                Err(error) => log::debug!("reading {input:?}: {error}"),
                Ok(()) if self.held.is_some() => break,
                Ok(()) => {}
            }
        }
        Unread::More
    }

    fn read_frame(&mut self, socket: impl Fn(&Sockets) -> &PacketSocket, buffer: &mut [u8]) -> io::Result<()> {
        let received = socket(&self.io.sockets).receive(buffer)?;
        let bytes = &*frames::received(buffer, &received);
        if let Some(sequence) = bytes.get(ETHERNET_HEADER..).and_then(ipv4::keepalive_answer) {
            self.io.events.push(Event::KeepaliveAnswered(sequence));
        } else if let Some((interface, _)) =
            self.io.dataplane.ports.find(received.ifindex).filter(|_| !received.overheard)
        {
            match Frame::parse(bytes) {
                Ok(Some(frame)) => self.io.events.push(Event::Frame(interface, frame)),
                Ok(None) => {
                    let client = Frame::dhcp_client(bytes);
                    self.io.events.extend(client.map(|(mac, from)| Event::Host(interface, mac, Presence::Heard(from))));
                }
                Err(error) => self.io.events.push(Event::Malformed(error)),
            }
        }
        Ok(())
    }

    fn read_datagram(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let received = self.io.sockets.udp.receive(buffer)?;
        let data = &buffer[..received.len];
        let on_link = self
            .io
            .dataplane
            .ports
            .find(received.ifindex)
            .is_some_and(|(interface, _)| self.io.config.agent().is_some_and(|agent| !agent.is_uplink(interface)));
        if let Some(inner) = ipv4::in_tunnel_data(data).filter(|_| received.to.is_ipv4()) {
            let to = (self.tunnel_end(received.to), self.io.sockets.udp.port()?);
            let packet = Packet::udp(received.from, to, data.to_vec());
            self.receive_tunnelled(&packet.emit(), inner, received);
        } else if kind::is_replay(data) || self.io.home.is_none() && !(on_link && kind::of(data) == Some(kind::REQUEST))
        {
            // Requests from a link, and a node's replies, are read as frames instead, for their link-level address.
            self.io.events.push(Event::Udp { from: received.from, to: received.to, data: data.to_vec() });
        }
        Ok(())
    }

    /// The packet goes on without its options or extension headers, which the dataplane does not read.
    fn read_tunnel_packet(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let received @ Received { len, from, to, class, .. } = self.io.sockets.tunnels.receive(buffer)?;
        let payload = &buffer[..len];
        let protocol = ip::tunnel_protocol(self.io.config.family());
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
            self.receive_tunnelled(&View { destination: self.tunnel_end(to), ..outer }.emit(), outer.payload, received);
        }
        Ok(())
    }

    /// The destination that the dataplane expects of a tunnel packet. On an agent it opens only those to
    /// `agent.address`.
    fn tunnel_end(&self, destination: IpAddr) -> IpAddr {
        if self.io.home.is_none() { self.io.config.address() } else { destination }
    }

    /// Whether a packet to another of the agent's addresses is from a node that knows its home agent by that address.
    /// Any other belongs to somebody else's tunnel.
    fn is_of_binding(&self, received: &Received, inner: &[u8]) -> bool {
        let from = received.from.ip();
        let has_tunnel = self.io.dataplane.hops.tunnels_to(from).any(|(tunnel, ..)| tunnel.local == received.to);
        // RFC 5944 §4.4: a standard node tunnels its multicast from its home address. The dataplane checks that address.
        let is_own_multicast = |inner: View<'_>| inner.source == from && inner.destination.is_multicast();
        has_tunnel || ip::parse(inner).is_ok_and(is_own_multicast)
    }

    /// A tunnel packet that reached the stack: it came in fragments, by another interface or to another address, or
    /// holds IGMP or MLD.
    fn receive_tunnelled(&mut self, packet: &[u8], inner: &[u8], received: Received) {
        let is_readdressed = self.tunnel_end(received.to) != received.to;
        if is_readdressed && !self.is_of_binding(&received, inner) {
            return;
        }
        match Packet::parse(inner) {
            Ok(Some(Packet { source, payload: Payload::Membership(message), .. })) => {
                self.io.events.push(Event::Tunnelled { from: received.from.ip(), sender: source, message });
            }
            // What comes by the tap has been through the dataplane already.
            _ if received.ifindex == self.io.dataplane.ports.tap().ifindex && !is_readdressed => {}
            _ => {
                self.slow_path.inject(self.io, packet, received.ifindex);
                self.io.dataplane.note_arrival(received.from.ip(), received.ifindex);
                if self.io.dataplane.has_new_devices() {
                    self.interfaces.follow(self.io);
                }
            }
        }
    }

    fn read_error(&mut self, socket: impl Fn(&Sockets) -> &IpSocket) -> io::Result<()> {
        let icmp_error = socket(&self.io.sockets).receive_error()?;
        let to = icmp_error.to;
        if icmp_error.error == Errno::EMSGSIZE {
            if matches!(&self.io.config.role, Role::Node(node) if node.home_agent == to) {
                self.io.network.note_path_mtu(icmp_error.mtu);
            }
            // The kernel has learned a smaller path MTU.
            self.io.dataplane.follow_routes(
                &mut self.io.network,
                |entry| matches!(entry.hop, Hop::Tunnel(tunnel) if tunnel.remote == to),
            );
        } else {
            self.io.events.push(Event::Unreachable(to, unreachable_code(icmp_error.error)));
        }
        Ok(())
    }

    fn read_tap(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        let len = match self.io.tap_backlog.pop_front() {
            Some(frame) => frame.as_slice().read(buffer)?,
            None => self.io.kernel_state.tap.file.read(buffer)?,
        };
        if let Some(label) =
            buffer[..len].get(6..).and_then(<[u8]>::first_chunk).copied().filter(|label| Label::is_held(*label))
        {
            // The datagram's notice was written before it, and PIM must act on the notice first.
            self.read_notices();
            self.held = Some((Mac(label), buffer[..len].get(ETHERNET_HEADER..).unwrap_or_default().to_vec()));
        } else if !self.slow_path.finish(self.io, &buffer[..len])
            && let Ok(Some(Frame { content: Content::Ip(Packet { payload: Payload::Membership(report), .. }), .. })) =
                Frame::parse(&buffer[..len])
        {
            self.interfaces.listeners.note_report(&report);
            self.interfaces.follow_listeners(self.io);
        }
        Ok(())
    }

    fn read_notices(&mut self) {
        self.io.dataplane.notices().into_iter().for_each(|(notice, quoted)| self.take_notice(notice, quoted));
    }

    fn take_notice(&mut self, notice: Notice, quoted: Vec<u8>) {
        let group = IpAddr::from(notice.group);
        match notice.kind {
            Notice::FAILOVER => {
                log::warn!("the primary provider of {group} fell silent; its standby has taken over");
                for packet in self.io.dataplane.release_cache(group, notice.subject) {
                    self.slow_path.inject(self.io, &packet, 0);
                }
                self.io.events.push(Event::Failover { group, term: notice.subject });
            }
            Notice::DATAGRAM | Notice::NEW_SOURCE => {
                if notice.kind == Notice::NEW_SOURCE {
                    self.io.dataplane.sources.note_new(notice.source.into(), group);
                }
                if let Some((interface, _)) = self.io.dataplane.ports.find(notice.subject) {
                    let source = notice.source.into();
                    let mac = Mac(notice.mac);
                    let ttl = notice.ttl as u8;
                    self.io.events.push(Event::Datagram { source, group, interface, mac, ttl });
                }
            }
            Notice::TOO_BIG => self.slow_path.refuse_quoted(self.io, quoted, notice.subject as usize),
            Notice::OTHER_ROUTER => {
                if let Some((link, _)) = self.io.dataplane.ports.find(notice.subject) {
                    self.io.events.push(Event::OtherRouter {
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

/// The denial code for an unreachable home agent (RFC 5944 §3.7.3).
pub(super) fn unreachable_code(error: Errno) -> Code {
    match error {
        Errno::ENETUNREACH => Code::FA_NETWORK_UNREACHABLE,
        Errno::EHOSTUNREACH => Code::FA_HOST_UNREACHABLE,
        Errno::ECONNREFUSED => Code::FA_PORT_UNREACHABLE,
        _ => Code::FA_UNREACHABLE,
    }
}
