//! The socket by which a [`super::rival`] is heard, probed and answered.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use roamcast_abi::OWN_MARK;
use roamcast_linux::packet_socket::{self, PacketSocket};
use roamcast_wire::link::Frame;
use roamcast_wire::{Family, Mac};

use crate::filter;

/// Frames read at once, before the fence is renewed.
const READ_BUDGET: usize = 64;

#[derive(Clone, Copy)]
pub(crate) struct Uplink {
    pub ifindex: u32,
    /// Its link-level address, and the address that it sends neighbour discovery from.
    pub own: Option<(Mac, IpAddr)>,
}

pub(super) struct NeighbourSocket {
    pub ifindex: u32,
    socket: PacketSocket,
}

impl NeighbourSocket {
    pub fn open(family: Family, ifindex: u32) -> io::Result<Self> {
        let socket = match family {
            Family::V4 => PacketSocket::open(packet_socket::ARP, ifindex, &[]),
            Family::V6 => PacketSocket::open(packet_socket::ALL, ifindex, &filter::neighbour_discovery()),
        }?;
        socket.ignore_outgoing()?;
        socket.socket().set_nonblocking(true)?;
        socket.socket().set_mark(OWN_MARK)?;
        Ok(Self { ifindex, socket })
    }

    /// Waits at most this long for frames.
    pub fn receive(&self, patience: Duration) -> Vec<Frame> {
        let _ = ppoll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], Some(patience.into()), None);
        let mut buffer = [0; 256];
        let read = |_| {
            let received = self.socket.receive(&mut buffer).ok()?;
            Some(Frame::parse(&buffer[..received.len]).ok().flatten().filter(|_| !received.overheard))
        };
        (0..READ_BUDGET).map_while(read).flatten().collect()
    }

    pub fn send(&self, frame: &Frame) {
        self.socket.send(self.ifindex, &frame.emit()).unwrap_or_else(|error| log::debug!("on the uplink: {error}"));
    }
}
