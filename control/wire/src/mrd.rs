//! Multicast router discovery (RFC 4286) in IPv6, as ICMP messages whose checksum is handled with the packet.

use std::net::IpAddr;

use crate::Family;
use crate::reader::{Error, Reader};

const ADVERTISEMENT: u8 = 151;

/// Tells snooping switches that the sender's port is to get every group. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Advertisement {
    pub interval: u8,
    pub query_interval: u16,
    pub robustness: u16,
}

pub(crate) fn all_snoopers() -> IpAddr {
    Family::V6.link_group(106, 0x6a)
}

impl Advertisement {
    /// `None` for other ICMP messages.
    pub(crate) fn parse(icmp: &[u8]) -> Result<Option<Self>, Error> {
        let mut reader = Reader::new(icmp);
        let [ADVERTISEMENT, interval, ..] = reader.array::<4>("ICMP header")? else { return Ok(None) };
        Ok(Some(Self {
            interval,
            query_interval: reader.u16("query interval")?,
            robustness: reader.u16("robustness")?,
        }))
    }

    pub(crate) fn emit(&self) -> Vec<u8> {
        [[ADVERTISEMENT, self.interval], [0; 2], self.query_interval.to_be_bytes(), self.robustness.to_be_bytes()]
            .concat()
    }
}
