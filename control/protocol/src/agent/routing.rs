//! Connects the groups to [`crate::pim`], which provides their tree in place of the uplink's router.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::link::{Frame, Packet, Payload};
use roamcast_wire::{Mac, pim};

use super::shared::Shared;
use crate::pim::{Output, PimInterface};
use crate::stored::Key;
use crate::{Action, InterfaceId, InterfaceState, Rejection};

/// How often the dataplane reports a source on its own interface.
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn set_interface(shared: &mut Shared, id: InterfaceId, state: Option<&InterfaceState>) {
    let routed = |state: &InterfaceState| {
        Some(PimInterface { address: state.link_address()?, prefixes: state.addresses.clone() })
    };
    if let Some(pim) = &mut shared.groups.pim {
        pim.set_interface(&mut shared.cx, id, state.and_then(routed));
    }
}

/// No router forwards to the group of PIM routers, so only a graft or its acknowledgement could come from off the link.
/// Those count only from a neighbour, and may be addressed to another router.
pub(super) fn receive(
    shared: &mut Shared,
    id: InterfaceId,
    (mac, from): (Mac, IpAddr),
    to: IpAddr,
    message: pim::Message,
) {
    let (Some(pim), Some(link)) = (&mut shared.groups.pim, shared.links.get(id)) else { return };
    let may_be_unicast = matches!(message, pim::Message::Graft(_) | pim::Message::GraftAck(_));
    if link.is_neighbour(from) && (to == pim::all_routers(to) || may_be_unicast && link.has_address(to)) {
        if matches!(message, pim::Message::Hello(_)) && !shared.config.passive.contains(&id) {
            shared.cx.touch(Key::Neighbours);
        }
        pim.receive(&mut shared.cx, id, from, mac, message);
    } else if to.is_multicast() || link.has_address(to) {
        shared.cx.reject(Rejection::UnknownPeer, format_args!("PIM from {from} may not be from the link"));
    }
}

/// Where another router puts a source on a link and no assert would settle it, this agent stops forwarding as a proxy
/// does: on a passive link, and for visitors on the link that leads to the source.
pub(super) fn receive_sample(
    shared: &mut Shared,
    (source, group): (IpAddr, IpAddr),
    link: InterfaceId,
    mac: Mac,
    ttl: u8,
) {
    let Shared { cx, config, links, groups, .. } = shared;
    let Some(pim) = &mut groups.pim else { return };
    pim.datagram(cx, source, group, link, mac, ttl);
    let is_incoming = pim.flow(source, group).is_some_and(|flow| flow.incoming == Some(link));
    let is_unsettled = if is_incoming { groups.has_visitors_on(group, link) } else { config.passive.contains(&link) };
    if is_unsettled && links.find(source).is_none_or(|(on, _)| on != link) && links.yields_to(cx.time(), link, mac) {
        let silence = config.mom.native_timeout + if is_incoming { SAMPLE_INTERVAL } else { Duration::ZERO };
        groups.update(group, |group| group.give_way(link, source, cx.after(silence)));
    }
}

/// Reviews the groups, in turn with PIM until neither has changes for the other. Returns the forwarding changes.
pub(super) fn review_groups(shared: &mut Shared) -> Vec<Action> {
    let Shared { cx, config, links, groups, peers, .. } = shared;
    let mut changes = Vec::new();
    let mut sources = Vec::new();
    loop {
        changes.extend(groups.poll(cx, config, peers));
        let outputs = groups.pim.as_mut().map(|pim| pim.poll(cx)).unwrap_or_default();
        if outputs.is_empty() {
            // The dataplane holds a source's datagrams back until it knows the source, so the outputs are set first.
            changes.append(&mut sources);
            return changes;
        }
        for output in outputs {
            let group = match output {
                Output::Changed(group) => group,
                Output::Accept { source, group, interface } => {
                    sources.push(Action::Source { source, group, interface });
                    group
                }
                Output::FindRoute(source) => {
                    cx.act(Action::FindRoute(source));
                    continue;
                }
                Output::Send { interface, from, to, message } => {
                    let all = pim::all_routers(from);
                    let (destination, mac) = to.unwrap_or((all, Mac::of_group(all)));
                    let packet = Packet { source: from, destination, ttl: 1, payload: Payload::Pim(message) };
                    if let Some(link) = links.get(interface) {
                        cx.send_frame(interface, Frame::unicast(link.mac(), mac, packet));
                    }
                    continue;
                }
            };
            if !config.is_scoped(group) {
                groups.note_routed(group);
            }
        }
    }
}
