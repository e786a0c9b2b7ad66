//! The machine that the programs run on: its settings, its interfaces and its slow path.

use crate::{Address, Feed, Mac};

/// The global `SETTINGS`, which is fixed when the programs are loaded.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// Where tunnels end: the agent's address, or a node's home address.
    pub address: Address,
    /// Keys the fingerprints, so that a sender cannot aim at a bucket.
    pub seed: u64,
    /// The longest that one feed may lag another.
    pub max_skew_ms: u32,
    /// The buckets of the `DEDUP` table.
    pub buckets: u32,
    /// How long a primary feed may be silent while its standby is not.
    pub standby_timeout_us: u32,
    /// Datagrams cached for each standby feed.
    pub standby_cache: u32,
    /// The daemon's tap device, which leads to the controller and to the host's stack.
    pub tap: u32,
    pub tap_mac: Mac,
    /// On a node, the link-level address of its own home's scoped groups.
    pub scope_mac: Mac,
    /// The kernel's timer tick in milliseconds, shifted left by [`Settings::TICK_SHIFT`].
    pub tick: u32,
    /// The entries of `WORKERS`, one for each CPU.
    pub workers: u16,
    /// Zero on an agent.
    pub is_node: u8,
    /// Non-zero under PIM.
    pub checks_reverse_path: u8,
    /// The device that splits GSO packets and hands their segments to the tap, or zero.
    pub segmenter: u32,
    /// Non-zero if the drops of the group `traced` are logged.
    pub is_tracing: u16,
    /// Non-zero in a cluster, where [`Fence`] applies.
    pub is_fenced: u8,
    /// Non-zero if tunnels in UDP may be merged with other feeds: on a node, and on an agent with upstream peers.
    pub merges_udp_tunnels: u8,
    pub traced: Address,
}

/// What a member of a cluster serves. Its controller keeps moving the time forward, so that the programs of a member
/// that has died or frozen have stopped forwarding multicast by the time that its successor starts.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Fence {
    /// Takes the place of [`Settings::address`].
    pub address: Address,
    /// On the coarse monotonic clock.
    pub open_until_ns: u64,
}

impl Settings {
    pub const TICK_SHIFT: u32 = 16;
}

/// What an interface is to roamcast.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Role(u8);

impl Role {
    pub const UPLINK: Self = Self(1);
    pub const LINK: Self = Self(2);
    /// An interface with which a node roams.
    pub const ROAMING: Self = Self(3);
    pub const TAP: Self = Self(4);
    /// It is not configured, but tunnels arrive by it.
    pub const TRANSIT: Self = Self(5);
}

/// An interface that the programs are attached to.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub ifindex: u32,
    /// Its index in `INTERFACES`, `PORTS` and `CURSORS`, and that of its batch for unicast.
    pub slot: u32,
    /// The feed that multicast arriving here belongs to.
    pub feed: Feed,
    /// On a node, the feed of frames that are not from `router`. They may be from the next link's
    /// agent, before the controller has heard of the move.
    pub other_feed: Feed,
    /// The hop that multicasts onto this interface.
    pub hop: u32,
    /// The interface's own address; on an IPv6 node, the care-of address.
    pub address: Address,
    pub mac: Mac,
    pub router: Mac,
    pub role: Role,
    pub flags: u8,
    pub padding: [u8; 2],
}

impl Interface {
    /// Frames may arrive with their checksum still to be filled in, which XDP would forget.
    pub const VIRTUAL: u8 = 1;
    /// The node is away from home here and must not answer ARP (RFC 5944 §4.6).
    pub const MUTE_ARP: u8 = 2;
    /// Its packets have no link-level header, as on tun, WireGuard and PPP.
    pub const POINT_TO_POINT: u8 = 4;

    /// The Ethernet addresses that stand for the two ends of such an interface. They never reach a wire.
    pub const NEAR_END: Mac = [0x02, 0x70, 0, 0, 0, 1];
    pub const FAR_END: Mac = [0x02, 0x70, 0, 0, 0, 2];

    /// Entries in the `INTERFACES` table, which is open-addressed to spare a hash per packet.
    pub const SLOTS: u32 = 1024;
    /// How many slots an interface may be found in.
    pub const PROBES: u32 = 8;

    #[inline(always)]
    pub const fn slot(ifindex: u32, probe: u32) -> u32 {
        ifindex.wrapping_add(probe * 127) % Self::SLOTS
    }
}

/// The data of a key in the `PREFIXES` trie: an address on a link. The value is zero for an exception
/// within a shorter prefix, and otherwise one.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkPrefix {
    pub ifindex: u32,
    pub address: Address,
}

impl LinkPrefix {
    /// In place of an interface: the prefix is a range of scoped groups, or on a node its home link.
    pub const SCOPED: u32 = 0;
    /// The prefix is of peers.
    pub const PEERS: u32 = u32::MAX;
    /// The prefix is of groups to which visitors' datagrams take [`crate::Hop::TREE`].
    pub const ENCAPSULATED: u32 = u32::MAX - 1;
    pub const BITS: u32 = 8 * size_of::<Self>() as u32;
}

/// The Ethernet source address of a frame on the tap, which names an interface.
///
/// Towards the controller it is the interface that the frame is to leave by, or zero for a tunnel
/// packet that the kernel is to route. From the controller it is where the packet first arrived.
pub struct SlowPath;

impl SlowPath {
    const TAG: [u8; 2] = [0x02, 0x73];
    const HELD: u8 = 0x04;

    #[inline(always)]
    pub const fn label(ifindex: u32) -> Mac {
        let [a, b, c, d] = ifindex.to_be_bytes();
        [Self::TAG[0], Self::TAG[1], a, b, c, d]
    }

    /// In both directions, for a frame that arrived there before PIM knew its source.
    #[inline(always)]
    pub const fn held(ifindex: u32) -> Mac {
        let mut label = Self::label(ifindex);
        label[1] |= Self::HELD;
        label
    }

    #[inline(always)]
    pub const fn is_held(label: Mac) -> bool {
        label[0] == Self::TAG[0] && label[1] == Self::TAG[1] | Self::HELD
    }

    #[inline(always)]
    pub const fn interface(label: Mac) -> Option<u32> {
        let [x, y, a, b, c, d] = label;
        if x == Self::TAG[0] && y & !Self::HELD == Self::TAG[1] { Some(u32::from_be_bytes([a, b, c, d])) } else { None }
    }
}
