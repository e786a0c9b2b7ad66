//! The extensions of registration messages: the standard's, RFC 3519's and roamcast's own.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::IpNet;

use crate::auth::{Between, Signature};
use crate::filter::{self, MAX_RECORD, Memberships};
use crate::reader::{Error, Reader, put_tagged_ip};
pub use crate::udp_tunnel::{UdpTunnelReply, UdpTunnelRequest};
use crate::{Runs, udp_tunnel};

/// RFC 4064 §4.3: an experimental extension that others skip.
pub(crate) const EXPERIMENTAL: u8 = 255;
/// One byte, with neither length nor data (RFC 5944 §1.8).
const PADDING: u8 = 0;
const ENCAPSULATING_DELIVERY: u8 = 130;
const NAI: u8 = 131;
const FIRST_SKIPPABLE: u8 = 128;
/// The forwarder entries that a full registration has room for. Further groups appear to have the last entry's.
const MAX_FORWARDERS: usize = 8;
const UNKNOWN_STAY: u32 = u32::MAX;

pub(crate) mod subtype {
    pub const GROUPS: u8 = 1;
    pub const SERVICE: u8 = 2;
    pub const SCOPE: u8 = 3;
    pub const AT_HOME: u8 = 4;
    pub const CHALLENGE: u8 = 5;
    pub const FORWARDERS: u8 = 6;
    pub const STAY: u8 = 7;
    pub const OTHER_SERVICES: u8 = 8;
    pub const AGENT: u8 = 9;
    pub const FLAGS: u8 = 10;
    pub const CODE: u8 = 11;
    pub const PIECE: u8 = 12;
    pub const REPLAY: u8 = 13;
    pub const REPLAY_GROUPS: u8 = 14;
    pub const PLACE: u8 = 15;
    pub const PLAIN_HOST: u8 = 16;
}

/// What the node and its home agent tell each other, under the Mobile-Home authenticator.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    /// The node's groups. `None` from a node that does not know the extension.
    pub groups: Option<Memberships>,
    /// The node is also at home on another interface, and wants only multicast by this binding.
    pub at_home: bool,
    /// For the foreign agent: who gave the node each group last.
    pub forwarders: Runs<Option<IpAddr>>,
    /// For the foreign agent: how long the node expects to stay, and whether to join the tree.
    pub stay: Stay,
    /// For the foreign agent: the node cannot register, and its reports are to count as a plain host's until it can.
    pub plain_host: bool,
    /// From the home agent: the destinations that have meaning on the home link alone.
    pub scope: Vec<IpNet>,
    /// The longest outage to make up for: as the node asks, and as the home agent grants.
    pub replay: Option<Duration>,
    /// The groups to keep a history of, from a node that does not ask for them by `groups`.
    pub replay_groups: Option<Memberships>,
    pub udp_tunnel_request: Option<UdpTunnelRequest>,
    pub udp_tunnel_reply: Option<UdpTunnelReply>,
    /// The home agent knows tunnels in UDP, and sees no need for one.
    pub udp_tunnel_declined: bool,
    /// The node's name (RFC 2794, RFC 4283).
    pub nai: Option<Box<[u8]>>,
}

/// What a node tells its agent for deciding whether to join the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stay {
    /// The node's own decision, if it does not leave that to the agent.
    pub join: Option<bool>,
    /// The expected length of the stay. `None` before the node has stayed anywhere.
    pub expected: Option<Duration>,
}

/// How a foreign agent gets a visitor's groups. Without this, the home agent tunnels them to the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// The foreign agent may subscribe at the home agent, which is to stand ready.
    Shared = 1,
    /// The foreign agent gets the groups by its own means.
    Local = 2,
}

/// The service of each of a visitor's groups. `None` is a copy of the node's own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Services {
    /// The default service, which is also that of the scoped groups.
    pub usual: Option<Service>,
    pub others: Runs<Option<Service>>,
}

/// A foreign agent's random number, which the home agent repeats. It shows that a reply is not a recorded one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Challenge(pub [u8; 8]);

/// Everything that follows the fixed part of a registration message.
#[derive(Clone, Debug, Default)]
pub struct Trailer<'a> {
    pub extensions: Extensions,
    /// The services that the foreign agent asks for. They are under the Foreign-Home authenticator only.
    pub services: Services,
    /// The foreign agent's challenge. It is under the Foreign-Home authenticator only.
    pub challenge: Option<Challenge>,
    /// The node would like to tunnel to its foreign agent (RFC 3024 §3.3).
    pub encapsulating_delivery: bool,
    /// The foreign agent's own request for a tunnel in UDP (RFC 3519 §4.5).
    pub agents_udp_tunnel_request: Option<UdpTunnelRequest>,
    pub mobile_home: Option<Signature<'a>>,
    pub mobile_foreign: Option<Signature<'a>>,
    pub foreign_home: Option<Signature<'a>>,
}

impl Extensions {
    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        for (subtype, groups) in [(subtype::GROUPS, &self.groups), (subtype::REPLAY_GROUPS, &self.replay_groups)] {
            if let Some(groups) = groups {
                put_records(out, subtype, groups.iter().flat_map(|(group, filter)| filter::records(*group, filter)));
            }
        }
        if let Some(replay) = self.replay {
            let milliseconds = u16::try_from(replay.as_millis()).unwrap_or(u16::MAX);
            put_experimental(out, subtype::REPLAY, &milliseconds.to_be_bytes());
        }
        if self.at_home {
            put_experimental(out, subtype::AT_HOME, &[]);
        }
        if self.plain_host {
            put_experimental(out, subtype::PLAIN_HOST, &[]);
        }
        if !self.forwarders.entries().is_empty() {
            let records = self.forwarders.entries().iter().take(MAX_FORWARDERS);
            let none = Ipv4Addr::UNSPECIFIED.into();
            put_records(out, subtype::FORWARDERS, records.map(|(first, agent)| pair(*first, agent.unwrap_or(none))));
        }
        if self.stay != Stay::default() {
            let saturated = |expected: Duration| expected.as_millis().min(u128::from(UNKNOWN_STAY - 1)) as u32;
            let expected = self.stay.expected.map_or(UNKNOWN_STAY, saturated).to_be_bytes();
            let join = self.stay.join.map_or(0, |join| if join { 1 } else { 2 });
            put_experimental(out, subtype::STAY, &[&[join][..], &expected].concat());
        }
        if !self.scope.is_empty() {
            let records = self.scope.iter().map(|range| {
                let mut record = vec![range.prefix_len()];
                put_tagged_ip(&mut record, range.addr());
                record
            });
            put_records(out, subtype::SCOPE, records);
        }
        self.udp_tunnel_request.inspect(|request| request.emit(out));
        self.udp_tunnel_reply.inspect(|reply| reply.emit(out));
        if self.udp_tunnel_declined {
            UdpTunnelReply::emit_declined(out);
        }
        // A longer name fits no extension.
        if let Some((nai, Ok(len))) = self.nai.as_ref().map(|nai| (nai, u8::try_from(nai.len()))) {
            out.extend([NAI, len]);
            out.extend(nai);
        }
    }

    pub(crate) fn read(&mut self, kind: u8, data: &[u8]) -> Result<(), Error> {
        match (kind, data) {
            (EXPERIMENTAL, [subtype::GROUPS, records @ ..]) => {
                filter::parse_records(records, self.groups.get_or_insert_default())?;
            }
            (EXPERIMENTAL, [subtype::REPLAY_GROUPS, records @ ..]) => {
                filter::parse_records(records, self.replay_groups.get_or_insert_default())?;
            }
            (EXPERIMENTAL, [subtype::REPLAY, fields @ ..]) => {
                self.replay = Some(Duration::from_millis(Reader::new(fields).u16("length of replay")?.into()));
            }
            (EXPERIMENTAL, [subtype::AT_HOME, ..]) => self.at_home = true,
            (EXPERIMENTAL, [subtype::PLAIN_HOST, ..]) => self.plain_host = true,
            (EXPERIMENTAL, [subtype::FORWARDERS, records @ ..]) => {
                let known = |(first, agent): (IpAddr, IpAddr)| (first, (!agent.is_unspecified()).then_some(agent));
                self.forwarders.extend(parse_pairs(records)?.into_iter().map(known).collect())?;
            }
            (EXPERIMENTAL, [subtype::STAY, fields @ ..]) => {
                let mut reader = Reader::new(fields);
                let join = reader.u8("wish to join")?;
                let expected = reader.u32("expected stay")?;
                self.stay = Stay {
                    join: matches!(join, 1 | 2).then_some(join == 1),
                    expected: (expected != UNKNOWN_STAY).then(|| Duration::from_millis(expected.into())),
                };
            }
            (EXPERIMENTAL, [subtype::SCOPE, records @ ..]) => {
                let mut reader = Reader::new(records);
                while !reader.is_empty() {
                    let len = reader.u8("scope")?;
                    let range = IpNet::new(reader.tagged_ip("scope")?, len);
                    self.scope.push(range.map_err(|_| Error::Invalid("scope's prefix length"))?);
                }
            }
            (udp_tunnel::REQUEST, _) => {
                self.udp_tunnel_request = UdpTunnelRequest::parse(data).or(self.udp_tunnel_request)
            }
            (udp_tunnel::REPLY, _) => {
                self.udp_tunnel_reply = UdpTunnelReply::parse(data)?;
                self.udp_tunnel_declined = self.udp_tunnel_reply.is_none();
            }
            (NAI, _) => self.nai = Some(data.into()),
            _ => {}
        }
        Ok(())
    }
}

impl Service {
    pub fn emit(self, out: &mut Vec<u8>) {
        put_experimental(out, subtype::SERVICE, &[self as u8]);
    }

    pub fn numbered(number: u8) -> Option<Self> {
        [Self::Shared, Self::Local].into_iter().find(|service| *service as u8 == number)
    }
}

impl Services {
    pub fn of(&self, group: IpAddr) -> Option<Service> {
        self.others.get(group).unwrap_or(self.usual)
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        self.usual.inspect(|usual| usual.emit(out));
        let record = |(first, service): &(IpAddr, Option<Service>)| {
            let mut record = vec![service.map_or(0, |service| service as u8)];
            put_tagged_ip(&mut record, *first);
            record
        };
        if !self.others.entries().is_empty() {
            put_records(out, subtype::OTHER_SERVICES, self.others.entries().iter().map(record));
        }
    }

    fn read_others(&mut self, records: &[u8]) -> Result<(), Error> {
        let mut reader = Reader::new(records);
        let mut entries = Vec::new();
        while !reader.is_empty() {
            let service = Service::numbered(reader.u8("service")?);
            entries.push((reader.tagged_ip("service's first group")?, service));
        }
        self.others.extend(entries)
    }
}

impl Challenge {
    pub fn emit(self, out: &mut Vec<u8>) {
        put_experimental(out, subtype::CHALLENGE, &self.0);
    }
}

impl<'a> Trailer<'a> {
    /// Reads the extensions from `start` on. An extension counts only where the right authenticator covers it.
    pub(crate) fn parse(message: &'a [u8], start: usize) -> Result<Self, Error> {
        Self::default().read(message, start)
    }

    /// Like `parse`, but adds to the extensions that have been read already.
    pub(crate) fn read(self, message: &'a [u8], start: usize) -> Result<Self, Error> {
        const MOBILE_HOME: u8 = Between::MobileHome as u8;
        const MOBILE_FOREIGN: u8 = Between::MobileForeign as u8;
        const FOREIGN_HOME: u8 = Between::ForeignHome as u8;

        let mut trailer = self;
        let mut reader = Reader::new(message);
        reader.take(start, "fixed part")?;
        while !reader.is_empty() {
            let kind = reader.u8("extension")?;
            if kind == PADDING {
                continue;
            }
            if kind < FIRST_SKIPPABLE && !matches!(kind, MOBILE_HOME..=FOREIGN_HOME | udp_tunnel::REPLY) {
                return Err(Error::UnknownExtension(kind));
            }
            let len = usize::from(reader.u8("extension length")?);
            let data = reader.take(len, "extension")?;
            let signature = match kind {
                // RFC 5944 §3.6.1.3 and §3.8.3.3.
                MOBILE_HOME if trailer.mobile_home.is_some() => {
                    return Err(Error::Invalid("number of authentication extensions"));
                }
                MOBILE_HOME if trailer.mobile_foreign.is_some() || trailer.foreign_home.is_some() => {
                    return Err(Error::Invalid("order of authentication extensions"));
                }
                MOBILE_HOME => &mut trailer.mobile_home,
                MOBILE_FOREIGN => &mut trailer.mobile_foreign,
                FOREIGN_HOME => &mut trailer.foreign_home,
                // Even in the wrong place, the node counts on the style that it has asked for.
                _ if trailer.mobile_home.is_none() && kind != ENCAPSULATING_DELIVERY => {
                    trailer.extensions.read(kind, data)?;
                    continue;
                }
                _ => {
                    trailer.read_for_agents(kind, data)?;
                    continue;
                }
            };
            let (through, _) = message.split_at(message.len() - reader.rest().len());
            let parsed = Signature::parse(through, len)?;
            // More than one is a failure of authentication (RFC 5944 §3.7.2.1, §3.7.3.1 and §3.8.2.1).
            *signature = Some(if signature.is_some() { parsed.invalidated() } else { parsed });
        }
        Ok(trailer)
    }

    fn read_for_agents(&mut self, kind: u8, data: &[u8]) -> Result<(), Error> {
        match (kind, data) {
            _ if self.foreign_home.is_some() => {}
            (ENCAPSULATING_DELIVERY, _) => self.encapsulating_delivery = true,
            (udp_tunnel::REQUEST, _) => self.agents_udp_tunnel_request = UdpTunnelRequest::parse(data),
            (EXPERIMENTAL, [subtype::SERVICE, number, ..]) => self.services.usual = Service::numbered(*number),
            (EXPERIMENTAL, [subtype::OTHER_SERVICES, records @ ..]) => self.services.read_others(records)?,
            (EXPERIMENTAL, [subtype::CHALLENGE, number @ ..]) => self.challenge = number.try_into().ok().map(Challenge),
            _ => {}
        }
        Ok(())
    }
}

/// A group and its forwarder.
pub(crate) fn pair(group: IpAddr, forwarder: IpAddr) -> Vec<u8> {
    let mut record = Vec::new();
    [group, forwarder].into_iter().for_each(|address| put_tagged_ip(&mut record, address));
    record
}

pub(crate) fn parse_pairs(records: &[u8]) -> Result<Vec<(IpAddr, IpAddr)>, Error> {
    let mut reader = Reader::new(records);
    let mut pairs = Vec::new();
    while !reader.is_empty() {
        pairs.push((reader.tagged_ip("forwarder's group")?, reader.tagged_ip("forwarder")?));
    }
    Ok(pairs)
}

/// Packs whole records into as many extensions as they need, and at least one.
pub(crate) fn put_records(out: &mut Vec<u8>, subtype: u8, records: impl Iterator<Item = Vec<u8>>) {
    let mut data = Vec::new();
    for record in records {
        if data.len() + record.len() > MAX_RECORD {
            put_experimental(out, subtype, &data);
            data.clear();
        }
        data.extend(record);
    }
    put_experimental(out, subtype, &data);
}

pub(crate) fn put_experimental(out: &mut Vec<u8>, subtype: u8, data: &[u8]) {
    out.extend([EXPERIMENTAL, 1 + data.len() as u8, subtype]);
    out.extend(data);
}
