//! The group table: for each feed of a group, a plan that lists its outputs.

use crate::{Address, Backlog, Counter, Hop};

/// How many feeds of one group can be merged. Each takes a lane in the entries of the `DEDUP` table.
pub const LANES: usize = 4;

/// Where a datagram came from.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Feed(u32);

impl Feed {
    /// No plan has it.
    pub const NONE: Self = Self(0);
    /// The multicast tree, through the uplink: bare, or in another agent's packets to the group.
    pub const TREE: Self = Self::tunnel(Hop::TREE);
    /// A source at home here: a host on a link, a node through its reverse tunnel, or this machine.
    pub const LOCAL: Self = Self(2);
    /// A source that visits one of the links.
    pub const VISITOR: Self = Self(3);
    /// On a node: what its controller has been replayed or has held back.
    pub const REPLAY: Self = Self(8);
    const FIRST_TUNNEL: u32 = 16;

    /// The link of one of a node's two attachments.
    #[inline(always)]
    pub const fn attachment(index: u32) -> Self {
        Self(4 + 2 * (index & 1))
    }

    /// What the home agent sends through this attachment: tunnelled, or to its scoped address.
    #[inline(always)]
    pub const fn home_side(self) -> Self {
        Self(self.0 | 1)
    }

    /// The lane of an attachment's feed.
    #[inline(always)]
    pub const fn attachment_lane(self) -> u8 {
        (self.0 & 3) as u8
    }

    #[inline(always)]
    pub const fn tunnel(hop: u32) -> Self {
        Self(hop.wrapping_add(Self::FIRST_TUNNEL))
    }
}

/// The key of `FLOWS`, whose value is the index of a [`Plan`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowKey {
    /// [`Address::NONE`] for every source that has no entry of its own.
    pub source: Address,
    /// [`Address::NONE`] for every group that has no entry of its own.
    pub group: Address,
    pub feed: Feed,
}

impl FlowKey {
    #[inline(always)]
    pub const fn is(&self, other: &Self) -> bool {
        self.feed.0 == other.feed.0 && self.group.is(&other.group) && self.source.is(&other.source)
    }

    #[inline(always)]
    pub const fn hint(&self) -> u32 {
        crate::hint::<{ crate::FLOW_HINTS }>(&self.group, [self.source.digest(), self.feed.0])
    }
}

/// What forwarding does to the time to live.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ttl {
    mask: u8,
    add: u8,
}

impl Ttl {
    pub const DECREMENT: Self = Self { mask: u8::MAX, add: u8::MAX };
    /// The datagram goes no further than the link, so that tunnels cannot feed the tree.
    pub const ONE: Self = Self { mask: 0, add: 1 };
    pub const KEEP: Self = Self { mask: u8::MAX, add: 0 };

    #[inline(always)]
    pub const fn apply(self, ttl: u8) -> u8 {
        (ttl & self.mask).wrapping_add(self.add)
    }
}

/// What to do with the datagrams of one [`FlowKey`]. A plan never changes while it is reachable.
///
/// It takes two cache lines, and most datagrams read only the first.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// The plan's own key. A hash map reuses a replaced value's memory at once, so a reader checks
    /// that the index it read leads to the plan that it asked for.
    pub key: FlowKey,
    /// The group's index in `GROUP_STATES` and `GROUP_COUNTERS`.
    pub slot: u32,
    pub outputs: Outputs,
    /// This feed's lane, or [`Plan::NO_LANE`].
    pub lane: u8,
    /// The other lanes that bring the same datagrams, as a mask.
    pub merged_with: u8,
    /// Lanes that may begin to, as a mask.
    pub expected: u8,
    /// The three above as one mask.
    pub informed: u8,
    pub ttl: Ttl,
    pub flags: u16,
    /// The outputs that no other feed serves, which a duplicate must still reach.
    pub exclusive: Outputs,
    /// Non-zero for a standby feed. It has taken over once [`GroupState::promoted`] equals this.
    pub standby_term: u32,
    /// With [`Plan::CHANGED_PATH`] and if TC is to send: the list that XDP sent to before.
    pub former: Outputs,
    pub padding: [u32; 5],
    /// With [`Plan::CHANGED_PATH`]: until when, on the coarse monotonic clock, the old path may go on sending.
    pub settled_ns: u64,
}

const _: () = assert!(core::mem::offset_of!(Plan, exclusive) == 64);

impl Plan {
    pub const NO_LANE: u8 = LANES as u8;

    /// Some sources have plans of their own.
    pub const HAS_SOURCES: u16 = 1;
    /// The host's own stack gets the datagram too.
    pub const KEEP: u16 = 2;
    /// The datagram starts here, so that its return by another feed is an echo.
    pub const ORIGIN: u16 = 4;
    /// A standby feed watches this one.
    pub const PRIMARY: u16 = 8;
    /// [`Plan::exclusive`] is not empty.
    pub const HAS_EXCLUSIVE: u16 = 16;
    /// Visitors' datagrams to the group take their reverse tunnels, and do not enter the tree here.
    pub const SOURCES_GO_HOME: u16 = 32;
    /// XDP cannot send to some output, and so leaves all of the feed's datagrams to TC.
    pub const NEEDS_TC: u16 = 64;
    /// The plan before it was sent by the other of XDP and TC.
    pub const CHANGED_PATH: u16 = 128;
    /// The controller gets each datagram that is no duplicate.
    pub const RECORD: u16 = 256;
    /// With [`Plan::RECORD`]: the outputs do not get it.
    pub const DIVERT: u16 = 512;

    #[inline(always)]
    pub const fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// A list of outputs: a run of the `OUTPUTS` array, and of `BATCHES`. It never changes while a plan names it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outputs {
    pub first: u32,
    pub count: u16,
    /// The largest datagram that fits every output whole.
    pub mtu: u16,
    pub first_batch: u32,
    /// The batches for a datagram that fits `mtu`; zero if XDP cannot send to the list.
    pub whole_batches: u16,
    /// The batches for a larger datagram, which follow those.
    pub fragment_batches: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Output {
    /// The hop's device when the list was made.
    pub ifindex: u32,
    pub hop: u32,
    /// If not zero, only datagrams from this link's hop take the output; but see [`Output::LISTENER`].
    pub only_from: u32,
    /// How many outputs from this one on share its device and its worker.
    pub run: u32,
    /// If set, the copy is first wrapped in a packet to this home address (RFC 5944 §4.4).
    pub node: Address,
}

impl Output {
    /// Set in `only_from` if the output is one listener on that link, which takes all but the link's own datagrams.
    pub const LISTENER: u32 = 1 << 31;
}

/// What the programs remember about a group. Times are on the monotonic clock.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct GroupState {
    pub backlog: Backlog,
    /// Until when, in milliseconds, each lane may bring datagrams that were delivered unrecorded.
    pub blind_until: [u64; LANES],
    /// Until when, in milliseconds, datagrams that started here may return.
    pub echoes_until: u64,
    /// What `blind_until` was last raised for, which spares most datagrams the work.
    pub last_note: u64,
    /// When, in nanoseconds, the primary last brought a datagram.
    pub primary_heard: u64,
    /// Since when, in nanoseconds, the standby has brought what the primary has not.
    pub standby_ahead: u64,
    /// How many datagrams have been cached.
    pub cached: u32,
    /// The term of the standby feed that took over.
    pub promoted: u32,
    /// When, in milliseconds, another router was last reported, by a hash of the source.
    pub reported: [u32; 8],
    /// When, in milliseconds, XDP last left a datagram to TC.
    pub left_to_tc_ms: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct GroupCounters {
    /// Beside the first lane, so that a lone feed mostly touches one cache line.
    pub xdp: Counter,
    /// Arrivals by lane, duplicates included; the last is for feeds without a lane.
    pub received: [Counter; LANES + 1],
    pub tc: Counter,
    /// Datagrams and copies that passed through the controller.
    pub slow_path: u64,
}

impl core::ops::AddAssign for GroupCounters {
    fn add_assign(&mut self, other: Self) {
        self.received.iter_mut().zip(other.received).for_each(|(own, other)| *own += other);
        self.xdp += other.xdp;
        self.tc += other.tc;
        self.slow_path = self.slow_path.wrapping_add(other.slow_path);
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct SourceKey {
    pub group: Address,
    pub source: Address,
}

/// A source that PIM has state for; the value of `SOURCES`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Source {
    /// The interface that leads back to it; zero for one that PIM has just declined to keep.
    pub ifindex: u32,
    /// When a datagram was last reported from that interface, and from another.
    pub reported_ms: [u32; 2],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheKey {
    pub slot: u32,
    pub position: u32,
}

/// A standby feed's datagram, kept in case the primary never brings it.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Cached {
    /// When it arrived, in nanoseconds.
    pub at: u64,
    pub term: u32,
    pub len: u32,
    pub datagram: [u8; Cached::CAPACITY],
}

impl Cached {
    pub const CAPACITY: usize = 2048;
}
