//! An agent's state as [`crate::stored`] records, and back. What the configuration no longer allows is left out.

use std::net::IpAddr;

use roamcast_wire::pim::{self, Hello};
use roamcast_wire::{Family, Mac, Timestamp};

use super::foreign::Foreign;
use super::home::Home;
use super::multicast::ANONYMOUS;
use super::nodes::Nodes;
use super::peer;
use super::routing;
use super::shared::Shared;
use crate::config::AgentConfig;
use crate::membership::report;
use crate::stored::{Key, Record, Session, Snapshot, Subscription};

/// The hold time of a restored neighbour: RFC 3973's default, until its next Hello.
const HELLO_HOLDTIME: u16 = 105;

/// The keys after `last`, in order.
pub(super) fn keys(home: &Home, foreign: &Foreign, shared: &Shared, last: Option<Key>) -> impl Iterator<Item = Key> {
    let Shared { groups, peers, links, replays, .. } = shared;
    // The nodes are too many to be skipped one by one.
    let first_node = match last {
        Some(Key::Node(node)) => Some(node),
        _ => Some(Family::V4.unspecified()).filter(|first| last < Some(Key::Node(*first))),
    };
    let nodes = first_node.into_iter().flat_map(|first| home.accepted.range(first..).map(|(node, _)| Key::Node(*node)));
    std::iter::once(Key::Incarnation)
        .chain(peers.iter().map(|(peer, _)| Key::Peer(*peer)))
        .chain([Key::Neighbours])
        .chain(links.ids().map(Key::Election))
        .chain(groups.reporters.keys().copied().map(Key::OlderQuerier))
        .chain(links.ids().map(Key::LocalRouter))
        .chain(nodes)
        .chain(foreign.visitors.nodes().map(Key::Visitor))
        .chain(groups.interest_keys())
        .chain(replays.grants.keys())
        .chain(groups.iter().map(|(group, _)| Key::Feeds(*group)))
        .skip_while(move |key| Some(*key) <= last)
}

pub(super) fn record(home: &Home, foreign: &Foreign, shared: &Shared, key: Key) -> Option<Record> {
    let Shared { cx, links, groups, peers, .. } = shared;
    Some(match key {
        Key::Incarnation => Record::Incarnation(peers.incarnation.0),
        Key::Peer(peer) => Record::Peer(peer, peers.to_stored(peer)),
        Key::Neighbours => Record::Neighbours(groups.pim.as_ref()?.to_stored().collect()),
        Key::Election(link) => Record::Election(link, links.get(link)?.defers),
        Key::OlderQuerier(uplink) => Record::OlderQuerier(uplink, groups.reporters.get(&uplink)?.to_stored(cx)?),
        Key::LocalRouter(link) => {
            let (message, until) = links.get(link)?.advertiser.local_router.to_stored(cx)?;
            Record::LocalRouter(link, message, until)
        }
        Key::Node(node) => {
            Record::Node(node, home.accepted.get(&node)?.0, home.bindings.to_stored(cx, &shared.config, node))
        }
        Key::Visitor(node) => Record::Visitor(node, foreign.visitors.to_stored(cx, node)),
        Key::Subscription(peer, group) => {
            Record::Subscription(peer, group, groups.get(group).and_then(|group| group.subscribers.to_stored(peer)))
        }
        Key::Members(group, link) => Record::Members(link, group, groups.members(group, link).map(Into::into)),
        Key::Replay(node) => Record::Replay(node, shared.replays.grants.to_stored(cx, node)),
        Key::Feeds(group) => Record::Feeds(group, groups.get(group).map(|group| group.to_stored().into())),
        Key::Attachments => return None,
    })
}

pub(super) fn restore(home: &mut Home, foreign: &mut Foreign, shared: &mut Shared, snapshot: Snapshot) {
    shared.cx.floor = snapshot.floor.map(Timestamp);
    keep_time(home, shared, &snapshot.records);
    let is_unbroken = snapshot.records.iter().any(|record| matches!(record, Record::Incarnation(_)));
    snapshot.records.into_iter().for_each(|record| adopt(home, foreign, shared, record));
    if !is_unbroken {
        home.bindings.announce_all(shared);
    }
    shared.cx.touched = Some([Key::Incarnation].into());
}

/// Goes on from the predecessor's clock if this one is far behind it, as [`crate::Now::advance`] does.
fn keep_time(home: &Home, shared: &mut Shared, records: &[Record]) {
    let Shared { cx, config, .. } = shared;
    let accepted = records.iter().filter_map(|record| match record {
        Record::Node(_, id, _) | Record::Peer(_, Some(Session { accepted: Some(id), .. })) => Some(Timestamp(*id)),
        _ => None,
    });
    let now = cx.now.wall;
    let latest = accepted.chain(home.accepted.values().copied()).max_by_key(|id| id.since(now));
    if let Some(latest) = latest.filter(|id| id.is_after(now) && !id.is_within(config.replay_window, now)) {
        log::warn!("the clock has gone back by {} s; timestamps go on from where they were", latest.since(now) >> 32);
        cx.now.wall = latest;
    }
}

/// Takes in a record. That of a node or a subscription replaces what the agent has.
pub(super) fn adopt(home: &mut Home, foreign: &mut Foreign, shared: &mut Shared, record: Record) {
    let Shared { cx, config, nodes, links, groups, peers, replays, .. } = shared;
    match record {
        // The incarnation is kept so that the peers keep their subscriptions.
        Record::Incarnation(incarnation) => {
            peers.incarnation = Timestamp(incarnation);
            links.resume(cx.time());
        }
        Record::Peer(peer, Some(known)) if config.peer(peer).is_some() => {
            peers.restore(cx.time(), peer, known);
            // A standby has made the peer's tunnels without knowing of the NAT.
            known.behind.inspect(|_| groups.follow(peer));
        }
        Record::Neighbours(neighbours) => {
            for neighbour in neighbours {
                let hello = Hello {
                    holdtime: HELLO_HOLDTIME,
                    addresses: neighbour.other_addresses,
                    generation_id: neighbour.generation_id,
                    ..Hello::default()
                };
                let from = (Mac(neighbour.mac), neighbour.address);
                let all = pim::all_routers(neighbour.address);
                routing::receive(shared, neighbour.link, from, all, pim::Message::Hello(hello));
            }
        }
        Record::Election(link, true) => links.defer(cx.time(), link),
        Record::OlderQuerier(uplink, known) if config.is_uplink(uplink) => groups.reporter(uplink).restore(cx, known),
        Record::LocalRouter(link, message, until) => {
            links.get_mut(link).into_iter().for_each(|link| link.advertiser.local_router.restore(cx, &message, until))
        }
        Record::Node(node, accepted, away) if nodes.contains(node) => {
            home.accepted.insert(node, Timestamp(accepted));
            match away {
                Some(away) => home.bindings.restore(shared, node, *away),
                None => _ = home.bindings.end(shared, node, Timestamp(accepted), |_| true),
            }
        }
        Record::Visitor(node, Some(visit))
            if is_trusted(config, nodes, node, visit.home_agent)
                && links.get(visit.link).is_some_and(|link| link.roles.foreign) =>
        {
            foreign.visitors.restore(shared, node, *visit)
        }
        Record::Replay(node, Some(known)) if is_trusted(config, nodes, node, known.home_agent) => {
            replays.grants.restore(cx, config, groups, node, *known)
        }
        Record::Subscription(peer, group, Some(Subscription { filter, forward, callback, for_site }))
            if config.peer(peer).is_some() =>
        {
            let subscription = peer::Subscription { filter: filter.into(), forward, callback, for_site };
            groups.receive(cx, config, peer, subscription.to_record(group));
        }
        Record::Subscription(peer, group, None) => groups.unsubscribe(cx, peer, group),
        Record::Members(link, group, Some(filter)) => {
            // A restored group keeps its entry, even beyond the share that is open to new reports.
            groups.reserve(config, group);
            let nobody = (ANONYMOUS, Family::of(group).unspecified());
            links.accept_membership(cx, config, groups, link, nobody, report([(group, filter.into())].into()));
        }
        Record::Feeds(group, Some(mut feeds)) => {
            feeds.lanes.retain(|lane| lane.peer.is_none_or(|peer| config.peer(peer).is_some()));
            feeds.subscribed.retain(|peer| config.peer(*peer).is_some());
            feeds.forwarder.take_if(|peer| config.peer(*peer).is_none());
            groups.update(group, |group| {
                group.restore(cx.time(), config, *feeds);
                true
            });
        }
        _ => {}
    }
}

fn is_trusted(config: &AgentConfig, nodes: &Nodes, node: IpAddr, home_agent: IpAddr) -> bool {
    if home_agent == config.address { nodes.contains(node) } else { config.peer(home_agent).is_some() }
}
