//! Agent discovery and move detection on one interface (RFC 5944 §2.4, RFC 6275 §11.5.1).

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use roamcast_wire::Mac;
use roamcast_wire::discovery::{Advertisement, Discovery, Offers};
use roamcast_wire::link::{Frame, Packet};

use super::point::Point;
use crate::config::NodeConfig;
use crate::context::Context;
use crate::time::{earliest, seconds};
use crate::{InterfaceId, InterfaceState, Time};

/// The standard allows one solicitation a second, but the first after a link comes up is often lost in
/// a switch that is not yet forwarding. So the back-off starts here, and doubles up to a minute.
const FIRST_SOLICITATION_INTERVAL: Duration = Duration::from_millis(2);
const MAX_SOLICITATION_INTERVAL: Duration = Duration::from_secs(60);
/// How long an agent has to answer before it is taken to be absent.
const ANSWER_TIME: Duration = Duration::from_millis(100);
/// How long an IPv6 router has to answer, since it may wait 3.5 s (RFC 4861 §6.2.6).
pub(super) const ROUTER_ANSWER_TIME: Duration = Duration::from_millis(3600);
/// How long a foreign agent that refused is passed over for another.
const AVOIDED_FOR: Duration = Duration::from_secs(10);
/// The shortest interval between advertisements that is believed.
const MIN_INTERVAL: Duration = Duration::from_millis(70);
const MAX_AGENTS: usize = 8;

pub(super) struct MoveDetector {
    pub interface: InterfaceId,
    state: Option<InterfaceState>,
    agents: BTreeMap<IpAddr, KnownAgent>,
    point: Option<Point>,
    /// When the link came up or the last agent was lost.
    searching_since: Option<Time>,
    /// The next solicitation, and the interval after it.
    solicitation: Option<(Time, Duration)>,
    /// Until then, a foreign agent may still answer, and is preferred to an address of the interface's own.
    awaits_agent_until: Option<Time>,
}

struct KnownAgent {
    point: Point,
    advertisement: Advertisement,
    expires: Time,
    avoided_until: Time,
}

impl KnownAgent {
    fn usable(&self) -> Point {
        if self.avoided_until == Time::default() { self.point } else { self.point.unaided() }
    }
}

impl MoveDetector {
    pub fn new(interface: InterfaceId) -> Self {
        let (state, agents, point, searching_since, solicitation, awaits_agent_until) = Default::default();
        Self { interface, state, agents, point, searching_since, solicitation, awaits_agent_until }
    }

    pub fn set_state(&mut self, cx: &Context, config: &NodeConfig, state: Option<InterfaceState>) {
        if self.state.as_ref().map(|old| old.mac) != state.as_ref().map(|new| new.mac) {
            *self = Self::new(self.interface);
            if state.is_some() {
                self.search(cx.time());
            }
        }
        self.state = state;
        self.choose(cx.time(), config);
    }

    /// Returns whether the agent in use has restarted, and so forgotten this node.
    pub fn hear(
        &mut self,
        cx: &mut Context,
        config: &NodeConfig,
        from: IpAddr,
        mac: Mac,
        advertisement: Advertisement,
    ) -> bool {
        let Some(point) =
            Point::of(config, self.interface, (mac, from), &advertisement).filter(|_| self.state.is_some())
        else {
            return false;
        };
        // The routers of two links may have the same link-local address.
        let now = cx.time();
        let known = self.agents.remove(&from).filter(|known| from.is_ipv4() || known.point == point);
        let restarted =
            known.as_ref().is_some_and(|known| advertisement.sequence <= known.advertisement.sequence.min(255));
        // In IPv6 the prefix names the link, whoever advertises it.
        let is_same_link = |heard: &KnownAgent| from.is_ipv6() && heard.point.own_address() == point.own_address();
        if known.is_none() && advertisement.lifetime == 0 {
            return false;
        } else if known.is_none() && !self.agents.is_empty() && !self.agents.values().any(is_same_link) {
            // A new agent may mean a new link under the same carrier. The known agents must advertise again.
            for heard in self.agents.values_mut() {
                let is_prompt = from.is_ipv4() || heard.advertisement.yields;
                heard.expires = heard.expires.min(now + if is_prompt { ANSWER_TIME } else { ROUTER_ANSWER_TIME });
            }
            self.solicitation.get_or_insert((now, ANSWER_TIME / 4));
        } else if self.agents.is_empty() || self.point.map(Point::unaided) == Some(point.unaided()) {
            self.solicitation = None;
        }
        if self.agents.len() < MAX_AGENTS || known.is_some() {
            let avoided_until = known.map(|known| known.avoided_until).unwrap_or_default();
            // RFC 6275 §7.3: three missed advertisements mean that the router is gone.
            let missed = advertisement.interval.map_or(Duration::MAX, |interval| 3 * interval.max(MIN_INTERVAL));
            let expires = now + seconds(advertisement.lifetime).min(missed);
            self.agents.insert(from, KnownAgent { point, advertisement, expires, avoided_until });
        }
        self.choose(now, config);
        restarted && self.point == Some(point) && matches!(point, Point::Foreign { .. })
    }

    /// Prefers any other agent on the link for a while. An IPv6 node does without this one for its stay.
    pub fn avoid(&mut self, now: Time) {
        for heard in self.agents.values_mut().filter(|heard| Some(heard.point) == self.point) {
            heard.avoided_until = now + AVOIDED_FOR;
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &NodeConfig) {
        self.awaits_agent_until.take_if(|until| *until <= cx.time());
        self.choose(cx.time(), config);
        if let Some((_, interval)) = self.solicitation.take_if(|(due, _)| *due <= cx.time()) {
            // IPv6's link-local address is not to be used before it has been checked, which takes a second.
            let source = config.family().pick(config.home_address.addr(), config.family().unspecified());
            let packet = Packet::discovery(source, config.family().all_routers(), Discovery::Solicitation);
            cx.send_frame(self.interface, Frame::multicast(self.mac(), packet));
            if self.agents.is_empty() || interval < ANSWER_TIME {
                self.solicitation =
                    Some((cx.after_about(interval, 0.9, 1.1), (2 * interval).min(MAX_SOLICITATION_INTERVAL)));
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let expiries = self.agents.values().map(|heard| Some(heard.expires));
        earliest(expiries.chain([self.solicitation.map(|(due, _)| due), self.awaits_agent_until]))
    }

    /// Whether the interface is up but has found no point of attachment.
    pub fn is_searching(&self) -> bool {
        self.state.is_some() && self.point.is_none()
    }

    pub fn point(&self) -> Option<Point> {
        self.point
    }

    fn mac(&self) -> Mac {
        self.state.as_ref().map(|state| state.mac).unwrap_or_default()
    }

    /// The addresses that the node sends from on this link.
    pub fn own_addresses(&self, config: &NodeConfig) -> (Mac, IpAddr) {
        let Mac([a, b, c, d, e, f]) = self.mac();
        // The link-local address of RFC 2464 §4, used until the kernel has made one.
        let usual = Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        let link_local = self.state.as_ref().and_then(InterfaceState::link_address).unwrap_or(usual.into());
        (self.mac(), config.family().pick(config.home_address.addr(), link_local))
    }

    /// The start of the handoff that ends at the present point of attachment.
    pub fn searching_since(&mut self, now: Time) -> Time {
        self.searching_since.take().unwrap_or(now)
    }

    /// The longest registration that the agent in use accepts.
    pub fn max_lifetime(&self) -> u16 {
        let heard = self.agents.values().find(|heard| Some(heard.point) == self.point);
        heard
            .filter(|heard| heard.advertisement.care_of.is_some())
            .map_or(u16::MAX, |heard| heard.advertisement.registration_lifetime.max(1))
    }

    fn search(&mut self, now: Time) {
        self.searching_since = Some(now);
        self.solicitation = Some((now, FIRST_SOLICITATION_INTERVAL));
        self.awaits_agent_until = Some(now + ANSWER_TIME);
    }

    fn choose(&mut self, now: Time, config: &NodeConfig) {
        let had_agents = !self.agents.is_empty();
        self.agents.retain(|_, heard| heard.expires > now);
        if had_agents && self.agents.is_empty() {
            self.search(now);
        }
        let best = self.agents.values().min_by_key(|heard| {
            let in_use = Some(heard.usable()) == self.point;
            let busy = heard.advertisement.offers.contains(Offers::BUSY) && !in_use;
            let is_agent = !matches!(heard.usable(), Point::Colocated { .. });
            let is_home = matches!(heard.point, Point::Home { .. });
            let serves = if is_home { heard.advertisement.offers.contains(Offers::HOME_AGENT) } else { is_agent };
            (!is_home, !serves, now < heard.avoided_until, busy, !in_use)
        });
        let own = self.state.as_ref().filter(|state| state.has_gateway || state.is_on_link(config.home_agent));
        let own = own.filter(|_| self.awaits_agent_until.is_none() && config.home_agent.is_ipv4());
        let own =
            own.and_then(|state| state.prefixes().map(|own| own.addr()).find(|own| *own != config.home_address.addr()));
        self.point = best.map(KnownAgent::usable).or(own.map(|care_of| Point::Colocated { care_of, router: None }));
    }
}
