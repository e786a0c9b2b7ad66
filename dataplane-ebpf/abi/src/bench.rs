//! What the benchmark's own programs and its driver agree on.

use crate::Mac;

/// What to send, and what counts as delivered.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub frames_per_poll: u32,
    /// How many entries of `HEADS` are in use.
    pub heads: u32,
    /// Where in the frame the datagram's number goes.
    pub number_at: u32,
    /// How many feeds bring each datagram, one after the other.
    pub feeds: u32,
    /// By how many numbers each feed trails the one before.
    pub lag: u32,
    /// The lengths of the frames that bring one datagram. The second is zero unless they are fragments.
    pub sent_lens: [u32; 2],
    /// The same for the frames that make up one copy at the sink.
    pub expected_lens: [u32; 2],
    pub endpoints: u32,
    /// The device that `shunt` redirects to.
    pub shunt_to: u32,
    /// The sink reads the clock for a frame if the count before it has none of these bits.
    pub clock_mask: u32,
    /// The last four bytes of a frame's IP destination must be among `addresses` from this one on.
    pub first_address: u32,
    pub addresses: u32,
    pub expected_mac: Mac,
    /// Where those four bytes are.
    pub address_at: u16,
}

/// All of a frame that differs between groups, feeds and fragments, or that an agent changes.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Head(pub [u64; 8]);

/// What one CPU has seen of a trial.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct SinkCounters {
    /// The frames at the sink with each of [`Load::expected_lens`].
    pub arrived: [u64; 2],
    /// All other frames at the sink.
    pub unexpected: u64,
    /// Zero until a poll has been sent.
    pub first_sent_ns: u64,
    pub last_arrived_ns: u64,
}
