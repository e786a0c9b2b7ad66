//! The mobility, membership and tunnel packets of a capture file. It needs no key, and so verifies no authenticator.
#![forbid(unsafe_code)]

mod capture;
mod entry;
mod fields;
mod framing;
mod kind;
mod packet;

use std::io::{self, Read};

use capture::Capture;
pub use entry::Entry;
use framing::Framing;
pub use kind::Protocol;
pub use packet::Packet;

/// Why a file, or the rest of it, cannot be listed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the file: {0}")]
    Io(io::Error),
    #[error("this is not a pcap or pcapng file; `tcpdump -w FILE` makes one")]
    NotACapture,
    #[error("the file is compressed; unpack it, or pipe it from `zcat` and name the file `-`")]
    Compressed,
    #[error("the file is cut short {}, or a length there is damaged", place(*.after))]
    CutShort { after: u64 },
    #[error("the file is damaged {}: {reason}", place(*.after))]
    Damaged { after: u64, reason: String },
    #[error(
        "frames of an unknown link type were skipped: {count}, the first of type {first}; \
         capture on an Ethernet device or on `any`"
    )]
    LinkType { first: u32, count: u64 },
}

/// Reads a frame at a time. An error is the last item.
pub struct Decoder<R: Read> {
    capture: Option<Capture<R>>,
    /// The first unknown link type, and how many frames had any.
    skipped: Option<(u32, u64)>,
}

impl<R: Read> Decoder<R> {
    pub fn new(input: R) -> Result<Self, Error> {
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

impl<R: Read> Iterator for Decoder<R> {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_entry().transpose()
    }
}

fn place(after: u64) -> String {
    if after == 0 { "before its first frame".to_owned() } else { format!("after frame {after}") }
}
