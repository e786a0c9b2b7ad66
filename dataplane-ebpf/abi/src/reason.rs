//! Why a datagram was not forwarded.

use crate::Address;

/// A recent datagram that was not forwarded. `RECENT_DROPS` has a [`RecentDrops`] for each reason.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct RecentDrop {
    pub group: Address,
    pub source: Address,
    /// On the coarse monotonic clock; zero in an entry that was never written.
    pub at_ns: u64,
    /// The interface that the datagram came by, or that a copy was for, or zero.
    pub ifindex: u32,
    pub ttl: u32,
}

pub type RecentDrops = [RecentDrop; RecentDrop::PLACES];

impl RecentDrop {
    const PLACES: usize = 256;
    /// How long an entry stays as it is, so that a flood of drops mostly reads.
    pub const INTERVAL_NS: u64 = 100_000_000;

    /// A group's place in [`RecentDrops`]. Groups that share a place take turns.
    #[inline(always)]
    pub const fn place(group: &Address) -> usize {
        let digest = group.digest();
        let range = (digest / Self::PLACES as u32).wrapping_mul(crate::SPREAD[0]) >> 24;
        digest.wrapping_add(range) as usize % Self::PLACES
    }
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// The index of a counter in the `DROPS` map.
        #[repr(u8)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Reason {
            $($(#[$doc])* $variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in metrics and in `roamcast show counters`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

reasons! {
    /// A tunnel packet with a bad checksum, or with no whole datagram inside.
    MalformedTunnel = "malformed_tunnel",
    /// A tunnel packet from an address that is no peer and holds no binding.
    UnknownPeer = "unknown_peer",
    /// A tunnel brought a group or source that was not asked of it.
    NotSubscribed = "not_subscribed",
    /// A tunnel brought unicast that is neither for nor from a node registered through it.
    UnknownNode = "unknown_node",
    /// A visitor's address was used from another link-level address.
    Spoofed = "spoofed",
    /// Another feed brought the datagram first.
    Duplicate = "duplicate",
    /// The datagram started here and came back.
    Echo = "echo",
    /// A new feed brought what an older one may have delivered just before.
    FeedWarming = "feed_warming",
    /// The feed is a standby.
    Standby = "standby",
    /// The tunnel met congestion and the datagram cannot carry the mark (RFC 6040).
    Congestion = "congestion",
    /// A scoped group of another home, or of the visited link where the node asked for its home's.
    OtherScope = "other_scope",
    /// An ARP request that a node must not answer while away.
    ArpWhileAway = "arp_while_away",
    /// A tunnel would carry its own packets.
    TunnelLoop = "tunnel_loop",
    /// There is no way to the destination.
    NoRoute = "no_route",
    /// It exceeds the MTU and must not be fragmented.
    TooBig = "too_big",
    /// The kernel had no room for a header or no memory for a copy.
    NoBuffer = "no_buffer",
    /// The device or socket refused the copy.
    TransmitFailed = "transmit_failed",
    /// Its time to live does not allow another hop.
    TtlExpired = "ttl_expired",
    /// A group of link-local scope or in a scoped range, which stays on its link.
    LinkLocal = "link_local",
    /// Nobody wants the group, or this source of it.
    NoMembers = "no_members",
    /// It arrived on a link that its source is not on.
    SourceNotOnLink = "source_not_on_link",
    /// Under PIM, the route to its source leads elsewhere.
    WrongInterface = "wrong_interface",
    /// The group has used up its share of the queue.
    QueueFull = "queue_full",
    /// A first fragment was held, and the rest of its packet never came.
    FragmentLost = "fragment_lost",
    /// The same fragment had come already.
    FragmentRepeated = "fragment_repeated",
    /// Fragments with one identification overlap or contradict each other.
    FragmentOverlap = "fragment_overlap",
    /// This member of a cluster is not sure that it still serves its address.
    Fenced = "fenced",
}
