//! Advertisements of all kinds, IGMP and MLD.

use roamcast_wire::discovery::Discovery;
use roamcast_wire::membership::{Message, RawRecord, Version, raw_records};
use roamcast_wire::{Family, mrd};
use serde_json::{Value, json};

use super::values::{flags, list};

pub(super) fn discovery(message: &Discovery, family: Family) -> Value {
    let Discovery::Advertisement(heard) = message else { return Value::Null };
    // In IPv6 only roamcast's option has these fields.
    let is_agents = family == Family::V4 || heard.yields;
    json!({
        "lifetime": heard.lifetime,
        "prefixes": list(heard.prefixes.iter().map(|prefix| prefix.net)),
        "mtu": heard.parameters.mtu,
        "mac": heard.mac,
        "interval_ms": heard.interval.map(|interval| interval.as_millis()),
        "offers": flags(heard.offers.iter_names()),
        "sequence": is_agents.then_some(heard.sequence),
        "registration_lifetime": is_agents.then_some(heard.registration_lifetime),
        "care_of": heard.care_of,
        "yields": heard.yields.then_some(true),
        "forwarders": list(heard.forwarders.iter().map(|(group, agent)| json!({ "group": group, "forwarder": agent }))),
    })
}

pub(super) fn membership(message: &Message, family: Family) -> Value {
    let number = |version: Version| version as u8 + family.pick(1, 0);
    match message {
        Message::Query(query) => json!({
            "version": number(query.version),
            "group": query.group,
            "sources": list(&query.sources),
            "max_response_ms": query.max_response.as_millis(),
            "suppress": query.suppress.then_some(true),
            "robustness": (query.version == Version::V3).then_some(query.robustness),
            "interval_ms": (query.version == Version::V3).then_some(query.interval.as_millis()),
        }),
        Message::Report(_) => Value::Null,
        Message::Join(version, group) => json!({ "version": number(*version), "group": group }),
        Message::Leave(group) => json!({ "version": number(Version::V2), "group": group }),
    }
}

pub(super) fn multicast_router(heard: &mrd::Advertisement) -> Value {
    json!({
        "interval_ms": 1000 * u32::from(heard.interval),
        "query_interval_ms": 1000 * u32::from(heard.query_interval),
        "robustness": heard.robustness,
    })
}

/// Every whole record of a report, from after its checksum, even where one of them is bad.
pub(super) fn report(bytes: &[u8], family: Family) -> Value {
    const KINDS: [&str; 6] = ["is_include", "is_exclude", "to_include", "to_exclude", "allow", "block"];
    let record = |RawRecord { kind, group, sources }: RawRecord| {
        let kind = KINDS.get(usize::from(kind).wrapping_sub(1)).map_or(kind.to_string(), |name| (*name).to_owned());
        json!({ "record": kind, "group": group, "sources": list(sources) })
    };
    json!({ "version": family.pick(3, 2), "records": list(raw_records(bytes, family).map_while(Result::ok).map(record)) })
}
