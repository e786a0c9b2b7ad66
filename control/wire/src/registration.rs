//! Registration requests and replies (RFC 5944 §3.3 and §3.4).
//!
//! In IPv6 they are binding updates and acknowledgements, and their bytes are those of a [`mobility::Envelope`].

use std::fmt;
use std::net::IpAddr;

use crate::auth::{Between, Security};
use crate::extension::{Extensions, Trailer};
use crate::reader::{Error, Reader, put_ip};
use crate::{Family, Timestamp, binding, mobility};

/// The first byte of each message on port 434.
pub mod kind {
    pub const REQUEST: u8 = 1;
    pub const REPLY: u8 = 3;
    /// RFC 3519 §3.3.
    pub const TUNNEL_DATA: u8 = 4;
    /// RFC 4064 §3; see [`crate::peer`].
    pub const EXPERIMENTAL: u8 = 255;

    /// With IPv6's requests and replies under the numbers of IPv4's.
    pub fn of(message: &[u8]) -> Option<u8> {
        match message {
            [EXPERIMENTAL, _, _, super::mobility::RELAYED_UPDATE, ..] => Some(REQUEST),
            [EXPERIMENTAL, _, _, super::mobility::RELAYED_ACKNOWLEDGEMENT, ..] => Some(REPLY),
            _ => message.first().copied(),
        }
    }
}

/// The extensions have a result of their own, since bad ones still call for a reply.
pub type Parsed<'a, T> = Result<(T, Result<Trailer<'a>, Error>), Error>;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const SIMULTANEOUS = 0x80;
        const BROADCAST = 0x40;
        /// The care-of address is co-located.
        const DECAPSULATES = 0x20;
        const MINIMAL_ENCAPSULATION = 0x10;
        const GRE = 0x08;
        const REVERSE_TUNNEL = 0x02;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub flags: Flags,
    /// In seconds; zero deregisters.
    pub lifetime: u16,
    pub home_address: IpAddr,
    pub home_agent: IpAddr,
    /// In IPv6, the address of any agent that it goes through, or else `own_address`.
    pub care_of: IpAddr,
    pub id: Timestamp,
    /// In IPv6.
    pub sequence: u16,
    /// In IPv6: the node's care-of address, where its unicast goes in any case.
    pub own_address: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    pub code: Code,
    pub lifetime: u16,
    pub home_address: IpAddr,
    pub home_agent: IpAddr,
    pub id: Timestamp,
    /// The request's.
    pub sequence: u16,
    /// The request's.
    pub own_address: Option<IpAddr>,
}

impl Request {
    const LEN: usize = 24;

    pub fn parse(message: &[u8]) -> Parsed<'_, Self> {
        if message.first() == Some(&kind::EXPERIMENTAL) {
            return binding::parse_request(message);
        }
        let mut reader = Reader::new(message);
        let [kind::REQUEST, flags] = reader.array("type")? else { return Err(Error::Invalid("message type")) };
        let request = Self {
            flags: Flags::from_bits_truncate(flags),
            lifetime: reader.u16("lifetime")?,
            home_address: reader.ip(4, "home address")?,
            home_agent: reader.ip(4, "home agent")?,
            care_of: reader.ip(4, "care-of address")?,
            id: Timestamp(reader.u64("identification")?),
            sequence: 0,
            own_address: None,
        };
        Ok((request, Trailer::parse(message, Self::LEN)))
    }

    /// `security` is that between the node and its home agent.
    pub fn emit(&self, extensions: &Extensions, security: Option<&Security>) -> Vec<u8> {
        if self.home_address.is_ipv6() {
            return binding::emit_request(self, extensions, security);
        }
        let mut out = vec![kind::REQUEST, self.flags.bits()];
        out.extend(self.lifetime.to_be_bytes());
        [self.home_address, self.home_agent, self.care_of].into_iter().for_each(|address| put_ip(&mut out, address));
        out.extend(self.id.0.to_be_bytes());
        extensions.emit(&mut out);
        security.inspect(|security| security.sign(Between::MobileHome, &mut out));
        out
    }

    pub fn reply(&self, code: Code) -> Reply {
        let Self { lifetime, home_address, home_agent, id, sequence, own_address, .. } = *self;
        Reply { code, lifetime, home_address, home_agent, id, sequence, own_address }
    }
}

impl Reply {
    const LEN: usize = 20;

    pub fn parse(message: &[u8]) -> Parsed<'_, Self> {
        if message.first() == Some(&kind::EXPERIMENTAL) {
            return binding::parse_reply(message);
        }
        let mut reader = Reader::new(message);
        let [kind::REPLY, code] = reader.array("type")? else { return Err(Error::Invalid("message type")) };
        let reply = Self {
            code: Code(code),
            lifetime: reader.u16("lifetime")?,
            home_address: reader.ip(4, "home address")?,
            home_agent: reader.ip(4, "home agent")?,
            id: Timestamp(reader.u64("identification")?),
            sequence: 0,
            own_address: None,
        };
        Ok((reply, Trailer::parse(message, Self::LEN)))
    }

    /// `security` is that between the node and its home agent.
    pub fn emit(&self, extensions: &Extensions, security: Option<&Security>) -> Vec<u8> {
        if self.home_address.is_ipv6() {
            return binding::emit_reply(self, extensions, security);
        }
        let mut out = vec![kind::REPLY, self.code.0];
        out.extend(self.lifetime.to_be_bytes());
        [self.home_address, self.home_agent].into_iter().for_each(|address| put_ip(&mut out, address));
        out.extend(self.id.0.to_be_bytes());
        extensions.emit(&mut out);
        security.inspect(|security| security.sign(Between::MobileHome, &mut out));
        out
    }
}

/// The result of a registration (RFC 5944 §3.4, RFC 3024 §3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Code(pub u8);

macro_rules! codes {
    ($($name:ident = $value:literal $text:literal,)*) => {
        impl Code {
            $(pub const $name: Self = Self($value);)*

            pub fn meaning(self) -> &'static str {
                match self.0 {
                    $($value => $text,)*
                    _ => "unknown code",
                }
            }
        }
    };
}

codes! {
    ACCEPTED = 0 "accepted",
    ACCEPTED_ALONE = 1 "accepted, without simultaneous bindings",
    FA_PROHIBITED = 65 "the foreign agent prohibits it",
    FA_NO_RESOURCES = 66 "the foreign agent is full",
    FA_NODE_FAILED_AUTHENTICATION = 67 "the node failed the foreign agent's authentication",
    FA_HOME_AGENT_FAILED_AUTHENTICATION = 68 "the home agent failed the foreign agent's authentication",
    FA_LIFETIME_TOO_LONG = 69 "the lifetime is too long",
    FA_POORLY_FORMED_REQUEST = 70 "the foreign agent found the request poorly formed",
    FA_POORLY_FORMED_REPLY = 71 "the foreign agent found the reply poorly formed",
    FA_ENCAPSULATION_UNAVAILABLE = 72 "the foreign agent lacks the encapsulation",
    FA_TOO_DISTANT = 76 "the node is too distant",
    FA_INVALID_CARE_OF_ADDRESS = 77 "the care-of address is not the foreign agent's",
    FA_TIMEOUT = 78 "the home agent did not answer",
    FA_DELIVERY_STYLE_UNSUPPORTED = 79 "the foreign agent lacks the delivery style",
    FA_NETWORK_UNREACHABLE = 80 "the home network is unreachable",
    FA_HOST_UNREACHABLE = 81 "the home agent's host is unreachable",
    FA_PORT_UNREACHABLE = 82 "the home agent's port is unreachable",
    FA_UNREACHABLE = 88 "the home agent is unreachable",
    HA_UNSPECIFIED = 128 "the home agent gives no reason",
    HA_PROHIBITED = 129 "the home agent prohibits it",
    HA_NO_RESOURCES = 130 "the home agent is full",
    HA_NODE_FAILED_AUTHENTICATION = 131 "the node failed the home agent's authentication",
    HA_FOREIGN_AGENT_FAILED_AUTHENTICATION = 132 "the foreign agent failed the home agent's authentication",
    HA_IDENTIFICATION_MISMATCH = 133 "the identification is stale or the clocks differ",
    HA_POORLY_FORMED_REQUEST = 134 "the home agent found the request poorly formed",
    HA_UNKNOWN_ADDRESS = 136 "that is not the home agent's address",
    HA_ENCAPSULATION_UNAVAILABLE = 139 "the home agent lacks the encapsulation",
    HA_TIMESTAMP_REQUIRED = 145 "the binding update has no timestamp",
    FA_INVALID_HOME_AGENT = 194 "the foreign agent is not this node's home agent",
}

impl Code {
    pub fn is_accepted(self) -> bool {
        self == Self::ACCEPTED || self == Self::ACCEPTED_ALONE
    }

    /// The number that it has on the wire: in IPv6 the status, where one means the same.
    pub fn number(self, family: Family) -> u8 {
        family.pick(None, binding::status(self)).unwrap_or(self.0)
    }

    /// Such a reply carries no authenticator of the home agent's.
    pub fn is_from_foreign_agent(self) -> bool {
        (64..128).contains(&self.0) || self == Self::FA_INVALID_HOME_AGENT
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "code {} ({})", self.0, self.meaning())
    }
}
