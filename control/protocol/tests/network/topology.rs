//! The addressing plan, what users do to a network, and what they read from it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use roamcast_protocol::config::{AgentConfig, LinkRoles, NodeConfig};
use roamcast_protocol::{InterfaceId, InterfaceState, Rejection};
use roamcast_wire::auth::{Algorithm, Security};
use roamcast_wire::registration::Code;
use roamcast_wire::{Family, Mac, SourceFilter};

use crate::bystander::Bystander;
use crate::harness::{Host, Id, Network, Role, ms};

pub const GROUP: IpAddr = group(1);
pub const SOURCES: [IpAddr; 3] = [source(1), source(2), source(3)];
/// Every agent has a key for each host that could turn out to be its node.
const MAX_HOSTS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub agent: Id,
    pub interface: InterfaceId,
}

/// The link of an agent's own nodes, which takes visitors too.
pub fn home_link(agent: Id) -> Link {
    Link { agent, interface: InterfaceId(1) }
}

pub fn guest_link(agent: Id) -> Link {
    Link { agent, interface: InterfaceId(2) }
}

pub const fn group(number: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(239, 1, 1, number))
}

const fn source(number: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, number))
}

pub fn address(agent: Id) -> Ipv4Addr {
    Ipv4Addr::new(198, 18, 0, 1 + agent as u8)
}

pub fn home_address(agent: Id, node: Id) -> Ipv4Addr {
    Ipv4Addr::new(10, agent as u8, 1, 10 + node as u8)
}

/// What an address of this plan is in a network of either family.
pub fn in_family(family: Family, address: impl Into<IpAddr>) -> IpAddr {
    match (family, address.into()) {
        (Family::V6, IpAddr::V4(address)) => {
            let [a, b, c, d] = address.octets().map(u16::from);
            Ipv6Addr::new(if address.is_multicast() { 0xff0e } else { 0xfd00 }, a, b, c, 0, 0, 0, d).into()
        }
        (_, address) => address,
    }
}

pub fn on_link(family: Family, address: Ipv4Addr) -> IpNet {
    IpNet::new_assert(in_family(family, address), family.pick(24, 64))
}

pub fn mac(id: Id, port: usize) -> Mac {
    Mac([2, 0, 0, 0, id as u8, port as u8])
}

pub fn key(number: u8) -> Security {
    Security { spi: 256 + u32::from(number), algorithm: Algorithm::HmacSha256, key: vec![number; 16].into() }
}

pub fn link_local(number: u16) -> IpAddr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, number).into()
}

/// The address with this host number on one of an agent's links.
pub fn link_address(family: Family, link: Link, number: u8) -> IpNet {
    on_link(family, Ipv4Addr::new(10, link.agent as u8, link.interface.0 as u8, number))
}

pub fn interface_state(family: Family, id: Id, host: &Host, port: usize) -> Option<InterfaceState> {
    let is_agent = matches!(host.role, Role::Agent(_));
    let planned = match (is_agent, host.ports[port]) {
        (true, None) => Some(on_link(family, address(id))),
        (true, Some(_)) => Some(link_address(family, Link { agent: id, interface: InterfaceId(port) }, 1)),
        (false, Some(_)) => None,
        (false, None) => return None,
    };
    let mut addresses = host.addresses.get(&port).cloned().unwrap_or(Vec::from_iter(planned));
    let has_gateway = !is_agent && family == Family::V4 && !addresses.is_empty();
    let connected = addresses.iter().filter(|_| !is_agent).map(IpNet::trunc).collect();
    // Every router has the same on all its links, as is common.
    let own = link_local(if is_agent { 1 } else { id as u16 + 2 });
    addresses.extend(family.pick(None, Some(IpNet::new_assert(own, 64))));
    let deprecated = host.deprecated.clone();
    Some(InterfaceState {
        mac: mac(id, port),
        addresses,
        deprecated,
        has_gateway,
        connected,
        ..InterfaceState::default()
    })
}

impl Network {
    pub fn agent(&mut self, configure: impl FnOnce(&mut AgentConfig)) -> Id {
        let id = self.hosts.len();
        let mut config = AgentConfig::new(in_family(self.family, address(id)));
        config.links = vec![LinkRoles { home: true, foreign: true }, LinkRoles { home: false, foreign: true }];
        config.nodes = (0..MAX_HOSTS)
            .map(|node| (in_family(self.family, home_address(id, node)), key(node as u8).into()))
            .collect();
        config.peers.insert(on_link(self.family, address(id)).trunc(), key(200).into());
        configure(&mut config);
        self.add(Role::Agent(config.into()), vec![None, Some(home_link(id)), Some(guest_link(id))])
    }

    pub fn agents<const N: usize>(&mut self) -> [Id; N] {
        std::array::from_fn(|_| self.agent(|_| {}))
    }

    /// A node that is not plugged in yet.
    pub fn node(&mut self, home: Id, configure: impl FnOnce(&mut NodeConfig)) -> Id {
        let id = self.hosts.len();
        let mut config = NodeConfig::new(
            on_link(self.family, home_address(home, id)),
            in_family(self.family, address(home)),
            key(id as u8),
        );
        configure(&mut config);
        let ports = vec![None; config.interfaces];
        self.add(Role::Node(config), ports)
    }

    /// A member of [`GROUP`] that has had time to register at `foreign`.
    pub fn visitor(&mut self, home: Id, foreign: Id) -> Id {
        let node = self.node(home, |_| {});
        self.listen(node, GROUP, SourceFilter::ANY);
        self.move_to(node, guest_link(foreign));
        self.run(ms(500));
        node
    }

    pub fn bystander(&mut self, link: Link, bystander: Bystander) -> Id {
        self.add(Role::Bystander(bystander), vec![Some(link)])
    }

    /// Gives an interface these global addresses, with no loss of carrier.
    pub fn set_addresses(&mut self, id: Id, port: usize, addresses: &[IpNet]) {
        self.hosts[id].addresses.insert(port, addresses.to_vec());
        self.announce_port(id, port);
    }

    pub fn warnings(&self, id: Id) -> Vec<String> {
        self.view(id).warnings().into_iter().map(|warning| warning.text).collect()
    }

    pub fn move_to(&mut self, node: Id, link: Link) {
        self.plug(node, 0, Some(link));
    }

    pub fn plug(&mut self, node: Id, port: usize, link: Option<Link>) {
        for link in [None, link] {
            self.hosts[node].ports[port] = link;
            self.announce_port(node, port);
        }
    }

    pub fn listen(&mut self, node: Id, group: IpAddr, filter: SourceFilter) {
        let joined = &mut self.hosts[node].joined;
        joined.insert(group, filter);
        joined.retain(|_, filter| !filter.is_none());
        self.announce_sockets(node);
    }

    /// The designated providers of [`GROUP`], in order of address.
    pub fn providers(&self, agent: Id) -> Vec<Id> {
        let groups = self.view(agent).groups().into_iter().filter(|view| view.group == GROUP);
        let mut providers: Vec<Id> =
            groups.flat_map(|view| view.providers).filter_map(|peer| self.agent_at(peer)).collect();
        providers.sort_unstable();
        providers
    }

    pub fn is_registered(&self, node: Id) -> bool {
        self.view(node).location() == Some("away")
    }

    /// How many registration replies with this code a machine has sent or, if it is a node, believed.
    pub fn replies(&self, id: Id, code: Code) -> u64 {
        self.view(id).stats().registrations.iter().filter(|((_, own), _)| *own == code).map(|(_, count)| count).sum()
    }

    pub fn rejected(&self, id: Id, why: Rejection) -> u64 {
        self.view(id).stats().rejected.get(&why).copied().unwrap_or_default()
    }

    /// Panics if an agent's table or forwarding holds anything.
    #[track_caller]
    pub fn assert_empty(&self, agent: Id) {
        let tables: Vec<_> =
            self.view(agent).tables().into_iter().filter(|table| table.entries > 0 && table.name != "nodes").collect();
        assert!(tables.is_empty(), "agent {agent} keeps {tables:?}");
        let kernel = &self.hosts[agent].kernel;
        assert!(kernel.groups.is_empty(), "agent {agent} still forwards {:?}", kernel.groups);
        assert!(kernel.hosts.is_empty(), "agent {agent} still carries {:?}", kernel.hosts);
        assert!(kernel.upstream.is_empty(), "agent {agent} is still joined to {:?}", kernel.upstream);
    }
}
