//! A node as its user sees it.

use super::Node;
use super::point::Point;
use crate::Stats;
use crate::view::{Binding, Group, Table, View};

impl View for Node {
    fn stats(&self) -> &Stats {
        &self.cx.stats
    }

    fn tables(&self) -> Vec<Table> {
        vec![Table {
            name: "groups",
            entries: self.groups.len(),
            limit: self.group_room() / (2 + self.config.family().address_len()),
        }]
    }

    fn bindings(&self) -> Vec<Binding> {
        let bindings = self.attachments.iter().filter_map(|attachment| {
            let colocated = matches!(attachment.point, Point::Colocated { .. });
            Some(Binding {
                home_address: self.config.home_address.addr(),
                care_of: attachment.point.own_address().or(attachment.point.care_of())?,
                tunnel: match (colocated, &attachment.keepalive) {
                    (false, _) => "foreign-agent",
                    (true, None) => "co-located",
                    (true, Some(_)) => "udp",
                },
                reverse_tunnel: self.config.reverse_tunnel || colocated,
                expires_in_s: (attachment.expires? - self.cx.time()).as_secs(),
                groups: self.groups.keys().copied().collect(),
            })
        });
        bindings.collect()
    }

    fn groups(&self) -> Vec<Group> {
        let groups = self.joined().into_iter().map(|(group, filter)| {
            let (strategy, held_for, providers, resigning, ready, routes) = Default::default();
            let forwarder = self.history.forwarder(group);
            Group {
                group,
                strategy,
                forwarder,
                held_for,
                sources: filter.to_string(),
                providers,
                resigning,
                ready,
                routes,
            }
        });
        groups.collect()
    }

    fn location(&self) -> Option<&'static str> {
        Some(match self.primary() {
            Some(primary) if primary.is_home() => "home",
            Some(_) => "away",
            None if self.attachments.is_empty() => "searching",
            None => "registering",
        })
    }
}
