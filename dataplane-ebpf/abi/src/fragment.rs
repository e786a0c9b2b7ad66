//! The first fragments that await the rest of their packets.

/// What has become of a packet whose fragments are arriving.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FragmentState(u8);

impl FragmentState {
    /// Its first fragment is held.
    pub const HELD: Self = Self(1);
    pub const JOINED: Self = Self(2);
    /// A fragment has gone on as it was, so the others must too.
    pub const PASSED: Self = Self(3);
    /// Its fragments contradict each other, so none is used (RFC 5722).
    pub const OVERLAPPED: Self = Self(4);
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct FirstFragment {
    /// A keyed hash of the packet's addresses, protocol and tunnel, plus its identification.
    pub key: u64,
    /// When the entry ends, in nanoseconds on the coarse monotonic clock.
    pub expires_ns: u64,
    /// The fragment's offset in its packet. It is not zero if the sender had already fragmented the packet.
    pub offset: u16,
    pub len: u16,
    pub state: FragmentState,
    pub tos: u8,
    pub padding: [u8; 2],
    /// Filled up with zeroes.
    pub payload: [u64; Self::MAX_LEN as usize / 8],
}

impl FirstFragment {
    /// The least that roamcast puts in one, so that it holds the datagram's IP and transport headers.
    pub const MIN_LEN: u32 = 80;
    /// The longest that is held. That is enough for 1500 bytes in any tunnel whose path MTU is 1280.
    pub const MAX_LEN: u32 = 320;
    pub const LIFETIME_NS: u64 = 200_000_000;
}

/// A value of `FRAGMENTS`. Its entries are reused in turn, so none lasts until its identification comes round again.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct FragmentSet<Lock = u32> {
    pub lock: Lock,
    /// Counts the entries that have been taken.
    pub next: u32,
    pub entries: [FirstFragment; FragmentSet::WAYS],
}

impl FragmentSet {
    pub const WAYS: usize = 4;
    pub const COUNT: u32 = 256;
}
