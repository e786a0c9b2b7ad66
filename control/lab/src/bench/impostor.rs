//! Plays other agents towards a real daemon, with real messages.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use roamcast_linux::packet_socket::enlarge_receive_buffer;
use roamcast_wire::auth::{Algorithm, Between, Security};
use roamcast_wire::extension::Extensions;
use roamcast_wire::peer::{Body, Message, Record};
use roamcast_wire::registration::{Code, Flags, Request};
use roamcast_wire::{Memberships, PORT, SourceFilter, Timestamp};

use crate::site::{NODE_KEY, NODE_SPI, PEER_KEY, PEER_SPI};
use crate::topology::Host;
use crate::worker::{POLL, Worker};

pub(super) const AGENT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
/// Longer than any run.
pub(super) const LIFETIME: u16 = 300;

pub(super) fn now() -> Timestamp {
    Timestamp::from_unix(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub(super) fn nth(first: Ipv4Addr, n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(first.to_bits() + n)
}

pub(super) fn peer_security() -> Security {
    Security { spi: PEER_SPI, algorithm: Algorithm::HmacSha256, key: PEER_KEY.to_vec().into() }
}

fn node_security() -> Security {
    Security { spi: NODE_SPI, key: NODE_KEY.to_vec().into(), ..peer_security() }
}

pub(super) fn request(home_address: Ipv4Addr, home_agent: Ipv4Addr, care_of: Ipv4Addr, group: Ipv4Addr) -> Vec<u8> {
    let request =
        Request { flags: Flags::REVERSE_TUNNEL, lifetime: LIFETIME, home_address, home_agent, care_of, id: now() };
    let groups = Some(Memberships::from([(group.into(), SourceFilter::ANY)]));
    let mut message = request.emit(&Extensions { groups, ..Extensions::default() });
    node_security().sign(Between::MobileHome, &mut message);
    message
}

pub(super) fn subscription(from: Ipv4Addr, groups: impl Iterator<Item = Ipv4Addr>) -> Vec<u8> {
    let subscribe = |group: Ipv4Addr| Record::Subscribe {
        group: group.into(),
        filter: SourceFilter::ANY,
        forward: true,
        callback: true,
        lifetime: LIFETIME,
    };
    from_peer(from, now(), Body::Update(groups.map(subscribe).collect()))
}

/// Acknowledges the agent's updates to `address`, and accepts every registration that it relays there.
pub(super) fn answer(host: &Host, address: Ipv4Addr) -> Result<Worker> {
    let (socket, mut buffer) = (open(host, (address, PORT).into(), POLL)?, [0; 2048]);
    Ok(Worker::spawn(None, move || {
        let Ok((len, from)) = socket.recv_from(&mut buffer) else { return true };
        if let Ok((Message { id, body: Body::Update(_), .. }, _)) = Message::parse(&buffer[..len]) {
            let _ = socket.send_to(&from_peer(address, id, Body::Ack), from);
        } else if let Ok((request, _)) = Request::parse(&buffer[..len]) {
            let mut reply = request.reply(Code::ACCEPTED).emit(&Extensions::default());
            node_security().sign(Between::MobileHome, &mut reply);
            peer_security().sign(Between::ForeignHome, &mut reply);
            let _ = socket.send_to(&reply, from);
        }
        true
    }))
}

pub(super) fn open(host: &Host, address: SocketAddr, timeout: Duration) -> Result<UdpSocket> {
    let socket = host.enter(|| Ok(UdpSocket::bind(address)?))?;
    socket.set_read_timeout(Some(timeout))?;
    enlarge_receive_buffer(&socket, 8 << 20)?;
    Ok(socket)
}

fn from_peer(from: Ipv4Addr, id: Timestamp, body: Body) -> Vec<u8> {
    Message { from: from.into(), to: AGENT.into(), incarnation: Timestamp(1), id, body }.emit(&peer_security())
}
