//! The tables that the home agent and the foreign agent both work on.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use roamcast_wire::extension::Extensions;
use roamcast_wire::registration::Request;
use roamcast_wire::{Mac, Timestamp};

use super::addresses::Addresses;
use super::link::Links;
use super::multicast::{Groups, Interest, Interests};
use super::nodes::Nodes;
use super::peer::Peers;
use super::replay::{Replays, Terms};
use crate::config::{AgentConfig, ForwarderChoice};
use crate::context::Context;
use crate::replay::retention;
use crate::{InterfaceId, Now, Rejection};

pub(super) struct Shared {
    pub cx: Context,
    pub config: Arc<AgentConfig>,
    pub addresses: Addresses,
    pub nodes: Nodes,
    pub links: Links,
    pub groups: Groups,
    pub peers: Peers,
    pub replays: Replays,
    /// Nodes whose unicast forwarding is to be worked out again.
    pub changed_hosts: BTreeSet<IpAddr>,
    /// Nodes of this agent that left one of its own foreign links, and by which registration.
    pub departures: Vec<(IpAddr, Timestamp)>,
    pub arrivals: Vec<Arrival>,
}

/// A node that has just registered, and is to be told the forwarders of its groups once they are chosen.
pub(super) struct Arrival {
    pub node: IpAddr,
    pub link: InterfaceId,
    pub mac: Mac,
    pub groups: Vec<IpAddr>,
}

impl Arrival {
    pub fn new(node: IpAddr, link: InterfaceId, mac: Mac, interests: &Interests) -> Self {
        Self { node, link, mac, groups: interests.iter().map(|(group, ..)| *group).collect() }
    }
}

impl Shared {
    pub fn new(config: Arc<AgentConfig>, now: Now, seed: u64) -> Self {
        Self {
            cx: Context::new(now, seed),
            addresses: Addresses::new(config.address),
            nodes: Nodes::new(Arc::clone(&config)),
            links: Links::new(&config),
            groups: Groups::new(&config),
            peers: Peers::new(now.wall, config.peer_timeout),
            replays: Replays::default(),
            changed_hosts: BTreeSet::new(),
            departures: Vec::new(),
            arrivals: Vec::new(),
            config,
        }
    }

    /// Hands each group the forwarder that `node` names for it, if that is a peer.
    pub fn offer_forwarders(
        &mut self,
        node: IpAddr,
        interests: &Interests,
        named: impl Fn(IpAddr) -> Option<IpAddr>,
        home_agent: IpAddr,
        selection: ForwarderChoice,
    ) {
        let Self { cx, config, groups, peers, .. } = self;
        let mut unknown = None;
        for (group, interest, _) in interests {
            if !matches!(interest, Interest::Visitor { .. }) {
                continue;
            }
            let named = named(*group).filter(|_| config.strategy_of(*group).is_nearby());
            let mut offered = named.filter(|agent| *agent != config.address && peers.has_room(config, *agent));
            unknown = offered.take_if(|agent| config.peer(*agent).is_none()).or(unknown);
            groups.update(*group, |group| {
                group.strategy.note_home_agent(config, home_agent);
                offered.is_some_and(|agent| group.strategy.mma.offer(cx.time(), selection, agent))
            });
        }
        if let Some(agent) = unknown {
            cx.reject(
                Rejection::UnknownPeer,
                format_args!("{node} names the forwarder {agent}, which is no agent.peer here"),
            );
        }
    }

    /// Keeps histories for a node whose registration has been accepted, or stops doing so. Returns the replay granted.
    pub fn grant_replay(
        &mut self,
        request: &Request,
        home_agent: IpAddr,
        told: &Extensions,
        lifetime: Duration,
    ) -> Option<Duration> {
        let Self { cx, config, groups, replays, .. } = self;
        let replay = told.replay.map(|replay| replay.min(config.replay.longest)).filter(|replay| !replay.is_zero());
        let Some(replay) = replay else {
            replays.grants.end(cx, groups, request.home_address);
            return None;
        };
        let memberships = told.replay_groups.as_ref().or(told.groups.as_ref()).cloned().unwrap_or_default();
        // An outage may outlast the binding.
        let expires = cx.after(lifetime + retention(replay));
        let terms = Terms { home_agent, replay, groups: memberships, id: request.id, expires };
        replays.grants.grant(cx, config, groups, request.home_address, terms);
        Some(replay)
    }

    pub fn announce_forwarders(&mut self) {
        let Self { cx, config, links, groups, arrivals, .. } = self;
        for Arrival { node, link, mac, groups: own } in arrivals.drain(..) {
            let pairs: Vec<_> = own.into_iter().filter_map(|group| Some((group, groups.forwarder(group)?))).collect();
            links.tell_forwarders(cx, config, link, Some((mac, node)), &pairs);
        }
        for (link, pairs) in std::mem::take(&mut groups.new_forwarders) {
            links.tell_forwarders(cx, config, link, None, &pairs);
        }
    }
}
