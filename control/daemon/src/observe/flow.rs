//! Why a group flows or does not.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_protocol::forwarding::{Branch, Feed};
use roamcast_protocol::{InterfaceId, view};

use super::subject::Subject;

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
