//! The datagrams that the programs hand to the controller for replay.

/// The start of an entry in the ring of `RECORDINGS`. The datagram follows, from its IP header on.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    /// On the monotonic clock.
    pub at_ns: u64,
    pub len: u32,
    /// The lane of its feed.
    pub lane: u16,
    /// Non-zero if the programs have not forwarded it.
    pub is_diverted: u16,
}

impl Record {
    /// The size of the ring.
    pub const RING_BYTES: u32 = 8 << 20;
    /// Copies wake the controller only once this much is waiting. It reads the ring whenever else it wakes, too.
    pub const WAKE_BYTES: u64 = 256 << 10;

    /// An entry of the ring, as the controller finds it, and its datagram.
    pub fn read(entry: &[u8]) -> Option<(Self, &[u8])> {
        let (at_ns, rest) = entry.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (lane, rest) = rest.split_first_chunk()?;
        let (is_diverted, rest) = rest.split_first_chunk()?;
        let record = Self {
            at_ns: u64::from_ne_bytes(*at_ns),
            len: u32::from_ne_bytes(*len),
            lane: u16::from_ne_bytes(*lane),
            is_diverted: u16::from_ne_bytes(*is_diverted),
        };
        Some((record, rest.get(..record.len as usize)?))
    }
}

/// The indices of the `RECORDER` array. Each word has one writer.
pub struct Recorder;

impl Recorder {
    /// From the programs: how many datagrams have found the ring full.
    pub const UNRECORDED: u32 = 0;
    /// From the programs: how many they have left to the controller.
    pub const DIVERTED: u32 = 1;
    /// From the controller: how many of those it has dealt with.
    pub const SETTLED: u32 = 2;
    /// From the controller: until when, on the coarse monotonic clock, it can be relied on to read the ring.
    pub const ALIVE_UNTIL_NS: u32 = 3;
    pub const WORDS: usize = 4;
}
