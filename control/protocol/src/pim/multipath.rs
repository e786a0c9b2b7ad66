//! Which of a source's equal-cost routes an entry takes as its reverse path.
//!
//! The kernel's choice among them is a hash, and says nothing of which one brings the stream. So an entry keeps a route
//! that delivers, and otherwise prefers one whose next hop is a PIM neighbour, to which it can graft.

use std::net::IpAddr;
use std::time::Duration;

use super::entry::{Tree, Upstream};
use super::types::TreeTimer;
use crate::{InterfaceId, Route};

/// How long the route in use may be silent once another brings the stream. Its own samples come once a second.
const SILENCE: Duration = Duration::from_millis(1500);

impl Tree<'_> {
    pub fn set_routes(&mut self, routes: &[Route]) {
        self.entry.multipath.routes = routes.to_vec();
        let same_way = |old: Route| {
            routes.iter().find(|route| (route.interface, route.next_hop) == (old.interface, old.next_hop)).copied()
        };
        self.entry.multipath.standby = self.entry.multipath.standby.and_then(same_way);
        match self.entry.route.and_then(same_way) {
            Some(kept) => self.reroute(Some(kept)),
            None => self.take_route(self.best_route()),
        }
    }

    /// Leaves a route without a PIM neighbour for one with, unless the former is known to deliver.
    pub fn prefer_neighbour(&mut self) {
        if !self.entry.multipath.has_delivered
            && !self.entry.route.is_some_and(|route| self.has_neighbour(&route))
            && let Some(best) = self.best_route().filter(|best| self.has_neighbour(best))
        {
            self.take_route(Some(best));
        }
    }

    /// What a next hop has delivered counts no longer once it is gone.
    pub fn forget_next_hop(&mut self, id: InterfaceId, neighbour: IpAddr) {
        if self.is_rpf_neighbour(id, neighbour) {
            self.entry.multipath.has_delivered = false;
        }
        self.prefer_neighbour();
    }

    /// A datagram has come on an interface, from the neighbour `from` if from any.
    pub fn note_arrival(&mut self, id: InterfaceId, from: Option<IpAddr>) {
        let Some(current) = self.entry.route else { return };
        let on_interface =
            || [&current].into_iter().chain(&self.entry.multipath.routes).filter(|way| way.interface == id);
        let by_sender = on_interface().find(|route| from.is_some() && self.neighbour_of(route) == from);
        let Some(&route) = by_sender.or_else(|| on_interface().next()) else { return };
        if route == current {
            self.entry.multipath.has_delivered = true;
            self.cancel(TreeTimer::RouteSilence);
        } else if self.entry.upstream == Upstream::Pruned && self.has_neighbour(&current) {
            // The route in use is silent because it was asked to be.
        } else if !self.entry.multipath.has_delivered || self.has_neighbour(&route) && !self.has_neighbour(&current) {
            self.take_route(Some(route));
            self.entry.multipath.has_delivered = true;
        } else if !self.is_running(TreeTimer::RouteSilence) {
            self.entry.multipath.standby = Some(route);
            self.set(TreeTimer::RouteSilence, SILENCE);
        }
    }

    pub fn leave_silent_route(&mut self) {
        if let Some(standby) = self.entry.multipath.standby {
            self.take_route(Some(standby));
            self.entry.multipath.has_delivered = true;
        }
    }

    fn take_route(&mut self, route: Option<Route>) {
        self.entry.multipath.has_delivered = false;
        self.entry.multipath.standby = None;
        self.cancel(TreeTimer::RouteSilence);
        self.reroute(route);
    }

    /// The highest address settles a tie, so that the routers of a link agree.
    fn best_route(&self) -> Option<Route> {
        self.entry.multipath.routes.iter().copied().max_by_key(|route| (self.has_neighbour(route), route.next_hop))
    }

    fn has_neighbour(&self, route: &Route) -> bool {
        self.neighbour_of(route).is_some()
    }

    fn neighbour_of(&self, route: &Route) -> Option<IpAddr> {
        self.router.interfaces.get(&route.interface)?.neighbour(route.next_hop?)
    }
}
