//! A CPU's own buffers, for what does not fit the stack.

use crate::compiler::opaque;
use crate::maps;
use aya_ebpf::btf_maps::PerCpuArray;
use aya_ebpf::macros::btf_map;

/// The longest packet that is fragmented or given its checksum here: a jumbo frame's, with tunnel headers.
pub const MAX_PACKET: usize = 9728;

/// Nothing in it lasts beyond one run of a program.
#[repr(C)]
pub struct Scratch {
    /// The start of a frame that is being built.
    pub headers: Buffer<512, 128>,
    /// The payload of a first fragment, in the form that the table holds.
    pub first_fragment: [u64; roamcast_abi::FirstFragment::MAX_LEN as usize / 8],
    pub packet: Buffer<MAX_PACKET, MAX_PACKET>,
}

#[btf_map]
static SCRATCH: PerCpuArray<Scratch, 1> = PerCpuArray::new();

#[inline(always)]
pub fn buffers() -> Option<&'static mut Scratch> {
    maps::own(&SCRATCH, 0)
}

/// A verifier adds the largest offset to the largest length, so there is room for both: `OFFSET` and `LEN`.
#[repr(C, align(8))]
pub struct Buffer<const LEN: usize, const OFFSET: usize>([u8; OFFSET], [u8; LEN]);

impl<const LEN: usize, const OFFSET: usize> Buffer<LEN, OFFSET> {
    /// At least one byte, since the helpers refuse less.
    #[inline(always)]
    pub fn slice(&mut self, offset: u32, len: u32) -> Option<&mut [u8]> {
        let start = self.start(offset)?;
        let last = opaque(len.wrapping_sub(1) as usize);
        // SAFETY: the two arrays are one run of `OFFSET + LEN` bytes.
        (last < LEN).then(|| unsafe { core::slice::from_raw_parts_mut(start, last + 1) })
    }

    /// The header at `offset`. `T` is made of integers alone.
    #[inline(always)]
    pub fn at<T>(&mut self, offset: u32) -> Option<&mut T> {
        const { assert!(size_of::<T>() <= LEN) };
        // SAFETY: as above, and any bytes are a valid `T`.
        self.start(offset).map(|start| unsafe { &mut *start.cast() })
    }

    #[inline(always)]
    fn start(&mut self, offset: u32) -> Option<*mut u8> {
        let offset = opaque(offset as usize);
        (offset <= OFFSET).then(|| (&raw mut *self).cast::<u8>().wrapping_add(offset))
    }
}

/// A word at a time. For an assignment the compiler would load all words first, and keep them on the stack.
#[inline(always)]
pub fn copy_words<const N: usize>(from: &[u64; N], to: &mut [u64; N]) {
    for at in 0..N {
        // SAFETY: the pointers are from references.
        unsafe { (&raw mut to[at]).write_volatile((&raw const from[at]).read_volatile()) };
    }
}
