//! The interfaces: which programs each carries, and what the maps say of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use aya::maps::lpm_trie::Key;
use aya::maps::{Array, DevMap, LpmTrie, MapData};
use ipnet::IpNet;
use roamcast_abi::{self as abi, Feed, FirstFragment, Interface, LinkPrefix, Queue};
use roamcast_config::{Config, Role};
use roamcast_linux::netlink::Link;
use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::{DefaultRoute, NodeRoutes};
use roamcast_wire::Mac;

use super::capabilities::{Capabilities, Prober};
use crate::dataplane::programs::Programs;
use crate::dataplane::queue::batches::{self, Egress};
use crate::kernel_state::{Hook, HookPoint, KernelState};
use crate::network::{Network, own_mac};

/// Devices whose frames come from another network stack, which may have left the checksum to them.
const VIRTUAL_KINDS: [&str; 3] = ["veth", "tun", "netkit"];

/// How long a device's capabilities are taken to hold while the kernel announces no change of it.
const ABILITIES_HOLD: Duration = Duration::from_millis(400);

pub(crate) struct Ports {
    ports: Vec<Port>,
    tap: Device,
    /// The other interfaces that tunnels take, with their slots. `None` for one that cannot be served.
    transits: BTreeMap<u32, Option<u32>>,
    prober: Prober,
    /// A list of outputs that takes more batches than this is left to TC.
    pub(crate) most_batches: usize,
    interfaces: Array<MapData, Interface>,
    devmap: DevMap<MapData>,
    prefixes: LpmTrie<MapData, LinkPrefix, u8>,
    fixed_prefixes: Vec<(u32, IpNet)>,
    refusals: Array<MapData, u64>,
    changed: bool,
}

pub(crate) struct Port {
    pub name: String,
    /// `None` while no such interface exists.
    pub device: Option<Device>,
    /// The interface's map entry, without the fields that depend on the device.
    entry: Interface,
}

pub(crate) struct Device {
    pub state: DeviceState,
    /// The link as it was when its capabilities were last looked at, and when that was.
    examined: Option<(Link, Instant)>,
    slot: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DeviceState {
    pub ifindex: u32,
    pub mac: Mac,
    pub mtu: u32,
    pub running: bool,
    pub addresses: Vec<IpNet>,
    pub far_ends: Vec<IpNet>,
    pub capabilities: Capabilities,
    /// The flags of [`Interface`] that follow from the kind of device.
    flags: u8,
}

impl Ports {
    /// `no_queue` says why XDP's queue could not be set up, if it could not.
    pub(crate) fn new(config: &Config, tap: &Link, no_queue: Option<String>, programs: &mut Programs) -> Result<Self> {
        let port = |(index, name): (usize, &String)| {
            let (role, feed, flags) = match &config.role {
                Role::Node(_) => (abi::Role::ROAMING, Feed::NONE, Interface::MUTE_ARP),
                Role::Agent(agent) if agent.is_uplink(InterfaceId(index)) => (abi::Role::UPLINK, Feed::TREE, 0),
                Role::Agent(_) => (abi::Role::LINK, Feed::LOCAL, 0),
            };
            Port { name: name.clone(), device: None, entry: Interface { role, feed, flags, ..Interface::default() } }
        };
        let state = DeviceState {
            ifindex: tap.ifindex,
            mac: tap.mac.unwrap_or_default(),
            mtu: u32::MAX,
            running: true,
            ..Default::default()
        };
        let slot = Interface::slot(tap.ifindex, 0);
        let mut ports = Self {
            ports: config.interfaces.iter().enumerate().map(port).collect(),
            tap: Device { state, examined: None, slot },
            transits: BTreeMap::new(),
            prober: Prober::new(config, programs.workers, no_queue),
            most_batches: batches::most_in_a_list(config.dataplane.mode),
            interfaces: programs.take("INTERFACES")?,
            devmap: programs.take("PORTS")?,
            prefixes: programs.take("PREFIXES")?,
            refusals: programs.take("REFUSALS")?,
            fixed_prefixes: Vec::new(),
            changed: false,
        };
        ports.interfaces.set(slot, ports.tap.entry(Interface { role: abi::Role::TAP, ..Interface::default() }), 0)?;
        ports.set_fixed_prefixes(&config.role)?;
        Ok(ports)
    }

    /// Writes the prefixes that the configuration names: of peers, and of groups that are treated apart.
    pub fn set_fixed_prefixes(&mut self, role: &Role) -> Result<()> {
        let new = fixed_prefixes(role);
        let old = std::mem::replace(&mut self.fixed_prefixes, new.keys().copied().collect());
        for (kind, prefix) in old.iter().filter(|key| !new.contains_key(key)) {
            // It is absent if the table was full.
            let _ = self.prefixes.remove(&prefix_key(*kind, prefix));
        }
        for ((kind, prefix), counts) in new {
            let inserted = self.prefixes.insert(&prefix_key(kind, &prefix), u8::from(counts), 0);
            inserted.context("the table of prefixes is full; merge entries of agent.peer")?;
        }
        Ok(())
    }

    pub fn iter(&self) -> impl Iterator<Item = (InterfaceId, &Port)> {
        (0..).map(InterfaceId).zip(&self.ports)
    }

    pub fn name(&self, id: InterfaceId) -> &str {
        self.ports.get(id.0).map_or("?", |port| &port.name)
    }

    pub fn device(&self, id: InterfaceId) -> Option<&Device> {
        self.ports.get(id.0)?.device.as_ref()
    }

    pub fn tap(&self) -> &DeviceState {
        &self.tap.state
    }

    pub fn find(&self, ifindex: u32) -> Option<(InterfaceId, &Device)> {
        self.iter()
            .find_map(|(id, port)| Some((id, port.device.as_ref().filter(|device| device.state.ifindex == ifindex)?)))
    }

    /// Whether the interface has its programs, or never will.
    pub fn knows(&self, ifindex: u32) -> bool {
        self.find(ifindex).is_some() || self.transits.contains_key(&ifindex) || ifindex == self.tap.state.ifindex
    }

    /// The frames from XDP that the device's driver has refused, and has not counted as its own drops.
    pub fn refusals(&self, ifindex: u32) -> u64 {
        let device = self.find(ifindex).filter(|(_, device)| device.state.capabilities.hides_refusals);
        device.and_then(|(_, device)| self.refusals.get(&device.slot, 0).ok()).unwrap_or_default()
    }

    /// The device's slot in the devmap, if XDP can send to it.
    pub fn xdp_port(&self, ifindex: u32) -> Option<u32> {
        self.find(ifindex)
            .filter(|(_, device)| device.state.capabilities.no_xdp_out.is_none())
            .map(|(_, device)| device.slot)
    }

    /// The devices that XDP can send to, with their slots.
    pub(crate) fn xdp_ports(&self) -> impl Iterator<Item = (u32, Egress)> {
        let devices = self.ports.iter().filter_map(|port| port.device.as_ref());
        devices
            .filter(|device| device.state.capabilities.no_xdp_out.is_none())
            .map(|device| (device.slot, device.egress()))
    }

    /// The longest datagram that XDP can be asked to send, which may be a reassembled one.
    pub(crate) fn largest_by_xdp(&self) -> u32 {
        let devices = self.ports.iter().filter_map(|port| port.device.as_ref());
        let mtu =
            devices.filter(|device| device.state.capabilities.no_xdp_in.is_none()).map(|device| device.state.mtu).max();
        (mtu.unwrap_or_default() + FirstFragment::MAX_LEN).min(Queue::MAX_DATAGRAM)
    }

    /// Tells the programs which attachment each of a node's interfaces is, and where it answers ARP.
    pub fn set_attachments(&mut self, routes: &NodeRoutes) -> Result<()> {
        for (id, port) in (0..).map(InterfaceId).zip(&mut self.ports) {
            let index = routes.attachments.iter().position(|attachment| attachment.is_some_and(|(on, _)| on == id));
            let router = index.and_then(|index| routes.attachments[index]?.1);
            let vacant = routes.attachments.iter().position(Option::is_none).filter(|_| router.is_some());
            let at_home = matches!(routes.default_route, Some(DefaultRoute::Home { interface, .. }) if interface == id);
            let feed = |index: Option<usize>| index.map_or(Feed::NONE, |index| Feed::attachment(index as u32));
            port.entry.feed = feed(index);
            port.entry.other_feed = feed(vacant.or(index));
            port.entry.address = routes.addresses.get(&id).map_or(abi::Address::NONE, |own| (*own).into());
            port.entry.router = router.unwrap_or_default().0;
            port.entry.flags = if at_home { 0 } else { Interface::MUTE_ARP };
            if let Some(device) = &port.device {
                self.interfaces.set(device.slot, device.entry(port.entry), 0)?;
            }
        }
        Ok(())
    }

    pub(crate) fn set_hop(&mut self, id: InterfaceId, hop: u32) {
        let entry = &mut self.ports[id.0].entry;
        entry.hop = hop;
        // A further uplink's feed is named after its hop, as a tunnel's is.
        if entry.role == abi::Role::UPLINK && id != InterfaceId::UPLINK {
            entry.feed = Feed::tunnel(hop);
        }
    }

    /// Whether anything has changed since the last call.
    pub(crate) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// The hooks where the programs belong.
    pub(crate) fn hooks(&self) -> BTreeSet<Hook> {
        let devices = || self.ports.iter().filter_map(|port| port.device.as_ref());
        let tc = devices()
            .chain([&self.tap])
            .flat_map(|device| [HookPoint::Ingress, HookPoint::Egress].map(|point| (device.state.ifindex, point)));
        tc.chain(
            devices()
                .filter(|device| device.state.capabilities.no_xdp_in.is_none())
                .map(|device| (device.state.ifindex, HookPoint::Xdp)),
        )
        .chain(self.transits.iter().filter_map(|(ifindex, slot)| slot.map(|_| (*ifindex, HookPoint::Ingress))))
        .collect()
    }

    /// Has the dataplane decapsulate the tunnels that arrive by an interface which is not configured.
    pub(crate) fn add_transit(&mut self, link: &Link) -> Result<()> {
        if self.knows(link.ifindex) {
            return Ok(());
        }
        let mac = own_mac(link);
        let slot = mac.and(self.free_slot(link).ok());
        self.transits.insert(link.ifindex, slot);
        log::info!("tunnels take {}{}", link.name, slot.map_or(", and arrive through the controller", |_| ""));
        self.write_transit(link)
    }

    /// Updates every interface, and returns the first failure.
    pub(crate) fn follow(
        &mut self,
        programs: &mut Programs,
        kernel_state: &mut KernelState,
        network: &mut Network,
    ) -> Result<()> {
        let mut outcomes = vec![self.follow_transits(network)];
        outcomes.extend((0..self.ports.len()).map(|index| {
            self.follow_one(index, programs, kernel_state, network)
                .with_context(|| format!("interface {}", self.ports[index].name))
        }));
        outcomes.into_iter().collect()
    }

    fn follow_transits(&mut self, network: &Network) -> Result<()> {
        let is_configured = |link: &Link| self.ports.iter().any(|port| port.name == link.name);
        let ended = self.transits.extract_if(.., |ifindex, _| network.links.get(ifindex).is_none_or(is_configured));
        ended.filter_map(|(_, slot)| slot).try_for_each(|slot| self.interfaces.set(slot, Interface::default(), 0))?;
        let links: Vec<&Link> = self.transits.keys().filter_map(|ifindex| network.links.get(ifindex)).collect();
        links.into_iter().try_for_each(|link| self.write_transit(link))
    }

    fn write_transit(&mut self, link: &Link) -> Result<()> {
        let (Some(Some(slot)), Some(Mac(mac))) = (self.transits.get(&link.ifindex).copied(), own_mac(link)) else {
            return Ok(());
        };
        let role = abi::Role::TRANSIT;
        let entry = Interface { ifindex: link.ifindex, slot, mac, role, flags: flags(link), ..Interface::default() };
        Ok(self.interfaces.set(slot, entry, 0)?)
    }

    fn follow_one(
        &mut self,
        index: usize,
        programs: &mut Programs,
        kernel_state: &mut KernelState,
        network: &mut Network,
    ) -> Result<()> {
        let link = network.link(&self.ports[index].name).cloned();
        let is_gone = |device: &mut Device| link.as_ref().is_none_or(|link| link.ifindex != device.state.ifindex);
        if let Some(device) = self.ports[index].device.take_if(is_gone) {
            log::warn!("interface {} is gone; waiting for it to return", self.ports[index].name);
            self.changed = true;
            self.set_prefixes(&device.state, &DeviceState::default())?;
            self.interfaces.set(device.slot, Interface::default(), 0)?;
            self.refusals.set(device.slot, 0, 0)?;
        }
        let Some(link) = link else { return Ok(()) };
        let mac = own_mac(&link).context("it is neither Ethernet nor point-to-point")?;
        let mut device = match self.ports[index].device.take() {
            Some(device) => device,
            None => Device { state: DeviceState::default(), examined: None, slot: self.free_slot(&link)? },
        };
        let state = DeviceState {
            ifindex: link.ifindex,
            mac,
            mtu: link.mtu,
            running: link.running,
            addresses: network.addresses(link.ifindex),
            far_ends: network.far_ends(link.ifindex),
            flags: flags(&link),
            capabilities: self.probe(&mut device, link, kernel_state, network),
        };
        let refusal = state.capabilities.no_xdp_in.clone().filter(|_| self.prober.insists_on_xdp);
        let outcome = self.update(&mut device, self.ports[index].entry, state, programs);
        self.ports[index].device = Some(device);
        if let Some(why) = refusal {
            bail!("dataplane.mode is xdp, but {why}; use mode = \"auto\" to serve it with TC");
        }
        outcome
    }

    fn free_slot(&self, link: &Link) -> Result<u32> {
        let devices = self.ports.iter().filter_map(|port| port.device.as_ref()).chain([&self.tap]);
        let taken: BTreeSet<u32> =
            devices.map(|device| device.slot).chain(self.transits.values().flatten().copied()).collect();
        let mut slots = (0..Interface::PROBES).map(|probe| Interface::slot(link.ifindex, probe));
        slots.find(|slot| !taken.contains(slot)).context("the table of interfaces has no slot for its index")
    }

    fn probe(
        &mut self,
        device: &mut Device,
        link: Link,
        kernel_state: &mut KernelState,
        network: &mut Network,
    ) -> Capabilities {
        let old = &device.state.capabilities;
        if device.examined.as_ref().is_some_and(|(then, at)| *then == link && at.elapsed() < ABILITIES_HOLD) {
            return old.clone();
        }
        let new = self.prober.probe(&link, kernel_state, network);
        if device.examined.is_none() || new.no_xdp_in != old.no_xdp_in {
            let how = new.no_xdp_in.as_ref().map_or("with native XDP".to_owned(), |why| format!("with TC: {why}"));
            log::info!("attached to {} {how}", link.name);
        }
        device.examined = Some((link, Instant::now()));
        new
    }

    fn update(
        &mut self,
        device: &mut Device,
        entry: Interface,
        state: DeviceState,
        programs: &mut Programs,
    ) -> Result<()> {
        if state == device.state {
            return Ok(());
        }
        self.changed = true;
        self.set_prefixes(&device.state, &state)?;
        if state.capabilities.no_xdp_out.is_none() {
            let counter = state.capabilities.hides_refusals.then(|| programs.count_refusals()).flatten();
            self.devmap.set(device.slot, state.ifindex, counter.as_ref(), 0)?;
        }
        device.state = state;
        Ok(self.interfaces.set(device.slot, device.entry(entry), 0)?)
    }

    fn set_prefixes(&mut self, old: &DeviceState, new: &DeviceState) -> Result<()> {
        let prefixes = |state: &DeviceState| {
            state.addresses.iter().chain(&state.far_ends).map(IpNet::trunc).collect::<BTreeSet<IpNet>>()
        };
        prefixes(new).iter().try_for_each(|prefix| self.prefixes.insert(&prefix_key(new.ifindex, prefix), 1, 0))?;
        prefixes(old)
            .difference(&prefixes(new))
            .try_for_each(|prefix| self.prefixes.remove(&prefix_key(old.ifindex, prefix)))?;
        Ok(())
    }
}

impl Device {
    /// The egress for a copy that is neither tunnelled nor fragmented.
    pub(crate) fn egress(&self) -> Egress {
        let DeviceState { ifindex, mtu, .. } = self.state;
        let Capabilities { ring, senders, .. } = self.state.capabilities;
        Egress { worker: 0, ifindex, device_mtu: mtu, ring, senders, headroom: 0, fragments: 1 }
    }

    fn entry(&self, entry: Interface) -> Interface {
        Interface {
            ifindex: self.state.ifindex,
            slot: self.slot,
            address: self
                .state
                .addresses
                .first()
                .filter(|own| own.addr().is_ipv4())
                .map_or(entry.address, |own| own.addr().into()),
            mac: self.state.mac.0,
            flags: entry.flags | self.state.flags,
            ..entry
        }
    }
}

fn flags(link: &Link) -> u8 {
    let is_virtual = VIRTUAL_KINDS.contains(&link.kind.as_str());
    (if is_virtual { Interface::VIRTUAL } else { 0 })
        | if link.is_point_to_point { Interface::POINT_TO_POINT } else { 0 }
}

/// The entries of the trie that belong to no interface: their kind, and whether they count or are exceptions.
fn fixed_prefixes(role: &Role) -> BTreeMap<(u32, IpNet), bool> {
    let agent = match role {
        Role::Agent(agent) => agent,
        Role::Node(node) => return [((LinkPrefix::SCOPED, node.home_address), true)].into(),
    };
    let scoped = agent.scoped.iter().map(|range| (LinkPrefix::SCOPED, *range, true));
    let peers = agent.peers.keys().map(|prefix| (LinkPrefix::PEERS, *prefix, true));
    let groups = agent.encapsulated_ranges().map(|(range, counts)| (LinkPrefix::ENCAPSULATED, range, counts));
    scoped.chain(peers).chain(groups).map(|(kind, prefix, counts)| ((kind, prefix.trunc()), counts)).collect()
}

fn prefix_key(ifindex: u32, prefix: &IpNet) -> Key<LinkPrefix> {
    let host_bits = u32::from(prefix.max_prefix_len() - prefix.prefix_len());
    Key::new(LinkPrefix::BITS - host_bits, LinkPrefix { ifindex, address: prefix.network().into() })
}
