//! The settings of devices that a daemon changes, and undoes when it leaves them.
//!
//! A device has one flag for all groups and one for stripping tags, however many need them. So a daemon that finds the
//! other family's change notes it as its own too, and the last of the two undoes it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use roamcast_linux::device;
use roamcast_linux::netlink::Link;
use roamcast_wire::Mac;

use super::notes::{Filter, Notes};

impl Notes {
    /// `path` is below `/proc/sys/net`.
    pub fn set_sysctl(&mut self, path: &str, value: &str) -> io::Result<()> {
        let Some(old) = device::sysctl(path).filter(|old| old != value) else { return Ok(()) };
        self.sysctls.entry(path.to_owned()).or_insert(old);
        self.save();
        device::set_sysctl(path, value)
    }

    /// Opens these multicast filters, and closes all others that the daemon has opened.
    pub fn set_filters(&mut self, wanted: &BTreeSet<Filter>, links: &BTreeMap<u32, Link>) {
        let set = |(ifindex, group): Filter, open: bool| {
            links.get(&ifindex).map_or(Ok(false), |link| device::set_multicast(&link.name, group.map(Mac), open))
        };
        let before = self.filters.clone();
        self.filters.retain(|filter| wanted.contains(filter));
        before.difference(wanted).filter(|filter| !self.is_shared(filter)).for_each(|filter| _ = set(*filter, false));
        // Others may clear the flag for all groups at any time.
        for filter in wanted.iter().filter(|filter| filter.1.is_none() || !before.contains(filter)) {
            let is_own = set(*filter, true).unwrap_or_else(|error| {
                if !before.contains(filter) {
                    log::error!("cannot open the multicast filter of interface {}: {error}", filter.0);
                }
                true
            });
            if is_own || !before.contains(filter) && self.is_shared(filter) {
                self.filters.insert(*filter);
            }
        }
        if self.filters != before {
            self.save();
        }
    }

    fn is_shared(&self, filter: &Filter) -> bool {
        filter.1.is_none() && self.of_other_family().filters.contains(filter)
    }

    /// Has a NIC leave VLAN tags in their frames, where XDP sees them. False if it will not.
    pub fn stop_tag_stripping(&mut self, link: &Link) -> bool {
        let has_stopped = device::strips_vlan_tags(&link.name) && device::set_vlan_stripping(&link.name, false).is_ok();
        if !self.unstripped.contains(&link.ifindex)
            && (has_stopped || self.of_other_family().unstripped.contains(&link.ifindex))
        {
            log::info!("rx-vlan-offload is now off on {}, so that XDP sees the tags", link.name);
            self.unstripped.insert(link.ifindex);
            self.save();
        }
        !device::strips_vlan_tags(&link.name)
    }

    /// Turns tag stripping on again on the interfaces that `is_left` picks.
    pub fn restore_tag_stripping(&mut self, is_left: impl Fn(u32) -> bool, links: &BTreeMap<u32, Link>) {
        let left: BTreeSet<u32> = self.unstripped.extract_if(.., |ifindex| is_left(*ifindex)).collect();
        if left.is_empty() {
            return;
        }
        for link in left.difference(&self.of_other_family().unstripped).filter_map(|ifindex| links.get(ifindex)) {
            // This fails only if the device has gone.
            let _ = device::set_vlan_stripping(&link.name, true);
        }
        self.save();
    }
}
