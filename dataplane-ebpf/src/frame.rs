//! One view of a frame for XDP and TC, and the one place that checks bounds.

use core::ptr::read_volatile;

use aya_ebpf::helpers::{bpf_skb_load_bytes, bpf_xdp_load_bytes};
use aya_ebpf::programs::{TcContext, XdpContext};
use roamcast_abi::{GroupState, Plan};

use crate::compiler::opaque;
use crate::headers::ETHERNET;
use crate::verdict::Stop;
use crate::{admission, fingerprint};

pub trait Bytes {
    /// The addresses of the first byte and of the one past the last that can be read in place.
    fn bounds(&self) -> (usize, usize);

    /// The header at `offset`. `T` is made of integers alone.
    #[inline(always)]
    #[expect(clippy::mut_from_ref, reason = "the frame is the kernel's memory, which the context only points to")]
    fn at<T>(&self, offset: usize) -> Option<&mut T> {
        let (start, end) = self.bounds();
        let header = start + offset;
        // SAFETY: the bytes lie within the frame, and any bytes are a valid `T`.
        (header + size_of::<T>() <= end).then(|| unsafe { &mut *(header as *mut T) })
    }
}

/// A frame's bounds, read once. That spares checks at constant offsets, and holds until the frame is resized.
pub struct Headers(usize, usize);

impl Headers {
    #[inline(always)]
    pub fn of(frame: &impl Frame) -> Self {
        let (start, end) = frame.bounds();
        Self(start, end)
    }

    /// The bounds of what follows the first `len` bytes.
    #[inline(always)]
    pub fn after(&self, len: usize) -> Self {
        Self(self.0 + len, self.1)
    }

    /// Opaque, or a comparison would become a sum with the start, for which an old verifier must know the bounds.
    #[inline(always)]
    pub fn len(&self) -> usize {
        opaque(self.1 - self.0)
    }
}

impl Bytes for Headers {
    #[inline(always)]
    fn bounds(&self) -> (usize, usize) {
        (self.0, self.1)
    }

    /// For a constant `offset`. The header is reached from the frame's start, and so takes no register of its own.
    #[inline(always)]
    fn at<T>(&self, offset: usize) -> Option<&mut T> {
        let header = (self.0 as *mut u8).wrapping_add(offset).cast::<T>();
        // SAFETY: the bytes lie within the frame, and any bytes are a valid `T`.
        (self.0 + offset + size_of::<T>() <= self.1).then(|| unsafe {
            core::hint::assert_unchecked(!header.is_null());
            &mut *header
        })
    }
}

pub trait Frame: Bytes {
    /// Whether this is the hook that can send anything anywhere.
    const IS_TC: bool;

    fn len(&self) -> u32;

    /// The length without the Ethernet header.
    #[inline(always)]
    fn packet_len(&self) -> u32 {
        self.len().wrapping_sub(ETHERNET as u32)
    }

    /// Makes the first `len` bytes readable in place. Earlier references are void afterwards.
    fn expose(&self, len: u32);

    /// Copies bytes from `offset` to fill `to`.
    fn copy(&self, offset: u32, to: &mut [u8]) -> bool;

    /// The fingerprint of the datagram at `offset`.
    fn fingerprint(&self, offset: u32) -> u64;

    /// Whether the datagram at `offset` is new to its group.
    fn compare(&self, plan: &Plan, state: &mut GroupState, offset: u32, len: u32) -> Result<(), Stop>;
}

impl Bytes for XdpContext {
    #[inline(always)]
    fn bounds(&self) -> (usize, usize) {
        // SAFETY: fields of the context. Read afresh, since the verifier forgets bounds that the
        // compiler would otherwise carry from one check to the next.
        unsafe {
            (
                read_volatile(&raw const (*self.ctx).data) as usize,
                read_volatile(&raw const (*self.ctx).data_end) as usize,
            )
        }
    }
}

impl Frame for XdpContext {
    const IS_TC: bool = false;

    #[inline(always)]
    fn len(&self) -> u32 {
        let (start, end) = self.bounds();
        opaque(end - start) as u32
    }

    #[inline(always)]
    fn expose(&self, _: u32) {}

    #[inline(always)]
    fn fingerprint(&self, offset: u32) -> u64 {
        fingerprint::roamcast_xdp_fingerprint(self.ctx, offset)
    }

    #[inline(always)]
    fn compare(&self, plan: &Plan, state: &mut GroupState, offset: u32, len: u32) -> Result<(), Stop> {
        // SAFETY: the pointers are from references.
        Stop::decode(unsafe { admission::roamcast_xdp_compare(self.ctx, plan, state, offset, len) })
    }

    #[inline(always)]
    fn copy(&self, offset: u32, to: &mut [u8]) -> bool {
        // SAFETY: the helper writes no more than the slice holds.
        unsafe { bpf_xdp_load_bytes(self.ctx, offset, to.as_mut_ptr().cast(), to.len() as u32) == 0 }
    }
}

impl Bytes for TcContext {
    #[inline(always)]
    fn bounds(&self) -> (usize, usize) {
        let skb = self.skb.skb;
        // SAFETY: as for XDP.
        unsafe { (read_volatile(&raw const (*skb).data) as usize, read_volatile(&raw const (*skb).data_end) as usize) }
    }
}

impl Frame for TcContext {
    const IS_TC: bool = true;

    #[inline(always)]
    fn len(&self) -> u32 {
        self.skb.len()
    }

    #[inline(always)]
    fn fingerprint(&self, offset: u32) -> u64 {
        fingerprint::roamcast_tc_fingerprint(self.skb.skb, offset)
    }

    #[inline(always)]
    fn compare(&self, plan: &Plan, state: &mut GroupState, offset: u32, len: u32) -> Result<(), Stop> {
        // SAFETY: the pointers are from references.
        Stop::decode(unsafe { admission::roamcast_tc_compare(self.skb.skb, plan, state, offset, len) })
    }

    #[inline(always)]
    fn expose(&self, len: u32) {
        let (start, end) = self.bounds();
        let wanted = len.min(Frame::len(self));
        if (opaque(end - start) as u32) < wanted {
            // A failure shows as a header that is out of bounds.
            let _ = self.pull_data(wanted);
        }
    }

    #[inline(always)]
    fn copy(&self, offset: u32, to: &mut [u8]) -> bool {
        // SAFETY: the helper writes no more than the slice holds.
        unsafe { bpf_skb_load_bytes(self.skb.skb.cast(), offset, to.as_mut_ptr().cast(), to.len() as u32) == 0 }
    }
}
