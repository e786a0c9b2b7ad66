//! Plays other agents towards a real daemon, with real messages.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use roamcast_linux::packet_socket::enlarge_receive_buffer;
use roamcast_wire::auth::{Algorithm, Between, Security};
use roamcast_wire::extension::Extensions;
use roamcast_wire::peer::{Body, Message, Record};
use roamcast_wire::registration::{Code, Flags, Request};
use roamcast_wire::{Family, Memberships, PORT, SourceFilter, Timestamp};

use super::network::AGENT;
use crate::plan::{in_family, nth};
use crate::site::{NODE_KEY, NODE_SPI, PEER_KEY, PEER_SPI};
use crate::topology::Host;
use crate::worker::{POLL, Worker};

/// Longer than any test bed lives.
pub(super) const LIFETIME: u16 = 300;

pub(super) fn now() -> Timestamp {
    Timestamp::from_unix(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

pub(super) fn peer_security() -> Security {
    Security { spi: PEER_SPI, algorithm: Algorithm::HmacSha256, key: PEER_KEY.to_vec().into() }
}

fn node_security() -> Security {
    Security { spi: NODE_SPI, key: NODE_KEY.to_vec().into(), ..peer_security() }
}

pub(super) fn request(home_address: IpAddr, home_agent: IpAddr, care_of: IpAddr, group: IpAddr) -> Vec<u8> {
    let flags = Flags::REVERSE_TUNNEL;
    let own_address = care_of.is_ipv6().then(|| nth(care_of, 1 << 16));
    let request =
        Request { flags, lifetime: LIFETIME, home_address, home_agent, care_of, id: now(), sequence: 0, own_address };
    let groups = Some(Memberships::from([(group, SourceFilter::ANY)]));
    request.emit(&Extensions { groups, ..Extensions::default() }, Some(&node_security()))
}

/// A node at home that wants a second's replay of the group.
pub(super) fn replay_request(home_address: IpAddr, group: IpAddr) -> Vec<u8> {
    let home_agent = in_family(Family::of(group), AGENT);
    let own_address = group.is_ipv6().then_some(home_address);
    let (flags, lifetime, sequence) = (Flags::empty(), 0, 0);
    let request =
        Request { flags, lifetime, home_address, home_agent, care_of: home_address, id: now(), sequence, own_address };
    let groups = Some(Memberships::from([(group, SourceFilter::ANY)]));
    let extensions = Extensions { groups, replay: Some(Duration::from_secs(1)), ..Extensions::default() };
    request.emit(&extensions, Some(&node_security()))
}

pub(super) fn subscription(from: IpAddr, groups: impl Iterator<Item = IpAddr>) -> Vec<u8> {
    let subscribe = |group: IpAddr| Record::Subscribe {
        group,
        filter: SourceFilter::ANY,
        forward: true,
        callback: true,
        for_site: false,
        lifetime: LIFETIME,
    };
    from_peer(from, now(), Body::Update(groups.map(subscribe).collect()))
}

/// Acknowledges the agent's updates to `address`, and accepts every registration that it relays there.
pub(super) fn answer(host: &Host, address: IpAddr) -> Result<Worker> {
    let socket = open(host, (address, PORT).into(), POLL)?;
    let mut buffer = [0; 2048];
    Ok(Worker::spawn(None, move || {
        let Ok((len, from)) = socket.recv_from(&mut buffer) else { return true };
        if let Ok((Message { id, body: Body::Update(_), .. }, _)) = Message::parse(&buffer[..len]) {
            let _ = socket.send_to(&from_peer(address, id, Body::Ack), from);
        } else if let Ok((request, _)) = Request::parse(&buffer[..len]) {
            let mut reply = request.reply(Code::ACCEPTED).emit(&Extensions::default(), Some(&node_security()));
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

fn from_peer(from: IpAddr, id: Timestamp, body: Body) -> Vec<u8> {
    Message { from, to: in_family(Family::of(from), AGENT), incarnation: Timestamp(1), id, body }.emit(&peer_security())
}
