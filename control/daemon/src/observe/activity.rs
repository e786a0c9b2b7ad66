//! When each group's counters last moved, which the dataplane does not spend time on noting.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::dataplane::Dataplane;

/// Groups whose counters are read in one turn, so that many groups do not hold up a handoff.
const GROUPS_PER_TURN: usize = 512;
/// A group whose counters have not moved for this long is not flowing.
pub(super) const SILENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Activity {
    /// Each group's samples: datagrams received, forwarded by XDP, forwarded by TC, and on the slow path.
    groups: BTreeMap<IpAddr, [Sample; 4]>,
    last_read: Option<IpAddr>,
}

#[derive(Clone, Copy, Default)]
struct Sample {
    count: u64,
    moved: Option<Instant>,
}

impl Activity {
    pub fn sample(&mut self, dataplane: &Dataplane) {
        let mut read = 0;
        for group in dataplane.groups.after(self.last_read).take(GROUPS_PER_TURN) {
            self.groups.insert(group, self.current(group, dataplane));
            self.last_read = Some(group);
            read += 1;
        }
        if read < GROUPS_PER_TURN {
            self.last_read = None;
            self.groups.retain(|group, _| !dataplane.groups.route(*group).is_empty());
        }
    }

    /// Which of a group's counters have moved lately.
    pub(super) fn recent(&self, group: IpAddr, dataplane: &Dataplane) -> [bool; 4] {
        self.current(group, dataplane).map(|sample| sample.moved.is_some_and(|moved| moved.elapsed() < SILENCE))
    }

    fn current(&self, group: IpAddr, dataplane: &Dataplane) -> [Sample; 4] {
        let traffic = dataplane.groups.traffic_of(group);
        let old = self.groups.get(&group).copied().unwrap_or_default();
        let counts = [traffic.received.packets, traffic.xdp.packets, traffic.tc.packets, traffic.slow_path];
        std::array::from_fn(|index| match counts[index] {
            count if count == old[index].count => old[index],
            count => Sample { count, moved: (count > 0).then(Instant::now) },
        })
    }
}
