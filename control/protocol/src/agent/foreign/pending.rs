//! The requests that await their home agent's reply (RFC 5944 §3.7.1).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use roamcast_wire::registration::Reply;
use roamcast_wire::{Family, Mac};

use super::request::Pending;
use crate::agent::shared::Shared;
use crate::time::{Timers, seconds};
use crate::{InterfaceId, Rejection, Time};

const TIMEOUT: Duration = Duration::from_secs(7);
/// The most pending requests from one MAC address: more than a node sends in one burst.
const PER_MAC: usize = 64;

#[derive(Default)]
pub(super) struct PendingRequests {
    requests: BTreeMap<Key, Pending>,
    by_mac: BTreeSet<(InterfaceId, Mac, Key)>,
    /// By serial number, and so oldest first.
    by_age: BTreeMap<u64, Key>,
    deadlines: Timers<Key>,
    opened: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    node: IpAddr,
    /// The identification's lower half, so that a forged request cannot displace a genuine one.
    fraction: u32,
    /// Tells apart nodes with the same private address, or with none.
    serial: u64,
}

impl PendingRequests {
    /// Returns the new entry, or that of the request which this one repeats. `None` if there is no room.
    pub fn open(&mut self, shared: &mut Shared, new: Pending) -> Option<&Pending> {
        let node = new.request.home_address;
        let fraction = new.request.id.fraction();
        let is_repeated = |old: &Pending| old.home_agent == new.home_agent && old.told.nai == new.told.nai;
        let repeated = self.within(node, fraction..=fraction).find(|(_, old)| is_repeated(old)).map(|(key, _)| key);
        if let Some(key) = repeated {
            return self.get(key);
        }
        if !self.make_room(shared, &new) {
            return None;
        }
        self.opened += 1;
        let key = Key { node, fraction, serial: self.opened };
        // RFC 5944 §3.7.2.2: no longer than the registration itself would last.
        let timeout = if new.request.lifetime == 0 { TIMEOUT } else { TIMEOUT.min(seconds(new.request.lifetime)) };
        self.deadlines.set(key, shared.cx.after(timeout));
        self.by_age.insert(key.serial, key);
        self.by_mac.insert((new.sender.link, new.sender.mac, key));
        Some(self.requests.entry(key).or_insert(new))
    }

    /// The request that a reply from `from` answers (RFC 5944 §3.7.3.1). Of several that it could, those relayed to
    /// `from` come first, then those with the reply's name, and then the oldest, of which the others may be copies.
    pub fn answered_by(&self, from: IpAddr, reply: &Reply, nai: Option<&[u8]>) -> Option<(Key, &Pending)> {
        let fraction = reply.id.fraction();
        let lacks_name = |pending: &Pending| nai.is_some() && pending.told.nai.as_deref() != nai;
        [reply.home_address, Family::V4.unspecified()]
            .into_iter()
            .flat_map(|node| self.within(node, fraction..=fraction))
            .filter(|(_, pending)| pending.told.nai.is_none() || !lacks_name(pending))
            .min_by_key(|(key, pending)| (pending.home_agent != from, lacks_name(pending), key.serial))
    }

    pub fn get(&self, key: Key) -> Option<&Pending> {
        self.requests.get(&key)
    }

    pub fn get_mut(&mut self, key: Key) -> Option<&mut Pending> {
        self.requests.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, &Pending)> {
        self.requests.iter().map(|(key, pending)| (*key, pending))
    }

    pub fn of_node(&self, node: IpAddr) -> impl Iterator<Item = (Key, &Pending)> {
        self.within(node, 0..=u32::MAX)
    }

    pub fn of_mac(&self, link: InterfaceId, mac: Mac) -> impl Iterator<Item = &Pending> {
        let first = Key { node: Family::V4.unspecified(), fraction: 0, serial: 0 };
        let from_first = self.by_mac.range((link, mac, first)..);
        from_first.take_while(move |(on, at, _)| (*on, *at) == (link, mac)).filter_map(|(.., key)| self.get(*key))
    }

    pub fn close(&mut self, key: Key) -> Option<Pending> {
        self.deadlines.cancel(key);
        self.by_age.remove(&key.serial);
        self.requests
            .remove(&key)
            .inspect(|pending| _ = self.by_mac.remove(&(pending.sender.link, pending.sender.mac, key)))
    }

    /// Closes a request whose time is up.
    pub fn pop_due(&mut self, now: Time) -> Option<Pending> {
        let key = self.deadlines.pop_due(now)?;
        self.close(key)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.next()
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    fn within(&self, node: IpAddr, fractions: RangeInclusive<u32>) -> impl Iterator<Item = (Key, &Pending)> {
        let first = Key { node, fraction: *fractions.start(), serial: 0 };
        let last = Key { node, fraction: *fractions.end(), serial: u64::MAX };
        self.requests.range(first..=last).map(|(key, pending)| (*key, pending))
    }

    /// No request is authenticated yet, so a flood must not keep a genuine one out. A genuine request needs its entry
    /// only for a round trip, so the oldest entry is evicted.
    fn make_room(&mut self, shared: &mut Shared, Pending { sender, .. }: &Pending) -> bool {
        if self.of_mac(sender.link, sender.mac).count() >= PER_MAC {
            shared.cx.reject(Rejection::RateLimited, format_args!("{} has too many requests open", sender.mac));
            return false;
        }
        if self.len() >= shared.config.limits.pending
            && let Some(oldest @ Key { node, .. }) = self.by_age.values().next().copied()
        {
            shared.cx.reject(Rejection::TableFull, format_args!("a request of {node} gives way; see limits.pending"));
            self.close(oldest);
        }
        true
    }
}
