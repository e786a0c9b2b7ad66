//! The Ethernet header.

use roamcast_abi::Mac;

pub const ETHERNET: usize = size_of::<Ethernet>();

/// An Ethernet address in words, which BPF moves and compares in three steps and not six.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct MacAddress([u16; 3]);

impl MacAddress {
    pub const BROADCAST: Self = Self([0xffff; 3]);

    #[inline(always)]
    pub fn new(mac: Mac) -> Self {
        let words = mac.as_chunks().0;
        Self([0, 1, 2].map(|at| u16::from_ne_bytes(words[at])))
    }

    #[inline(always)]
    pub fn octets(&self) -> Mac {
        let [a, b] = self.0[0].to_ne_bytes();
        let [c, d] = self.0[1].to_ne_bytes();
        let [e, f] = self.0[2].to_ne_bytes();
        [a, b, c, d, e, f]
    }

    #[inline(always)]
    pub fn is(&self, other: Self) -> bool {
        (self.0[0] ^ other.0[0]) | (self.0[1] ^ other.0[1]) | (self.0[2] ^ other.0[2]) == 0
    }

    #[inline(always)]
    pub fn is_group(&self) -> bool {
        self.octets()[0] & 1 != 0
    }

    /// Whether it lies in `03:00:3x:xx:xx:xx`, where each home agent has one address.
    #[inline(always)]
    pub fn is_scoped(&self) -> bool {
        let [a, b, c, ..] = self.octets();
        a == 0x03 && b == 0 && c >> 4 == 3
    }
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Ethernet {
    pub destination: MacAddress,
    pub source: MacAddress,
    pub kind: u16,
}
