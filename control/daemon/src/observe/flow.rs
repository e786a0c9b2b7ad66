//! Why a group flows or does not.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use roamcast_protocol::forwarding::{Branch, Feed};
use roamcast_protocol::{InterfaceId, view};

use super::Subject;
use crate::dataplane::Dataplane;

/// Groups whose counters are read in one turn, so that many groups do not hold up a handoff.
const GROUPS_PER_TURN: usize = 512;
/// A group that has been still for this long does not flow.
const SILENCE: Duration = Duration::from_secs(3);

/// When each group's counters last moved, which the dataplane does not spend time on noting.
#[derive(Default)]
pub(crate) struct Activity {
    /// For the datagrams received, those forwarded by XDP and by TC, and those on the slow path.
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
            (self.last_read, read) = (Some(group), read + 1);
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
        let (traffic, old) = (dataplane.groups.traffic_of(group), self.groups.get(&group).copied().unwrap_or_default());
        let counts = [traffic.received.packets, traffic.xdp.packets, traffic.tc.packets, traffic.slow_path];
        std::array::from_fn(|index| match counts[index] {
            count if count == old[index].count => old[index],
            count => Sample { count, moved: (count > 0).then(Instant::now) },
        })
    }
}

/// `branches` are the group's feeds, and `peers` says which of them answer.
pub(super) fn explain(
    Subject { activity, dataplane, .. }: &Subject<'_>,
    group: &view::Group,
    branches: &[&Branch],
    peers: &BTreeMap<IpAddr, bool>,
) -> String {
    let [arrives, by_xdp, by_tc, _] = activity.recent(group.group, dataplane);
    let is_up = |link: InterfaceId| dataplane.ports.device(link).is_some_and(|device| device.state.running);
    let silence = |branch: &&Branch| match branch.feed {
        Feed::Tree if !is_up(InterfaceId::UPLINK) => format!("{} is down", dataplane.ports.name(InterfaceId::UPLINK)),
        Feed::Tree => "the tree brings nothing".to_owned(),
        Feed::Tunnel(tunnel) if peers.get(&tunnel.remote) == Some(&false) => {
            format!("{} does not answer", tunnel.remote)
        }
        Feed::Tunnel(tunnel) => format!("{} sends nothing", tunnel.remote),
        Feed::Attachment { .. } => "the link brings nothing".to_owned(),
        Feed::Local | Feed::Visitor => "it has no feed but local sources, and none sends".to_owned(),
    };
    if by_xdp || by_tc {
        "flowing".to_owned()
    } else if branches.is_empty() {
        "silent: it has no feed".to_owned()
    } else if branches.iter().all(|branch| branch.outputs.is_empty() && !branch.keep) {
        "unwanted: no link, node or peer is to get it".to_owned()
    } else if arrives {
        "dropped: datagrams arrive and none leaves; `roamcast show counters` has the reason".to_owned()
    } else {
        let mut reasons: Vec<String> = branches.iter().map(silence).collect();
        reasons.dedup();
        format!("silent: {}", reasons.join(", "))
    }
}
