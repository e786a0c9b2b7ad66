//! IPv4's fragments, as reassembly sees them (RFC 791).

use super::{IP, Ip};
use crate::parse::Frame;
use crate::parse::reassembly::Fragment;
use crate::{hash, maps};

/// The bytes before a fragment's payload.
pub const HEADERS: u32 = IP as u32;

/// `None` for one that has options or is malformed, which the kernel can deal with.
#[inline(always)]
pub fn read<F: Frame>(frame: &F, offset: usize, tunnel: u32) -> Option<Fragment> {
    let header = frame.at::<Ip>(offset)?;
    let len = header.total_len().wrapping_sub(HEADERS);
    let has_more = header.has_more_fragments();
    if header.header_len() != IP || !header.is_intact() || len == 0 || has_more && len % 8 != 0 {
        return None;
    }
    let [source, destination] = [header.source(), header.destination()].map(u32::from_ne_bytes);
    let flow = hash::mix(maps::settings().seed, u64::from(source) << 32 | u64::from(destination));
    let flow = hash::mix(flow, u64::from(tunnel) << 8 | u64::from(header.protocol));
    Some(Fragment { flow, id: header.id().into(), offset: header.fragment_offset(), len, has_more, tos: header.tos() })
}

/// Makes a fragment's headers cover the `len` bytes before its payload too. Returns their new length.
#[inline(always)]
pub fn extend(header: &mut Ip, len: u32) -> Option<u32> {
    let total_len = u16::try_from(header.total_len() + len).ok()?;
    header.set_total_len(total_len.into());
    header.set_fragment(header.fragment_offset() - len, header.has_more_fragments());
    Some(HEADERS)
}
