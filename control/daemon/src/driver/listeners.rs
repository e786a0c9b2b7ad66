//! The groups that this machine's own sockets have joined, from the kernel's tables.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use roamcast_protocol::Listeners;
use roamcast_wire::membership::{Message, RecordKind};
use roamcast_wire::{Family, SourceFilter, ip};

use crate::dataplane::Ports;

#[derive(Default)]
pub(super) struct ListenerWatch {
    /// `None` until a machine has been told.
    current: Option<Listeners>,
    /// The groups that the kernel has reported in exclude mode on the tap. Its tables leave the mode out.
    excluding: BTreeSet<IpAddr>,
    /// Those that were joined before this process, until the kernel next reports their mode.
    unheard: Option<BTreeSet<IpAddr>>,
}

/// A group on an interface.
#[derive(Debug, Default, PartialEq)]
struct Joined {
    sockets: u64,
    /// For each source, how many sockets include it and how many exclude it.
    sources: BTreeMap<IpAddr, (u64, u64)>,
}

impl ListenerWatch {
    pub fn note_report(&mut self, report: &Message) {
        let mut note = |group: IpAddr, excludes: bool| {
            self.unheard.iter_mut().for_each(|unheard| _ = unheard.remove(&group));
            if excludes {
                self.excluding.insert(group)
            } else {
                self.excluding.remove(&group)
            };
        };
        match report {
            Message::Join(_, group) => note(*group, true),
            Message::Leave(group) => note(*group, false),
            Message::Report(records) => records.iter().for_each(|record| match record.kind {
                RecordKind::IsExclude | RecordKind::ToExclude => note(record.group, true),
                RecordKind::IsInclude | RecordKind::ToInclude => note(record.group, false),
                RecordKind::Allow | RecordKind::Block => {}
            }),
            Message::Query(_) => {}
        }
    }

    /// The memberships, if they are not what they last were.
    pub fn changed(&mut self, family: Family, ports: &Ports) -> Option<Listeners> {
        // The second file is absent from a kernel without multicast, and the first then too.
        let [groups, filters] = family
            .pick(["igmp", "mcfilter"], ["igmp6", "mcfilter6"])
            .map(|name| fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default());
        let mut listeners = Listeners::new();
        // The kernel joins IPv6's link-local groups for every address, and needs no help with them.
        for ((ifindex, group), joined) in
            parse(&groups, &filters).into_iter().filter(|((_, group), _)| group.is_ipv4() || !ip::is_link_local(*group))
        {
            if ifindex == ports.tap().ifindex {
                let is_known = ip::is_source_specific(group)
                    || self.unheard.as_ref().is_some_and(|unheard| !unheard.contains(&group));
                listeners
                    .entry(None)
                    .or_default()
                    .insert(group, joined.filter(is_known.then(|| self.excluding.contains(&group))));
            } else if let Some((interface, _)) = ports.find(ifindex) {
                // Nobody can ask for all sources of such a group.
                let is_specific = ip::is_source_specific(group);
                listeners
                    .entry(Some(interface))
                    .or_default()
                    .insert(group, joined.filter(is_specific.then_some(false)));
            }
        }
        let on_tap = |group: &IpAddr| listeners.get(&None).is_some_and(|groups| groups.contains_key(group));
        self.unheard
            .get_or_insert_with(|| listeners.values().flat_map(|groups| groups.keys().copied()).collect())
            .retain(on_tap);
        (self.current.as_ref() != Some(&listeners)).then(|| self.current.insert(listeners).clone())
    }

    /// For a new machine.
    pub fn forget(&mut self) {
        self.current = None;
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.current.iter().flat_map(Listeners::values).flat_map(|groups| groups.keys().copied())
    }
}

impl Joined {
    /// Where the mode is unknown and the counts allow either, the wider one: the kernel filters again anyway.
    fn filter(&self, is_excluding: Option<bool>) -> SourceFilter {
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
fn parse(groups: &str, filters: &str) -> BTreeMap<(u32, IpAddr), Joined> {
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
