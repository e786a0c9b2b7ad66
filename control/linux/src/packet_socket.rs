//! Whole frames, on any interface of the namespace.
#![expect(unsafe_code, reason = "socket addresses and options that no crate wraps")]

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::libc;
use nix::sys::socket::{self, LinkAddr, MsgFlags, SockaddrLike};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::netlink::POINT_TO_POINT;

pub const IPV4: u16 = libc::ETH_P_IP as u16;
pub const IPV6: u16 = libc::ETH_P_IPV6 as u16;
pub const ARP: u16 = libc::ETH_P_ARP as u16;
/// Every frame in both directions, before TC sees it.
pub const ALL: u16 = libc::ETH_P_ALL as u16;
/// Receive nothing.
pub const NONE: u16 = 0;

#[derive(Debug)]
pub struct PacketSocket(Socket);

#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub len: usize,
    pub ifindex: u32,
    /// The frame is for another host, or for a VLAN that has no device here.
    pub overheard: bool,
    pub outgoing: bool,
    /// The frame has no link-level header.
    pub is_point_to_point: bool,
}

impl PacketSocket {
    /// Receives one EtherType on the interface `ifindex`, or with zero on all.
    pub fn open(ether_type: u16, ifindex: u32, filter: &[SockFilter]) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        if !filter.is_empty() {
            socket.attach_filter(filter)?;
        }
        socket::bind(socket.as_raw_fd(), &address(ether_type, ifindex)?)?;
        Ok(Self(socket))
    }

    pub fn socket(&self) -> &Socket {
        &self.0
    }

    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let mut buffers = [IoSliceMut::new(buffer)];
        let message = socket::recvmsg::<LinkAddr>(self.0.as_raw_fd(), &mut buffers, None, MsgFlags::empty())?;
        let from = message.address.ok_or(io::ErrorKind::InvalidData)?;
        let overheard = from.pkttype() == libc::PACKET_OTHERHOST;
        let outgoing = from.pkttype() == libc::PACKET_OUTGOING;
        let is_point_to_point = POINT_TO_POINT.contains(&from.hatype());
        Ok(Received { len: message.bytes, ifindex: from.ifindex() as u32, overheard, outgoing, is_point_to_point })
    }

    pub fn send(&self, ifindex: u32, frame: &[u8]) -> io::Result<()> {
        let ether_type = frame.get(12..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u16::from_be_bytes(*bytes));
        self.send_as(ifindex, ether_type, frame)
    }

    /// Sends with an explicit EtherType, on an interface whose frames have no header to hold one.
    pub fn send_as(&self, ifindex: u32, ether_type: u16, frame: &[u8]) -> io::Result<()> {
        socket::sendto(self.0.as_raw_fd(), frame, &address(ether_type, ifindex)?, MsgFlags::empty())?;
        Ok(())
    }

    /// Spares the kernel a clone of each frame that the host sends.
    pub fn ignore_outgoing(&self) -> io::Result<()> {
        self.set_option(libc::PACKET_IGNORE_OUTGOING, &1_i32)
    }

    fn set_option<T>(&self, option: libc::c_int, value: &T) -> io::Result<()> {
        let value = std::ptr::from_ref(value).cast();
        let len = size_of::<T>() as libc::socklen_t;
        // SAFETY: the kernel reads no more than `len` bytes.
        crate::check(unsafe { libc::setsockopt(self.0.as_raw_fd(), libc::SOL_PACKET, option, value, len) }).map(drop)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Sets a receive buffer beyond `net.core.rmem_max` if privileged, and up to it if not.
pub fn enlarge_receive_buffer(socket: &impl AsFd, bytes: usize) -> io::Result<()> {
    let forced = socket::setsockopt(socket, socket::sockopt::RcvBufForce, &bytes);
    Ok(forced.or_else(|_| socket::setsockopt(socket, socket::sockopt::RcvBuf, &bytes))?)
}

fn address(ether_type: u16, ifindex: u32) -> io::Result<LinkAddr> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ether_type.to_be(),
        sll_ifindex: ifindex.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the pointer is to a whole `sockaddr_ll`.
    unsafe { LinkAddr::from_raw((&raw const address).cast(), None) }.ok_or(io::ErrorKind::InvalidInput.into())
}
