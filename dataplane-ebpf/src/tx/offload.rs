//! Completes a checksum that the sender left to a device which the frame never passed, as between network namespaces.
//!
//! TC keeps that debt on record, and a whole copy takes it along. XDP has no such record, and no device can pay it
//! for fragments.

use crate::exported;
use crate::parse::checksum::{self, fold};
use crate::parse::ip::{IP, Ip};
use crate::parse::scratch;
use crate::parse::scratch::MAX_PACKET;
use crate::parse::{Frame, protocol};

/// For the datagram at `offset`, or the one inside if it is wrapped for a node.
///
/// A pending checksum holds the pseudo-header's sum. One complete checksum in 65,536 looks the same, and comes out
/// as it was.
#[inline(always)]
pub fn complete_checksum<F: Frame>(frame: &F, offset: usize) -> Option<()> {
    let offset = offset & 0x7f;
    let is_wrapped = frame.at::<Ip>(offset).is_some_and(|header| header.protocol == Ip::IN_IP && !header.is_fragment());
    let offset = offset + if is_wrapped { IP } else { 0 };
    let Some(header) = frame.at::<Ip>(offset).filter(|header| !header.is_fragment()) else { return Some(()) };
    let field = match header.protocol {
        protocol::UDP => 6,
        protocol::TCP => 16,
        _ => return Some(()),
    };
    let start = offset + header.header_len();
    let len = header.total_len().wrapping_sub(header.header_len() as u32);
    let pending = fold(header.pseudo_header_sum(header.protocol, len as u16));
    if frame.at::<u16>(start + field).is_none_or(|checksum| *checksum != pending) {
        return Some(());
    }
    (fill_in(frame, start as u32, len, field as u32) != 0).then_some(())
}

exported! {
    fn fill_in [roamcast_xdp_checksum, roamcast_tc_checksum] (frame, start: u32, len: u32, field: u32) -> u32 {
        sum_of(frame, start, len).and_then(|sum| {
            // UDP takes zero for no checksum.
            let checksum = if sum == u16::MAX { sum } else { !sum };
            frame.write(start + field, &checksum.to_ne_bytes())
        }).is_some().into()
    }
}

#[inline(always)]
fn sum_of<F: Frame>(frame: &F, start: u32, len: u32) -> Option<u16> {
    const BLOCK: u32 = 512;
    let packet = &mut scratch::buffers()?.packet;
    frame.read(start, packet.slice(0, len)?)?;
    *packet.at(len)? = [0_u8; BLOCK as usize];
    let mut sum = 0;
    for block in (0..MAX_PACKET as u32 / BLOCK).take_while(|block| block * BLOCK < len) {
        sum = checksum::add(sum, packet.at::<[u8; BLOCK as usize]>(block * BLOCK)?);
    }
    Some(fold(sum.into()))
}
