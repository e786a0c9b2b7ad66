//! Group membership messages, in the terms and the parts of their formats that IGMP and MLD share.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use crate::Family;
use crate::reader::{Error, Reader, put_ip};

/// A protocol version, numbered as in IGMP. MLDv1 and MLDv2 are `V2` and `V3`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V1,
    V2,
    #[default]
    V3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    Report(Vec<Record>),
    /// A report of version 1 or 2.
    Join(Version, IpAddr),
    /// A leave of version 2.
    Leave(IpAddr),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// `None` for a general query.
    pub group: Option<IpAddr>,
    pub sources: BTreeSet<IpAddr>,
    pub max_response: Duration,
    /// Other routers are to leave their timers alone.
    pub suppress: bool,
    /// The querier's robustness variable. Zero where the version does not carry it.
    pub robustness: u8,
    /// The querier's query interval. Zero where the version does not carry it.
    pub interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordKind,
    pub group: IpAddr,
    pub sources: BTreeSet<IpAddr>,
}

/// A record as it was sent, whose kind may be unknown and whose group may not be a multicast address.
pub struct RawRecord {
    pub kind: u8,
    pub group: IpAddr,
    pub sources: BTreeSet<IpAddr>,
}

/// RFC 9776 §4.2.13.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    IsInclude = 1,
    IsExclude = 2,
    ToInclude = 3,
    ToExclude = 4,
    Allow = 5,
    Block = 6,
}

impl RecordKind {
    fn from_code(code: u8) -> Option<Self> {
        [Self::IsInclude, Self::IsExclude, Self::ToInclude, Self::ToExclude, Self::Allow, Self::Block]
            .into_iter()
            .find(|kind| *kind as u8 == code)
    }
}

impl Message {
    /// The groups of which a report asks for any source.
    pub fn joined(&self) -> impl Iterator<Item = IpAddr> {
        let (single, records) = match self {
            Self::Join(_, group) => (Some(*group), &[][..]),
            Self::Report(records) => (None, &records[..]),
            Self::Query(_) | Self::Leave(_) => (None, &[][..]),
        };
        single.into_iter().chain(records.iter().filter(|record| record.joins()).map(|record| record.group))
    }

    pub fn destination(&self, family: Family) -> IpAddr {
        match self {
            Self::Query(query) => query.group.unwrap_or(family.all_nodes()),
            Self::Join(_, group) => *group,
            Self::Leave(_) => family.all_routers(),
            Self::Report(_) => family.link_group(22, 22),
        }
    }
}

impl Record {
    pub fn excludes(&self) -> bool {
        matches!(self.kind, RecordKind::IsExclude | RecordKind::ToExclude)
    }

    /// Whether the record asks for any source.
    pub fn joins(&self) -> bool {
        self.excludes() || self.kind != RecordKind::Block && !self.sources.is_empty()
    }
}

impl Query {
    /// Parses a query from its group field on. A query that ends there is taken for version 2.
    pub(crate) fn parse(reader: &mut Reader<'_>, family: Family) -> Result<Self, Error> {
        let address = reader.ip(family as u8, "group")?;
        let group = (!address.is_unspecified()).then(|| checked_group(address)).transpose()?;
        if reader.is_empty() {
            return Ok(Self { version: Version::V2, group, ..Self::default() });
        }
        let [flags, interval] = reader.array("query")?;
        let count = reader.u16("number of sources")?;
        Ok(Self {
            group,
            sources: parse_sources(reader, family, count)?,
            suppress: flags & 8 != 0,
            robustness: flags & 7,
            interval: Duration::from_secs(expand(interval.into(), 4).into()),
            ..Self::default()
        })
    }

    /// Writes a query from its group field on.
    pub(crate) fn put(&self, out: &mut Vec<u8>, family: Family) {
        put_ip(out, self.group.unwrap_or(family.unspecified()));
        if self.version == Version::V3 {
            let robustness = if self.robustness > 7 { 0 } else { self.robustness };
            out.extend([u8::from(self.suppress) << 3 | robustness, compress(self.interval.as_secs().into(), 4) as u8]);
            out.extend((self.sources.len() as u16).to_be_bytes());
            self.sources.iter().for_each(|source| put_ip(out, *source));
        }
    }
}

/// A report's records, from after its checksum. Nothing after an error is a record.
pub fn raw_records(report: &[u8], family: Family) -> impl Iterator<Item = Result<RawRecord, Error>> {
    let mut reader = Reader::new(report);
    let count = reader.take(2, "report").and_then(|_| reader.u16("number of records"));
    (0..count.unwrap_or(1)).map(move |_| {
        count?;
        let [kind, auxiliary_words] = reader.array("group record")?;
        let sources = reader.u16("number of sources")?;
        let group = reader.ip(family as u8, "group")?;
        let sources = parse_sources(&mut reader, family, sources)?;
        reader.take(4 * usize::from(auxiliary_words), "auxiliary data")?;
        Ok(RawRecord { kind, group, sources })
    })
}

/// Parses a report's records, from after its checksum.
pub(crate) fn parse_records(reader: &mut Reader<'_>, family: Family) -> Result<Vec<Record>, Error> {
    let mut records = Vec::new();
    for record in raw_records(reader.rest(), family) {
        let RawRecord { kind, group, sources } = record?;
        let group = checked_group(group)?;
        records.extend(RecordKind::from_code(kind).map(|kind| Record { kind, group, sources }));
    }
    Ok(records)
}

/// A whole report, except for its checksum.
pub(crate) fn put_records(kind: u8, records: &[Record]) -> Vec<u8> {
    let mut out = vec![kind, 0, 0, 0, 0, 0];
    out.extend((records.len() as u16).to_be_bytes());
    for record in records {
        out.extend([record.kind as u8, 0]);
        out.extend((record.sources.len() as u16).to_be_bytes());
        [record.group].iter().chain(&record.sources).for_each(|address| put_ip(&mut out, *address));
    }
    out
}

pub(crate) fn parse_group(reader: &mut Reader<'_>, family: Family) -> Result<IpAddr, Error> {
    checked_group(reader.ip(family as u8, "group")?)
}

fn parse_sources(reader: &mut Reader<'_>, family: Family, count: u16) -> Result<BTreeSet<IpAddr>, Error> {
    (0..count).map(|_| reader.ip(family as u8, "source list")).collect()
}

fn checked_group(address: IpAddr) -> Result<IpAddr, Error> {
    if address.is_multicast() { Ok(address) } else { Err(Error::Invalid("group address")) }
}

/// The floating-point codes of RFC 9776 §4.1.1 and RFC 9777 §5.1.3, which differ in the bits of their mantissa.
pub(crate) fn expand(code: u16, bits: u32) -> u32 {
    let code = u32::from(code);
    let one = 1 << bits;
    if code < 8 * one { code } else { (code % one + one) << ((code >> bits & 7) + 3) }
}

/// The largest code that stands for no more than `value`.
pub(crate) fn compress(value: u128, bits: u32) -> u16 {
    let value = value.min(expand(((16_u32 << bits) - 1) as u16, bits).into()) as u32;
    let one = 1 << bits;
    if value < 8 * one {
        return value as u16;
    }
    let exponent = value.ilog2() - bits - 3;
    ((8 + exponent) * one + (value >> (exponent + 3)) % one) as u16
}
