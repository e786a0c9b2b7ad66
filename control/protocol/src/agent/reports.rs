//! Whose IGMP and MLD messages count: the upstream querier's, the visitors' and the plain hosts'.

use std::net::IpAddr;

use roamcast_wire::Mac;
use roamcast_wire::membership::{Message, Version};

use super::foreign::Foreign;
use super::shared::Shared;
use crate::InterfaceId;
use crate::stored::Key;

pub(super) fn receive(
    foreign: &mut Foreign,
    shared: &mut Shared,
    interface: InterfaceId,
    sender @ (mac, _): (Mac, IpAddr),
    message: Message,
) {
    let Shared { cx, config, links, groups, .. } = shared;
    // A visitor has no address on the link, and is known by its link-level address.
    let no_address = (mac, config.family().unspecified());
    match (message, foreign.visitors.standard_at(interface, mac)) {
        (Message::Query(query), _) if config.is_uplink(interface) && config.pim.is_none() => {
            groups.reporter(interface).receive(cx, &query);
            if query.version != Version::V3 {
                cx.touch(Key::OlderQuerier(interface));
            }
        }
        (query @ Message::Query(_), _) => links.receive_membership(cx, config, groups, interface, sender, query),
        // RFC 5944 §4.4: a standard node may join through the router that it visits.
        (report, Some(node)) => {
            links.accept_membership(cx, config, groups, interface, no_address, report.clone());
            foreign.visitors.snooped.receive_report(shared, node, interface, report);
        }
        (report, None) if !foreign.knows_mac(interface, mac) => {
            links.receive_membership(cx, config, groups, interface, sender, report)
        }
        // Any other visitor's groups are in its registration, and its reports are for snooping switches.
        (Message::Report(_), None) => {}
        // But a report of an older version silences the hosts that hear it, and so speaks for them (RFC 2236 §3).
        (older, None) => links.accept_membership(cx, config, groups, interface, no_address, older),
    }
}
