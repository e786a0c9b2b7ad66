//! Follows the kernel's links, addresses, routes and memberships, and tells the state machine what concerns it.

use std::collections::{BTreeMap, BTreeSet};

use roamcast_config::Role;
use roamcast_linux::device;
use roamcast_linux::netlink::{Change, WifiEvent};
use roamcast_protocol::config::AgentConfig;
use roamcast_protocol::forwarding::Hop;
use roamcast_protocol::{Event, InterfaceId, InterfaceState, Presence};
use roamcast_wire::Mac;

use super::io::Io;
use super::listeners::ListenerWatch;
use super::vrf;
use crate::clock::Suspensions;
use crate::kernel_state::Filter;

/// An interface that is up, as the state machine was told.
#[derive(Clone, PartialEq)]
struct Known {
    epoch: Epoch,
    state: InterfaceState,
}

/// If any of this changes, the interface may be on another link.
#[derive(Clone, Copy, PartialEq)]
struct Epoch {
    ifindex: u32,
    carrier_ups: u32,
    associations: u32,
    suspensions: u32,
}

#[derive(Default)]
pub(super) struct Interfaces {
    /// What the state machine has been told of each interface.
    known: Vec<Option<Known>>,
    pub listeners: ListenerWatch,
    suspensions: Suspensions,
    /// How often each Wi-Fi interface has associated with an access point.
    associations: BTreeMap<InterfaceId, u32>,
    /// The last failure to follow the interfaces, so that it is logged once.
    pub failure: Option<String>,
}

impl Interfaces {
    /// Tells a new state machine of all interfaces. Returns whether any is up.
    pub fn start(&mut self, io: &mut Io) -> bool {
        self.known = vec![None; io.config.interfaces.len()];
        self.listeners.forget();
        self.follow_listeners(io);
        self.follow(io);
        self.known.iter().any(Option::is_some)
    }

    pub fn follow_changes(&mut self, io: &mut Io, changes: Vec<Change>) {
        let mut addresses = false;
        let mut routes = false;
        let mut memberships = false;
        let mut neighbours = BTreeSet::new();
        for change in changes {
            match change {
                // Changes are handled singly, so that the state machine sees a link go down even if it is up again.
                Change::Link(link) => {
                    let is_configured = io.config.interfaces.contains(&link.name);
                    io.network.links.insert(link.ifindex, link);
                    if is_configured {
                        self.follow(io);
                    }
                    // The kernel deletes a link's routes without announcing it.
                    routes = true;
                }
                Change::LinkGone(ifindex) => {
                    io.network.links.remove(&ifindex);
                    self.follow(io);
                    routes = true;
                }
                Change::Rejoin(ifindex) => {
                    if let Some((interface, _)) = io.dataplane.ports.find(ifindex) {
                        io.events.push(Event::Rejoin(interface));
                    }
                }
                Change::Addresses => addresses = true,
                Change::Routes => routes = true,
                Change::Neighbour(neighbour) => _ = neighbours.insert((neighbour.ifindex, neighbour.address)),
                Change::Memberships => memberships = true,
                Change::Unknown => {
                    io.network.reload_links().unwrap_or_else(|error| log::error!("cannot read the links: {error}"));
                    addresses = true;
                    memberships = true;
                }
            }
        }
        if addresses {
            io.network.reload_addresses().unwrap_or_else(|error| log::error!("cannot read the addresses: {error}"));
        }
        if addresses || routes {
            self.follow(io);
            io.dataplane.follow_routes(&mut io.network, |entry| matches!(entry.hop, Hop::Tunnel(_)));
            io.events.push(Event::RoutesChanged);
        } else if !neighbours.is_empty() {
            let uses = |next: crate::network::NextHop| neighbours.contains(&(next.ifindex, next.address));
            io.dataplane.follow_routes(&mut io.network, |entry| entry.next_hop.is_some_and(uses));
        }
        if memberships {
            self.follow_listeners(io);
        }
    }

    /// Takes note of a node's associations, and of the stations of an agent's radios. A node's carrier need not have
    /// dropped, and the kernel may announce that it has as much as a second later.
    pub fn follow_associations(&mut self, io: &mut Io, events: &[(u32, WifiEvent)]) {
        for (ifindex, event) in events {
            // A bond or a bridge above the radio need not follow its carrier at all.
            let master = io.network.links.get(ifindex).and_then(|link| link.master);
            let ports = &io.dataplane.ports;
            let Some((id, _)) = ports.find(*ifindex).or_else(|| ports.find(master?)) else { continue };
            let mut tell = |mac: [u8; 6], presence: Presence| io.events.push(Event::Host(id, Mac(mac), presence));
            match *event {
                WifiEvent::StationAdded(mac) => tell(mac, Presence::Associated(*ifindex)),
                WifiEvent::StationRemoved(mac) => tell(mac, Presence::Disassociated(*ifindex)),
                WifiEvent::Associated => {}
            }
            if *event != WifiEvent::Associated || io.home.is_none() {
                continue;
            }
            log::info!("{} has associated with an access point", io.dataplane.ports.name(id));
            *self.associations.entry(id).or_default() += 1;
            io.network.reload_links().unwrap_or_else(|error| log::error!("cannot read the links: {error}"));
            self.follow(io);
        }
    }

    pub fn follow(&mut self, io: &mut Io) {
        let moved = vrf::follow(io);
        if moved.as_ref().is_ok_and(|moved| *moved) {
            io.dataplane.follow_routes(&mut io.network, |_| true);
        }
        let followed = io.dataplane.follow_links(&mut io.kernel_state, &mut io.network);
        let failure = moved.and(followed).err().map(|error| format!("{error:#}"));
        if let Some(failure) = failure.as_ref().filter(|_| failure != self.failure) {
            log::error!("{failure}");
        }
        self.failure = failure;
        self.open_filters(io);
        self.suspensions.follow();

        for index in 0..self.known.len() {
            let id = InterfaceId(index);
            let known =
                observe(io, id, self.associations.get(&id).copied().unwrap_or_default(), self.suspensions.count);
            let old = std::mem::replace(&mut self.known[index], known.clone());
            if let Some(home) = io.home.as_ref().filter(|_| old.is_none() && io.dataplane.ports.device(id).is_some()) {
                home.take_over(io.dataplane.ports.name(id), &mut io.kernel_state);
            }
            if old.as_ref().is_some_and(|old| known.as_ref().is_none_or(|new| new.epoch != old.epoch)) {
                io.events.push(Event::Interface(id, None));
            }
            if let Some(known) = known.filter(|known| old.as_ref() != Some(known)) {
                io.events.push(Event::Interface(id, Some(known.state)));
            }
        }
    }

    pub fn follow_listeners(&mut self, io: &mut Io) {
        if let Some(listeners) = self.listeners.changed(io.config.family(), &io.dataplane.ports) {
            io.events.push(Event::Listeners(listeners));
            self.open_filters(io);
        }
    }

    /// What keeps the daemon from doing all that it is configured to. A node's links are meant to come and go.
    pub fn problems(&self, io: &Io) -> Vec<String> {
        let mut problems: Vec<String> = self.failure.iter().cloned().collect();
        problems.extend(vrf::problems(io));
        let Role::Agent(agent) = &io.config.role else { return problems };
        problems.extend(io.dataplane.ports.iter().filter_map(|(_, port)| match &port.device {
            None => Some(format!("interface {} does not exist", port.name)),
            Some(device) => (!device.state.running).then(|| format!("interface {} is down", port.name)),
        }));
        problems.extend(missing_address(io, agent));
        problems
    }

    /// A NIC drops multicast that nobody has asked it for before BPF sees it. An agent asks for all of
    /// it, and a node for its own groups.
    fn open_filters(&mut self, io: &mut Io) {
        let groups: Vec<Option<Mac>> = match &io.config.role {
            Role::Agent(_) => vec![None],
            Role::Node(node) => {
                let scope = node.home_scope.then(|| Mac::of_scope(node.home_agent));
                self.listeners.groups().map(Mac::of_group).chain(scope).map(Some).collect()
            }
        };
        let devices = io.dataplane.ports.iter().filter_map(|(_, port)| port.device.as_ref());
        let wanted: BTreeSet<Filter> = devices
            .filter(|device| io.network.links.get(&device.state.ifindex).is_some_and(|link| link.mac.is_some()))
            .flat_map(|device| groups.iter().map(|group| (device.state.ifindex, group.map(|mac| mac.0))))
            .collect();
        io.kernel_state.notes.set_filters(&wanted, &io.network.links);
    }
}

fn missing_address(io: &Io, agent: &AgentConfig) -> Option<String> {
    // A member of a cluster stands by without its address.
    let address =
        io.config.fixed_address().filter(|own| io.config.cluster.is_none() && !io.network.has_address(*own))?;
    let has_roles = agent.links.iter().any(|link| link.home || link.foreign);
    let is_needed = has_roles || !agent.nodes.is_empty() || !agent.visitors.is_empty() || !agent.peers.is_empty();
    let hint = if is_needed { "" } else { " (this agent needs none, so the key may be left out)" };
    Some(format!("agent.address {address} is on no interface{hint}"))
}

/// Says what will not work yet. Nothing here is fatal, since what is missing may appear later.
pub(super) fn warn_of_omissions(io: &Io) {
    for (_, port) in io.dataplane.ports.iter().filter(|(_, port)| port.device.is_none()) {
        log::warn!("interface {} does not exist; waiting for it", port.name);
    }
    let Role::Agent(agent) = &io.config.role else { return };
    if let Some(problem) = missing_address(io, agent) {
        log::warn!("{problem}; waiting for it");
    }
    for (_, port) in io.dataplane.ports.iter().filter(|(id, _)| !agent.is_uplink(*id)) {
        if port.device.as_ref().is_some_and(|device| device.state.addresses.is_empty()) {
            log::warn!("link {} has no {} address; waiting for one", port.name, agent.family());
        }
    }
    let setting = agent.family().pick("ipv4/ip_forward", "ipv6/conf/all/forwarding");
    if device::sysctl(setting).as_deref() == Some("0") {
        let setting = setting.replace('/', ".");
        log::warn!("the kernel does not forward, so nodes will get multicast only; set net.{setting}=1");
    }
}

fn observe(io: &mut Io, id: InterfaceId, associations: u32, suspensions: u32) -> Option<Known> {
    let ifindex = io.dataplane.ports.device(id).filter(|device| device.state.running)?.state.ifindex;
    let link = io.network.links.get(&ifindex)?;
    let epoch = Epoch { ifindex, carrier_ups: link.carrier_ups, associations, suspensions };
    let mut state = io.network.interface_state(link)?;
    if let Role::Node(node) = &io.config.role {
        let routes = io.network.others_routes(ifindex);
        let has_address = state.addresses.iter().any(|own| own.addr().is_ipv4());
        state.has_gateway = has_address && routes.iter().any(|route| route.destination.contains(&node.home_agent));
        let connected = routes.iter().filter(|route| route.gateway.is_none()).map(|route| route.destination);
        // No route outranks one to a single host.
        state.connected = connected.filter(|prefix| prefix.prefix_len() < prefix.max_prefix_len()).collect();
    }
    Some(Known { epoch, state })
}
