//! Joins a short first fragment to the one that follows it.
//!
//! roamcast cuts a packet so that its first fragment is short. The receiver holds those few bytes, and puts them in
//! front of the second. Fragments that were cut otherwise, or that come out of order, go on as they are.

use roamcast_abi::{FirstFragment, FragmentSet, FragmentState, Reason};

use super::ethernet::ETHERNET;
use super::ip::{self, Ip};
use super::scratch::{Scratch, copy_words};
use super::{Frame, HEADERS};
use crate::compiler::opaque;
use crate::parse::scratch;
use crate::verdict::Stop;
use crate::{clock, exported, maps, sync};

/// The ECN field of a packet that has met congestion.
const CE: u8 = 3;
/// `XDP_PACKET_HEADROOM`, less the kernel's `xdp_frame`.
const HEADROOM: u32 = 216;
/// What a join leaves of it, for the longer headers of another tunnel that the datagram may go into.
const SPARE: u32 = 32;

/// What a fragment's headers say of it.
pub struct Fragment {
    /// A hash of what names its packet, but for the identification.
    pub flow: u64,
    pub id: u32,
    pub offset: u32,
    pub len: u32,
    pub has_more: bool,
    pub tos: u8,
}

/// What to do with a fragment.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    Hold,
    /// The same, in the place of one whose rest never came.
    Replace,
    Join,
    Pass,
    Repeated,
    Overlap,
}

/// For the fragment whose IP header is at `offset`. `tunnel` tells apart the ways by which one packet may come.
///
/// If it is joined, the frame then holds both, and may still be a fragment. `Stop::PASS` leaves the frame as it was.
#[inline(always)]
pub fn join<F: Frame>(frame: &F, offset: usize, tunnel: u32) -> Result<(), Stop> {
    Stop::decode(reassemble(frame, offset as u32, tunnel))
}

exported! {
    fn reassemble [roamcast_xdp_reassemble, roamcast_tc_reassemble] (frame, offset: u32, tunnel: u32) -> u32 {
        Stop::encode(receive(frame, offset, tunnel))
    }
}

#[inline(always)]
fn receive<F: Frame>(frame: &F, offset: u32, tunnel: u32) -> Result<(), Stop> {
    let scratch = scratch::buffers().ok_or(Stop::PASS)?;
    let fragment = &mut ip::fragment::read(frame, offset as usize & 0x7f, tunnel).ok_or(Stop::PASS)?;
    if frame.at::<Ip>(ETHERNET).is_some_and(|outermost| outermost.tos() & CE == CE) {
        fragment.tos |= CE;
    }
    let payload_at = offset + ip::fragment::HEADERS;
    if fragment.can_be_held() {
        scratch.first_fragment.fill(0);
        frame.read(payload_at, first_bytes(scratch, fragment.len).ok_or(Stop::PASS)?).ok_or(Stop::PASS)?;
    }
    let index = ((fragment.flow >> 32) as u32).wrapping_add(fragment.id) % FragmentSet::COUNT;
    let FragmentSet { lock, next, entries } = maps::fragment_set(index).ok_or(Stop::PASS)?;
    let now = clock::coarse_ns();
    let mut first = Held::default();
    let step = sync::locked(lock, || {
        let known =
            (0..FragmentSet::WAYS).find(|way| entries[*way].key == fragment.key() && now < entries[*way].expires_ns);
        let way = known.unwrap_or(*next as usize);
        *next = next.wrapping_add(known.is_none().into());
        let entry = &mut entries[opaque(way) % FragmentSet::WAYS];
        first = Held { way: way as u8, tos: entry.tos, len: entry.len };
        if known.is_some() { follow(entry, fragment, scratch, now) } else { begin(entry, fragment, scratch, now) }
    });
    match step {
        Step::Hold => Err(Stop::CONSUMED),
        Step::Replace => {
            Stop::drop(Reason::FragmentLost).count(first.len.into());
            Err(if fragment.can_be_held() { Stop::CONSUMED } else { Stop::PASS })
        }
        Step::Pass => Err(Stop::PASS),
        Step::Repeated => Err(Stop::drop(Reason::FragmentRepeated)),
        Step::Overlap => Err(Stop::drop(Reason::FragmentOverlap)),
        Step::Join if prepend(frame, offset, &first, scratch).is_some() => Ok(()),
        Step::Join if F::IS_TC => Err(Stop::drop(Reason::NoBuffer)),
        Step::Join => {
            // TC can make the room that this frame lacks.
            entries[usize::from(first.way) % FragmentSet::WAYS].state = FragmentState::HELD;
            Err(Stop::PASS)
        }
    }
}

/// What an entry held when its lock was taken.
#[derive(Default)]
struct Held {
    way: u8,
    tos: u8,
    len: u16,
}

impl Fragment {
    #[inline(always)]
    fn key(&self) -> u64 {
        self.flow.wrapping_add(self.id.into())
    }

    #[inline(always)]
    fn can_be_held(&self) -> bool {
        self.has_more && self.len <= FirstFragment::MAX_LEN
    }
}

/// Takes over an entry for the first fragment of a packet to arrive.
#[inline(always)]
fn begin(entry: &mut FirstFragment, fragment: &Fragment, scratch: &Scratch, now: u64) -> Step {
    let was_held = entry.state == FragmentState::HELD;
    let step = if fragment.can_be_held() { hold(entry, fragment, scratch, now) } else { pass(entry, now) };
    entry.key = fragment.key();
    if was_held { Step::Replace } else { step }
}

/// For a later fragment of the entry's packet.
#[inline(always)]
fn follow(entry: &mut FirstFragment, fragment: &Fragment, scratch: &mut Scratch, now: u64) -> Step {
    let start = u32::from(entry.offset);
    let end = start + u32::from(entry.len);
    let is_same = fragment.can_be_held()
        && fragment.offset == start
        && fragment.len == end - start
        && is_equal(&entry.payload, &scratch.first_fragment);
    match entry.state {
        FragmentState::PASSED => Step::Pass,
        FragmentState::OVERLAPPED => Step::Overlap,
        FragmentState::HELD if fragment.offset == end => {
            copy_words(&entry.payload, &mut scratch.first_fragment);
            entry.state = FragmentState::JOINED;
            Step::Join
        }
        _ if fragment.offset == end || is_same => Step::Repeated,
        FragmentState::HELD if fragment.offset < end && fragment.offset + fragment.len > start => {
            entry.state = FragmentState::OVERLAPPED;
            Step::Overlap
        }
        FragmentState::HELD => Step::Pass,
        // The next of a datagram that its sender had fragmented, or a new packet with the same identification.
        _ if fragment.can_be_held() && fragment.offset >= start => hold(entry, fragment, scratch, now),
        _ => pass(entry, now),
    }
}

#[inline(always)]
fn hold(entry: &mut FirstFragment, fragment: &Fragment, scratch: &Scratch, now: u64) -> Step {
    entry.state = FragmentState::HELD;
    entry.expires_ns = now + FirstFragment::LIFETIME_NS;
    entry.offset = fragment.offset as u16;
    entry.len = fragment.len as u16;
    entry.tos = fragment.tos;
    copy_words(&scratch.first_fragment, &mut entry.payload);
    Step::Hold
}

#[inline(always)]
fn pass(entry: &mut FirstFragment, now: u64) -> Step {
    entry.state = FragmentState::PASSED;
    entry.expires_ns = now + FirstFragment::LIFETIME_NS;
    Step::Pass
}

/// Puts the first fragment's payload between the frame's headers and its own payload. A failure changes nothing.
#[inline(always)]
fn prepend<F: Frame>(frame: &F, offset: u32, first: &Held, scratch: &mut Scratch) -> Option<()> {
    let first_len = u32::from(first.len);
    let old_headers = offset + ip::fragment::HEADERS;
    frame.read(0, scratch.headers.slice(0, old_headers)?)?;
    let header = scratch.headers.at::<Ip>(ETHERNET as u32)?;
    if first.tos & CE == CE {
        // RFC 3168 §5.3. From a tunnel's header the mark passes to the datagram.
        header.set_tos(header.tos() | CE);
    }
    let new_headers = offset + ip::fragment::extend(scratch.headers.at(offset)?, first_len)?;
    // TC reads the tunnel's header again if XDP leaves the packet to it.
    #[cfg(not(feature = "ipv6"))]
    {
        let joined_len = scratch.headers.at::<Ip>(offset)?.total_len();
        ip::tunnel::set_inner_len(scratch, offset - ETHERNET as u32, joined_len)?;
    }
    let growth = new_headers + first_len - old_headers;
    if !F::IS_TC && growth > HEADROOM - SPARE || frame.grow_front(growth as i32).is_none() {
        move_back(frame, old_headers, growth, scratch)?;
    }
    frame.write(0, scratch.headers.slice(0, new_headers)?)?;
    frame.write(new_headers, first_bytes(scratch, first_len)?)?;
    frame.expose(HEADERS);
    if let Some(counters) = maps::fragment_counters() {
        counters.reassembled.add(frame.len() - offset);
    }
    Some(())
}

/// Makes more room before the payload than XDP's headroom has, as a small path MTU requires. A veth has little
/// tailroom, and then no headroom is spared. A failure changes nothing.
#[inline(always)]
fn move_back<F: Frame>(frame: &F, payload_at: u32, by: u32, scratch: &mut Scratch) -> Option<()> {
    let len = frame.len();
    let payload = scratch.packet.slice(0, len - payload_at)?;
    frame.read(payload_at, payload)?;
    let has_grown = frame.grow_front(HEADROOM as i32).is_some();
    if frame.set_len(len + by).is_none() {
        frame.grow_front(if has_grown { -(HEADROOM as i32) } else { 0 });
        return None;
    }
    if has_grown && frame.set_len(len + by + SPARE).is_some() {
        frame.grow_front(-(SPARE as i32))?;
    }
    frame.write(payload_at + by, payload)
}

#[inline(always)]
fn first_bytes(scratch: &mut Scratch, len: u32) -> Option<&mut [u8]> {
    let last = opaque(len.wrapping_sub(1) as usize);
    let start = scratch.first_fragment.as_mut_ptr().cast();
    // SAFETY: the bytes lie within the array.
    (last < FirstFragment::MAX_LEN as usize).then(|| unsafe { core::slice::from_raw_parts_mut(start, last + 1) })
}

#[inline(always)]
fn is_equal<const N: usize>(a: &[u64; N], b: &[u64; N]) -> bool {
    // Opaque, or the compiler would load all words first, and keep them on the stack.
    (0..N).fold(0, |difference, at| opaque(difference | (a[at] ^ b[at]) as usize)) == 0
}
