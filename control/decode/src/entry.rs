//! A listed packet, as a line and as JSON.

use std::fmt;
use std::time::Duration;

use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

use crate::Packet;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Entry {
    /// The frame's number, from 1, counting the frames that are not listed too.
    pub frame: u64,
    /// The time of capture, since 1970.
    #[serde(serialize_with = "seconds")]
    pub time: Option<Duration>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub vlans: Vec<u16>,
    #[serde(flatten)]
    pub packet: Packet,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Packet { protocol, kind, source, destination, fields, problem } = &self.packet;
        write!(f, "{:>5}", self.frame)?;
        if let Some(time) = self.time {
            let seconds = time.as_secs();
            let micros = time.subsec_micros();
            write!(f, " {:02}:{:02}:{:02}.{micros:06}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)?;
        }
        self.vlans.iter().try_for_each(|vlan| write!(f, " vlan {vlan}"))?;
        write!(f, " {source} > {destination} {protocol} {kind}")?;
        if !fields.is_empty() {
            write!(f, ": {}", pairs(fields))?;
        }
        problem.iter().try_for_each(|problem| write!(f, " ({problem})"))
    }
}

fn pairs(fields: &Map<String, Value>) -> String {
    fields.iter().map(|(name, value)| format!("{name}={}", text(value))).collect::<Vec<String>>().join(" ")
}

fn text(value: &Value) -> String {
    match value {
        Value::String(word) if word.chars().all(|c| c.is_ascii_graphic()) => word.clone(),
        Value::Array(items) => format!("[{}]", items.iter().map(text).collect::<Vec<String>>().join(" ")),
        Value::Object(fields) => format!("{{{}}}", pairs(fields)),
        other => other.to_string(),
    }
}

fn seconds<S: Serializer>(time: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_secs_f64()).serialize(serializer)
}
