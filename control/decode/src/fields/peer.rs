//! The messages between agents.

use roamcast_wire::Error;
use roamcast_wire::peer::{Body, Message, Record};
use serde_json::{Value, json};

use super::values::{Fields, list, timestamp};

pub(super) fn message(bytes: &[u8], fields: &mut Fields) -> Result<(), Error> {
    let (Message { from, to, incarnation, id, body }, signature) = Message::parse(bytes)?;
    fields.add(json!({ "from": from, "to": to, "id": timestamp(id), "incarnation": timestamp(incarnation) }));
    match body {
        Body::Update(records) => fields.add(json!({ "records": list(records.iter().map(record)) })),
        Body::Resynchronise(clock) => fields.add(json!({ "clock": timestamp(clock) })),
        Body::Ack => {}
    }
    fields.add(json!({ "foreign_home_spi": signature.map(|signature| signature.spi) }));
    Ok(())
}

fn record(record: &Record) -> Value {
    match record {
        Record::Subscribe { group, filter, forward, callback, for_site, lifetime } => json!({
            "record": "subscribe",
            "group": group,
            "filter": filter.to_string(),
            "forward": forward,
            "callback": callback,
            "for_site": for_site.then_some(true),
            "lifetime": lifetime,
        }),
        Record::Unsubscribe { group } => json!({ "record": "unsubscribe", "group": group }),
        Record::Resign { group } => json!({ "record": "resign", "group": group }),
        Record::Moved { home_address, id, to } => {
            json!({ "record": "moved", "home_address": home_address, "id": timestamp(*id), "to": to })
        }
        Record::HandOver { home_address, group, filter, forwarder } => json!({
            "record": "hand_over",
            "home_address": home_address,
            "group": group,
            "filter": filter.to_string(),
            "forwarder": forwarder,
        }),
    }
}
