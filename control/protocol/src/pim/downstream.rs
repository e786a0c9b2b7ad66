//! The Downstream(S,G,I) state machine, which receives Prunes, Joins and Grafts (§4.4.2).

use std::time::Duration;

use roamcast_wire::pim::FOREVER;

use super::entry::{Downstream, Tree};
use super::types::TreeTimer;
use crate::InterfaceId;
use crate::time::seconds;

impl Tree<'_> {
    pub fn receive_prune(&mut self, id: InterfaceId, asked: u16) {
        match self.entry.downstream.get_mut(&id) {
            None => {
                self.entry.downstream.insert(id, Downstream::PrunePending { holdtime: asked });
                if self.router.neighbour_count(id) > 1 {
                    self.set(TreeTimer::PrunePending(id), self.router.join_prune_override_interval(id));
                } else {
                    self.prune(id);
                }
            }
            Some(Downstream::PrunePending { holdtime }) => *holdtime = asked.max(*holdtime),
            Some(Downstream::Pruned { holdtime }) => {
                *holdtime = asked.max(*holdtime);
                if asked == FOREVER || self.time_left(TreeTimer::Prune(id)).is_some_and(|left| left < seconds(asked)) {
                    self.hold(id, asked, Duration::ZERO);
                }
            }
        }
    }

    /// Enters Pruned, once no Join has overridden the Prune.
    pub fn prune(&mut self, id: InterfaceId) {
        let Some(&Downstream::PrunePending { holdtime }) = self.entry.downstream.get(&id) else { return };
        self.entry.downstream.insert(id, Downstream::Pruned { holdtime });
        let shared = self.router.neighbour_count(id) > 1;
        // Subtract only a wait that took place, or flooding would resume while the Prune Limit Timer still runs.
        self.hold(id, holdtime, if shared { self.router.join_prune_override_interval(id) } else { Duration::ZERO });
        if shared && let Some(interface) = self.router.interfaces.get(&id) {
            // The PruneEcho gives a router whose Join was lost another chance.
            self.send_prune(id, interface.address, holdtime);
        }
    }

    /// Returns the interface to NoInfo.
    pub fn unprune(&mut self, id: InterfaceId) {
        self.entry.downstream.remove(&id);
        self.cancel(TreeTimer::PrunePending(id));
        self.cancel(TreeTimer::Prune(id));
    }

    /// The event "Send State Refresh(S,G) out I".
    pub fn renew_prune(&mut self, id: InterfaceId) {
        if let Some(&Downstream::Pruned { holdtime }) = self.entry.downstream.get(&id) {
            self.hold(id, holdtime, Duration::ZERO);
        }
    }

    pub fn is_pruned(&self, id: InterfaceId) -> bool {
        matches!(self.entry.downstream.get(&id), Some(Downstream::Pruned { .. }))
    }

    fn hold(&mut self, id: InterfaceId, holdtime: u16, spent: Duration) {
        match holdtime {
            FOREVER => self.cancel(TreeTimer::Prune(id)),
            _ => self.set(TreeTimer::Prune(id), seconds(holdtime).saturating_sub(spent)),
        }
    }
}
