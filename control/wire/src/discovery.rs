//! Agent advertisements and solicitations (RFC 5944 §2, on RFC 1256). IPv6's form of them is in [`crate::nd`].

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use ipnet::IpNet;

use crate::extension::{EXPERIMENTAL, pair, parse_pairs, put_records, subtype};
use crate::reader::{Error, Reader, checksum, with_checksum};
use crate::{Mac, ipv4};

pub const MOBILITY_AGENTS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 11);

const ADVERTISEMENT: u8 = 9;
const SOLICITATION: u8 = 10;
const PADDING: u8 = 0;
const MOBILITY_AGENT: u8 = 16;
const PREFIX_LENGTHS: u8 = 19;
/// The data of the experimental extension that marks a roamcast agent.
pub(crate) const SIGNATURE: [u8; 4] = *b"roam";

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Offers: u16 {
        const BUSY = 0x4000;
        const HOME_AGENT = 0x2000;
        const FOREIGN_AGENT = 0x1000;
        const REVERSE_TUNNEL = 0x0100;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Discovery {
    Solicitation,
    Advertisement(Advertisement),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Advertisement {
    /// Seconds for which the advertisement holds.
    pub lifetime: u16,
    /// The router's addresses on the link, or their prefixes alone. IPv4's form holds the first.
    pub prefixes: Vec<IpNet>,
    /// In IPv6: the router's link-level address.
    pub mac: Option<Mac>,
    /// In IPv6: the longest time to the next advertisement.
    pub interval: Option<Duration>,
    pub sequence: u16,
    /// The longest registration that the agent accepts, in seconds.
    pub registration_lifetime: u16,
    pub offers: Offers,
    /// The first care-of address; in IPv6, a roamcast agent's own.
    pub care_of: Option<IpAddr>,
    /// The agent yields a group to another that forwards it to the same link.
    pub yields: bool,
    /// Groups, each with the agent on the tree that this one gets the group from.
    pub forwarders: Vec<(IpAddr, IpAddr)>,
}

impl Discovery {
    /// `None` for other ICMP messages, and for the advertisement of a router that is no agent.
    pub fn parse(icmp: &[u8]) -> Result<Option<Self>, Error> {
        let mut reader = Reader::new(icmp);
        let [kind @ (ADVERTISEMENT | SOLICITATION), ..] = reader.array::<4>("ICMP header")? else { return Ok(None) };
        if checksum(icmp) != [0, 0] {
            return Err(Error::Checksum("ICMP"));
        }
        let [routers, words] = reader.array("address count")?;
        let lifetime = reader.u16("lifetime")?;
        if kind == SOLICITATION {
            return Ok(Some(Self::Solicitation));
        }
        let entries = reader.take(usize::from(routers) * usize::from(words) * 4, "router addresses")?;
        let mut advertisement = Advertisement { lifetime, ..Advertisement::default() };
        let mut is_agent = false;
        let mut prefix_len = None;
        while !reader.is_empty() {
            let kind = reader.u8("extension")?;
            if kind == PADDING {
                continue;
            }
            let len = reader.u8("extension length")?;
            let mut data = Reader::new(reader.take(len.into(), "extension")?);
            match kind {
                MOBILITY_AGENT => {
                    is_agent = true;
                    advertisement.sequence = data.u16("sequence number")?;
                    advertisement.registration_lifetime = data.u16("registration lifetime")?;
                    advertisement.offers = Offers::from_bits_truncate(data.u16("agent flags")?);
                    advertisement.care_of = data.ip(4, "care-of address").ok();
                }
                PREFIX_LENGTHS => prefix_len = data.u8("prefix length").ok(),
                EXPERIMENTAL => match data.rest() {
                    // Another experiment may use the same numbers, but not after the signature.
                    [subtype::FORWARDERS, records @ ..] if advertisement.yields => {
                        advertisement.forwarders.extend(parse_pairs(records)?);
                    }
                    other => advertisement.yields |= other.starts_with(&SIGNATURE),
                },
                ..128 => return Err(Error::UnknownExtension(kind)),
                _ => {}
            }
        }
        let router = Reader::new(entries).ip(4, "router").ok();
        advertisement.prefixes.extend(router.and_then(|router| IpNet::new(router, prefix_len.unwrap_or(32)).ok()));
        Ok(is_agent.then_some(Self::Advertisement(advertisement)))
    }

    pub fn emit(&self) -> Vec<u8> {
        let Self::Advertisement(advertisement) = self else {
            return with_checksum(vec![SOLICITATION, 0, 0, 0, 0, 0, 0, 0]);
        };
        let router = advertisement.prefixes.first();
        let mut out = vec![ADVERTISEMENT, 0, 0, 0, router.is_some().into(), 2];
        out.extend(advertisement.lifetime.to_be_bytes());
        // Each address is followed by its preference.
        out.extend(router.iter().flat_map(|router| [ipv4::address(router.addr()).octets(), [0; 4]]).flatten());
        out.extend([MOBILITY_AGENT, if advertisement.care_of.is_some() { 10 } else { 6 }]);
        let fields = [advertisement.sequence, advertisement.registration_lifetime, advertisement.offers.bits()];
        out.extend(fields.iter().flat_map(|field| field.to_be_bytes()));
        out.extend(advertisement.care_of.iter().flat_map(|care_of| ipv4::address(*care_of).octets()));
        if advertisement.yields {
            out.extend([EXPERIMENTAL, SIGNATURE.len() as u8]);
            out.extend(SIGNATURE);
        }
        if !advertisement.forwarders.is_empty() {
            let records = advertisement.forwarders.iter().map(|(group, forwarder)| pair(*group, *forwarder));
            put_records(&mut out, subtype::FORWARDERS, records);
        }
        out.extend(router.iter().flat_map(|router| [PREFIX_LENGTHS, 1, router.prefix_len()]));
        out.resize(out.len().next_multiple_of(2), PADDING);
        with_checksum(out)
    }
}
