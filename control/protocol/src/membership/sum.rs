//! The merged source filter of many members, kept without visiting them all.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::IpAddr;

use roamcast_wire::SourceFilter;

#[derive(Clone, Debug, Default)]
pub(crate) struct FilterSum {
    members: usize,
    /// Members in exclude mode.
    excluding: usize,
    /// For each source, how many members list it, in include and in exclude mode.
    listed: BTreeMap<IpAddr, [usize; 2]>,
}

impl FilterSum {
    pub fn members(&self) -> usize {
        self.members
    }

    /// Returns whether that widens the sum.
    pub fn add(&mut self, filter: &SourceFilter) -> bool {
        let widens = self.members == 0 || !self.filter().covers(filter);
        self.members += 1;
        self.excluding += usize::from(filter.is_exclude());
        for source in filter.sources() {
            self.listed.entry(*source).or_default()[usize::from(filter.is_exclude())] += 1;
        }
        widens
    }

    /// Takes back an earlier [`FilterSum::add`]. Returns whether that narrows the sum.
    pub fn remove(&mut self, filter: &SourceFilter) -> bool {
        self.members = self.members.saturating_sub(1);
        self.excluding = self.excluding.saturating_sub(filter.is_exclude().into());
        for source in filter.sources() {
            if let Entry::Occupied(mut entry) = self.listed.entry(*source) {
                let count = &mut entry.get_mut()[usize::from(filter.is_exclude())];
                *count = count.saturating_sub(1);
                if *entry.get() == [0, 0] {
                    entry.remove();
                }
            }
        }
        self.members == 0 || !self.filter().covers(filter)
    }

    pub fn filter(&self) -> SourceFilter {
        if self.listed.is_empty() {
            return if self.excluding == 0 { SourceFilter::NONE } else { SourceFilter::ANY };
        }
        if self.excluding == 0 {
            return SourceFilter::Include(self.listed.keys().copied().collect()).bounded();
        }
        let unwanted = self.listed.iter().filter(|(_, counts)| **counts == [0, self.excluding]);
        SourceFilter::Exclude(unwanted.map(|(source, _)| *source).collect())
    }
}
