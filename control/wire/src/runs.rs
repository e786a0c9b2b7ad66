//! A value for each of a node's groups, in the room that one value takes where they are all alike.

use std::net::IpAddr;

use crate::Error;

/// The most entries, more than any sender needs. Parsing comes before authentication, so the work must stay small.
const MAX_ENTRIES: usize = 128;

/// Each entry holds for its group and for the higher ones, up to the next entry's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Runs<T>(Box<[(IpAddr, T)]>);

impl<T: Copy + PartialEq> Runs<T> {
    /// `values` are in ascending order of group. Those before the first that is not `usual` take no room.
    pub fn new(usual: T, values: impl IntoIterator<Item = (IpAddr, T)>) -> Self {
        let mut last = usual;
        Self(values.into_iter().filter(|(_, value)| std::mem::replace(&mut last, *value) != *value).collect())
    }

    /// `None` below the first entry.
    pub fn get(&self, group: IpAddr) -> Option<T> {
        let after = self.0.partition_point(|(first, _)| *first <= group);
        self.0.get(after.checked_sub(1)?).map(|(_, value)| *value)
    }

    pub fn entries(&self) -> &[(IpAddr, T)] {
        &self.0
    }

    /// Adds entries as they were received, which need not be in order.
    pub(crate) fn extend(&mut self, entries: Vec<(IpAddr, T)>) -> Result<(), Error> {
        if entries.is_empty() || self.0.len() + entries.len() > MAX_ENTRIES {
            return Err(Error::Invalid("number of entries for groups"));
        }
        let mut all = [self.0.to_vec(), entries].concat();
        all.sort_by_key(|(first, _)| *first);
        self.0 = all.into();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_changes_take_room_and_every_group_keeps_its_value() {
        let values = [0, 0, 7, 7, 0, 3].into_iter().zip(1..).map(|(value, n)| (IpAddr::from([239, 0, 0, n]), value));
        let runs = Runs::new(0, values.clone());
        assert_eq!(runs.entries().len(), 3);
        assert!(values.into_iter().all(|(group, value)| runs.get(group).unwrap_or(0) == value));
    }
}
