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
/// The ICMP code of an agent that is no router for hosts other than its visitors (RFC 5944 §2.1).
const NO_COMMON_TRAFFIC: u8 = 16;
/// The preference of an address that is not to be used as a default router (RFC 1256 §3).
pub const INELIGIBLE: i32 = i32::MIN;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Offers: u16 {
        const REGISTRATION_REQUIRED = 0x8000;
        const BUSY = 0x4000;
        const HOME_AGENT = 0x2000;
        const FOREIGN_AGENT = 0x1000;
        const REVERSE_TUNNEL = 0x0100;
    }

    /// RFC 4861 §4.6.2 and RFC 6275 §7.2.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct PrefixFlags: u8 {
        const ON_LINK = 0x80;
        const AUTONOMOUS = 0x40;
        const ROUTER_ADDRESS = 0x20;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Discovery {
    /// In IPv6 it has the sender's link-level address, without which a router answers by multicast.
    Solicitation(Option<Mac>),
    Advertisement(Advertisement),
}

/// A prefix of the link. IPv4's form has only `net`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    /// The router's own address with the prefix length, or the prefix alone.
    pub net: IpNet,
    pub flags: PrefixFlags,
    /// The valid and the preferred lifetime are in seconds, and `u32::MAX` is for ever.
    pub valid: u32,
    pub preferred: u32,
}

/// The length of a prefix from which hosts form addresses.
pub const AUTONOMOUS_LEN: u8 = 64;

impl Prefix {
    /// Has hosts stop using a prefix (RFC 4861 §12).
    pub fn withdrawn(net: IpNet) -> Self {
        let usual = Self::from(net);
        Self { flags: usual.flags - PrefixFlags::ROUTER_ADDRESS, valid: 0, preferred: 0, ..usual }
    }
}

/// The prefix of one of a router's addresses.
impl From<IpNet> for Prefix {
    fn from(net: IpNet) -> Self {
        let mut flags = PrefixFlags::all();
        flags.set(PrefixFlags::AUTONOMOUS, net.prefix_len() == AUTONOMOUS_LEN);
        Self { net, flags, valid: 86_400, preferred: 14_400 }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Advertisement {
    /// Seconds for which the advertisement holds. In IPv6, for which the router is a default router.
    pub lifetime: u16,
    /// IPv4's form holds the prefix of the first of the `routers`.
    pub prefixes: Vec<Prefix>,
    /// In IPv4: the addresses of default routers, each with its preference.
    pub routers: Vec<(IpAddr, i32)>,
    /// In IPv4: the agent forwards only what its visitors send.
    pub routes_only_visitors: bool,
    pub parameters: HostParameters,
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
    /// The agent is roamcast's, and so yields a group to another that forwards it to the same link.
    pub yields: bool,
    /// Groups, each with the agent on the tree that this one gets the group from.
    pub forwarders: Vec<(IpAddr, IpAddr)>,
}

/// What an IPv6 router sets in its hosts (RFC 4861 §4.2). With `None`, a host keeps the value that it has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HostParameters {
    /// The M flag: addresses come from DHCPv6.
    pub is_managed: bool,
    /// The O flag: other settings come from DHCPv6.
    pub has_other_configuration: bool,
    /// The router's preference among default routers: -1, 0 or 1 (RFC 4191 §2.1).
    pub preference: i8,
    pub reachable_time: Option<Duration>,
    pub retransmit_time: Option<Duration>,
    pub mtu: Option<u32>,
}

impl Advertisement {
    /// In IPv4: whether it has the mobility agent extension, and is not just a router's.
    pub fn is_from_agent(&self) -> bool {
        !self.offers.is_empty() || self.registration_lifetime != 0 || self.care_of.is_some()
    }
}

impl Discovery {
    /// `None` for other ICMP messages.
    pub fn parse(icmp: &[u8]) -> Result<Option<Self>, Error> {
        let mut reader = Reader::new(icmp);
        let [kind @ (ADVERTISEMENT | SOLICITATION), code, ..] = reader.array::<4>("ICMP header")? else {
            return Ok(None);
        };
        if checksum(icmp) != [0, 0] {
            return Err(Error::Checksum("ICMP"));
        }
        let [routers, words] = reader.array("address count")?;
        let lifetime = reader.u16("lifetime")?;
        if kind == SOLICITATION {
            return Ok(Some(Self::Solicitation(None)));
        } else if ![0, NO_COMMON_TRAFFIC].contains(&code) {
            return Err(Error::Invalid("ICMP code"));
        }
        let routes_only_visitors = code == NO_COMMON_TRAFFIC;
        let mut advertisement = Advertisement { lifetime, routes_only_visitors, ..Advertisement::default() };
        for _ in 0..routers {
            let mut entry = Reader::new(reader.take(usize::from(words) * 4, "router addresses")?);
            advertisement.routers.push((entry.ip(4, "router")?, entry.u32("router's preference")?.cast_signed()));
        }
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
        let first = advertisement.routers.first();
        let prefix = first.and_then(|(router, _)| IpNet::new(*router, prefix_len.unwrap_or(32).min(32)).ok());
        advertisement.prefixes.extend(prefix.map(Prefix::from));
        Ok(Some(Self::Advertisement(advertisement)))
    }

    pub fn emit(&self) -> Vec<u8> {
        let Self::Advertisement(advertisement) = self else {
            return with_checksum(vec![SOLICITATION, 0, 0, 0, 0, 0, 0, 0]);
        };
        let code = if advertisement.routes_only_visitors { NO_COMMON_TRAFFIC } else { 0 };
        let count = advertisement.routers.len() as u8;
        let mut out = vec![ADVERTISEMENT, code, 0, 0, count, 2];
        out.extend(advertisement.lifetime.to_be_bytes());
        for (router, preference) in &advertisement.routers {
            out.extend(ipv4::address(*router).octets());
            out.extend(preference.to_be_bytes());
        }
        if !advertisement.is_from_agent() {
            return with_checksum(out);
        }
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
        if let Some(prefix) = advertisement.prefixes.first() {
            out.extend([PREFIX_LENGTHS, count]);
            out.extend(std::iter::repeat_n(prefix.net.prefix_len(), count.into()));
        }
        out.resize(out.len().next_multiple_of(2), PADDING);
        with_checksum(out)
    }
}
