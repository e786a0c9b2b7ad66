//! What a node knows of one router or agent on its link: the sum of its advertisements (RFC 4861 §6.3.4, RFC 1256 §5.3).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::discovery::{Advertisement, INELIGIBLE, Offers, Prefix, PrefixFlags};
use roamcast_wire::{Mac, ip, ipv6};

use super::reachability::Reachability;
use crate::Time;
use crate::time::{earliest, seconds};

const MAX_PREFIXES: usize = 8;
const MAX_GATEWAYS: usize = 8;
/// The shortest interval between advertisements that is believed.
const MIN_INTERVAL: Duration = Duration::from_millis(70);

pub(super) struct Router {
    /// The routers of two links may have the same address, so it takes both to name one.
    pub address: IpAddr,
    pub mac: Mac,
    pub last_heard: Time,
    /// When it ceases to be a default router. `None` if it is none.
    default_until: Option<Time>,
    pub agent: Option<Agent>,
    pub prefixes: BTreeMap<IpNet, KnownPrefix>,
    /// In IPv4: the default routers that it names, with their preferences.
    pub gateways: Vec<(IpAddr, i32)>,
    /// The fields from here on are for IPv6.
    pub preference: i8,
    pub is_managed: bool,
    pub mtu: Option<u32>,
    /// When three of the advertisements that it has promised will be missing (RFC 6275 §7.3).
    overdue: Option<Time>,
    pub reachability: Reachability,
}

/// A router's service as a home or a foreign agent. It may end while the router goes on.
#[derive(Clone, Copy)]
pub(super) struct Agent {
    pub offers: Offers,
    pub care_of: Option<IpAddr>,
    pub max_lifetime: u16,
    pub is_roamcast: bool,
    pub until: Time,
    sequence: u16,
}

#[derive(Clone, Copy)]
pub(super) struct KnownPrefix {
    /// The care-of address that the node forms in the prefix, if the prefix is for that.
    pub formed: Option<IpAddr>,
    /// `None` once the prefix is deprecated.
    pub preferred_until: Option<Time>,
    valid_until: Time,
}

/// What an advertisement has added to what was known.
#[derive(Default)]
pub(super) struct News {
    pub is_new_agent: bool,
    /// The agent has restarted, and so forgotten its visitors (RFC 5944 §2.4.4).
    pub has_restarted: bool,
    pub has_new_prefix: bool,
}

impl Router {
    pub fn new(now: Time, address: IpAddr, mac: Mac) -> Self {
        Self {
            address,
            mac,
            last_heard: now,
            default_until: None,
            agent: None,
            prefixes: BTreeMap::new(),
            gateways: Vec::new(),
            preference: 0,
            is_managed: false,
            mtu: None,
            overdue: None,
            reachability: Reachability::unconfirmed(now),
        }
    }

    /// `form` makes the node's care-of address in a prefix.
    pub fn hear(&mut self, now: Time, heard: &Advertisement, form: impl Fn(IpNet) -> Option<IpAddr>) -> News {
        let mut news = News::default();
        let until = now + seconds(heard.lifetime);
        let overdue = heard.interval.map(|interval| now + 3 * interval.max(MIN_INTERVAL));
        self.last_heard = now;
        self.default_until = Some(until);
        self.overdue = overdue.or(self.overdue);
        self.preference = heard.parameters.preference;
        self.is_managed = heard.parameters.is_managed;
        self.mtu = heard.parameters.mtu.filter(|mtu| *mtu as usize >= ipv6::MIN_MTU).or(self.mtu);

        // A daemon such as radvd may advertise from an agent's address too, and says nothing of the agent.
        if heard.yields || heard.is_from_agent() && !self.is_roamcast() {
            news.is_new_agent = self.agent.is_none();
            news.has_restarted = self.agent.is_some_and(|known| heard.sequence <= known.sequence.min(255));
            self.agent = (!heard.offers.is_empty()).then(|| Agent {
                offers: heard.offers,
                care_of: heard.care_of,
                max_lifetime: heard.registration_lifetime.max(1),
                is_roamcast: heard.yields,
                until: overdue.map_or(until, |overdue| overdue.min(until)),
                sequence: heard.sequence,
            });
        }
        if self.address.is_ipv4() {
            self.gateways = gateways(self.address, heard);
            self.prefixes.clear();
        } else if heard.yields {
            // A roamcast agent always names all its prefixes, though after a restart not those that it has lost.
            self.prefixes.retain(|known, _| heard.prefixes.iter().any(|prefix| prefix.net.trunc() == *known));
        }
        for prefix in heard.prefixes.iter().filter(|prefix| prefix.preferred <= prefix.valid) {
            news.has_new_prefix |= self.hear_prefix(now, prefix, &form);
        }
        news
    }

    /// Forgets what has run out. Returns whether the router has just missed its advertisements.
    pub fn expire(&mut self, now: Time) -> bool {
        self.default_until.take_if(|until| *until <= now);
        self.agent.take_if(|agent| agent.until <= now);
        self.prefixes.retain(|_, prefix| prefix.valid_until > now);
        self.prefixes.values_mut().for_each(|prefix| _ = prefix.preferred_until.take_if(|until| *until <= now));
        self.overdue.take_if(|overdue| *overdue <= now).is_some()
    }

    pub fn deadline(&self) -> Option<Time> {
        let prefixes = self.prefixes.values().map(|prefix| prefix.preferred_until.or(Some(prefix.valid_until)));
        earliest(prefixes.chain([self.default_until, self.agent.map(|agent| agent.until), self.overdue]))
    }

    /// Whether the node may send through it.
    pub fn is_gateway(&self) -> bool {
        self.default_until.is_some() || self.agent.is_some()
    }

    /// An IPv6 router that is no gateway may still have prefixes to give.
    pub fn is_of_use(&self) -> bool {
        self.is_gateway() || self.address.is_ipv6() && !self.prefixes.is_empty()
    }

    pub fn is_roamcast(&self) -> bool {
        self.agent.is_some_and(|agent| agent.is_roamcast)
    }

    pub fn is_reachable(&self) -> bool {
        self.reachability.unreachable_since().is_none()
    }

    pub fn covers(&self, address: IpAddr) -> bool {
        self.prefixes.keys().any(|prefix| prefix.contains(&address))
    }

    /// Routers with a prefix in common are on the same link (RFC 5944 §2.4.2.2).
    pub fn shares_prefix(&self, other: &Self) -> bool {
        self.prefixes.keys().any(|prefix| other.prefixes.contains_key(prefix))
    }

    /// Returns whether the prefix is new.
    fn hear_prefix(&mut self, now: Time, heard: &Prefix, form: impl Fn(IpNet) -> Option<IpAddr>) -> bool {
        let net = heard.net.trunc();
        let after = |lifetime: u32| now + Duration::from_secs(lifetime.into());
        let known = self.prefixes.remove(&net);
        if heard.valid == 0 || net.addr().is_multicast() || ip::is_link_local(net.addr()) {
            return false;
        }
        if self.prefixes.len() >= MAX_PREFIXES {
            self.prefixes.retain(|_, prefix| prefix.preferred_until.is_some());
        }
        let has_room = self.prefixes.len() < MAX_PREFIXES;
        if has_room {
            let formed = known.and_then(|known| known.formed);
            let prefix = KnownPrefix {
                formed: formed.or_else(|| heard.flags.contains(PrefixFlags::AUTONOMOUS).then(|| form(net))?),
                preferred_until: Some(after(heard.preferred)),
                valid_until: after(heard.valid),
            };
            self.prefixes.insert(net, prefix);
        }
        has_room && known.is_none()
    }
}

/// An agent that routes common traffic need not list its own address (RFC 5944 §2.3.1).
fn gateways(sender: IpAddr, heard: &Advertisement) -> Vec<(IpAddr, i32)> {
    let unlisted = heard.routers.iter().all(|(router, _)| *router != sender).then_some((sender, INELIGIBLE + 1));
    let all = heard.routers.iter().copied().take(MAX_GATEWAYS).chain(unlisted.filter(|_| heard.is_from_agent()));
    all.filter(|(router, preference)| *preference != INELIGIBLE && !(heard.routes_only_visitors && *router == sender))
        .collect()
}
