//! The settings of devices that a daemon changes, and undoes when it leaves them.
//!
//! A device has one flag for all groups and one for stripping tags, however many need them. So a daemon that finds the
//! other family's change notes it as its own too, and the last of the two undoes it.

use std::collections::{BTreeMap, BTreeSet};

use roamcast_linux::device;
use roamcast_linux::netlink::Link;
use roamcast_wire::Mac;

use super::{Filter, Footprint, Notes};

impl Footprint {
    /// Opens these multicast filters, and closes all others that it has opened.
    pub fn set_filters(&mut self, wanted: &BTreeSet<Filter>, links: &BTreeMap<u32, Link>) {
        let set = |(ifindex, group): Filter, open: bool| {
            links.get(&ifindex).map_or(Ok(false), |link| device::set_multicast(&link.name, group.map(Mac), open))
        };
        let is_shared =
            |filter: &Filter| filter.1.is_none() && Notes::read(&self.other_notes_path).filters.contains(filter);
        let before = self.notes.filters.clone();
        let closed = self.notes.filters.extract_if(.., |filter| !wanted.contains(filter));
        closed.filter(|filter| !is_shared(filter)).for_each(|filter| _ = set(filter, false));
        // Others may clear the flag for all groups at any time.
        for filter in wanted.iter().filter(|filter| filter.1.is_none() || !before.contains(filter)) {
            let is_own = set(*filter, true).unwrap_or_else(|error| {
                if !before.contains(filter) {
                    log::error!("cannot open the multicast filter of interface {}: {error}", filter.0);
                }
                true
            });
            self.notes.filters.extend((is_own || !before.contains(filter) && is_shared(filter)).then_some(*filter));
        }
        if self.notes.filters != before {
            self.save();
        }
    }

    /// Has a NIC leave VLAN tags in their frames, where XDP sees them. False if it will not.
    pub fn stop_tag_stripping(&mut self, link: &Link) -> bool {
        let has_stopped = device::strips_vlan_tags(&link.name) && device::set_vlan_stripping(&link.name, false).is_ok();
        if !self.notes.unstripped.contains(&link.ifindex)
            && (has_stopped || Notes::read(&self.other_notes_path).unstripped.contains(&link.ifindex))
        {
            log::info!("rx-vlan-offload is now off on {}, so that XDP sees the tags", link.name);
            self.notes.unstripped.insert(link.ifindex);
            self.save();
        }
        !device::strips_vlan_tags(&link.name)
    }

    /// Undoes that on the interfaces that `is_left` picks.
    pub fn restore_tag_stripping(&mut self, is_left: impl Fn(u32) -> bool, links: &BTreeMap<u32, Link>) {
        let left: BTreeSet<u32> = self.notes.unstripped.extract_if(.., |ifindex| is_left(*ifindex)).collect();
        if left.is_empty() {
            return;
        }
        for link in
            left.difference(&Notes::read(&self.other_notes_path).unstripped).filter_map(|ifindex| links.get(ifindex))
        {
            // It fails only if the device has gone.
            let _ = device::set_vlan_stripping(&link.name, true);
        }
        self.save();
    }
}
