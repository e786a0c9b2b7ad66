//! An agent as operators see it.

use roamcast_wire::pim::Message;

use super::foreign::Foreign;
use super::home::Home;
use super::peer::Reach;
use super::shared::Shared;
use crate::Stats;
use crate::view::{Binding, Group, History, Listener, Peer, Routing, Table, View, Visitor, Warning};

pub(super) struct AgentView<'a> {
    pub shared: &'a Shared,
    pub home: &'a Home,
    pub foreign: &'a Foreign,
}

impl View for AgentView<'_> {
    fn stats(&self) -> &Stats {
        &self.shared.cx.stats
    }

    fn tables(&self) -> Vec<Table> {
        let config = &self.shared.config;
        let mut tables = vec![
            Table { name: "bindings", entries: self.home.bindings.len(), limit: self.shared.nodes.len() },
            Table { name: "nodes", entries: self.shared.nodes.len(), limit: config.limits.nodes },
            Table { name: "visitors", entries: self.foreign.visitors.len(), limit: config.limits.visitors },
            Table { name: "pending", entries: self.foreign.pending(), limit: config.limits.pending },
            Table { name: "groups", entries: self.shared.groups.len(), limit: config.limits.groups },
            Table { name: "peers", entries: self.shared.peers.iter().len(), limit: config.limits.peers },
            Table {
                name: "history",
                entries: self.shared.replays.grants.histories.bytes,
                limit: config.limits.history,
            },
        ];
        let pim = self.shared.groups.pim.as_ref().zip(config.pim);
        tables.extend(pim.map(|(pim, config)| Table {
            name: "sources",
            entries: pim.len(),
            limit: config.max_sources,
        }));
        tables
    }

    fn bindings(&self) -> Vec<Binding> {
        self.home.bindings.view(self.shared.cx.time())
    }

    fn visitors(&self) -> Vec<Visitor> {
        self.foreign.visitors.view(self.shared.cx.time())
    }

    fn listeners(&self) -> Vec<Listener> {
        self.shared.links.listeners(self.shared.cx.time())
    }

    fn groups(&self) -> Vec<Group> {
        self.shared
            .groups
            .iter()
            .map(|(address, group)| {
                group.view(self.shared.cx.time(), &self.shared.config, *address, self.shared.groups.pim.as_ref())
            })
            .collect()
    }

    fn histories(&self) -> Vec<History> {
        self.shared.replays.view(self.shared.cx.time())
    }

    fn routing(&self) -> Option<Routing> {
        let pim = self.shared.groups.pim.as_ref()?;
        let counts =
            [("sent", pim.sent()), ("received", pim.received())].into_iter().flat_map(|(direction, counts)| {
                Message::KINDS.iter().map(move |kind| ([direction, *kind], counts.get(kind).copied().unwrap_or(0)))
            });
        Some(Routing { neighbours: pim.neighbours(self.shared.cx.time()).collect(), messages: counts.collect() })
    }

    fn warnings(&self) -> Vec<Warning> {
        self.shared.links.warnings(self.shared.cx.time(), &self.shared.config)
    }

    fn peers(&self) -> Vec<Peer> {
        let peers = self.shared.peers.iter().map(|(address, peer)| Peer {
            address: *address,
            reachable: peer.reach != Reach::Unreachable,
            rtt_ms: peer.rtt.map(|rtt| rtt.as_micros() as f64 / 1000.0),
            subscribed: peer.subscriptions().count(),
            serving: self.shared.groups.subscribed_by(*address).count(),
        });
        peers.collect()
    }
}
