//! A rack says where eight of the journal's sightings are, and has a byte of each one's fingerprint. Those are all in one
//! word, so it finds a sighting with no loop and no guess at a branch, and mostly without reading another.

use roamcast_abi::SIGHTINGS_PER_RACK;

use crate::journal::Place;

const WAYS: usize = SIGHTINGS_PER_RACK as usize;
const ONES: u64 = u64::from_ne_bytes([1; WAYS]);

#[repr(C, align(8))]
pub struct Tags(pub [Tag; WAYS]);

/// Where the sighting of each way is, unless its tag is [`Tag::FREE`].
pub type Places = [Place; WAYS];

/// A byte that stands for a fingerprint.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq)]
pub struct Tag(u8);

/// Some of a rack's ways, as the highest bit of each one's tag.
#[derive(Clone, Copy)]
pub struct Ways(u64);

impl Tags {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.word() == 0
    }

    /// The ways that have the tag, and perhaps others after the first of them: a borrow may mark those.
    #[inline(always)]
    pub fn find(&self, tag: Tag) -> Ways {
        let differences = self.word() ^ (u64::from(tag.0) * ONES);
        Ways(differences.wrapping_sub(ONES) & !differences & Ways::ALL.0)
    }

    #[inline(always)]
    fn word(&self) -> u64 {
        u64::from_le_bytes(self.0.map(|tag| tag.0))
    }
}

impl Tag {
    pub const FREE: Self = Self(0);

    /// From bits that do not choose the rack. Never [`Tag::FREE`].
    #[inline(always)]
    pub fn of(print: u64) -> Self {
        Self((((print >> 16 & 0xffff) * 0xff) >> 16) as u8 + 1)
    }
}

impl Ways {
    pub const ALL: Self = Self(ONES << 7);

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn first(self) -> Option<usize> {
        // The product's top three bits are those of whichever of the factor's bytes the way moves there.
        (self.0 != 0)
            .then(|| (((self.0 & self.0.wrapping_neg()) >> 7).wrapping_mul(0x0020_4060_80a0_c0e0) >> 61) as usize)
    }

    #[inline(always)]
    fn rest(self) -> Self {
        Self(self.0 & self.0.wrapping_sub(1))
    }
}

/// Drops ways from the front until one has the datagram, and frees those whose sightings are gone. A call, since the
/// stack has room for one more small frame but not for a larger one.
#[inline(never)]
pub fn search(tags: &mut Tags, places: &Places, mut ways: Ways, print: u64, now: u32) -> Ways {
    for _ in 0..WAYS {
        let Some(way) = ways.first() else { break };
        match places[way].print(now) {
            Some(found) if found == print => break,
            Some(other) if tags.0[way] == Tag::of(other) => {}
            _ => tags.0[way] = Tag::FREE,
        }
        ways = ways.rest();
    }
    ways
}
