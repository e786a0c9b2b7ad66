//! One link that the agent is the router of, and its timers.

use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::Message;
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
        self.querier.start(now);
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

    /// Stops at once what no listener of the group wants any more, after one has left.
    pub(super) fn prune(&mut self, now: Time, group: IpAddr) {
        if let SourceFilter::Include(sources) = self.tracking.of(group).map(|(_, filter)| filter).collect() {
            self.querier.keep_only(now, group, &sources);
        }
    }

    /// Ends the memberships of a host that has left the link.
    pub(super) fn see_off(&mut self, now: Time, groups: &mut Groups, id: InterfaceId, mac: Mac) {
        for (group, filter) in self.tracking.remove(|(_, own, _)| *own == mac) {
            if self.tracking.of(group).next().is_none() {
                groups.note_departure(group, id, &filter);
            }
            self.querier.verify(now, group, None);
            self.prune(now, group);
        }
    }

    /// Hands the changes of the link's members, and of its single listeners, to the groups.
    fn settle(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups, id: InterfaceId) {
        while let Some(((group, mac, _), filter)) = self.tracking.pop_silent(cx.time()) {
            // A host that has sent no leave is taken to have moved.
            if mac != ANONYMOUS && self.tracking.of(group).next().is_none() {
                groups.note_departure(group, id, &filter);
            }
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
            let new = listeners.map(|((_, mac, _), filter)| (group, Interest::Listener(id, *mac), filter.clone()));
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
        ])
    }
}

fn is_ipv6_pim_router(config: &AgentConfig) -> bool {
    config.pim.is_some() && config.family() == Family::V6
}
