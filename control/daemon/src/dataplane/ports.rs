//! The configured interfaces: which programs each carries, and what the maps say of it.

use std::collections::BTreeSet;
use std::io;

use anyhow::{Context, Result, bail};
use aya::maps::lpm_trie::Key;
use aya::maps::{Array, DevMap, LpmTrie, MapData};
use ipnet::IpNet;
use nix::errno::Errno;
use roamcast_abi::{self as abi, Feed, FirstFragment, Interface, LinkPrefix, Queue};
use roamcast_linux::device;
use roamcast_linux::netlink::{Link, XdpProbe};
use roamcast_protocol::InterfaceId;
use roamcast_protocol::forwarding::{NodeRoutes, WayOut};
use roamcast_wire::Mac;

use super::batches::{self, Egress};
use super::programs::{Programs, uses_xdp};
use crate::config::{Config, Mode, Role};
use crate::footprint::{Hook, Hooks, Point};
use crate::network::Network;

/// Devices whose frames come from another network stack, which may have left the checksum to them.
const VIRTUAL_KINDS: [&str; 3] = ["veth", "tun", "netkit"];

/// Also assumed of any other driver that does not tell.
const VETH_RING: u32 = 256;

pub(crate) struct Ports {
    ports: Vec<Port>,
    tap: Device,
    /// Why XDP is not tried at all, if it is not.
    no_xdp: Option<String>,
    insists_on_xdp: bool,
    /// A list of outputs that takes more is left to TC.
    pub(super) most_batches: usize,
    probe: XdpProbe,
    interfaces: Array<MapData, Interface>,
    devmap: DevMap<MapData>,
    prefixes: LpmTrie<MapData, LinkPrefix, u8>,
    changed: bool,
}

pub(crate) struct Port {
    pub name: String,
    /// `None` while no such interface exists.
    pub device: Option<Device>,
    /// What the programs are to know of it, but for what depends on the device.
    entry: Interface,
}

pub(crate) struct Device {
    pub state: DeviceState,
    /// Why its arrivals are not handled in XDP, if they are not.
    pub no_xdp_in: Option<String>,
    /// Its transmit queues, and the slots in each one's ring.
    pub(super) queues: usize,
    ring: u32,
    is_veth: bool,
    slot: u32,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DeviceState {
    pub ifindex: u32,
    pub mac: Mac,
    pub mtu: u32,
    pub running: bool,
    pub addresses: Vec<IpNet>,
    /// Why XDP does not send to it, if it does not.
    pub no_xdp_out: Option<String>,
    is_virtual: bool,
}

impl Ports {
    /// `no_queue` says why XDP's queue could not be set up, if it could not.
    pub(super) fn new(config: &Config, tap: &Link, no_queue: Option<String>, programs: &mut Programs) -> Result<Self> {
        let port = |(index, name): (usize, &String)| {
            let (role, feed, flags) = match config.role {
                Role::Node(_) => (abi::Role::ROAMING, Feed::NONE, Interface::MUTE_ARP),
                Role::Agent(_) if index == 0 => (abi::Role::UPLINK, Feed::TREE, 0),
                Role::Agent(_) => (abi::Role::LINK, Feed::LOCAL, 0),
            };
            Port { name: name.clone(), device: None, entry: Interface { role, feed, flags, ..Interface::default() } }
        };
        let is_realtime =
            nix::sys::utsname::uname().is_ok_and(|name| name.version().to_string_lossy().contains("PREEMPT_RT"));
        let no_xdp = match config.role {
            Role::Node(_) => Some("a node's datagrams are for its own stack"),
            _ if !uses_xdp(config) => Some("dataplane.mode is tc"),
            _ => is_realtime.then_some("a real-time kernel may preempt a fan-out halfway"),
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
            tap: Device { state, no_xdp_in: None, queues: 1, ring: 0, is_veth: false, slot },
            no_xdp: no_xdp.map(str::to_owned).or(no_queue),
            insists_on_xdp: config.dataplane.mode == Mode::Xdp && uses_xdp(config),
            most_batches: batches::most_in_a_list(config.dataplane.mode),
            probe: XdpProbe::open()?,
            interfaces: programs.take("INTERFACES")?,
            devmap: programs.take("PORTS")?,
            prefixes: programs.take("PREFIXES")?,
            changed: false,
        };
        ports.interfaces.set(slot, ports.tap.entry(Interface { role: abi::Role::TAP, ..Interface::default() }), 0)?;
        for (kind, prefix, counts) in fixed_prefixes(&config.role) {
            let inserted = ports.prefixes.insert(&prefix_key(kind, &prefix), u8::from(counts), 0);
            inserted.context("the table of prefixes is full; merge entries of agent.peer")?;
        }
        Ok(ports)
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

    /// The device's slot in the devmap, if XDP can send to it.
    pub fn xdp_port(&self, ifindex: u32) -> Option<u32> {
        self.find(ifindex).filter(|(_, device)| device.state.no_xdp_out.is_none()).map(|(_, device)| device.slot)
    }

    /// The devices that XDP can send to, with their slots.
    pub(super) fn xdp_ports(&self) -> impl Iterator<Item = (u32, Egress)> {
        let devices = self.ports.iter().filter_map(|port| port.device.as_ref());
        devices.filter(|device| device.state.no_xdp_out.is_none()).map(|device| (device.slot, device.egress()))
    }

    /// The longest datagram that XDP can be asked to send, which may be a reassembled one.
    pub(super) fn largest_by_xdp(&self) -> u32 {
        let devices = self.ports.iter().filter_map(|port| port.device.as_ref());
        let mtu = devices.filter(|device| device.no_xdp_in.is_none()).map(|device| device.state.mtu).max();
        (mtu.unwrap_or_default() + FirstFragment::MAX_LEN).min(Queue::MAX_DATAGRAM)
    }

    /// Tells the programs which attachment each of a node's interfaces is, and where it answers ARP.
    pub fn set_attachments(&mut self, routes: &NodeRoutes) -> Result<()> {
        for (id, port) in (0..).map(InterfaceId).zip(&mut self.ports) {
            let index = routes.attachments.iter().position(|attachment| attachment.is_some_and(|(on, _)| on == id));
            let router = index.and_then(|index| routes.attachments[index]?.1);
            let vacant = routes.attachments.iter().position(Option::is_none).filter(|_| router.is_some());
            let at_home = matches!(routes.way_out, Some(WayOut::Home { interface, .. }) if interface == id);
            let feed = |index: Option<usize>| index.map_or(Feed::NONE, |index| Feed::attachment(index as u32));
            (port.entry.feed, port.entry.other_feed) = (feed(index), feed(vacant.or(index)));
            port.entry.address = routes.addresses.get(&id).map_or(abi::Address::NONE, |own| (*own).into());
            port.entry.router = router.unwrap_or_default().0;
            port.entry.flags = if at_home { 0 } else { Interface::MUTE_ARP };
            if let Some(device) = &port.device {
                self.interfaces.set(device.slot, device.entry(port.entry), 0)?;
            }
        }
        Ok(())
    }

    pub(super) fn set_hop(&mut self, id: InterfaceId, hop: u32) {
        self.ports[id.0].entry.hop = hop;
    }

    /// Whether anything has changed since the last call.
    pub(super) fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Where the programs belong.
    pub(super) fn hooks(&self) -> BTreeSet<Hook> {
        let devices = || self.ports.iter().filter_map(|port| port.device.as_ref());
        let tc = devices()
            .chain([&self.tap])
            .flat_map(|device| [Point::Ingress, Point::Egress].map(|point| (device.state.ifindex, point)));
        tc.chain(devices().filter(|device| device.no_xdp_in.is_none()).map(|device| (device.state.ifindex, Point::Xdp)))
            .collect()
    }

    /// Deals with every interface, and returns the first failure.
    pub(super) fn follow(&mut self, programs: &mut Programs, hooks: &mut Hooks, network: &Network) -> Result<()> {
        let outcomes = (0..self.ports.len()).map(|index| {
            self.follow_one(index, programs, hooks, network)
                .with_context(|| format!("interface {}", self.ports[index].name))
        });
        outcomes.collect::<Vec<Result<()>>>().into_iter().collect()
    }

    fn follow_one(
        &mut self,
        index: usize,
        programs: &mut Programs,
        hooks: &mut Hooks,
        network: &Network,
    ) -> Result<()> {
        let link = network.link(&self.ports[index].name);
        let is_gone = |device: &mut Device| link.is_none_or(|link| link.ifindex != device.state.ifindex);
        if let Some(device) = self.ports[index].device.take_if(is_gone) {
            log::warn!("interface {} is gone; waiting for it to return", self.ports[index].name);
            self.changed = true;
            self.set_prefixes(&device.state, &DeviceState::default())?;
            self.interfaces.set(device.slot, Interface::default(), 0)?;
        }
        let Some(link) = link else { return Ok(()) };
        let mut device = self.ports[index].device.take().map_or_else(|| self.admit(link, programs, hooks), Ok)?;
        let outcome = self.update(&mut device, self.ports[index].entry, link, network);
        let refusal = device.no_xdp_in.clone().filter(|_| self.insists_on_xdp);
        self.ports[index].device = Some(device);
        if let Some(why) = refusal {
            bail!("dataplane.mode is xdp, but {why}; use mode = \"auto\" to serve it with TC");
        }
        outcome
    }

    fn admit(&mut self, link: &Link, programs: &mut Programs, hooks: &mut Hooks) -> Result<Device> {
        link.mac.context("it is not Ethernet, and roamcast needs that")?;
        let devices = self.ports.iter().filter_map(|port| port.device.as_ref()).chain([&self.tap]);
        let taken: BTreeSet<u32> = devices.map(|device| device.slot).collect();
        let mut slots = (0..Interface::PROBES).map(|probe| Interface::slot(link.ifindex, probe));
        let slot =
            slots.find(|slot| !taken.contains(slot)).context("the table of interfaces has no slot for its index")?;

        let no_xdp_in = self.no_xdp.clone().or_else(|| {
            let refusal = programs.reserve_xdp(link.ifindex, hooks).err().map(|error| explain(&error, link));
            let is_inapt = link.running && self.probe.features(link.ifindex).is_some_and(|features| !features.redirect);
            refusal.or(is_inapt.then(|| "its driver cannot redirect from XDP".to_owned()))
        });
        log::info!(
            "attached to {} {}",
            link.name,
            no_xdp_in.as_ref().map_or("with native XDP".to_owned(), |why| format!("with TC: {why}"))
        );
        Ok(Device {
            state: DeviceState::default(),
            no_xdp_in,
            queues: device::transmit_queues(&link.name).unwrap_or(1) as usize,
            ring: device::transmit_ring(&link.name).unwrap_or(VETH_RING),
            is_veth: link.kind == "veth",
            slot,
        })
    }

    fn update(&mut self, device: &mut Device, entry: Interface, link: &Link, network: &Network) -> Result<()> {
        // The NIC may strip the tags, and XDP would then take one VLAN's frames for another's.
        if network.links.values().any(|other| other.kind == "vlan" && other.parent == Some(link.ifindex))
            && device.no_xdp_in.is_none()
        {
            log::info!("{} carries VLANs, and is served with TC from now on", link.name);
            device.no_xdp_in = Some("it carries VLANs, whose tags XDP may not see".to_owned());
        }
        let features = self.probe.features(link.ifindex);
        let transmits = features.map_or(link.kind != "veth" || self.insists_on_xdp, |features| features.transmit);
        let cannot_transmit = match link.kind.as_str() {
            "veth" if features.is_none() => {
                "before Linux 6.3 nothing tells whether its far end has GRO or XDP; if so, set dataplane.mode = \"xdp\""
            }
            "veth" => "its far end has neither GRO nor XDP (`ethtool -K PEER gro on`)",
            _ => "its driver cannot transmit from XDP",
        };
        let state = DeviceState {
            ifindex: link.ifindex,
            mac: link.mac.unwrap_or_default(),
            mtu: link.mtu,
            running: link.running,
            addresses: network.addresses(link.ifindex),
            no_xdp_out: device.no_xdp_in.clone().or((!transmits).then(|| cannot_transmit.to_owned())),
            is_virtual: VIRTUAL_KINDS.contains(&link.kind.as_str()),
        };
        if state == device.state {
            return Ok(());
        }
        self.changed = true;
        self.set_prefixes(&device.state, &state)?;
        if state.no_xdp_out.is_none() {
            self.devmap.set(device.slot, state.ifindex, None, 0)?;
        }
        device.state = state;
        Ok(self.interfaces.set(device.slot, device.entry(entry), 0)?)
    }

    fn set_prefixes(&mut self, old: &DeviceState, new: &DeviceState) -> Result<()> {
        let prefixes = |state: &DeviceState| state.addresses.iter().map(IpNet::trunc).collect::<BTreeSet<IpNet>>();
        prefixes(new).iter().try_for_each(|prefix| self.prefixes.insert(&prefix_key(new.ifindex, prefix), 1, 0))?;
        prefixes(old)
            .difference(&prefixes(new))
            .try_for_each(|prefix| self.prefixes.remove(&prefix_key(old.ifindex, prefix)))?;
        Ok(())
    }
}

impl Device {
    /// For a copy that is neither tunnelled nor fragmented.
    pub(super) fn egress(&self) -> Egress {
        let DeviceState { ifindex, mtu, .. } = self.state;
        let veth_rings = u8::try_from(self.queues).ok().filter(|_| self.is_veth);
        Egress { worker: 0, ifindex, device_mtu: mtu, ring: self.ring, veth_rings, headroom: 0, fragments: 1 }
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
            flags: entry.flags | if self.state.is_virtual { Interface::VIRTUAL } else { 0 },
            ..entry
        }
    }
}

/// The entries of the trie that belong to no interface: their kind, and whether they count or are exceptions.
fn fixed_prefixes(role: &Role) -> Vec<(u32, IpNet, bool)> {
    let agent = match role {
        Role::Agent(agent) => agent,
        Role::Node(node) => return vec![(LinkPrefix::SCOPED, node.home_address, true)],
    };
    let scoped = agent.scoped.iter().map(|range| (LinkPrefix::SCOPED, *range, true));
    let peers = agent.peers.keys().map(|prefix| (LinkPrefix::PEERS, *prefix, true));
    let groups = agent.encapsulated_ranges().map(|(range, counts)| (LinkPrefix::ENCAPSULATED, range, counts));
    scoped.chain(peers).chain(groups).collect()
}

fn prefix_key(ifindex: u32, prefix: &IpNet) -> Key<LinkPrefix> {
    let host_bits = u32::from(prefix.max_prefix_len() - prefix.prefix_len());
    Key::new(LinkPrefix::BITS - host_bits, LinkPrefix { ifindex, address: prefix.network().into() })
}

/// Drivers refuse XDP with a bare error number.
fn explain(error: &anyhow::Error, link: &Link) -> String {
    let errno = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error()).map(Errno::from_raw);
    match errno {
        Some(Errno::EBUSY | Errno::EEXIST) => "another XDP program is attached to it".to_owned(),
        Some(Errno::EOPNOTSUPP) if link.mtu <= 1500 || link.kind != "veth" && !link.kind.is_empty() => {
            "its driver has no native XDP".to_owned()
        }
        _ if link.mtu > 1500 => format!("its driver refuses native XDP at an MTU of {}", link.mtu),
        _ => format!(
            "its driver refuses native XDP ({})",
            errno.map_or(error.to_string(), |errno| errno.desc().to_owned())
        ),
    }
}
