//! Where a datagram would go at this instant, by the routes that the agents have installed.
//!
//! The tree takes the shortest way to each agent that it has reached. Of several feeds, the first copy counts.

use std::collections::BTreeSet;
use std::time::Duration;

use roamcast_protocol::forwarding::{Feed, FeedRole, FeedRoute, Hop, LANES, Recording, Target, Tunnel};

use crate::addresses::{self, GROUP};
use crate::network::{LINK, Network};

/// One agent's part in the forwarding. Other agents are named by their LANs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Forwarding {
    pub is_joined: bool,
    pub tunnels_from: BTreeSet<usize>,
    /// The LANs that the agent tunnels to, with an entry for each copy.
    pub tunnels_to: Vec<usize>,
}

/// Where a datagram starts, and where and when it enters the tree.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub lan: usize,
    entry: usize,
    delay: Duration,
}

/// The time that a datagram takes to a node, in two parts.
#[derive(Clone, Copy)]
pub(crate) struct Delay {
    pub on_tree: Duration,
    pub in_tunnels: Duration,
}

impl Delay {
    pub fn total(self) -> Duration {
        self.on_tree + self.in_tunnels
    }
}

impl Origin {
    pub fn fixed(lan: usize) -> Self {
        Self { lan, entry: lan, delay: Duration::ZERO }
    }
}

impl Network {
    pub fn forwarding(&self, lan: usize) -> Forwarding {
        let feeds = self.lans[lan].route.iter().filter_map(|feed_route| match feed_route.feed {
            Feed::Tunnel(tunnel) => addresses::lan_of_agent(tunnel.remote),
            _ => None,
        });
        let is_joined = self.tree_route(lan).is_some();
        Forwarding { is_joined, tunnels_from: feeds.collect(), tunnels_to: self.tunnels_to(lan).collect() }
    }

    pub(crate) fn is_on_tree(&self, lan: usize) -> bool {
        self.lans[lan].joined.is_some_and(|(since, _)| self.now >= since + self.settings.graft_delay)
    }

    /// The agents that one datagram's copies are tunnelled to from here.
    pub(crate) fn tunnels_to(&self, lan: usize) -> impl Iterator<Item = usize> {
        self.tree_route(lan).into_iter().flat_map(|feed_route| feed_route.outputs.iter()).filter_map(|(target, _)| {
            match target.hop {
                Hop::Tunnel(tunnel) => addresses::lan_of_agent(tunnel.remote),
                _ => None,
            }
        })
    }

    pub(crate) fn origin_at_node(&self, node: usize) -> Origin {
        let home = self.nodes[node].home;
        let lan = self.nodes[node].lan.unwrap_or(self.nodes[node].home);
        if lan == home || self.settings.agent.encapsulates_sources(GROUP, &self.lans[lan].route) {
            return Origin::fixed(lan);
        }
        Origin { lan, entry: home, delay: self.topology.delay(lan, home) }
    }

    /// When a datagram is multicast on a LAN, if it is.
    pub(crate) fn delay_to_link(&self, origin: Origin, lan: usize) -> Option<Delay> {
        self.first_copy(origin, lan, |feed_route| has_output(feed_route, Hop::Link(LINK).into()))
    }

    /// When an agent records a datagram, if it does.
    pub(crate) fn delay_to_history(&self, origin: Origin, lan: usize) -> Option<Delay> {
        self.first_copy(origin, lan, |feed_route| feed_route.recording == Recording::Copy)
    }

    fn first_copy(&self, origin: Origin, lan: usize, counts: impl Fn(&FeedRoute) -> bool) -> Option<Delay> {
        let feed_routes =
            self.lans[lan].route.iter().filter(|feed_route| !matches!(feed_route.role, FeedRole::Standby(_)));
        let delays = feed_routes.filter(|feed_route| counts(feed_route)).filter_map(|feed_route| {
            let from = self.upstream(lan, feed_route.feed)?;
            Some(self.delay_by(origin, from, lan))
        });
        delays.min_by_key(|delay| delay.total())
    }

    /// When a node gets a copy of its own from its home agent, if it does.
    pub(crate) fn delay_to_node(&self, origin: Origin, node: usize) -> Option<Delay> {
        let home = self.nodes[node].home;
        let lan = self.nodes[node].lan?;
        let address = self.nodes[node].home_address.addr().into();
        let own = Target { node: Some(address), ..tunnel(home, lan) };
        (self.sends(home, own) && self.lans[lan].visitors.contains(&address)).then(|| self.delay_by(origin, home, lan))
    }

    /// Brings a LAN's counts up to now, as if its feeds had been as they are since the last call.
    pub(crate) fn count(&mut self, lan: usize) -> [u64; LANES] {
        let (mut counts, asked) = self.lans[lan].counts;
        for feed_route in &self.lans[lan].route {
            if let (Some(lane), Some(from)) = (feed_route.lane, self.upstream(lan, feed_route.feed)) {
                let grafted = self.lans[from].joined.map_or(asked, |(since, _)| since + self.settings.graft_delay);
                counts[usize::from(lane)] += self.settings.rate * (self.now - asked.max(grafted)).as_secs_f64();
            }
        }
        self.lans[lan].counts = (counts, self.now);
        counts.map(|count| count as u64)
    }

    /// The agent on the tree at which a feed starts, if it flows.
    fn upstream(&self, lan: usize, feed: Feed) -> Option<usize> {
        match feed {
            Feed::Tree => self.is_on_tree(lan).then_some(lan),
            Feed::Tunnel(feed) => {
                addresses::lan_of_agent(feed.remote).filter(|from| self.sends(*from, tunnel(*from, lan)))
            }
            _ => None,
        }
    }

    fn delay_by(&self, origin: Origin, on_tree: usize, lan: usize) -> Delay {
        let tunnel = if on_tree == lan { Duration::ZERO } else { self.topology.delay(on_tree, lan) };
        Delay { on_tree: self.topology.delay(origin.entry, on_tree), in_tunnels: origin.delay + tunnel }
    }

    fn sends(&self, lan: usize, target: Target) -> bool {
        self.is_on_tree(lan) && self.tree_route(lan).is_some_and(|feed_route| has_output(feed_route, target))
    }

    fn tree_route(&self, lan: usize) -> Option<&FeedRoute> {
        self.lans[lan].route.iter().find(|feed_route| feed_route.feed == Feed::Tree)
    }
}

/// The outputs of a feed from another agent or from the tree are sorted.
fn has_output(feed_route: &FeedRoute, target: Target) -> bool {
    feed_route.outputs.binary_search_by_key(&target, |(output, _)| *output).is_ok()
}

fn tunnel(from: usize, to: usize) -> Target {
    Hop::Tunnel(Tunnel::between(addresses::agent(from).into(), addresses::agent(to).into())).into()
}
