//! A node as its user sees it.

use super::attachments::Attachments;
use super::discovery::MoveDetector;
use super::groups::{self, Groups};
use super::history::History;
use super::point::Point;
use super::replay::Replays;
use crate::Stats;
use crate::config::NodeConfig;
use crate::context::Context;
use crate::view::{self, Binding, Group, Table, View, Warning};

pub(super) struct NodeView<'a> {
    pub cx: &'a Context,
    pub config: &'a NodeConfig,
    pub detectors: &'a [MoveDetector],
    pub attachments: &'a Attachments,
    pub groups: &'a Groups,
    pub history: &'a History,
    pub replays: &'a Replays,
}

impl NodeView<'_> {
    fn replay_obstacle(&self) -> Option<String> {
        let asked = self.config.replay?;
        match self.attachments.replay {
            None => Some("the home agent grants no replay".to_owned()),
            Some(grant) => (grant.replay.as_millis() < asked.as_millis())
                .then(|| format!("the home agent grants a replay of only {:?}", grant.replay)),
        }
    }
}

impl View for NodeView<'_> {
    fn stats(&self) -> &Stats {
        &self.cx.stats
    }

    fn tables(&self) -> Vec<Table> {
        let groups = Table {
            name: "groups",
            entries: self.groups.registered.len(),
            limit: groups::room(self.config.family()) / (2 + self.config.family().address_len()),
        };
        vec![groups, Table { name: "history", entries: self.replays.bytes(), limit: self.config.history_limit }]
    }

    fn bindings(&self) -> Vec<Binding> {
        let bindings = self.attachments.list.iter().filter_map(|attachment| {
            let colocated = matches!(attachment.point, Point::Colocated { .. });
            Some(Binding {
                home_address: self.config.home_address.addr(),
                care_of: attachment.point.own_address().or(attachment.point.care_of())?,
                tunnel: match (colocated, &attachment.keepalive) {
                    (false, _) => "foreign-agent",
                    (true, None) => "co-located",
                    (true, Some(_)) => "udp",
                },
                reverse_tunnel: attachment.has_reverse_tunnel,
                expires_in_s: (attachment.expires? - self.cx.time()).as_secs(),
                groups: self.groups.registered.keys().copied().collect(),
            })
        });
        bindings.collect()
    }

    fn groups(&self) -> Vec<Group> {
        let groups = self.groups.joined().into_iter().map(|(group, filter)| Group {
            group,
            strategy: None,
            forwarder: self.history.forwarder(group),
            held_for: None,
            sources: filter.to_string(),
            providers: Vec::new(),
            resigning: Vec::new(),
            ready: Vec::new(),
            routes: Vec::new(),
        });
        groups.collect()
    }

    fn histories(&self) -> Vec<view::History> {
        self.replays.view(self.cx.time())
    }

    fn warnings(&self) -> Vec<Warning> {
        let links = self.detectors.iter().map(|detector| (detector.interface, detector.obstacle(self.config)));
        let registrations =
            self.attachments.list.iter().map(|own| (own.interface, own.obstacle(self.cx.time(), self.config)));
        let served = self.attachments.list.iter().find(|attachment| attachment.handoff_since.is_none());
        let replay = served.map(|attachment| (attachment.interface, self.replay_obstacle()));
        links
            .chain(registrations)
            .chain(replay)
            .filter_map(|(interface, text)| Some(Warning { interface, text: text? }))
            .collect()
    }

    fn location(&self) -> Option<&'static str> {
        Some(match self.attachments.primary() {
            Some(primary) if primary.is_home() => "home",
            Some(_) => "away",
            None if self.attachments.list.is_empty() => "searching",
            None => "registering",
        })
    }
}
