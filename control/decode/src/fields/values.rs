//! A packet's fields, and the forms that their values take.

use std::ops::Deref;

use roamcast_wire::Timestamp;
use serde::Serialize;
use serde_json::{Map, Value, json};

/// A packet's fields, in the order in which they were added.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Fields(Map<String, Value>);

impl Fields {
    /// Adds an object's members, except the null ones.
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

/// A JSON array of the items, or null if there are none.
pub(super) fn list<T: Serialize>(items: impl IntoIterator<Item = T>) -> Value {
    let items: Vec<T> = items.into_iter().collect();
    json!((!items.is_empty()).then_some(items))
}

pub(super) fn flags<T>(named: impl Iterator<Item = (&'static str, T)>) -> Value {
    list(named.map(|(name, _)| name.to_ascii_lowercase()))
}

/// A timestamp as text, since many readers of JSON keep only 53 bits of a number.
pub(super) fn timestamp(timestamp: Timestamp) -> String {
    format!("{:016x}", timestamp.0)
}
