//! Multicast router discovery (RFC 4286): IGMP or ICMPv6 messages, whose checksum is handled with the packet.

use std::net::IpAddr;

use crate::Family;
use crate::reader::{Error, Reader};

fn advertisement_type(family: Family) -> u8 {
    family.pick(0x30, 151)
}

/// Tells snooping switches that the sender's port is to get every group. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Advertisement {
    pub interval: u8,
    pub query_interval: u16,
    pub robustness: u16,
}

pub(crate) fn all_snoopers(family: Family) -> IpAddr {
    family.link_group(106, 0x6a)
}

impl Advertisement {
    /// `None` for other messages.
    pub(crate) fn parse(message: &[u8], family: Family) -> Result<Option<Self>, Error> {
        let mut reader = Reader::new(message);
        let [kind, interval, ..] = reader.array::<4>(family.pick("IGMP header", "ICMP header"))?;
        if kind != advertisement_type(family) {
            return Ok(None);
        }
        Ok(Some(Self {
            interval,
            query_interval: reader.u16("query interval")?,
            robustness: reader.u16("robustness")?,
        }))
    }

    pub(crate) fn emit(&self, family: Family) -> Vec<u8> {
        [
            [advertisement_type(family), self.interval],
            [0; 2],
            self.query_interval.to_be_bytes(),
            self.robustness.to_be_bytes(),
        ]
        .concat()
    }
}
