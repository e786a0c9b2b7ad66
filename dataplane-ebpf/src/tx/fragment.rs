//! Cuts a copy that is too big for its hop.
//!
//! The first fragment is as short as it can be, and the others are full. That is an ordinary way to cut, and lets
//! roamcast at the far end reassemble the packet without copying more than the short one.

use aya_ebpf::programs::{TcContext, XdpContext};
use roamcast_abi::{Address, FirstFragment, Hop};

use super::ip::{self, encap};
use super::offload;
use crate::parse::ethernet::ETHERNET;
use crate::parse::ip::{IP, Ip, tunnel};
use crate::parse::scratch;
use crate::parse::scratch::{MAX_PACKET, copy_words};
use crate::parse::{self, Frame};
use crate::{hash, maps, sync};

/// What each fragment has besides the headers of the whole packet: IPv6's fragment header.
const EXTRA: u32 = parse::ip::fragment::HEADERS - IP as u32;

/// How one packet is cut. Offsets are in its frame.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Cut {
    /// The IP header that is fragmented. Any tunnel header before it is repeated in each fragment.
    pub header_at: u32,
    pub payload_at: u32,
    /// Non-zero if that header is a tunnel's that roamcast has written, and not the datagram's own.
    pub is_own_header: u32,
    pub id: u32,
    pub count: u32,
    payload_len: u32,
    /// The most payload that a fragment has.
    step: u32,
}

/// One fragment's share of the payload.
pub struct Piece {
    pub offset: u32,
    pub len: u32,
    pub has_more: bool,
}

impl Cut {
    /// For the copy to the hop at `index`. `None` if it must stay whole. The identification is yet to be set.
    #[inline(always)]
    pub fn of(datagram: &Ip, index: u32, hop: &Hop, node: &Address) -> Option<Self> {
        if !ip::fragment::is_allowed(datagram, hop, node) {
            return None;
        }
        let headroom = encap::headroom(hop, node);
        let repeated = if tunnel::fragments_inside(index, hop.overhead.into()) { hop.overhead.into() } else { 0 };
        let is_own_header = headroom > repeated;
        let headers = repeated + if is_own_header { IP } else { datagram.header_len() } as u32;
        let payload_len = headroom + datagram.total_len() - headers;
        let step = hop.mtu.saturating_sub(headers + EXTRA) & !7;
        (step != 0).then(|| Self {
            header_at: ETHERNET as u32 + repeated,
            payload_at: ETHERNET as u32 + headers,
            is_own_header: is_own_header.into(),
            id: 0,
            count: payload_len.div_ceil(step),
            payload_len,
            step,
        })
    }

    #[inline(always)]
    fn piece(&self, nth: u32) -> Piece {
        let rest = self.payload_len - (self.count - 1) * self.step;
        let first_len = ((rest + 7) & !7).max(FirstFragment::MIN_LEN).min(self.step);
        let end = first_len + nth * self.step;
        let offset = end.saturating_sub(self.step);
        Piece { offset, len: end.min(self.payload_len) - offset, has_more: nth + 1 < self.count }
    }

    #[inline(always)]
    fn frame_len(&self) -> u32 {
        self.payload_at + self.payload_len
    }
}

/// Counts a packet of `len` bytes as fragmented, and gives it an identification. All CPUs share a hop's counter, so
/// that none comes again too soon, and each hop's starts at a secret value (RFC 7739 §5.3).
#[inline(always)]
pub fn next_id(hop: u32, len: u32) -> Option<u32> {
    maps::fragment_counters()?.fragmented.add(len);
    let start = hash::mix(hash::mix(maps::settings().seed, hop.into()), maps::settings().seed) >> 32;
    Some(sync::add(maps::fragment_id(hop)?, 1).wrapping_add(start) as u32)
}

/// Cuts a frame of the whole packet down to one fragment.
#[inline(always)]
pub fn trim(ctx: &XdpContext, cut: &Cut, nth: u32) -> Option<()> {
    let scratch = scratch::buffers()?;
    let piece = cut.piece(nth);
    ctx.read(0, scratch.headers.slice(0, cut.payload_at)?)?;
    ip::fragment::write(scratch, cut, &piece)?;
    ctx.set_len(cut.payload_at + piece.offset + piece.len)?;
    ctx.grow_front(EXTRA.wrapping_sub(piece.offset) as i32)?;
    ctx.write(0, scratch.headers.slice(0, cut.payload_at + EXTRA)?)
}

/// TC has one buffer for all copies. This saves the whole packet, whose datagram is at `offset`, for [`rebuild`] and
/// [`restore`].
#[inline(always)]
pub fn save(ctx: &TcContext, cut: &Cut, offset: u32) -> Option<()> {
    offload::complete_checksum(ctx, offset as usize)?;
    ctx.read(0, scratch::buffers()?.packet.slice(0, cut.frame_len())?)
}

/// Fills the buffer with one fragment of the saved packet.
#[inline(always)]
pub fn rebuild(ctx: &TcContext, cut: &Cut, nth: u32) -> Option<()> {
    type Start = [u64; parse::HEADERS as usize / 8];
    let scratch = scratch::buffers()?;
    let piece = cut.piece(nth);
    copy_words(scratch.packet.at::<Start>(0)?, scratch.headers.at(0)?);
    ip::fragment::write(scratch, cut, &piece)?;
    let payload_at = cut.payload_at + EXTRA;
    resize(ctx, payload_at + piece.len)?;
    ctx.write(0, scratch.headers.slice(0, payload_at)?)?;
    ctx.write(payload_at, scratch.packet.slice(cut.payload_at + piece.offset, piece.len)?)
}

#[inline(always)]
pub fn restore(ctx: &TcContext, cut: &Cut) -> Option<()> {
    resize(ctx, cut.frame_len())?;
    ctx.write(0, scratch::buffers()?.packet.slice(0, cut.frame_len())?)
}

/// Changes the length of a buffer that is about to be overwritten. It does so at the front, since the kernel refuses
/// to move the end of a tunnel packet. Removing the transport header also clears the record of a pending checksum.
#[inline(always)]
fn resize(ctx: &TcContext, len: u32) -> Option<()> {
    /// The most that the helper adds or removes.
    const STEP: i32 = 4095;
    let steps = (0..MAX_PACKET.div_ceil(STEP as usize)).take_while(|_| Frame::len(ctx) != len);
    steps.map(|_| len.wrapping_sub(Frame::len(ctx)) as i32).try_for_each(|by| ctx.grow_front(by.clamp(-STEP, STEP)))
}
