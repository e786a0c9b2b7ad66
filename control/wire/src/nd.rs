//! Neighbour discovery (RFC 4861), with what RFC 6275 §7 and roamcast add to a router advertisement. They are ICMP
//! messages whose checksum is handled with the packet.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;

use crate::discovery::{Advertisement, Discovery, Offers, SIGNATURE};
use crate::reader::{Error, Reader, put_ip};
use crate::{Mac, ip, ipv6};

const ROUTER_SOLICITATION: u8 = 133;
const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

mod option {
    pub const SOURCE_MAC: u8 = 1;
    pub const TARGET_MAC: u8 = 2;
    pub const PREFIX: u8 = 3;
    pub const INTERVAL: u8 = 7;
    /// The option type for experiments (RFC 4727 §3).
    pub const EXPERIMENTAL: u8 = 253;
}

const HOME_AGENT: u8 = 0x20;
const ON_LINK: u8 = 0x80;
const AUTONOMOUS: u8 = 0x40;
const ROUTER_ADDRESS: u8 = 0x20;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
/// The length of a prefix from which hosts form addresses.
pub const AUTONOMOUS_LEN: u8 = 64;
/// For how many seconds autoconfigured addresses are valid, and preferred.
const PREFIX_LIFETIMES: [u32; 2] = [86_400, 14_400];
/// RFC 4861 §6.2.1.
const MAX_ROUTER_LIFETIME: u16 = 9000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbour {
    Solicitation {
        target: IpAddr,
    },
    /// A neighbour advertisement with the Override flag and without the Router flag.
    Advertisement {
        target: IpAddr,
        mac: Option<Mac>,
        solicited: bool,
    },
}

/// The group that solicitations for an address go to (RFC 4291 §2.7.1).
pub fn solicited_group(address: IpAddr) -> IpAddr {
    let first = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(first.to_bits() | ipv6::address(address).to_bits() & 0xff_ffff).into()
}

/// `None` for other ICMP messages.
pub(crate) fn parse<T: From<Discovery> + From<Neighbour>>(icmp: &[u8]) -> Result<Option<T>, Error> {
    let mut reader = Reader::new(icmp);
    let [kind @ ROUTER_SOLICITATION..=NEIGHBOUR_ADVERTISEMENT, code, ..] = reader.array::<4>("ICMP header")? else {
        return Ok(None);
    };
    if code != 0 {
        return Err(Error::Invalid("ICMP code"));
    } else if kind == ROUTER_ADVERTISEMENT {
        return Ok(Some(T::from(Discovery::Advertisement(parse_advertisement(reader)?))));
    }
    let [flags, ..] = reader.array::<4>("flags")?;
    if kind == ROUTER_SOLICITATION {
        return options(reader).map(|_| Some(T::from(Discovery::Solicitation)));
    }
    let target = reader.ip(6, "target")?;
    let options = options(reader)?;
    let mac = options.into_iter().find(|(kind, _)| *kind == option::TARGET_MAC);
    let mac = mac.map(|(_, mut data)| data.array("link-level address").map(Mac)).transpose()?;
    Ok(Some(T::from(match kind {
        _ if target.is_multicast() => return Err(Error::Invalid("target")),
        NEIGHBOUR_SOLICITATION => Neighbour::Solicitation { target },
        _ => Neighbour::Advertisement { target, mac, solicited: flags & SOLICITED != 0 },
    })))
}

pub(crate) fn emit_neighbour(message: &Neighbour) -> Vec<u8> {
    let (kind, flags, target, mac) = match *message {
        Neighbour::Solicitation { target } => (NEIGHBOUR_SOLICITATION, 0, target, None),
        Neighbour::Advertisement { target, mac, solicited } => {
            (NEIGHBOUR_ADVERTISEMENT, OVERRIDE | if solicited { SOLICITED } else { 0 }, target, mac)
        }
    };
    let mut out = vec![kind, 0, 0, 0, flags, 0, 0, 0];
    put_ip(&mut out, target);
    mac.inspect(|mac| put_option(&mut out, option::TARGET_MAC, &mac.0));
    out
}

pub(crate) fn emit_discovery(message: &Discovery) -> Vec<u8> {
    let Discovery::Advertisement(heard) = message else { return vec![ROUTER_SOLICITATION, 0, 0, 0, 0, 0, 0, 0] };
    let flags = if heard.offers.contains(Offers::HOME_AGENT) { HOME_AGENT } else { 0 };
    let mut out = vec![ROUTER_ADVERTISEMENT, 0, 0, 0, 0, flags];
    out.extend(heard.lifetime.min(MAX_ROUTER_LIFETIME).to_be_bytes());
    // The reachable time and the retransmission timer are left to the hosts.
    out.extend([0; 8]);
    heard.mac.inspect(|mac| put_option(&mut out, option::SOURCE_MAC, &mac.0));
    for own in &heard.prefixes {
        let autonomous = if own.prefix_len() == AUTONOMOUS_LEN { AUTONOMOUS } else { 0 };
        let mut data = vec![own.prefix_len(), ON_LINK | ROUTER_ADDRESS | autonomous];
        data.extend(PREFIX_LIFETIMES.into_iter().chain([0]).flat_map(u32::to_be_bytes));
        put_ip(&mut data, own.addr());
        put_option(&mut out, option::PREFIX, &data);
    }
    if let Some(interval) = heard.interval {
        put_option(&mut out, option::INTERVAL, &[&[0, 0][..], &(interval.as_millis() as u32).to_be_bytes()].concat());
    }
    if let Some(agent) = heard.care_of {
        let mut data = SIGNATURE.to_vec();
        let fields = [heard.sequence, heard.registration_lifetime, heard.offers.bits(), 0, 0];
        data.extend(fields.into_iter().flat_map(u16::to_be_bytes));
        let pairs = heard.forwarders.iter().flat_map(|(group, forwarder)| [*group, *forwarder]);
        [agent].into_iter().chain(pairs).for_each(|address| put_ip(&mut data, address));
        put_option(&mut out, option::EXPERIMENTAL, &data);
    }
    out
}

fn parse_advertisement(mut reader: Reader<'_>) -> Result<Advertisement, Error> {
    let [_, flags] = reader.array("flags")?;
    let mut heard = Advertisement { lifetime: reader.u16("router lifetime")?, ..Advertisement::default() };
    reader.take(8, "timers")?;
    for (kind, mut data) in options(reader)? {
        match kind {
            option::SOURCE_MAC => heard.mac = Some(Mac(data.array("link-level address")?)),
            option::PREFIX => heard.prefixes.extend(parse_prefix(data)?),
            option::INTERVAL => {
                data.take(2, "advertisement interval")?;
                heard.interval = Some(Duration::from_millis(data.u32("advertisement interval")?.into()));
            }
            option::EXPERIMENTAL if data.array("experiment") == Ok(SIGNATURE) => {
                heard.sequence = data.u16("sequence number")?;
                heard.registration_lifetime = data.u16("lifetime")?;
                heard.offers = Offers::from_bits_truncate(data.u16("agent flags")?);
                data.take(4, "agent flags")?;
                heard.care_of = Some(data.ip(6, "agent's address")?);
                heard.yields = true;
                while !data.is_empty() {
                    heard.forwarders.push((data.ip(6, "forwarder's group")?, data.ip(6, "forwarder")?));
                }
            }
            _ => {}
        }
    }
    heard.offers.set(Offers::HOME_AGENT, flags & HOME_AGENT != 0);
    Ok(heard)
}

/// `None` for a prefix that is withdrawn, or that is closed to autoconfiguration though its length allows it.
fn parse_prefix(mut data: Reader<'_>) -> Result<Option<IpNet>, Error> {
    let [len, flags] = data.array("prefix")?;
    let _valid = data.u32("prefix")?;
    let preferred = data.u32("prefix")?;
    let _ = data.u32("prefix")?;
    let prefix = IpNet::new(data.ip(6, "prefix")?, len).map_err(|_| Error::Invalid("prefix length"))?;
    let is_usable = preferred != 0 && ip::is_host(prefix.addr()) && (flags & AUTONOMOUS != 0 || len != AUTONOMOUS_LEN);
    Ok(is_usable.then_some(prefix))
}

fn options(mut reader: Reader<'_>) -> Result<Vec<(u8, Reader<'_>)>, Error> {
    let mut options = Vec::new();
    while !reader.is_empty() {
        let [kind, units] = reader.array("option")?;
        let len = (8 * usize::from(units)).checked_sub(2).ok_or(Error::Invalid("option length"))?;
        options.push((kind, Reader::new(reader.take(len, "option")?)));
    }
    Ok(options)
}

/// `data` fills the option's units exactly.
fn put_option(out: &mut Vec<u8>, kind: u8, data: &[u8]) {
    out.extend([kind, data.len().div_ceil(8) as u8]);
    out.extend(data);
}
