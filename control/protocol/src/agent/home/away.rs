//! One node that is away, as its home agent knows it: its bindings, and the copies that they call for.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use roamcast_wire::extension::{Service, Services};
use roamcast_wire::registration::Flags;
use roamcast_wire::{Mac, Memberships, Runs, SourceFilter};

use crate::agent::multicast::{Interest, Interests};
use crate::agent::shared::Shared;
use crate::config::AgentConfig;
use crate::context::Context;
use crate::forwarding::{Hop, Target, Tunnel};
use crate::membership::{ByScope, Querier};
use crate::{InterfaceId, Time, stored};

#[derive(Clone)]
pub(crate) struct Binding {
    /// The address that the node knows this agent by, where its tunnels start (RFC 5944 §4.2.3).
    pub home_agent: IpAddr,
    pub care_of: IpAddr,
    /// In IPv6: where the node's unicast and its own copies go, even if `care_of` is an agent's.
    pub own_address: Option<IpAddr>,
    /// The hop to `care_of`.
    pub hop: Hop,
    pub flags: Flags,
    pub services: Services,
    pub through_peer: bool,
    /// The foreign agent is not roamcast's, so the node tunnels its multicast itself (RFC 5944 §4.4).
    pub through_standard_agent: bool,
    pub expires: Time,
}

#[derive(Default)]
pub(crate) struct Away {
    /// The node's bindings, oldest first.
    pub bindings: Vec<Binding>,
    pub home_link: Option<InterfaceId>,
    /// The node is also at home, so its unicast is not intercepted.
    pub at_home: bool,
    /// The groups in its registration; `None` for a standard node. A map would take ten times the memory.
    pub groups: Option<Vec<(IpAddr, SourceFilter)>>,
    /// The querier for a standard node that has tunnelled a report.
    pub querier: Option<Box<Querier>>,
    /// The addresses that this node may tunnel MLD from: its keys in `Bindings::reporters`.
    pub reports_from: Box<[IpAddr]>,
    pub interests: Interests,
    /// When the first binding runs out: the node's place in `Bindings::expiries`.
    pub expiry: Time,
}

impl Binding {
    fn to_stored(&self, cx: &Context, config: &AgentConfig) -> Option<stored::Binding> {
        let number = |service: Option<Service>| service.map_or(0, |service| service as u8);
        Some(stored::Binding {
            home_agent: (self.home_agent != config.address).then_some(self.home_agent),
            care_of: self.care_of,
            own_address: self.own_address,
            way: match self.hop {
                Hop::Tunnel(tunnel) => stored::Hop::Tunnel(tunnel.remote, tunnel.port),
                Hop::Neighbour(link, mac) => stored::Hop::Neighbour(link, mac.0),
                _ => return None,
            },
            flags: self.flags.bits(),
            service: number(self.services.usual),
            other_services: self
                .services
                .others
                .entries()
                .iter()
                .map(|(first, service)| (*first, number(*service)))
                .collect(),
            through_peer: self.through_peer,
            through_standard_agent: self.through_standard_agent,
            expires: cx.on_wall_clock(self.expires),
        })
    }

    /// Restores a stored binding. `None` if it has expired.
    fn restored(Shared { cx, config, .. }: &Shared, known: stored::Binding) -> Option<Self> {
        let usual = Service::numbered(known.service);
        let others = known.other_services.into_iter().map(|(first, number)| (first, Service::numbered(number)));
        let is_distrusted = known.through_peer && config.peer(known.care_of).is_none();
        let home_agent = known.home_agent.unwrap_or(config.address);
        Some(Self {
            home_agent,
            care_of: known.care_of,
            own_address: known.own_address,
            hop: match known.way {
                stored::Hop::Tunnel(remote, port) => {
                    Hop::Tunnel(Tunnel { port, ..Tunnel::between(home_agent, remote) })
                }
                stored::Hop::Neighbour(link, mac) => Hop::Neighbour(link, Mac(mac)),
            },
            flags: Flags::from_bits_truncate(known.flags),
            services: Services { usual, others: Runs::new(usual, others) },
            through_peer: known.through_peer,
            through_standard_agent: known.through_standard_agent,
            expires: cx.ahead(known.expires).filter(|_| !is_distrusted)?,
        })
    }

    /// The hop for packets that are for this node alone.
    pub fn own_hop(&self) -> Hop {
        self.own_address.map_or(self.hop, |own| Hop::Tunnel(Tunnel::between(self.home_agent, own)))
    }

    /// The tunnels that the binding holds open.
    pub fn tunnels(&self) -> impl Iterator<Item = Tunnel> {
        [self.hop, self.own_hop()].into_iter().filter_map(|hop| match hop {
            Hop::Tunnel(tunnel) => Some(tunnel),
            _ => None,
        })
    }

    /// Whether packets come back through the tunnel. Keepalives do so through a UDP tunnel in any case.
    pub fn has_reverse_tunnel(&self) -> bool {
        self.flags.contains(Flags::REVERSE_TUNNEL) || self.kind() == "udp"
    }

    /// Whether multicast must be wrapped for the home address to get past a foreign agent (RFC 5944 §4.4).
    pub fn is_nested(&self) -> bool {
        !self.flags.contains(Flags::DECAPSULATES) && self.own_address.is_none()
    }

    pub fn kind(&self) -> &'static str {
        match self.hop {
            Hop::Tunnel(tunnel) if tunnel.port.is_some() => "udp",
            Hop::Tunnel(_) if self.flags.contains(Flags::DECAPSULATES) => "co-located",
            Hop::Tunnel(_) => "foreign-agent",
            _ => "local",
        }
    }
}

impl Away {
    pub fn to_stored(&self, cx: &Context, config: &AgentConfig) -> stored::AwayNode {
        stored::AwayNode {
            bindings: self.bindings.iter().filter_map(|binding| binding.to_stored(cx, config)).collect(),
            at_home: self.at_home,
            standard: self.groups.is_none(),
            groups: self.memberships().iter().map(|(group, filter)| (*group, filter.into())).collect(),
        }
    }

    /// Restores a stored node, except for a standard node's groups, which must be given to its querier.
    pub fn restored(shared: &Shared, node: IpAddr, known: stored::AwayNode) -> Self {
        let mut bindings: Vec<Binding> =
            known.bindings.into_iter().filter_map(|known| Binding::restored(shared, known)).collect();
        bindings.shrink_to_fit();
        let groups = (!known.standard).then(|| Box::<[_]>::from_iter(stored::memberships(known.groups)).into());
        let home_link = shared.links.find(node).map(|(link, _)| link);
        Self { bindings, home_link, at_home: known.at_home, groups, ..Self::default() }
    }

    /// The link on which this agent answers for the node's address.
    pub fn intercepted_on(&self) -> Option<InterfaceId> {
        self.home_link.filter(|_| !self.at_home)
    }

    pub fn memberships(&self) -> Memberships {
        self.groups
            .clone()
            .map(Memberships::from_iter)
            .or_else(|| self.querier.as_ref().map(|querier| querier.memberships()))
            .unwrap_or_default()
    }

    pub fn interests(&self, shared: &Shared, node: IpAddr) -> Interests {
        let groups = self.memberships();
        let scope = scope(shared, node);
        let mut interests = Interests::new();
        for binding in &self.bindings {
            let ByScope { global, scoped } =
                ByScope::of(shared.config.family(), &groups, &scope, binding.flags.contains(Flags::BROADCAST));
            let own_copy = Target { node: binding.is_nested().then_some(node), ..binding.own_hop().into() };
            let for_global = |group: IpAddr| match (binding.services.of(group), binding.hop) {
                (None, _) => Some(Interest::Copy(own_copy.into())),
                (Some(Service::Shared), Hop::Tunnel(_)) => Some(Interest::Away(binding.care_of)),
                // The foreign agent, which may be this agent, gets the group itself.
                _ => None,
            };
            let for_scoped = match (binding.services.usual, binding.hop) {
                (None, _) => own_copy,
                (_, Hop::Neighbour(link, _)) => Hop::Neighbour(link, Mac::of_scope(shared.config.address)).into(),
                (_, hop) => hop.into(),
            };
            interests
                .extend(global.into_iter().filter_map(|(group, filter)| Some((group, for_global(group)?, filter))));
            if self.home_link.is_some() {
                let target = Target { only_from: self.home_link, ..for_scoped };
                interests
                    .extend(scoped.into_iter().map(|(group, filter)| (group, Interest::Copy(target.into()), filter)));
            }
        }
        interests.shrink_to_fit();
        interests
    }
}

/// The destinations that have meaning only on a node's home link.
pub(crate) fn scope(shared: &Shared, node: IpAddr) -> Vec<IpNet> {
    let subnet = shared.links.find(node).map(|(_, prefix)| prefix.broadcast());
    let broadcasts = subnet.into_iter().chain([Ipv4Addr::BROADCAST.into()]).filter(|_| node.is_ipv4()).map(IpNet::from);
    shared.config.scoped.iter().copied().chain(broadcasts).collect()
}
