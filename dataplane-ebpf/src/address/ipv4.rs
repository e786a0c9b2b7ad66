//! An IPv4 address in the programs, and its form in the maps.

use roamcast_abi::Address;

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
