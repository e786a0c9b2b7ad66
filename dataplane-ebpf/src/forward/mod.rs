//! The second step: where a datagram goes.

mod multicast;
mod path;
mod record;
mod rpf;
mod unicast;

use roamcast_abi::Reason;

use crate::parse::{Frame, Packet};
use crate::verdict::{Delivery, Stop};

/// Fills in `delivery`.
#[inline(always)]
pub fn decide<F: Frame>(frame: &F, packet: &Packet, delivery: &mut Delivery) -> Result<(), Stop> {
    if !packet.header.is_multicast() && !packet.ethernet.destination.is_group() {
        match unicast::decide(frame, packet, delivery) {
            // It may be for the broadcast address of the sender's home link.
            Err(stop) if stop == Stop::drop(Reason::UnknownNode) && packet.is_tunnelled() => {}
            decided => return decided,
        }
    }
    multicast::decide(frame, packet, delivery)
}
