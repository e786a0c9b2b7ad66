//! Why a group flows or does not.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_protocol::forwarding::{Feed, FeedRoute};
use roamcast_protocol::{InterfaceId, view};

use super::state::DaemonState;

/// `feed_routes` are the group's feeds, and `peers` says which of them answer.
pub(super) fn explain(
    DaemonState { activity, dataplane, .. }: &DaemonState<'_>,
    group: &view::Group,
    feed_routes: &[&FeedRoute],
    peers: &BTreeMap<IpAddr, bool>,
) -> String {
    let [arrives, by_xdp, by_tc, _] = activity.recent(group.group, dataplane);
    let is_up = |link: InterfaceId| dataplane.ports.device(link).is_some_and(|device| device.state.running);
    let silence = |feed_route: &&FeedRoute| match feed_route.feed {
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
    } else if feed_routes.is_empty() {
        "silent: it has no feed".to_owned()
    } else if feed_routes.iter().all(|feed_route| feed_route.outputs.is_empty() && !feed_route.keep) {
        "unwanted: no link, node or peer is to get it".to_owned()
    } else if arrives {
        "dropped: datagrams arrive and none leaves; `roamcast show counters` has the reason".to_owned()
    } else {
        let mut reasons: Vec<String> = feed_routes.iter().map(silence).collect();
        reasons.dedup();
        format!("silent: {}", reasons.join(", "))
    }
}
