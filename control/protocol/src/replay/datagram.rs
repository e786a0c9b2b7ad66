//! A datagram that is kept for a replay.

use std::net::IpAddr;

use roamcast_wire::ip;

use crate::Time;

const UDP: u8 = 17;
/// About what a kept datagram takes besides its own bytes.
const OVERHEAD: usize = 96;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub(crate) source: IpAddr,
    pub(crate) group: IpAddr,
    pub(crate) mark: Mark,
    pub(crate) packet: Box<[u8]>,
}

/// When a datagram arrived, and the digest of all in it that no hop changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub at: Time,
    pub digest: u32,
    /// IPv4's identification and flags, or zero. An agent that fragments a datagram may change them.
    pub identification: u32,
}

impl Datagram {
    /// `None` unless `packet` is an IP packet.
    pub fn new(at: Time, packet: Box<[u8]>) -> Option<Self> {
        let view = ip::parse(&packet).ok()?;
        let mut digest = crc32fast::Hasher::new();
        let identification =
            if view.source.is_ipv4() { u32::from_be_bytes(*packet.get(4..)?.first_chunk()?) } else { 0 };
        match view.payload.split_at_checked(8).filter(|_| view.protocol.0 == UDP && !view.is_fragment) {
            // One path may have completed the checksum, and another not yet.
            Some((header, data)) => [&header[..6], data].into_iter().for_each(|bytes| digest.update(bytes)),
            None => digest.update(view.payload),
        }
        let mark = Mark { at, digest: digest.finalize(), identification };
        Some(Self { source: view.source, group: view.destination, mark, packet })
    }

    /// The bytes that count against `limits.history`.
    pub(crate) fn size(&self) -> usize {
        self.packet.len() + OVERHEAD
    }
}
