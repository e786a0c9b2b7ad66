//! Identifies a datagram by what no hop changes.
//!
//! That leaves out the TTL, the TOS byte, the options and the header checksum. It also leaves out
//! the UDP and TCP checksums, which one path may have completed and another not yet.

use crate::compiler::opaque;
use crate::hash::{FACTOR, mix};
use crate::parse::ip::{IP, Ip};
use crate::parse::{Bounds, Bytes, Frame, Identity, protocol};
use crate::{exported, maps};

const WORD: usize = size_of::<Word>();
const BLOCK: usize = 8 * WORD;
/// Enough for a jumbo frame. Beyond it, only the length tells datagrams apart.
const MAX_BLOCKS: usize = 144;
/// Two words of a TCP header, and its checksum.
const TO_TCP_URGENT: usize = 18;

exported! {
    /// Of the datagram at `offset`.
    pub fn fingerprint [roamcast_xdp_fingerprint, roamcast_tc_fingerprint] (frame, offset: u32) -> u64 {
        frame.expose(frame.len());
        compute(frame, offset as usize & 0x7f).unwrap_or_default()
    }
}

#[inline(always)]
fn compute<F: Frame>(frame: &F, offset: usize) -> Option<u64> {
    let header = frame.at::<Ip>(offset)?;
    let len = header.total_len();
    let Identity { fragment, protocol, has_transport_header, header_len } = header.identity(frame, offset);
    let bounds = Bounds::of(frame);
    let mut left = (len as usize).saturating_sub(header_len);
    let mut hash = mix(maps::settings().seed, u64::from(fragment) << 32 | u64::from(protocol) << 24 | left as u64);
    hash = mix_all(hash, bounds.after(bounded(offset)).at::<Addresses>(Ip::ADDRESSES)?);

    // This stays a word behind what is next, so that the last bytes can be read with those before them.
    let mut rest = bounds.after(bounded(offset + header_len - WORD));
    let mut skipped = header_len;
    if protocol == protocol::UDP && has_transport_header && left >= WORD {
        // The shift pushes out the checksum.
        hash = mix(hash, u64::from_le(rest.at::<Word>(WORD)?.0) << 16);
        rest = rest.after(WORD);
        left -= WORD;
        skipped += WORD;
    } else if protocol == protocol::TCP && has_transport_header && left >= TO_TCP_URGENT {
        hash = mix_all(hash, rest.at::<[Word; 2]>(WORD)?);
        rest = rest.after(TO_TCP_URGENT);
        left -= TO_TCP_URGENT;
        skipped += TO_TCP_URGENT;
    }

    if left >= BLOCK {
        hash = whole_blocks(frame, hash, offset + skipped, left / BLOCK);
        rest = Bounds::of(frame).after(bounded(offset + skipped + left - left % BLOCK - WORD));
    }
    hash = mix_next::<4>(hash, &mut rest, left)?;
    hash = mix_next::<2>(hash, &mut rest, left)?;
    hash = mix_next::<1>(hash, &mut rest, left)?;
    if left % WORD != 0 {
        hash = mix(hash, u64::from_le(rest.after(left % WORD).at::<Word>(0)?.0) >> (64 - 8 * (left % WORD)));
    }
    // One more product, so that the top bits are as good as random even if only the last word varies.
    Some(hash.wrapping_mul(FACTOR))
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
fn mix_next<const N: usize>(hash: u64, rest: &mut Bounds, left: usize) -> Option<u64> {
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
