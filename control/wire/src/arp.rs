//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use crate::Mac;
use crate::reader::{Error, Reader};

/// Ethernet, IPv4, and the lengths of their addresses.
const FORMAT: [u8; 6] = [0, 1, 0x08, 0x00, 6, 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    pub is_request: bool,
    pub sender: (Mac, Ipv4Addr),
    pub target: (Mac, Ipv4Addr),
}

impl Arp {
    /// Tells a link where an address now is (RFC 5944 §4.6).
    pub fn gratuitous(mac: Mac, address: Ipv4Addr) -> Self {
        Self { is_request: true, sender: (mac, address), target: (Mac::default(), address) }
    }

    /// `None` for other hardware, protocols and operations.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Error> {
        let mut reader = Reader::new(bytes);
        let (FORMAT, operation @ (1 | 2)) = (reader.array("ARP header")?, reader.u16("ARP operation")?) else {
            return Ok(None);
        };
        let sender = (Mac(reader.array("ARP sender")?), reader.ipv4("ARP sender")?);
        let target = (Mac(reader.array("ARP target")?), reader.ipv4("ARP target")?);
        Ok(Some(Self { is_request: operation == 1, sender, target }))
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = FORMAT.to_vec();
        out.extend([0, if self.is_request { 1 } else { 2 }]);
        for (mac, address) in [self.sender, self.target] {
            out.extend(mac.0);
            out.extend(address.octets());
        }
        out
    }
}
