//! Keeps the BPF maps in step with the state machine's forwarding and with the kernel's links and routes.

mod blueprint;
mod devices;
mod forwarding;
mod groups;
mod hops;
mod hosts;
mod maps;
mod programs;
mod queue;
mod recorder;
mod sizes;
mod trace;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use roamcast_abi::{Notice, Reason};
use roamcast_config::Config;
use roamcast_protocol::forwarding::{GroupRoute, Hop, HostRoute, Recording};
use roamcast_protocol::view::Table;
use roamcast_protocol::{InterfaceId, RateLimit, Time};
use roamcast_wire::Family;

use self::blueprint::Blueprint;
pub use self::devices::capabilities::rules_out_xdp;
pub(crate) use self::devices::ports::Ports;
pub(crate) use self::forwarding::Forwarding;
use self::groups::plans::Groups;
use self::groups::sources::Sources;
use self::groups::standby::Cache;
use self::hops::Hops;
use self::hosts::Hosts;
use self::maps::counters::Counters;
pub(crate) use self::maps::fence::Fence;
use self::maps::recent_drops::RecentDrops;
pub(crate) use self::maps::recent_drops::{Dropped, DropsByReason};
use self::programs::{Programs, uses_xdp};
use self::queue::workers::{Queue, StaleVeth};
use self::recorder::Recorder;
use crate::kernel_state::{HookPoint, Hooks, KernelState, segmenter};
use crate::network::Network;

pub(crate) struct Dataplane {
    pub ports: Ports,
    pub hops: Hops,
    pub groups: Groups,
    pub counters: Counters,
    pub recent_drops: RecentDrops,
    hosts: Hosts,
    pub sources: Sources,
    cache: Cache,
    pub recorder: Recorder,
    /// XDP's queue. `None` where XDP is not used.
    queue: Option<Queue>,
    stale_veth: Option<StaleVeth>,
    notices: RingBuf<MapData>,
    logger: EbpfLogger<trace::Logger>,
    pub fence: Fence,
    programs: Programs,
    blueprint: Blueprint,
    /// The nodes of an agent's own that the maps have room for.
    pub room: usize,
    is_active: bool,
    loaded: Instant,
    log_limit: RateLimit,
    /// The number of changes that a table refused.
    pub refusals: u64,
}

impl Dataplane {
    /// Loads the programs, which see no packet before [`Dataplane::activate`]. `port` is the state machine's UDP port.
    pub fn load(config: &Config, kernel_state: &KernelState, port: u16, network: &mut Network) -> Result<Self> {
        let segmenter = segmenter::set_up(config.family(), kernel_state.tap.link.ifindex, &mut network.netlink);
        let segmenter = segmenter.inspect_err(|error| log::warn!("{error:#}; GSO packets will not be split or merged"));
        let mut programs = Programs::load(config, kernel_state, segmenter.unwrap_or_default(), &sizes::of(config)?)?;
        let queue = uses_xdp(config).then(|| Queue::new(config.family(), &mut programs, network)).transpose();
        let no_queue = queue.as_ref().err().map(|error| format!("XDP has no queue: {error:#}"));
        let mut ports = Ports::new(config, &kernel_state.tap.link, no_queue, &mut programs)?;
        let mut hops = Hops::new(config, port, &mut programs)?;
        // These hops are acquired in the order of their fixed indices.
        hops.acquire(Hop::Stack(None), &ports, network)?;
        hops.acquire(Hop::Tree, &ports, network)?;
        for id in (0..config.interfaces.len()).map(InterfaceId) {
            let hop = hops.acquire(Hop::Link(id), &ports, network)?;
            ports.set_hop(id, hop);
        }
        Ok(Self {
            groups: Groups::new(config, &mut programs)?,
            counters: Counters::new(&mut programs)?,
            recent_drops: RecentDrops::new(&mut programs)?,
            hosts: Hosts::new(&mut programs)?,
            sources: Sources::new(&mut programs)?,
            cache: Cache::new(config, &mut programs)?,
            recorder: Recorder::new(&mut programs)?,
            notices: programs.take("NOTICES")?,
            logger: programs.logger(trace::Logger)?,
            queue: queue.unwrap_or_default(),
            stale_veth: None,
            fence: Fence(programs.take("FENCE")?),
            blueprint: Blueprint::of(config),
            room: config.dataplane.nodes as usize,
            ports,
            hops,
            programs,
            is_active: false,
            loaded: Instant::now(),
            log_limit: RateLimit::new(Duration::from_secs(1), 20),
            refusals: 0,
        })
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    /// Whether these programs serve a configuration with this many nodes as well as new ones would.
    pub fn suits(&self, config: &Config, nodes: usize) -> bool {
        let is_reserved = config.agent().is_some_and(|agent| agent.limits.nodes == config.dataplane.nodes as usize);
        let needed = if is_reserved { config.dataplane.nodes as usize } else { nodes };
        self.blueprint == Blueprint::of(config) && needed <= self.room
    }

    /// Puts a new state machine's forwarding in place of the old one's. What both have is not interrupted.
    pub fn replace(&mut self, Forwarding { groups, hosts, sources }: Forwarding, network: &mut Network) {
        let old_groups = self.groups.after(None).map(Some).chain([None]);
        for group in Vec::from_iter(old_groups.filter(|group| !groups.contains_key(group))) {
            self.set_group(group, GroupRoute::new(), network);
        }
        for address in Vec::from_iter(self.hosts.addresses().filter(|address| !hosts.contains_key(address))) {
            self.set_host(address, &HostRoute::default(), network);
        }
        self.sources.clear();
        groups.into_iter().for_each(|(group, route)| self.set_group(group, route, network));
        hosts.into_iter().for_each(|(address, route)| self.set_host(address, &route, network));
        sources.into_iter().for_each(|((source, group), interface)| self.set_source(source, group, interface));
    }

    /// Makes the hops those of another of a cluster's addresses.
    pub fn set_address(&mut self, address: IpAddr, network: &mut Network) {
        self.hops.own_address = address;
        self.follow_routes(network, |entry| entry.hop == Hop::Tree);
    }

    /// Lets [`Dataplane::follow_links`] attach the programs, in place of any predecessor's.
    pub fn activate(&mut self, family: Family, hooks: &Hooks) {
        self.is_active = true;
        self.stale_veth = self.queue.is_none().then(|| StaleVeth::new(family));
        hooks.pins.iter().for_each(|pins| self.programs.unpin_other_maps(pins));
    }

    /// Removes the routes that a predecessor added for nodes that are not away now.
    pub fn remove_stale_routes(&self, family: Family, network: &mut Network) -> std::io::Result<()> {
        let routes = network.netlink.routes(family)?;
        let mut stale = routes.iter().filter(|route| route.own && !self.hosts.is_away(route.destination.addr()));
        stale.try_for_each(|route| network.netlink.delete_route(route))
    }

    /// Attaches to the interfaces that have appeared, and follows those that have changed.
    pub fn follow_links(&mut self, kernel_state: &mut KernelState, network: &mut Network) -> Result<()> {
        let shapes_batches = |ports: &Ports| (ports.largest_by_xdp(), Vec::from_iter(ports.xdp_ports()));
        let before = shapes_batches(&self.ports);
        let mut outcome = self.ports.follow(&mut self.programs, kernel_state, network);
        if self.ports.take_changed() {
            outcome = outcome.and(self.groups.lists.batches.set_unicast(self.ports.xdp_ports()));
            self.follow_routes(network, |_| true);
            if shapes_batches(&self.ports) != before {
                self.groups.mark_all();
                self.retry(network);
            }
            self.groups.lists.batches.fanouts.forget_unused();
        }
        for link in std::mem::take(&mut self.hops.new_devices).iter().filter_map(|ifindex| network.links.get(ifindex)) {
            outcome = outcome.and(self.ports.add_transit(link));
        }
        if !self.is_active {
            return outcome;
        }
        if let Some(queue) = &mut self.queue {
            outcome = outcome.and(queue.follow(&mut self.groups.lists.batches.fanouts, network));
        }
        self.stale_veth = self.stale_veth.take().and_then(|stale_veth| stale_veth.remove_if_drained(network));
        let wanted = self.ports.hooks();
        outcome = outcome.and(self.programs.attach(&wanted, &mut kernel_state.hooks, network));
        kernel_state
            .notes
            .restore_tag_stripping(|ifindex| !wanted.contains(&(ifindex, HookPoint::Xdp)), &network.links);
        outcome
    }

    /// Notes that a tunnel's packet has come by an interface, which need not be the one that leads to its sender.
    pub fn note_arrival(&mut self, from: IpAddr, ifindex: u32) {
        if !self.ports.knows(ifindex) && self.hops.tunnels_to(from).next().is_some() {
            self.hops.new_devices.insert(ifindex);
        }
    }

    /// Whether tunnels take an interface that [`Dataplane::follow_links`] is yet to attach to.
    pub fn has_new_devices(&self) -> bool {
        !self.hops.new_devices.is_empty()
    }

    /// Adds the routes of the nodes that are away again, which the tap loses when it changes its VRF.
    pub fn restore_routes(&self, network: &mut Network) -> std::io::Result<()> {
        self.hosts.restore_routes(&self.ports, network)
    }

    /// Asks the kernel again about the hops that `concerned` picks.
    pub fn follow_routes(&mut self, network: &mut Network, concerned: impl Fn(&hops::Entry) -> bool) {
        let moved: BTreeSet<u32> = self.hops.refresh(&self.ports, network, concerned);
        if !moved.is_empty() {
            self.groups.mark_users(&moved);
            self.retry(network);
        }
    }

    pub fn set_group(&mut self, group: Option<IpAddr>, route: GroupRoute, network: &mut Network) {
        if let Some(slot) = self.groups.ends_standby(group, &route) {
            self.cache.clear(slot);
        }
        if route.iter().any(|feed_route| feed_route.recording != Recording::Off)
            && let Err(error) = self.recorder.open()
        {
            self.refuse(format_args!("nothing is recorded for replay: {error:#}"));
        }
        if let Err(error) = self.groups.set(group, route, &mut self.hops, &self.ports, network) {
            let group = group.map_or("other groups".to_owned(), |group| group.to_string());
            self.refuse(format_args!("the forwarding of {group} stays as it was: {error:#}"));
        }
    }

    pub fn set_host(&mut self, address: IpAddr, route: &HostRoute, network: &mut Network) {
        if let Err(error) = self.hosts.set(address, route, &mut self.hops, &self.ports, network) {
            self.refuse(format_args!("the forwarding of {address} stays as it was: {error:#}"));
        }
    }

    pub fn set_source(&mut self, source: IpAddr, group: IpAddr, interface: Option<InterfaceId>) {
        let ifindex = interface.and_then(|interface| self.ports.device(interface)).map(|device| device.state.ifindex);
        if let Err(error) = self.sources.set(source, group, ifindex) {
            self.refuse(format_args!("{source} is not forwarded to {group}: {error}"));
        }
    }

    /// Rewrites the groups whose hops have moved, and those that a full table refused.
    pub fn retry(&mut self, network: &mut Network) {
        self.groups.retry(&mut self.hops, &self.ports, network);
    }

    /// The hop to a visitor. `None` if the address is no visitor's.
    pub fn visit(&self, address: IpAddr) -> Option<Hop> {
        self.hops.hop(self.hosts.visit(address)?).filter(|hop| matches!(hop, Hop::Neighbour(..)))
    }

    /// The tunnel packets that a standby feed brought and the primary may not have, oldest first.
    pub fn release_cache(&mut self, group: IpAddr, term: u32) -> Vec<Vec<u8>> {
        self.groups.standby(group, term).map(|standby| self.cache.release(&standby)).unwrap_or_default()
    }

    /// Reads the programs' notices, each with the bytes that follow it.
    pub fn notices(&mut self) -> Vec<(Notice, Vec<u8>)> {
        let mut notices = Vec::new();
        while let Some(bytes) = self.notices.next() {
            notices.extend(Notice::read(&bytes).map(|notice| (notice, bytes[size_of::<Notice>()..].to_vec())));
        }
        notices
    }

    pub fn flush_log(&mut self) {
        self.logger.flush();
    }

    /// What to wait on for [`Dataplane::notices`], [`Dataplane::flush_log`] and the recorder.
    pub fn rings(&self) -> [BorrowedFd<'_>; 3] {
        [self.notices.as_fd(), self.logger.as_fd(), self.recorder.as_fd()]
    }

    pub fn count_drop(&mut self, reason: Reason, packet: &[u8]) {
        self.counters.count_drop(reason, packet.len());
        self.recent_drops.record(reason, packet);
    }

    pub fn tables(&self) -> Vec<Table> {
        self.groups.tables().into_iter().chain([self.hops.table()]).collect()
    }

    fn refuse(&mut self, message: std::fmt::Arguments<'_>) {
        self.refusals += 1;
        if self.log_limit.allow(Time(self.loaded.elapsed())) {
            log::error!("{message}");
        }
    }
}
