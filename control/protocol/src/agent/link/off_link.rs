//! The hosts whose reports are refused for their source address, so that an operator can see why they get nothing.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::Mac;

use crate::context::Context;
use crate::{Rejection, Time};

/// The most hosts that are remembered on one link.
const MAX_HOSTS: usize = 16;
/// A node reports from its home address while it registers, and that is no fault.
const REGISTRATION_TIME: Duration = Duration::from_millis(500);
/// A group membership interval with the default timers.
const REMEMBERED_FOR: Duration = Duration::from_secs(270);

#[derive(Default)]
pub(super) struct OffLinkHosts(BTreeMap<Mac, Host>);

struct Host {
    address: IpAddr,
    group: IpAddr,
    reported: Time,
    /// Until then the host may yet turn out to be a visitor.
    excused_until: Option<Time>,
}

impl OffLinkHosts {
    pub fn refuse(&mut self, cx: &mut Context, mac: Mac, address: IpAddr, group: IpAddr) {
        let now = cx.time();
        self.0.retain(|_, host| now - host.reported < REMEMBERED_FOR);
        let excused_until = self.0.remove(&mac).map_or(Some(now + REGISTRATION_TIME), |host| host.excused_until);
        let host = Host { address, group, reported: now, excused_until };
        let has_room = self.0.len() < MAX_HOSTS;
        if excused_until.is_none() || !has_room {
            host.reject(cx);
        }
        if has_room {
            self.0.insert(mac, host);
        }
    }

    pub fn forget(&mut self, mac: Mac) {
        self.0.remove(&mac);
    }

    pub fn poll(&mut self, cx: &mut Context) {
        for host in self.0.values_mut() {
            if host.excused_until.take_if(|until| *until <= cx.time()).is_some() {
                host.reject(cx);
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.values().filter_map(|host| host.excused_until).min()
    }

    pub fn warnings(&self, now: Time) -> impl Iterator<Item = String> {
        let hosts = self.0.values();
        hosts.filter(move |host| host.excused_until.is_none() && now - host.reported < REMEMBERED_FOR).map(Host::why)
    }
}

impl Host {
    fn reject(&self, cx: &mut Context) {
        cx.reject(Rejection::OffLink, format_args!("{}", self.why()));
    }

    fn why(&self) -> String {
        let fault = if self.address.is_ipv4() { "in none of the link's prefixes" } else { "not link-local" };
        format!("a report of {} for {} is refused, since that address is {fault}", self.address, self.group)
    }
}
