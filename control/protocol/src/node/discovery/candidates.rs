//! The points of attachment that a link offers, and their order of preference.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

use roamcast_wire::discovery::Offers;

use super::choice::Standing;
use super::router::Router;
use crate::Time;
use crate::config::NodeConfig;
use crate::node::point::Point;

/// A care-of address of the node's own.
#[derive(Clone, Copy)]
pub(super) struct OwnAddress {
    pub address: IpAddr,
    /// The address is deprecated, or seems to be left over from another link.
    pub is_doubtful: bool,
    /// Another program has configured it.
    pub is_borrowed: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub point: Point,
    /// `None` for a co-located address in IPv4.
    pub router: Option<&'a Router>,
    pub own: Option<OwnAddress>,
}

/// What is known of the link.
pub(super) struct Link<'a> {
    pub config: &'a NodeConfig,
    pub routers: &'a [Router],
    pub borrowed: &'a [OwnAddress],
    /// The point in use, and whether its registration has been accepted.
    pub current: Option<(Point, bool)>,
    /// When each point last failed.
    pub failures: &'a BTreeMap<Point, Time>,
}

/// The fields are compared in order, and the least is preferred.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    standing: Standing,
    is_away: bool,
    is_doubtful: bool,
    /// A unique local address seldom reaches a global home agent, or the other way round.
    has_other_scope: bool,
    /// An agent saves the node a tunnel of its own, and may require to be used.
    lacks_agent: bool,
    is_untried: bool,
    is_busy: bool,
    lacks_reverse_tunnel: bool,
    /// A router may drop the sources of prefixes that it does not advertise (RFC 8028).
    is_unadvertised: bool,
    preference: Reverse<i8>,
    changes_address: bool,
    is_borrowed: bool,
    changes_point: bool,
    last_heard: Reverse<Option<Time>>,
}

impl<'a> Link<'a> {
    pub fn candidates(&self) -> Vec<Candidate<'a>> {
        let mut all = Vec::new();
        for router in self.routers {
            if self.is_home(router) {
                let point = Point::Home { router: self.home_router(router), mac: router.mac };
                all.push(Candidate { point, router: Some(router), own: None });
            } else if router.address.is_ipv4() {
                all.extend(self.foreign(router, None));
            }
            // A router may have advertised the home prefix on another link, under the same addresses.
            if router.address.is_ipv6() && router.is_gateway() {
                for own in self.addresses_through(router) {
                    let point = Point::Colocated { care_of: own.address, router: Some(router.mac) };
                    // A registration that an agent relays does not show whether the address works.
                    all.extend(
                        self.foreign(router, Some(own)).filter(|_| !own.is_doubtful || router.covers(own.address)),
                    );
                    all.push(Candidate { point, router: Some(router), own: Some(own) });
                }
            }
        }
        all.extend(self.borrowed.iter().filter(|own| own.address.is_ipv4()).map(|own| Candidate {
            point: Point::Colocated { care_of: own.address, router: None },
            router: None,
            own: Some(*own),
        }));
        all
    }

    pub fn best(&self, candidates: &[Candidate<'a>]) -> Option<Candidate<'a>> {
        candidates.iter().copied().min_by_key(|candidate| self.rank(candidate))
    }

    pub fn standing(&self, Candidate { point, router, .. }: &Candidate<'_>) -> Standing {
        let unreachable = router.and_then(|router| router.reachability.unreachable_since());
        match self.failures.get(point).copied().max(unreachable) {
            None => Standing::Sound,
            Some(since) if matches!(point, Point::Home { .. }) || unreachable.is_some() => Standing::Gone(since),
            Some(since) => Standing::Failed(since),
        }
    }

    fn rank(&self, candidate @ &Candidate { point, router, own }: &Candidate<'_>) -> Rank {
        let is_home = matches!(point, Point::Home { .. });
        let is_foreign = matches!(point, Point::Foreign { .. });
        let works = self.current == Some((point, true));
        let offers = router.and_then(|router| router.agent).map(|agent| agent.offers).unwrap_or_default();
        let is_busy = is_foreign && offers.contains(Offers::BUSY) && !works;
        let is_unique_local = |address: IpAddr| matches!(address, IpAddr::V6(address) if address.is_unique_local());
        Rank {
            standing: self.standing(candidate),
            is_away: !is_home,
            is_doubtful: own.is_some_and(|own| own.is_doubtful),
            has_other_scope: !works
                && own.is_some_and(|own| is_unique_local(own.address) != is_unique_local(self.config.home_agent)),
            lacks_agent: match point {
                Point::Home { .. } => !offers.contains(Offers::HOME_AGENT),
                Point::Foreign { .. } => is_busy && !offers.contains(Offers::REGISTRATION_REQUIRED),
                Point::Colocated { .. } => true,
            },
            is_untried: !works,
            is_busy,
            lacks_reverse_tunnel: is_foreign && self.config.reverse_tunnel && !offers.contains(Offers::REVERSE_TUNNEL),
            is_unadvertised: router.zip(own).is_some_and(|(router, own)| !router.covers(own.address)),
            preference: Reverse(router.map_or(0, |router| router.preference)),
            changes_address: self.current.is_none_or(|(current, _)| current.own_address() != point.own_address()),
            is_borrowed: own.is_some_and(|own| own.is_borrowed),
            changes_point: self.current.is_none_or(|(current, _)| current != point),
            last_heard: Reverse(router.map(|router| router.last_heard)),
        }
    }

    /// RFC 5944 §2.4.3 and RFC 6275 §11.5.2.
    fn is_home(&self, router: &Router) -> bool {
        let NodeConfig { home_address, home_agent, .. } = self.config;
        if router.address.is_ipv6() {
            return router.prefixes.contains_key(&home_address.trunc());
        }
        router.agent.is_some_and(|agent| {
            // A roamcast agent always names itself, which tells the home link from another with the same private prefix.
            let is_own = router.address == *home_agent || agent.care_of == Some(*home_agent) || !agent.is_roamcast;
            agent.offers.contains(Offers::HOME_AGENT) && home_address.contains(&router.address) && is_own
        })
    }

    /// The default router at home, which need not be the `advertiser` of the home link.
    fn home_router(&self, advertiser: &Router) -> Option<IpAddr> {
        let gateways = self.routers.iter().filter(|router| router.is_gateway());
        let current =
            self.current.and_then(|(point, _)| if let Point::Home { router, .. } = point { router } else { None });
        let ties = |address: IpAddr| (Some(address) == current, address == advertiser.address);
        if advertiser.address.is_ipv6() {
            let rank = |router: &&Router| {
                (router.is_reachable(), router.mac == advertiser.mac, router.preference, ties(router.address))
            };
            return gateways.max_by_key(rank).map(|router| router.address);
        }
        let named = gateways.flat_map(|router| &router.gateways);
        let on_link = named.filter(|(address, _)| self.config.home_address.contains(address));
        on_link.max_by_key(|(address, preference)| (*preference, ties(*address))).map(|(address, _)| *address)
    }

    fn foreign(&self, router: &'a Router, own: Option<OwnAddress>) -> Option<Candidate<'a>> {
        let agent = router.agent.filter(|agent| agent.offers.contains(Offers::FOREIGN_AGENT))?;
        let point = Point::Foreign {
            agent: router.address,
            mac: router.mac,
            care_of: agent.care_of.filter(|_| self.config.receive.is_none())?,
            own: own.map(|own| own.address),
            is_standard: !agent.is_roamcast,
        };
        Some(Candidate { point, router: Some(router), own })
    }

    /// The IPv6 addresses that the node could send from through a router: those in its own prefixes, those in prefixes
    /// that no other gateway stands for, and those that other programs have configured.
    fn addresses_through(&self, gateway: &Router) -> Vec<OwnAddress> {
        let is_gateway = |router: &Router| router.is_gateway() && router.is_reachable();
        let mut addresses = Vec::new();
        for router in self.routers {
            let is_same = std::ptr::eq(router, gateway);
            for prefix in router.prefixes.values().filter(|_| is_same || !is_gateway(router)) {
                let is_doubtful = prefix.preferred_until.is_none() || !is_same && !router.is_reachable();
                let formed = prefix.formed.filter(|address| is_same || !gateway.covers(*address));
                addresses.extend(formed.map(|address| OwnAddress { address, is_doubtful, is_borrowed: false }));
            }
        }
        addresses.extend(self.borrowed.iter().map(|own| {
            let is_expected = gateway.is_managed || gateway.prefixes.is_empty() || gateway.covers(own.address);
            OwnAddress { is_doubtful: own.is_doubtful || !is_expected, ..*own }
        }));
        addresses
    }
}
