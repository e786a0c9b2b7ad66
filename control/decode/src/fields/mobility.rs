//! The mobility header and Mobile IPv6's ICMP messages (RFC 6275 §6), field by field as they were sent.

use std::net::Ipv6Addr;

use roamcast_wire::Timestamp;
use serde_json::{Value, json};

use super::values::{Fields, list, timestamp};

const SECONDS_PER_UNIT: u32 = 4;
/// The flags of a binding update, from the highest bit down, as IANA lists them.
const UPDATE_FLAGS: [&str; 12] = [
    "acknowledge",
    "home_registration",
    "link_local",
    "key_management",
    "map_registration",
    "mobile_router",
    "proxy_registration",
    "force_udp",
    "tlv_header",
    "bulk",
    "multicast_subscription",
    "distributed",
];
const ACKNOWLEDGEMENT_FLAGS: [&str; 7] = [
    "key_management",
    "mobile_router",
    "proxy_registration",
    "tlv_header",
    "bulk",
    "multicast_subscription",
    "distributed",
];
const PREFIX_FLAGS: [&str; 2] = ["managed", "other"];

pub(super) fn header(header: &[u8], fields: &mut Fields) {
    let Some(&[_, units, kind]) = header.first_chunk() else { return };
    let Some(body) = header[..header.len().min(8 + 8 * usize::from(units))].get(6..) else { return };
    let lifetime = word(body, 4).map(seconds);
    let cookie = body.get(2..10).map(hex::encode);
    // roamcast's own flags, which travel in an option, have been read already.
    let own_flags = fields.get("flags").and_then(Value::as_array).cloned().unwrap_or_default();
    let (fixed, options_at) = match kind {
        1 | 2 => (json!({ "cookie": cookie }), 10),
        3 | 4 => (json!({ "nonce_index": word(body, 0), "cookie": cookie }), 18),
        5 => {
            let flags = list(flags(word(body, 2), &UPDATE_FLAGS).chain(own_flags));
            (json!({ "lifetime": lifetime, "flags": flags, "sequence": word(body, 0) }), 6)
        }
        6 => {
            let flags = list(flags(word(body, 1), &ACKNOWLEDGEMENT_FLAGS));
            (json!({ "code": body.first(), "lifetime": lifetime, "flags": flags, "sequence": word(body, 2) }), 6)
        }
        7 => (json!({ "status": body.first(), "home_address": body.get(2..).and_then(address) }), 18),
        _ => return,
    };
    fields.add(fixed);
    let mut options = body.get(options_at..).unwrap_or_default();
    loop {
        options = match options {
            // Pad1 has no length.
            [0, rest @ ..] => rest,
            [kind, len, rest @ ..] if rest.len() >= usize::from(*len) => {
                let (data, rest) = rest.split_at(usize::from(*len));
                fields.add(option(*kind, data));
                rest
            }
            _ => return,
        };
    }
}

/// Home agent discovery and mobile prefix discovery.
pub(super) fn icmp(message: &[u8]) -> Value {
    let agents = message.get(8..).filter(|_| message.first() == Some(&145)).unwrap_or_default();
    json!({
        "identifier": word(message, 4),
        "flags": list(flags(word(message, 6).filter(|_| message.first() == Some(&147)), &PREFIX_FLAGS)),
        "home_agents": list(agents.chunks(16).filter_map(address)),
    })
}

/// Decodes the mobility options of RFC 6275 §6.2, RFC 4283 and RFC 4285.
fn option(kind: u8, data: &[u8]) -> Value {
    match (kind, data) {
        (2, _) => json!({ "refresh": word(data, 0).map(seconds) }),
        (3, _) => json!({ "alternate_care_of": address(data) }),
        (4, _) => json!({ "home_nonce_index": word(data, 0), "care_of_nonce_index": word(data, 2) }),
        (8, [1, nai @ ..]) => json!({ "nai": nai.escape_ascii().to_string() }),
        (8, [subtype, identifier @ ..]) => json!({ "node_id_subtype": subtype, "node_id": hex::encode(identifier) }),
        (9, [1, rest @ ..]) => json!({ "mobile_home_spi": rest.first_chunk().map(|spi| u32::from_be_bytes(*spi)) }),
        (10, _) => json!({ "id": data.first_chunk().map(|id| timestamp(Timestamp(u64::from_be_bytes(*id)))) }),
        _ => Value::Null,
    }
}

fn flags(bits: Option<u16>, names: &[&'static str]) -> impl Iterator<Item = Value> {
    let is_set = move |index: usize| bits.is_some_and(|bits| bits & 0x8000 >> index != 0);
    names.iter().enumerate().filter(move |(index, _)| is_set(*index)).map(|(_, name)| json!(name))
}

fn seconds(units: u16) -> u32 {
    SECONDS_PER_UNIT * u32::from(units)
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn address(bytes: &[u8]) -> Option<Ipv6Addr> {
    Some((*bytes.first_chunk::<16>()?).into())
}
