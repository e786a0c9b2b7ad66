//! MLD versions 1 (RFC 2710) and 2 (RFC 9777), as ICMP messages whose checksum is handled with the packet.

use std::net::IpAddr;
use std::time::Duration;

use crate::Family;
use crate::membership::{Message, Query, Version, compress, expand, parse_group, parse_records, put_records};
use crate::reader::{Error, Reader, put_ip};

const QUERY: u8 = 130;
const V1_REPORT: u8 = 131;
const V1_DONE: u8 = 132;
const V2_REPORT: u8 = 143;
const DELAY_MANTISSA: u32 = 12;

/// `None` for other ICMP messages.
pub(crate) fn parse(icmp: &[u8]) -> Result<Option<Message>, Error> {
    let mut reader = Reader::new(icmp);
    let [kind @ (QUERY..=V1_DONE | V2_REPORT), ..] = reader.array::<4>("ICMP header")? else { return Ok(None) };
    if kind == V2_REPORT {
        return Ok(Some(Message::Report(parse_records(&mut reader, Family::V6)?)));
    }
    let delay = reader.u16("response delay")?;
    let _ = reader.u16("MLD header")?;
    Ok(Some(match kind {
        V1_REPORT => Message::Join(Version::V2, parse_group(&mut reader, Family::V6)?),
        V1_DONE => Message::Leave(parse_group(&mut reader, Family::V6)?),
        _ => {
            let query = Query::parse(&mut reader, Family::V6)?;
            let millis = if query.version == Version::V3 { expand(delay, DELAY_MANTISSA) } else { delay.into() };
            Message::Query(Query { max_response: Duration::from_millis(millis.into()), ..query })
        }
    }))
}

pub(crate) fn emit(message: &Message) -> Vec<u8> {
    let start = |kind: u8, delay: u16| [[kind, 0], [0; 2], delay.to_be_bytes(), [0; 2]].concat();
    let short = |kind: u8, group: IpAddr| {
        let mut out = start(kind, 0);
        put_ip(&mut out, group);
        out
    };
    match message {
        Message::Join(_, group) => short(V1_REPORT, *group),
        Message::Leave(group) => short(V1_DONE, *group),
        Message::Report(records) => put_records(V2_REPORT, records),
        Message::Query(query) => {
            let millis = query.max_response.as_millis();
            let delay = match query.version {
                Version::V3 => compress(millis, DELAY_MANTISSA),
                _ => u16::try_from(millis).unwrap_or(u16::MAX),
            };
            let mut out = start(QUERY, delay);
            query.put(&mut out, Family::V6);
            out
        }
    }
}
