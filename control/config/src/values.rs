//! The kinds of value in the file, each with the message for getting it wrong.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;
use ipnet::IpNet;
use roamcast_protocol::config::{
    ForwarderChoice, Joining, MulticastPath, Redundancy, Selection, SourcePath, Strategy, TunnelMembership,
};
use roamcast_wire::auth::Algorithm;
use roamcast_wire::{Family, ip};
use serde::de::{Deserialize, Deserializer, Error, Visitor};
use toml::Spanned;

use super::model::Mode;

pub type Value<T> = Spanned<Text<T>>;
pub type Number = Option<Spanned<u32>>;
pub type Real = Option<Spanned<f64>>;

/// A value that is written as a string.
pub trait Parse: Sized {
    const EXPECTED: &str;

    fn parse(text: &str) -> Result<Self, String>;
}

#[derive(Clone, Copy)]
pub struct Text<T>(pub T);

pub struct Secret(pub String);

#[derive(Clone, Copy)]
pub struct HostOnLink(pub IpNet);

/// A network access identifier.
pub struct Nai(pub String);

#[derive(Clone, Copy, PartialEq)]
pub enum Routing {
    Proxy,
    PimDense,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Preset {
    Standard,
    Mobile,
}

#[derive(Clone)]
pub struct InterfaceName(pub String);

#[derive(Clone, Copy, PartialEq)]
pub enum Delivery {
    Multicast,
    Unicast,
}

#[derive(Clone, Copy, PartialEq)]
pub enum LinkRole {
    Home,
    Foreign,
}

impl<'de, T: Parse> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Expect<T>(std::marker::PhantomData<T>);

        impl<T: Parse> Visitor<'_> for Expect<T> {
            type Value = Text<T>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(T::EXPECTED)
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Text<T>, E> {
                T::parse(text.trim()).map(Text).map_err(E::custom)
            }
        }

        deserializer.deserialize_str(Expect(std::marker::PhantomData))
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The usual message would quote the value.
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| D::Error::custom("a key is a string such as \"hex:...\""))
    }
}

pub fn not<T: Parse>(text: &str) -> String {
    format!("{text:?} is not {}", T::EXPECTED)
}

impl Parse for IpAddr {
    const EXPECTED: &str = "a host's address, such as \"198.18.0.1\" or \"2001:db8::1\"";

    fn parse(text: &str) -> Result<Self, String> {
        text.parse().ok().filter(|address| ip::is_host(*address)).ok_or_else(|| not::<Self>(text))
    }
}

impl Parse for HostOnLink {
    const EXPECTED: &str =
        "a host's address with the length of its prefix, such as \"198.18.1.10/24\" or \"2001:db8:1::10/64\"";

    fn parse(text: &str) -> Result<Self, String> {
        let is_host = |net: &IpNet| {
            let is_reserved = net.addr() == net.network() || net.addr().is_ipv4() && net.addr() == net.broadcast();
            ip::is_host(net.addr()) && !(is_reserved && net.prefix_len() + 1 < net.max_prefix_len())
        };
        text.parse().ok().filter(is_host).map(Self).ok_or_else(|| not::<Self>(text))
    }
}

impl Parse for Nai {
    const EXPECTED: &str = "a name of 1 to 64 bytes without spaces, such as \"node7@example.net\"";

    fn parse(text: &str) -> Result<Self, String> {
        let is_name = (1..=64).contains(&text.len()) && !text.contains(|c: char| c.is_whitespace() || c.is_control());
        if is_name { Ok(Self(text.to_owned())) } else { Err(not::<Self>(text)) }
    }
}

impl Parse for IpNet {
    const EXPECTED: &str = "an address or prefix, such as \"198.18.0.0/24\" or \"2001:db8::/64\"";

    fn parse(text: &str) -> Result<Self, String> {
        let net = text.parse().or_else(|_| text.parse::<IpAddr>().map(Self::from)).ok();
        match net.ok_or_else(|| not::<Self>(text))? {
            net if net == net.trunc() => Ok(net),
            net => Err(format!(
                "{net} has host bits set; write \"{}\" for the prefix or \"{}\" for the host",
                net.trunc(),
                net.addr()
            )),
        }
    }
}

impl Parse for Option<SocketAddr> {
    const EXPECTED: &str = "an address and port, such as \"127.0.0.1:9434\", or \"off\"";

    fn parse(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("off") { Ok(None) } else { text.parse().map(Some).map_err(|_| not::<Self>(text)) }
    }
}

impl Parse for Duration {
    const EXPECTED: &str = "a duration with its unit, such as \"50ms\" or \"2s\"";

    fn parse(text: &str) -> Result<Self, String> {
        humantime::parse_duration(&text.to_ascii_lowercase()).map_err(|_| not::<Self>(text))
    }
}

impl Parse for ByteSize {
    const EXPECTED: &str = "a size with its unit, such as \"64MiB\"";

    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| not::<Self>(text))
    }
}

impl Parse for InterfaceName {
    const EXPECTED: &str = "an interface's name, of 1 to 15 characters, such as \"eth0\"";

    fn parse(text: &str) -> Result<Self, String> {
        let is_name = (1..16).contains(&text.len())
            && !text.contains(|c: char| c.is_whitespace() || c.is_control() || "/:".contains(c));
        if is_name { Ok(Self(text.to_owned())) } else { Err(not::<Self>(text)) }
    }
}

/// Lets enums be written as their names, in either case.
#[macro_export]
macro_rules! choices {
    ($($name:ty = $what:literal $names:expr;)*) => {$(
        impl $crate::values::Parse for $name {
            const EXPECTED: &str = $what;

            fn parse(text: &str) -> Result<Self, String> {
                let found = $names.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
                found.map(|(_, value)| *value).ok_or_else(|| {
                    let names: Vec<String> = $names.iter().map(|(name, _)| format!("{name:?}")).collect();
                    format!("{}; use one of {}", $crate::values::not::<Self>(text), names.join(", "))
                })
            }
        }
    )*};
}

choices! {
    Algorithm = "an algorithm" Algorithm::NAMES;
    Delivery = "a way of delivery" [("multicast", Delivery::Multicast), ("unicast", Delivery::Unicast)];
    ForwarderChoice = "a way of selection" ForwarderChoice::NAMES;
    Joining = "a rule for joining" Joining::NAMES;
    LinkRole = "a role" [("home", LinkRole::Home), ("foreign", LinkRole::Foreign)];
    Mode = "a dataplane mode" Mode::NAMES;
    Option<MulticastPath> = "a way of receiving" [("auto", None), ("local", Some(MulticastPath::Local)), ("tunnel", Some(MulticastPath::Tunnel))];
    Family = "an address family" [("ipv4", Family::V4), ("ipv6", Family::V6)];
    Preset = "a preset" [("standard", Preset::Standard), ("mobile", Preset::Mobile)];
    Redundancy = "a kind of redundancy" Redundancy::NAMES;
    Routing = "a kind of routing" [("proxy", Routing::Proxy), ("pim-dm", Routing::PimDense)];
    Selection = "a way of selection" Selection::NAMES;
    SourcePath = "a way for sources" SourcePath::NAMES;
    Strategy = "a strategy" Strategy::NAMES;
    TunnelMembership = "a way of joining" [("group-list", TunnelMembership::GroupList), ("mld", TunnelMembership::Mld)];
    MulticastPath = "a way of sending" [("local", MulticastPath::Local), ("tunnel", MulticastPath::Tunnel)];
}

/// Puts the parser's message in the file's terms.
pub(super) fn explain(message: &str) -> String {
    let message = message.trim().replace('\n', "; ");
    if let Some(key) = message.strip_prefix("missing field ") {
        return format!("this table lacks the key {key}; add it");
    }
    let replacements = [
        ("unknown field", "unknown key"),
        ("duplicate key", "this key or table is there already; remove one of the two"),
        ("quoted, expected literal string", "quoted, as in name = \"value\""),
        ("expected f64", "expected a number"),
        ("expected u32", "expected a whole number"),
        (
            "expected a sequence",
            "expected a list: [\"a\", \"b\"] for values, or a [[double-bracketed]] header for tables",
        ),
    ];
    replacements.iter().fold(message, |message, (from, to)| message.replace(from, to))
}
