//! What the wire crate reads in a message, under the names that are shown.

mod link;
mod mobility;
mod peer;
mod pim;
mod registration;
mod replay;
mod values;

use etherparse::IpNumber;
use roamcast_wire::kind;
use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::mobility::{Envelope, Mobility};
use roamcast_wire::{Error, Family};
use serde_json::json;

pub use self::values::Fields;

/// Adds the fields that are shown as on the wire, whether or not an agent would accept the packet or read it so.
pub(crate) fn as_sent(protocol: IpNumber, payload: &[u8], fields: &mut Fields) {
    match (protocol, payload) {
        (IpNumber::MOBILITY_HEADER, _) => mobility::header(payload, fields),
        (IpNumber::IPV6_ICMP, [144..=147, ..]) => fields.add(mobility::icmp(payload)),
        (IpNumber::IGMP, [0x22, _, _, _, rest @ ..]) => fields.add(link::report(rest, Family::V4)),
        (IpNumber::IPV6_ICMP, [143, _, _, _, rest @ ..]) => fields.add(link::report(rest, Family::V6)),
        (IpNumber::UDP, [_, _, _, _, _, _, _, _, message @ ..]) => {
            Envelope::parse(message).iter().for_each(|(envelope, _)| mobility::header(&envelope.header, fields))
        }
        _ => {}
    }
}

/// Adds the fields of a parsed packet. Those read before an error are kept.
pub(crate) fn of_payload(packet: &Packet, fields: &mut Fields) -> Result<(), Error> {
    match &packet.payload {
        Payload::Discovery(message) => fields.add(link::discovery(message, Family::of(packet.source))),
        Payload::Membership(message) => fields.add(link::membership(message, Family::of(packet.source))),
        Payload::MulticastRouter(message) => fields.add(link::multicast_router(message)),
        Payload::Pim(message) => fields.add(pim::message(message)),
        Payload::Udp { data, .. } => of_message(data, fields)?,
        Payload::Mobility(Mobility::Binding(envelope)) => of_message(&envelope.emit(), fields)?,
        Payload::Mobility(Mobility::Error { status, home_address }) => {
            fields.add(json!({ "status": status.0, "home_address": home_address }));
        }
        Payload::Mobility(Mobility::Unexpected { home_address, .. }) => {
            fields.add(json!({ "home_address": home_address }))
        }
        Payload::Neighbour(_) => {}
    }
    Ok(())
}

/// Like `of_payload`, for a message on port 434.
pub(crate) fn of_message(message: &[u8], fields: &mut Fields) -> Result<(), Error> {
    match kind::of(message) {
        Some(kind::REQUEST) => registration::request(message, fields),
        Some(kind::REPLY) => registration::reply(message, fields),
        Some(kind::EXPERIMENTAL) if kind::is_replay(message) => replay::message(message, fields),
        Some(kind::EXPERIMENTAL) => peer::message(message, fields),
        Some(kind::TUNNEL_DATA) => Err(Error::Invalid("encapsulation")),
        Some(_) => Err(Error::Invalid("message type")),
        None => Err(Error::Truncated("type")),
    }
}
