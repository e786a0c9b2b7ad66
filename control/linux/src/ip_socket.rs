//! Non-blocking UDP and raw IPv4 sockets that choose their source and learn their destination.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::libc;
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use crate::packet_socket::enlarge_receive_buffer;

const RECEIVE_BUFFER: usize = 8 << 20;

#[derive(Debug)]
pub struct IpSocket(Socket);

#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub len: usize,
    pub from: SocketAddrV4,
    pub to: Ipv4Addr,
    pub ifindex: u32,
}

/// An error that the network reported for a datagram sent earlier.
#[derive(Clone, Copy, Debug)]
pub struct Bounce {
    pub to: Ipv4Addr,
    pub error: nix::errno::Errno,
}

impl IpSocket {
    /// On every address; port zero takes a free one.
    pub fn udp(port: u16) -> io::Result<Self> {
        let socket = Self::open(Type::DGRAM, Protocol::UDP)?;
        socket.0.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())?;
        Ok(socket)
    }

    /// Receives the IP-in-IP packets that reach the stack, reassembled, and sends whole packets of any protocol.
    pub fn ip_in_ip() -> io::Result<Self> {
        let socket = Self::open(Type::RAW, Protocol::from(libc::IPPROTO_IPIP))?;
        socket.0.set_header_included_v4(true)?;
        Ok(socket)
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.0.local_addr()?.as_socket().map_or(0, |address| address.port()))
    }

    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let (mut buffers, mut control) = ([IoSliceMut::new(buffer)], [0; 64]);
        let message =
            socket::recvmsg::<SockaddrIn>(self.0.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::empty())?;
        let info = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(info),
            _ => None,
        });
        let (from, info) = message.address.zip(info).ok_or(io::ErrorKind::InvalidData)?;
        let to = Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes());
        Ok(Received { len: message.bytes, from: from.into(), to, ifindex: info.ipi_ifindex.cast_unsigned() })
    }

    pub fn receive_bounce(&self) -> io::Result<Bounce> {
        let mut control = [0; 256];
        let message =
            socket::recvmsg::<SockaddrIn>(self.0.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
        let error = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4RecvErr(error, _) => {
                Some(nix::errno::Errno::from_raw(error.ee_errno.cast_signed()))
            }
            _ => None,
        });
        let (to, error) = message.address.zip(error).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Bounce { to: to.ip(), error })
    }

    /// With `ifindex` zero, the routes choose the interface.
    pub fn send(&self, from: Ipv4Addr, ifindex: u32, to: SocketAddrV4, data: &[u8]) -> io::Result<()> {
        let info = libc::in_pktinfo {
            ipi_ifindex: ifindex.cast_signed(),
            ipi_spec_dst: address(from),
            ipi_addr: address(Ipv4Addr::UNSPECIFIED),
        };
        let (control, to) = ([ControlMessage::Ipv4PacketInfo(&info)], SockaddrIn::from(to));
        let send =
            || socket::sendmsg(self.0.as_raw_fd(), &[IoSlice::new(data)], &control, MsgFlags::empty(), Some(&to));
        // The first failure may only be the news of an earlier datagram's bounce.
        send().or_else(|_| send())?;
        Ok(())
    }

    fn open(kind: Type, protocol: Protocol) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, kind.nonblocking(), Some(protocol))?;
        socket::setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        socket::setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
        enlarge_receive_buffer(&socket, RECEIVE_BUFFER)?;
        Ok(Self(socket))
    }
}

impl AsFd for IpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Makes a socket that has joined a group on its default interface ignore one source.
#[expect(unsafe_code, reason = "a socket option that no crate wraps")]
pub fn block_source(socket: &impl AsRawFd, group: Ipv4Addr, source: Ipv4Addr) -> io::Result<()> {
    let request = libc::ip_mreq_source {
        imr_multiaddr: address(group),
        imr_interface: address(Ipv4Addr::UNSPECIFIED),
        imr_sourceaddr: address(source),
    };
    let (value, len) = ((&raw const request).cast(), size_of_val(&request) as libc::socklen_t);
    // SAFETY: the option takes one `ip_mreq_source`.
    crate::check(unsafe { libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_IP, libc::IP_BLOCK_SOURCE, value, len) })
        .map(drop)
}

fn address(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) }
}
