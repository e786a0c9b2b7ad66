//! The IPv6 packets that are the controller's.

use roamcast_abi::Interface;

use super::{IP, next};
use crate::parse::ethernet::ETHERNET;
use crate::parse::{Frame, Packet};

/// Membership, routing and neighbour discovery speak of one link, as does all from a link-local address.
#[inline(always)]
pub fn is_for_link<F: Frame>(frame: &F, packet: &Packet) -> bool {
    match (packet.header.protocol, frame.at::<[u8; 9]>(packet.payload_offset())) {
        (next::HOP_BY_HOP, Some([next::ICMP, 0, .., 130..=132 | 143])) => true,
        _ if packet.is_tunnelled() => false,
        (next::ICMP, Some([133..=137, ..])) => true,
        _ => !packet.header.has_routable_source(),
    }
}

/// Mobile IPv6's headers, which a kernel without it would answer with errors.
#[inline(always)]
pub fn is_unknown_to_kernel<F: Frame>(frame: &F, packet: &Packet) -> bool {
    const HOME_ADDRESS: u8 = 201;
    matches!(
        (packet.header.protocol, frame.at::<[u8; 7]>(ETHERNET + IP)),
        (next::MOBILITY, _)
            | (next::ROUTING | next::DESTINATION_OPTIONS, Some([next::MOBILITY, ..]))
            | (next::DESTINATION_OPTIONS, Some([_, 2, .., HOME_ADDRESS]))
    )
}

/// None that is for the home address and is not caught above.
#[inline(always)]
pub fn is_from_agent<F: Frame>(_: &F, _: &Packet) -> bool {
    false
}

/// None: the kernel answers a solicitation only on the interface that has the address.
#[inline(always)]
pub fn is_muted_arp<F: Frame>(_: &F, _: &Interface) -> bool {
    false
}
