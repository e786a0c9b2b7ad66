//! The packets that the dataplane cannot finish.
//!
//! The dataplane has made every decision and written every header. What is left is to answer with ICMP, to let the
//! kernel wait for the neighbour, or to fragment the segments of an offloaded batch. Tunnel packets that the kernel has
//! reassembled go the other way.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use etherparse::{Ethernet2Header, IpNumber, Ipv4Header, Ipv6Header};
use roamcast_abi::{Reason, SlowPath as Label};
use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_protocol::{InterfaceId, RateLimit, Time};
use roamcast_wire::{Family, Mac, ip, ipv4, ipv6};

use super::frames;
use super::io::Io;
use crate::observe::SlowPathCounters;

pub(super) struct SlowPath {
    pub counters: SlowPathCounters,
    started: Instant,
    errors: RateLimit,
    fragment_id: u16,
}

impl Default for SlowPath {
    fn default() -> Self {
        Self {
            counters: SlowPathCounters::default(),
            started: Instant::now(),
            errors: RateLimit::new(Duration::from_millis(1), 100),
            fragment_id: 0,
        }
    }
}

fn dont_fragment(packet: &[u8]) -> bool {
    ipv4::parse(packet).is_ok_and(|packet| packet.header().dont_fragment())
}

impl SlowPath {
    /// False if the frame from the tap is not the dataplane's.
    pub fn finish(&mut self, io: &mut Io, frame: &[u8]) -> bool {
        let Ok((ethernet, packet)) = Ethernet2Header::from_slice(frame) else { return false };
        let Some(ifindex) = Label::interface(ethernet.source) else { return false };
        self.counters.sent.add(packet.len() as u32);
        let sent = if ifindex == 0 {
            self.finish_tunnel_packet(io, packet)
        } else {
            self.finish_frame(io, ifindex, Mac(ethernet.destination), packet)
        };
        if let Err(reason) = sent {
            io.dataplane.count_drop(reason, packet);
        }
        true
    }

    /// Sends a tunnel packet through the dataplane, as if it had just arrived on `ifindex`.
    pub fn inject(&mut self, io: &mut Io, packet: &[u8], ifindex: u32) {
        let ports = &io.dataplane.ports;
        let label = Label::label(ports.find(ifindex).map_or(ports.tap().ifindex, |_| ifindex));
        self.write_to_tap(io, Mac(label), packet);
    }

    pub fn write_to_tap(&mut self, io: &mut Io, label: Mac, packet: &[u8]) {
        self.counters.received.add(packet.len() as u32);
        if io.kernel_state.tap.file.write(&frames::ethernet(io.dataplane.ports.tap().mac, label, packet)).is_err() {
            io.dataplane.count_drop(Reason::TransmitFailed, packet);
        }
    }

    /// Sends one of the controller's own packets.
    pub fn send_packet(&mut self, io: &mut Io, hop: Hop, packet: &[u8]) {
        let sent = match hop {
            Hop::Tunnel(tunnel) => send_in_tunnel(io, &tunnel, packet),
            Hop::Neighbour(link, mac) => {
                io.ifindex(link).ok_or(Reason::NoRoute).and_then(|ifindex| self.finish_frame(io, ifindex, mac, packet))
            }
            Hop::Link(_) | Hop::LinkAs(..) | Hop::Tree | Hop::Stack(_) => Err(Reason::NoRoute),
        };
        sent.unwrap_or_else(|reason| io.dataplane.count_drop(reason, packet));
    }

    fn finish_tunnel_packet(&mut self, io: &mut Io, packet: &[u8]) -> Result<(), Reason> {
        let outer = ip::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        let (port, inner) = match (outer.protocol, outer.payload.split_first_chunk::<8>()) {
            (IpNumber::UDP, Some(([_, _, high, low, ..], data))) => {
                (Some(u16::from_be_bytes([*high, *low])), ipv4::in_tunnel_data(data).ok_or(Reason::MalformedTunnel)?)
            }
            _ => (None, outer.payload),
        };
        if outer.destination.is_multicast() {
            let outer = ipv4::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
            return self.finish_for_tree(io, outer.header().to_header(), inner);
        }
        let is_its_own = |(tunnel, ..): &(&Tunnel, _, _)| (tunnel.local, tunnel.port) == (outer.source, port);
        let found = io.dataplane.hops.tunnels_to(outer.destination).find(is_its_own);
        let (&tunnel, _, entry) = found.ok_or(Reason::NoRoute)?;
        let mtu = entry.value.mtu as usize;
        let room = mtu.saturating_sub(entry.value.overhead.into());
        // RFC 2473 §7.1: no IPv6 sender goes below the least MTU.
        let (room, must_stay_whole) = match ip::parse(inner) {
            Ok(datagram) if datagram.source.is_ipv6() => {
                (room.max(ipv6::MIN_MTU), !datagram.destination.is_multicast())
            }
            _ => (room, dont_fragment(packet)),
        };
        if inner.len() > room && must_stay_whole {
            return self.refuse(io, inner, room);
        }
        if port.is_some() {
            // RFC 3519 §4.8: only the first fragment of a UDP tunnel packet would find its way through a NAT.
            return self.fragments(inner, room)?.iter().try_for_each(|piece| send_in_tunnel(io, &tunnel, piece));
        }
        // Fragment the outer packet, so that every feed brings the same datagram and duplicates can be detected.
        self.fragments(packet, mtu)?.iter().try_for_each(|piece| send_raw(io, piece, &tunnel))
    }

    /// No router reassembles for a group, so each piece of the datagram gets a packet of its own.
    fn finish_for_tree(&mut self, io: &mut Io, outer: Ipv4Header, inner: &[u8]) -> Result<(), Reason> {
        let uplink = &io.dataplane.ports.device(InterfaceId::UPLINK).ok_or(Reason::NoRoute)?.state;
        let ifindex = uplink.ifindex;
        let room = (uplink.mtu as usize).saturating_sub(outer.header_len());
        let group = Mac::of_group(outer.destination.into());
        let pieces = self.fragments(inner, room)?;
        pieces.iter().try_for_each(|piece| self.finish_frame(io, ifindex, group, &ipv4::assemble(outer.clone(), piece)))
    }

    fn finish_frame(&mut self, io: &mut Io, ifindex: u32, destination: Mac, packet: &[u8]) -> Result<(), Reason> {
        let link = io.network.links.get(&ifindex).ok_or(Reason::NoRoute)?;
        let mtu = link.mtu as usize;
        let datagram = ip::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        // An IPv6 router fragments nothing, and tells even the sender of multicast.
        if datagram.len > mtu
            && (datagram.source.is_ipv6() || dont_fragment(packet) && !datagram.destination.is_multicast())
        {
            return self.refuse(io, packet, mtu);
        }
        let pieces = self.fragments(packet, mtu)?;
        let link = io.network.links.get(&ifindex).ok_or(Reason::NoRoute)?;
        let send = |piece: &Vec<u8>| frames::send_packet(&io.sockets.frames, link, destination, piece);
        pieces.iter().try_for_each(send).map_err(|_| Reason::TransmitFailed)
    }

    fn fragments(&mut self, packet: &[u8], mtu: usize) -> Result<Vec<Vec<u8>>, Reason> {
        if ip::family(packet) == Family::V6 {
            // RFC 7739: a predictable identification would let an attacker spoil the reassembly.
            let id = getrandom::u32().map_err(|_| Reason::NoBuffer)?;
            return ipv6::fragment(packet, mtu, id).map_err(|_| Reason::TooBig);
        }
        let ip = ipv4::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        // A sender that expects no fragments may leave every identification zero, which would mix up its fragments.
        if packet.len() > mtu && ip.header().identification() == 0 && !ip.header().is_fragmenting_payload() {
            self.fragment_id = self.fragment_id.checked_add(1).unwrap_or(1);
            let header = Ipv4Header { identification: self.fragment_id, ..ip.header().to_header() };
            return self.fragments(&ipv4::assemble(header, ip.payload().payload), mtu);
        }
        ipv4::fragment(packet, mtu).map_err(|_| Reason::TooBig)
    }

    /// [`SlowPath::refuse`] for the start of an IPv6 datagram that XDP has dropped and counted.
    pub fn refuse_quoted(&mut self, io: &mut Io, mut quoted: Vec<u8>, mtu: usize) {
        let Ok((header, _)) = Ipv6Header::from_slice(&quoted) else { return };
        quoted.resize(Ipv6Header::LEN + usize::from(header.payload_length), 0);
        let _ = self.refuse(io, &quoted, mtu);
    }

    /// Tells the sender of a packet that must stay whole how much would fit.
    fn refuse(&mut self, io: &mut Io, packet: &[u8], mtu: usize) -> Result<(), Reason> {
        let sender = ip::parse(packet).map_err(|_| Reason::MalformedTunnel)?.source;
        let routed = |io: &mut Io| io.network.netlink.route_entry(sender).ok()??.source;
        let own = io.config.fixed_address().or_else(|| routed(io)).ok_or(Reason::TooBig)?;
        let error = match sender {
            IpAddr::V4(_) => ipv4::too_big(own, packet, u16::try_from(mtu).unwrap_or(u16::MAX)),
            IpAddr::V6(_) => ipv6::too_big(own, packet, mtu),
        };
        if let Some(error) = error.filter(|_| self.errors.allow(Time(self.started.elapsed()))) {
            match io.dataplane.visit(sender) {
                Some(visit) => self.send_packet(io, visit, &error),
                None => send_raw(io, &error, &Tunnel::between(io.config.family().unspecified(), sender))?,
            }
        }
        Err(Reason::TooBig)
    }
}

/// Sends one of the controller's own packets by the kernel's routes.
pub(super) fn send_routed(io: &mut Io, packet: &[u8]) {
    let ends = ip::parse(packet).map(|packet| Tunnel::between(packet.source, packet.destination));
    let sent = ends.map_err(|_| Reason::NoRoute).and_then(|ends| send_raw(io, packet, &ends));
    sent.unwrap_or_else(|reason| io.dataplane.count_drop(reason, packet));
}

fn send_in_tunnel(io: &Io, tunnel: &Tunnel, packet: &[u8]) -> Result<(), Reason> {
    match tunnel.port {
        Some(port) => {
            let to = SocketAddr::new(tunnel.remote, port);
            io.send_udp(tunnel.local, tunnel.via, to, &ipv4::tunnel_data(packet)).map_err(|_| Reason::TransmitFailed)
        }
        None => send_raw(io, &ip::encapsulate(tunnel.local, tunnel.remote, packet), tunnel),
    }
}

/// Sends a whole packet between the two addresses of `ends`. Unless they have a gateway, the kernel routes it.
fn send_raw(io: &Io, packet: &[u8], ends: &Tunnel) -> Result<(), Reason> {
    let via = ends.via.and_then(|via| io.network.links.get(&io.ifindex(via)?));
    let sent = match ends.gateway.zip(via) {
        Some((router, via)) => frames::send_packet(&io.sockets.frames, via, router, packet),
        None => io.sockets.tunnels.send(ends.local, via.map_or(0, |via| via.ifindex), (ends.remote, 0).into(), packet),
    };
    sent.map_err(|_| Reason::TransmitFailed)
}
