//! An agent's interfaces: advertisements and membership on its links, and reports on its uplink.

mod advertiser;
mod arrivals;
mod downstream;
mod local_router;
mod mrd;
mod off_link;
mod other_routers;
mod solicited_nodes;
mod tracking;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::discovery::Advertisement;
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::Message;
use roamcast_wire::{Family, Mac};

use self::downstream::Link;
use self::other_routers::Yielding;
use super::multicast::Groups;
use crate::config::{AgentConfig, LinkRoles};
use crate::context::Context;
use crate::membership::records;
use crate::stored::Key;
use crate::time::earliest;
use crate::view::{Listener, Warning};
use crate::{InterfaceId, InterfaceState, Presence, Rejection, Time};

pub(crate) struct Links {
    /// A proxy's uplinks that are up.
    uplinks: BTreeMap<InterfaceId, InterfaceState>,
    links: BTreeMap<InterfaceId, Link>,
}

impl Links {
    pub fn new(config: &AgentConfig) -> Self {
        let link = |(id, roles): (InterfaceId, LinkRoles)| (id, Link::new(config, id, roles));
        // Under PIM the uplink is a link like the others.
        let uplink = config.pim.map(|_| (InterfaceId::UPLINK, LinkRoles { home: false, foreign: false }));
        let links = (1..).map(InterfaceId).zip(config.links.iter().copied()).chain(uplink).map(link).collect();
        Self { uplinks: BTreeMap::new(), links }
    }

    pub fn get(&self, id: InterfaceId) -> Option<&Link> {
        self.links.get(&id)
    }

    pub fn get_mut(&mut self, id: InterfaceId) -> Option<&mut Link> {
        self.links.get_mut(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = InterfaceId> {
        self.links.keys().copied()
    }

    /// The addresses that this agent sends from on a link that is up.
    pub fn own_addresses(&self, id: InterfaceId) -> Option<(Mac, IpAddr)> {
        self.get(id)?.own_addresses()
    }

    /// Notes on which link, if any, this agent answers for an IPv6 node.
    pub fn set_proxied(&mut self, now: Time, node: IpAddr, on: Option<InterfaceId>) {
        self.links.iter_mut().for_each(|(id, link)| link.solicited_nodes.set(now, node, on == Some(*id)));
    }

    /// The link whose prefix holds an address, and that prefix.
    pub fn find(&self, address: IpAddr) -> Option<(InterfaceId, IpNet)> {
        self.links
            .iter()
            .find_map(|(id, link)| Some((*id, link.state.prefixes().find(|prefix| prefix.contains(&address))?)))
    }

    /// Returns whether a link's prefixes have changed.
    pub fn set_state(
        &mut self,
        cx: &Context,
        config: &AgentConfig,
        groups: &mut Groups,
        id: InterfaceId,
        state: Option<InterfaceState>,
    ) -> bool {
        let mut is_renumbered = false;
        let state = state.filter(|state| !self.links.contains_key(&id) || state.link_address().is_some());
        match (self.links.get_mut(&id), state) {
            (None, state) => {
                groups.reporter(id).restart(cx.time());
                self.uplinks.remove(&id);
                self.uplinks.extend(state.map(|state| (id, state)));
            }
            (Some(link), Some(state)) => {
                is_renumbered = !link.state.prefixes().eq(state.prefixes());
                link.start(cx.time(), config, state);
            }
            (Some(link), None) => link.stop(),
        }
        is_renumbered
    }

    /// Shows a snooping switch the port that leads to this agent: by reports upstream, and on a link by queries too.
    pub fn rejoin(&mut self, now: Time, groups: &mut Groups, id: InterfaceId) {
        match self.links.get_mut(&id) {
            None => groups.reporter(id).repeat(now),
            Some(link) if link.is_up => {
                link.querier.start(now);
                link.solicited_nodes.reporter.repeat(now);
            }
            Some(_) => {}
        }
    }

    /// Starts the links that are up as if they had just come up, and returns their states.
    pub fn restart(&mut self, now: Time, config: &AgentConfig) -> Vec<(InterfaceId, InterfaceState)> {
        let restart = |(id, link): (&InterfaceId, &mut Link)| {
            let state = std::mem::take(&mut link.state);
            link.start(now, config, state.clone());
            (*id, state)
        };
        self.links.iter_mut().filter(|(_, link)| link.is_up).map(restart).collect()
    }

    /// Goes on where a predecessor has stopped.
    pub fn resume(&mut self, now: Time) {
        self.links.values_mut().for_each(|link| link.advertiser.resume(now));
    }

    pub fn answer(&mut self, cx: &mut Context, config: &AgentConfig, id: InterfaceId, mac: Mac, asker: IpAddr) {
        if let Some(link) = self.links.get_mut(&id) {
            link.advertiser.answer(cx, config, &link.state, (mac, asker));
        }
    }

    /// Tells one node, or all on the link, the forwarders of some groups.
    pub fn tell_forwarders(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        id: InterfaceId,
        to: Option<(Mac, IpAddr)>,
        forwarders: &[(IpAddr, IpAddr)],
    ) {
        if let Some(link) = self.links.get_mut(&id) {
            link.advertiser.tell_forwarders(cx, config, &link.state, to, forwarders);
        }
    }

    pub fn hear_local_router(&mut self, cx: &mut Context, id: InterfaceId, heard: Advertisement) {
        if let Some(link) = self.links.get_mut(&id).filter(|link| link.advertiser.is_active()) {
            link.advertiser.local_router.hear(cx.time(), heard);
            cx.touch(Key::LocalRouter(id));
        }
    }

    /// Of two agents that advertise, the one with the higher address yields. One that does not is unknown to the other.
    pub fn note_neighbour(&mut self, cx: &Context, id: InterfaceId, mac: Mac, address: IpAddr, heard: &Advertisement) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let has_precedence = !link.advertiser.is_active() || link.address().is_some_and(|own| own < address);
        link.other_routers.hear(cx.time(), mac, heard, has_precedence);
    }

    pub fn hear_multicast_router(&mut self, now: Time, id: InterfaceId, heard: roamcast_wire::mrd::Advertisement) {
        self.links.get_mut(&id).into_iter().for_each(|link| link.other_routers.hear_multicast_router(now, heard));
    }

    /// Whether this agent yields a group on a link to another forwarder. It does unless the other is known to yield.
    pub fn yields_to(&self, now: Time, id: InterfaceId, other: Mac) -> bool {
        self.get(id).is_some_and(|link| !link.other_routers.will_yield(now, other))
    }

    /// Notes that `other` forwards a group's source to a link. Returns until when to leave that to it, if at all.
    pub fn see_other_router(
        &mut self,
        now: Time,
        config: &AgentConfig,
        id: InterfaceId,
        other: Mac,
        flow: (IpAddr, IpAddr),
    ) -> Option<Time> {
        let link = self.links.get_mut(&id).filter(|link| !link.other_routers.will_yield(now, other))?;
        let is_elected = link.querier.is_elected();
        let is_querier = link.other_querier.is_some_and(|(mac, _)| mac == other);
        let has_precedence = !link.advertiser.is_active() && (is_elected || !is_querier && link.state.mac < other);
        let when = if has_precedence { Yielding::AfterGrace } else { Yielding::AtOnce };
        let silence = link.other_routers.see(now, flow, config.mom.native_timeout, when)?;
        // Should both have stopped after all, the querier resumes first.
        Some(now + if is_elected || has_precedence { silence } else { silence * 3 / 2 })
    }

    /// Takes in a plain host's or a router's message, if its source address is one that may send it.
    pub fn receive_membership(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        groups: &mut Groups,
        id: InterfaceId,
        (mac, from): (Mac, IpAddr),
        message: Message,
    ) {
        let Some(link) = self.links.get_mut(&id) else { return };
        // A host that has just come may answer from an address of its last link, or from none.
        let is_answer = !matches!(message, Message::Query(_)) && link.arrivals.note_report(cx.time(), mac, &message);
        // RFC 9776 §4.2.14 and §9.2, and RFC 9777 §5.2.14.
        if link.is_neighbour(from) || from.is_ipv4() && from.is_unspecified() {
            let wins = !from.is_unspecified() && link.address().is_some_and(|own| from < own);
            match message {
                Message::Query(_) if wins => link.other_querier = Some((mac, from)),
                // A router that has just started shows itself otherwise once it has heard the next query.
                Message::Query(_) if !from.is_unspecified() => {
                    link.other_routers.note_present(cx.after(config.membership.query_interval + Duration::from_secs(1)))
                }
                _ => {}
            }
            self.accept_membership(cx, config, groups, id, (mac, from), message);
        } else if is_answer {
            self.accept_membership(cx, config, groups, id, (mac, config.family().unspecified()), message);
        } else if let Some(group) = message.joined().find(|group| !config.is_scoped(*group) && !from.is_unspecified()) {
            link.off_link.refuse(cx, mac, from, group);
        }
    }

    /// Takes in a message whose sender is known to be on the link. `from` is unspecified if its address is not.
    pub fn accept_membership(
        &mut self,
        cx: &mut Context,
        config: &AgentConfig,
        groups: &mut Groups,
        id: InterfaceId,
        sender @ (_, from): (Mac, IpAddr),
        mut message: Message,
    ) {
        let Some(link) = self.links.get_mut(&id) else { return };
        let Some(own) = link.address() else { return };
        match &mut message {
            Message::Report(records) => records.retain(|record| !config.is_scoped(record.group)),
            Message::Join(_, group) | Message::Leave(group) if config.is_scoped(*group) => return,
            Message::Query(query) => link.solicited_nodes.reporter.receive(cx, query),
            _ => {}
        }
        let mut room = config.limits.groups.saturating_sub(link.querier.len());
        let has_room = |group| {
            room > 0 && groups.reserve_for_host(config, group) && {
                room -= 1;
                true
            }
        };
        let now = cx.time();
        let (version, records) = records(message.clone());
        let refused = link.querier.receive(now, own, from, message, has_room);
        let untracked = records.iter().filter(|record| !link.track(now, config, sender, version, record)).count();
        if untracked > 0 {
            cx.reject(Rejection::TableFull, format_args!("{from} is served, but not tracked; see limits.listeners"));
        }
        if refused > 0 {
            cx.reject(Rejection::TableFull, format_args!("{from} joins {refused} groups too many; see limits.groups"));
        }
    }

    /// A node has registered on a link. One that is `standard` has not named its groups, and is asked for them.
    pub fn admit_visitor(&mut self, now: Time, config: &AgentConfig, id: InterfaceId, mac: Mac, standard: bool) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.off_link.forget(mac);
        if standard {
            link.arrivals.admit(now, config.limits.listeners, mac);
        } else {
            link.arrivals.forget(mac);
        }
    }

    /// Forgets what a host has reported before it became a visitor, whose reports do not count.
    pub fn forget_listener(&mut self, id: InterfaceId, mac: Mac) {
        self.links.get_mut(&id).into_iter().for_each(|link| _ = link.tracking.remove(|(_, own, _)| *own == mac));
    }

    /// Takes in a sign that a plain host has come or gone.
    pub fn note_host(
        &mut self,
        now: Time,
        config: &AgentConfig,
        groups: &mut Groups,
        (id, mac): (InterfaceId, Mac),
        presence: Presence,
    ) {
        let Some(link) = self.links.get_mut(&id).filter(|link| mac.0[0] & 1 == 0 && mac != link.mac()) else { return };
        if link.arrivals.note(now, config.limits.listeners, mac, presence) {
            link.see_off(now, groups, id, mac);
        }
    }

    /// Leaves a link to another querier, as a predecessor did.
    pub fn defer(&mut self, now: Time, id: InterfaceId) {
        self.links.get_mut(&id).into_iter().for_each(|link| link.querier.defer(now));
    }

    /// Asks a link whether a group still has members, after one has left it without sending a leave. `member` is that
    /// member's address, if its reports counted.
    pub fn verify(&mut self, now: Time, id: InterfaceId, group: IpAddr, member: Option<IpAddr>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.querier.verify(now, group, member);
        }
    }

    /// Like `verify`, for a member that stays on the link but whose reports no longer count.
    pub fn verify_beside(&mut self, now: Time, id: InterfaceId, group: IpAddr, member: Option<IpAddr>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.querier.verify_beside(now, group, member);
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &AgentConfig, groups: &mut Groups) {
        self.links.iter_mut().for_each(|(id, link)| link.poll(cx, config, groups, *id));
    }

    pub fn report_upstream(&self, cx: &mut Context, family: Family, groups: &mut Groups) {
        for (id, reporter) in &mut groups.reporters {
            for report in reporter.poll(cx) {
                let Some(uplink) = self.uplinks.get(id) else { continue };
                let source = uplink.link_address().unwrap_or(family.unspecified());
                cx.send_frame(*id, Frame::multicast(uplink.mac, Packet::membership(source, report)));
            }
        }
    }

    /// Tells the nodes to look for another agent.
    pub fn withdraw(&mut self, cx: &mut Context, config: &AgentConfig) {
        for link in self.links.values_mut() {
            link.advertiser.withdraw(cx, config, &link.state);
            link.stop();
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.links.values().map(Link::deadline))
    }

    pub fn listeners(&self, now: Time) -> Vec<Listener> {
        let tracked = self.links.iter().flat_map(|(id, link)| link.tracking.iter().map(|listener| (*id, listener)));
        let rows = tracked.map(|(interface, ((group, mac, address), filter, until))| Listener {
            interface,
            group,
            mac,
            address,
            sources: filter.to_string(),
            expires_in: until - now,
        });
        rows.collect()
    }

    pub fn warnings(&self, now: Time, config: &AgentConfig) -> Vec<Warning> {
        let mut warnings = Vec::new();
        for (id, link) in &self.links {
            let is_silenced = link.defers && config.membership.only_querier_forwards && config.pim.is_none();
            let silenced = is_silenced.then(|| {
                let querier = link.other_querier.map_or("another router".to_owned(), |(_, other)| other.to_string());
                format!("{querier} is the querier, so only-querier-forwards leaves the fixed hosts to it")
            });
            warnings.extend(link.off_link.warnings(now).chain(silenced).map(|text| Warning { interface: *id, text }));
        }
        warnings
    }
}
