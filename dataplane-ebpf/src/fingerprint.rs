//! Identifies a datagram by what no hop changes.
//!
//! That leaves out the TTL, the TOS byte, the options and the header checksum. It also leaves out
//! the UDP and TCP checksums, which one path may have completed and another not yet.

use core::hint::black_box;
use core::num::NonZeroU64;

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::frame::{Bytes, Frame, Headers};
use crate::headers::protocol;
use crate::ip::Ip;
use crate::maps;

const BLOCK: usize = 64;
/// Enough for a jumbo frame. Beyond it, only the length tells datagrams apart.
const MAX_BLOCKS: usize = 144;

/// The part of an IP header that counts.
pub struct Identity<const WORDS: usize> {
    pub addresses: [u64; WORDS],
    /// What tells it from other fragments, if that is in the header.
    pub fragment: u32,
    pub protocol: u8,
    pub has_transport_header: bool,
    pub header_len: usize,
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn roamcast_xdp_fingerprint(ctx: *mut xdp_md, offset: u32) -> u64 {
    of(&XdpContext::new(ctx), offset)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn roamcast_tc_fingerprint(skb: *mut __sk_buff, offset: u32) -> u64 {
    of(&TcContext::new(skb), offset)
}

#[inline(always)]
fn of<F: Frame>(frame: &F, offset: u32) -> u64 {
    frame.expose(frame.len());
    let offset = offset as usize & 0x7f;
    let Some(header) = frame.at::<Ip>(offset) else { return 1 };
    compute(frame, frame, header.identity(frame, offset), offset, header.total_len(), bounded)
        .map_or(1, NonZeroU64::get)
}

/// Of the plain UDP datagram of `len` bytes at a constant `offset`, whose header this is.
#[inline(always)]
pub fn of_udp(ctx: &XdpContext, header: &Ip, offset: usize, len: u32) -> NonZeroU64 {
    compute(ctx, &Headers::of(ctx), header.plain_identity(protocol::UDP), offset, len, |constant| constant)
        .unwrap_or(NonZeroU64::MIN)
}

/// Never zero, as a sighting that was never written has. `start` views the same frame, and `bound` lets the verifier
/// accept an offset near the header.
#[inline(always)]
fn compute<F: Frame, const WORDS: usize>(
    frame: &F,
    start: &impl Bytes,
    Identity { addresses, fragment, protocol, has_transport_header, header_len }: Identity<WORDS>,
    offset: usize,
    len: u32,
    bound: impl Fn(usize) -> usize,
) -> Option<NonZeroU64> {
    let mut left = (len as usize).saturating_sub(header_len);
    let mut hash = maps::settings().seed;
    for word in &addresses {
        hash = mix(hash, *word);
    }
    hash = mix(hash, (left as u64) << 40 | u64::from(protocol) << 32 | u64::from(fragment));

    let mut offset = offset + header_len;
    // The whole words up to and including the one that holds a checksum, and that word's other bytes.
    let (words, kept) = match protocol {
        protocol::UDP if has_transport_header && left >= 8 => (1, u64::from_be(!0xffff)),
        protocol::TCP if has_transport_header && left >= 24 => (3, u64::from_be(u64::MAX >> 16)),
        _ => (0, 0),
    };
    if words != 0 {
        hash = each_word(start, hash, bound(offset), words - 1);
        hash = mix(hash, start.at::<Word>(offset + 8 * (words - 1))?.0 & kept);
        (offset, left) = (offset + 8 * words, left - 8 * words);
    }

    let end = offset + left;
    hash = if left < BLOCK {
        each_word(start, hash, bound(offset), black_box(left / 8))
    } else {
        let hash = whole_blocks(frame, hash, offset, left / BLOCK);
        each_word(frame, hash, bounded(end - left % BLOCK), left % BLOCK / 8)
    };
    // The last bytes are read with those before them, so that no padding after them is.
    if left % 8 != 0 {
        hash = mix(hash, u64::from_le(frame.at::<Word>(bounded(end - 8))?.0) >> (64 - 8 * (left % 8)));
    }
    Some(NonZeroU64::MIN | hash)
}

#[inline(never)]
fn whole_blocks<F: Frame>(frame: &F, hash: u64, offset: usize, blocks: usize) -> u64 {
    let offset = bounded(offset);
    // Several chains, so that some multiply while others wait.
    let mut chains = [hash, !hash, hash.rotate_left(21), hash.rotate_left(42)];
    for index in 0..MAX_BLOCKS {
        if index == blocks {
            break;
        }
        let Some(block) = frame.at::<[Word; BLOCK / 8]>(offset + index * BLOCK) else { break };
        for (at, word) in block.iter().enumerate() {
            chains[at % 4] = mix(chains[at % 4], word.0);
        }
    }
    chains.into_iter().fold(0, mix)
}

/// Hashes fewer words than a block has.
#[inline(always)]
fn each_word(frame: &impl Bytes, mut hash: u64, offset: usize, words: usize) -> u64 {
    for index in 0..words.min(BLOCK / 8) {
        let Some(word) = frame.at::<Word>(offset + 8 * index) else { break };
        hash = mix(hash, word.0);
    }
    hash
}

/// The same offset within any jumbo frame, in a form whose bounds the verifier sees.
#[inline(always)]
fn bounded(offset: usize) -> usize {
    black_box(offset) & 0x3fff
}

/// Eight bytes of a packet. BPF loads them in one step wherever they lie.
#[repr(C)]
#[derive(Clone, Copy)]
struct Word(u64);

/// One-to-one in each argument, so that datagrams which differ in a single word never collide.
#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 29
}
