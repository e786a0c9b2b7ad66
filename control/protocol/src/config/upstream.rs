//! Where a group comes from, other than from the uplink.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use roamcast_wire::SourceFilter;

use crate::InterfaceId;

/// One rule for a range of groups and a range of sources.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub groups: IpNet,
    pub sources: IpNet,
    pub way: Way,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    /// The tree behind an interface, which may be the uplink.
    Interface(InterfaceId),
    /// Tunnels from these agents, merged.
    Peers(Vec<IpAddr>),
}

impl Upstream {
    pub(crate) fn is_interface(&self) -> bool {
        matches!(self.way, Way::Interface(_))
    }
}

static UPLINK: Way = Way::Interface(InterfaceId::UPLINK);

/// The sources of a group that are to come by each way. The rule with the longest match of the group applies, and of
/// several the one with the longest match of the source. A filter that names no sources to include is asked of every
/// way that some source could come by.
pub(crate) fn split<'a>(
    rules: impl Iterator<Item = &'a Upstream>,
    group: IpAddr,
    filter: &SourceFilter,
) -> BTreeMap<&'a Way, SourceFilter> {
    let mut rules = Vec::from_iter(rules.filter(|rule| rule.groups.contains(&group)));
    rules.sort_by_key(|rule| std::cmp::Reverse((rule.groups.prefix_len(), rule.sources.prefix_len())));
    let mut parts: BTreeMap<&Way, SourceFilter> = BTreeMap::new();
    if filter.is_exclude() {
        let for_all = rules.iter().position(|rule| rule.sources.prefix_len() == 0);
        let reached = rules.iter().take(for_all.map_or(rules.len(), |last| last + 1)).map(|rule| &rule.way);
        parts.extend(reached.chain(for_all.is_none().then_some(&UPLINK)).map(|way| (way, filter.clone())));
    } else {
        for source in filter.sources() {
            let way = rules.iter().find(|rule| rule.sources.contains(source)).map_or(&UPLINK, |rule| &rule.way);
            parts.entry(way).or_default().merge(&SourceFilter::Include([*source].into()));
        }
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ways(group: &str, filter: SourceFilter) -> Vec<(usize, String)> {
        let rule = |groups: &str, sources: &str, id| Upstream {
            groups: groups.parse().unwrap(),
            sources: sources.parse().unwrap(),
            way: Way::Interface(InterfaceId(id)),
        };
        let rules = [
            rule("224.0.0.0/4", "192.0.2.0/24", 1),
            rule("224.0.0.0/4", "192.0.2.128/25", 2),
            rule("239.0.0.0/8", "0.0.0.0/0", 3),
        ];
        let part = |(way, filter): (&Way, SourceFilter)| match way {
            Way::Interface(id) => (id.0, filter.to_string()),
            Way::Peers(_) => unreachable!(),
        };
        split(rules.iter(), group.parse().unwrap(), &filter).into_iter().map(part).collect()
    }

    #[test]
    fn the_longest_match_of_the_group_and_then_of_the_source_decides() {
        let named =
            SourceFilter::Include(["192.0.2.1", "192.0.2.200", "198.51.100.1"].map(|a| a.parse().unwrap()).into());
        let only = |id: usize, source: &str| (id, format!("only {source}"));
        assert_eq!(
            ways("232.1.1.1", named.clone()),
            [only(0, "198.51.100.1"), only(1, "192.0.2.1"), only(2, "192.0.2.200")]
        );
        assert_eq!(ways("239.1.1.1", named.clone()), [(3, named.to_string())]);
        assert_eq!(ways("239.1.1.1", SourceFilter::ANY), [(3, "any".to_owned())]);
        assert_eq!(ways("238.1.1.1", SourceFilter::ANY), [0, 1, 2].map(|id| (id, "any".to_owned())));
    }
}
