//! The packets that the dataplane cannot finish.
//!
//! It has made every decision and written every header. What is left is to answer with ICMP, to let the kernel wait for
//! the neighbour, or to fragment the segments of an offloaded batch. Tunnel packets that the kernel has reassembled go
//! the other way.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::{Ethernet2Header, IpNumber, Ipv4Header, Ipv6Header};
use roamcast_abi::{Counter, Reason, SlowPath as Label};
use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_protocol::{InterfaceId, RateLimit, Time};
use roamcast_wire::{Family, Mac, ip, ipv4, ipv6};

use super::{Driver, frames};

pub(super) struct SlowPath {
    pub counters: SlowPathCounters,
    errors: RateLimit,
    fragment_id: u16,
}

#[derive(Default)]
pub(crate) struct SlowPathCounters {
    /// Packets that the dataplane handed over to be sent.
    pub sent: Counter,
    /// Packets handed to the dataplane.
    pub received: Counter,
}

impl Default for SlowPath {
    fn default() -> Self {
        Self {
            counters: SlowPathCounters::default(),
            errors: RateLimit::new(Duration::from_millis(1), 100),
            fragment_id: 0,
        }
    }
}

impl Driver {
    /// False if the frame from the tap is not the dataplane's.
    pub(super) fn take_slow_path(&mut self, frame: &[u8]) -> bool {
        let Ok((ethernet, packet)) = Ethernet2Header::from_slice(frame) else { return false };
        let Some(ifindex) = Label::interface(ethernet.source) else { return false };
        self.slow_path.counters.sent.add(packet.len() as u32);
        let sent = if ifindex == 0 {
            self.finish_tunnel_packet(packet)
        } else {
            self.finish_frame(ifindex, Mac(ethernet.destination), packet)
        };
        if let Err(reason) = sent {
            self.dataplane.count_drop(reason, packet.len());
        }
        true
    }

    /// Sends a tunnel packet through the dataplane, as if it had just arrived on `ifindex`.
    pub(super) fn inject(&mut self, packet: &[u8], ifindex: u32) {
        let ports = &self.dataplane.ports;
        let label = Label::label(ports.find(ifindex).map_or(ports.tap().ifindex, |_| ifindex));
        self.write_to_tap(Mac(label), packet);
    }

    pub(super) fn write_to_tap(&mut self, label: Mac, packet: &[u8]) {
        self.slow_path.counters.received.add(packet.len() as u32);
        if self.footprint.tap.file.write(&frames::ethernet(self.dataplane.ports.tap().mac, label, packet)).is_err() {
            self.dataplane.count_drop(Reason::TransmitFailed, packet.len());
        }
    }

    /// Sends one of the controller's own packets.
    pub(super) fn send_packet(&mut self, hop: Hop, packet: &[u8]) {
        let sent = match hop {
            Hop::Tunnel(tunnel) => self.send_in_tunnel(&tunnel, packet),
            Hop::Station(link, mac) => {
                self.ifindex(link).ok_or(Reason::NoRoute).and_then(|ifindex| self.finish_frame(ifindex, mac, packet))
            }
            Hop::Link(_) | Hop::LinkAs(..) | Hop::Tree | Hop::Stack(_) => Err(Reason::NoRoute),
        };
        sent.unwrap_or_else(|reason| self.dataplane.count_drop(reason, packet.len()));
    }

    /// The same by the kernel's routes.
    pub(super) fn send_routed(&mut self, packet: &[u8]) {
        let ends = ip::parse(packet).map(|packet| Tunnel::between(packet.source, packet.destination));
        let sent = ends.map_err(|_| Reason::NoRoute).and_then(|ends| self.send_raw(packet, &ends));
        sent.unwrap_or_else(|reason| self.dataplane.count_drop(reason, packet.len()));
    }

    fn finish_tunnel_packet(&mut self, packet: &[u8]) -> Result<(), Reason> {
        let outer = ip::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        let (port, inner) = match (outer.protocol, outer.payload.split_first_chunk::<8>()) {
            (IpNumber::UDP, Some(([_, _, high, low, ..], data))) => {
                (Some(u16::from_be_bytes([*high, *low])), ipv4::in_tunnel_data(data).ok_or(Reason::MalformedTunnel)?)
            }
            _ => (None, outer.payload),
        };
        if outer.destination.is_multicast() {
            let outer = ipv4::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
            return self.finish_for_tree(outer.header().to_header(), inner);
        }
        let is_its_own = |(tunnel, ..): &(&Tunnel, _, _)| (tunnel.local, tunnel.port) == (outer.source, port);
        let found = self.dataplane.hops.tunnels_to(outer.destination).find(is_its_own);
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
            return self.refuse(inner, room);
        }
        if port.is_some() {
            // RFC 3519 §4.8: only the first fragment of a UDP tunnel packet would find its way through a NAT.
            return self.fragments(inner, room)?.iter().try_for_each(|piece| self.send_in_tunnel(&tunnel, piece));
        }
        // The outer packet, so that every feed brings the same datagram and duplicates can be told.
        self.fragments(packet, mtu)?.iter().try_for_each(|piece| self.send_raw(piece, &tunnel))
    }

    /// No router reassembles for a group, so each piece of the datagram gets a packet of its own.
    fn finish_for_tree(&mut self, outer: Ipv4Header, inner: &[u8]) -> Result<(), Reason> {
        let uplink = &self.dataplane.ports.device(InterfaceId::UPLINK).ok_or(Reason::NoRoute)?.state;
        let (ifindex, room) = (uplink.ifindex, (uplink.mtu as usize).saturating_sub(outer.header_len()));
        let group = Mac::of_group(outer.destination.into());
        let pieces = self.fragments(inner, room)?;
        pieces.iter().try_for_each(|piece| self.finish_frame(ifindex, group, &ipv4::assemble(outer.clone(), piece)))
    }

    fn finish_frame(&mut self, ifindex: u32, destination: Mac, packet: &[u8]) -> Result<(), Reason> {
        let link = self.network.links.get(&ifindex).ok_or(Reason::NoRoute)?;
        let mtu = link.mtu as usize;
        let datagram = ip::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        // An IPv6 router fragments nothing, and tells even the sender of multicast.
        if datagram.len > mtu
            && (datagram.source.is_ipv6() || dont_fragment(packet) && !datagram.destination.is_multicast())
        {
            return self.refuse(packet, mtu);
        }
        let pieces = self.fragments(packet, mtu)?;
        let link = self.network.links.get(&ifindex).ok_or(Reason::NoRoute)?;
        let send = |piece: &Vec<u8>| frames::send_packet(&self.sockets.frames, link, destination, piece);
        pieces.iter().try_for_each(send).map_err(|_| Reason::TransmitFailed)
    }

    fn fragments(&mut self, packet: &[u8], mtu: usize) -> Result<Vec<Vec<u8>>, Reason> {
        if ip::family(packet) == Family::V6 {
            // RFC 7739: one that could be guessed would let a stranger spoil the reassembly.
            let id = getrandom::u32().map_err(|_| Reason::NoBuffer)?;
            return ipv6::fragment(packet, mtu, id).map_err(|_| Reason::TooBig);
        }
        let ip = ipv4::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        // A sender that expects no fragments may leave every identification zero, and theirs would be confused.
        if packet.len() > mtu && ip.header().identification() == 0 && !ip.header().is_fragmenting_payload() {
            self.slow_path.fragment_id = self.slow_path.fragment_id.checked_add(1).unwrap_or(1);
            let header = Ipv4Header { identification: self.slow_path.fragment_id, ..ip.header().to_header() };
            return self.fragments(&ipv4::assemble(header, ip.payload().payload), mtu);
        }
        ipv4::fragment(packet, mtu).map_err(|_| Reason::TooBig)
    }

    /// [`Driver::refuse`] for the start of an IPv6 datagram that XDP has dropped and counted.
    pub(super) fn refuse_quoted(&mut self, mut quoted: Vec<u8>, mtu: usize) {
        let Ok((header, _)) = Ipv6Header::from_slice(&quoted) else { return };
        quoted.resize(Ipv6Header::LEN + usize::from(header.payload_length), 0);
        let _ = self.refuse(&quoted, mtu);
    }

    /// Tells the sender of a packet that must stay whole how much would fit.
    fn refuse(&mut self, packet: &[u8], mtu: usize) -> Result<(), Reason> {
        let sender = ip::parse(packet).map_err(|_| Reason::MalformedTunnel)?.source;
        let error = match sender {
            IpAddr::V4(_) => ipv4::too_big(self.config.address(), packet, u16::try_from(mtu).unwrap_or(u16::MAX)),
            IpAddr::V6(_) => ipv6::too_big(self.config.address(), packet, mtu),
        };
        if let Some(error) = error.filter(|_| self.slow_path.errors.allow(Time(self.started.elapsed()))) {
            match self.dataplane.visit(sender) {
                Some(visit) => self.send_packet(visit, &error),
                None => self.send_raw(&error, &Tunnel::between(self.config.family().unspecified(), sender))?,
            }
        }
        Err(Reason::TooBig)
    }

    fn send_in_tunnel(&self, tunnel: &Tunnel, packet: &[u8]) -> Result<(), Reason> {
        match tunnel.port {
            Some(port) => {
                let to = SocketAddr::new(tunnel.remote, port);
                self.send_udp(tunnel.local, tunnel.via, to, &ipv4::tunnel_data(packet))
                    .map_err(|_| Reason::TransmitFailed)
            }
            None => self.send_raw(&ip::encapsulate(tunnel.local, tunnel.remote, packet), tunnel),
        }
    }

    /// Sends a whole packet between the two addresses of `ends`. Unless they have a gateway, the kernel routes it.
    fn send_raw(&self, packet: &[u8], ends: &Tunnel) -> Result<(), Reason> {
        let via = ends.via.and_then(|via| self.network.links.get(&self.ifindex(via)?));
        let sent = match ends.gateway.zip(via) {
            Some((router, via)) => frames::send_packet(&self.sockets.frames, via, router, packet),
            None => {
                self.sockets.tunnels.send(ends.local, via.map_or(0, |via| via.ifindex), (ends.remote, 0).into(), packet)
            }
        };
        sent.map_err(|_| Reason::TransmitFailed)
    }
}

fn dont_fragment(packet: &[u8]) -> bool {
    ipv4::parse(packet).is_ok_and(|packet| packet.header().dont_fragment())
}
