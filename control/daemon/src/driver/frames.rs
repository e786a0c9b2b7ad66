//! The state machine's frames on links with and without an Ethernet header.
//!
//! The state machine knows only Ethernet. To it, a point-to-point link is one with two hosts at fixed addresses.

use std::borrow::Cow;
use std::io;

use etherparse::Ethernet2Header;
use roamcast_abi::Interface;
use roamcast_linux::netlink::Link;
use roamcast_linux::packet_socket::{PacketSocket, Received};
use roamcast_wire::link::{Content, Frame};
use roamcast_wire::{Mac, ip};

pub(super) fn ethernet(destination: Mac, source: Mac, packet: &[u8]) -> Vec<u8> {
    let ether_type = ip::family(packet).ether_type();
    [&Ethernet2Header { destination: destination.0, source: source.0, ether_type }.to_bytes(), packet].concat()
}

/// What a packet socket has put into `buffer`, as a frame.
pub(super) fn received<'a>(buffer: &'a [u8], received: &Received) -> Cow<'a, [u8]> {
    let bytes = &buffer[..received.len];
    if received.is_point_to_point {
        ethernet(Mac(Interface::NEAR_END), Mac(Interface::FAR_END), bytes).into()
    } else {
        bytes.into()
    }
}

pub(super) fn send(socket: &PacketSocket, link: &Link, frame: Frame) -> io::Result<()> {
    match frame.content {
        _ if !link.is_point_to_point => socket.send(link.ifindex, &frame.emit()),
        Content::Ip(packet) => {
            send_packet(socket, link, frame.destination, &packet.without_link_level_address().emit())
        }
        Content::Arp(_) => Ok(()),
    }
}

pub(super) fn send_packet(socket: &PacketSocket, link: &Link, destination: Mac, packet: &[u8]) -> io::Result<()> {
    match link.mac {
        Some(source) => socket.send(link.ifindex, &ethernet(destination, source, packet)),
        None => socket.send_as(link.ifindex, ip::family(packet).ether_type().0, packet),
    }
}
