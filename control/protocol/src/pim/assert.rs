//! The Assert state machine, which leaves a link with one forwarder (§4.6).

use std::cmp::Reverse;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::pim::{Assert, Message, Metric};

use super::config::holdtime;
use super::entry::{AssertState, Claim, Tree};
use super::types::TreeTimer;
use crate::InterfaceId;

impl Claim {
    fn beats(self, other: Self) -> bool {
        (self.metric, Reverse(self.address)) < (other.metric, Reverse(other.address))
    }
}

impl Tree<'_> {
    /// Another router has forwarded onto a downstream interface.
    pub fn receive_downstream_datagram(&mut self, id: InterfaceId) {
        if self.could_assert(id) && self.lost_to(id).is_none() {
            self.win(id);
        }
    }

    /// An Assert or State Refresh, which if it wins does so for `lasts` (§4.6.4).
    pub fn receive_claim(&mut self, id: InterfaceId, claim: Claim, lasts: Duration) {
        let preferred = self.yields_to(id, claim);
        match self.lost_to(id) {
            None if preferred => self.lose(id, claim, lasts),
            None if self.could_assert(id) => self.win(id),
            None => {}
            Some(winner) if winner.address == claim.address && !preferred => self.forget_assert(id),
            Some(winner) if winner.address == claim.address || claim.beats(winner) => self.lose(id, claim, lasts),
            Some(_) => {}
        }
    }

    /// Answers a Prune, Join or Graft that was sent to the assert loser: its sender missed the assert (§4.6.4.3).
    pub fn correct_sender(&mut self, id: InterfaceId) {
        if self.lost_to(id).is_some() {
            self.send_assert(id, self.own_metric(id));
        }
    }

    /// The event "Send State Refresh".
    pub fn renew_win(&mut self, id: InterfaceId, lasts: Duration) {
        if self.entry.asserts.get(&id) == Some(&AssertState::Winner) {
            self.set(TreeTimer::Assert(id), lasts);
        }
    }

    /// Reviews the asserts after a route change, which may make this router better than a winner, or unable to win.
    pub fn review_asserts(&mut self) {
        for (id, state) in self.entry.asserts.clone() {
            match state {
                AssertState::Winner if !self.could_assert(id) => self.cancel_assert(id),
                AssertState::Loser { winner } if !self.yields_to(id, winner) => self.forget_assert(id),
                AssertState::Winner | AssertState::Loser { .. } => {}
            }
        }
    }

    pub fn cancel_asserts(&mut self) {
        for (id, state) in self.entry.asserts.clone() {
            if state == AssertState::Winner {
                self.cancel_assert(id);
            }
        }
    }

    /// Back to NoInfo, with an AssertCancel if this router had won (§4.6.2).
    pub fn cancel_assert(&mut self, id: InterfaceId) {
        if self.entry.asserts.get(&id) == Some(&AssertState::Winner) {
            self.send_assert(id, Metric::INFINITE);
        }
        self.forget_assert(id);
    }

    pub fn forget_winner(&mut self, id: InterfaceId, address: IpAddr) {
        if self.lost_to(id).is_some_and(|winner| winner.address == address) {
            self.forget_assert(id);
        }
    }

    pub fn forget_assert(&mut self, id: InterfaceId) {
        self.entry.asserts.remove(&id);
        self.cancel(TreeTimer::Assert(id));
    }

    /// `CouldAssert(S,G,I)`, which here also requires a route.
    pub fn could_assert(&self, id: InterfaceId) -> bool {
        self.rpf_interface().is_some_and(|rpf| rpf != id)
    }

    /// `lost_assert(S,G,I)` (§4.6.3).
    pub fn lost_assert(&self, id: InterfaceId) -> bool {
        self.could_assert(id) && self.lost_to(id).is_some()
    }

    pub fn lost_to(&self, id: InterfaceId) -> Option<Claim> {
        match self.entry.asserts.get(&id)? {
            AssertState::Winner => None,
            AssertState::Loser { winner } => Some(*winner),
        }
    }

    /// `my_assert_metric(S,G,I)`. A real route's metric is capped so that it never reads as an AssertCancel.
    pub fn own_metric(&self, id: InterfaceId) -> Metric {
        self.entry.route.filter(|_| self.could_assert(id)).map_or(Metric::INFINITE, |route| Metric {
            preference: route.preference.min(Metric::INFINITE.preference - 1),
            metric: route.metric,
        })
    }

    fn yields_to(&self, id: InterfaceId, claim: Claim) -> bool {
        let Some(interface) = self.router.interfaces.get(&id) else { return false };
        claim.metric != Metric::INFINITE
            && claim.beats(Claim { metric: self.own_metric(id), address: interface.address })
    }

    fn win(&mut self, id: InterfaceId) {
        self.entry.asserts.insert(id, AssertState::Winner);
        self.set(TreeTimer::Assert(id), self.router.config.assert_time);
        self.send_assert(id, self.own_metric(id));
    }

    fn lose(&mut self, id: InterfaceId, winner: Claim, lasts: Duration) {
        let is_new = self.lost_to(id).is_none_or(|old| old.address != winner.address);
        self.entry.asserts.insert(id, AssertState::Loser { winner });
        self.set(TreeTimer::Assert(id), lasts);
        if is_new && self.could_assert(id) {
            self.send_prune(id, winner.address, holdtime(lasts));
        }
    }

    fn send_assert(&mut self, id: InterfaceId, metric: Metric) {
        self.router.send(id, None, Message::Assert(Assert { group: self.key.group, source: self.key.source, metric }));
    }
}
