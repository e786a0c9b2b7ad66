//! Reading fields without running off the end.

use std::net::{IpAddr, Ipv4Addr};

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message ends inside its {0}")]
    Truncated(&'static str),
    #[error("the {0} is not valid")]
    Invalid(&'static str),
    #[error("the {0} checksum is wrong")]
    Checksum(&'static str),
    #[error("extension {0} is unknown and may not be skipped")]
    UnknownExtension(u8),
}

pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, len: usize, field: &'static str) -> Result<&'a [u8], Error> {
        self.0.split_off(..len).ok_or(Error::Truncated(field))
    }

    pub fn array<const N: usize>(&mut self, field: &'static str) -> Result<[u8; N], Error> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Error::Truncated(field))?;
        self.0 = rest;
        Ok(*bytes)
    }

    pub fn u8(&mut self, field: &'static str) -> Result<u8, Error> {
        self.array(field).map(u8::from_be_bytes)
    }

    pub fn u16(&mut self, field: &'static str) -> Result<u16, Error> {
        self.array(field).map(u16::from_be_bytes)
    }

    pub fn u32(&mut self, field: &'static str) -> Result<u32, Error> {
        self.array(field).map(u32::from_be_bytes)
    }

    pub fn u64(&mut self, field: &'static str) -> Result<u64, Error> {
        self.array(field).map(u64::from_be_bytes)
    }

    pub fn ipv4(&mut self, field: &'static str) -> Result<Ipv4Addr, Error> {
        self.array::<4>(field).map(Ipv4Addr::from)
    }

    /// An address of the given IP version.
    pub fn ip(&mut self, version: u8, field: &'static str) -> Result<IpAddr, Error> {
        match version {
            4 => self.array::<4>(field).map(IpAddr::from),
            6 => self.array::<16>(field).map(IpAddr::from),
            _ => Err(Error::Invalid("address family")),
        }
    }

    /// An address that follows its IP version.
    pub fn tagged_ip(&mut self, field: &'static str) -> Result<IpAddr, Error> {
        let version = self.u8(field)?;
        self.ip(version, field)
    }
}

pub(crate) fn version(address: IpAddr) -> u8 {
    if address.is_ipv4() { 4 } else { 6 }
}

pub(crate) fn put_ip(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

pub(crate) fn put_tagged_ip(out: &mut Vec<u8>, address: IpAddr) {
    out.push(version(address));
    put_ip(out, address);
}

/// The Internet checksum, which is zero over a message that holds a correct one.
pub(crate) fn checksum(bytes: &[u8]) -> [u8; 2] {
    etherparse::checksum::Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}

/// Fills in the checksum of an ICMP or IGMP message.
pub(crate) fn with_checksum(mut message: Vec<u8>) -> Vec<u8> {
    let sum = checksum(&message);
    message.splice(2..4, sum);
    message
}
