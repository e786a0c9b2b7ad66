//! The stored form of [`crate::stored`]: lines of JSON, each behind its CRC-32. The first is a header, and
//! of the records with one key the last counts.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::InterfaceId;
use crate::stored::{Key, Record, Snapshot};

pub const FORMAT: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
struct Header {
    format: u32,
    /// The names behind the records' interface ids.
    #[serde(default)]
    interfaces: Vec<String>,
    /// See [`Snapshot::floor`].
    floor: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub struct Contents {
    pub snapshot: Snapshot,
    /// The numbers of the lines that could not be read, counted from one.
    pub damaged: Vec<usize>,
}

/// A journal that a later release has written, with its format.
#[derive(Debug, PartialEq)]
pub struct TooNew(pub u32);

pub fn header(interfaces: &[String], floor: Option<u64>) -> Vec<u8> {
    line(&Header { format: FORMAT, interfaces: interfaces.to_vec(), floor })
}

pub fn entry(record: &Record) -> Vec<u8> {
    line(record)
}

pub fn entries(records: &[Record]) -> Vec<u8> {
    Vec::from_iter(records.iter().map(entry)).concat()
}

/// Reads every intact record, for a state machine that has these interfaces.
pub fn read(journal: &[u8], interfaces: &[String]) -> Result<Contents, TooNew> {
    let mut lines = journal.split_inclusive(|byte| *byte == b'\n');
    let header: Option<Header> = lines.next().and_then(parse);
    if let Some(header) = header.as_ref().filter(|header| header.format > FORMAT) {
        return Err(TooNew(header.format));
    }
    let mut damaged = if header.is_some() { Vec::new() } else { vec![1] };
    let mut latest: BTreeMap<Key, Record> = BTreeMap::new();
    for (number, line) in (2..).zip(lines) {
        match parse::<Record>(line) {
            Some(record) => _ = latest.insert(record.key(), record),
            None => damaged.push(number),
        }
    }
    let (old, floor) = header.map(|header| (header.interfaces, header.floor)).unwrap_or_default();
    Ok(Contents { snapshot: Snapshot { records: renumber(latest.into_values(), &old, interfaces), floor }, damaged })
}

/// Takes records from one list of interfaces to another, and sorts them.
pub fn renumber(records: impl Iterator<Item = Record>, old: &[String], new: &[String]) -> Vec<Record> {
    let find = |id: InterfaceId| new.iter().position(|name| old.get(id.0) == Some(name)).map(InterfaceId);
    let mut records: Vec<Record> = records.filter_map(|record| record.renumbered(find)).collect();
    records.sort_by_key(Record::key);
    records
}

/// One value behind its checksum.
pub fn line(value: &impl Serialize) -> Vec<u8> {
    // These types have no map with keys that JSON lacks, which is all that could fail.
    let json = serde_json::to_vec(value).unwrap_or_default();
    [checksum(&json).as_bytes(), &json, b"\n"].concat()
}

/// Reads what [`line`] has written. `None` if it is damaged.
pub fn parse<T: DeserializeOwned>(line: &[u8]) -> Option<T> {
    let (sum, json) = line.strip_suffix(b"\n")?.split_at_checked("01234567 ".len())?;
    (sum == checksum(json).as_bytes()).then(|| serde_json::from_slice(json).ok())?
}

fn checksum(json: &[u8]) -> String {
    format!("{:08x} ", crc32fast::hash(json))
}
