//! IPv6's fragments, as reassembly sees them (RFC 8200 §4.5).

use super::{IP, Ip, next};
use crate::parse::Frame;
use crate::parse::reassembly::Fragment;
use crate::{hash, maps};

/// The bytes before a fragment's payload.
pub const HEADERS: u32 = size_of::<Headers>() as u32;

/// The IP header, and the fragment header right behind it.
#[repr(C)]
pub struct Headers {
    pub ip: Ip,
    pub protocol: u8,
    reserved: u8,
    offset_and_more: u16,
    id: u32,
}

impl Headers {
    const MORE: u32 = 1;

    /// Makes these the headers of a fragment of a tunnel packet.
    #[inline(always)]
    pub fn set(&mut self, id: u32, offset: u32, len: u32, has_more: bool) {
        self.ip.protocol = next::FRAGMENT;
        self.ip.set_total_len(HEADERS + len);
        self.protocol = Ip::IN_IP;
        self.reserved = 0;
        self.offset_and_more = ((offset | u32::from(has_more)) as u16).to_be();
        self.id = id.to_be();
    }

    #[inline(always)]
    fn offset(&self) -> u32 {
        u32::from(u16::from_be(self.offset_and_more)) & !7
    }

    #[inline(always)]
    fn has_more(&self) -> bool {
        u32::from(u16::from_be(self.offset_and_more)) & Self::MORE != 0
    }
}

/// `None` for one that is malformed, which the kernel can deal with.
#[inline(always)]
pub fn read<F: Frame>(frame: &F, offset: usize, tunnel: u32) -> Option<Fragment> {
    let headers = frame.at::<Headers>(offset)?;
    let len = headers.ip.total_len().saturating_sub(HEADERS);
    let has_more = headers.has_more();
    if len == 0 || has_more && len % 8 != 0 {
        return None;
    }
    let mut flow = hash::mix(maps::settings().seed, tunnel.into());
    for address in [headers.ip.source(), headers.ip.destination()] {
        let [a, b, c, d] = address.words().map(u64::from);
        flow = hash::mix(hash::mix(flow, a << 32 | b), c << 32 | d);
    }
    Some(Fragment {
        flow,
        id: u32::from_be(headers.id),
        offset: headers.offset(),
        len,
        has_more,
        tos: headers.ip.tos(),
    })
}

/// Makes a fragment's headers cover the `len` bytes before its payload too. Returns their new length, which leaves
/// out the fragment header if the packet is then whole.
#[inline(always)]
pub fn extend(headers: &mut Headers, len: u32) -> Option<u32> {
    let payload_len = u32::from(u16::try_from(headers.ip.total_len() - IP as u32 + len).ok()?) - (HEADERS - IP as u32);
    let offset = headers.offset() - len;
    if offset == 0 && !headers.has_more() {
        headers.ip.protocol = headers.protocol;
        headers.ip.set_total_len(IP as u32 + payload_len);
        return Some(IP as u32);
    }
    headers.set(u32::from_be(headers.id), offset, payload_len, headers.has_more());
    Some(HEADERS)
}
