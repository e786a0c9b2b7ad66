//! Why a file, or the rest of it, cannot be listed.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the file: {0}")]
    Io(io::Error),
    #[error("this is not a pcap or pcapng file; `tcpdump -w FILE` makes one")]
    NotACapture,
    #[error("the file is compressed, and not with gzip; unpack it, or pipe it in and name the file `-`")]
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

fn place(after: u64) -> String {
    if after == 0 { "before its first frame".to_owned() } else { format!("after frame {after}") }
}
