//! A router's record of one group on one link (RFC 9776 §6.2 to §6.5, and §7.3.2).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use roamcast_wire::SourceFilter;
use roamcast_wire::membership::RecordKind::{self, Allow, Block, IsExclude, IsInclude, ToExclude, ToInclude};
use roamcast_wire::membership::Version;

use crate::Time;
use crate::time::earliest;

#[derive(Clone, Debug, Default)]
pub(super) struct Listeners {
    /// The group timer, which runs in exclude mode only.
    pub excluding_until: Option<Time>,
    /// The last host to report, if it asked for all sources.
    pub last_reporter: Option<IpAddr>,
    /// The source timers. `None` is a timer at zero: the source is blocked.
    pub sources: BTreeMap<IpAddr, Option<Time>>,
    v1_host_until: Time,
    v2_host_until: Time,
}

/// What the querier must now ask the link.
#[derive(Clone, Debug, Default)]
pub(super) struct PendingQueries {
    pub group: bool,
    pub sources: BTreeSet<IpAddr>,
}

impl Listeners {
    pub fn filter(&self) -> SourceFilter {
        let listed = |running: bool| {
            self.sources.iter().filter(|(_, timer)| timer.is_some() == running).map(|(source, _)| *source).collect()
        };
        if self.excluding_until.is_some() {
            SourceFilter::Exclude(listed(false))
        } else {
            SourceFilter::Include(listed(true))
        }
    }

    pub fn note_older_host(&mut self, version: Version, until: Time) {
        match version {
            Version::V1 => self.v1_host_until = until,
            Version::V2 => self.v2_host_until = until,
            Version::V3 => {}
        }
    }

    pub fn has_older_host(&self, now: Time) -> bool {
        now < self.v1_host_until.max(self.v2_host_until)
    }

    /// Applies a group record. `renewed` is a group membership interval from `now`.
    pub fn apply(
        &mut self,
        kind: RecordKind,
        mut reported: BTreeSet<IpAddr>,
        now: Time,
        renewed: Time,
    ) -> PendingQueries {
        // An older host wants every source, and one of version 1 would not answer a query in time.
        let v1 = now < self.v1_host_until;
        let v2 = now < self.v2_host_until;
        match kind {
            Block if v1 || v2 => return PendingQueries::default(),
            ToInclude if v1 => return PendingQueries::default(),
            ToExclude if v1 || v2 => reported.clear(),
            _ => {}
        }

        let group_timer = self.excluding_until;
        let renewed = renewed.max(self.v1_host_until);
        match kind {
            IsInclude | Allow | ToInclude => {
                self.sources.extend(reported.iter().map(|source| (*source, Some(renewed))))
            }
            Block if group_timer.is_none() => {}
            Block | IsExclude | ToExclude => {
                let timer = group_timer.map(|until| if kind == IsExclude { renewed } else { until });
                for source in &reported {
                    self.sources.entry(*source).or_insert(timer);
                }
                if kind != Block {
                    self.sources.retain(|source, _| reported.contains(source));
                    self.excluding_until = Some(renewed);
                }
            }
        }

        let forwarded = self.sources.iter().filter(|(_, timer)| timer.is_some()).map(|(source, _)| *source);
        let sources = match kind {
            Block | ToExclude => forwarded.filter(|source| reported.contains(source)).collect(),
            ToInclude => forwarded.filter(|source| !reported.contains(source)).collect(),
            IsInclude | IsExclude | Allow => BTreeSet::new(),
        };
        PendingQueries { group: kind == ToInclude && group_timer.is_some(), sources }
    }

    /// Lowers the queried timers to `deadline`, so that they expire unless a report renews them.
    pub fn lower_timers(&mut self, queried: &PendingQueries, deadline: Time) {
        let sources =
            self.sources.iter_mut().filter(|(source, _)| queried.sources.contains(source)).map(|(_, timer)| timer);
        for timer in sources.chain(queried.group.then_some(&mut self.excluding_until)).flatten() {
            *timer = deadline.min(*timer);
        }
    }

    pub fn expire(&mut self, now: Time) {
        for timer in self.sources.values_mut().chain([&mut self.excluding_until]) {
            timer.take_if(|until| *until <= now);
        }
        if self.excluding_until.is_none() {
            self.sources.retain(|_, timer| timer.is_some());
        }
    }

    /// The earliest timer. `None` once nobody listens.
    pub fn deadline(&self) -> Option<Time> {
        earliest(self.sources.values().copied().chain([self.excluding_until]))
    }
}
