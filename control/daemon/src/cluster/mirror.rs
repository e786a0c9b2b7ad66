//! What a member knows of the records of an address that it may have to serve.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use roamcast_protocol::agent::is_followed;
use roamcast_protocol::stored::{Key, Record};
use roamcast_wire::Timestamp;

use super::layout::is_shared;

#[derive(Default)]
pub(crate) struct Mirror {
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

    /// Takes in what etcd says. With `is_whole`, it has no other records. Returns what has changed for a standby.
    pub fn follow(&mut self, changes: Vec<(Key, Option<Record>)>, is_whole: bool) -> Vec<Record> {
        let mut gone = BTreeMap::new();
        if is_whole {
            // An identification that has been accepted is never forgotten.
            gone.extend(self.records.extract_if(.., |key, _| !is_node(*key) && !self.unsaved.contains(key)));
            self.unsaved = self.records.keys().copied().collect();
        }
        let mut news = Vec::new();
        for (key, record) in changes {
            if self.records.get(&key).zip(record.as_ref()).is_some_and(|(own, theirs)| is_later(own, theirs)) {
                self.unsaved.insert(key);
                continue;
            }
            self.unsaved.remove(&key);
            let old = self.records.remove(&key).or_else(|| gone.remove(&key));
            match record {
                Some(record) => {
                    news.extend((is_followed(key) && old.as_ref() != Some(&record)).then(|| record.clone()));
                    self.records.insert(key, record);
                }
                None => gone.extend(old.map(|old| (key, old))),
            }
        }
        news.extend(gone.into_values().filter_map(ended));
        news
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn get(&self, key: Key) -> Option<&Record> {
        self.records.get(&key)
    }

    /// In the order of their keys.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.values()
    }

    /// Like [`Mirror::records`], in a time that does not depend on the number of nodes.
    pub fn records_but_nodes(&self) -> impl Iterator<Item = &Record> {
        let later = self.records.range((Bound::Excluded(Key::LAST_NODE), Bound::Unbounded));
        self.records.iter().take_while(|(key, _)| **key < Key::FIRST_NODE).chain(later).map(|(_, record)| record)
    }

    /// The records that are to be written to etcd.
    pub fn unsaved(&self) -> Vec<Record> {
        self.unsaved.iter().filter_map(|key| self.records.get(key)).cloned().collect()
    }
}

fn is_node(key: Key) -> bool {
    matches!(key, Key::Node(_))
}

/// What tells a standby that etcd no longer has a record.
fn ended(record: Record) -> Option<Record> {
    match record {
        Record::Node(node, id, _) => Some(Record::Node(node, id, None)),
        Record::Subscription(peer, group, _) => Some(Record::Subscription(peer, group, None)),
        _ => None,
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
    use roamcast_protocol::stored::{Filter, Subscription};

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
        assert_eq!(Vec::from_iter(mirror.records().cloned()), [node(1, 20), node(2, 30), node(3, 20)]);
        assert_eq!(mirror.unsaved(), [node(1, 20), node(3, 20)]);
    }

    #[test]
    fn an_imported_record_stays_until_etcd_has_one_of_its_key() {
        let mut mirror = Mirror::default();
        mirror.import(vec![members(1), members(2)]);
        mirror.follow(puts([members(2), members(3)]), true);
        mirror.follow(vec![(members(3).key(), None)], false);
        assert_eq!(Vec::from_iter(mirror.records().cloned()), [members(1), members(2)]);
        assert_eq!(mirror.unsaved(), [members(1)]);
    }

    #[test]
    fn a_standby_is_told_only_what_differs_when_all_is_read_again() {
        let subscription = |number: u8, stands: bool| {
            let filter = Filter::Except([].into());
            let wanted = stands.then_some(Subscription { filter, forward: true, callback: true, for_site: false });
            Record::Subscription([198, 18, 0, 2].into(), [239, 1, 1, number].into(), wanted)
        };
        let mut mirror = Mirror::default();
        let first = [node(1, 10), node(2, 10), subscription(1, true), subscription(2, true), members(1)];
        assert_eq!(mirror.follow(puts(first.clone()), true), first[..4]);
        let news = mirror.follow(puts([node(1, 10), node(2, 11), subscription(2, true), members(2)]), true);
        assert_eq!(news, [node(2, 11), subscription(1, false)]);
        assert_eq!(Vec::from_iter(mirror.records_but_nodes().cloned()), [subscription(2, true), members(2)]);

        let deleted_and_put = [vec![(subscription(2, true).key(), None)], puts([subscription(2, true)])].concat();
        assert_eq!(mirror.follow(deleted_and_put, false), []);
        assert_eq!(mirror.follow(vec![(subscription(2, true).key(), None)], false), [subscription(2, false)]);
    }
}
