//! The index of a rack of eight sightings: a byte for each, all in one word. It finds one with no loop and no
//! guess at a branch, and without reading the others.

use roamcast_abi::SIGHTINGS_PER_RACK;

const ONES: u64 = u64::from_ne_bytes([1; SIGHTINGS_PER_RACK as usize]);

/// No two are the same, unless they are [`Tag::FREE`].
#[repr(transparent)]
pub struct Tags(u64);

/// A byte that stands for a fingerprint.
#[derive(Clone, Copy)]
pub struct Tag(u64);

/// A place in a rack, as the lowest bit of its tag.
#[derive(Clone, Copy)]
pub struct Way(u64);

impl Tags {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// The first that has it.
    #[inline(always)]
    pub fn find(&self, tag: Tag) -> Option<Way> {
        let differences = self.0 ^ (tag.0 * ONES);
        // A borrow may mark bytes above the first zero, but none below.
        let zeroes = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        (zeroes != 0).then(|| Way((zeroes & zeroes.wrapping_neg()) >> 7))
    }

    #[inline(always)]
    pub fn set(&mut self, way: Way, tag: Tag) {
        self.0 = self.0 & !(way.0 * 0xff) | (way.0 * tag.0);
    }
}

impl Tag {
    pub const FREE: Self = Self(0);

    /// From bits that do not choose the rack. Never [`Tag::FREE`].
    #[inline(always)]
    pub fn of(print: u64) -> Self {
        Self((((print >> 16 & 0xffff) * 0xff) >> 16) + 1)
    }
}

impl Way {
    /// One at random.
    #[inline(always)]
    pub fn any(print: u64) -> Self {
        Self(1 << (print >> 8 & 0x38))
    }

    #[inline(always)]
    pub fn index(self) -> u32 {
        // The product's top byte is whichever of the factor's the way moves there.
        (self.0.wrapping_mul(0x0001_0203_0405_0607) >> 56) as u32
    }
}
