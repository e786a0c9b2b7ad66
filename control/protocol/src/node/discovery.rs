//! Agent discovery and move detection on one interface (RFC 5944 §2.4).

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;
use std::time::Duration;

use roamcast_wire::Mac;
use roamcast_wire::discovery::{ALL_ROUTERS, Advertisement, Discovery, Offers};
use roamcast_wire::link::{Frame, Packet};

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
/// How long a foreign agent that refused is passed over for another.
const SHUNNED_FOR: Duration = Duration::from_secs(10);
const MAX_AGENTS: usize = 8;

/// Where an interface has found itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Point {
    Home { router: Ipv4Addr, mac: Mac },
    Foreign { agent: Ipv4Addr, mac: Mac, care_of: Ipv4Addr },
    Colocated { care_of: Ipv4Addr },
}

pub(super) struct Seeker {
    pub interface: InterfaceId,
    state: Option<InterfaceState>,
    agents: BTreeMap<Ipv4Addr, Heard>,
    point: Option<Point>,
    /// When the link came up or the last agent was lost.
    searching_since: Option<Time>,
    /// The next solicitation, and the interval after it.
    solicitation: Option<(Time, Duration)>,
    /// Until then, a foreign agent may still answer, and is preferred to an address of the interface's own.
    patient_until: Option<Time>,
}

struct Heard {
    point: Point,
    advertisement: Advertisement,
    expires: Time,
    shunned_until: Time,
}

impl Seeker {
    pub fn new(interface: InterfaceId) -> Self {
        let (state, agents, point, searching_since, solicitation, patient_until) = Default::default();
        Self { interface, state, agents, point, searching_since, solicitation, patient_until }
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
        from: Ipv4Addr,
        mac: Mac,
        advertisement: Advertisement,
    ) -> bool {
        let Some(point) = Point::of(config, from, mac, &advertisement).filter(|_| self.state.is_some()) else {
            return false;
        };
        let (now, known) = (cx.time(), self.agents.remove(&from));
        let restarted =
            known.as_ref().is_some_and(|known| advertisement.sequence <= known.advertisement.sequence.min(255));
        if known.is_none() && !self.agents.is_empty() {
            // A new agent may mean a new link under the same carrier. Those known must show that they are still here.
            self.agents.values_mut().for_each(|heard| heard.expires = heard.expires.min(now + ANSWER_TIME));
            self.solicitation.get_or_insert((now, ANSWER_TIME / 4));
        } else if self.agents.is_empty() || self.point == Some(point) {
            self.solicitation = None;
        }
        if self.agents.len() < MAX_AGENTS || known.is_some() {
            let shunned_until = known.map(|known| known.shunned_until).unwrap_or_default();
            let expires = now + seconds(advertisement.lifetime);
            self.agents.insert(from, Heard { point, advertisement, expires, shunned_until });
        }
        self.choose(now, config);
        restarted && self.point == Some(point) && matches!(point, Point::Foreign { .. })
    }

    /// Prefers any other agent on the link for a while.
    pub fn shun(&mut self, now: Time) {
        for heard in self.agents.values_mut().filter(|heard| Some(heard.point) == self.point) {
            heard.shunned_until = now + SHUNNED_FOR;
        }
    }

    pub fn poll(&mut self, cx: &mut Context, config: &NodeConfig) {
        self.patient_until.take_if(|until| *until <= cx.time());
        self.choose(cx.time(), config);
        if let Some((_, interval)) = self.solicitation.take_if(|(due, _)| *due <= cx.time()) {
            let packet = Packet::discovery(config.home_address.addr(), ALL_ROUTERS, Discovery::Solicitation);
            cx.send_frame(self.interface, Frame::multicast(self.mac(), packet));
            if self.agents.is_empty() || interval < ANSWER_TIME {
                self.solicitation =
                    Some((cx.after_about(interval, 0.9, 1.1), (2 * interval).min(MAX_SOLICITATION_INTERVAL)));
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let expiries = self.agents.values().map(|heard| Some(heard.expires));
        earliest(expiries.chain([self.solicitation.map(|(due, _)| due), self.patient_until]))
    }

    pub fn point(&self) -> Option<Point> {
        self.point
    }

    pub fn mac(&self) -> Mac {
        self.state.as_ref().map(|state| state.mac).unwrap_or_default()
    }

    /// When the handoff began that the present point ends.
    pub fn searching_since(&mut self, now: Time) -> Time {
        self.searching_since.take().unwrap_or(now)
    }

    /// The longest registration that the agent in use accepts.
    pub fn max_lifetime(&self) -> u16 {
        let heard = self.agents.values().find(|heard| Some(heard.point) == self.point);
        heard.map_or(u16::MAX, |heard| heard.advertisement.registration_lifetime.max(1))
    }

    fn search(&mut self, now: Time) {
        self.searching_since = Some(now);
        self.solicitation = Some((now, FIRST_SOLICITATION_INTERVAL));
        self.patient_until = Some(now + ANSWER_TIME);
    }

    fn choose(&mut self, now: Time, config: &NodeConfig) {
        let had_agents = !self.agents.is_empty();
        self.agents.retain(|_, heard| heard.expires > now);
        if had_agents && self.agents.is_empty() {
            self.search(now);
        }
        let best = self.agents.values().min_by_key(|heard| {
            let in_use = Some(heard.point) == self.point;
            let busy = heard.advertisement.offers.contains(Offers::BUSY) && !in_use;
            (!matches!(heard.point, Point::Home { .. }), now < heard.shunned_until, busy, !in_use)
        });
        let own = self.state.as_ref().filter(|state| state.has_gateway || state.is_on_link(config.home_agent.into()));
        let own = own.filter(|_| self.patient_until.is_none());
        let own =
            own.and_then(|state| state.ipv4().map(|own| own.addr()).find(|own| *own != config.home_address.addr()));
        self.point = best.map(|heard| heard.point).or(own.map(|care_of| Point::Colocated { care_of }));
    }
}

impl Point {
    fn of(config: &NodeConfig, from: Ipv4Addr, mac: Mac, heard: &Advertisement) -> Option<Self> {
        // A roamcast agent always names itself, which tells the home link from another with the same private prefix.
        let is_own_agent = from == config.home_agent || heard.care_of == Some(config.home_agent) || !heard.yields;
        if mac.is_group() {
            None
        } else if heard.offers.contains(Offers::HOME_AGENT) && config.home_address.contains(&from) && is_own_agent {
            Some(Self::Home { router: from, mac })
        } else {
            heard.care_of.filter(|_| heard.offers.contains(Offers::FOREIGN_AGENT)).map(|care_of| Self::Foreign {
                agent: from,
                mac,
                care_of,
            })
        }
    }

    pub fn agent(&self) -> Option<Mac> {
        match self {
            Self::Home { mac, .. } | Self::Foreign { mac, .. } => Some(*mac),
            Self::Colocated { .. } => None,
        }
    }

    /// `None` at home.
    pub fn care_of(&self) -> Option<Ipv4Addr> {
        match self {
            Self::Home { .. } => None,
            Self::Foreign { care_of, .. } | Self::Colocated { care_of } => Some(*care_of),
        }
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Home { .. } => write!(f, "at home"),
            Self::Foreign { care_of, .. } => write!(f, "at foreign agent {care_of}"),
            Self::Colocated { care_of } => write!(f, "at co-located address {care_of}"),
        }
    }
}
