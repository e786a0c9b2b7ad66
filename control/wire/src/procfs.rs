//! The text in which the kernel lists the groups that a host's sockets have joined.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::SourceFilter;

/// A group on an interface.
#[derive(Debug, Default, PartialEq)]
pub struct Joined {
    pub sockets: u64,
    /// For each source, how many sockets include it and how many exclude it.
    pub sources: BTreeMap<IpAddr, (u64, u64)>,
}

impl Joined {
    /// The sockets' filter. If the mode is unknown and the counts allow either, the wider: the kernel filters again.
    pub fn filter(&self, is_excluding: Option<bool>) -> SourceFilter {
        let listed = |is: &dyn Fn(u64, u64) -> bool| {
            self.sources.iter().filter(|(_, counts)| is(counts.0, counts.1)).map(|(source, _)| *source).collect()
        };
        let included: BTreeSet<IpAddr> = listed(&|including, _| including > 0);
        let all_include = self.sources.values().any(|(including, _)| *including == self.sockets);
        if !included.is_empty() && (all_include || is_excluding == Some(false)) {
            SourceFilter::Include(included)
        } else {
            SourceFilter::Exclude(listed(&|including, excluding| including == 0 && excluding == self.sockets))
        }
    }
}

/// Reads `/proc/net/igmp` and `/proc/net/mcfilter`, or their namesakes for IPv6.
pub fn parse(groups: &str, filters: &str) -> BTreeMap<(u32, IpAddr), Joined> {
    let hex = |text: &str| u32::from_str_radix(text.trim_start_matches("0x"), 16).ok();
    let mut joined: BTreeMap<(u32, IpAddr), Joined> = BTreeMap::new();
    let mut ifindex = 0;
    let v6 = |text: &str| {
        u128::from_str_radix(text, 16)
            .ok()
            .filter(|_| text.len() == 32)
            .map(|bits| IpAddr::from(Ipv6Addr::from_bits(bits)))
    };
    for line in groups.lines() {
        let mut words = line.split_whitespace();
        if let [ifindex, _, group, sockets, ..] = line.split_whitespace().collect::<Vec<&str>>()[..]
            && let (Ok(ifindex), Some(group), Ok(sockets)) = (ifindex.parse(), v6(group), sockets.parse())
        {
            joined.insert((ifindex, group), Joined { sockets, sources: BTreeMap::new() });
        } else if !line.starts_with('\t') {
            ifindex = words.next().and_then(|word| word.parse().ok()).unwrap_or(0);
        } else if let (Some(group), Some(Ok(sockets))) = (words.next().and_then(hex), words.next().map(str::parse)) {
            joined.insert((ifindex, group.to_ne_bytes().into()), Joined { sockets, sources: BTreeMap::new() });
        }
    }
    let address = |text: &str| v6(text).or(hex(text).map(|bits| IpAddr::from(Ipv4Addr::from_bits(bits))));
    for line in filters.lines().skip(1) {
        if let [ifindex, _, group, source, including, excluding] = line.split_whitespace().collect::<Vec<&str>>()[..]
            && let (Ok(ifindex), Some(group), Some(source)) = (ifindex.parse(), address(group), address(source))
            && let (Some(joined), Ok(including), Ok(excluding)) =
                (joined.get_mut(&(ifindex, group)), including.parse(), excluding.parse())
        {
            joined.sources.insert(source, (including, excluding));
        }
    }
    joined
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_tables_give_filters_that_lose_nothing() {
        let groups = "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n\
            7\troamcast0 :     4      V3\n\
            \t\t\t\t010101EF     1 0:00000000\t\t0\n\t\t\t\t020101EF     1 0:00000000\t\t0\n\
            \t\t\t\t030101EF     2 0:00000000\t\t0\n\t\t\t\t040101EF     1 0:00000000\t\t0\n";
        let filters = "Idx Device        MCA        SRC    INC    EXC\n  \
            7 roamca 0xef010102 0x0a000001      1      0\n  7 roamca 0xef010103 0x0a000001      1      0\n  \
            7 roamca 0xef010103 0x0a000002      1      0\n  7 roamca 0xef010104 0x0a000001      0      1\n";
        let joined = parse(groups, filters);
        let filter = |n: u8, mode| joined[&(7, IpAddr::from([239, 1, 1, n]))].filter(mode).to_string();
        assert_eq!([1, 2, 3, 4].map(|n| filter(n, None)), ["any", "only 10.0.0.1", "any", "except 10.0.0.1"]);
        assert_eq!(filter(3, Some(false)), "only 10.0.0.1 10.0.0.2");
    }
}
