//! The queue through which XDP sends a datagram that makes more than one frame.

/// The queue's dimensions.
pub struct Queue;

impl Queue {
    /// The frames that a worker's queue holds, which is the most that the kernel allows.
    pub const LEN: u32 = Self::SHARE + Self::WIDE_SHARE;
    /// The batches of narrow groups that may wait for one worker.
    pub const SHARE: u32 = 4096;
    /// The batches of wide groups that may wait for all workers together, since any of them may go to any worker.
    pub const WIDE_SHARE: u32 = 12_288;
    /// The most outputs of a narrow group. A wide one has more, and may be spread over several workers.
    pub const NARROW: usize = 128;
    /// The most parts that a worker splits a datagram's batches into at once.
    pub const PARTS: u32 = 16;
    /// The MTU of the veth that leads back into the queue: the most at which a veth takes an XDP program.
    pub const MTU: u32 = 3498;
    /// The largest datagram that fits that veth behind the queue's own header.
    pub const MAX_DATAGRAM: u32 = Self::MTU - 16;
    /// The first entries of `GROUP_STATES` belong to no group. They hold the backlogs of unicast, by its hop.
    pub const UNICAST_SLOTS: u32 = 256;
}

/// The outputs that one broadcast serves: so few that a worker cannot overflow a transmit ring.
///
/// The first [`crate::Interface::SLOTS`] entries of `BATCHES` are for unicast, one for each device.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Batch {
    pub first_output: u32,
    /// The entry of `FANOUTS` that lists each output's device `frames_per_output` times. Entry `n` up to
    /// [`Queue::PARTS`] is no batch's: it lists the queue's own veth `n + 1` times.
    pub devmap: u16,
    /// The smallest MTU of those devices. A broadcast skips a device that the frame does not fit.
    pub device_mtu: u16,
    /// Which of the group's workers sends it, counted from the first.
    pub worker: u8,
    pub frames_per_output: u8,
    /// The bytes of tunnel header that the first output needs. Room for them is made once, before the broadcast.
    pub headroom: u8,
    /// If not zero, only the first so many workers may take its group, so that each transmit ring gets one worker.
    pub rings: u8,
    /// Non-zero if a device may refuse frames from the other CPUs, as mlx5 and i40e do.
    pub refuses_other_cpus: u8,
    pub outputs: u8,
    pub padding: [u8; 2],
}

impl Batch {
    pub const MAX_FRAMES: u32 = 64;
    /// Unicast gets room for two fragments.
    pub const UNICAST_FRAMES: u8 = 2;
}

/// What waits in the queue for a group, or for a share of the queue.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// The batches that wait, in the high half. For a group, the low half holds its way through the queue.
    pub word: u64,
    /// When, in milliseconds, a batch was last sent, or the first one queued.
    pub active_ms: u64,
}
