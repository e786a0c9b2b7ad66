//! What a member knows of the records of an address that it may have to serve.

use std::collections::{BTreeMap, BTreeSet};

use roamcast_protocol::stored::{Key, Record};
use roamcast_wire::Timestamp;

use super::layout::is_shared;

#[derive(Default)]
pub(super) struct Mirror {
    records: BTreeMap<Key, Record>,
    /// The keys whose records etcd lacks, or has older ones of.
    unsaved: BTreeSet<Key>,
}

impl Mirror {
    /// Takes in records that etcd has never had.
    pub fn import(&mut self, records: Vec<Record>) {
        self.absorb(records.into_iter());
        self.unsaved = self.records.keys().copied().collect();
    }

    /// Takes in the records of this member's own state machine.
    pub fn absorb(&mut self, records: impl Iterator<Item = Record>) {
        for record in records.filter(|record| is_shared(record.key()) && !record.is_void()) {
            if !self.records.get(&record.key()).is_some_and(|known| is_later(known, &record)) {
                self.records.insert(record.key(), record);
            }
        }
    }

    /// Takes in what etcd says. With `is_whole`, it has no other records.
    pub fn follow(&mut self, changes: Vec<(Key, Option<Record>)>, is_whole: bool) {
        if is_whole {
            // An identification that has been accepted is never forgotten.
            self.records.retain(|key, _| matches!(key, Key::Node(_)) || self.unsaved.contains(key));
            self.unsaved = self.records.keys().copied().collect();
        }
        for (key, record) in changes {
            if self.records.get(&key).zip(record.as_ref()).is_some_and(|(own, theirs)| is_later(own, theirs)) {
                self.unsaved.insert(key);
                continue;
            }
            self.unsaved.remove(&key);
            match record {
                Some(record) => self.records.insert(key, record),
                None => self.records.remove(&key),
            };
        }
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// All records in order, and those of them that are to be written to etcd.
    pub fn into_records(self) -> (Vec<Record>, Vec<Record>) {
        let unsaved = self.unsaved.iter().filter_map(|key| self.records.get(key)).cloned().collect();
        (self.records.into_values().collect(), unsaved)
    }
}

/// Whether a record is of a later registration of the same node.
fn is_later(record: &Record, than: &Record) -> bool {
    matches!((record, than), (Record::Node(_, one, _), Record::Node(_, other, _)) if Timestamp(*one).is_after(Timestamp(*other)))
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use roamcast_protocol::InterfaceId;
    use roamcast_protocol::stored::Filter;

    use super::*;

    fn node(number: u8, id: u64) -> Record {
        Record::Node(IpAddr::from([198, 18, 1, number]), id, None)
    }

    fn members(number: u8) -> Record {
        Record::Members(InterfaceId(1), IpAddr::from([239, 1, 1, number]), Some(Filter::Except([].into())))
    }

    fn puts<const N: usize>(records: [Record; N]) -> Vec<(Key, Option<Record>)> {
        records.into_iter().map(|record| (record.key(), Some(record))).collect()
    }

    #[test]
    fn the_later_registration_counts_whoever_has_it_and_is_written_if_etcd_lacks_it() {
        let mut mirror = Mirror::default();
        mirror.absorb([node(1, 20), node(2, 20), node(3, 20), members(1), Record::Incarnation(1)].into_iter());
        mirror.follow(puts([node(1, 10), node(2, 30)]), true);
        let (all, unsaved) = mirror.into_records();
        assert_eq!(all, [node(1, 20), node(2, 30), node(3, 20)]);
        assert_eq!(unsaved, [node(1, 20), node(3, 20)]);
    }

    #[test]
    fn an_imported_record_stays_until_etcd_has_one_of_its_key() {
        let mut mirror = Mirror::default();
        mirror.import(vec![members(1), members(2)]);
        mirror.follow(puts([members(2), members(3)]), true);
        mirror.follow(vec![(members(3).key(), None)], false);
        assert_eq!(mirror.into_records(), (vec![members(1), members(2)], vec![members(1)]));
    }
}
