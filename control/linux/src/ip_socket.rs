//! Non-blocking UDP and raw sockets of either family, which choose their source and learn their destination.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, sockopt};
use roamcast_wire::{Family, ip, nd};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::packet_socket::enlarge_receive_buffer;

const RECEIVE_BUFFER: usize = 8 << 20;
/// Instructions of classic BPF.
const LOAD_BYTE: u16 = 0x30;
const IF_EQUAL: u16 = 0x15;
const RETURN: u16 = 0x06;

#[derive(Debug)]
pub struct IpSocket(Socket);

#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub len: usize,
    pub from: SocketAddr,
    pub to: IpAddr,
    pub ifindex: u32,
    /// The traffic class, in IPv6.
    pub class: u8,
}

/// An error that the network reported for a datagram sent earlier.
#[derive(Clone, Copy, Debug)]
pub struct IcmpError {
    pub to: IpAddr,
    pub error: Errno,
    /// The path MTU, if the error is `EMSGSIZE`.
    pub mtu: u32,
}

impl IpSocket {
    /// Opens a UDP socket on every address; port zero takes a free port.
    pub fn udp(family: Family, port: u16) -> io::Result<Self> {
        let socket = Self::open(family, Type::DGRAM, Protocol::UDP)?;
        if family == Family::V6 {
            socket.0.set_only_v6(true)?;
        }
        socket.0.bind(&SocketAddr::from((family.unspecified(), port)).into())?;
        Ok(socket)
    }

    /// Sends whole packets of any protocol, and receives the tunnel packets that reach the stack, reassembled.
    /// IPv6's come without their headers.
    pub fn tunnels(family: Family) -> io::Result<Self> {
        let socket = Self::open(family, Type::RAW, Protocol::from(i32::from(ip::tunnel_protocol(family).0)))?;
        match family {
            Family::V4 => socket.0.set_header_included_v4(true)?,
            Family::V6 => socket.0.set_header_included_v6(true)?,
        }
        Ok(socket)
    }

    /// Receives nothing but ICMP errors. The kernel takes an ICMPv6 error about a later fragment for one about the
    /// protocol "fragment header", and learns a path MTU from it only if a socket has that protocol.
    pub fn fragment_errors(family: Family) -> io::Result<Self> {
        Self::discarding(family, libc::IPPROTO_FRAGMENT)
    }

    /// Receives nothing. The kernel answers a packet with an ICMP error if no socket has its protocol.
    pub fn pim(family: Family) -> io::Result<Self> {
        Self::discarding(family, libc::IPPROTO_PIM)
    }

    fn discarding(family: Family, protocol: libc::c_int) -> io::Result<Self> {
        let socket = Self::open(family, Type::RAW, Protocol::from(protocol))?;
        socket.0.attach_filter(&[SockFilter::new(RETURN, 0, 0, 0)])?;
        Ok(socket)
    }

    /// Sends neighbour discovery, and receives router advertisements, those from this host included.
    pub fn router_advertisements() -> io::Result<Self> {
        let socket = Self::open(Family::V6, Type::RAW, Protocol::ICMPV6)?;
        socket::setsockopt(&socket.0, sockopt::Ipv6RecvErr, &false)?;
        socket.0.set_multicast_hops_v6(u8::MAX.into())?;
        socket.0.attach_filter(&[
            SockFilter::new(LOAD_BYTE, 0, 0, 0),
            SockFilter::new(IF_EQUAL, 0, 1, nd::ROUTER_ADVERTISEMENT.into()),
            SockFilter::new(RETURN, 0, 0, u32::MAX),
            SockFilter::new(RETURN, 0, 0, 0),
        ])?;
        Ok(socket)
    }

    /// Binds the socket to one device, such as a VRF's, or with `None` to any device outside a VRF.
    pub fn bind_to(&self, ifindex: Option<u32>) -> io::Result<()> {
        self.0.bind_device_by_index_v4(ifindex.and_then(std::num::NonZeroU32::new))
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.0.local_addr()?.as_socket().map_or(0, |address| address.port()))
    }

    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let (mut buffers, mut control) = ([IoSliceMut::new(buffer)], [0; 128]);
        let message = socket::recvmsg(self.0.as_raw_fd(), &mut buffers, Some(&mut control), MsgFlags::empty())?;
        let mut arrival = None;
        let mut class = 0;
        for control in message.cmsgs()? {
            match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    arrival = Some((info.ipi_addr.s_addr.to_ne_bytes().into(), info.ipi_ifindex.cast_unsigned()));
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    arrival = Some((info.ipi6_addr.s6_addr.into(), info.ipi6_ifindex))
                }
                ControlMessageOwned::Ipv6TClass(own) => class = own as u8,
                _ => {}
            }
        }
        let (from, (to, ifindex)) = message.address.and_then(plain).zip(arrival).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Received { len: message.bytes, from, to, ifindex, class })
    }

    pub fn receive_error(&self) -> io::Result<IcmpError> {
        let mut control = [0; 256];
        let message = socket::recvmsg(self.0.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE)?;
        let error = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => Some(error),
            _ => None,
        });
        let (to, error) = message.address.and_then(plain).zip(error).ok_or(io::ErrorKind::InvalidData)?;
        Ok(IcmpError { to: to.ip(), error: Errno::from_raw(error.ee_errno.cast_signed()), mtu: error.ee_info })
    }

    /// With `ifindex` zero, the routes choose the interface.
    pub fn send(&self, from: IpAddr, ifindex: u32, to: SocketAddr, data: &[u8]) -> io::Result<()> {
        let to = SockaddrStorage::from(to);
        let send = |info: ControlMessage<'_>| {
            let send =
                || socket::sendmsg(self.0.as_raw_fd(), &[IoSlice::new(data)], &[info], MsgFlags::empty(), Some(&to));
            // The first failure may only be the report of an earlier datagram's ICMP error.
            send().or_else(|_| send())
        };
        match from {
            IpAddr::V4(from) => send(ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                ipi_ifindex: ifindex.cast_signed(),
                ipi_spec_dst: address(from),
                ipi_addr: address(Ipv4Addr::UNSPECIFIED),
            })),
            IpAddr::V6(from) => send(ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: from.octets() },
                ipi6_ifindex: ifindex,
            })),
        }?;
        Ok(())
    }

    fn open(family: Family, kind: Type, protocol: Protocol) -> io::Result<Self> {
        let socket = Socket::new(family.pick(Domain::IPV4, Domain::IPV6), kind.nonblocking(), Some(protocol))?;
        if family == Family::V4 {
            socket::setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            socket::setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?;
        } else {
            socket::setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            socket::setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?;
            socket::setsockopt(&socket, sockopt::Ipv6RecvTClass, &true)?;
        }
        enlarge_receive_buffer(&socket, RECEIVE_BUFFER)?;
        Ok(Self(socket))
    }
}

/// Adopts a socket that another process has opened in the same way.
impl From<OwnedFd> for IpSocket {
    fn from(socket: OwnedFd) -> Self {
        Self(socket.into())
    }
}

impl AsFd for IpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Joins one source of a group, on the interface that the routes choose.
pub fn join_source(socket: &impl AsRawFd, group: IpAddr, source: IpAddr) -> io::Result<()> {
    set_source(socket, libc::MCAST_JOIN_SOURCE_GROUP, group, source)
}

/// Makes a socket that has joined a group on that interface ignore one source.
pub fn block_source(socket: &impl AsRawFd, group: IpAddr, source: IpAddr) -> io::Result<()> {
    set_source(socket, libc::MCAST_BLOCK_SOURCE, group, source)
}

#[expect(unsafe_code, reason = "socket options that no crate wraps")]
fn set_source(socket: &impl AsRawFd, option: libc::c_int, group: IpAddr, source: IpAddr) -> io::Result<()> {
    let [gsr_group, gsr_source] = [group, source].map(|address| {
        let mut storage = socket2::SockAddr::from(SocketAddr::new(address, 0)).as_storage();
        // SAFETY: that is the type which the storage wraps.
        unsafe { *storage.view_as::<libc::sockaddr_storage>() }
    });
    let request = libc::group_source_req { gsr_interface: 0, gsr_group, gsr_source };
    let value = (&raw const request).cast();
    let len = size_of_val(&request) as libc::socklen_t;
    let level = Family::of(group).pick(libc::IPPROTO_IP, libc::IPPROTO_IPV6);
    // SAFETY: the options take one `group_source_req`.
    crate::check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, len) }).map(drop)
}

fn plain(address: SockaddrStorage) -> Option<SocketAddr> {
    address.as_sockaddr_in().map(|v4| SocketAddr::from(*v4)).or(address.as_sockaddr_in6().map(|v6| (*v6).into()))
}

fn address(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) }
}
