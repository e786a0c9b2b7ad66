//! Discovery and move detection on one interface (RFC 5944 §2.4, RFC 6275 §11.5, RFC 4861 §6.3).
//!
//! Each [`router`] that is heard adds [`candidates`], and the best is the [`choice`]. The node stays with a
//! point whose registration works. It takes the next when that one fails, is withdrawn, runs out, or is found by
//! [`reachability`] to be gone. A new router is no move, but only a reason to check on the old ones.

mod addresses;
mod candidates;
mod choice;
mod reachability;
mod router;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::Mac;
use roamcast_wire::discovery::{Advertisement, Discovery, Offers};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::nd::Neighbour;

use self::candidates::{Link, OwnAddress};
use self::choice::Choice;
pub(super) use self::choice::Standing;
use self::reachability::{Reachability, Timers};
use self::router::Router;
use super::point::Point;
use crate::config::NodeConfig;
use crate::context::Context;
use crate::time::earliest;
use crate::{InterfaceId, InterfaceState, Time};

/// The standard allows one solicitation a second, but the first after a link comes up is often lost in
/// a switch that is not yet forwarding. So the back-off starts here, and doubles up to a minute.
const FIRST_SOLICITATION_INTERVAL: Duration = Duration::from_millis(2);
const MAX_SOLICITATION_INTERVAL: Duration = Duration::from_secs(60);
/// How long a roamcast agent has to answer before it is taken to be absent.
const ANSWER_TIME: Duration = Duration::from_millis(100);
/// How long an IPv6 router has to answer, since it may wait 3.5 s (RFC 4861 §6.2.6).
pub(super) const ROUTER_ANSWER_TIME: Duration = Duration::from_millis(3600);
const MAX_ROUTERS: usize = 8;

#[derive(Default)]
pub(super) struct MoveDetector {
    pub interface: InterfaceId,
    /// The last known state, since an interface that is down keeps the routes that others gave it.
    state: InterfaceState,
    is_up: bool,
    borrowed: Vec<OwnAddress>,
    routers: Vec<Router>,
    timers: Timers,
    choice: Option<Choice>,
    /// When each point that the link still offers last failed.
    failures: BTreeMap<Point, Time>,
    /// When the link came up or the last point was lost.
    searching_since: Option<Time>,
    /// The next solicitation, and the interval after it.
    solicitation: Option<(Time, Duration)>,
    /// Until then, an IPv4 foreign agent may still answer, and is preferred to an address of the interface's own.
    awaits_agent_until: Option<Time>,
}

/// What an advertisement means for the registration in use.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Hint {
    /// The agent has forgotten this node.
    AgentRestarted,
    /// The node may be on another link, and only a registration can tell.
    MayHaveMoved,
}

/// What a registration through the point in use must keep to.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub max_lifetime: u16,
    pub offers_reverse_tunnel: bool,
}

impl MoveDetector {
    pub fn new(interface: InterfaceId) -> Self {
        Self { interface, ..Self::default() }
    }

    pub fn set_state(&mut self, cx: &Context, config: &NodeConfig, state: Option<InterfaceState>) {
        if state.as_ref().is_none_or(|new| !self.is_up || new.mac != self.state.mac) {
            *self =
                Self { state: std::mem::take(&mut self.state), is_up: state.is_some(), ..Self::new(self.interface) };
            if self.is_up {
                self.searching_since = Some(cx.time());
                self.search(cx.time());
            }
        }
        if let Some(state) = state {
            self.borrowed = addresses::borrowed(config, self.interface, &state);
            self.state = state;
            self.choose(cx.time(), config);
        }
    }

    pub fn hear(
        &mut self,
        cx: &mut Context,
        config: &NodeConfig,
        (mac, from): (Mac, IpAddr),
        heard: &Advertisement,
    ) -> Option<Hint> {
        if !self.is_up || mac.is_group() {
            return None;
        }
        let now = cx.time();
        let known = self.routers.extract_if(.., |router| (router.mac, router.address) == (mac, from)).last();
        let is_stranger = known.as_ref().is_none_or(|router| !router.is_reachable());
        let mut router = known.unwrap_or_else(|| Router::new(now, from, mac));
        let news = router.hear(now, heard, |prefix| addresses::form(config, self.interface, prefix));
        router.expire(now);
        self.timers.adopt(&heard.parameters);
        if router.reachability.hear(now, self.timers) {
            self.probe(cx, config, &router);
        }
        if serves(&router) {
            self.awaits_agent_until = None;
            let is_alone = !self.routers.iter().any(serves);
            let stopped = self.solicitation.take_if(|(_, interval)| *interval >= ANSWER_TIME || is_alone);
            // Just after link up, the advertisement may be the last link's. So the node asks once more, unless a
            // registration succeeds first.
            if self.choice.is_none() && stopped.is_some_and(|(_, interval)| interval < ANSWER_TIME) {
                self.solicitation = Some((now + ANSWER_TIME / 2, ANSWER_TIME));
            }
        }

        let before = self.choice;
        let is_in_use = before.is_some_and(|choice| choice.uses(&router));
        let may_have_moved = if is_in_use {
            // One router may serve several links under the same addresses.
            let own = before.and_then(|choice| choice.point.own_address()).unwrap_or(config.home_address.addr());
            from.is_ipv6() && news.has_new_prefix && !heard.prefixes.iter().any(|prefix| prefix.net.contains(&own))
        } else {
            serves(&router) && (is_stranger || news.is_new_agent && from.is_ipv4()) && self.check_others(now, &router)
        };
        // Only the home link brings an advertisement with the home prefix.
        if heard.prefixes.iter().any(|prefix| config.home_address.contains(&prefix.net.addr())) || from.is_ipv4() {
            self.failures.retain(|point, _| !matches!(point, Point::Home { mac: home, .. } if *home == mac));
        }
        self.insert(router);
        self.choose(now, config);

        let point = self.point().filter(|point| before.is_some_and(|before| before.point == *point))?;
        if is_in_use && news.has_restarted && matches!(point, Point::Foreign { .. }) {
            Some(Hint::AgentRestarted)
        } else {
            may_have_moved.then_some(Hint::MayHaveMoved)
        }
    }

    /// Takes in a router's answer to a probe.
    pub fn hear_neighbour(&mut self, cx: &mut Context, sender: (Mac, IpAddr)) {
        if let Some(router) = self.routers.iter_mut().find(|router| (router.mac, router.address) == sender) {
            router.reachability = Reachability::confirmed(cx, self.timers);
        }
    }

    /// A registration through the point in use has been accepted, which shows that its router is reachable too.
    /// Returns whether the point had failed before.
    pub fn confirm(&mut self, cx: &mut Context) -> bool {
        let Some(choice) = &mut self.choice else { return false };
        choice.works = true;
        choice.standing = Standing::Sound;
        self.solicitation.take_if(|(_, interval)| *interval >= ANSWER_TIME);
        if let Some(router) = self.routers.iter_mut().find(|router| choice.uses(router)) {
            router.reachability = Reachability::confirmed(cx, self.timers);
        }
        self.failures.remove(&choice.point).is_some()
    }

    /// The home agent was to blame for the failures, so each point gets another chance.
    pub fn forget_failures(&mut self) {
        self.failures.retain(|point, _| matches!(point, Point::Home { .. }));
    }

    /// No registration succeeds through the point in use. Any other is then preferred, until that fails too.
    pub fn give_up(&mut self, now: Time, config: &NodeConfig) {
        let Some(choice) = &mut self.choice else { return };
        let point = choice.point;
        choice.works = false;
        self.failures.insert(point, now);
        self.choose(now, config);
        if let Some(next) = self.point().filter(|next| *next != point) {
            log::warn!("no registration {point} succeeds; trying {next}");
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &NodeConfig) {
        let now = cx.time();
        let was_served = self.routers.iter().any(|router| serves(router) && router.is_reachable());
        let mut routers = std::mem::take(&mut self.routers);
        for router in &mut routers {
            let interval = probe_interval(router, self.timers);
            if router.expire(now) {
                router.reachability.suspect(now, interval);
            }
            let is_in_use = self.choice.is_some_and(|choice| choice.depends_on(router));
            if router.address.is_ipv6() && router.reachability.poll(now, self.timers, is_in_use) {
                self.probe(cx, config, router);
            }
        }
        self.routers = routers;
        let is_served = self.routers.iter().any(|router| serves(router) && router.is_reachable());
        if was_served && !is_served {
            self.search(now);
        }
        self.awaits_agent_until.take_if(|until| *until <= now);
        self.choose(now, config);
        if let Some((_, interval)) = self.solicitation.take_if(|(due, _)| *due <= now) {
            let (mac, own) = self.own_addresses(config);
            let packet = Packet::discovery(own, config.family().all_routers(), Discovery::Solicitation(Some(mac)));
            cx.send_frame(self.interface, Frame::multicast(mac, packet));
            if !is_served || interval < ANSWER_TIME {
                self.solicitation =
                    Some((cx.after_about(interval, 0.9, 1.1), (2 * interval).min(MAX_SOLICITATION_INTERVAL)));
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let routers = self.routers.iter().flat_map(|router| {
            let is_in_use = self.choice.is_some_and(|choice| choice.depends_on(router));
            [router.deadline(), router.reachability.deadline(is_in_use).filter(|_| router.address.is_ipv6())]
        });
        earliest(routers.chain([self.solicitation.map(|(due, _)| due), self.awaits_agent_until]))
    }

    /// Whether the interface is up but has found no point of attachment.
    pub fn is_searching(&self) -> bool {
        self.is_up && self.choice.is_none()
    }

    pub fn point(&self) -> Option<Point> {
        self.choice.map(|choice| choice.point)
    }

    pub fn standing(&self) -> Option<Standing> {
        self.choice.map(|choice| choice.standing)
    }

    /// Whether another program has configured the care-of address in use.
    pub fn is_borrowing(&self) -> bool {
        self.choice.is_some_and(|choice| choice.is_borrowed)
    }

    /// The addresses that the node sends from on this link.
    pub fn own_addresses(&self, config: &NodeConfig) -> (Mac, IpAddr) {
        (self.state.mac, config.family().pick(config.home_address.addr(), addresses::link_local(&self.state)))
    }

    /// The start of the handoff that ends at the present point of attachment.
    pub fn searching_since(&mut self, now: Time) -> Time {
        self.searching_since.take().unwrap_or(now)
    }

    pub fn terms(&self) -> Terms {
        let choice = self.choice.filter(|choice| matches!(choice.point, Point::Foreign { .. }));
        let agent = choice.and_then(|choice| self.routers.iter().find(|router| choice.uses(router))?.agent);
        Terms {
            max_lifetime: agent.map_or(u16::MAX, |agent| agent.max_lifetime),
            offers_reverse_tunnel: agent.is_none_or(|agent| agent.offers.contains(Offers::REVERSE_TUNNEL)),
        }
    }

    /// The link's MTU, if its routers advertise one that is less than the interface's. Of several, the least holds.
    pub fn mtu(&self) -> Option<u32> {
        let advertised = self.routers.iter().filter(|router| router.is_reachable()).filter_map(|router| router.mtu);
        advertised.min().filter(|mtu| self.state.mtu.is_none_or(|own| *mtu < own))
    }

    /// The destinations that other programs route to this interface, which may no longer be on their link.
    pub fn others_routes(&self, config: &NodeConfig) -> impl Iterator<Item = IpNet> {
        let everything = self.state.has_gateway.then(|| IpNet::new_assert(config.family().unspecified(), 0));
        // On a link that has given no point of attachment yet, nothing speaks against its prefixes.
        let prefixes = self.state.connected.iter().copied().filter(|_| !self.is_searching());
        prefixes.chain(everything)
    }

    /// Why the link gives the node no point of attachment that it can rely on, if it does not.
    pub fn obstacle(&self, config: &NodeConfig) -> Option<String> {
        choice::obstacle(config.family(), &self.routers, self.choice).filter(|_| self.is_up)
    }

    pub fn is_on_link_of(&self, prefix: IpNet) -> bool {
        let Some(point) = self.point() else { return false };
        let mut present = self.routers.iter().filter(|router| router.is_reachable());
        point.own_address().is_some_and(|own| prefix.contains(&own))
            || present.any(|router| prefix.contains(&router.address) || router.covers(prefix.addr()))
    }

    fn search(&mut self, now: Time) {
        self.solicitation = Some((now, FIRST_SOLICITATION_INTERVAL));
        self.awaits_agent_until = Some(now + ANSWER_TIME);
    }

    /// A new router may mean a new link under the same carrier, so the others must show that they are still there.
    /// Returns whether the one in use is a standard agent, which need not answer anything but a registration in time.
    fn check_others(&mut self, now: Time, new: &Router) -> bool {
        let mut needs_registration = false;
        for router in self.routers.iter_mut().filter(|router| !router.shares_prefix(new)) {
            if router.address.is_ipv6() {
                router.reachability.suspect(now, probe_interval(router, self.timers));
            } else if let Some(agent) = router.agent.as_mut().filter(|agent| agent.is_roamcast) {
                agent.until = agent.until.min(now + ANSWER_TIME);
                self.solicitation.get_or_insert((now, ANSWER_TIME / 4));
            } else {
                needs_registration |= self.choice.is_some_and(|choice| choice.works && choice.uses(router));
            }
        }
        needs_registration
    }

    fn probe(&self, cx: &mut Context, config: &NodeConfig, router: &Router) {
        let (mac, own) = self.own_addresses(config);
        let probe = Neighbour::Solicitation { target: router.address, mac: Some(mac) };
        cx.send_frame(self.interface, Frame::unicast(mac, router.mac, Packet::neighbour(own, router.address, probe)));
    }

    /// A full list gives up the router that was heard longest ago, unless that one is in use.
    fn insert(&mut self, router: Router) {
        if self.routers.len() >= MAX_ROUTERS {
            let is_in_use = |router: &Router| self.choice.is_some_and(|choice| choice.uses(router));
            self.routers.sort_by_key(|router| (is_in_use(router), router.last_heard));
            self.routers.remove(0);
        }
        self.routers.push(router);
    }

    fn choose(&mut self, now: Time, config: &NodeConfig) {
        self.routers.retain(Router::is_of_use);
        let is_awaiting = self.awaits_agent_until.is_some() && config.home_agent.is_ipv4() && !self.is_borrowing();
        let link = Link {
            config,
            routers: &self.routers,
            borrowed: if is_awaiting { &[] } else { &self.borrowed },
            current: self.choice.map(|choice| (choice.point, choice.works)),
            failures: &self.failures,
        };
        let candidates = link.candidates();
        let best = link.best(&candidates).map(|best| Choice {
            point: best.point,
            router: best.router.map(|router| router.address),
            is_borrowed: best.own.is_some_and(|own| own.is_borrowed),
            standing: link.standing(&best),
            works: link.current == Some((best.point, true)),
        });
        let offered: Vec<Point> = candidates.iter().map(|candidate| candidate.point).collect();
        self.failures.retain(|point, _| offered.contains(point));
        if best.is_none() && self.choice.is_some() {
            self.searching_since = Some(now);
            self.solicitation.get_or_insert((now, FIRST_SOLICITATION_INTERVAL));
        }
        self.choice = best;
    }
}

/// Whether a router is what the node solicits for: in IPv4 an agent, and in IPv6 a default router.
fn serves(router: &Router) -> bool {
    if router.address.is_ipv4() { router.agent.is_some() } else { router.is_gateway() }
}

fn probe_interval(router: &Router, timers: Timers) -> Duration {
    if router.is_roamcast() { ANSWER_TIME / 2 } else { timers.retransmit }
}
