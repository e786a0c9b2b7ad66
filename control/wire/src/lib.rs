//! Bytes to messages and back, a file per protocol. No parser panics, and each error names its field.
#![forbid(unsafe_code)]

pub mod arp;
pub mod auth;
pub mod discovery;
pub mod extension;
pub mod filter;
pub mod igmp;
pub mod ipv4;
pub mod link;
mod mac;
pub mod membership;
pub mod peer;
pub mod pim;
mod reader;
pub mod registration;
mod runs;
mod timestamp;

pub use filter::{Memberships, SourceFilter};
pub use mac::Mac;
pub use reader::Error;
pub use runs::Runs;
pub use timestamp::Timestamp;

/// The UDP port of Mobile IPv4.
pub const PORT: u16 = 434;
