//! The Upstream(S,G) state machine, which sends Prunes, Joins and Grafts (§4.4.1).

use std::net::IpAddr;

use roamcast_wire::pim::{GroupSet, JoinPrune, Message};

use super::config::holdtime;
use super::entry::{Tree, Upstream};
use super::types::{Timer, TreeTimer};
use crate::InterfaceId;

impl Tree<'_> {
    /// An unwanted entry starts in Pruned with no limit running: it prunes once data comes, and grafts once wanted.
    pub fn start_upstream(&mut self) {
        self.entry.rpf_neighbour = self.find_rpf_neighbour();
        self.enter(if self.is_wanted() { Upstream::Forwarding } else { Upstream::Pruned });
    }

    /// The events "olist(S,G) becomes NULL or non-NULL", "RPF'(S) changes" and "S becomes directly connected".
    pub fn review_upstream(&mut self) {
        let neighbour = self.find_rpf_neighbour();
        let moved = std::mem::replace(&mut self.entry.rpf_neighbour, neighbour) != neighbour;
        if self.is_directly_connected() {
            // Also from Pruned, which no transition would leave while there is nobody to graft to.
            return self.enter(Upstream::Forwarding);
        }
        match (self.entry.upstream, self.is_wanted(), moved) {
            (_, true, true) | (Upstream::Pruned, true, false) => self.graft(self.router.config.graft_retries),
            (_, false, true) => {
                self.enter(Upstream::Pruned);
                self.lift_prune_limit();
            }
            (Upstream::Forwarding | Upstream::AckPending { .. }, false, false) => {
                self.enter(Upstream::Pruned);
                self.prune_again();
            }
            (Upstream::Pruned, false, false) | (Upstream::Forwarding | Upstream::AckPending { .. }, true, false) => {}
        }
    }

    /// Prunes again when the upstream neighbour is forwarding although the state is Pruned.
    pub fn prune_again(&mut self) {
        if self.entry.upstream == Upstream::Pruned
            && !self.is_running(TreeTimer::PruneLimit)
            && let Some((id, neighbour)) = self.entry.rpf_neighbour
        {
            self.send_prune(id, neighbour, holdtime(self.router.config.prune_holdtime));
            self.set(TreeTimer::PruneLimit, self.router.config.prune_holdtime);
        }
    }

    /// The entry stays for as long as the limit would have kept it, since the Prune upstream may still need a Graft.
    pub fn lift_prune_limit(&mut self) {
        if let Some(left) = self.time_left(TreeTimer::PruneLimit) {
            self.cancel(TreeTimer::PruneLimit);
            self.set(TreeTimer::SourceActive, left.max(self.time_left(TreeTimer::SourceActive).unwrap_or_default()));
        }
    }

    /// A State Refresh from `RPF'(S)`.
    pub fn receive_prune_indicator(&mut self, pruned: bool) {
        match (self.entry.upstream, pruned) {
            (Upstream::Forwarding | Upstream::AckPending { .. }, true) => self.schedule_override(),
            (Upstream::Forwarding | Upstream::AckPending { .. }, false) => self.graft_succeeded(),
            (Upstream::Pruned, true) => self.set(TreeTimer::PruneLimit, self.router.config.prune_holdtime),
            (Upstream::Pruned, false) => self.prune_again(),
        }
    }

    pub fn schedule_override(&mut self) {
        if self.entry.upstream != Upstream::Pruned
            && !self.is_running(TreeTimer::Override)
            && let Some((id, _)) = self.entry.rpf_neighbour
        {
            let at = self.cx.after_about(self.router.override_interval(id), 0.0, 1.0);
            self.router.timers.set(Timer::Tree(self.key, TreeTimer::Override), at);
        }
    }

    pub fn send_override(&mut self) {
        let Some((id, neighbour)) = self.entry.rpf_neighbour else { return };
        let join = self.join(neighbour, holdtime(self.router.config.prune_holdtime));
        self.router.send(id, None, Message::JoinPrune(join));
    }

    pub fn graft_succeeded(&mut self) {
        if let Upstream::AckPending { .. } = self.entry.upstream {
            self.enter(Upstream::Forwarding);
        }
    }

    pub fn retry_graft(&mut self) {
        match self.entry.upstream {
            Upstream::AckPending { retries_left: 0 } => self.enter(Upstream::Forwarding),
            Upstream::AckPending { retries_left } => self.graft(retries_left - 1),
            Upstream::Forwarding | Upstream::Pruned => {}
        }
    }

    fn graft(&mut self, retries_left: u32) {
        let with_mac = |(id, address)| Some((id, address, self.router.interfaces.get(&id)?.mac_of(address)?));
        let Some((id, neighbour, mac)) = self.entry.rpf_neighbour.and_then(with_mac) else {
            // The next hop's first Hello will be a change of RPF'(S), and bring the Graft.
            return self.enter(Upstream::Forwarding);
        };
        self.enter(Upstream::AckPending { retries_left });
        self.router.send(id, Some((neighbour, mac)), Message::Graft(self.join(neighbour, 0)));
        self.set(TreeTimer::GraftRetry, self.router.config.graft_retry);
    }

    /// Changes state, and stops the timers that the new one has no use for.
    fn enter(&mut self, state: Upstream) {
        self.entry.upstream = state;
        self.cancel(TreeTimer::GraftRetry);
        match state {
            Upstream::Pruned => self.cancel(TreeTimer::Override),
            Upstream::Forwarding | Upstream::AckPending { .. } => self.lift_prune_limit(),
        }
    }

    /// `RPF'(S)` (§4.1.3), if it is a PIM neighbour.
    fn find_rpf_neighbour(&self) -> Option<(InterfaceId, IpAddr)> {
        let route = self.entry.route?;
        let next_hop = route.next_hop?;
        let interface = self.router.interfaces.get(&route.interface)?;
        let address = self.lost_to(route.interface).map_or(next_hop, |winner| winner.address);
        Some((route.interface, interface.neighbour(address)?))
    }

    fn join(&self, upstream_neighbour: IpAddr, holdtime: u16) -> JoinPrune {
        let groups = vec![GroupSet { group: self.key.group, joined: vec![self.key.source], pruned: vec![] }];
        JoinPrune { upstream_neighbour, holdtime, groups }
    }
}
