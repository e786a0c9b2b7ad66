//! Bytes to messages and back, a file per protocol. No parser panics, and each error names its field.
#![forbid(unsafe_code)]

pub mod arp;
pub mod auth;
mod datagram;
pub mod discovery;
pub mod extension;
mod family;
pub mod filter;
pub mod igmp;
pub mod ip;
pub mod ipv4;
pub mod ipv6;
pub mod kind;
pub mod link;
mod mac;
pub mod membership;
pub mod mld;
pub mod mobility;
pub mod mrd;
pub mod nd;
pub mod peer;
pub mod pim;
pub mod procfs;
mod reader;
pub mod reassembly;
pub mod registration;
pub mod replay;
mod runs;
mod timestamp;
mod udp_tunnel;

pub use family::Family;
pub use filter::{Memberships, SourceFilter};
pub use mac::Mac;
pub use reader::Error;
pub use runs::Runs;
pub use timestamp::Timestamp;

/// The UDP port of Mobile IPv4, which agents of both families use among themselves.
pub const PORT: u16 = 434;
