//! What is particular to IPv6. The folder beside this one has the same for IPv4.

pub mod control;
pub mod fragment;
mod header;
pub mod tunnel;

pub use self::header::{IP, Ip, sum};

/// A visitor has an address of its own, and tunnels its packets itself.
pub const HAS_FOREIGN_AGENTS: bool = false;

/// Values of the field "next header".
pub mod next {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const ICMP: u8 = 58;
    pub const NOTHING: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const MOBILITY: u8 = 135;
}

/// The length of an extension header, from its second byte.
#[inline(always)]
pub fn extension_len(units: u8) -> usize {
    8 + 8 * usize::from(units)
}
