//! The rows of `roamcast show`: the state machine's view, with the dataplane's names and counters.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;
use prometheus::proto::MetricType;
use roamcast_config::Role;
use roamcast_protocol::config::Strategy;
use roamcast_protocol::forwarding::{Feed, FeedRole, FeedRoute, Hop, Target};
use roamcast_protocol::{InterfaceId, view};
use serde_json::{Value, json};

use super::activity::SILENCE;
use super::request::Topic;
use super::state::DaemonState;
use super::{drops, flow, metrics};
use crate::dataplane::Dataplane;

/// The most lines of drops in `show status`.
const MAX_DROPS: usize = 16;
const WHY_UNSENDABLE: &str = "XDP cannot cut it small enough for an output, or has no room for its outputs, which \
                              before Linux 6.5 must fit one batch";
const WHY_SLOW: &str = "the controller handles some of its datagrams: fragments that another sender or a router has \
                        cut or that a small path MTU makes, or tunnels over an interface that takes no program";
const WHY_PASSED: &str = "XDP leaves datagrams to TC that have a priority tag in the frame, come from this host or \
                          from a mobile source, are very long, or arrive by an interface without XDP";

pub(super) fn of(state: &DaemonState<'_>, topic: Topic) -> Result<Vec<Value>> {
    Ok(match topic {
        Topic::Status => vec![status(state)],
        Topic::Bindings => state.view.bindings().iter().map(|binding| json!(binding)).collect(),
        Topic::Visitors => {
            let row = |visitor: view::Visitor| {
                let mut row = json!(visitor);
                row["interface"] = state.dataplane.ports.name(visitor.interface).into();
                row
            };
            state.view.visitors().into_iter().map(row).collect()
        }
        Topic::Groups => groups(state),
        Topic::Listeners => {
            let row = |own: view::Listener| {
                json!({
                    "interface": state.dataplane.ports.name(own.interface),
                    "group": own.group,
                    "mac": own.mac.to_string(),
                    "address": own.address,
                    "sources": own.sources,
                    "expires_in_s": own.expires_in.as_secs(),
                })
            };
            state.view.listeners().into_iter().map(row).collect()
        }
        Topic::Peers => peers(state),
        Topic::Neighbours => {
            let row = |(link, address, left): (InterfaceId, IpAddr, Option<Duration>)| {
                let interface = state.dataplane.ports.name(link);
                let left = left.map(|left| left.as_secs());
                json!({ "interface": interface, "address": address, "expires_in_s": left })
            };
            state.view.routing().into_iter().flat_map(|routing| routing.neighbours).map(row).collect()
        }
        Topic::Counters => counters(state)?,
        Topic::Replay => state.view.histories().iter().map(|history| json!(history)).collect(),
    })
}

fn status(DaemonState { config, port, uptime, view, dataplane, problems, cluster, .. }: &DaemonState<'_>) -> Value {
    // A group that only leaves by the uplink has no row in `show groups`.
    let recent = dataplane.recent_drops.within(SILENCE);
    let drops = recent.iter().flat_map(|(group, drops)| {
        drops::harmful(&dataplane.ports, drops).map(move |dropped| format!("{group}: {dropped}"))
    });
    let warning = |warning: view::Warning| format!("{}: {}", dataplane.ports.name(warning.interface), warning.text);
    let mut status = json!({
        "role": config.role_name(),
        "address": config.fixed_address(),
        "port": port,
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "uptime_s": uptime.as_secs(),
        "problems": problems,
        "warnings": view.warnings().into_iter().map(warning).collect::<Vec<String>>(),
        "drops": drops.take(MAX_DROPS).collect::<Vec<String>>(),
    });
    match &config.role {
        Role::Agent(agent) => {
            status["strategy"] = agent.strategy.name().into();
            status["routing"] = agent.pim.map_or("proxy", |_| "pim-dm").into();
        }
        Role::Node(node) => {
            status["home_agent"] = json!(node.home_agent);
            status["location"] = json!(view.location());
            status["care_of"] = view.bindings().iter().map(|binding| json!(binding.care_of)).collect();
        }
    }
    if let Some((config, own)) = config.cluster.as_ref().zip(cluster.as_ref()) {
        let etcd = if own.has_etcd { "up" } else { "down" };
        status["cluster"] = json!({ "name": config.name, "duty": own.duty.name(), "etcd": etcd });
    }
    for table in view.tables() {
        status[table.name] = table.entries.into();
    }
    let interfaces = dataplane.ports.iter().map(|(_, port)| {
        let device = port.device.as_ref();
        let state = device.map_or("missing", |device| if device.state.running { "up" } else { "down" });
        let reason = device.and_then(|device| device.state.capabilities.no_xdp_out.as_deref());
        let path = device.map(|device| if device.state.capabilities.no_xdp_in.is_none() { "xdp" } else { "tc" });
        let hides_tags = device.map(|device| device.state.capabilities.hides_tags);
        json!({ "name": port.name, "state": state, "path": path, "reason": reason, "hides_vlan_tags": hides_tags })
    });
    status["interfaces"] = interfaces.collect();
    status
}

fn groups(state @ DaemonState { view, dataplane, activity, .. }: &DaemonState<'_>) -> Vec<Value> {
    let peers = view.peers().iter().map(|peer| (peer.address, peer.reachable)).collect();
    let traffic = dataplane.groups.traffic();
    let mut recent = dataplane.recent_drops.within(SILENCE);
    let row = |group: view::Group| {
        let drops = recent.remove(&group.group).unwrap_or_default();
        let route = dataplane.groups.route(group.group);
        // Local sources are a feed of every group, and worth naming only where there is no other.
        let is_remote =
            |feed_route: &&FeedRoute| !matches!(feed_route.feed, Feed::Local | Feed::Visitor | Feed::Replay);
        let feed_routes: Vec<&FeedRoute> = route
            .iter()
            .filter(|feed_route| is_remote(feed_route) || !route.iter().any(|other| is_remote(&other)))
            .collect();
        let feeds: BTreeSet<String> =
            feed_routes.iter().map(|feed_route| feed_name(dataplane, feed_route, &group.resigning)).collect();
        let targets: BTreeSet<&Target> =
            feed_routes.iter().flat_map(|feed_route| feed_route.outputs.iter()).map(|(target, _)| target).collect();
        let unsendable = || dataplane.groups.needs_tc(group.group).then(|| WHY_UNSENDABLE.to_owned());
        let obstacle = feed_routes.iter().find_map(|feed_route| why_tc(dataplane, feed_route)).or_else(unsendable);
        // The path that datagrams have lately taken overrides the one that the tables predict.
        let (path, reason) = match (activity.recent(group.group, dataplane), obstacle) {
            ([.., true], _) => ("slow", Some(WHY_SLOW.to_owned())),
            ([_, true, false, _], _) | ([_, _, false, _], None) => ("xdp", None),
            (_, Some(reason)) => ("tc", Some(reason)),
            ([_, by_xdp, ..], None) => (if by_xdp { "xdp" } else { "tc" }, Some(WHY_PASSED.to_owned())),
        };
        let traffic = traffic.get(&group.group).copied().unwrap_or_default();
        let routed = |(source, from, state): &(IpAddr, Option<InterfaceId>, &str)| {
            format!("{source} from {} ({state})", from.map_or("nowhere", |link| dataplane.ports.name(link)))
        };
        json!({
            "group": group.group,
            "strategy": group.strategy.map(Strategy::name),
            "sources": group.sources,
            "feeds": feeds,
            "outputs": targets.into_iter().map(|target| target_name(dataplane, target)).collect::<Vec<String>>(),
            "routes": group.routes.iter().map(routed).collect::<Vec<String>>(),
            "providers": group.providers,
            "ready": group.ready,
            "forwarder": group.forwarder,
            "held_for_s": group.held_for.map(|time| time.as_millis() as f64 / 1000.0),
            "flow": flow::explain(state, &group, &feed_routes, &peers, &drops),
            "path": path,
            "reason": reason,
            "received": traffic.received.packets,
            "forwarded": traffic.xdp.packets + traffic.tc.packets,
            "slow_path": traffic.slow_path,
            "drops": drops::harmful(&dataplane.ports, &drops).collect::<Vec<String>>(),
        })
    };
    view.groups().into_iter().map(row).collect()
}

fn feed_name(dataplane: &Dataplane, feed_route: &FeedRoute, resigning: &[IpAddr]) -> String {
    match feed_route.feed {
        Feed::Tree => "tree".to_owned(),
        Feed::Uplink(uplink) => format!("tree on {}", dataplane.ports.name(uplink)),
        Feed::Local | Feed::Visitor => "local".to_owned(),
        Feed::Attachment { .. } | Feed::Replay => "link".to_owned(),
        Feed::Tunnel(tunnel) if resigning.contains(&tunnel.remote) => format!("{} (resigning)", tunnel.remote),
        Feed::Tunnel(tunnel) if matches!(feed_route.role, FeedRole::Standby(_)) => {
            format!("{} (standby)", tunnel.remote)
        }
        Feed::Tunnel(tunnel) if feed_route.lane.is_none() => format!("{} (scoped)", tunnel.remote),
        Feed::Tunnel(tunnel) => tunnel.remote.to_string(),
    }
}

fn target_name(dataplane: &Dataplane, target: &Target) -> String {
    let hop = match target.hop {
        Hop::Link(link) | Hop::LinkAs(link, _) => dataplane.ports.name(link).to_owned(),
        Hop::Neighbour(link, mac) => format!("{mac} on {}", dataplane.ports.name(link)),
        Hop::Tunnel(tunnel) => tunnel.remote.to_string(),
        Hop::Tree => "tree".to_owned(),
        Hop::Stack(_) => "sockets".to_owned(),
    };
    target.node.map_or(hop.clone(), |node| format!("{node} via {hop}"))
}

/// Why XDP does not carry a feed, if it does not.
fn why_tc(Dataplane { ports, hops, .. }: &Dataplane, feed_route: &FeedRoute) -> Option<String> {
    let interface = |hop: Hop| match hop {
        Hop::Link(link) | Hop::LinkAs(link, _) | Hop::Neighbour(link, _) => Ok(link),
        Hop::Tree => Ok(InterfaceId::UPLINK),
        Hop::Stack(_) => Err("it is delivered to this host's own sockets".to_owned()),
        Hop::Tunnel(tunnel) => match hops.get(&hop).map_or(0, |(_, entry)| entry.value.ifindex) {
            0 => Err(format!("there is no route to {}", tunnel.remote)),
            ifindex => ports
                .find(ifindex)
                .map(|(id, _)| id)
                .ok_or(format!("{} is reached by an interface that is not configured", tunnel.remote)),
        },
    };
    let arrival = match feed_route.feed {
        Feed::Tunnel(tunnel) => match interface(Hop::Tunnel(tunnel)) {
            Ok(id) => id,
            Err(why) => return Some(why),
        },
        Feed::Uplink(uplink) => uplink,
        _ => InterfaceId::UPLINK,
    };
    let blame = |id: InterfaceId, why: &Option<String>| why.as_ref().map(|why| format!("{}: {why}", ports.name(id)));
    let inward = ports.device(arrival).and_then(|device| blame(arrival, &device.state.capabilities.no_xdp_in));
    let mut outward = feed_route.outputs.iter().filter_map(|(target, _)| {
        interface(target.hop).map_or_else(Some, |id| blame(id, &ports.device(id)?.state.capabilities.no_xdp_out))
    });
    inward.or(feed_route.keep.then(|| "the router's own stack needs it too".to_owned())).or_else(|| outward.next())
}

/// The agents that this one talks to, and any other end of a tunnel.
fn peers(DaemonState { view, dataplane, .. }: &DaemonState<'_>) -> Vec<Value> {
    let traffic = dataplane.hops.traffic();
    let peers = view.peers();
    let peers: BTreeMap<IpAddr, &view::Peer> = peers.iter().map(|peer| (peer.address, peer)).collect();
    let has_tunnel = |address: &&IpAddr| dataplane.hops.tunnels_to(**address).next().is_some();
    let row = |address: &IpAddr| {
        let peer = peers.get(address);
        let traffic = traffic.get(address).copied().unwrap_or_default();
        json!({
            "address": address,
            "reachable": peer.map(|peer| peer.reachable),
            "rtt_ms": peer.and_then(|peer| peer.rtt_ms),
            "next_hop": dataplane.hops.tunnels_to(*address).find_map(|(.., entry)| Some(entry.next_hop.filter(|next| next.macs.is_some())?.address)),
            "subscribed": peer.map_or(0, |peer| peer.subscribed),
            "serving": peer.map_or(0, |peer| peer.serving),
            "sent": traffic.sent.packets,
            "received": traffic.received.packets,
        })
    };
    peers.keys().chain(traffic.keys().filter(has_tunnel)).collect::<BTreeSet<&IpAddr>>().into_iter().map(row).collect()
}

fn counters(state: &DaemonState<'_>) -> Result<Vec<Value>> {
    let mut rows = Vec::new();
    for family in metrics::gather(state)? {
        for metric in family.get_metric() {
            let labels: Value = metric.get_label().iter().map(|label| (label.name(), label.value())).collect();
            let mut push = |suffix: &str, value: Value| {
                rows.push(json!({ "name": format!("{}{suffix}", family.name()), "labels": labels, "value": value }))
            };
            match family.get_field_type() {
                MetricType::COUNTER => push("", json!(metric.get_counter().get_value() as u64)),
                MetricType::HISTOGRAM => {
                    push("_count", metric.get_histogram().get_sample_count().into());
                    push("_sum", metric.get_histogram().get_sample_sum().into());
                }
                _ => push("", json!(metric.get_gauge().get_value() as u64)),
            }
        }
    }
    Ok(rows)
}
