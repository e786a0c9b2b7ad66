//! What the next poll yields, with each change and route query listed once.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::net::IpAddr;

use roamcast_wire::Mac;
use roamcast_wire::pim::Message;

use super::types::{Counts, Key, Output};
use crate::InterfaceId;

#[derive(Default)]
pub(super) struct Outbox {
    /// The interfaces on which nothing is sent.
    pub passive: BTreeSet<InterfaceId>,
    pub accepts: BTreeMap<Key, Option<InterfaceId>>,
    pub changed: BTreeSet<IpAddr>,
    pub questions: BTreeSet<IpAddr>,
    messages: Vec<Output>,
    pub sent: Counts,
}

impl Outbox {
    pub fn send(&mut self, interface: InterfaceId, from: IpAddr, to: Option<(IpAddr, Mac)>, message: Message) {
        if self.passive.contains(&interface) {
            return;
        }
        *self.sent.entry(message.kind()).or_default() += 1;
        self.messages.push(Output::Send { interface, from, to, message });
    }

    pub fn is_empty(&self) -> bool {
        self.accepts.is_empty() && self.changed.is_empty() && self.questions.is_empty() && self.messages.is_empty()
    }

    pub fn drain(&mut self) -> Vec<Output> {
        take(&mut self.accepts)
            .into_iter()
            .map(|(Key { group, source }, interface)| Output::Accept { source, group, interface })
            .chain(take(&mut self.changed).into_iter().map(Output::Changed))
            .chain(take(&mut self.messages))
            .chain(take(&mut self.questions).into_iter().map(Output::FindRoute))
            .collect()
    }
}
