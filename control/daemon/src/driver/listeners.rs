//! The groups that this host's own sockets have joined, from the kernel's tables.

use std::collections::BTreeSet;
use std::fs;
use std::net::IpAddr;

use roamcast_protocol::Listeners;
use roamcast_wire::membership::{Message, RecordKind};
use roamcast_wire::{Family, ip, procfs};

use crate::dataplane::Ports;

#[derive(Default)]
pub(super) struct ListenerWatch {
    /// The memberships last given to the state machine. `None` before the first time.
    current: Option<Listeners>,
    /// The groups that the kernel has reported in exclude mode on the tap. Its tables leave the mode out.
    excluding: BTreeSet<IpAddr>,
    /// The groups that were joined before this process, until the kernel next reports their mode.
    unheard: Option<BTreeSet<IpAddr>>,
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

    /// The memberships, if they have changed.
    pub fn changed(&mut self, family: Family, ports: &Ports) -> Option<Listeners> {
        // The second file is absent from a kernel without multicast, and the first then too.
        let [groups, filters] = family
            .pick(["igmp", "mcfilter"], ["igmp6", "mcfilter6"])
            .map(|name| fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default());
        let mut listeners = Listeners::new();
        // The kernel joins IPv6's link-local groups for every address, and needs no help with them.
        for ((ifindex, group), joined) in procfs::parse(&groups, &filters)
            .into_iter()
            .filter(|((_, group), _)| group.is_ipv4() || !ip::is_link_local(*group))
        {
            if ifindex == ports.tap().ifindex {
                let is_known = ip::is_source_specific(group)
                    || self.unheard.as_ref().is_some_and(|unheard| !unheard.contains(&group));
                listeners
                    .entry(None)
                    .or_default()
                    .insert(group, joined.filter(is_known.then(|| self.excluding.contains(&group))));
            } else if let Some((interface, _)) = ports.find(ifindex) {
                // Nobody can ask for all sources of a source-specific group.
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

    /// Makes the next check report the memberships again, for a new state machine.
    pub fn forget(&mut self) {
        self.current = None;
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.current.iter().flat_map(Listeners::values).flat_map(|groups| groups.keys().copied())
    }
}
