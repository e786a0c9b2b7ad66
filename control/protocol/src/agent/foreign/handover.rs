//! The groups of visitors that use only standard Mobile IP, under `locality`.
//!
//! Such a node names no groups in its registration, and reports none after a move until it is asked. So each agent
//! snoops its IGMP, and hands the groups over to the next agent.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::SourceFilter;
use roamcast_wire::membership::Message;
use roamcast_wire::peer::HANDED_SOURCES;

use crate::agent::multicast::{ANONYMOUS, Interest, Interests};
use crate::agent::shared::Shared;
use crate::config::Strategy;
use crate::membership::{Querier, report};
use crate::time::Timers;
use crate::{InterfaceId, Time};

#[derive(Default)]
pub(crate) struct SnoopedGroups {
    nodes: BTreeMap<IpAddr, Member>,
    timers: Timers<IpAddr>,
}

/// One of a node's groups, as its previous agent hands it over.
pub(crate) struct HandedGroup {
    pub group: IpAddr,
    pub filter: SourceFilter,
    pub forwarder: IpAddr,
}

struct Member {
    link: InterfaceId,
    /// This querier only listens. The node answers the queries of the link's querier.
    querier: Querier,
    interests: Interests,
}

impl SnoopedGroups {
    pub fn receive_report(&mut self, shared: &mut Shared, node: IpAddr, link: InterfaceId, message: Message) {
        let Shared { cx, config, groups, .. } = shared;
        if !config.uses(Strategy::Locality) {
            return;
        }
        let new = || Member { link, querier: Querier::new(config.membership), interests: Interests::new() };
        let member = self.nodes.entry(node).or_insert_with(new);
        member.link = link;
        // The link's querier got the report first, and has reserved the group or counted its refusal.
        let is_kept = |group: IpAddr| {
            groups.contains(group) && !config.is_scoped(group) && config.strategy_of(group) == Strategy::Locality
        };
        member.querier.receive(cx.time(), config.address, node, message, is_kept);
        self.settle(shared, node);
    }

    /// Acts as if the node had reported a group that its last agent hands over.
    pub fn take_over(&mut self, shared: &mut Shared, node: IpAddr, link: InterfaceId, handed: &HandedGroup) {
        let &HandedGroup { group, ref filter, forwarder } = handed;
        let report = report([(group, filter.clone())].into());
        let Shared { cx, config, links, groups, .. } = shared;
        links.accept_membership(cx, config, groups, link, (ANONYMOUS, config.family().unspecified()), report.clone());
        self.receive_report(shared, node, link, report);
        if let Some(member) = self.nodes.get(&node) {
            shared.offer_forwarders(
                node,
                &member.interests,
                |named| (named == group).then_some(forwarder),
                shared.config.address,
                shared.config.mma.selection,
            );
        }
    }

    /// The node has left, for the agent `to` if that is known. Returns the groups that it had.
    pub fn hand_over(&mut self, shared: &mut Shared, node: IpAddr, to: Option<IpAddr>) -> Vec<IpAddr> {
        let Some(mut member) = self.nodes.remove(&node) else { return Vec::new() };
        self.timers.cancel(node);
        let Shared { config, groups, peers, .. } = shared;
        let next = to.filter(|to| *to != config.address && config.peer(*to).is_some() && peers.has_room(config, *to));
        // A longer list of sources waits for the node's answer to a query.
        for (group, _, filter) in
            member.interests.iter().filter(|(.., filter)| filter.sources().len() <= HANDED_SOURCES)
        {
            if let (Some(next), Some(forwarder)) = (next, groups.forwarder(*group)) {
                peers.hand_over(next, node, *group, filter.clone(), forwarder);
            }
        }
        let had = member.interests.iter().map(|(group, ..)| *group).collect();
        groups.depart(&mut member.interests);
        had
    }

    pub fn poll(&mut self, shared: &mut Shared) {
        while let Some(node) = self.timers.pop_due(shared.cx.time()) {
            self.settle(shared, node);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    fn settle(&mut self, shared: &mut Shared, node: IpAddr) {
        let Some(Member { link, querier, interests }) = self.nodes.get_mut(&node) else { return };
        querier.poll(shared.cx.time());
        querier.changes();
        let interest = Interest::Visitor { link: *link, joins: true };
        let groups = querier.memberships().into_iter().filter(|(_, filter)| !filter.is_none());
        shared.groups.replace(interests, groups.map(|(group, filter)| (group, interest.clone(), filter)).collect());
        match querier.deadline() {
            Some(deadline) => self.timers.set(node, deadline),
            None => self.timers.cancel(node),
        }
    }
}
