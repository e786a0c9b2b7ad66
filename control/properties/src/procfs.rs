//! The kernel's tables of groups and of their filters, with a form feed between them.

use roamcast_wire::procfs;

const TABLES: [&str; 2] = [
    "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n7\teth0 :     2      V3\n\
     \t\t\t\t010101EF     1 0:00000000\t\t0\n\t\t\t\t020101EF     2 0:00000000\t\t0\n\x0c\
     Idx Device        MCA        SRC    INC    EXC\n  7 eth0 0xef010101 0x0a000001      0      1\n  \
     7 eth0 0xef010102 0x0a000001      1      0\n  7 eth0 0xef010102 0x0a000002      1      1\n",
    "7    eth0            ff0e0000000000000000000000000123     2 00000004 0\n\x0c\
     Idx Device                Multicast Address                   Source Address    INC    EXC\n  \
     7   eth0 ff0e0000000000000000000000000123 20010db8000900000000000000000009      1      0\n",
];

pub fn seeds() -> Vec<Vec<u8>> {
    TABLES.map(Vec::from).into()
}

/// Whatever the mode is taken to be, no socket goes without a source that it asked for.
pub fn check(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let (groups, filters) = text.split_once('\x0c').unwrap_or((&text, ""));
    let table = procfs::parse(groups, filters);
    for joined in table.values() {
        let filters = [None, Some(false), Some(true)].map(|is_excluding| joined.filter(is_excluding));
        let mut wanted = joined.sources.iter().filter(|(_, (including, _))| *including > 0);
        assert!(wanted.all(|(source, _)| filters.iter().all(|filter| filter.admits(*source))), "{joined:?}");
        assert!(filters.iter().all(|filter| filters[0].covers(filter)), "{joined:?}");
    }
    table.values().any(|joined| !joined.sources.is_empty())
}
