//! Packets that no socket would make, and the contents of captures.

use std::net::UdpSocket;
use std::time::SystemTime;

use etherparse::{IpNumber, Ipv4Header, UdpHeader};
use roamcast_lab::site::{NODE_KEY, NODE_SPI, PEER_KEY, PEER_SPI};
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::auth::{Algorithm, Between, Security};
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::registration::{Code, Flags, Reply, Request};
use roamcast_wire::{Mac, PORT, Timestamp, ipv4};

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
        self.frame(&[&to.0[..], &self.mac.0, &[8, 0], packet].concat())
    }

    pub fn multicast(&self, packet: &[u8]) -> Result<()> {
        self.packet(Mac::of_group(header(packet).destination.into()), packet)
    }
}

pub fn mac(host: &Host, interface: &str) -> Mac {
    host.link(interface).unwrap().mac.unwrap()
}

/// A UDP datagram with no checksum and no identification, unless `adjust` gives it one.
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

/// The IPv4 packets of a capture that have this protocol, each with the address of its frame.
pub fn captured(capture: &Capture, protocol: IpNumber) -> Vec<(Mac, Vec<u8>)> {
    let frames = capture.frames();
    let packets =
        frames.iter().map(|frame| &frame.bytes).filter(|bytes| bytes[12..14] == [8, 0] && bytes[23] == protocol.0);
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

/// A request of node `number` of agent 1.
pub fn request(number: u8, care_of: Ipv4Addr) -> Request {
    let (home_address, home_agent) = (Ipv4Addr::new(198, 18, 1, number), Ipv4Addr::new(198, 18, 0, 1));
    Request { flags: Flags::REVERSE_TUNNEL, lifetime: 120, home_address, home_agent, care_of, id: now() }
}

pub fn signed(request: &Request, extensions: &Extensions) -> Vec<u8> {
    let mut message = request.emit(extensions);
    node_security().sign(Between::MobileHome, &mut message);
    message
}

/// Sends a request to agent 1 and returns the next reply.
pub fn register(socket: &UdpSocket, message: &[u8]) -> Result<Reply> {
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    socket.send_to(message, (Ipv4Addr::new(198, 18, 0, 1), PORT))?;
    let mut buffer = [0; 1500];
    let len = socket.recv(&mut buffer)?;
    Ok(Reply::parse(&buffer[..len])?.0)
}

/// A host on a foreign link that plays a mobile node frame by frame.
pub struct Puppet {
    pub injector: Injector,
    pub capture: Capture,
    pub agent: (Ipv4Addr, Mac),
    _host: Host,
}

impl Puppet {
    pub fn at(site: &Site, agent: &Agent) -> Result<Self> {
        let host = Host::new("puppet")?;
        site.lab.cable(&host, "eth0")?.plug(&agent.router.link)?;
        agent.daemon.status()?;
        let agent = (Ipv4Addr::new(198, 18, agent.router.number, 1), mac(&agent.router.host, "eth1"));
        Ok(Self {
            injector: Injector::on(&host, "eth0")?,
            capture: Capture::arriving(&host, "eth0")?,
            agent,
            _host: host,
        })
    }

    pub fn send(&self, from: Ipv4Addr, message: Vec<u8>, ttl: u8) -> Result<()> {
        let packet = Packet {
            ttl,
            ..Packet::udp(SocketAddrV4::new(from, 4000), SocketAddrV4::new(self.agent.0, PORT), message)
        };
        self.injector.packet(self.agent.1, &packet.emit())
    }

    /// Sends a request and returns the code of its reply.
    #[track_caller]
    pub fn register(&self, message: Vec<u8>, ttl: u8) -> Result<Code> {
        let (request, seen) = (Request::parse(&message)?.0, control_frames(&self.capture).len());
        self.send(request.home_address, message, ttl)?;
        wait_for("a reply comes", || {
            Ok(control_frames(&self.capture).into_iter().skip(seen).find_map(|frame| match frame.content {
                Content::Ip(Packet { payload: Payload::Udp { data, .. }, .. }) => Some(Reply::parse(&data).ok()?.0)
                    .filter(|reply| reply.id.fraction() == request.id.fraction())
                    .map(|reply| reply.code),
                _ => None,
            }))
        })
    }
}
