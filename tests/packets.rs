//! Packets that no socket would make, and the contents of captures.

use std::time::SystemTime;

use etherparse::{IpDscp, IpEcn, IpNumber, Ipv4Header, UdpHeader};
use roamcast_lab::site::{NODE_KEY, NODE_SPI, PEER_KEY, PEER_SPI};
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::auth::{Algorithm, Security};
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::mobility::Mobility;
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Mac, PORT, Timestamp, ipv4, ipv6};

use crate::support::*;

/// Sends frames of any content from a host's interface.
pub struct Injector {
    socket: PacketSocket,
    ifindex: u32,
    pub mac: Mac,
}

impl Injector {
    pub fn on(host: &Host, interface: &str) -> Result<Self> {
        let (link, socket) =
            (host.link(interface)?, host.enter(|| Ok(PacketSocket::open(packet_socket::NONE, 0, &[])?))?);
        Ok(Self { socket, ifindex: link.ifindex, mac: link.mac.unwrap() })
    }

    pub fn frame(&self, frame: &[u8]) -> Result<()> {
        Ok(self.socket.send(self.ifindex, frame)?)
    }

    pub fn packet(&self, to: Mac, packet: &[u8]) -> Result<()> {
        self.frame(&[&to.0[..], &self.mac.0, &ip::family(packet).ether_type().0.to_be_bytes(), packet].concat())
    }

    pub fn multicast(&self, packet: &[u8]) -> Result<()> {
        self.packet(Mac::of_group(ip::parse(packet)?.destination), packet)
    }
}

pub fn mac(host: &Host, interface: &str) -> Mac {
    host.link(interface).unwrap().mac.unwrap()
}

/// What a datagram has besides the usual.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub dscp: IpDscp,
    pub ecn: IpEcn,
    /// IPv4's DF, which in IPv6 every packet implies.
    pub whole: bool,
    /// Sixteen bytes of options, or of extension headers.
    pub options: bool,
}

/// A UDP datagram of either family. In IPv4 it has no checksum and no identification.
pub fn datagram(family: Family, from: Ipv4Addr, to: SocketAddrV4, payload: &[u8], shape: Shape) -> Vec<u8> {
    if family == Family::V4 {
        return udp(from, to, payload, |header| {
            (header.dscp, header.ecn, header.dont_fragment) = (shape.dscp, shape.ecn, shape.whole);
            let options = [&[0x94, 4, 0, 0][..], &[1; 11], &[0]].concat();
            header.options = if shape.options { options.as_slice().try_into().unwrap() } else { Default::default() };
        });
    }
    let (source, destination) = (in_family(family, from), in_family(family, *to.ip()));
    let plain =
        ip::packet(source, destination, IpNumber::UDP, &ip::udp(source, destination, [4000, to.port()], payload));
    let class = shape.dscp.value() << 2 | shape.ecn.value();
    let padding = [IpNumber::IPV6_HEADER_HOP_BY_HOP, IpNumber::IPV6_DESTINATION_OPTIONS]
        .map(|kind| (kind, &[1, 4, 0, 0, 0, 0][..]));
    ipv6::assemble(
        &ip::View { ttl: 16, class, ..ip::parse(&plain).unwrap() },
        if shape.options { &padding } else { &[] },
    )
}

/// An IPv4 datagram with no checksum and no identification, unless `adjust` gives it one.
pub fn udp(from: Ipv4Addr, to: SocketAddrV4, payload: &[u8], adjust: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let mut header = Ipv4Header::new(0, 16, IpNumber::UDP, from.octets(), to.ip().octets()).unwrap();
    header.dont_fragment = false;
    adjust(&mut header);
    let udp = UdpHeader::without_ipv4_checksum(4000, to.port(), payload.len()).unwrap();
    ipv4::assemble(header, &[&udp.to_bytes(), payload].concat())
}

pub fn header(packet: &[u8]) -> Ipv4Header {
    ipv4::parse(packet).unwrap().header().to_header()
}

/// The packets of a capture that have this protocol, each with the address of its frame.
pub fn captured(capture: &Capture, protocol: IpNumber) -> Vec<(Mac, Vec<u8>)> {
    let frames = capture.frames();
    let packets = frames.iter().map(|frame| &frame.bytes).filter(|bytes| match bytes[12..14] {
        [8, 0] => bytes[23] == protocol.0,
        [0x86, 0xdd] => bytes[20] == protocol.0,
        _ => false,
    });
    packets.map(|bytes| (Mac(bytes[..6].try_into().unwrap()), bytes[14..].to_vec())).collect()
}

pub fn control_frames(capture: &Capture) -> Vec<Frame> {
    capture.frames().iter().filter_map(|frame| Frame::parse(&frame.bytes).ok()?).collect()
}

pub fn node_security() -> Security {
    Security { spi: NODE_SPI, algorithm: Algorithm::HmacSha256, key: NODE_KEY.to_vec().into() }
}

pub fn peer_security() -> Security {
    Security { spi: PEER_SPI, algorithm: Algorithm::HmacSha256, key: PEER_KEY.to_vec().into() }
}

pub fn now() -> Timestamp {
    Timestamp::from_unix(SystemTime::UNIX_EPOCH.elapsed().unwrap())
}

/// A request of node `number` of agent 1. In IPv6 it has an address of its own on the link of an agent at `care_of`.
pub fn request(site: &Site, number: u8, care_of: Ipv4Addr) -> Request {
    let agent = care_of.octets()[3];
    let own = if agent < 100 { Ipv4Addr::new(198, 18, agent, 200) } else { care_of };
    let [home_address, home_agent, care_of, own] =
        [Ipv4Addr::new(198, 18, 1, number), Ipv4Addr::new(198, 18, 0, 1), care_of, own]
            .map(|written| in_family(site.lab.family, written));
    let (flags, own_address) = (Flags::REVERSE_TUNNEL, own.is_ipv6().then_some(own));
    Request { flags, lifetime: 120, home_address, home_agent, care_of, id: now(), sequence: 0, own_address }
}

pub fn signed(request: &Request, extensions: &Extensions) -> Vec<u8> {
    request.emit(extensions, Some(&node_security()))
}

/// A host that plays a mobile node frame by frame.
pub struct Puppet {
    pub injector: Injector,
    pub capture: Capture,
    pub agent: (IpAddr, Mac),
    /// Its address, if it is on the backbone.
    remote: Option<IpAddr>,
    _host: Host,
}

impl Puppet {
    /// On an agent's link.
    pub fn at(site: &Site, agent: &Agent) -> Result<Self> {
        let host = Host::new("puppet")?;
        site.lab.cable(&host, "eth0")?.plug(&agent.router.link)?;
        Self::on(host, agent, "eth1", Ipv4Addr::new(198, 18, agent.router.number, 1), None)
    }

    /// On the source's host, from where it speaks straight to its home agent.
    pub fn remote(site: &Site, agent: &Agent) -> Result<Self> {
        Self::on(site.source.clone(), agent, "eth0", agent.router.address, Some(in_family(site.lab.family, SOURCE)))
    }

    fn on(host: Host, agent: &Agent, interface: &str, address: Ipv4Addr, remote: Option<IpAddr>) -> Result<Self> {
        agent.daemon.status()?;
        let agent = (in_family(agent.daemon.family, address), mac(&agent.router.host, interface));
        let (injector, capture) = (Injector::on(&host, "eth0")?, Capture::arriving(&host, "eth0")?);
        Ok(Self { injector, capture, agent, remote, _host: host })
    }

    pub fn send(&self, from: IpAddr, message: Vec<u8>, ttl: u8) -> Result<()> {
        let from = (self.remote.unwrap_or(from), 4000);
        let binding = Packet::binding(&message).ok().filter(|_| self.remote.is_some());
        let packet = binding.unwrap_or(Packet::udp(from, (self.agent.0, PORT), message));
        self.injector.packet(self.agent.1, &Packet { ttl, ..packet }.emit())
    }

    pub fn replies(&self) -> Vec<Reply> {
        let reply = |frame: Frame| match frame.content {
            Content::Ip(Packet { payload: Payload::Udp { data, .. }, .. }) => Some(Reply::parse(&data).ok()?.0),
            Content::Ip(Packet { payload: Payload::Mobility(Mobility::Binding(envelope)), .. }) => {
                Some(Reply::parse(&envelope.emit()).ok()?.0)
            }
            _ => None,
        };
        control_frames(&self.capture).into_iter().filter_map(reply).collect()
    }

    /// Sends a request and returns the code of its reply.
    #[track_caller]
    pub fn register(&self, message: Vec<u8>, ttl: u8) -> Result<Code> {
        let (request, seen) = (Request::parse(&message)?.0, self.replies().len());
        self.send(request.own_address.unwrap_or(request.home_address), message, ttl)?;
        let is_its_own = |reply: &Reply| reply.id.fraction() == request.id.fraction();
        wait_for("a reply comes", || Ok(self.replies().into_iter().skip(seen).find(is_its_own).map(|reply| reply.code)))
    }
}
