//! What is particular to IPv4. The folder beside this one has the same for IPv6.

pub mod control;
pub mod fragment;
mod header;
pub mod tunnel;

pub use self::header::{IP, Ip};

/// Foreign agents take their visitors' packets from the link.
pub const HAS_FOREIGN_AGENTS: bool = true;
