//! Addresses as the maps hold them.

use core::net::{IpAddr, Ipv6Addr};

/// An Ethernet address.
pub type Mac = [u8; 6];

/// An IP address of either family, in network byte order; IPv4 is held as `::ffff:a.b.c.d`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address([u32; 4]);

impl Address {
    /// No address in particular: any group, any source, no node.
    pub const NONE: Self = Self([0; 4]);
    const MAPPED: u32 = 0xffff_u32.to_be();

    #[inline(always)]
    pub const fn from_v4(octets: [u8; 4]) -> Self {
        Self([0, 0, Self::MAPPED, u32::from_ne_bytes(octets)])
    }

    #[inline(always)]
    pub const fn v4(&self) -> [u8; 4] {
        self.0[3].to_ne_bytes()
    }

    /// In network byte order.
    #[inline(always)]
    pub const fn words(&self) -> [u32; 4] {
        self.0
    }

    /// A hash in which neighbouring addresses stay neighbours.
    #[inline(always)]
    pub const fn digest(&self) -> u32 {
        let [a, b, c, d] = self.0;
        // Zero for IPv4, which so costs nothing more.
        let prefix =
            ((a.swap_bytes() ^ b).wrapping_mul(crate::SPREAD[1]) ^ c ^ Self::MAPPED).wrapping_mul(crate::SPREAD[0]);
        u32::from_be(d).wrapping_add(prefix ^ prefix >> 16)
    }

    /// Equality without a call to `memcmp`, which BPF would run a byte at a time.
    #[inline(always)]
    pub const fn is(&self, other: &Self) -> bool {
        let a = &self.0;
        let b = &other.0;
        (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) == 0
    }

    #[inline(always)]
    pub const fn is_none(&self) -> bool {
        self.is(&Self::NONE)
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(v4) => Self::from_v4(v4.octets()),
            IpAddr::V6(v6) => {
                let bits = v6.to_bits();
                Self([96, 64, 32, 0].map(|shift| ((bits >> shift) as u32).to_be()))
            }
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        let bits = address.0.iter().fold(0, |bits, word| bits << 32 | u128::from(u32::from_be(*word)));
        Ipv6Addr::from_bits(bits).to_canonical()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_families_round_trip() {
        for text in ["198.18.0.1", "239.1.2.3", "2001:db8::1:2", "ff3e::8000:1"] {
            let address: IpAddr = text.parse().unwrap();
            assert_eq!(IpAddr::from(Address::from(address)), address);
        }
    }
}
