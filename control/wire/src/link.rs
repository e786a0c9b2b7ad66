//! The control frames that agents and nodes exchange on a link, where the kernel's routes and ARP cannot be used.

use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::{EtherType, Ethernet2Header, IpNumber, Ipv4Header, Ipv4Slice, UdpHeader, UdpSlice};

use crate::arp::Arp;
use crate::discovery::Discovery;
use crate::{Error, Mac, PORT, igmp, ipv4, membership};

/// RFC 2113.
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
/// Precedence "internetwork control" (RFC 9776 §4), as a DSCP.
const NETWORK_CONTROL: etherparse::IpDscp = etherparse::IpDscp::CS6;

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
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub ttl: u8,
    pub payload: Payload,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Payload {
    Discovery(Discovery),
    Membership(membership::Message),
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
            EtherType::IPV4 => Packet::parse(rest)?.map(Content::Ip),
            _ => None,
        };
        Ok(content.map(|content| Self {
            source: Mac(ethernet.source),
            destination: Mac(ethernet.destination),
            content,
        }))
    }

    pub fn emit(&self) -> Vec<u8> {
        let (ether_type, content) = match &self.content {
            Content::Arp(arp) => (EtherType::ARP, arp.emit()),
            Content::Ip(packet) => (EtherType::IPV4, packet.emit()),
        };
        let header = Ethernet2Header { source: self.source.0, destination: self.destination.0, ether_type };
        [&header.to_bytes(), content.as_slice()].concat()
    }

    pub fn unicast(source: Mac, destination: Mac, packet: Packet) -> Self {
        Self { source, destination, content: Content::Ip(packet) }
    }

    /// A packet at the link-level address of its group.
    pub fn multicast(source: Mac, packet: Packet) -> Self {
        Self::unicast(source, Mac::of_group(packet.destination.into()), packet)
    }

    /// A gratuitous ARP from `source`, saying that `address` is at `owner`.
    pub fn announcement(source: Mac, owner: Mac, address: Ipv4Addr) -> Self {
        Self { source, destination: Mac::BROADCAST, content: Content::Arp(Arp::gratuitous(owner, address)) }
    }
}

impl Packet {
    pub fn discovery(source: Ipv4Addr, destination: Ipv4Addr, message: Discovery) -> Self {
        Self { source, destination, ttl: 1, payload: Payload::Discovery(message) }
    }

    pub fn membership(source: Ipv4Addr, message: membership::Message) -> Self {
        Self { source, destination: igmp::destination(&message), ttl: 1, payload: Payload::Membership(message) }
    }

    /// With the TTL that shows a foreign agent that the sender is on its link (RFC 3024 §4.2.1).
    pub fn udp(from: SocketAddrV4, to: SocketAddrV4, data: Vec<u8>) -> Self {
        let payload = Payload::Udp { source_port: from.port(), destination_port: to.port(), data };
        Self { source: *from.ip(), destination: *to.ip(), ttl: u8::MAX, payload }
    }

    /// `None` for a packet of no concern to roamcast.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Error> {
        let ip = ipv4::parse(bytes)?;
        let (header, inner) = (ip.header(), ip.payload());
        let payload = match inner.ip_number {
            _ if inner.fragmented => None,
            IpNumber::ICMP => Discovery::parse(inner.payload)?.map(Payload::Discovery),
            IpNumber::IGMP => igmp::parse(inner.payload)?.map(Payload::Membership),
            IpNumber::UDP => parse_udp(&ip)?,
            _ => None,
        };
        let (source, destination) = (header.source_addr(), header.destination_addr());
        Ok(payload.map(|payload| Self { source, destination, ttl: header.ttl(), payload }))
    }

    pub fn emit(&self) -> Vec<u8> {
        let (source, destination) = (self.source.octets(), self.destination.octets());
        let mut header =
            Ipv4Header { source, destination, time_to_live: self.ttl, dscp: NETWORK_CONTROL, ..Ipv4Header::default() };
        let payload = match &self.payload {
            Payload::Discovery(message) => {
                header.protocol = IpNumber::ICMP;
                message.emit()
            }
            Payload::Membership(message) => {
                (header.protocol, header.options) = (IpNumber::IGMP, ROUTER_ALERT.into());
                igmp::emit(message)
            }
            Payload::Udp { source_port, destination_port, data } => {
                header.protocol = IpNumber::UDP;
                let udp = UdpHeader::with_ipv4_checksum(*source_port, *destination_port, &header, data);
                [&udp.unwrap_or_default().to_bytes(), data.as_slice()].concat()
            }
        };
        ipv4::assemble(header, &payload)
    }
}

fn parse_udp(ip: &Ipv4Slice<'_>) -> Result<Option<Payload>, Error> {
    let udp = UdpSlice::from_slice(ip.payload().payload).map_err(|_| Error::Truncated("UDP datagram"))?;
    let (source_port, destination_port) = (udp.source_port(), udp.destination_port());
    if source_port != PORT && destination_port != PORT {
        return Ok(None);
    }
    let (source, destination) = (ip.header().source(), ip.header().destination());
    let complete = udp.to_header().calc_checksum_ipv4_raw(source, destination, udp.payload()).ok();
    // A sender behind a virtual device leaves only the pseudo-header's sum, for hardware that is not there.
    let pseudo_header = [source, destination, (17 << 16 | u32::from(udp.length())).to_be_bytes()];
    let pending = !u16::from_be_bytes(crate::reader::checksum(pseudo_header.as_flattened()));
    if ![Some(0), complete, Some(pending)].contains(&Some(udp.checksum())) {
        return Err(Error::Checksum("UDP"));
    }
    Ok(Some(Payload::Udp { source_port, destination_port, data: udp.payload().to_vec() }))
}
