//! Which of an entry's state machines each event goes to.

use std::net::IpAddr;

use roamcast_wire::pim::{Metric, StateRefresh};

use super::entry::{Claim, Tree};
use super::types::{Flow, TreeTimer};
use crate::{InterfaceId, Route};

/// What arrives on an interface for one (S,G). Neighbours are named by the address of their Hellos.
#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Datagram { from: Option<IpAddr>, ttl: u8 },
    Prune { holdtime: u16 },
    Join,
    SeePrune,
    SeeJoin { to: Option<IpAddr> },
    GraftAck { from: IpAddr },
    Assert { from: IpAddr, metric: Metric },
    StateRefresh { from: IpAddr, refresh: StateRefresh },
}

impl Event {
    /// Whether the event could move a new entry out of its initial state.
    pub fn may_create(&self) -> bool {
        match self {
            Self::Datagram { .. } | Self::Prune { .. } | Self::StateRefresh { .. } => true,
            Self::Assert { metric, .. } => *metric != Metric::INFINITE,
            Self::Join | Self::SeePrune | Self::SeeJoin { .. } | Self::GraftAck { .. } => false,
        }
    }

    pub fn creates(&self, id: InterfaceId, routes: &[Route]) -> bool {
        match self {
            _ if routes.is_empty() => false,
            Self::Datagram { from, .. } => from.is_some() || routes.iter().any(|route| route.interface == id),
            Self::Prune { .. } => routes.iter().any(|route| route.interface != id),
            _ => self.may_create(),
        }
    }
}

impl Tree<'_> {
    pub fn start(&mut self, routes: &[Route]) {
        self.set_routes(routes);
        self.keep_alive();
        self.start_upstream();
    }

    pub fn handle(&mut self, id: InterfaceId, event: Event) {
        if let Event::Datagram { from, .. } = event {
            self.note_arrival(id, from);
        }
        let upstream = self.rpf_interface() == Some(id);
        match event {
            Event::Datagram { ttl, .. } if upstream => {
                self.keep_alive();
                self.originate(ttl);
                self.prune_again();
            }
            Event::Datagram { from: Some(_), .. } => self.receive_downstream_datagram(id),
            // A host that has moved and kept its address is no second forwarder, and an assert would cut its link off.
            Event::Datagram { from: None, .. } => {}
            Event::Prune { holdtime } => {
                self.correct_sender(id);
                if !upstream {
                    self.receive_prune(id, holdtime);
                }
            }
            Event::Join => {
                self.correct_sender(id);
                self.unprune(id);
            }
            Event::SeePrune if upstream => self.schedule_override(),
            Event::SeeJoin { to: Some(to) } if self.is_rpf_neighbour(id, to) => self.cancel(TreeTimer::Override),
            Event::GraftAck { from } if self.is_rpf_neighbour(id, from) => self.graft_succeeded(),
            Event::SeePrune | Event::SeeJoin { .. } | Event::GraftAck { .. } => {}
            Event::Assert { from, metric } => {
                self.receive_claim(id, Claim { metric, address: from }, self.router.config.assert_time);
            }
            Event::StateRefresh { from, refresh } => self.receive_refresh(id, from, refresh),
        }
    }

    pub fn expire(&mut self, timer: TreeTimer) {
        match timer {
            TreeTimer::SourceActive => self.stop_originating(),
            TreeTimer::StateRefresh => self.send_own_refresh(),
            TreeTimer::GraftRetry => self.retry_graft(),
            TreeTimer::Override => self.send_override(),
            TreeTimer::PruneLimit => {}
            TreeTimer::RouteSilence => self.leave_silent_route(),
            TreeTimer::PrunePending(id) => self.prune(id),
            TreeTimer::Prune(id) => self.unprune(id),
            TreeTimer::Assert(id) => self.forget_assert(id),
        }
    }

    pub fn reroute(&mut self, route: Option<Route>) {
        let old = self.rpf_interface();
        self.entry.route = route;
        let new = self.rpf_interface();
        if old != new {
            old.into_iter().chain(new).for_each(|id| self.cancel_assert(id));
            new.into_iter().for_each(|id| self.unprune(id));
        }
        self.review_asserts();
        if !self.is_directly_connected() {
            self.stop_originating();
        }
    }

    /// A router that has just started knows of no source, so it could not graft. Flooding lets the link decide anew.
    pub fn neighbour_started(&mut self, id: InterfaceId, address: IpAddr) {
        self.forget_winner(id, address);
        self.unprune(id);
        self.prefer_neighbour();
        if self.rpf_interface() == Some(id) && self.is_running(TreeTimer::PruneLimit) {
            self.lift_prune_limit();
        }
    }

    pub fn neighbour_lost(&mut self, id: InterfaceId, address: IpAddr) {
        self.forget_winner(id, address);
        self.forget_next_hop(id, address);
        if self.router.neighbour_count(id) == 0 {
            self.forget_interface(id);
        }
    }

    pub fn forget_interface(&mut self, id: InterfaceId) {
        self.unprune(id);
        self.forget_assert(id);
        if self.rpf_interface() == Some(id) {
            self.entry.rpf_neighbour = None;
            self.lift_prune_limit();
        }
    }

    /// Runs the transitions that follow from the olist and `RPF'(S)`, and reports a change of forwarding.
    pub fn settle(&mut self) {
        self.review_upstream();
        let flow = Flow {
            source: self.key.source,
            incoming: self.rpf_interface(),
            routers: self.routers().collect(),
            lost: self.entry.asserts.keys().copied().filter(|id| self.lost_assert(*id)).collect(),
            state: self.entry.upstream.name(),
        };
        let old = &self.entry.flow;
        if old.incoming != flow.incoming {
            self.router.outbox.accepts.insert(self.key, flow.incoming);
        }
        if (old.incoming, &old.routers, &old.lost) != (flow.incoming, &flow.routers, &flow.lost) {
            self.router.outbox.changed.insert(self.key.group);
        }
        self.entry.flow = flow;
    }
}
