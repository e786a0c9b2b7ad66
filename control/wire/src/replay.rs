//! The messages by which a node gets the datagrams that it missed. `docs/wire-format.md` draws them.

use std::net::IpAddr;

use crate::Timestamp;
use crate::auth::{Between, Security, Signature};
use crate::extension::{put_experimental, subtype};
use crate::filter::MAX_RECORD;
use crate::kind::{EXPERIMENTAL, REPLAY, VERSION};
use crate::peer::{next_part, read_records};
use crate::reader::{Error, Reader, put_tagged_ip};

/// The most bytes of [`Part::data`]. A message then fits an IPv6 tunnel over a path of the least MTU.
pub const MAX_DATA: usize = 1000;
/// The most places in a [`Start`].
pub const MAX_PLACES: usize = 64;
/// The most runs in a [`Place`].
pub const MAX_RUNS: usize = 8;

const START: u8 = 1;
const CONTINUE: u8 = 2;
const STOP: u8 = 3;
const PART: u8 = 4;
const INCOMPLETE: u8 = 5;
const DENIED: u8 = 6;
const BROKEN: u8 = 7;

/// A moment, in microseconds after the [`Start`] of its replay. So no two clocks need agree.
pub type Offset = i32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The identification of the replay's [`Start`].
    pub replay: Timestamp,
    /// The node's home address.
    pub node: IpAddr,
    pub group: IpAddr,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Start(Start),
    /// The node is still listening. This and [`Body::Stop`] have identifications of their own.
    Continue(Timestamp),
    Stop(Timestamp),
    Part(Part),
    /// The agent lacks some of what was asked for whole.
    Incomplete,
    /// The agent keeps no history of the group for this node.
    Denied,
    /// The home agent has lost a part that it was to relay.
    Broken,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Start {
    /// The agent whose history is to be read.
    pub holder: IpAddr,
    /// No earlier datagram is wanted.
    pub earliest: Offset,
    /// When the node stopped receiving. A history that begins later is incomplete.
    pub stopped: Offset,
    /// An incomplete history is to be refused, since another agent may have a complete one.
    pub only_whole: bool,
    /// The sources that have no place here are wanted too.
    pub other_sources: bool,
    pub places: Vec<Place>,
}

/// The last datagrams that a node has had from one source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub source: IpAddr,
    /// When the last arrived.
    pub at: Offset,
    /// The last one's IPv4 identification and flags, or zero.
    pub identification: u32,
    /// Their digests, the latest first, each with how often it came in a row. With none, the source is not wanted.
    pub runs: Vec<(u32, u8)>,
}

/// A piece of a replay. The pieces' data is one sequence of datagrams, as [`put_datagram`] writes them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Part {
    /// Counted from zero.
    pub number: u32,
    /// The agent has lost, or never had, some of what was asked for.
    pub has_gap: bool,
    /// The agent had nothing more at this moment.
    pub caught_up: Option<Offset>,
    pub data: Vec<u8>,
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<(Self, Option<Signature<'_>>), Error> {
        let mut reader = Reader::new(bytes);
        let (EXPERIMENTAL, mut header) = next_part(&mut reader)? else { return Err(Error::Invalid("message type")) };
        let [VERSION, REPLAY, kind] = header.array("version")? else { return Err(Error::Invalid("version")) };
        let replay = Timestamp(header.u64("identification")?);
        let node = header.tagged_ip("home address")?;
        let group = header.tagged_ip("group")?;
        let mut body = Body::parse(kind, header)?;
        let signature = read_records(bytes, reader, |mut record| {
            match (record.u8("subtype")?, &mut body) {
                (subtype::PLACE, Body::Start(start)) => {
                    let place = Place::parse(record)?;
                    if start.places.len() == MAX_PLACES || start.places.iter().any(|own| own.source == place.source) {
                        return Err(Error::Invalid("number of places"));
                    }
                    start.places.push(place);
                }
                (subtype::PIECE, Body::Part(part)) => part.data.extend(record.rest()),
                _ => {}
            }
            Ok(())
        })?;
        Ok((Self { replay, node, group, body }, signature))
    }

    pub fn emit(&self, security: &Security, between: Between) -> Vec<u8> {
        let (kind, fields) = self.body.fields();
        let mut header = vec![REPLAY, kind];
        header.extend(self.replay.0.to_be_bytes());
        put_tagged_ip(&mut header, self.node);
        put_tagged_ip(&mut header, self.group);
        header.extend(fields);

        let mut out = Vec::new();
        put_experimental(&mut out, VERSION, &header);
        match &self.body {
            Body::Start(start) => {
                start.places.iter().for_each(|place| put_experimental(&mut out, subtype::PLACE, &place.emit()))
            }
            Body::Part(part) => {
                part.data.chunks(MAX_RECORD).for_each(|piece| put_experimental(&mut out, subtype::PIECE, piece))
            }
            _ => {}
        }
        security.sign(between, &mut out);
        out
    }

    /// The identification of a node's message. `None` for an agent's answer.
    pub fn request_id(&self) -> Option<Timestamp> {
        match self.body {
            Body::Start(_) => Some(self.replay),
            Body::Continue(id) | Body::Stop(id) => Some(id),
            Body::Part(_) | Body::Incomplete | Body::Denied | Body::Broken => None,
        }
    }
}

impl Body {
    fn parse(kind: u8, mut fields: Reader<'_>) -> Result<Self, Error> {
        Ok(match kind {
            START => {
                let flags = fields.u8("flags")?;
                Self::Start(Start {
                    only_whole: flags & 1 != 0,
                    other_sources: flags & 2 != 0,
                    earliest: fields.u32("earliest moment")?.cast_signed(),
                    stopped: fields.u32("moment of the stop")?.cast_signed(),
                    holder: fields.tagged_ip("holder")?,
                    places: Vec::new(),
                })
            }
            CONTINUE => Self::Continue(Timestamp(fields.u64("identification")?)),
            STOP => Self::Stop(Timestamp(fields.u64("identification")?)),
            PART => {
                let flags = fields.u8("flags")?;
                let number = fields.u32("part number")?;
                let moment = fields.u32("moment")?.cast_signed();
                let caught_up = (flags & 2 != 0).then_some(moment);
                Self::Part(Part { number, has_gap: flags & 1 != 0, caught_up, data: Vec::new() })
            }
            INCOMPLETE => Self::Incomplete,
            DENIED => Self::Denied,
            BROKEN => Self::Broken,
            _ => return Err(Error::Invalid("kind of replay message")),
        })
    }

    fn fields(&self) -> (u8, Vec<u8>) {
        let flags = |low: bool, high: bool| [u8::from(low) | u8::from(high) << 1];
        match self {
            Self::Start(start) => {
                let flags = flags(start.only_whole, start.other_sources);
                let mut fields = [&flags[..], &start.earliest.to_be_bytes(), &start.stopped.to_be_bytes()].concat();
                put_tagged_ip(&mut fields, start.holder);
                (START, fields)
            }
            Self::Continue(id) => (CONTINUE, id.0.to_be_bytes().into()),
            Self::Stop(id) => (STOP, id.0.to_be_bytes().into()),
            Self::Part(part) => {
                let flags = flags(part.has_gap, part.caught_up.is_some());
                let moment = part.caught_up.unwrap_or_default();
                (PART, [&flags[..], &part.number.to_be_bytes(), &moment.to_be_bytes()].concat())
            }
            Self::Incomplete => (INCOMPLETE, Vec::new()),
            Self::Denied => (DENIED, Vec::new()),
            Self::Broken => (BROKEN, Vec::new()),
        }
    }
}

impl Place {
    fn parse(mut record: Reader<'_>) -> Result<Self, Error> {
        let source = record.tagged_ip("source")?;
        let at = record.u32("moment of the place")?.cast_signed();
        let identification = record.u32("identification of the place")?;
        let mut runs = Vec::new();
        while !record.is_empty() && runs.len() < MAX_RUNS {
            runs.push((record.u32("digest")?, record.u8("length of a run")?));
        }
        Ok(Self { source, at, identification, runs })
    }

    fn emit(&self) -> Vec<u8> {
        let mut record = Vec::new();
        put_tagged_ip(&mut record, self.source);
        record.extend(self.at.to_be_bytes());
        record.extend(self.identification.to_be_bytes());
        for (digest, count) in self.runs.iter().take(MAX_RUNS) {
            record.extend(digest.to_be_bytes());
            record.push(*count);
        }
        record
    }
}

/// Appends an IP packet, and when the agent received it, to a replay's data.
pub fn put_datagram(data: &mut Vec<u8>, at: Offset, packet: &[u8]) {
    if let Ok(len) = u16::try_from(packet.len()) {
        data.extend(at.to_be_bytes());
        data.extend(len.to_be_bytes());
        data.extend(packet);
    }
}

/// Removes the first datagram from a replay's data, if all of it has come.
pub fn take_datagram(data: &mut Vec<u8>) -> Option<(Offset, Vec<u8>)> {
    let mut reader = Reader::new(data);
    let at = reader.u32("moment").ok()?.cast_signed();
    let len = reader.u16("length").ok()?;
    let packet = reader.take(len.into(), "datagram").ok()?.to_vec();
    let taken = data.len() - reader.rest().len();
    data.drain(..taken);
    Some((at, packet))
}
