//! Binding updates and acknowledgements (RFC 6275 §6.1.7 and §6.1.8) as registration requests and replies, with
//! the options of RFC 4283 and RFC 4285. roamcast's extensions travel in RFC 5096's experimental option.

use std::net::IpAddr;

use super::code::Code;
use super::message::{Flags, Parsed, Reply, Request};
use crate::Timestamp;
use crate::auth::{Security, Signature};
use crate::extension::{EXPERIMENTAL, Extensions, Trailer, put_experimental, subtype};
use crate::mobility::{ACKNOWLEDGEMENT, Envelope, UPDATE, next_option, read_header, start_header};
use crate::reader::{Error, Reader, put_ip};

mod option {
    pub const PADDING: u8 = 1;
    pub const ALTERNATE_CARE_OF: u8 = 3;
    pub const NONCE_INDICES: u8 = 4;
    pub const IDENTIFIER: u8 = 8;
    pub const AUTHENTICATION: u8 = 9;
    pub const TIMESTAMP: u8 = 10;
    pub const EXPERIMENTAL: u8 = 18;
}

const NAI: u8 = 1;
const MOBILE_HOME: u8 = 1;
const MOBILE_AAA: u8 = 2;
const ACKNOWLEDGE: u8 = 0x80;
const HOME_REGISTRATION: u8 = 0x40;
const SECONDS_PER_UNIT: u16 = 4;
/// The registration flags that a binding update has no place for.
const OWN_FLAGS: Flags = Flags::SIMULTANEOUS.union(Flags::BROADCAST);
const REASON_UNSPECIFIED: u8 = 128;
const STATUSES: [(Code, u8); 8] = [
    (Code::ACCEPTED, 0),
    (Code::ACCEPTED_ALONE, 1),
    (Code::HA_PROHIBITED, 129),
    (Code::HA_NO_RESOURCES, 130),
    (Code::HA_UNKNOWN_ADDRESS, 133),
    (Code::HA_IDENTIFICATION_MISMATCH, 144),
    (Code::HA_TIMESTAMP_REQUIRED, 145),
    (Code::HA_NODE_FAILED_AUTHENTICATION, 146),
];

/// What the options add to the fixed part.
#[derive(Default)]
struct Fields {
    id: Timestamp,
    agent: Option<IpAddr>,
    flags: Flags,
    code: Option<Code>,
}

pub(crate) fn status(code: Code) -> Option<u8> {
    STATUSES.iter().find(|(known, _)| *known == code).map(|(_, status)| *status)
}

pub(crate) fn parse_request(message: &[u8]) -> Parsed<'_, Request> {
    let (envelope, end) = Envelope::parse(message)?;
    let (UPDATE, mut reader) = read_header(&envelope.header)? else { return Err(Error::Invalid("message type")) };
    let sequence = reader.u16("sequence number")?;
    let [flags, _] = reader.array("flags")?;
    let units = reader.u16("lifetime")?;
    if flags & HOME_REGISTRATION == 0 {
        return Err(Error::Invalid("home registration flag"));
    }
    let Envelope { care_of, home_address, home_agent, .. } = &envelope;
    let mut fields = Fields::default();
    let trailer =
        read_options(&envelope, reader, end, &mut fields).and_then(|trailer| read_rest(trailer, message, end));
    let direct = if fields.agent.is_none() { Flags::DECAPSULATES } else { Flags::empty() };
    let request = Request {
        flags: fields.flags & OWN_FLAGS | Flags::REVERSE_TUNNEL | direct,
        lifetime: if care_of == home_address { 0 } else { units.saturating_mul(SECONDS_PER_UNIT) },
        home_address: *home_address,
        home_agent: *home_agent,
        care_of: fields.agent.unwrap_or(*care_of),
        id: fields.id,
        sequence,
        own_address: Some(*care_of),
    };
    Ok((request, trailer))
}

pub(crate) fn parse_reply(message: &[u8]) -> Parsed<'_, Reply> {
    let (envelope, end) = Envelope::parse(message)?;
    let (ACKNOWLEDGEMENT, mut reader) = read_header(&envelope.header)? else {
        return Err(Error::Invalid("message type"));
    };
    let [status, _] = reader.array("status")?;
    let sequence = reader.u16("sequence number")?;
    let units = reader.u16("lifetime")?;
    let mut fields = Fields::default();
    let trailer =
        read_options(&envelope, reader, end, &mut fields).and_then(|trailer| read_rest(trailer, message, end));
    let code = match STATUSES.iter().find(|(_, known)| *known == status) {
        Some((code, _)) => *code,
        None if status < REASON_UNSPECIFIED => Code::ACCEPTED,
        None => fields.code.filter(|code| !code.is_accepted()).unwrap_or(Code::HA_UNSPECIFIED),
    };
    let Envelope { care_of, home_address, home_agent, .. } = envelope;
    let lifetime = units.saturating_mul(SECONDS_PER_UNIT);
    Ok((
        Reply { code, lifetime, home_address, home_agent, id: fields.id, sequence, own_address: Some(care_of) },
        trailer,
    ))
}

pub(crate) fn emit_request(request: &Request, extensions: &Extensions, security: Option<&Security>) -> Vec<u8> {
    let &Request { flags, lifetime, home_address, home_agent, care_of, id, sequence, own_address } = request;
    let mut header = start_header(UPDATE);
    let mut own = Vec::new();
    header.extend([sequence.to_be_bytes(), [ACKNOWLEDGE | HOME_REGISTRATION, 0], units(lifetime)].concat());
    let own_address = own_address.unwrap_or(care_of);
    if care_of != own_address {
        let mut agent = Vec::new();
        put_ip(&mut agent, care_of);
        put_experimental(&mut own, subtype::AGENT, &agent);
    }
    if flags.intersects(OWN_FLAGS) {
        put_experimental(&mut own, subtype::FLAGS, &[(flags & OWN_FLAGS).bits()]);
    }
    finish(Envelope { care_of: own_address, home_address, home_agent, header }, own, extensions, id, security)
}

pub(crate) fn emit_reply(reply: &Reply, extensions: &Extensions, security: Option<&Security>) -> Vec<u8> {
    let &Reply { code, lifetime, home_address, home_agent, id, sequence, own_address } = reply;
    let mut header = start_header(ACKNOWLEDGEMENT);
    let mut own = Vec::new();
    header.extend([[status(code).unwrap_or(REASON_UNSPECIFIED), 0], sequence.to_be_bytes(), units(lifetime)].concat());
    if status(code).is_none() {
        put_experimental(&mut own, subtype::CODE, &[code.0]);
    }
    let care_of = own_address.unwrap_or(home_address);
    finish(Envelope { care_of, home_address, home_agent, header }, own, extensions, id, security)
}

/// Adds the options. `own` holds extensions in IPv4's form.
fn finish(
    mut envelope: Envelope,
    mut own: Vec<u8>,
    extensions: &Extensions,
    id: Timestamp,
    security: Option<&Security>,
) -> Vec<u8> {
    let header = &mut envelope.header;
    extensions.nai.iter().for_each(|nai| put_option(header, option::IDENTIFIER, &[&[NAI], &nai[..]].concat()));
    extensions.emit(&mut own);
    let mut reader = Reader::new(&own);
    while let Ok(Some((EXPERIMENTAL, data))) = next_option(&mut reader) {
        put_option(header, option::EXPERIMENTAL, data);
    }
    align(header, 2);
    put_option(header, option::TIMESTAMP, &id.0.to_be_bytes());
    // The authentication option comes last, and must end the header without padding.
    let len = security.map_or(0, |security| security.algorithm.option_len());
    align(header, if security.is_some() { 5 } else { 0 });
    if let Some(security) = security {
        header.extend([option::AUTHENTICATION, 5 + len as u8, MOBILE_HOME]);
        header.extend(security.spi.to_be_bytes());
    }
    let units = ((header.len() + len) / 8 - 1) as u8;
    header.splice(1..2, [units]);
    let digest = security.map(|security| security.digest(&mobility_data(&envelope, envelope.header.len())));
    envelope.header.extend(digest.iter().flatten().take(len));
    envelope.emit()
}

/// Reads the options up to the authenticator. `end` is where the envelope ends.
fn read_options<'a>(
    envelope: &Envelope,
    mut reader: Reader<'_>,
    end: usize,
    fields: &mut Fields,
) -> Result<Trailer<'a>, Error> {
    let mut trailer = Trailer::default();
    while let Some(option) = next_option(&mut reader)? {
        match option {
            (option::TIMESTAMP, data) => {
                fields.id = Timestamp(u64::from_be_bytes(data.try_into().map_err(|_| Error::Invalid("timestamp"))?));
            }
            (option::IDENTIFIER, [NAI, nai @ ..]) => trailer.extensions.nai = Some(nai.into()),
            // The acknowledgement would go to one address and be signed for another.
            (option::ALTERNATE_CARE_OF, data) if Reader::new(data).ip(6, "care-of address")? != envelope.care_of => {
                return Err(Error::Invalid("alternate care-of address"));
            }
            // RFC 6275 §9.5.1: they have no place in a home registration.
            (option::NONCE_INDICES, _) => return Err(Error::Invalid("nonce indices option")),
            // RFC 4285 §5.
            (option::AUTHENTICATION, [MOBILE_AAA, ..]) => {
                return Err(Error::Invalid("order of authentication options"));
            }
            (option::EXPERIMENTAL, [subtype::AGENT, data @ ..]) => {
                fields.agent = Some(Reader::new(data).ip(6, "agent")?)
            }
            (option::EXPERIMENTAL, [subtype::FLAGS, flags, ..]) => fields.flags = Flags::from_bits_truncate(*flags),
            (option::EXPERIMENTAL, [subtype::CODE, code, ..]) => fields.code = Some(Code(*code)),
            (option::EXPERIMENTAL, data) => trailer.extensions.read(EXPERIMENTAL, data)?,
            (option::AUTHENTICATION, [MOBILE_HOME, data @ ..]) => {
                let mut data = Reader::new(data);
                let spi = data.u32("SPI")?;
                let authenticator = data.rest();
                let covered =
                    mobility_data(envelope, envelope.header.len() - reader.rest().len() - authenticator.len());
                trailer.mobile_home = Some(Signature::of_option(spi, covered, authenticator.to_vec(), end));
                break;
            }
            _ => {}
        }
    }
    Ok(trailer)
}

/// Reads the extensions that agents have added. With no authenticator before them, they could pass for the node's.
fn read_rest<'a>(trailer: Trailer<'a>, message: &'a [u8], end: usize) -> Result<Trailer<'a>, Error> {
    if trailer.mobile_home.is_some() {
        return trailer.read(message, end);
    }
    // A foreign agent's denial has only the Mobile-Foreign authenticator.
    Ok(Trailer { mobile_foreign: Trailer::parse(message, end)?.mobile_foreign, ..trailer })
}

/// What the authenticator covers, with the first `len` bytes of the header (RFC 4285 §5.1).
fn mobility_data(envelope: &Envelope, len: usize) -> Vec<u8> {
    let mut data = Vec::new();
    [envelope.care_of, envelope.home_address].into_iter().for_each(|address| put_ip(&mut data, address));
    data.extend(envelope.header.iter().take(len));
    data
}

/// A lifetime in units of four seconds, rounded down, but not to zero.
fn units(seconds: u16) -> [u8; 2] {
    (seconds / SECONDS_PER_UNIT).max(seconds.min(1)).to_be_bytes()
}

fn put_option(header: &mut Vec<u8>, kind: u8, data: &[u8]) {
    header.extend([kind, data.len() as u8]);
    header.extend(data);
}

/// Pads to `offset` bytes past a multiple of eight.
fn align(header: &mut Vec<u8>, offset: usize) {
    match (8 + offset - header.len() % 8) % 8 {
        0 => {}
        1 => header.push(0),
        len => put_option(header, option::PADDING, &vec![0; len - 2]),
    }
}
