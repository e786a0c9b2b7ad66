//! An IPv6 address in the programs, and its form in the maps.

use roamcast_abi::Address;

/// An address as it is cheapest to pass on.
pub type Addr<'a> = &'a Address;

pub const ANY: Addr = &Address::NONE;

#[inline(always)]
pub fn same(a: Addr, b: Addr) -> bool {
    a.is(b)
}

#[inline(always)]
pub fn from_map(address: &Address) -> Addr<'_> {
    address
}

#[inline(always)]
pub fn for_map(address: Addr) -> Address {
    *address
}
