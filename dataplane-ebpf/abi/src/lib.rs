//! What the BPF programs and the controller agree on: map keys, map values and drop reasons.
//!
//! Every structure is `repr(C)` and spells out its padding, so that any bytes are a valid value
//! and a key hashes the same on both sides.
#![no_std]

mod address;
pub mod bench;
mod device;
mod fragment;
mod group;
mod hop;
mod notice;
mod queue;
mod reason;
mod recording;

pub use address::{Address, Mac};
pub use device::{Fence, Interface, LinkPrefix, Role, Settings, SlowPath};
pub use fragment::{FirstFragment, FragmentSet, FragmentState};
pub use group::{
    CacheKey, Cached, Feed, FlowKey, GroupCounters, GroupState, LANES, Output, Outputs, Plan, Source, SourceKey, Ttl,
};
pub use hop::{Endpoint, Hop, HopCounters, Host};
pub use notice::Notice;
pub use queue::{Backlog, Batch, Queue};
pub use reason::{Reason, RecentDrop, RecentDrops};
pub use recording::{Record, Recorder};

/// The UDP port of Mobile IPv4, which also carries UDP tunnels (RFC 3519).
pub const MOBILE_IP_PORT: u16 = 434;

/// The socket mark of frames that roamcast itself sends, which its egress program leaves alone.
pub const OWN_MARK: u32 = 0x726d_6373;

/// The entries in each page of `HOP_COUNTERS` and `GROUP_COUNTERS`. A page takes memory on every CPU, so it is made only
/// when an entry of it comes into use.
pub const COUNTER_PAGE: u32 = 64;

/// The datagrams that one bucket of the `DEDUP` table remembers.
pub const DEDUP_WAYS: usize = 10;

/// Two odd factors that spread a word's low bits over the top of the product.
pub const SPREAD: [u32; 2] = [0x9e37_79b1, 0x85eb_ca6b];

/// The places in the array of that name. Each holds an index that a key probably maps to, which is several
/// times cheaper to check than the hash map is to search.
pub const FLOW_HINTS: u32 = 1 << 17;
pub const TUNNEL_HINTS: u32 = 1 << 15;
/// An even place and the next, since the kernel gives each value of an array eight bytes.
pub type HintPair = [u32; 2];

/// Addresses are mostly given out in runs. Those keep their order, and so share cache lines and never a place.
#[inline(always)]
const fn hint<const HINTS: u32>(address: &Address, others: [u32; 2]) -> u32 {
    let address = address.digest();
    let mixed = ((address / HINTS) ^ others[0]).wrapping_add(others[1].wrapping_mul(SPREAD[1]));
    address.wrapping_add(mixed.wrapping_mul(SPREAD[0]) >> (u32::BITS - HINTS.ilog2())) % HINTS
}

/// Packets and their bytes, from the IP header on.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counter {
    pub packets: u64,
    pub bytes: u64,
}

impl Counter {
    #[inline(always)]
    pub fn add(&mut self, bytes: u32) {
        self.packets = self.packets.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(u64::from(bytes));
    }
}

/// Adds two CPUs' shares of a counter.
impl core::ops::AddAssign for Counter {
    fn add_assign(&mut self, other: Self) {
        self.packets = self.packets.wrapping_add(other.packets);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }
}

/// Totals that belong to no group and no hop.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Datagrams forwarded by the XDP program.
    pub xdp: Counter,
    /// Datagrams forwarded by the TC programs.
    pub tc: Counter,
    /// Entries that a full bucket of the `DEDUP` table lost before their time.
    pub dedup_evictions: u64,
}

impl core::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.xdp += other.xdp;
        self.tc += other.tc;
        self.dedup_evictions = self.dedup_evictions.wrapping_add(other.dedup_evictions);
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct FragmentCounters {
    /// Packets that left in fragments.
    pub fragmented: Counter,
    /// Packets that were joined from two fragments.
    pub reassembled: Counter,
    /// Fragments of tunnel packets that were left to the kernel.
    pub unmatched: Counter,
}

impl core::ops::AddAssign for FragmentCounters {
    fn add_assign(&mut self, other: Self) {
        self.fragmented += other.fragmented;
        self.reassembled += other.reassembled;
        self.unmatched += other.unmatched;
    }
}

#[cfg(feature = "controller")]
macro_rules! plain_data {
    ($($name:ty = $size:literal),* $(,)?) => {$(
        // The sum of the fields' sizes, so that a field that brings hidden padding fails the build.
        const _: () = assert!(size_of::<$name>() == $size);
        // SAFETY: `repr(C)`, made of integers alone, and without padding.
        unsafe impl aya::Pod for $name {}
    )*};
}

#[cfg(feature = "controller")]
plain_data! {
    bench::Head = 64,
    bench::Load = 64,
    bench::SinkCounters = 40,
    Address = 16,
    Batch = 16,
    CacheKey = 8,
    Cached = 2064,
    Counter = 16,
    Endpoint = 20,
    Fence = 24,
    FlowKey = 36,
    FragmentCounters = 48,
    FragmentSet = 1384,
    GroupCounters = 120,
    GroupState = 128,
    Hop = 64,
    HopCounters = 40,
    Host = 24,
    Interface = 52,
    LinkPrefix = 20,
    Notice = 48,
    Output = 32,
    Plan = 128,
    RecentDrop = 48,
    Settings = 88,
    Source = 12,
    SourceKey = 32,
    Totals = 40,
}
