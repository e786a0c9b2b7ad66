//! The matches that `iptables-nft` leaves to iptables' own modules. The offsets are those of their `xt_` structures.

use super::bits::{self, Byte};
use super::packet::{Packet, State};

/// `None` if the match could go either way.
pub fn matches(packet: &Packet<'_>, name: &str, revision: u32, info: &[u8]) -> Option<bool> {
    let byte = |offset: usize| info.get(offset).copied();
    let half = |offset: usize| Some(u16::from_ne_bytes(*info.get(offset..)?.first_chunk()?));
    let word = |offset: usize| Some(u32::from_ne_bytes(*info.get(offset..)?.first_chunk()?));
    let has_port = |port: &[Byte], first: usize, last: usize| {
        bits::is_within(port, &half(first)?.to_be_bytes(), &half(last)?.to_be_bytes())
    };
    let (source, destination) = packet.start.split_at(2);
    match (name, revision) {
        ("comment" | "limit", _) => Some(true),
        ("udp", _) => bits::all([
            bits::invert(has_port(source, 0, 2), byte(8)? & 1 != 0),
            bits::invert(has_port(destination, 4, 6), byte(8)? & 2 != 0),
        ]),
        ("multiport", 1) => {
            let ports: &[&[Byte]] = match byte(0)? {
                0 => &[source],
                1 => &[destination],
                _ => &[source, destination],
            };
            // An entry that is marked as the start of a range ends at the next one.
            let entry = |index: usize| {
                let last = index + usize::from(byte(32 + index)? != 0);
                bits::any(ports.iter().map(|port| has_port(port, 2 + 2 * index, 2 + 2 * last)))
            };
            bits::invert(bits::any((0..usize::from(byte(1)?)).map(entry)), byte(47)? != 0)
        }
        ("state", _) => Some(word(0)? & packet.state as u32 != 0),
        ("conntrack", 2 | 3) => {
            const BY_STATE: u16 = 1;
            const STATE_ALIAS: u16 = 1 << 13;
            // Its bits for translated addresses come before that for untracked packets.
            let state = if let State::Untracked = packet.state { 1 << 8 } else { packet.state as u16 };
            let flags = half(146)? & !STATE_ALIAS;
            let by_state = bits::invert(Some(half(150)? & state != 0), half(148)? & BY_STATE != 0);
            bits::all([if flags & BY_STATE != 0 { by_state } else { Some(true) }, (flags == BY_STATE).then_some(true)])
        }
        ("icmp6", _) => bits::invert(bits::is_within(source, info.get(..2)?, &[byte(0)?, byte(2)?]), byte(3)? != 0),
        ("pkttype", _) => bits::invert(Some(word(0)? == u32::from(packet.packet_type())), word(4)? != 0),
        _ => None,
    }
}
