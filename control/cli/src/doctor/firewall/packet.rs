//! A kind of packet that roamcast depends on, as the firewall's rules would see it.

use ipnet::IpNet;
use roamcast_linux::netlink::Link;
use roamcast_linux::netlink::nftables::Field;
use roamcast_wire::Family;

use super::bits::{self, Byte};

pub const IGMP: u8 = 2;
pub const UDP: u8 = 17;
pub const ROUTING_HEADER: u8 = 43;
pub const ICMPV6: u8 = 58;
pub const PIM: u8 = 103;
pub const MOBILITY_HEADER: u8 = 135;

#[derive(Clone, Copy)]
pub enum Way<'a> {
    /// To a socket of this host.
    In(&'a Link),
    /// From a socket of this host.
    Out(&'a Link),
    Forward {
        from: &'a Link,
        to: &'a Link,
    },
    /// A frame that the daemon builds itself, which passes no hook of the IP stack.
    Frame(&'a Link),
}

/// The bits of conntrack's states, in both nftables and iptables.
#[derive(Clone, Copy)]
pub enum State {
    Established = 2,
    New = 8,
    Untracked = 64,
}

#[derive(Clone, Copy)]
pub struct Packet<'a> {
    pub way: Way<'a>,
    pub source: IpNet,
    pub destination: IpNet,
    pub protocol: u8,
    /// The IPv6 extension header before that protocol.
    pub extension: Option<u8>,
    /// The first bytes after the IP headers: the ports, or a type.
    pub start: [Byte; 4],
    pub state: State,
}

/// The interfaces that a hook knows of.
#[derive(Clone, Copy)]
pub struct Interfaces<'a> {
    pub input: Option<&'a Link>,
    pub output: Option<&'a Link>,
}

impl<'a> Packet<'a> {
    pub fn new(way: Way<'a>, source: IpNet, destination: IpNet, protocol: u8) -> Self {
        Self { way, source, destination, protocol, extension: None, start: [Byte::UNKNOWN; 4], state: State::New }
    }

    pub fn with_ports(mut self, source: Option<u16>, destination: u16) -> Self {
        let port = |port: u16| bits::known(&port.to_be_bytes());
        self.start.copy_from_slice(&[source.map_or(vec![Byte::UNKNOWN; 2], port), port(destination)].concat());
        self
    }

    pub fn with_icmp_type(mut self, kind: u8) -> Self {
        self.start[..2].copy_from_slice(&bits::known(&[kind, 0]));
        Self { state: State::Untracked, ..self }
    }

    pub fn family(&self) -> Family {
        Family::of(self.source.addr())
    }

    /// The `NFPROTO_` number of its family.
    pub fn netfilter_family(&self) -> u8 {
        self.family().pick(2, 10)
    }

    pub fn is_multicast(&self) -> bool {
        self.destination.addr().is_multicast()
    }

    /// `None` for a field that nothing is known of. The keys are those of `linux/netfilter/nf_tables.h`.
    pub fn field(&self, field: &Field, interfaces: Interfaces<'_>) -> Option<Vec<Byte>> {
        const TRANSLATED: u32 = 0x30;
        let index = |link: Option<&Link>| bits::known(&link.map_or(0, |link| link.ifindex).to_ne_bytes());
        let name = |link: Option<&Link>| {
            let mut name = link.map(|link| link.name.clone().into_bytes()).unwrap_or_default();
            name.resize(16, 0);
            bits::known(&name)
        };
        let part = |header: &[Byte], offset: usize, len: usize| {
            header.iter().copied().chain(std::iter::repeat(Byte::UNKNOWN)).skip(offset).take(len).collect()
        };
        Some(match *field {
            Field::Payload { base: 1, offset, len } => part(&self.ip_header(), offset, len),
            Field::Payload { base: 2, offset, len } => part(&self.start, offset, len),
            Field::Meta(1) => bits::known(&self.family().ether_type().0.to_be_bytes()),
            Field::Meta(4) => index(interfaces.input),
            Field::Meta(5) => index(interfaces.output),
            Field::Meta(6) => name(interfaces.input),
            Field::Meta(7) => name(interfaces.output),
            Field::Meta(15) => bits::known(&[self.netfilter_family()]),
            Field::Meta(16) => bits::known(&[self.protocol]),
            Field::Meta(19) => bits::known(&[self.packet_type()]),
            Field::Conntrack(0) => bits::known(&(self.state as u32).to_ne_bytes()),
            Field::Conntrack(2) => TRANSLATED.to_ne_bytes().map(|known| Byte::partly(0, known)).to_vec(),
            _ => return None,
        })
    }

    /// `PACKET_MULTICAST` or `PACKET_HOST`.
    pub fn packet_type(&self) -> u8 {
        if self.is_multicast() { 2 } else { 0 }
    }

    fn ip_header(&self) -> Vec<Byte> {
        let unknown = |len: usize| vec![Byte::UNKNOWN; len];
        let protocol = bits::known(&[self.extension.unwrap_or(self.protocol)]);
        let no_fragment = vec![Byte::partly(0, 0x3f), Byte::partly(0, u8::MAX)];
        let start = match self.family() {
            Family::V4 => [unknown(6), no_fragment, unknown(1), protocol, unknown(2)].concat(),
            Family::V6 => [unknown(6), protocol, unknown(1)].concat(),
        };
        [start, bits::address(self.source), bits::address(self.destination)].concat()
    }
}
