//! The packets that the dataplane cannot finish: too big for their hop, or ahead of its ARP.
//!
//! It has made every decision and written every header. What is left is to fragment, to answer
//! with ICMP, or to let the kernel wait for the neighbour. Reassembled tunnel packets go the other way.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use etherparse::{EtherType, Ethernet2Header, IpNumber, Ipv4Header};
use roamcast_abi::{Counter, Reason, SlowPath as Label};
use roamcast_protocol::forwarding::{Hop, Tunnel};
use roamcast_protocol::{InterfaceId, RateLimit, Time};
use roamcast_wire::{Mac, ipv4};

use super::Driver;

pub(super) struct SlowPath {
    pub counters: SlowPathCounters,
    errors: RateLimit,
    fragment_id: u16,
}

#[derive(Default)]
pub(crate) struct SlowPathCounters {
    /// Packets that the dataplane handed over to be sent.
    pub sent: Counter,
    /// Tunnel packets handed to the dataplane.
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
        self.slow_path.counters.received.add(packet.len() as u32);
        if self.sockets.tap.write(&frame(ports.tap().mac, Mac(label), packet)).is_err() {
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
            Hop::Link(_) | Hop::Tree | Hop::Stack(_) => Err(Reason::NoRoute),
        };
        sent.unwrap_or_else(|reason| self.dataplane.count_drop(reason, packet.len()));
    }

    fn finish_tunnel_packet(&mut self, packet: &[u8]) -> Result<(), Reason> {
        let outer = ipv4::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        let (header, inner) = (outer.header(), ipv4::decapsulate(&outer).ok_or(Reason::MalformedTunnel)?);
        if header.destination_addr().is_multicast() {
            return self.finish_for_tree(header.to_header(), inner);
        }
        let port = etherparse::UdpHeaderSlice::from_slice(outer.payload().payload)
            .ok()
            .filter(|_| header.protocol() == IpNumber::UDP);
        let (local, port) = (IpAddr::from(header.source_addr()), port.map(|udp| udp.destination_port()));
        let is_its_own = |(tunnel, ..): &(&Tunnel, _, _)| (tunnel.local, tunnel.port) == (local, port);
        let found = self.dataplane.hops.tunnels_to(header.destination_addr().into()).find(is_its_own);
        let (&tunnel, _, entry) = found.ok_or(Reason::NoRoute)?;
        let (mtu, room) =
            (entry.value.mtu as usize, (entry.value.mtu as usize).saturating_sub(entry.value.overhead.into()));
        if inner.len() > room && header.dont_fragment() {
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
        let (source, mtu) = (link.mac.unwrap_or_default(), link.mtu as usize);
        let header = ipv4::parse(packet).map_err(|_| Reason::MalformedTunnel)?.header().to_header();
        if usize::from(header.total_len) > mtu
            && header.dont_fragment
            && !Ipv4Addr::from(header.destination).is_multicast()
        {
            return self.refuse(packet, mtu);
        }
        let pieces = self.fragments(packet, mtu)?;
        let send = |piece: &Vec<u8>| {
            self.sockets.frames.send(ifindex, &frame(destination, source, piece)).map_err(|_| Reason::TransmitFailed)
        };
        pieces.iter().try_for_each(send)
    }

    fn fragments(&mut self, packet: &[u8], mtu: usize) -> Result<Vec<Vec<u8>>, Reason> {
        let ip = ipv4::parse(packet).map_err(|_| Reason::MalformedTunnel)?;
        // A sender that expects no fragments may leave every identification zero, and theirs would be confused.
        if packet.len() > mtu && ip.header().identification() == 0 && !ip.header().is_fragmenting_payload() {
            self.slow_path.fragment_id = self.slow_path.fragment_id.checked_add(1).unwrap_or(1);
            let header = Ipv4Header { identification: self.slow_path.fragment_id, ..ip.header().to_header() };
            return self.fragments(&ipv4::assemble(header, ip.payload().payload), mtu);
        }
        ipv4::fragment(packet, mtu).map_err(|_| Reason::TooBig)
    }

    /// Tells the sender of a packet that must stay whole how much would fit.
    fn refuse(&mut self, packet: &[u8], mtu: usize) -> Result<(), Reason> {
        let error = ipv4::too_big(self.config.address(), packet, u16::try_from(mtu).unwrap_or(u16::MAX));
        if let Some(error) = error.filter(|_| self.slow_path.errors.allow(Time(self.started.elapsed()))) {
            let sender = ipv4::parse(packet).map_or(Ipv4Addr::UNSPECIFIED, |ip| ip.header().source_addr());
            match self.dataplane.visit(sender.into()) {
                Some(visit) => self.send_packet(visit, &error),
                None => self.send_raw(&error, &Tunnel::between(Ipv4Addr::UNSPECIFIED, sender))?,
            }
        }
        Err(Reason::TooBig)
    }

    fn send_in_tunnel(&self, tunnel: &Tunnel, packet: &[u8]) -> Result<(), Reason> {
        let (IpAddr::V4(local), IpAddr::V4(remote)) = (tunnel.local, tunnel.remote) else {
            return Err(Reason::NoRoute);
        };
        match tunnel.port {
            Some(port) => {
                let to = SocketAddr::new(tunnel.remote, port);
                self.send_udp(tunnel.local, tunnel.via, to, &ipv4::tunnel_data(packet))
                    .map_err(|_| Reason::TransmitFailed)
            }
            None => self.send_raw(&ipv4::encapsulate(local, remote, packet), tunnel),
        }
    }

    /// Lets the kernel route a whole packet between the two addresses of `ends`.
    fn send_raw(&self, packet: &[u8], ends: &Tunnel) -> Result<(), Reason> {
        let (IpAddr::V4(local), IpAddr::V4(remote)) = (ends.local, ends.remote) else { return Err(Reason::NoRoute) };
        let via = ends.via.and_then(|via| self.ifindex(via)).unwrap_or(0);
        self.sockets.tunnels.send(local, via, SocketAddrV4::new(remote, 0), packet).map_err(|_| Reason::TransmitFailed)
    }
}

fn frame(destination: Mac, source: Mac, packet: &[u8]) -> Vec<u8> {
    [&Ethernet2Header { destination: destination.0, source: source.0, ether_type: EtherType::IPV4 }.to_bytes(), packet]
        .concat()
}
