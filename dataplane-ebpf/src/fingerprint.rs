//! Identifies a datagram by what no hop changes.
//!
//! That leaves out the TTL, the TOS byte, the options and the header checksum. It also leaves out
//! the UDP and TCP checksums, which one path may have completed and another not yet.

use core::num::NonZeroU64;

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::compiler::opaque;
use crate::frame::{Bytes, Frame, Headers};
use crate::headers::protocol;
use crate::ip::{IP, Ip};
use crate::maps;

const WORD: usize = size_of::<Word>();
const BLOCK: usize = 8 * WORD;
/// Enough for a jumbo frame. Beyond it, only the length tells datagrams apart.
const MAX_BLOCKS: usize = 144;
/// Two words of a TCP header, and its checksum.
const TO_TCP_URGENT: usize = 18;
const FACTOR: u64 = 0x9e37_79b9_7f4a_7c15;

/// The part of an IP header that counts, besides its addresses.
pub struct Identity {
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
    compute(frame, &Headers::of(frame), header.identity(frame, offset), offset, header.total_len(), bounded)
        .map_or(1, NonZeroU64::get)
}

/// Of the plain UDP datagram of `len` bytes at a constant `offset`, whose header this is.
#[inline(always)]
pub fn of_udp(ctx: &XdpContext, headers: &Headers, header: &Ip, offset: usize, len: u32) -> Option<NonZeroU64> {
    compute(ctx, headers, header.plain_identity(protocol::UDP), offset, len, |constant| constant)
}

/// Never zero, as a sighting that was never written has. `headers` views the same frame, and `bound` lets the verifier
/// accept an offset near the header.
#[inline(always)]
fn compute<F: Frame>(
    frame: &F,
    headers: &Headers,
    Identity { fragment, protocol, has_transport_header, header_len }: Identity,
    offset: usize,
    len: u32,
    bound: impl Fn(usize) -> usize,
) -> Option<NonZeroU64> {
    let mut left = (len as usize).saturating_sub(header_len);
    // The header has a chain of its own, since all that follows a fingerprint waits for its longest.
    let header = mix(maps::settings().seed, u64::from(fragment) << 32 | u64::from(protocol) << 24 | left as u64);
    let header = mix_all(header, headers.after(bound(offset)).at::<Addresses>(Ip::ADDRESSES)?);
    // Opaque, or the compiler would put that chain off until the other has ended.
    let (header, mut hash) = (opaque(header as usize) as u64, maps::settings().seed.rotate_left(32));

    // This stays a word behind what is next, so that the last bytes can be read with those before them.
    let mut rest = headers.after(bound(offset + header_len - WORD));
    let mut skipped = header_len;
    if protocol == protocol::UDP && has_transport_header && left >= WORD {
        // The shift pushes out the checksum.
        hash = mix(hash, u64::from_le(rest.at::<Word>(WORD)?.0) << 16);
        (rest, left, skipped) = (rest.after(WORD), left - WORD, skipped + WORD);
    } else if protocol == protocol::TCP && has_transport_header && left >= TO_TCP_URGENT {
        hash = mix_all(hash, rest.at::<[Word; 2]>(WORD)?);
        (rest, left, skipped) = (rest.after(TO_TCP_URGENT), left - TO_TCP_URGENT, skipped + TO_TCP_URGENT);
    }

    if left >= BLOCK {
        hash = whole_blocks(frame, hash, offset + skipped, left / BLOCK);
        rest = Headers::of(frame).after(bounded(offset + skipped + left - left % BLOCK - WORD));
    }
    hash = mix_next::<4>(hash, &mut rest, left)?;
    hash = mix_next::<2>(hash, &mut rest, left)?;
    hash = mix_next::<1>(hash, &mut rest, left)?;
    if left % WORD != 0 {
        hash = mix(hash, u64::from_le(rest.after(left % WORD).at::<Word>(0)?.0) >> (64 - 8 * (left % WORD)));
    }
    // One more product, so that the top bits are as good as random even if only the last word varies. Opaque, or each
    // step above would go through the place on the stack where the caller keeps the result.
    Some(NonZeroU64::MIN | opaque((hash ^ header).wrapping_mul(FACTOR) as usize) as u64)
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
        let Some(block) = frame.at::<[Word; BLOCK / WORD]>(offset + index * BLOCK) else { break };
        for (at, word) in block.iter().enumerate() {
            chains[at % 4] = mix(chains[at % 4], word.0);
        }
    }
    chains.into_iter().fold(0, mix)
}

/// Hashes the next `N` words, if their size is among the bits of `left`.
#[inline(always)]
fn mix_next<const N: usize>(hash: u64, rest: &mut Headers, left: usize) -> Option<u64> {
    if left & (N * WORD) == 0 {
        return Some(hash);
    }
    let hash = mix_all(hash, rest.at::<[Word; N]>(WORD)?);
    *rest = rest.after(N * WORD);
    Some(hash)
}

#[inline(always)]
fn mix_all<const N: usize>(hash: u64, words: &[Word; N]) -> u64 {
    // By index, since the compiler does not unroll a loop over pointers.
    (0..N).fold(hash, |hash, index| mix(hash, words[index].0))
}

/// The same offset within any jumbo frame, in a form whose bounds the verifier sees.
#[inline(always)]
fn bounded(offset: usize) -> usize {
    opaque(offset) & 0x3fff
}

type Addresses = [Word; (IP - Ip::ADDRESSES) / WORD];

/// Eight bytes of a packet. BPF loads them in one step wherever they lie.
#[repr(C)]
#[derive(Clone, Copy)]
struct Word(u64);

/// One-to-one in each argument, so that datagrams which differ in a single word never collide.
#[inline(always)]
fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(FACTOR);
    product ^ product >> 29
}
