//! What the headers of both families share. Byte order is behind accessors.

use roamcast_abi::Mac;

pub const ETHERNET: usize = size_of::<Ethernet>();

pub mod protocol {
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
}

/// An Ethernet address in words, which BPF moves and compares in three steps and not six.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Station([u16; 3]);

impl Station {
    pub const BROADCAST: Self = Self([0xffff; 3]);

    #[inline(always)]
    pub fn new(mac: Mac) -> Self {
        let words = mac.as_chunks().0;
        Self([0, 1, 2].map(|at| u16::from_ne_bytes(words[at])))
    }

    #[inline(always)]
    pub fn octets(&self) -> Mac {
        let ([a, b], [c, d], [e, f]) = (self.0[0].to_ne_bytes(), self.0[1].to_ne_bytes(), self.0[2].to_ne_bytes());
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
    pub destination: Station,
    pub source: Station,
    pub kind: u16,
}

impl Ethernet {
    pub const KIND: usize = core::mem::offset_of!(Self, kind);
}

#[inline(always)]
pub fn word(first: u8, second: u8) -> u32 {
    u32::from(u16::from_ne_bytes([first, second]))
}

/// The one's-complement sum of the words of a number below 2^48. The product's top word gathers them and their carries.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    (sum.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16
}

/// Whether a sum of words, which is not zero, would fold to all ones. It does if 0xffff divides it, and a product
/// with the inverse of that tells so in a third of the instructions.
#[inline(always)]
pub fn folds_to_ones(sum: u64) -> bool {
    const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
    const _: () = assert!(INVERSE.wrapping_mul(0xffff) == 1);
    sum.wrapping_mul(INVERSE) <= u64::MAX / 0xffff
}
