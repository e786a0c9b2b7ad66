//! Where a copy goes, and which hosts have their unicast carried.

use crate::{Address, Counter, Mac};

/// One way out: a link, a visitor, a tunnel, or the host's own stack.
///
/// Hops live in an array and are named by index, so a new next hop is one write however many
/// groups and bindings use it. Index zero is no hop.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hop {
    /// The tunnel's near end. With no tunnel, any source that a node's own IPv6 multicast is to be given.
    pub source: Address,
    /// The tunnel's far end.
    pub destination: Address,
    /// The device to send on.
    pub ifindex: u32,
    /// The device's slot in the `PORTS` devmap, or [`Hop::NO_XDP`].
    pub port: u32,
    /// The largest IP packet that fits, with its tunnel headers; zero if there is no way at all.
    pub mtu: u32,
    /// All zeroes for the address that the datagram's group maps to.
    pub destination_mac: Mac,
    pub source_port: u16,
    pub source_mac: Mac,
    pub destination_port: u16,
    /// Bytes of tunnel header: zero, or one of the constants below.
    pub overhead: u16,
    /// Non-zero to deliver into the device, as if the copy had arrived there.
    pub inward: u8,
    /// Non-zero while the neighbour's address is unknown. Unicast waits for it in the kernel. Multicast
    /// is dropped, since it might come out too late to be known for a duplicate.
    pub unresolved: u8,
}

impl Hop {
    pub const NONE: u32 = 0;
    /// Into the tap, where the kernel routes and filters what arrives.
    pub const STACK: u32 = 1;
    /// Onto an agent's uplink, in a packet to the datagram's own group. As a tunnel that a datagram came
    /// by, such a packet from any peer.
    pub const TREE: u32 = 2;
    pub const NO_XDP: u32 = u32::MAX;
    /// RFC 2003.
    pub const IP_IN_IP: u16 = 20;
    /// RFC 3519: IP, UDP and the tunnel data header.
    pub const IP_IN_UDP: u16 = 32;
    /// RFC 2473.
    pub const IPV6_IN_IPV6: u16 = 40;

    /// The most fragments that a datagram of `len` bytes takes on this hop, whatever its headers.
    #[inline(always)]
    pub const fn most_fragments(&self, len: u32) -> u32 {
        // The longest IPv4 header, and the rounding of a fragment's length.
        const PER_FRAGMENT: u32 = 60 + 8;
        match self.mtu.saturating_sub(self.overhead as u32 + PER_FRAGMENT) {
            0 => u32::MAX,
            payload => (len + Self::IP_IN_IP as u32).div_ceil(payload),
        }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct HopCounters {
    /// Complete only for tunnels.
    pub sent: Counter,
    pub received: Counter,
    /// No count, but likewise a CPU's own: the identification of the last tunnel header.
    pub ip_id: u64,
}

impl core::ops::AddAssign for HopCounters {
    fn add_assign(&mut self, other: Self) {
        self.sent += other.sent;
        self.received += other.received;
    }
}

/// The far end of a tunnel, as its packets show it; the key of `TUNNELS`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub address: Address,
    /// Zero for IP-in-IP.
    pub port: u32,
}

impl Endpoint {
    #[inline(always)]
    pub const fn hint(&self) -> u32 {
        crate::hint::<{ crate::TUNNEL_HINTS }>(&self.address, [0, self.port])
    }
}

/// A mobile node, by its home address; the value of `HOSTS`. Its fields name hops.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Host {
    /// At its home agent: where its datagrams go, and where its own may come from.
    pub bindings: [u32; 2],
    /// At its home agent: its home link.
    pub home_link: u32,
    /// Where it visits: the hop that reaches it.
    pub visit: u32,
    /// Where it visits: the tunnel to its home agent.
    pub home_agent: u32,
    pub flags: u8,
    /// On the node itself: the lanes of the interfaces whose unicast is merged.
    pub lanes: u8,
    pub padding: [u8; 2],
}

impl Host {
    /// It was granted a reverse tunnel (RFC 3024).
    pub const REVERSE_TUNNEL: u8 = 1;
    /// It knows only the standard, and so tunnels its multicast itself.
    pub const STANDARD: u8 = 2;

    /// The words of `HOST_HINTS`, a bitmap that spares most packets a look into `HOSTS`.
    pub const HINT_WORDS: u32 = 1 << 14;

    /// An address's word and bit in that bitmap.
    #[inline(always)]
    pub const fn hint(address: &Address) -> (u32, u64) {
        let hash = address.digest().wrapping_mul(crate::SPREAD[0]) >> 12;
        (hash >> 6, 1 << (hash & 63))
    }

    #[inline(always)]
    pub const fn is_bound_to(&self, hop: u32) -> bool {
        self.bindings[0] == hop || self.bindings[1] == hop
    }

    #[inline(always)]
    pub const fn is_away(&self) -> bool {
        self.bindings[0] != Hop::NONE
    }

    #[inline(always)]
    pub const fn has_reverse_tunnel(&self) -> bool {
        self.flags & Self::REVERSE_TUNNEL != 0
    }
}
