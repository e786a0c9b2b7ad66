//! The stored form of a machine's memory.

use roamcast_protocol::InterfaceId;
use roamcast_protocol::journal::{self, TooNew};
use roamcast_protocol::stored::Record;

/// A record of each kind, as format 1 has it. Every later release must read this file as it is.
const FORMAT_1: &[u8] = include_bytes!("format-1.store");

fn names<const N: usize>(names: [&str; N]) -> [String; N] {
    names.map(String::from)
}

#[test]
fn the_first_format_is_read_whole() {
    let interfaces = names(["eth0", "eth1"]);
    let contents = journal::read(FORMAT_1, &interfaces).unwrap();
    assert_eq!((contents.damaged, contents.snapshot.records.len()), (vec![], 10));
    let written = journal::entries(&contents.snapshot.records);
    assert_eq!([journal::header(&interfaces, contents.snapshot.floor), written].concat(), FORMAT_1);
}

#[test]
fn records_follow_their_interface_by_its_name() {
    let members = |interfaces: &[String]| {
        let records = journal::read(FORMAT_1, interfaces).unwrap().snapshot.records;
        records.into_iter().find_map(|record| if let Record::Members(link, ..) = record { Some(link) } else { None })
    };
    assert_eq!(members(&names(["eth0", "new", "eth1"])), Some(InterfaceId(2)));
    assert_eq!(members(&names(["eth0", "new"])), None);
}

#[test]
fn a_later_format_is_refused() {
    let header = br#"{"format":2,"unheard-of":true}"#;
    let line = [format!("{:08x} ", crc32fast::hash(header)).as_bytes(), header, b"\n"].concat();
    assert_eq!(journal::read(&line, &[]), Err(TooNew(2)));
}

#[test]
fn damage_is_always_noticed_and_invents_nothing() {
    let (interfaces, mut rng) = (names(["eth0", "eth1"]), fastrand::Rng::with_seed(1));
    let whole = journal::read(FORMAT_1, &interfaces).unwrap().snapshot.records;
    for _ in 0..2000 {
        let (mut bytes, at) = (FORMAT_1.to_vec(), rng.usize(..FORMAT_1.len()));
        match rng.u8(..3) {
            0 => bytes[at] ^= rng.u8(1..),
            1 => bytes.insert(at, rng.u8(..)),
            // A file that ends with a line is that of an earlier moment.
            _ => bytes.truncate(at - usize::from(bytes[..at].ends_with(b"\n"))),
        }
        let contents = journal::read(&bytes, &interfaces).unwrap();
        assert!(!contents.damaged.is_empty());
        assert!(contents.damaged[0] == 1 || contents.snapshot.records.iter().all(|record| whole.contains(record)));
    }
}
