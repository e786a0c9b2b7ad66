//! What the wire crate reads in a message, under the names that are shown.

mod link;
mod peer;
mod pim;
mod registration;

use std::ops::Deref;

use roamcast_wire::kind;
use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::mobility::Mobility;
use roamcast_wire::{Error, Family, Timestamp};
use serde::Serialize;
use serde_json::{Map, Value, json};

/// In the order in which they were added.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Fields(Map<String, Value>);

impl Fields {
    /// Adds an object's members, but for those that say nothing.
    pub(crate) fn add(&mut self, object: Value) {
        if let Value::Object(members) = without_nulls(object) {
            self.0.extend(members);
        }
    }
}

impl Deref for Fields {
    type Target = Map<String, Value>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

/// What was read before an error is kept.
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

/// The same for a message on port 434.
pub(crate) fn of_message(message: &[u8], fields: &mut Fields) -> Result<(), Error> {
    match kind::of(message) {
        Some(kind::REQUEST) => registration::request(message, fields),
        Some(kind::REPLY) => registration::reply(message, fields),
        Some(kind::EXPERIMENTAL) => peer::message(message, fields),
        Some(kind::TUNNEL_DATA) => Err(Error::Invalid("encapsulation")),
        Some(_) => Err(Error::Invalid("message type")),
        None => Err(Error::Truncated("type")),
    }
}

fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(members) => {
            let present = members.into_iter().filter(|(_, value)| !value.is_null());
            present.map(|(name, value)| (name, without_nulls(value))).collect()
        }
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        other => other,
    }
}

/// Nothing, if it is empty.
fn list<T: Serialize>(items: impl IntoIterator<Item = T>) -> Value {
    let items: Vec<T> = items.into_iter().collect();
    json!((!items.is_empty()).then_some(items))
}

fn flags<T>(named: impl Iterator<Item = (&'static str, T)>) -> Value {
    list(named.map(|(name, _)| name.to_ascii_lowercase()))
}

/// As text, since many readers of JSON keep only 53 bits of a number.
fn timestamp(timestamp: Timestamp) -> String {
    format!("{:016x}", timestamp.0)
}
