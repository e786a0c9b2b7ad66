//! The messages of a replay. Moments are in milliseconds after its start.

use roamcast_wire::Error;
use roamcast_wire::replay::{Body, Message, Offset, Place};
use serde_json::json;

use super::values::{Fields, list, timestamp};

pub(super) fn message(bytes: &[u8], fields: &mut Fields) -> Result<(), Error> {
    let (Message { replay, node, group, body }, signature) = Message::parse(bytes)?;
    let ms = |offset: Offset| f64::from(offset) / 1000.0;
    let place = |place: &Place| json!({ "source": place.source, "at_ms": ms(place.at), "runs": place.runs.len() });
    fields.add(json!({ "home_address": node, "group": group, "replay": timestamp(replay) }));
    fields.add(match body {
        Body::Start(start) => json!({
            "message": "start",
            "holder": start.holder,
            "earliest_ms": ms(start.earliest),
            "stopped_ms": ms(start.stopped),
            "only_whole": start.only_whole,
            "other_sources": start.other_sources,
            "places": list(start.places.iter().map(place)),
        }),
        Body::Continue(id) => json!({ "message": "continue", "id": timestamp(id) }),
        Body::Stop(id) => json!({ "message": "stop", "id": timestamp(id) }),
        Body::Part(part) => json!({
            "message": "part",
            "number": part.number,
            "bytes": part.data.len(),
            "gap": part.has_gap.then_some(true),
            "caught_up_ms": part.caught_up.map(ms),
        }),
        Body::Incomplete => json!({ "message": "incomplete" }),
        Body::Denied => json!({ "message": "denied" }),
        Body::Broken => json!({ "message": "broken" }),
    });
    fields.add(json!({ "spi": signature.map(|signature| signature.spi) }));
    Ok(())
}
