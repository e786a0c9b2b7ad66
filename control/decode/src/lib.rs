//! The mobility, membership and tunnel packets of a capture file. It needs no key, and so verifies no authenticator.
#![forbid(unsafe_code)]

mod capture;
mod entry;
mod error;
mod fields;
mod framing;
mod kind;
mod packet;

use std::io::Read;

use capture::Capture;
pub use entry::Entry;
pub use error::Error;
use framing::Framing;
pub use kind::Protocol;
pub use packet::Packet;

/// Reads a frame at a time. An error is the last item.
pub struct Decoder<'a> {
    capture: Option<Capture<'a>>,
    /// The first unknown link type, and how many frames had any.
    skipped: Option<(u32, u64)>,
}

impl<'a> Decoder<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self, Error> {
        Ok(Self { capture: Some(Capture::open(input)?), skipped: None })
    }

    fn next_entry(&mut self) -> Result<Option<Entry>, Error> {
        let Some(mut capture) = self.capture.take() else { return Ok(None) };
        while let Some(frame) = capture.next_frame()? {
            let Some(framing) = Framing::of(frame.link_type) else {
                self.skipped.get_or_insert((frame.link_type, 0)).1 += 1;
                continue;
            };
            if let Some((vlans, bytes)) = framing.open(&frame.bytes)
                && let Some(packet) = Packet::decode(bytes)
            {
                self.capture = Some(capture);
                return Ok(Some(Entry { frame: frame.number, time: frame.time, vlans, packet }));
            }
        }
        self.skipped.map_or(Ok(None), |(first, count)| Err(Error::LinkType { first, count }))
    }
}

impl Iterator for Decoder<'_> {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_entry().transpose()
    }
}
