//! Recognises IPv4's tunnel packets: IP-in-IP (RFC 2003) and UDP (RFC 3519).

use roamcast_abi::{Hop, LinkPrefix, MOBILE_IP_PORT, Role};

use super::{IP, Ip};
use crate::maps;
use crate::parse::ethernet::ETHERNET;
use crate::parse::scratch::Scratch;
use crate::parse::{Frame, Packet, protocol};

/// The UDP header and the tunnel data header of RFC 3519 §3.3.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct UdpTunnel {
    source_port: u16,
    destination_port: u16,
    len: u16,
    checksum: u16,
    kind: u8,
    next_header: u8,
    reserved: u16,
}

impl UdpTunnel {
    const DATA: u8 = 4;

    #[inline(always)]
    pub fn new(source_port: u16, destination_port: u16, len: u32) -> Self {
        Self {
            source_port: source_port.to_be(),
            destination_port: destination_port.to_be(),
            len: (len as u16).to_be(),
            checksum: 0,
            kind: Self::DATA,
            next_header: Ip::IN_IP,
            reserved: 0,
        }
    }

    /// Leaves the packet without a checksum.
    #[inline(always)]
    fn set_len(&mut self, len: u32) {
        self.len = (len as u16).to_be();
        self.checksum = 0;
    }

    #[inline(always)]
    fn source_port(&self) -> u16 {
        u16::from_be(self.source_port)
    }

    #[inline(always)]
    fn destination_port(&self) -> u16 {
        u16::from_be(self.destination_port)
    }

    #[inline(always)]
    fn carries_ipv4(&self) -> bool {
        self.kind == Self::DATA && self.next_header == Ip::IN_IP
    }
}

/// For a tunnel packet, the bytes of its headers and the tunnel's hop, which may be `Hop::NONE`.
#[inline(always)]
pub fn recognise<F: Frame>(frame: &F, packet: &Packet) -> Option<(u32, u32)> {
    let outer = &packet.header;
    // The kernel checks options; the controller then sends the packet back in.
    if outer.is_fragment() || outer.header_len() != IP {
        return None;
    }
    let (len, port) = match outer.protocol {
        Ip::IN_IP => (Hop::IP_IN_IP, 0),
        protocol::UDP => {
            let udp = frame.at::<UdpTunnel>(ETHERNET + IP).filter(|udp| udp.carries_ipv4())?;
            let agents =
                if packet.interface.role == Role::ROAMING { udp.source_port() } else { udp.destination_port() };
            (agents == MOBILE_IP_PORT).then_some((Hop::IP_IN_UDP, udp.source_port()))?
        }
        _ => return None,
    };
    let hop = roamcast_tunnel(u32::from_ne_bytes(outer.source()), port.into(), outer.is_multicast().into());
    // A stranger's packet to a group is a datagram like any other.
    (hop != Hop::NONE || !outer.is_multicast()).then_some((len.into(), hop))
}

/// For a fragment of an IP-in-IP packet, the tunnel's hop, which may be `Hop::NONE`.
#[inline(always)]
pub fn recognise_fragment<F: Frame>(_: &F, packet: &Packet) -> Option<u32> {
    let outer = &packet.header;
    (outer.is_fragment() && outer.protocol == Ip::IN_IP && !outer.is_multicast())
        .then(|| roamcast_tunnel(u32::from_ne_bytes(outer.source()), 0, 0))
}

/// Whether a tunnel with `len` bytes of header carries fragments of the datagram, and never is fragmented itself.
/// A NAT lets only first fragments through (RFC 3519 §4.8), and no router reassembles a packet to a group.
#[inline(always)]
pub fn fragments_inside(tunnel: u32, len: u32) -> bool {
    tunnel == Hop::TREE || len == Hop::IP_IN_UDP.into()
}

/// Makes the `tunnel_len` bytes of tunnel header in `scratch` those of a packet with `inner_len` bytes inside.
#[inline(always)]
pub fn set_inner_len(scratch: &mut Scratch, tunnel_len: u32, inner_len: u32) -> Option<()> {
    if tunnel_len != 0 {
        scratch.headers.at::<Ip>(ETHERNET as u32)?.set_total_len(tunnel_len + inner_len);
    }
    if tunnel_len == Hop::IP_IN_UDP.into() {
        scratch.headers.at::<UdpTunnel>((ETHERNET + IP) as u32)?.set_len(tunnel_len - IP as u32 + inner_len);
    }
    Some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn roamcast_tunnel(source: u32, port: u32, is_to_group: u32) -> u32 {
    let source = source.to_ne_bytes();
    match is_to_group {
        0 => maps::tunnel(source, port as u16),
        _ if maps::has_prefix(LinkPrefix::PEERS, source) => Hop::TREE,
        _ => Hop::NONE,
    }
}
