//! Checks values against their ranges.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use humantime::format_duration;
use ipnet::IpNet;
use roamcast_wire::Family;
use toml::Spanned;

use crate::values::{Number, Real, Value};

const MAX_RANGES: usize = 32;

/// A mistake, and where in the text it is.
pub struct Fault(pub Option<Range<usize>>, pub String);

pub fn number(value: &Number, default: u32, range: RangeInclusive<u32>) -> Result<u32, Fault> {
    value.as_ref().map_or(Ok(default), |value| within(value, range))
}

pub fn duration(
    value: &Option<Value<Duration>>,
    default: Duration,
    range: RangeInclusive<Duration>,
) -> Result<Duration, Fault> {
    let Some(value) = value else { return Ok(default) };
    let [given, least, most] = [value.get_ref().0, *range.start(), *range.end()].map(format_duration);
    if range.contains(&value.get_ref().0) {
        Ok(value.get_ref().0)
    } else {
        Err(out_of_range(value, given, least, most))
    }
}

pub fn real(value: &Real, default: f64, range: RangeInclusive<f64>) -> Result<f64, Fault> {
    value.as_ref().map_or(Ok(default), |value| within(value, range))
}

pub fn within<T: Copy + Display + PartialOrd>(value: &Spanned<T>, range: RangeInclusive<T>) -> Result<T, Fault> {
    let given = *value.get_ref();
    if range.contains(&given) { Ok(given) } else { Err(out_of_range(value, given, range.start(), range.end())) }
}

fn out_of_range<T>(value: &Spanned<T>, given: impl Display, least: impl Display, most: impl Display) -> Fault {
    fault(value, format!("{given} is out of range; use a value from {least} to {most}"))
}

/// A key that only a daemon of the family `is_for` has.
pub fn only_in<T>(is_for: Family, family: Family, value: &Option<Spanned<T>>) -> Result<Option<&T>, Fault> {
    match value {
        Some(value) if is_for != family => {
            Err(fault(value, format!("this is for {is_for}, and the daemon serves {family}; remove it")))
        }
        _ => Ok(value.as_ref().map(Spanned::get_ref)),
    }
}

pub fn same_family<T>(family: Family, value: &Spanned<T>, address: IpAddr) -> Result<(), Fault> {
    if Family::of(address) == family {
        return Ok(());
    }
    Err(fault(value, format!("{address} is not {family}, which the daemon serves; run one daemon for each family")))
}

pub fn fault<T>(value: &Spanned<T>, message: impl Into<String>) -> Fault {
    Fault(Some(value.span()), message.into())
}

pub const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Checks a range of groups. `count` ranges of its kind come before it.
pub fn group_range(range: &Value<IpNet>, count: usize) -> Result<IpNet, Fault> {
    let net = range.get_ref().0;
    let example = Family::of(net.addr()).pick("239.255.0.0/16", "ff05::/16");
    if !net.network().is_multicast() || !net.broadcast().is_multicast() {
        Err(fault(range, format!("{net} is not a range of groups; use one such as {example:?}")))
    } else if count == MAX_RANGES {
        Err(fault(range, format!("there are more than {MAX_RANGES} such ranges; merge some")))
    } else {
        Ok(net)
    }
}
