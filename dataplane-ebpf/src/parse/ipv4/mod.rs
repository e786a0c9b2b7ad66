//! What is particular to IPv4. The folder beside this one has the same for IPv6.

pub mod control;
pub mod fragment;
mod header;
pub mod tunnel;

use roamcast_abi::Address;

pub use self::header::{IP, Ip};

/// Foreign agents take their visitors' packets from the link.
pub const HAS_FOREIGN_AGENTS: bool = true;

/// An address as it is cheapest to pass on.
pub type Addr<'a> = [u8; 4];

pub const ANY: Addr = [0; 4];

#[inline(always)]
pub fn same(a: Addr, b: Addr) -> bool {
    u32::from_ne_bytes(a) == u32::from_ne_bytes(b)
}

#[inline(always)]
pub fn from_map(address: &Address) -> Addr<'_> {
    address.v4()
}

#[inline(always)]
pub fn for_map(address: Addr) -> Address {
    Address::from_v4(address)
}
