//! Source filters (RFC 9776 §3), and the group records that carry them in roamcast's own messages.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;

use crate::reader::{Error, Reader, put_ip, version};

/// Groups, and the sources wanted of each. No filter in it is [`SourceFilter::NONE`].
pub type Memberships = BTreeMap<IpAddr, SourceFilter>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SourceFilter {
    Include(BTreeSet<IpAddr>),
    Exclude(BTreeSet<IpAddr>),
}

impl SourceFilter {
    pub const NONE: Self = Self::Include(BTreeSet::new());
    pub const ANY: Self = Self::Exclude(BTreeSet::new());

    /// The most sources that one group's filter may list.
    pub const MAX_SOURCES: usize = 256;

    pub fn is_none(&self) -> bool {
        *self == Self::NONE
    }

    pub fn is_exclude(&self) -> bool {
        matches!(self, Self::Exclude(_))
    }

    pub fn sources(&self) -> &BTreeSet<IpAddr> {
        let (Self::Include(sources) | Self::Exclude(sources)) = self;
        sources
    }

    pub fn admits(&self, source: IpAddr) -> bool {
        self.sources().contains(&source) != self.is_exclude()
    }

    /// Widens the filter to admit what `other` does too.
    pub fn merge(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Include(own), Self::Include(other)) => own.extend(other),
            (Self::Include(own), Self::Exclude(other)) => *self = Self::Exclude(other - own),
            (Self::Exclude(own), other) => own.retain(|source| !other.admits(*source)),
        }
    }

    pub fn block(&mut self, source: IpAddr) {
        match self {
            Self::Include(sources) => sources.remove(&source),
            Self::Exclude(sources) => sources.insert(source),
        };
    }

    /// Whether it admits everything that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let mut merged = self.clone();
        merged.merge(other);
        merged == *self
    }

    /// The filter, or the narrowest wider one that lists at most [`Self::MAX_SOURCES`].
    pub fn bounded(self) -> Self {
        match self {
            Self::Include(sources) if sources.len() > Self::MAX_SOURCES => Self::ANY,
            Self::Exclude(sources) => Self::Exclude(sources.into_iter().take(Self::MAX_SOURCES).collect()),
            fitting => fitting,
        }
    }

    /// The sources that both filters admit.
    pub fn intersection(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Exclude(own), Self::Exclude(others)) => Self::Exclude(own | others),
            (Self::Include(listed), filter) | (filter, Self::Include(listed)) => {
                Self::Include(listed.iter().copied().filter(|source| filter.admits(*source)).collect())
            }
        }
    }
}

impl Default for SourceFilter {
    fn default() -> Self {
        Self::NONE
    }
}

impl<'a> FromIterator<&'a SourceFilter> for SourceFilter {
    fn from_iter<I: IntoIterator<Item = &'a Self>>(filters: I) -> Self {
        let mut merged = Self::NONE;
        filters.into_iter().for_each(|filter| merged.merge(filter));
        merged
    }
}

impl fmt::Display for SourceFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.is_exclude(), self.sources().is_empty()) {
            (true, true) => "any",
            (true, false) => "except",
            (false, true) => "none",
            (false, false) => "only",
        })?;
        self.sources().iter().try_for_each(|source| write!(f, " {source}"))
    }
}

/// The longest record, which leaves a short extension room for a subscription's fields.
pub(crate) const MAX_RECORD: usize = 250;
const EXCLUDE: u8 = 1;

/// The records of one group. A long source list continues in further records.
pub(crate) fn records(group: IpAddr, filter: &SourceFilter) -> Vec<Vec<u8>> {
    let per_record = (MAX_RECORD - 2) / if group.is_ipv4() { 4 } else { 16 } - 1;
    let sources: Vec<IpAddr> =
        filter.sources().iter().copied().filter(|source| version(*source) == version(group)).collect();
    let record = |sources: &[IpAddr]| {
        let mut record = vec![version(group) << 4 | u8::from(filter.is_exclude()), sources.len() as u8];
        [group].iter().chain(sources).for_each(|address| put_ip(&mut record, *address));
        record
    };
    if sources.is_empty() { vec![record(&[])] } else { sources.chunks(per_record).map(record).collect() }
}

/// Adds the records in `bytes` to `groups`.
pub(crate) fn parse_records(bytes: &[u8], groups: &mut Memberships) -> Result<(), Error> {
    let mut reader = Reader::new(bytes);
    while !reader.is_empty() {
        let [kind, count] = reader.array("group record")?;
        let family = kind >> 4;
        let exclude = kind & EXCLUDE != 0;
        let group = reader.ip(family, "group address")?;
        if !group.is_multicast() {
            return Err(Error::Invalid("group address"));
        }
        let filter = groups.entry(group).or_insert(if exclude { SourceFilter::ANY } else { SourceFilter::NONE });
        if filter.is_exclude() != exclude || !exclude && count == 0 {
            return Err(Error::Invalid("filter mode"));
        }
        let (SourceFilter::Include(sources) | SourceFilter::Exclude(sources)) = filter;
        for _ in 0..count {
            sources.insert(reader.ip(family, "source list")?);
        }
        if sources.len() > SourceFilter::MAX_SOURCES {
            return Err(Error::Invalid("number of sources"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn filter() -> impl Strategy<Value = SourceFilter> {
        let sources = prop::collection::btree_set((0..5_u8).prop_map(|n| IpAddr::from([10, 0, 0, n])), 0..4);
        (any::<bool>(), sources).prop_map(|(exclude, sources)| {
            if exclude { SourceFilter::Exclude(sources) } else { SourceFilter::Include(sources) }
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_merge_admits_what_either_does(a in filter(), b in filter()) {
            let merged: SourceFilter = [&a, &b].into_iter().collect();
            let sources = || (0..6).map(|n| IpAddr::from([10, 0, 0, n]));
            prop_assert!(sources().all(|source| merged.admits(source) == (a.admits(source) || b.admits(source))));
            prop_assert_eq!(a.covers(&b), sources().all(|source| a.admits(source) || !b.admits(source)));
        }
    }

    #[test]
    fn long_source_lists_span_records_in_both_families() {
        let v4 = (0..200).map(|n| IpAddr::from([10, 0, 0, n])).collect();
        let v6 = (0..40).map(|n| IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, n])).collect();
        let groups = Memberships::from([
            ("232.1.1.1".parse().unwrap(), SourceFilter::Include(v4)),
            ("ff3e::1".parse().unwrap(), SourceFilter::Exclude(v6)),
        ]);
        let records: Vec<_> = groups.iter().flat_map(|(group, filter)| records(*group, filter)).collect();
        assert!(records.iter().all(|record| record.len() <= MAX_RECORD));
        let mut parsed = Memberships::new();
        parse_records(&records.concat(), &mut parsed).unwrap();
        assert_eq!(parsed, groups);
    }
}
