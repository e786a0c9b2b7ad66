//! Registration requests and replies (RFC 5944 §3.3 and §3.4).
//!
//! In IPv6 they are binding updates and acknowledgements, and their bytes are those of a [`crate::mobility::Envelope`].

mod binding;
mod code;
mod message;

pub use self::code::Code;
pub use self::message::{Flags, Parsed, Reply, Request};
use crate::auth::{Between, Security};
use crate::extension::{Extensions, Trailer};
use crate::reader::{Error, Reader, put_ip};
use crate::{Family, Timestamp, kind};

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

    /// `security` is the association between the node and its home agent.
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

    /// `security` is the association between the node and its home agent.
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

impl Code {
    /// The code's number on the wire. In IPv6 it is the equivalent status, if there is one.
    pub fn number(self, family: Family) -> u8 {
        family.pick(None, binding::status(self)).unwrap_or(self.0)
    }
}
