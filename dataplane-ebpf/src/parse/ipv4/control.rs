//! The IPv4 packets that are the controller's.

use roamcast_abi::{Interface, MOBILE_IP_PORT, Role};

use crate::address::same;
use crate::maps;
use crate::parse::ethernet::{ETHERNET, Ethernet};
use crate::parse::{Frame, Packet, protocol};

const ICMP: u8 = 1;
const IGMP: u8 = 2;
const PIM: u8 = 103;
const ARP: u16 = 0x0806_u16.to_be();

/// Membership, routing, agent discovery and registration speak of one link.
#[inline(always)]
pub fn is_for_link<F: Frame>(frame: &F, packet: &Packet) -> bool {
    match packet.header.protocol {
        IGMP => true,
        PIM => packet.header.is_link_local(),
        ICMP if !packet.is_tunnelled() && packet.ethernet.destination.is_group() => {
            matches!(frame.at::<[u8; 2]>(packet.payload_offset()), Some([9 | 10, _]))
        }
        protocol::UDP => is_registration(frame, packet),
        _ => false,
    }
}

/// A visitor's request to this agent, which its reverse tunnel must not carry home (RFC 5944 §3.6.1.1).
#[inline(always)]
fn is_registration<F: Frame>(frame: &F, packet: &Packet) -> bool {
    const MOBILITY_AGENTS: [u8; 4] = [224, 0, 0, 11];
    const PORT: [u8; 2] = MOBILE_IP_PORT.to_be_bytes();
    let to = packet.header.destination();
    packet.is_on(Role::LINK)
        && !packet.is_tunnelled()
        && (same(to, MOBILITY_AGENTS) || same(to, [u8::MAX; 4]) || same(to, maps::own_address().v4()))
        && frame.at::<[u8; 4]>(packet.payload_offset()).is_some_and(|ports| [ports[2], ports[3]] == PORT)
}

/// None: the kernel knows UDP.
#[inline(always)]
pub fn is_unknown_to_kernel<F: Frame>(_: &F, _: &Packet) -> bool {
    false
}

/// The controller must see an agent's reply or advertisement on the interface that it came by.
#[inline(always)]
pub fn is_from_agent<F: Frame>(frame: &F, packet: &Packet) -> bool {
    let Some(start) = frame.at::<[u8; 2]>(packet.payload_offset()) else { return false };
    !packet.is_tunnelled()
        && match packet.header.protocol {
            protocol::UDP => u16::from_be_bytes(*start) == MOBILE_IP_PORT,
            ICMP => start[0] == 9,
            _ => false,
        }
}

/// Whether the frame is an ARP broadcast that the kernel would answer with the home address of a node that is away.
#[inline(always)]
pub fn is_muted_arp<F: Frame>(frame: &F, interface: &Interface) -> bool {
    const TARGET_ADDRESS: usize = ETHERNET + 24;
    if interface.flags & Interface::MUTE_ARP == 0 {
        return false;
    }
    let Some(ethernet) = frame.at::<Ethernet>(0) else { return false };
    ethernet.kind == ARP
        && ethernet.destination.is_group()
        && frame.at::<[u8; 4]>(TARGET_ADDRESS).is_some_and(|target| same(*target, maps::settings().address.v4()))
}
