//! The headers that the programs read and write, with byte order behind accessors.

use roamcast_abi::Mac;

pub const ETHERNET: usize = size_of::<Ethernet>();
pub const IPV4: usize = size_of::<Ipv4>();

pub mod protocol {
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const IP_IN_IP: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
}

/// An Ethernet address in words, which BPF moves and compares in three steps and not six.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Station([u16; 3]);

impl Station {
    pub const BROADCAST: Self = Self([0xffff; 3]);

    #[inline(always)]
    pub fn new(mac: &Mac) -> Self {
        let word = |at: usize| u16::from_ne_bytes([mac[at], mac[at + 1]]);
        Self([word(0), word(2), word(4)])
    }

    /// RFC 1112 §6.4.
    #[inline(always)]
    pub fn of_group(group: [u8; 4]) -> Self {
        Self::new(&[0x01, 0x00, 0x5e, group[1] & 0x7f, group[2], group[3]])
    }

    #[inline(always)]
    pub fn octets(&self) -> Mac {
        let ([a, b], [c, d], [e, f]) = (self.0[0].to_ne_bytes(), self.0[1].to_ne_bytes(), self.0[2].to_ne_bytes());
        [a, b, c, d, e, f]
    }

    #[inline(always)]
    pub fn is(&self, other: Self) -> bool {
        (self.0[0] ^ other.0[0]) | (self.0[1] ^ other.0[1]) | (self.0[2] ^ other.0[2]) == 0
    }

    #[inline(always)]
    pub fn is_group(&self) -> bool {
        self.octets()[0] & 1 != 0
    }

    /// Whether it lies in `03:00:3x:xx:xx:xx`, where each home agent has one address.
    #[inline(always)]
    pub fn is_scoped(&self) -> bool {
        let [a, b, c, ..] = self.octets();
        a == 0x03 && b == 0 && c >> 4 == 3
    }
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Ethernet {
    pub destination: Station,
    pub source: Station,
    pub kind: u16,
}

impl Ethernet {
    pub const IPV4: u16 = 0x0800_u16.to_be();
    pub const ARP: u16 = 0x0806_u16.to_be();
}

/// An IPv4 header without its options.
#[repr(C, align(4))]
#[derive(Clone, Copy, Default)]
pub struct Ipv4 {
    version_and_length: u8,
    pub tos: u8,
    total_len: u16,
    pub id: u16,
    fragment: u16,
    pub ttl: u8,
    pub protocol: u8,
    checksum: u16,
    pub source: [u8; 4],
    pub destination: [u8; 4],
}

impl Ipv4 {
    const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();
    const MORE_AND_OFFSET: u16 = 0x3fff_u16.to_be();
    const OFFSET: u16 = 0x1fff_u16.to_be();
    const TUNNEL_TTL: u8 = 64;

    /// The header of a tunnel packet that is `total_len` bytes long.
    #[inline(always)]
    pub fn outer(ends: [[u8; 4]; 2], protocol: u8, tos: u8, total_len: u32, id: u16, dont_fragment: bool) -> Self {
        let mut header = Self {
            version_and_length: 0x45,
            tos,
            total_len: (total_len as u16).to_be(),
            id: id.to_be(),
            fragment: if dont_fragment { Self::DONT_FRAGMENT } else { 0 },
            ttl: Self::TUNNEL_TTL,
            protocol,
            checksum: 0,
            source: ends[0],
            destination: ends[1],
        };
        header.checksum = !fold(header.sum());
        header
    }

    /// Whether it starts a whole IPv4 packet within `available` bytes.
    #[inline(always)]
    pub fn fits(&self, available: u32) -> bool {
        self.version_and_length >> 4 == 4
            && self.header_len() >= IPV4
            && self.header_len() as u32 <= self.total_len()
            && self.total_len() <= available
    }

    /// Whether it fits, has no options, and carries `protocol`.
    #[inline(always)]
    pub fn is_plain(&self, protocol: u8, available: u32) -> bool {
        self.version_and_length == 0x45 && self.protocol == protocol && self.fits(available)
    }

    /// Whether, as a tunnel's header, it may change the ECN field of the datagram inside: ECT(1) or CE.
    #[inline(always)]
    pub fn marks_inner(&self) -> bool {
        self.tos & 1 != 0
    }

    #[inline(always)]
    pub fn header_len(&self) -> usize {
        usize::from(self.version_and_length & 0xf) * 4
    }

    #[inline(always)]
    pub fn total_len(&self) -> u32 {
        u32::from(u16::from_be(self.total_len))
    }

    #[inline(always)]
    pub fn is_fragment(&self) -> bool {
        self.fragment & Self::MORE_AND_OFFSET != 0
    }

    #[inline(always)]
    pub fn has_transport_header(&self) -> bool {
        self.fragment & Self::OFFSET == 0
    }

    /// The offset and the more-fragments flag, in network order.
    #[inline(always)]
    pub fn fragment_position(&self) -> u16 {
        self.fragment & Self::MORE_AND_OFFSET
    }

    #[inline(always)]
    pub fn dont_fragment(&self) -> bool {
        self.fragment & Self::DONT_FRAGMENT != 0
    }

    #[inline(always)]
    pub fn is_multicast(&self) -> bool {
        self.destination[0] >> 4 == 0xe
    }

    #[inline(always)]
    pub fn is_link_local(&self) -> bool {
        matches!(self.destination, [224, 0, 0, _])
    }

    /// Whether the checksum is right for a header with no options.
    #[inline(always)]
    pub fn is_intact(&self) -> bool {
        fold(self.sum()) == 0xffff
    }

    #[inline(always)]
    pub fn set_tos(&mut self, tos: u8) {
        self.note_change(word(0, self.tos), word(0, tos));
        self.tos = tos;
    }

    #[inline(always)]
    pub fn set_ttl(&mut self, ttl: u8) {
        self.note_change(word(self.ttl, 0), word(ttl, 0));
        self.ttl = ttl;
    }

    /// Gives a tunnel header of this agent's own making another end.
    #[inline(always)]
    pub fn redirect(&mut self, destination: [u8; 4], ttl: u8) {
        (self.destination, self.ttl, self.checksum) = (destination, ttl, 0);
        self.checksum = !fold(self.sum());
    }

    /// Updates the checksum by the difference (RFC 1624), so that a damaged header stays damaged.
    #[inline(always)]
    fn note_change(&mut self, old: u32, new: u32) {
        if old != new {
            self.checksum = !fold(u32::from(!self.checksum) + (old ^ 0xffff) + new);
        }
    }

    /// What a sender leaves in the transport checksum for its device to complete.
    #[inline(always)]
    pub fn pseudo_header_sum(&self) -> u16 {
        let payload = (self.total_len() as u16).wrapping_sub(self.header_len() as u16);
        fold(self.address_sum() + word(0, self.protocol) + u32::from(payload.to_be()))
    }

    #[inline(always)]
    fn sum(&self) -> u32 {
        word(self.version_and_length, self.tos)
            + u32::from(self.total_len)
            + u32::from(self.id)
            + u32::from(self.fragment)
            + word(self.ttl, self.protocol)
            + u32::from(self.checksum)
            + self.address_sum()
    }

    #[inline(always)]
    fn address_sum(&self) -> u32 {
        let (source, destination) = (u32::from_ne_bytes(self.source), u32::from_ne_bytes(self.destination));
        (source >> 16) + (source & 0xffff) + (destination >> 16) + (destination & 0xffff)
    }
}

/// The UDP header and the tunnel data header of RFC 3519 §3.3.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct UdpTunnel {
    source_port: u16,
    destination_port: u16,
    len: u16,
    checksum: u16,
    kind: u8,
    next_header: u8,
    reserved: u16,
}

impl UdpTunnel {
    const DATA: u8 = 4;

    #[inline(always)]
    pub fn new(source_port: u16, destination_port: u16, len: u32) -> Self {
        Self {
            source_port: source_port.to_be(),
            destination_port: destination_port.to_be(),
            len: (len as u16).to_be(),
            checksum: 0,
            kind: Self::DATA,
            next_header: protocol::IP_IN_IP,
            reserved: 0,
        }
    }

    #[inline(always)]
    pub fn source_port(&self) -> u16 {
        u16::from_be(self.source_port)
    }

    #[inline(always)]
    pub fn destination_port(&self) -> u16 {
        u16::from_be(self.destination_port)
    }

    #[inline(always)]
    pub fn carries_ipv4(&self) -> bool {
        self.kind == Self::DATA && self.next_header == protocol::IP_IN_IP
    }
}

#[inline(always)]
pub fn same(a: [u8; 4], b: [u8; 4]) -> bool {
    u32::from_ne_bytes(a) == u32::from_ne_bytes(b)
}

#[inline(always)]
fn word(first: u8, second: u8) -> u32 {
    u32::from(u16::from_ne_bytes([first, second]))
}

#[inline(always)]
fn fold(sum: u32) -> u16 {
    let sum = (sum >> 16) + (sum & 0xffff);
    ((sum >> 16) + sum) as u16
}
