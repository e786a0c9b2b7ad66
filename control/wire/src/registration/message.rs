//! What a request and a reply say, in either family.

use std::net::IpAddr;

use super::code::Code;
use crate::extension::Trailer;
use crate::{Error, Timestamp};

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
    /// In IPv6, the address of any agent that the request goes through, or else `own_address`.
    pub care_of: IpAddr,
    pub id: Timestamp,
    /// In IPv6: the binding update's sequence number.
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
    /// The sequence number of the request that this answers.
    pub sequence: u16,
    /// The `own_address` of the request that this answers.
    pub own_address: Option<IpAddr>,
}
