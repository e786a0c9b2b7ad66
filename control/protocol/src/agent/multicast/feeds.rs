//! A group's feeds, and the overlap by which one replaces another without loss.

use std::net::IpAddr;
use std::time::Duration;

use crate::forwarding::LANES;
use crate::{InterfaceId, Time, stored};

pub(crate) const TREE_LANE: u8 = 0;
/// The intervals at which traffic is measured: the one at the start of a handover, and the longest.
pub(crate) const FAST_MEASUREMENT: Duration = Duration::from_millis(20);
pub(crate) const SLOW_MEASUREMENT: Duration = Duration::from_millis(250);
/// A feed that is no longer wanted and has been silent this long is not waited for.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(3);
/// A provider that brings nothing for this long, while another does, is taken to be broken.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FeedId {
    Tree,
    /// A further uplink.
    Uplink(InterfaceId),
    Peer(IpAddr),
}

/// The feeds that a group needs, for its visitors and for all others.
pub(crate) struct Wanted<'a> {
    pub tree: bool,
    /// The providers, the primary first.
    pub providers: &'a [IpAddr],
    /// The further uplinks and the upstream peers.
    pub upstreams: &'a [FeedId],
    /// Only the first provider delivers.
    pub standby: bool,
    /// The tree serves the visitors.
    pub native: bool,
    pub has_visitors: bool,
}

impl Wanted<'_> {
    /// Whether a feed that is no longer wanted has to wait for its successor.
    fn needs_overlap(&self) -> bool {
        self.has_visitors || !self.upstreams.is_empty()
    }
}

#[derive(Default)]
pub(crate) struct Feeds {
    lanes: [Lane; LANES],
    /// The tunnel lane that was given up last.
    latest: u8,
}

#[derive(Default)]
enum Lane {
    #[default]
    Free,
    Active(Active),
    /// The lane's feed is gone. Until this time, other feeds may still bring duplicates of what it delivered.
    Fading(Time),
}

struct Active {
    id: FeedId,
    since: Time,
    /// Since when the feed has been kept only until its successor delivers.
    retiring: Option<Time>,
    traffic: Option<Traffic>,
    /// The feed has been seen to bring a datagram.
    has_delivered: bool,
}

/// What is known of a feed since measuring began.
#[derive(Clone, Copy)]
struct Traffic {
    count: u64,
    /// When the count last grew, or else when measuring began.
    heard: Time,
    flowing_since: Option<Time>,
}

impl Feeds {
    pub fn update(&mut self, now: Time, skew: Duration, wanted: &Wanted<'_>, is_reachable: impl Fn(IpAddr) -> bool) {
        let is_wanted = |id: FeedId| match id {
            FeedId::Tree => wanted.tree,
            FeedId::Peer(peer) if wanted.providers.contains(&peer) => true,
            _ => wanted.upstreams.contains(&id),
        };
        for lane in &mut self.lanes {
            match lane {
                Lane::Active(feed) => feed.retiring = (!is_wanted(feed.id)).then(|| feed.retiring.unwrap_or(now)),
                // With no feed left there is nothing to suppress, and the group may not outlive the lane.
                Lane::Fading(until) if *until <= now || !(wanted.tree || wanted.needs_overlap()) => *lane = Lane::Free,
                _ => {}
            }
        }

        let released: Vec<u8> = (self.active())
            .filter(|(_, feed)| {
                let is_dead = matches!(feed.id, FeedId::Peer(peer) if !is_reachable(peer));
                feed.retiring.is_some_and(|since| {
                    !wanted.needs_overlap() || is_dead || self.is_replaced(feed, since, now, skew, wanted)
                })
            })
            .map(|(lane, _)| lane)
            .collect();
        for lane in released {
            self.lanes[usize::from(lane)] =
                if wanted.tree || wanted.needs_overlap() { Lane::Fading(now + skew) } else { Lane::Free };
            self.latest = if lane == TREE_LANE { self.latest } else { lane };
        }

        let tree = wanted.tree.then_some(FeedId::Tree);
        for id in tree
            .into_iter()
            .chain(wanted.upstreams.iter().copied())
            .chain(wanted.providers.iter().copied().map(FeedId::Peer))
        {
            if !self.has(id)
                && let Some(lane) = self.lane_for(id, wanted)
            {
                self.lanes[usize::from(lane)] =
                    Lane::Active(Active { id, since: now, retiring: None, traffic: None, has_delivered: false });
            }
        }
    }

    /// Takes in each lane's count. A feed that brings nothing for `timeout` has stopped flowing.
    pub fn measured(&mut self, now: Time, timeout: Duration, counts: [u64; LANES]) {
        for (lane, count) in self.lanes.iter_mut().zip(counts) {
            let Lane::Active(feed) = lane else { continue };
            let traffic = feed.traffic.get_or_insert(Traffic { count, heard: now, flowing_since: None });
            if count != traffic.count {
                feed.has_delivered = true;
                *traffic = Traffic { count, heard: now, flowing_since: traffic.flowing_since.or(Some(now)) };
            } else if now - traffic.heard >= timeout {
                traffic.flowing_since = None;
            }
        }
    }

    pub fn to_stored(&self) -> Vec<stored::Lane> {
        let lanes = self.active().map(|(index, feed)| stored::Lane {
            index,
            peer: if let FeedId::Peer(peer) = feed.id { Some(peer) } else { None },
            uplink: if let FeedId::Uplink(uplink) = feed.id { Some(uplink) } else { None },
            has_delivered: feed.has_delivered,
            is_flowing: feed.flowing_since().is_some(),
        });
        lanes.collect()
    }

    /// Restores the lanes. The counts of the new dataplane start at zero.
    pub fn restore(&mut self, now: Time, lanes: &[stored::Lane]) {
        for &stored::Lane { index, peer, uplink, has_delivered, is_flowing } in lanes {
            let id = peer.map(FeedId::Peer).or(uplink.map(FeedId::Uplink)).unwrap_or(FeedId::Tree);
            let traffic = Traffic { count: 0, heard: now, flowing_since: Some(now) };
            if let Some(lane) =
                self.lanes.get_mut(usize::from(index)).filter(|_| (id == FeedId::Tree) == (index == TREE_LANE))
            {
                let traffic = is_flowing.then_some(traffic);
                *lane = Lane::Active(Active { id, since: now, retiring: None, traffic, has_delivered });
            }
        }
    }

    pub fn fading(&self) -> impl Iterator<Item = u8> {
        (0..).zip(&self.lanes).filter(|(_, lane)| matches!(lane, Lane::Fading(_))).map(|(index, _)| index)
    }

    pub fn restore_fading(&mut self, until: Time, fading: &[u8]) {
        let lanes =
            (0..).zip(&mut self.lanes).filter(|(index, lane)| fading.contains(index) && matches!(lane, Lane::Free));
        lanes.for_each(|(_, lane)| *lane = Lane::Fading(until));
    }

    pub fn forget_measurements(&mut self) {
        for lane in &mut self.lanes {
            if let Lane::Active(feed) = lane {
                feed.traffic = None;
            }
        }
    }

    pub fn has(&self, id: FeedId) -> bool {
        self.active().any(|(_, feed)| feed.id == id)
    }

    pub fn is_flowing(&self, id: FeedId) -> bool {
        self.active().any(|(_, feed)| feed.id == id && feed.flowing_since().is_some())
    }

    pub fn has_delivered(&self, id: FeedId) -> bool {
        self.active().any(|(_, feed)| feed.id == id && feed.has_delivered)
    }

    /// When a feed was added that has yet to deliver.
    pub fn awaited_since(&self, id: FeedId) -> Option<Time> {
        self.active().find(|(_, feed)| feed.id == id && !feed.has_delivered).map(|(_, feed)| feed.since)
    }

    pub fn is_silent(&self, now: Time, timeout: Duration, id: FeedId) -> bool {
        let is_long_ago = |traffic: Traffic| now - traffic.heard >= timeout;
        self.active().any(|(_, feed)| feed.id == id && feed.traffic.is_some_and(is_long_ago))
    }

    /// A provider that has long brought nothing while another feed has kept flowing. The tree is such a
    /// feed only if it `is_comparable`: joined for no source that the providers are not asked for.
    pub fn silent_among_flowing(&self, now: Time, is_comparable: bool) -> Option<IpAddr> {
        let long = |since: Time| now - since >= SILENCE_TIMEOUT;
        let mut others = self.active().filter(|(_, feed)| is_comparable || feed.id != FeedId::Tree);
        others.find(|(_, feed)| feed.flowing_since().is_some_and(long))?;
        self.active().find_map(|(_, feed)| match feed.id {
            FeedId::Peer(peer)
                if feed.retiring.is_none() && feed.traffic.is_some_and(|traffic| long(traffic.heard)) =>
            {
                Some(peer)
            }
            _ => None,
        })
    }

    pub fn is_served(&self, now: Time, skew: Duration, wanted: &Wanted<'_>) -> bool {
        self.successors(now, skew, wanted).next().is_some()
    }

    pub fn handing_over_since(&self) -> Option<Time> {
        self.active().filter_map(|(_, feed)| feed.retiring).max()
    }

    pub fn lanes(&self) -> impl Iterator<Item = (FeedId, u8)> {
        self.active().map(|(lane, feed)| (feed.id, lane))
    }

    /// Each peer that forwards, and whether it is retiring.
    pub fn tunnels(&self) -> impl Iterator<Item = (IpAddr, bool)> {
        self.active().filter_map(|(_, feed)| match feed.id {
            FeedId::Peer(peer) => Some((peer, feed.retiring.is_some())),
            FeedId::Tree | FeedId::Uplink(_) => None,
        })
    }

    /// The lanes that take part in duplicate suppression.
    pub fn mask(&self) -> u8 {
        (0..).zip(&self.lanes).filter(|(_, lane)| !matches!(lane, Lane::Free)).map(|(index, _)| 1 << index).sum()
    }

    /// The lanes but those of the trees.
    pub fn tunnel_mask(&self) -> u8 {
        let uplinks = self.lanes().filter(|(id, _)| matches!(id, FeedId::Uplink(_)));
        uplinks.fold(self.mask() & !(1 << TREE_LANE), |mask, (_, lane)| mask & !(1 << lane))
    }

    pub fn deadline(&self) -> Option<Time> {
        self.lanes.iter().filter_map(|lane| if let Lane::Fading(until) = lane { Some(*until) } else { None }).min()
    }

    fn active(&self) -> impl Iterator<Item = (u8, &Active)> {
        (0..)
            .zip(&self.lanes)
            .filter_map(|(index, lane)| if let Lane::Active(feed) = lane { Some((index, feed)) } else { None })
    }

    fn is_replaced(&self, old: &Active, retiring_since: Time, now: Time, skew: Duration, wanted: &Wanted<'_>) -> bool {
        let heard = old.traffic.map_or(retiring_since, |traffic| traffic.heard.max(retiring_since));
        let is_recent = |feed: &Active| feed.traffic.is_some_and(|traffic| traffic.heard >= retiring_since);
        now - heard >= HANDOVER_TIMEOUT || self.successors(now, skew, wanted).any(is_recent)
    }

    /// The wanted feeds that have taken over. A feed warms up for a skew, and may run a skew ahead: only then has an
    /// older feed brought everything that the new one never will.
    fn successors(&self, now: Time, skew: Duration, wanted: &Wanted<'_>) -> impl Iterator<Item = &Active> {
        let delivering = self.active().map(|(_, feed)| feed).filter(|feed| match feed.id {
            FeedId::Tree => wanted.native,
            id if wanted.upstreams.contains(&id) => true,
            FeedId::Uplink(_) => false,
            FeedId::Peer(peer) if wanted.standby => wanted.providers.first() == Some(&peer),
            FeedId::Peer(peer) => wanted.providers.contains(&peer),
        });
        delivering.filter(move |feed| {
            feed.flowing_since().is_some_and(|flowing| now >= flowing.max(feed.since + skew) + skew)
        })
    }

    /// The lane for a new feed. `None` while retiring feeds hold the lanes and another wanted feed has one.
    fn lane_for(&self, id: FeedId, wanted: &Wanted<'_>) -> Option<u8> {
        if id == FeedId::Tree {
            return Some(TREE_LANE);
        }
        let lanes = || (0..).zip(&self.lanes).filter(|(index, _)| *index != TREE_LANE);
        // The dataplane makes a lane warm up if another has just delivered. Reusing the latest lane avoids that.
        if self.latest != TREE_LANE && self.lanes().all(|(_, lane)| lane == TREE_LANE) {
            return Some(self.latest);
        } else if let Some((index, _)) = lanes().find(|(_, lane)| matches!(lane, Lane::Free)) {
            return Some(index);
        }
        // Beside a standby only the primary can replace a retiring feed, and so it takes a lane from another provider.
        let mut others = wanted.providers.iter().copied().map(FeedId::Peer).chain(wanted.upstreams.iter().copied());
        let stranded = !others.any(|other| self.has(other))
            || wanted.standby && wanted.providers.first().copied().map(FeedId::Peer) == Some(id);
        let oldest = lanes().min_by_key(|(_, lane)| if let Lane::Active(feed) = lane { feed.retiring } else { None });
        oldest.filter(|_| stranded).map(|(index, _)| index)
    }
}

impl Active {
    fn flowing_since(&self) -> Option<Time> {
        self.traffic?.flowing_since
    }
}
