//! The messages between agents, as RFC 4064's experimental message type. `docs/wire-format.md` draws them.

use std::net::IpAddr;

use crate::Timestamp;
use crate::auth::{Between, Security, Signature};
use crate::extension::Trailer;
use crate::filter::{self, Memberships, SourceFilter};
use crate::reader::{Error, Reader, put_tagged_ip};
use crate::registration::kind::EXPERIMENTAL;

const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// Both ends are under the authenticator, since a whole prefix of agents may share one key.
    pub from: IpAddr,
    pub to: IpAddr,
    /// When the sender started. A different one means that it has forgotten everything.
    pub incarnation: Timestamp,
    /// An update's own, or that of the update being answered.
    pub id: Timestamp,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// With no records, a hello.
    Update(Vec<Record>),
    Ack,
    /// The update's time was too far from this, the receiver's.
    Resynchronise(Timestamp),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// Be able to tunnel the group to me for `lifetime` seconds, and if `forward`, do.
    Subscribe {
        group: IpAddr,
        filter: SourceFilter,
        forward: bool,
        lifetime: u16,
    },
    Unsubscribe {
        group: IpAddr,
    },
    /// None of my nodes at your links wants the group any more: find another provider.
    Resign {
        group: IpAddr,
    },
    /// The node left you, by the registration with this identification.
    Moved {
        home_address: IpAddr,
        id: Timestamp,
    },
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<(Self, Option<Signature<'_>>), Error> {
        let mut reader = Reader::new(bytes);
        let [EXPERIMENTAL, VERSION, kind, _] = reader.array("header")? else { return Err(Error::Invalid("version")) };
        let id = Timestamp(reader.u64("identification")?);
        let incarnation = Timestamp(reader.u64("incarnation")?);
        let (from, to) = (reader.tagged_ip("sender")?, reader.tagged_ip("recipient")?);
        let len = reader.u16("body length")?;
        let mut data = Reader::new(reader.take(len.into(), "body")?);
        let body = match kind {
            1 => {
                let mut records = Vec::new();
                while !data.is_empty() {
                    records.extend(Record::parse(&mut data)?);
                }
                Body::Update(records)
            }
            2 => Body::Ack,
            3 => Body::Resynchronise(Timestamp(data.u64("time")?)),
            _ => return Err(Error::Invalid("message kind")),
        };
        let trailer = Trailer::parse(bytes, bytes.len() - reader.rest().len())?;
        Ok((Self { from, to, incarnation, id, body }, trailer.foreign_home))
    }

    pub fn emit(&self, security: &Security) -> Vec<u8> {
        let (kind, body): (u8, Vec<u8>) = match &self.body {
            Body::Update(records) => (1, records.iter().flat_map(Record::emit).collect()),
            Body::Ack => (2, Vec::new()),
            Body::Resynchronise(time) => (3, time.0.to_be_bytes().into()),
        };
        let mut out = vec![EXPERIMENTAL, VERSION, kind, 0];
        out.extend(self.id.0.to_be_bytes());
        out.extend(self.incarnation.0.to_be_bytes());
        put_tagged_ip(&mut out, self.from);
        put_tagged_ip(&mut out, self.to);
        out.extend((body.len() as u16).to_be_bytes());
        out.extend(body);
        security.sign(Between::ForeignHome, &mut out);
        out
    }
}

impl Record {
    pub fn emit(&self) -> Vec<u8> {
        let mut data = Vec::new();
        let kind: u8 = match self {
            Self::Subscribe { group, filter, forward, lifetime } => {
                data.extend([u8::from(*forward), 0]);
                data.extend(lifetime.to_be_bytes());
                data.extend(filter::records(*group, filter).concat());
                1
            }
            Self::Unsubscribe { group } => {
                put_tagged_ip(&mut data, *group);
                2
            }
            Self::Resign { group } => {
                put_tagged_ip(&mut data, *group);
                3
            }
            Self::Moved { home_address, id } => {
                data.extend(id.0.to_be_bytes());
                put_tagged_ip(&mut data, *home_address);
                4
            }
        };
        [kind].into_iter().chain((data.len() as u16).to_be_bytes()).chain(data).collect()
    }

    /// `None` for a record of a later release, which is skipped.
    fn parse(reader: &mut Reader<'_>) -> Result<Option<Self>, Error> {
        let kind = reader.u8("record")?;
        let len = reader.u16("record length")?;
        let mut data = Reader::new(reader.take(len.into(), "record")?);
        Ok(Some(match kind {
            1 => {
                let [flags, _] = data.array("subscription flags")?;
                let lifetime = data.u16("subscription lifetime")?;
                let mut groups = Memberships::new();
                filter::parse_records(data.rest(), &mut groups)?;
                let (Some((group, filter)), true) = (groups.pop_first(), groups.is_empty()) else {
                    return Err(Error::Invalid("number of groups in a subscription"));
                };
                Self::Subscribe { group, filter, forward: flags & 1 != 0, lifetime }
            }
            2 => Self::Unsubscribe { group: data.tagged_ip("group")? },
            3 => Self::Resign { group: data.tagged_ip("group")? },
            4 => Self::Moved {
                id: Timestamp(data.u64("identification")?),
                home_address: data.tagged_ip("home address")?,
            },
            _ => return Ok(None),
        }))
    }
}
