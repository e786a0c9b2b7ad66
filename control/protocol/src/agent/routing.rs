//! Between the groups and [`crate::pim`], which takes the place of the uplink's router as their tree.

use std::net::IpAddr;

use roamcast_wire::link::{Frame, Packet, Payload};
use roamcast_wire::{Mac, pim};

use super::Shared;
use crate::pim::{Output, PimInterface};
use crate::{Action, InterfaceId, InterfaceState, Rejection};

impl Shared {
    pub fn set_routed_interface(&mut self, id: InterfaceId, state: Option<&InterfaceState>) {
        let routed = |state: &InterfaceState| {
            Some(PimInterface { address: state.link_address()?, prefixes: state.addresses.clone() })
        };
        if let Some(pim) = &mut self.groups.pim {
            pim.set_interface(&mut self.cx, id, state.and_then(routed));
        }
    }

    /// A graft or its acknowledgement is unicast, and may be on its way to another router.
    pub fn receive_pim(&mut self, id: InterfaceId, (mac, from): (Mac, IpAddr), to: IpAddr, message: pim::Message) {
        let is_for_here = to == pim::all_routers(to) || self.links.get(id).is_some_and(|link| link.has_address(to));
        if let Some(pim) = self.groups.pim.as_mut().filter(|_| is_for_here) {
            pim.receive(&mut self.cx, id, from, mac, message);
        }
    }

    /// Reviews the groups, in turn with PIM until neither has news for the other. Returns the forwarding changes.
    pub fn review_groups(&mut self) -> Vec<Action> {
        let Self { cx, config, links, groups, peers, .. } = self;
        let (mut changes, mut sources) = (Vec::new(), Vec::new());
        loop {
            changes.extend(groups.poll(cx, config, peers));
            let outputs = groups.pim.as_mut().map(|pim| pim.poll(cx)).unwrap_or_default();
            if outputs.is_empty() {
                // The dataplane holds a source's datagrams back until it is told of it, so their outputs come first.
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
                if !config.is_scoped(group) && !groups.reserve(config, group) {
                    cx.reject(Rejection::TableFull, format_args!("{group} is not routed; see limits.groups"));
                }
            }
        }
    }
}
