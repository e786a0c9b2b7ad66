//! The control frames that agents and nodes exchange on a link, where the kernel's routes and ARP cannot be used.

use std::net::{IpAddr, SocketAddr};

use etherparse::{EtherType, Ethernet2Header, IpNumber, Ipv4Header, UdpSlice};

use crate::arp::Arp;
use crate::discovery::Discovery;
use crate::ip::{self, View};
use crate::mobility::{Envelope, Mobility};
use crate::nd::{self, Neighbour};
use crate::reader::with_checksum;
use crate::{Error, Family, Mac, PORT, igmp, ipv4, ipv6, membership, mld, mrd, pim};

/// The Router Alert option (RFC 2113).
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
/// The Router Alert option for MLD (RFC 2711), padded.
const MLD_ALERT: [u8; 6] = [5, 2, 0, 0, 1, 0];
/// Precedence "internetwork control" (RFC 9776 §4).
const NETWORK_CONTROL: u8 = 0xc0;
const ROUTED_TTL: u8 = 64;
/// The ports of the servers.
pub const DHCP_PORT: u16 = 67;
pub const DHCPV6_PORT: u16 = 547;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub source: Mac,
    pub destination: Mac,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Arp(Arp),
    Ip(Packet),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Payload {
    Discovery(Discovery),
    Membership(membership::Message),
    MulticastRouter(mrd::Advertisement),
    Neighbour(Neighbour),
    Mobility(Mobility),
    Pim(pim::Message),
    /// A datagram to or from port 434.
    Udp {
        source_port: u16,
        destination_port: u16,
        data: Vec<u8>,
    },
}

impl Frame {
    /// `None` for a frame of no concern to roamcast.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Error> {
        let (ethernet, rest) = Ethernet2Header::from_slice(bytes).map_err(|_| Error::Truncated("Ethernet header"))?;
        let content = match ethernet.ether_type {
            EtherType::ARP => Arp::parse(rest)?.map(Content::Arp),
            EtherType::IPV4 | EtherType::IPV6 => Packet::parse(rest)?.map(Content::Ip),
            _ => None,
        };
        Ok(content.map(|content| Self {
            source: Mac(ethernet.source),
            destination: Mac(ethernet.destination),
            content,
        }))
    }

    /// The addresses that a DHCP client's message comes from. `None` for any other frame.
    pub fn dhcp_client(bytes: &[u8]) -> Option<(Mac, IpAddr)> {
        let (ethernet, rest) = Ethernet2Header::from_slice(bytes).ok()?;
        let packet = ip::parse(rest).ok().filter(|packet| packet.protocol == IpNumber::UDP && !packet.is_fragment)?;
        let port = u16::from_be_bytes(*packet.payload.get(2..)?.first_chunk()?);
        (port == Family::of(packet.source).pick(DHCP_PORT, DHCPV6_PORT))
            .then_some((Mac(ethernet.source), packet.source))
    }

    pub fn emit(&self) -> Vec<u8> {
        let (ether_type, content) = match &self.content {
            Content::Arp(arp) => (EtherType::ARP, arp.emit()),
            Content::Ip(packet) => (Family::of(packet.destination).ether_type(), packet.emit()),
        };
        let header = Ethernet2Header { source: self.source.0, destination: self.destination.0, ether_type };
        [&header.to_bytes(), content.as_slice()].concat()
    }

    pub fn unicast(source: Mac, destination: Mac, packet: Packet) -> Self {
        Self { source, destination, content: Content::Ip(packet) }
    }

    /// A packet at the link-level address of its group.
    pub fn multicast(source: Mac, packet: Packet) -> Self {
        Self::unicast(source, Mac::of_group(packet.destination), packet)
    }

    /// A gratuitous ARP or neighbour advertisement from `source`, saying that `address` is at `owner`.
    pub fn announcement(source: (Mac, IpAddr), owner: Mac, address: IpAddr) -> Self {
        if let IpAddr::V4(address) = address {
            let content = Content::Arp(Arp::gratuitous(owner, address));
            return Self { source: source.0, destination: Mac::BROADCAST, content };
        }
        let message =
            Neighbour::Advertisement { target: address, mac: Some(owner), solicited: false, is_router: false };
        Self::multicast(source.0, Packet::neighbour(source.1, Family::V6.all_nodes(), message))
    }
}

impl Packet {
    pub fn discovery(source: IpAddr, destination: IpAddr, message: Discovery) -> Self {
        Self { source, destination, ttl: Family::of(source).pick(1, u8::MAX), payload: Payload::Discovery(message) }
    }

    pub fn neighbour(source: IpAddr, destination: IpAddr, message: Neighbour) -> Self {
        Self { source, destination, ttl: u8::MAX, payload: Payload::Neighbour(message) }
    }

    pub fn membership(source: IpAddr, message: membership::Message) -> Self {
        let destination = message.destination(Family::of(source));
        Self { source, destination, ttl: 1, payload: Payload::Membership(message) }
    }

    pub fn multicast_router(source: IpAddr, message: mrd::Advertisement) -> Self {
        Self {
            source,
            destination: mrd::all_snoopers(Family::of(source)),
            ttl: 1,
            payload: Payload::MulticastRouter(message),
        }
    }

    pub fn mobility(source: IpAddr, destination: IpAddr, message: Mobility) -> Self {
        Self { source, destination, ttl: ROUTED_TTL, payload: Payload::Mobility(message) }
    }

    /// One of IPv6's registration messages, straight between the node and its home agent.
    pub fn binding(message: &[u8]) -> Result<Self, Error> {
        let (envelope, _) = Envelope::parse(message)?;
        let ends = (envelope.care_of, envelope.home_agent);
        let (source, destination) = if envelope.is_update() { ends } else { (ends.1, ends.0) };
        Ok(Self::mobility(source, destination, Mobility::Binding(envelope)))
    }

    /// A UDP packet with the TTL that shows a foreign agent that the sender is on-link (RFC 3024 §4.2.1).
    pub fn udp(from: impl Into<SocketAddr>, to: impl Into<SocketAddr>, data: Vec<u8>) -> Self {
        let (from, to): (SocketAddr, SocketAddr) = (from.into(), to.into());
        let payload = Payload::Udp { source_port: from.port(), destination_port: to.port(), data };
        Self { source: from.ip(), destination: to.ip(), ttl: u8::MAX, payload }
    }

    /// `None` for a packet of no concern to roamcast.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Error> {
        let packet @ View { source, destination, ttl, .. } = ip::parse(bytes)?;
        let mobility = if source.is_ipv6() && !packet.is_fragment { Mobility::parse(bytes, &packet)? } else { None };
        let payload = match (Family::of(source), packet.protocol) {
            _ if packet.is_fragment || mobility.is_some() => mobility.map(Payload::Mobility),
            (Family::V4, IpNumber::ICMP) => Discovery::parse(packet.payload)?.map(Payload::Discovery),
            (Family::V4, IpNumber::IGMP) => igmp::parse(packet.payload)?
                .map(Payload::Membership)
                .or(mrd::Advertisement::parse(packet.payload, Family::V4)?.map(Payload::MulticastRouter)),
            (Family::V6, IpNumber::IPV6_ICMP) => parse_icmpv6(&packet)?,
            (_, IpNumber::PIM) => pim::Message::parse(packet.payload, source, destination)?.map(Payload::Pim),
            (_, IpNumber::UDP) => parse_udp(&packet)?,
            _ => None,
        };
        Ok(payload.map(|payload| Self { source, destination, ttl, payload }))
    }

    /// Removes the link-level address, for a link that has none, where a host would refuse it (RFC 4861 §4.2).
    pub fn without_link_level_address(mut self) -> Self {
        match &mut self.payload {
            Payload::Discovery(Discovery::Advertisement(advertisement)) => advertisement.mac = None,
            Payload::Discovery(Discovery::Solicitation(mac))
            | Payload::Neighbour(Neighbour::Advertisement { mac, .. } | Neighbour::Solicitation { mac, .. }) => {
                *mac = None
            }
            _ => {}
        }
        self
    }

    pub fn emit(&self) -> Vec<u8> {
        let Self { source, destination, ttl, .. } = *self;
        let class = NETWORK_CONTROL;
        let protocol = IpNumber::IPV6_ICMP;
        let header = View { source, destination, ttl, class, protocol, is_fragment: false, payload: &[], len: 0 };
        let icmpv6 = |message: Vec<u8>, extensions: &[(IpNumber, &[u8])]| {
            ipv6::assemble(&View { payload: &ipv6::with_checksum(source, destination, message), ..header }, extensions)
        };
        let alerting = |message: Vec<u8>| icmpv6(message, &[(IpNumber::IPV6_HEADER_HOP_BY_HOP, &MLD_ALERT)]);
        let igmp = |message: Vec<u8>| {
            let options = ROUTER_ALERT.into();
            ipv4::assemble(Ipv4Header { protocol: IpNumber::IGMP, options, ..ipv4::header(&header) }, &message)
        };
        match (&self.payload, Family::of(destination)) {
            (Payload::Discovery(message), Family::V4) => {
                View { protocol: IpNumber::ICMP, payload: &message.emit(), ..header }.emit()
            }
            (Payload::Membership(message), Family::V4) => igmp(igmp::emit(message)),
            (Payload::MulticastRouter(message), Family::V4) => igmp(with_checksum(message.emit(Family::V4))),
            (Payload::Discovery(message), Family::V6) => icmpv6(nd::emit_discovery(message), &[]),
            (Payload::Membership(message), Family::V6) => alerting(mld::emit(message)),
            (Payload::MulticastRouter(message), Family::V6) => alerting(message.emit(Family::V6)),
            (Payload::Neighbour(message), _) => icmpv6(nd::emit_neighbour(message), &[]),
            (Payload::Pim(message), _) => {
                View { protocol: IpNumber::PIM, payload: &message.emit(source, destination), ..header }.emit()
            }
            (Payload::Mobility(message), _) => message.emit(header),
            (Payload::Udp { source_port, destination_port, data }, _) => {
                let datagram = ip::udp(source, destination, [*source_port, *destination_port], data);
                View { protocol: IpNumber::UDP, payload: &datagram, ..header }.emit()
            }
        }
    }
}

fn parse_icmpv6(packet: &View<'_>) -> Result<Option<Payload>, Error> {
    let alerting =
        mld::parse(packet.payload)?
            .map(Payload::Membership)
            .or(mrd::Advertisement::parse(packet.payload, Family::V6)?.map(Payload::MulticastRouter));
    let hop_limit = if alerting.is_some() { 1 } else { u8::MAX };
    let Some(payload) = alerting.or(nd::parse(packet.payload)?) else { return Ok(None) };
    // RFC 4861 §6.1 and RFC 9777 §5.1.14: the hop limit and a link-local source show that the sender is on the link.
    let is_routers = matches!(
        payload,
        Payload::Discovery(Discovery::Advertisement(_)) | Payload::Membership(membership::Message::Query(_))
    );
    if ip::transport_checksum(packet.source, packet.destination, packet.protocol, packet.payload) != [0, 0] {
        Err(Error::Checksum("ICMP"))
    } else if packet.ttl != hop_limit {
        Err(Error::Invalid("hop limit"))
    } else if is_routers && !ip::is_link_local(packet.source) {
        Err(Error::Invalid("source address"))
    } else {
        Ok(Some(payload))
    }
}

fn parse_udp(packet: &View<'_>) -> Result<Option<Payload>, Error> {
    let udp = UdpSlice::from_slice(packet.payload).map_err(|_| Error::Truncated("UDP datagram"))?;
    let source_port = udp.source_port();
    let destination_port = udp.destination_port();
    if source_port != PORT && destination_port != PORT {
        return Ok(None);
    }
    let View { source, destination, protocol, .. } = *packet;
    // A sender behind a virtual device leaves only the pseudo-header's sum, for hardware that is not there.
    let pseudo_header = ip::pseudo_header(source, destination, protocol, udp.slice().len());
    let pending = !u16::from_be_bytes(crate::reader::checksum(&pseudo_header));
    let is_excused = udp.checksum() == pending || udp.checksum() == 0 && source.is_ipv4();
    if !is_excused && ip::transport_checksum(source, destination, protocol, udp.slice()) != [0, 0] {
        return Err(Error::Checksum("UDP"));
    }
    Ok(Some(Payload::Udp { source_port, destination_port, data: udp.payload().to_vec() }))
}

impl From<Discovery> for Payload {
    fn from(message: Discovery) -> Self {
        Self::Discovery(message)
    }
}

impl From<Neighbour> for Payload {
    fn from(message: Neighbour) -> Self {
        Self::Neighbour(message)
    }
}
