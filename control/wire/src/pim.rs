//! PIM dense mode (RFC 3973 §4.7), over IPv4 and IPv6.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::reader::{Error, Reader, checksum, put_ip, version};
use crate::{Family, ip};

/// PIM's IP protocol number.
pub const PROTOCOL: u8 = 103;

/// The hold time that never runs out.
pub const FOREVER: u16 = 0xffff;

const VERSION: u8 = 2;

const HELLO: u8 = 0;
const JOIN_PRUNE: u8 = 3;
const ASSERT: u8 = 5;
const GRAFT: u8 = 6;
const GRAFT_ACK: u8 = 7;
const STATE_REFRESH: u8 = 9;

const HOLD_TIME: u16 = 1;
const LAN_PRUNE_DELAY: u16 = 2;
const GENERATION_ID: u16 = 20;
const STATE_REFRESH_CAPABLE: u16 = 21;
const ADDRESS_LIST: u16 = 24;

const STATE_REFRESH_VERSION: u8 = 1;
const NATIVE_ENCODING: u8 = 0;

const PRUNE_INDICATOR: u8 = 0x80;
const PRUNE_NOW: u8 = 0x40;
const ASSERT_OVERRIDE: u8 = 0x20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Hello(Hello),
    JoinPrune(JoinPrune),
    Assert(Assert),
    Graft(JoinPrune),
    GraftAck(JoinPrune),
    StateRefresh(StateRefresh),
}

/// §4.7.5.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    /// The hold time in seconds. Zero means that the sender is going down.
    pub holdtime: u16,
    pub lan_prune_delay: Option<LanPruneDelay>,
    pub generation_id: Option<u32>,
    /// The sender's State Refresh interval in seconds, if it is capable of that.
    pub state_refresh: Option<u8>,
    /// The sender's other addresses on the link, from the Address List option of RFC 7761.
    pub addresses: Vec<IpAddr>,
}

/// §4.7.5.2, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LanPruneDelay {
    /// The propagation delay, which has 15 bits.
    pub propagation_delay: u16,
    pub override_interval: u16,
}

/// The body of a Join/Prune (§4.7.6), which Grafts and their acknowledgements share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinPrune {
    pub upstream_neighbour: IpAddr,
    /// The hold time in seconds.
    pub holdtime: u16,
    /// A message holds at most 255 groups.
    pub groups: Vec<GroupSet>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSet {
    pub group: IpAddr,
    pub joined: Vec<IpAddr>,
    pub pruned: Vec<IpAddr>,
}

/// §4.7.7.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assert {
    pub group: IpAddr,
    pub source: IpAddr,
    pub metric: Metric,
}

/// The cost of a route to a source. The lesser is the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metric {
    /// The metric preference, which has 31 bits.
    pub preference: u32,
    pub metric: u32,
}

impl Metric {
    /// What makes an Assert an AssertCancel (§4.6.2).
    pub const INFINITE: Self = Self { preference: u32::MAX >> 1, metric: u32::MAX };
}

/// §4.7.10.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StateRefresh {
    pub group: IpAddr,
    pub source: IpAddr,
    pub originator: IpAddr,
    pub metric: Metric,
    /// The prefix length of the sender's route to the source.
    pub mask_len: u8,
    pub ttl: u8,
    pub prune_indicator: bool,
    pub prune_now: bool,
    pub assert_override: bool,
    /// The State Refresh interval in seconds.
    pub interval: u8,
}

/// ALL-PIM-ROUTERS in the family of `like`.
pub fn all_routers(like: IpAddr) -> IpAddr {
    match like {
        IpAddr::V4(_) => Ipv4Addr::new(224, 0, 0, 13).into(),
        IpAddr::V6(_) => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xd).into(),
    }
}

impl Message {
    /// Every value of [`Self::kind`].
    pub const KINDS: [&str; 6] = ["hello", "join_prune", "assert", "graft", "graft_ack", "state_refresh"];

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Hello(_) => "hello",
            Self::JoinPrune(_) => "join_prune",
            Self::Assert(_) => "assert",
            Self::Graft(_) => "graft",
            Self::GraftAck(_) => "graft_ack",
            Self::StateRefresh(_) => "state_refresh",
        }
    }

    /// Reads the payload of an IP packet with these addresses. `None` for the types that dense mode does not use.
    pub fn parse(bytes: &[u8], source: IpAddr, destination: IpAddr) -> Result<Option<Self>, Error> {
        let mut fields = Fields { reader: Reader::new(bytes), like: source };
        let [first, ..] = fields.reader.array::<4>("PIM header")?;
        if first >> 4 != VERSION {
            return Err(Error::Invalid("PIM version"));
        }
        // The type comes before the checksum, since a Register's does not cover the whole message.
        let body: fn(&mut Fields<'_>) -> Result<Self, Error> = match first & 0xf {
            HELLO => |fields| fields.hello().map(Self::Hello),
            JOIN_PRUNE => |fields| fields.join_prune().map(Self::JoinPrune),
            ASSERT => |fields| fields.assert().map(Self::Assert),
            GRAFT => |fields| fields.join_prune().map(Self::Graft),
            GRAFT_ACK => |fields| fields.join_prune().map(Self::GraftAck),
            STATE_REFRESH => |fields| fields.state_refresh().map(Self::StateRefresh),
            _ => return Ok(None),
        };
        if sum(bytes, source, destination) != [0, 0] {
            return Err(Error::Checksum("PIM"));
        }
        body(&mut fields).map(Some)
    }

    /// The payload of an IP packet with these addresses.
    pub fn emit(&self, source: IpAddr, destination: IpAddr) -> Vec<u8> {
        let (kind, body) = match self {
            Self::Hello(hello) => (HELLO, hello.emit()),
            Self::JoinPrune(lists) => (JOIN_PRUNE, lists.emit()),
            Self::Assert(assert) => (ASSERT, assert.emit()),
            Self::Graft(lists) => (GRAFT, lists.emit()),
            Self::GraftAck(lists) => (GRAFT_ACK, lists.emit()),
            Self::StateRefresh(refresh) => (STATE_REFRESH, refresh.emit()),
        };
        let mut out = [&[VERSION << 4 | kind, 0, 0, 0], &body[..]].concat();
        let sum = sum(&out, source, destination);
        out.splice(2..4, sum);
        out
    }
}

/// The PIM checksum (§4.7.1).
fn sum(message: &[u8], source: IpAddr, destination: IpAddr) -> [u8; 2] {
    if source.is_ipv4() {
        checksum(message)
    } else {
        ip::transport_checksum(source, destination, PROTOCOL.into(), message)
    }
}

/// A reader that accepts only addresses in the family of `like`.
struct Fields<'a> {
    reader: Reader<'a>,
    like: IpAddr,
}

impl Fields<'_> {
    fn hello(&mut self) -> Result<Hello, Error> {
        let mut hello = Hello::default();
        let mut holdtime = None;
        while !self.reader.is_empty() {
            let kind = self.reader.u16("option type")?;
            let len = self.reader.u16("option length")?;
            let value = self.reader.take(len.into(), "option value")?;
            match kind {
                HOLD_TIME => holdtime = Some(u16::from_be_bytes(exactly(value, "hold time option")?)),
                LAN_PRUNE_DELAY => {
                    let [a, b, c, d] = exactly(value, "LAN prune delay option")?;
                    hello.lan_prune_delay = Some(LanPruneDelay {
                        propagation_delay: u16::from_be_bytes([a & 0x7f, b]),
                        override_interval: u16::from_be_bytes([c, d]),
                    });
                }
                GENERATION_ID => {
                    hello.generation_id = Some(u32::from_be_bytes(exactly(value, "generation ID option")?))
                }
                STATE_REFRESH_CAPABLE => {
                    let [version, interval, _, _] = exactly(value, "state refresh option")?;
                    hello.state_refresh = (version == STATE_REFRESH_VERSION).then_some(interval);
                }
                ADDRESS_LIST => {
                    let mut list = Fields { reader: Reader::new(value), like: self.like };
                    while let [family, ..] = *list.reader.rest() {
                        // A router may list its addresses of both families.
                        list.like = if family == 1 { Family::V4 } else { Family::V6 }.unspecified();
                        let address = list.unicast("address list")?;
                        hello.addresses.extend((Family::of(address) == Family::of(self.like)).then_some(address));
                    }
                }
                _ => {}
            }
        }
        Ok(Hello { holdtime: holdtime.ok_or(Error::Invalid("hold time option"))?, ..hello })
    }

    fn join_prune(&mut self) -> Result<JoinPrune, Error> {
        let upstream_neighbour = self.unicast("upstream neighbour")?;
        let [_, count] = self.reader.array("number of groups")?;
        let holdtime = self.reader.u16("hold time")?;
        let groups = (0..count).map(|_| self.group_set()).collect::<Result<_, _>>()?;
        Ok(JoinPrune { upstream_neighbour, holdtime, groups })
    }

    fn group_set(&mut self) -> Result<GroupSet, Error> {
        let group = self.group()?;
        let joined = self.reader.u16("number of joined sources")?;
        let pruned = self.reader.u16("number of pruned sources")?;
        let mut sources = |count, field| (0..count).map(|_| self.masked(field)).collect::<Result<_, _>>();
        Ok(GroupSet { group, joined: sources(joined, "joined source")?, pruned: sources(pruned, "pruned source")? })
    }

    fn assert(&mut self) -> Result<Assert, Error> {
        Ok(Assert { group: self.group()?, source: self.unicast("source address")?, metric: self.metric()? })
    }

    fn state_refresh(&mut self) -> Result<StateRefresh, Error> {
        let group = self.group()?;
        let source = self.unicast("source address")?;
        let originator = self.unicast("originator address")?;
        let metric = self.metric()?;
        let mask_len = self.reader.u8("mask length")?;
        let ttl = self.reader.u8("TTL")?;
        let flags = self.reader.u8("flags")?;
        let interval = self.reader.u8("interval")?;
        Ok(StateRefresh {
            group,
            source,
            originator,
            metric,
            mask_len,
            ttl,
            prune_indicator: flags & PRUNE_INDICATOR != 0,
            prune_now: flags & PRUNE_NOW != 0,
            assert_override: flags & ASSERT_OVERRIDE != 0,
            interval,
        })
    }

    fn metric(&mut self) -> Result<Metric, Error> {
        let preference = self.reader.u32("metric preference")? & Metric::INFINITE.preference;
        Ok(Metric { preference, metric: self.reader.u32("metric")? })
    }

    fn group(&mut self) -> Result<IpAddr, Error> {
        Some(self.masked("group address")?).filter(IpAddr::is_multicast).ok_or(Error::Invalid("group address"))
    }

    /// An encoded unicast address (§4.7.2).
    fn unicast(&mut self, field: &'static str) -> Result<IpAddr, Error> {
        self.encoding(field)?;
        self.reader.ip(version(self.like), field)
    }

    /// A group (§4.7.3) or a source (§4.7.4). Dense mode ignores their flags, and has no ranges.
    fn masked(&mut self, field: &'static str) -> Result<IpAddr, Error> {
        self.encoding(field)?;
        let [_, mask_len] = self.reader.array(field)?;
        if mask_len != bits(self.like) {
            return Err(Error::Invalid(field));
        }
        self.reader.ip(version(self.like), field)
    }

    fn encoding(&mut self, field: &'static str) -> Result<(), Error> {
        let expected = self.reader.array(field)? == [family(self.like), NATIVE_ENCODING];
        if expected { Ok(()) } else { Err(Error::Invalid(field)) }
    }
}

fn exactly<const N: usize>(value: &[u8], field: &'static str) -> Result<[u8; N], Error> {
    value.try_into().map_err(|_| Error::Invalid(field))
}

impl Hello {
    fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let mut option = |kind: u16, value: &[u8]| {
            out.extend(kind.to_be_bytes());
            out.extend((value.len() as u16).to_be_bytes());
            out.extend(value);
        };
        option(HOLD_TIME, &self.holdtime.to_be_bytes());
        if let Some(delay) = self.lan_prune_delay {
            let times = [delay.propagation_delay.min(0x7fff), delay.override_interval];
            option(LAN_PRUNE_DELAY, times.map(u16::to_be_bytes).as_flattened());
        }
        if let Some(id) = self.generation_id {
            option(GENERATION_ID, &id.to_be_bytes());
        }
        if let Some(interval) = self.state_refresh {
            option(STATE_REFRESH_CAPABLE, &[STATE_REFRESH_VERSION, interval, 0, 0]);
        }
        if !self.addresses.is_empty() {
            let mut list = Vec::new();
            self.addresses.iter().for_each(|address| put_unicast(&mut list, *address));
            option(ADDRESS_LIST, &list);
        }
        out
    }
}

impl JoinPrune {
    fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_unicast(&mut out, self.upstream_neighbour);
        out.extend([0, self.groups.len() as u8]);
        out.extend(self.holdtime.to_be_bytes());
        for set in &self.groups {
            put_masked(&mut out, set.group);
            out.extend((set.joined.len() as u16).to_be_bytes());
            out.extend((set.pruned.len() as u16).to_be_bytes());
            set.joined.iter().chain(&set.pruned).for_each(|source| put_masked(&mut out, *source));
        }
        out
    }
}

impl Assert {
    fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_masked(&mut out, self.group);
        put_unicast(&mut out, self.source);
        put_metric(&mut out, self.metric);
        out
    }
}

impl StateRefresh {
    fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_masked(&mut out, self.group);
        put_unicast(&mut out, self.source);
        put_unicast(&mut out, self.originator);
        put_metric(&mut out, self.metric);
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        let flags = flag(self.prune_indicator, PRUNE_INDICATOR)
            | flag(self.prune_now, PRUNE_NOW)
            | flag(self.assert_override, ASSERT_OVERRIDE);
        out.extend([self.mask_len, self.ttl, flags, self.interval]);
        out
    }
}

fn put_unicast(out: &mut Vec<u8>, address: IpAddr) {
    out.extend([family(address), NATIVE_ENCODING]);
    put_ip(out, address);
}

fn put_masked(out: &mut Vec<u8>, address: IpAddr) {
    out.extend([family(address), NATIVE_ENCODING, 0, bits(address)]);
    put_ip(out, address);
}

fn put_metric(out: &mut Vec<u8>, metric: Metric) {
    out.extend(metric.preference.min(Metric::INFINITE.preference).to_be_bytes());
    out.extend(metric.metric.to_be_bytes());
}

/// IANA's address family number.
fn family(address: IpAddr) -> u8 {
    if address.is_ipv4() { 1 } else { 2 }
}

fn bits(address: IpAddr) -> u8 {
    if address.is_ipv4() { 32 } else { 128 }
}
