//! The messages between agents, as RFC 4064's experimental message type. `docs/wire-format.md` draws them.

use std::net::IpAddr;

use crate::Timestamp;
use crate::auth::{Between, Security, Signature};
use crate::extension::put_experimental;
use crate::filter::{self, Memberships, SourceFilter};
use crate::kind::{EXPERIMENTAL, VERSION};
use crate::reader::{Error, Reader, put_tagged_ip};

const FORWARD: u8 = 1;
const NO_CALLBACK: u8 = 2;
const FOR_SITE: u8 = 4;
/// The most sources that a [`Record::HandOver`] has room for, in either family.
pub const HANDED_SOURCES: usize = 12;

mod subtype {
    pub const SUBSCRIBE: u8 = 16;
    pub const UNSUBSCRIBE: u8 = 17;
    pub const RESIGN: u8 = 18;
    pub const MOVED: u8 = 19;
    pub const HAND_OVER: u8 = 20;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// Both ends are under the authenticator, since a whole prefix of agents may share one key.
    pub from: IpAddr,
    pub to: IpAddr,
    /// When the sender started. A different one means that it has forgotten everything.
    pub incarnation: Timestamp,
    /// The update's identification, or in an answer that of the update being answered.
    pub id: Timestamp,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// With no records, a hello.
    Update(Vec<Record>),
    Ack,
    /// The update's time was too far from the receiver's, which is given here.
    Resynchronise(Timestamp),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// Asks the receiver to stand ready to tunnel the group for `lifetime` seconds, and if `forward`, to tunnel it.
    Subscribe {
        group: IpAddr,
        filter: SourceFilter,
        forward: bool,
        /// The receiver is to resign when none of its nodes visits the sender.
        callback: bool,
        /// The receiver is the sender's upstream. It passes on nothing from its own, and tunnels in UDP through a NAT.
        for_site: bool,
        lifetime: u16,
    },
    Unsubscribe {
        group: IpAddr,
    },
    /// None of the sender's nodes at the receiver wants the group any more, so another provider is needed.
    Resign {
        group: IpAddr,
    },
    /// The node has left the receiver, by the registration with this identification.
    Moved {
        home_address: IpAddr,
        id: Timestamp,
        /// The agent that the node moved to, if the node does not list its groups there itself.
        to: Option<IpAddr>,
    },
    /// The node that moved from the sender to the receiver was in this group, which the sender got from `forwarder`.
    HandOver {
        home_address: IpAddr,
        group: IpAddr,
        filter: SourceFilter,
        forwarder: IpAddr,
    },
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<(Self, Option<Signature<'_>>), Error> {
        let mut reader = Reader::new(bytes);
        let (EXPERIMENTAL, mut header) = next_part(&mut reader)? else { return Err(Error::Invalid("message type")) };
        let [VERSION, kind] = header.array("version")? else { return Err(Error::Invalid("version")) };
        let id = Timestamp(header.u64("identification")?);
        let incarnation = Timestamp(header.u64("incarnation")?);
        let from = header.tagged_ip("sender")?;
        let to = header.tagged_ip("recipient")?;

        let mut records = Vec::new();
        let signature = read_records(bytes, reader, |record| Record::parse(record, &mut records))?;
        let body = match kind {
            1 => Body::Update(records),
            2 => Body::Ack,
            3 => Body::Resynchronise(Timestamp(header.u64("time")?)),
            _ => return Err(Error::Invalid("message kind")),
        };
        Ok((Self { from, to, incarnation, id, body }, signature))
    }

    pub fn emit(&self, security: &Security) -> Vec<u8> {
        let (kind, records, time): (u8, &[Record], _) = match &self.body {
            Body::Update(records) => (1, records, None),
            Body::Ack => (2, &[], None),
            Body::Resynchronise(time) => (3, &[], Some(time)),
        };
        let mut header = vec![kind];
        header.extend(self.id.0.to_be_bytes());
        header.extend(self.incarnation.0.to_be_bytes());
        put_tagged_ip(&mut header, self.from);
        put_tagged_ip(&mut header, self.to);
        header.extend(time.iter().flat_map(|time| time.0.to_be_bytes()));

        let mut out = Vec::new();
        put_experimental(&mut out, VERSION, &header);
        out.extend(records.iter().flat_map(Record::emit));
        security.sign(Between::ForeignHome, &mut out);
        out
    }
}

impl Record {
    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let mut put = |subtype: u8, mut data: Vec<u8>, address: IpAddr| {
            put_tagged_ip(&mut data, address);
            put_experimental(&mut out, subtype, &data);
        };
        match self {
            Self::Unsubscribe { group } => put(subtype::UNSUBSCRIBE, Vec::new(), *group),
            Self::Resign { group } => put(subtype::RESIGN, Vec::new(), *group),
            Self::Moved { home_address, id, to } => {
                let mut data = id.0.to_be_bytes().to_vec();
                [*home_address].into_iter().chain(*to).for_each(|address| put_tagged_ip(&mut data, address));
                put_experimental(&mut out, subtype::MOVED, &data);
            }
            Self::HandOver { home_address, group, filter, forwarder } => {
                let mut data = Vec::new();
                [home_address, forwarder].into_iter().for_each(|address| put_tagged_ip(&mut data, *address));
                data.extend(filter::records(*group, filter).concat());
                put_experimental(&mut out, subtype::HAND_OVER, &data);
            }
            Self::Subscribe { group, filter, forward, callback, for_site, lifetime } => {
                let flags = if *forward { FORWARD } else { 0 }
                    | if *callback { 0 } else { NO_CALLBACK }
                    | if *for_site { FOR_SITE } else { 0 };
                for record in filter::records(*group, filter) {
                    put_experimental(
                        &mut out,
                        subtype::SUBSCRIBE,
                        &[&[flags], &lifetime.to_be_bytes()[..], &record].concat(),
                    );
                }
            }
        }
        out
    }

    /// Adds to `records`, skipping those of later releases.
    fn parse(mut data: Reader<'_>, records: &mut Vec<Self>) -> Result<(), Error> {
        let record = match data.u8("subtype")? {
            subtype::SUBSCRIBE => {
                let flags = data.u8("subscription flags")?;
                let lifetime = data.u16("subscription lifetime")?;
                let mut groups = Memberships::new();
                filter::parse_records(data.rest(), &mut groups)?;
                // A long source list continues in the next record.
                let continues =
                    |last: &mut Self| matches!(last, Self::Subscribe { group, .. } if groups.contains_key(group));
                if let Some(Self::Subscribe { group, filter, .. }) = records.pop_if(continues) {
                    groups = Memberships::from([(group, filter)]);
                    filter::parse_records(data.rest(), &mut groups)?;
                }
                let (group, filter) = only_group(groups)?;
                let forward = flags & FORWARD != 0;
                let callback = flags & NO_CALLBACK == 0;
                let for_site = flags & FOR_SITE != 0;
                Self::Subscribe { group, filter, forward, callback, for_site, lifetime }
            }
            subtype::UNSUBSCRIBE => Self::Unsubscribe { group: data.tagged_ip("group")? },
            subtype::RESIGN => Self::Resign { group: data.tagged_ip("group")? },
            subtype::MOVED => Self::Moved {
                id: Timestamp(data.u64("identification")?),
                home_address: data.tagged_ip("home address")?,
                to: (!data.is_empty()).then(|| data.tagged_ip("next agent")).transpose()?,
            },
            subtype::HAND_OVER => {
                let home_address = data.tagged_ip("home address")?;
                let forwarder = data.tagged_ip("forwarder")?;
                let mut groups = Memberships::new();
                filter::parse_records(data.rest(), &mut groups)?;
                let (group, filter) = only_group(groups)?;
                Self::HandOver { home_address, group, filter, forwarder }
            }
            _ => return Ok(()),
        };
        records.push(record);
        Ok(())
    }
}

fn only_group(mut groups: Memberships) -> Result<(IpAddr, SourceFilter), Error> {
    groups.pop_first().filter(|_| groups.is_empty()).ok_or(Error::Invalid("number of groups in a record"))
}

/// Hands each record in the `rest` of a message to `read`, up to the authenticator.
pub(crate) fn read_records<'a>(
    message: &'a [u8],
    mut rest: Reader<'a>,
    mut read: impl FnMut(Reader<'a>) -> Result<(), Error>,
) -> Result<Option<Signature<'a>>, Error> {
    while !rest.is_empty() {
        match next_part(&mut rest)? {
            (EXPERIMENTAL, record) => read(record)?,
            (kind, data) if kind == Between::ForeignHome as u8 || kind == Between::MobileHome as u8 => {
                let (through, _) = message.split_at(message.len() - rest.rest().len());
                return Signature::parse(through, data.rest().len()).map(Some);
            }
            (kind @ ..128, _) => return Err(Error::UnknownExtension(kind)),
            _ => {}
        }
    }
    Ok(None)
}

/// The header has the form of an extension too, so that a decoder which does not know the message can walk it.
pub(crate) fn next_part<'a>(reader: &mut Reader<'a>) -> Result<(u8, Reader<'a>), Error> {
    let [kind, len] = reader.array("extension")?;
    Ok((kind, Reader::new(reader.take(len.into(), "extension")?)))
}
