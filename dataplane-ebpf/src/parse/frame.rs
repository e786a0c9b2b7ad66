//! One view of a frame for XDP and TC, and the one place that checks its bounds.

use core::ptr::read_volatile;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::{__sk_buff, BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_RECOMPUTE_CSUM};
use aya_ebpf::helpers::{
    bpf_skb_adjust_room, bpf_skb_change_tail, bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_xdp_adjust_head,
    bpf_xdp_adjust_tail, bpf_xdp_load_bytes, bpf_xdp_store_bytes,
};
use aya_ebpf::programs::{TcContext, XdpContext};

use super::ethernet::ETHERNET;
use crate::compiler::opaque;

/// Every header that a decision may read: a tunnel, an IP header, and the start of the transport.
pub const HEADERS: u32 = 128;

/// Defines a function for either kind of frame, which the verifier checks once for each and not for each caller.
///
/// Its further arguments are integers or pointers to plain data, and it returns an integer. Its
/// callers' references into the frame are void afterwards.
#[macro_export]
macro_rules! exported {
    ($(#[$doc:meta])* $vis:vis fn $name:ident [$xdp:ident, $tc:ident]
        ($frame:ident $(, $argument:ident: $kind:ty)*) -> $result:ty $body:block) => {
        $(#[$doc])*
        #[inline(always)]
        $vis fn $name<F: $crate::parse::Frame>(frame: &F $(, $argument: $kind)*) -> $result {
            #[inline(always)]
            fn body<F: $crate::parse::Frame>($frame: &F $(, $argument: $kind)*) -> $result $body

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $xdp(ctx: *mut aya_ebpf::bindings::xdp_md $(, $argument: $kind)*) -> $result {
                body(&aya_ebpf::programs::XdpContext::new(ctx) $(, $argument)*)
            }

            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $tc(skb: *mut aya_ebpf::bindings::__sk_buff $(, $argument: $kind)*) -> $result {
                body(&aya_ebpf::programs::TcContext::new(skb) $(, $argument)*)
            }

            if F::IS_TC { $tc(frame.as_ptr().cast() $(, $argument)*) } else { $xdp(frame.as_ptr().cast() $(, $argument)*) }
        }
    };
}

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
pub struct Bounds(usize, usize);

impl Bounds {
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
}

impl Bytes for Bounds {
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

/// What changes a frame's size voids earlier references into it.
pub trait Frame: Bytes + aya_ebpf::EbpfContext {
    /// Whether this is the hook that can send anything anywhere.
    const IS_TC: bool;

    fn len(&self) -> u32;

    /// The length without the Ethernet header.
    #[inline(always)]
    fn packet_len(&self) -> u32 {
        self.len().wrapping_sub(ETHERNET as u32)
    }

    /// Makes the first `len` bytes readable in place.
    fn expose(&self, len: u32);

    /// Copies bytes from `offset` to fill `to`.
    fn read(&self, offset: u32, to: &mut [u8]) -> Option<()>;

    fn write(&self, offset: u32, from: &[u8]) -> Option<()>;

    /// Adds so many bytes at the front, or removes them. The Ethernet header must then be written again.
    fn grow_front(&self, by: i32) -> Option<()>;

    /// Cuts off the end, or adds to it.
    fn set_len(&self, len: u32) -> Option<()>;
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
    fn read(&self, offset: u32, to: &mut [u8]) -> Option<()> {
        // SAFETY: the helper writes no more than the slice holds.
        succeeds(unsafe { bpf_xdp_load_bytes(self.ctx, offset, to.as_mut_ptr().cast(), to.len() as u32) })
    }

    #[inline(always)]
    fn write(&self, offset: u32, from: &[u8]) -> Option<()> {
        // SAFETY: the helper only reads the slice.
        succeeds(unsafe { bpf_xdp_store_bytes(self.ctx, offset, from.as_ptr().cast_mut().cast(), from.len() as u32) })
    }

    #[inline(always)]
    fn grow_front(&self, by: i32) -> Option<()> {
        // SAFETY: the verifier refuses any use of an earlier reference into the frame.
        succeeds(if by == 0 { 0 } else { unsafe { bpf_xdp_adjust_head(self.ctx, -by) } })
    }

    #[inline(always)]
    fn set_len(&self, len: u32) -> Option<()> {
        let by = len.wrapping_sub(self.len()) as i32;
        // SAFETY: as above.
        succeeds(if by == 0 { 0 } else { unsafe { bpf_xdp_adjust_tail(self.ctx, by) } })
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
    fn expose(&self, len: u32) {
        let (start, end) = self.bounds();
        let wanted = len.min(Frame::len(self));
        if (opaque(end - start) as u32) < wanted {
            // A failure shows as a header that is out of bounds.
            let _ = self.pull_data(wanted);
        }
    }

    #[inline(always)]
    fn read(&self, offset: u32, to: &mut [u8]) -> Option<()> {
        // SAFETY: the helper writes no more than the slice holds.
        succeeds(unsafe { bpf_skb_load_bytes(self.skb.skb.cast(), offset, to.as_mut_ptr().cast(), to.len() as u32) })
    }

    /// The flag keeps up the sum of the whole packet that some NICs hand over.
    #[inline(always)]
    fn write(&self, offset: u32, from: &[u8]) -> Option<()> {
        let flags = BPF_F_RECOMPUTE_CSUM.into();
        // SAFETY: the helper only reads the slice.
        succeeds(unsafe { bpf_skb_store_bytes(self.skb.skb, offset, from.as_ptr().cast(), from.len() as u32, flags) })
    }

    #[inline(always)]
    fn grow_front(&self, by: i32) -> Option<()> {
        // SAFETY: as for XDP.
        succeeds(unsafe { bpf_skb_adjust_room(self.skb.skb, by, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO.into()) })
    }

    #[inline(always)]
    fn set_len(&self, len: u32) -> Option<()> {
        // SAFETY: as for XDP.
        succeeds(unsafe { bpf_skb_change_tail(self.skb.skb, len, 0) })
    }
}

#[inline(always)]
pub fn fields(ctx: &TcContext) -> &__sk_buff {
    // SAFETY: the context is valid for the whole run of the program.
    unsafe { &*ctx.skb.skb }
}

#[inline(always)]
fn succeeds(status: i64) -> Option<()> {
    (status == 0).then_some(())
}
