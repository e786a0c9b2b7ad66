//! One link that the agent is the router of, and its timers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::{Message, Record, RecordKind, Version};
use roamcast_wire::{Family, Mac, SourceFilter, ip, pim};

use super::advertiser::Advertiser;
use super::arrivals::{self, Arrivals};
use super::mrd::MrdAdvertiser;
use super::off_link::OffLinkHosts;
use super::other_routers::OtherRouters;
use super::solicited_nodes::SolicitedNodes;
use super::tracking::Tracking;
use crate::agent::multicast::{ANONYMOUS, Groups, Interest, Interests};
use crate::config::{AgentConfig, LinkRoles};
use crate::context::Context;
use crate::membership::Querier;
use crate::stored::Key;
use crate::time::earliest;
use crate::{InterfaceId, InterfaceState, Time};

pub(crate) struct Link {
    pub roles: LinkRoles,
    /// The last known state, so that a link which is down keeps its prefixes.
    pub(super) state: InterfaceState,
    /// False also while the link has no address.
    pub(super) is_up: bool,
    pub advertiser: Advertiser,
    pub(super) querier: Querier,
    /// As of the last poll, another router is the querier.
    pub defers: bool,
    /// The sender of the last query that won the election.
    pub(super) other_querier: Option<(Mac, IpAddr)>,
    pub(super) solicited_nodes: SolicitedNodes,
    mrd: MrdAdvertiser,
    pub(super) other_routers: OtherRouters,
    pub(super) off_link: OffLinkHosts,
    pub(super) arrivals: Arrivals,
    pub(super) tracking: Tracking,
    /// If the link sends a copy to each listener, the interests that name them, by group.
    copies: BTreeMap<IpAddr, Interests>,
    /// As of the last poll, the link sends no such copies, since another router would not see them and forward too.
    is_shared: bool,
}

impl Link {
    pub(super) fn new(config: &AgentConfig, id: InterfaceId, roles: LinkRoles) -> Self {
        let serves_unelected = config.pim.is_some() || !config.membership.only_querier_forwards;
        Self {
            roles,
            state: InterfaceState::default(),
            is_up: false,
            advertiser: Advertiser::new(id, roles),
            querier: Querier::new(config.membership).serving_unelected(serves_unelected),
            defers: false,
            other_querier: None,
            solicited_nodes: SolicitedNodes::default(),
            mrd: MrdAdvertiser::default(),
            other_routers: OtherRouters::default(),
            off_link: OffLinkHosts::default(),
            arrivals: Arrivals::default(),
            tracking: Tracking::default(),
            copies: BTreeMap::new(),
            is_shared: false,
        }
    }

    pub fn mac(&self) -> Mac {
        self.state.mac
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.state.link_address()
    }

    /// Whether a host or a router on this link could send IGMP, MLD or PIM from the address.
    pub fn is_neighbour(&self, address: IpAddr) -> bool {
        if address.is_ipv4() { self.state.is_on_link(address) } else { ip::is_link_local(address) }
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.state.addresses.iter().any(|own| own.addr() == address)
    }

    pub(super) fn own_addresses(&self) -> Option<(Mac, IpAddr)> {
        self.address().filter(|_| self.is_up).map(|own| (self.state.mac, own))
    }

    /// The link has come up, or its state has changed.
    pub(super) fn start(&mut self, now: Time, config: &AgentConfig, state: InterfaceState) {
        self.advertiser.start(now, config.family(), &self.state, &state);
        self.state = state;
        self.is_up = true;
        self.querier.start_on_link(now);
        self.mrd = MrdAdvertiser::default();
        if is_ipv6_pim_router(config) {
            // For the switches that do not support MRD.
            self.solicited_nodes.reporter.set(now, pim::all_routers(config.address), SourceFilter::ANY);
        }
        self.solicited_nodes.reporter.restart(now);
    }

    pub(super) fn stop(&mut self) {
        self.is_up = false;
        self.advertiser.stop();
    }

    /// Tracks the sender of a record that the querier has taken in. Returns false if there is no room for it.
    pub(super) fn track(
        &mut self,
        now: Time,
        config: &AgentConfig,
        sender @ (mac, _): (Mac, IpAddr),
        version: Version,
        record: &Record,
    ) -> bool {
        if !self.querier.has(record.group) {
            return true;
        }
        let until = now + self.querier.membership_interval();
        if mac == ANONYMOUS {
            // Restored members are known one by one once they have answered the queries of the start.
            let known = if self.querier.is_elected() { now + self.querier.startup_time() } else { until };
            self.tracking.note_anonymous(record.group, known);
            return true;
        }
        let fits = self.tracking.receive(sender, record, until, config.limits.listeners);
        // The report of an older host speaks for the others that hear it.
        if !fits || version != Version::V3 && record.joins() {
            self.tracking.note_anonymous(record.group, until);
        }
        if matches!(record.kind, RecordKind::ToInclude | RecordKind::Block) {
            self.prune(now, record.group);
        }
        fits
    }

    /// Stops at once what no listener of the group wants any more, after one has left.
    fn prune(&mut self, now: Time, group: IpAddr) {
        if let SourceFilter::Include(sources) = self.tracking.of(group).map(|(_, filter)| filter).collect() {
            self.querier.keep_only(now, group, &sources);
        }
    }

    /// Ends the memberships of a host that has left the link.
    pub(super) fn see_off(&mut self, now: Time, groups: &mut Groups, id: InterfaceId, mac: Mac) {
        for (group, filter) in self.tracking.remove(|(_, own, _)| *own == mac) {
            let others = self.tracking.known(group);
            if others.is_none() {
                groups.note_departure(group, id, &filter);
            }
            // A query would put the others at the risk of missing it.
            if !others.covers(&filter) {
                self.querier.verify(now, group, None);
                self.prune(now, group);
            }
        }
    }

    /// Hands the changes of the link's members, and of its single listeners, to the groups.
    fn settle(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups, id: InterfaceId) {
        while let Some(((group, mac, _), filter)) = self.tracking.pop_silent(cx.time()) {
            if mac != ANONYMOUS && self.tracking.known(group).is_none() {
                // A host that has sent no leave is taken to have moved.
                groups.note_departure(group, id, &filter);
            } else if self.tracking.of(group).next().is_none() && self.querier.has(group) {
                // No restored member has answered, and they count for as long as the querier has them.
                self.tracking.note_anonymous(group, cx.after(self.querier.membership_interval()));
            }
        }
        let is_shared = config.unicast.contains_key(&id) && cx.time() < self.other_routers.present_until;
        if std::mem::replace(&mut self.is_shared, is_shared) != is_shared {
            self.tracking.change_all();
        }
        for (group, filter) in self.querier.changes() {
            if !self.querier.has(group) {
                self.tracking.clear(group);
            }
            groups.set_members(cx, id, group, filter);
        }
        for group in std::mem::take(&mut self.tracking.changed).into_iter().filter(|_| config.unicast.contains_key(&id))
        {
            let listeners = self.tracking.of(group);
            let listener = |mac: Mac| Interest::Listener(id, if is_shared { ANONYMOUS } else { mac });
            let new = listeners.map(|((_, mac, _), filter)| (group, listener(*mac), filter.clone()));
            let mut held = self.copies.remove(&group).unwrap_or_default();
            groups.replace(&mut held, new.collect());
            self.copies.extend((!held.is_empty()).then_some((group, held)));
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups, id: InterfaceId) {
        self.advertiser.poll(cx, config, &self.state);
        self.off_link.poll(cx);
        let queries = self.querier.poll(cx.time());
        if std::mem::replace(&mut self.defers, !self.querier.is_elected()) != self.defers {
            cx.touch(Key::Election(id));
        }
        self.mrd.set_needed(cx.time(), self.is_up && (self.defers || is_ipv6_pim_router(config)));
        let mrd = self.mrd.poll(cx, &config.membership);
        // A snooping switch expects an answer to this agent's own queries too.
        queries.iter().for_each(|query| self.solicited_nodes.reporter.receive(cx, query));
        let messages = queries.into_iter().map(Message::Query).chain(self.solicited_nodes.reporter.poll(cx));
        if let Some((mac, own)) = self.own_addresses() {
            let mrd = mrd.map(|message| Packet::multicast_router(own, message));
            for packet in mrd.into_iter().chain(messages.map(|message| Packet::membership(own, message))) {
                cx.send_frame(id, Frame::multicast(mac, packet));
            }
        }
        while let Some(host) = self.arrivals.pop_due(cx.time()) {
            let Some((mac, own)) = self.own_addresses() else { continue };
            let query = Message::Query(self.querier.query(None, arrivals::RESPONSE_TIME));
            cx.send_frame(id, Frame::unicast(mac, host, Packet::membership(own, query)));
        }
        self.settle(cx, config, groups, id);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest([
            self.advertiser.deadline(),
            self.querier.deadline(),
            self.solicited_nodes.reporter.deadline(),
            self.mrd.deadline(),
            self.off_link.deadline(),
            self.arrivals.deadline(),
            self.tracking.deadline(),
            self.is_shared.then_some(self.other_routers.present_until),
        ])
    }
}

fn is_ipv6_pim_router(config: &AgentConfig) -> bool {
    config.pim.is_some() && config.family() == Family::V6
}
