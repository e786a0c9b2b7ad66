//! Follows the kernel's links, addresses, routes and memberships, and tells the machine what concerns it.

use std::collections::BTreeSet;

use roamcast_linux::device;
use roamcast_linux::netlink::Change;
use roamcast_protocol::forwarding::Hop;
use roamcast_protocol::{Event, InterfaceId, InterfaceState};
use roamcast_wire::Mac;

use super::Driver;
use crate::config::Role;
use crate::footprint::Filter;

/// An interface that is up, as the machine was told.
#[derive(Clone, PartialEq)]
pub(super) struct Known {
    /// Its index and how often its carrier has come up. If either changes, it may be on another link.
    epoch: (u32, u32),
    state: InterfaceState,
}

impl Driver {
    pub(super) fn follow_changes(&mut self, changes: Vec<Change>) {
        let (mut addresses, mut routes, mut memberships) = (false, false, false);
        let mut neighbours = BTreeSet::new();
        for change in changes {
            match change {
                // One by one, so that the machine sees a link go down even if it is up again by now.
                Change::Link(link) => {
                    let is_configured = self.config.interfaces.contains(&link.name);
                    self.network.links.insert(link.ifindex, link);
                    if is_configured {
                        self.follow_interfaces();
                    }
                    // The kernel takes a link's routes with it and says nothing of them.
                    routes = true;
                }
                Change::LinkGone(ifindex) => {
                    self.network.links.remove(&ifindex);
                    self.follow_interfaces();
                    routes = true;
                }
                Change::Rejoin(ifindex) => {
                    if let Some((interface, _)) = self.dataplane.ports.find(ifindex) {
                        self.handle(Event::Rejoin(interface));
                    }
                }
                Change::Addresses => addresses = true,
                Change::Routes => routes = true,
                Change::Neighbour(neighbour) => _ = neighbours.insert((neighbour.ifindex, neighbour.address)),
                Change::Memberships => memberships = true,
                Change::Unknown => {
                    self.network.reload_links().unwrap_or_else(|error| log::error!("cannot read the links: {error}"));
                    (addresses, memberships) = (true, true);
                }
            }
        }
        if addresses {
            self.network.reload_addresses().unwrap_or_else(|error| log::error!("cannot read the addresses: {error}"));
        }
        if addresses || routes {
            self.follow_interfaces();
            self.dataplane.follow_routes(&mut self.network, |entry| matches!(entry.hop, Hop::Tunnel(_)));
            self.handle(Event::RoutesChanged);
        } else if !neighbours.is_empty() {
            let uses = |next: crate::network::NextHop| neighbours.contains(&(next.ifindex, next.address));
            self.dataplane.follow_routes(&mut self.network, |entry| entry.next_hop.is_some_and(uses));
        }
        if memberships {
            self.follow_listeners();
        }
    }

    pub(super) fn follow_interfaces(&mut self) {
        let moved = self.follow_vrf();
        if moved.as_ref().is_ok_and(|moved| *moved) {
            self.dataplane.follow_routes(&mut self.network, |_| true);
        }
        let followed = self.dataplane.follow_links(&mut self.footprint, &mut self.network);
        let failure = moved.and(followed).err().map(|error| format!("{error:#}"));
        if let Some(failure) = failure.as_ref().filter(|_| failure != self.link_failure) {
            log::error!("{failure}");
        }
        self.link_failure = failure;
        self.open_filters();

        for index in 0..self.interfaces.len() {
            let (id, known) = (InterfaceId(index), self.observe(InterfaceId(index)));
            let old = std::mem::replace(&mut self.interfaces[index], known.clone());
            if let Some(home) =
                self.home.as_ref().filter(|_| old.is_none() && self.dataplane.ports.device(id).is_some())
            {
                home.take_over(self.dataplane.ports.name(id), &mut self.footprint);
            }
            if old.as_ref().is_some_and(|old| known.as_ref().is_none_or(|new| new.epoch != old.epoch)) {
                self.handle(Event::Interface(id, None));
            }
            if let Some(known) = known.filter(|known| old.as_ref() != Some(known)) {
                self.handle(Event::Interface(id, Some(known.state)));
            }
        }
    }

    pub(super) fn follow_listeners(&mut self) {
        if let Some(listeners) = self.listeners.changed(self.config.family(), &self.dataplane.ports) {
            self.handle(Event::Listeners(listeners));
            self.open_filters();
        }
    }

    /// Says what will not work yet. None of it is fatal, since each may come later.
    pub(super) fn warn_of_omissions(&self) {
        for (_, port) in self.dataplane.ports.iter().filter(|(_, port)| port.device.is_none()) {
            log::warn!("interface {} does not exist; waiting for it", port.name);
        }
        let Role::Agent(agent) = &self.config.role else { return };
        if !self.network.has_address(agent.address) {
            log::warn!("agent.address {} is on no interface; waiting for it", agent.address);
        }
        for (_, port) in self.dataplane.ports.iter().skip(1) {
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

    /// What keeps the daemon from doing all that it is configured to. A node's links are meant to come and go.
    pub(super) fn problems(&self) -> Vec<String> {
        let mut problems: Vec<String> = self.link_failure.iter().chain(&self.store.trouble).cloned().collect();
        problems.extend(self.vrf_problems());
        let Role::Agent(agent) = &self.config.role else { return problems };
        problems.extend(self.dataplane.ports.iter().filter_map(|(_, port)| match &port.device {
            None => Some(format!("interface {} does not exist", port.name)),
            Some(device) => (!device.state.running).then(|| format!("interface {} is down", port.name)),
        }));
        if !self.network.has_address(agent.address) {
            problems.push(format!("agent.address {} is on no interface", agent.address));
        }
        problems
    }

    fn observe(&mut self, id: InterfaceId) -> Option<Known> {
        let device = &self.dataplane.ports.device(id).filter(|device| device.state.running)?.state;
        let epoch = (device.ifindex, self.network.links.get(&device.ifindex)?.carrier_ups);
        let has_gateway = matches!(&self.config.role, Role::Node(node)
            if device.addresses.iter().any(|own| own.addr().is_ipv4()) && self.network.has_route(device.ifindex, node.home_agent));
        let (addresses, far_ends) = (device.addresses.clone(), device.far_ends.clone());
        Some(Known { epoch, state: InterfaceState { mac: device.mac, addresses, far_ends, has_gateway } })
    }

    /// A NIC drops multicast that nobody has asked it for before BPF sees it. An agent asks for all of
    /// it, and a node for its own groups.
    fn open_filters(&mut self) {
        let groups: Vec<Option<Mac>> = match &self.config.role {
            Role::Agent(_) => vec![None],
            Role::Node(node) => {
                let scope = node.home_scope.then(|| Mac::of_scope(node.home_agent));
                self.listeners.groups().map(Mac::of_group).chain(scope).map(Some).collect()
            }
        };
        let devices = self.dataplane.ports.iter().filter_map(|(_, port)| port.device.as_ref());
        let wanted: BTreeSet<Filter> = devices
            .filter(|device| self.network.links.get(&device.state.ifindex).is_some_and(|link| link.mac.is_some()))
            .flat_map(|device| groups.iter().map(|group| (device.state.ifindex, group.map(|mac| mac.0))))
            .collect();
        self.footprint.set_filters(&wanted, &self.network.links);
    }
}
