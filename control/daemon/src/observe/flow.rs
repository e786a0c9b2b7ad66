//! Why a group flows or does not.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_protocol::forwarding::{Feed, FeedRoute, Recording};
use roamcast_protocol::{InterfaceId, view};

use super::drops;
use super::state::DaemonState;
use crate::dataplane::DropsByReason;

/// `feed_routes` are the group's feeds, and `peers` says which of them answer.
pub(super) fn explain(
    DaemonState { activity, dataplane, .. }: &DaemonState<'_>,
    group: &view::Group,
    feed_routes: &[&FeedRoute],
    peers: &BTreeMap<IpAddr, bool>,
    drops: &DropsByReason,
) -> String {
    let [arrives, by_xdp, by_tc, _] = activity.recent(group.group, dataplane);
    let is_up = |link: InterfaceId| dataplane.ports.device(link).is_some_and(|device| device.state.running);
    let silence = |feed_route: &&FeedRoute| match feed_route.feed {
        Feed::Tree if !is_up(InterfaceId::UPLINK) => format!("{} is down", dataplane.ports.name(InterfaceId::UPLINK)),
        Feed::Tree => "the tree brings nothing".to_owned(),
        Feed::Uplink(id) => {
            format!("{} {}", dataplane.ports.name(id), if is_up(id) { "brings nothing" } else { "is down" })
        }
        Feed::Tunnel(tunnel) if peers.get(&tunnel.remote) == Some(&false) => {
            format!("{} does not answer", tunnel.remote)
        }
        Feed::Tunnel(tunnel) => format!("{} sends nothing", tunnel.remote),
        Feed::Attachment { .. } | Feed::Replay => "the link brings nothing".to_owned(),
        Feed::Local | Feed::Visitor => "it has no feed but local sources, and none sends".to_owned(),
    };
    let is_wanted = feed_routes.iter().any(|feed_route| !feed_route.outputs.is_empty() || feed_route.keep);
    let causes = drops::causes(&dataplane.ports, drops, arrives && is_wanted);
    if by_xdp || by_tc {
        "flowing".to_owned()
    } else if !causes.is_empty() {
        format!("dropped: {}", causes.join("; "))
    } else if feed_routes.is_empty() {
        "silent: it has no feed".to_owned()
    } else if !is_wanted && arrives && feed_routes.iter().any(|feed_route| feed_route.recording != Recording::Off) {
        "recorded: it is kept for replay, and no link, node or peer is to get it now".to_owned()
    } else if !is_wanted {
        "unwanted: no link, node or peer is to get it".to_owned()
    } else if arrives {
        "dropped: datagrams arrive and none leaves; `roamcast show counters` has the reason".to_owned()
    } else {
        let mut reasons: Vec<String> = feed_routes.iter().map(silence).collect();
        reasons.dedup();
        format!("silent: {}", reasons.join(", "))
    }
}
