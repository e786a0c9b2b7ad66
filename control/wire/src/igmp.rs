//! IGMP versions 1 (RFC 1112), 2 (RFC 2236) and 3 (RFC 9776).

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use crate::discovery::{ALL_ROUTERS, ALL_SYSTEMS};
use crate::membership::{Message, Query, Record, RecordKind, Version};
use crate::reader::{Error, Reader, checksum, put_ip, with_checksum};

const ALL_V3_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 22);

const QUERY: u8 = 0x11;
const V1_REPORT: u8 = 0x12;
const V2_REPORT: u8 = 0x16;
const V2_LEAVE: u8 = 0x17;
const V3_REPORT: u8 = 0x22;

/// `None` for other protocols that share IGMP's number, such as DVMRP.
pub fn parse(bytes: &[u8]) -> Result<Option<Message>, Error> {
    let mut reader = Reader::new(bytes);
    let [kind, code, ..] = reader.array::<4>("IGMP header")?;
    if checksum(bytes) != [0, 0] {
        return Err(Error::Checksum("IGMP"));
    }
    Ok(Some(match kind {
        QUERY => Message::Query(parse_query(code, &mut reader)?),
        V1_REPORT => Message::Join(Version::V1, group(reader.ipv4("group")?)?),
        V2_REPORT => Message::Join(Version::V2, group(reader.ipv4("group")?)?),
        V2_LEAVE => Message::Leave(group(reader.ipv4("group")?)?),
        V3_REPORT => Message::Report(parse_records(&mut reader)?),
        _ => return Ok(None),
    }))
}

pub fn emit(message: &Message) -> Vec<u8> {
    let short = |kind: u8, code: u8, group: IpAddr| {
        let mut out = vec![kind, code, 0, 0];
        put_ip(&mut out, group);
        out
    };
    with_checksum(match message {
        Message::Join(Version::V1, group) => short(V1_REPORT, 0, *group),
        Message::Join(_, group) => short(V2_REPORT, 0, *group),
        Message::Leave(group) => short(V2_LEAVE, 0, *group),
        Message::Query(query) => {
            let tenths = (query.max_response.as_millis() / 100).max(1);
            let code = match query.version {
                Version::V1 => 0,
                Version::V2 => tenths.min(255) as u8,
                Version::V3 => compress(tenths),
            };
            let mut out = short(QUERY, code, query.group.unwrap_or(Ipv4Addr::UNSPECIFIED.into()));
            if query.version == Version::V3 {
                let robustness = if query.robustness > 7 { 0 } else { query.robustness };
                out.extend([u8::from(query.suppress) << 3 | robustness, compress(query.interval.as_secs().into())]);
                out.extend((query.sources.len() as u16).to_be_bytes());
                query.sources.iter().for_each(|source| put_ip(&mut out, *source));
            }
            out
        }
        Message::Report(records) => {
            let mut out = vec![V3_REPORT, 0, 0, 0, 0, 0];
            out.extend((records.len() as u16).to_be_bytes());
            for record in records {
                out.extend([record.kind as u8, 0]);
                out.extend((record.sources.len() as u16).to_be_bytes());
                [record.group].iter().chain(&record.sources).for_each(|address| put_ip(&mut out, *address));
            }
            out
        }
    })
}

pub fn destination(message: &Message) -> Ipv4Addr {
    match message {
        Message::Query(Query { group: Some(IpAddr::V4(group)), .. }) | Message::Join(_, IpAddr::V4(group)) => *group,
        Message::Query(_) | Message::Join(..) => ALL_SYSTEMS,
        Message::Leave(_) => ALL_ROUTERS,
        Message::Report(_) => ALL_V3_ROUTERS,
    }
}

/// The version shows in the length and the response code (RFC 9776 §7.1).
fn parse_query(code: u8, reader: &mut Reader<'_>) -> Result<Query, Error> {
    let address = reader.ipv4("group")?;
    let group = if address.is_unspecified() { None } else { Some(group(address)?) };
    let tenths = |tenths: u32| Duration::from_millis(100 * u64::from(tenths));
    if reader.is_empty() {
        return Ok(match code {
            0 => Query { version: Version::V1, max_response: tenths(100), ..Query::default() },
            _ => Query { version: Version::V2, group, max_response: tenths(code.into()), ..Query::default() },
        });
    }
    let [flags, interval] = reader.array("query")?;
    let count = reader.u16("number of sources")?;
    Ok(Query {
        version: Version::V3,
        group,
        sources: sources(reader, count)?,
        max_response: tenths(expand(code)),
        suppress: flags & 8 != 0,
        robustness: flags & 7,
        interval: Duration::from_secs(expand(interval).into()),
    })
}

fn parse_records(reader: &mut Reader<'_>) -> Result<Vec<Record>, Error> {
    reader.take(2, "report")?;
    let mut records = Vec::new();
    for _ in 0..reader.u16("number of records")? {
        let [kind, auxiliary_words] = reader.array("group record")?;
        let count = reader.u16("number of sources")?;
        let (group, sources) = (group(reader.ipv4("group")?)?, sources(reader, count)?);
        reader.take(4 * usize::from(auxiliary_words), "auxiliary data")?;
        records.extend(RecordKind::from_code(kind).map(|kind| Record { kind, group, sources }));
    }
    Ok(records)
}

fn sources(reader: &mut Reader<'_>, count: u16) -> Result<BTreeSet<IpAddr>, Error> {
    (0..count).map(|_| reader.ip(4, "source list")).collect()
}

fn group(address: Ipv4Addr) -> Result<IpAddr, Error> {
    if address.is_multicast() { Ok(address.into()) } else { Err(Error::Invalid("group address")) }
}

/// The floating-point codes of RFC 9776 §4.1.1.
fn expand(code: u8) -> u32 {
    if code < 128 { code.into() } else { u32::from(code & 0xf | 0x10) << ((code >> 4 & 7) + 3) }
}

/// The largest code that stands for no more than `value`.
fn compress(value: u128) -> u8 {
    (0..=u8::MAX).rfind(|code| u128::from(expand(*code)) <= value).unwrap_or(0)
}
