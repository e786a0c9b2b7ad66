//! IGMP versions 1 (RFC 1112), 2 (RFC 2236) and 3 (RFC 9776).

use std::net::IpAddr;
use std::time::Duration;

use crate::Family;
use crate::membership::{Message, Query, Version, compress, expand, parse_group, parse_records, put_records};
use crate::reader::{Error, Reader, checksum, put_ip, with_checksum};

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
        V1_REPORT => Message::Join(Version::V1, parse_group(&mut reader, Family::V4)?),
        V2_REPORT => Message::Join(Version::V2, parse_group(&mut reader, Family::V4)?),
        V2_LEAVE => Message::Leave(parse_group(&mut reader, Family::V4)?),
        V3_REPORT => Message::Report(parse_records(&mut reader, Family::V4)?),
        _ => return Ok(None),
    }))
}

pub fn emit(message: &Message) -> Vec<u8> {
    let short = |kind: u8, group: IpAddr| {
        let mut out = vec![kind, 0, 0, 0];
        put_ip(&mut out, group);
        out
    };
    with_checksum(match message {
        Message::Join(Version::V1, group) => short(V1_REPORT, *group),
        Message::Join(_, group) => short(V2_REPORT, *group),
        Message::Leave(group) => short(V2_LEAVE, *group),
        Message::Query(query) => {
            let tenths = (query.max_response.as_millis() / 100).max(1);
            let code = match query.version {
                Version::V1 => 0,
                Version::V2 => tenths.min(255) as u8,
                Version::V3 => compress(tenths, 4) as u8,
            };
            let mut out = vec![QUERY, code, 0, 0];
            query.put(&mut out, Family::V4);
            out
        }
        Message::Report(records) => put_records(V3_REPORT, records),
    })
}

/// The version shows in the length and the response code (RFC 9776 §7.1).
fn parse_query(code: u8, reader: &mut Reader<'_>) -> Result<Query, Error> {
    let tenths = |tenths: u32| Duration::from_millis(100 * u64::from(tenths));
    let query = Query::parse(reader, Family::V4)?;
    Ok(match (query.version, code) {
        (Version::V3, _) => Query { max_response: tenths(expand(code.into(), 4)), ..query },
        (_, 0) => Query { version: Version::V1, max_response: tenths(100), ..Query::default() },
        _ => Query { max_response: tenths(code.into()), ..query },
    })
}
