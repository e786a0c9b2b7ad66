//! The first step: what a frame holds, once it is reassembled and its tunnel is opened.

pub mod checksum;
pub mod ethernet;
mod frame;
#[cfg_attr(not(feature = "ipv6"), path = "ipv4/mod.rs")]
#[cfg_attr(feature = "ipv6", path = "ipv6/mod.rs")]
pub mod ip;
mod packet;
pub mod point_to_point;
pub mod reassembly;
pub mod scratch;
pub mod segments;
pub mod vlan;

pub use self::frame::{Bounds, Bytes, Frame, HEADERS, fields};
pub use self::packet::Packet;

/// IP's protocol numbers.
pub mod protocol {
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
}

/// The part of an IP header that tells datagrams apart, besides its addresses.
pub struct Identity {
    /// What tells it from other fragments, if that is in the header.
    pub fragment: u32,
    pub protocol: u8,
    pub has_transport_header: bool,
    pub header_len: usize,
}
