//! Gratuitous ARP and unsolicited neighbour advertisements, which tell a home link where a node's address is.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use roamcast_wire::Mac;
use roamcast_wire::link::Frame;

use crate::agent::shared::Shared;
use crate::time::{Timers, earliest};
use crate::{InterfaceId, Time};

const REPETITIONS: u8 = 3;
const INTERVAL: Duration = Duration::from_millis(200);
/// When all nodes are announced, this many begin in each step: 20,000 a second.
const NODES_PER_STEP: usize = 200;
const STEP: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Announcements {
    /// Those still to send: the link, the address's owner, and how many.
    pending: BTreeMap<IpAddr, (InterfaceId, Option<Mac>, u8)>,
    timers: Timers<IpAddr>,
    /// While all nodes are announced: when the next step is due, and its first node.
    next_step: Option<(Time, IpAddr)>,
}

impl Announcements {
    /// Says that the address is at `owner`, or with `None` at this agent.
    pub fn start(&mut self, now: Time, node: IpAddr, link: InterfaceId, owner: Option<Mac>) {
        self.pending.insert(node, (link, owner, REPETITIONS));
        self.timers.set(node, now);
    }

    /// Announces every node from this one on.
    pub fn start_all(&mut self, now: Time, first: IpAddr) {
        self.next_step = Some((now, first));
    }

    pub fn cancel(&mut self, node: IpAddr) {
        self.pending.remove(&node);
        self.timers.cancel(node);
    }

    /// `nodes_from` gives the nodes from an address on, each with the link on which it is intercepted.
    pub fn poll<Nodes>(&mut self, shared: &mut Shared, nodes_from: impl FnOnce(IpAddr) -> Nodes)
    where
        Nodes: Iterator<Item = (IpAddr, Option<InterfaceId>)>,
    {
        let now = shared.cx.time();
        if let Some((_, first)) = self.next_step.take_if(|(due, _)| *due <= now) {
            let mut nodes = nodes_from(first);
            for (node, link) in nodes.by_ref().take(NODES_PER_STEP) {
                link.into_iter().for_each(|link| self.start(now, node, link, None));
            }
            self.next_step = nodes.next().map(|(node, _)| (now + STEP, node));
        }
        while let Some(node) = self.timers.pop_due(now) {
            let Some((link, owner, left)) = self.pending.remove(&node) else { continue };
            if let Some(own) = shared.links.own_addresses(link) {
                shared.cx.send_frame(link, Frame::announcement(own, owner.unwrap_or(own.0), node));
            }
            if left > 1 {
                self.pending.insert(node, (link, owner, left - 1));
                self.timers.set(node, now + INTERVAL);
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.timers.next(), self.next_step.map(|(due, _)| due)])
    }
}
