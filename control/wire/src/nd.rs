//! Neighbour discovery (RFC 4861), with what RFC 6275 §7 and roamcast add to a router advertisement. They are ICMP
//! messages whose checksum is handled with the packet.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;

use crate::discovery::{Advertisement, Discovery, HostParameters, Offers, Prefix, PrefixFlags, SIGNATURE};
use crate::reader::{Error, Reader, put_ip};
use crate::{Mac, ipv6};

const ROUTER_SOLICITATION: u8 = 133;
pub const ROUTER_ADVERTISEMENT: u8 = 134;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

mod option {
    pub const SOURCE_MAC: u8 = 1;
    pub const TARGET_MAC: u8 = 2;
    pub const PREFIX: u8 = 3;
    pub const MTU: u8 = 5;
    pub const INTERVAL: u8 = 7;
    /// The option type for experiments (RFC 4727 §3).
    pub const EXPERIMENTAL: u8 = 253;
}

const MANAGED: u8 = 0x80;
const OTHER_CONFIGURATION: u8 = 0x40;
const HOME_AGENT: u8 = 0x20;
const PREFERENCE: u8 = 0x18;
const HIGH_PREFERENCE: u8 = 0x08;
const LOW_PREFERENCE: u8 = 0x18;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbour {
    /// `mac` is the sender's.
    Solicitation { target: IpAddr, mac: Option<Mac> },
    /// It is sent with the Override flag.
    Advertisement { target: IpAddr, mac: Option<Mac>, solicited: bool, is_router: bool },
}

/// The group that solicitations for an address go to (RFC 4291 §2.7.1).
pub fn solicited_group(address: IpAddr) -> IpAddr {
    let first = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    Ipv6Addr::from_bits(first.to_bits() | ipv6::address(address).to_bits() & 0xff_ffff).into()
}

/// Reads a router advertisement as an ICMPv6 socket has it. `None` for any other message.
pub fn parse_router_advertisement(icmp: &[u8]) -> Option<Advertisement> {
    let [ROUTER_ADVERTISEMENT, 0, _, _, body @ ..] = icmp else { return None };
    parse_advertisement(Reader::new(body)).ok()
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
        return Ok(Some(T::from(Discovery::Solicitation(find_mac(reader, option::SOURCE_MAC)?))));
    }
    let target = reader.ip(6, "target")?;
    Ok(Some(T::from(match kind {
        _ if target.is_multicast() => return Err(Error::Invalid("target")),
        NEIGHBOUR_SOLICITATION => Neighbour::Solicitation { target, mac: find_mac(reader, option::SOURCE_MAC)? },
        _ => Neighbour::Advertisement {
            target,
            mac: find_mac(reader, option::TARGET_MAC)?,
            solicited: flags & SOLICITED != 0,
            is_router: flags & ROUTER != 0,
        },
    })))
}

pub(crate) fn emit_neighbour(message: &Neighbour) -> Vec<u8> {
    let (kind, flags, target, mac_option, mac) = match *message {
        Neighbour::Solicitation { target, mac } => (NEIGHBOUR_SOLICITATION, 0, target, option::SOURCE_MAC, mac),
        Neighbour::Advertisement { target, mac, solicited, is_router } => {
            let flags = OVERRIDE | flag(SOLICITED, solicited) | flag(ROUTER, is_router);
            (NEIGHBOUR_ADVERTISEMENT, flags, target, option::TARGET_MAC, mac)
        }
    };
    let mut out = vec![kind, 0, 0, 0, flags, 0, 0, 0];
    put_ip(&mut out, target);
    mac.inspect(|mac| put_option(&mut out, mac_option, &mac.0));
    out
}

/// The ICMP message, with its checksum left at zero.
pub fn emit_discovery(message: &Discovery) -> Vec<u8> {
    match message {
        Discovery::Advertisement(advertisement) => emit_advertisement(advertisement),
        Discovery::Solicitation(mac) => {
            let mut out = vec![ROUTER_SOLICITATION, 0, 0, 0, 0, 0, 0, 0];
            mac.inspect(|mac| put_option(&mut out, option::SOURCE_MAC, &mac.0));
            out
        }
    }
}

fn emit_advertisement(heard: &Advertisement) -> Vec<u8> {
    let parameters = &heard.parameters;
    let flags = flag(MANAGED, parameters.is_managed)
        | flag(OTHER_CONFIGURATION, parameters.has_other_configuration)
        | flag(HOME_AGENT, heard.offers.contains(Offers::HOME_AGENT))
        | flag(HIGH_PREFERENCE, parameters.preference > 0)
        | flag(LOW_PREFERENCE, parameters.preference < 0);
    let mut out = vec![ROUTER_ADVERTISEMENT, 0, 0, 0, 0, flags];
    out.extend(heard.lifetime.to_be_bytes());
    for timer in [parameters.reachable_time, parameters.retransmit_time] {
        out.extend((timer.unwrap_or_default().as_millis() as u32).to_be_bytes());
    }
    heard.mac.inspect(|mac| put_option(&mut out, option::SOURCE_MAC, &mac.0));
    for prefix in &heard.prefixes {
        let mut data = vec![prefix.net.prefix_len(), prefix.flags.bits()];
        data.extend([prefix.valid, prefix.preferred, 0].into_iter().flat_map(u32::to_be_bytes));
        put_ip(&mut data, prefix.net.addr());
        put_option(&mut out, option::PREFIX, &data);
    }
    parameters.mtu.inspect(|mtu| put_number(&mut out, option::MTU, *mtu));
    heard.interval.inspect(|interval| put_number(&mut out, option::INTERVAL, interval.as_millis() as u32));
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
    let lifetime = reader.u16("router lifetime")?;
    let timer = |milliseconds: u32| (milliseconds != 0).then(|| Duration::from_millis(milliseconds.into()));
    let parameters = HostParameters {
        is_managed: flags & MANAGED != 0,
        has_other_configuration: flags & OTHER_CONFIGURATION != 0,
        preference: match flags & PREFERENCE {
            HIGH_PREFERENCE => 1,
            LOW_PREFERENCE => -1,
            _ => 0,
        },
        reachable_time: timer(reader.u32("reachable time")?),
        retransmit_time: timer(reader.u32("retransmission timer")?),
        mtu: None,
    };
    let mut heard = Advertisement { lifetime, parameters, ..Advertisement::default() };
    for (kind, mut data) in options(reader)? {
        match kind {
            option::SOURCE_MAC => heard.mac = Some(Mac(data.array("link-level address")?)),
            option::PREFIX => heard.prefixes.push(parse_prefix(data)?),
            option::MTU => heard.parameters.mtu = Some(parse_number(data, "MTU")?),
            option::INTERVAL => {
                heard.interval = Some(Duration::from_millis(parse_number(data, "advertisement interval")?.into()));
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

fn parse_prefix(mut data: Reader<'_>) -> Result<Prefix, Error> {
    let [len, flags] = data.array("prefix")?;
    let valid = data.u32("prefix")?;
    let preferred = data.u32("prefix")?;
    data.take(4, "prefix")?;
    let net = IpNet::new(data.ip(6, "prefix")?, len).map_err(|_| Error::Invalid("prefix length"))?;
    Ok(Prefix { net, flags: PrefixFlags::from_bits_truncate(flags), valid, preferred })
}

/// The data of an option that holds two reserved bytes and a number.
fn parse_number(mut data: Reader<'_>, field: &'static str) -> Result<u32, Error> {
    data.take(2, field)?;
    data.u32(field)
}

fn put_number(out: &mut Vec<u8>, kind: u8, number: u32) {
    put_option(out, kind, &[&[0, 0][..], &number.to_be_bytes()].concat());
}

fn find_mac(reader: Reader<'_>, wanted: u8) -> Result<Option<Mac>, Error> {
    let found = options(reader)?.into_iter().find(|(kind, _)| *kind == wanted);
    found.map(|(_, mut data)| data.array("link-level address").map(Mac)).transpose()
}

fn flag(bits: u8, is_set: bool) -> u8 {
    if is_set { bits } else { 0 }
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
