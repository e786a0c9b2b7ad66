//! All that the event loop has, and its everyday work.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use roamcast_config::{Config, Role};
use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::NodeConfig;
use roamcast_protocol::node::Node;
use roamcast_protocol::provisioned::Provisioned;
use roamcast_protocol::stored::Snapshot;
use roamcast_protocol::{Event, Now, StateMachine};

use super::actions;
use super::advertiser::Advertiser;
use super::home_interface::HomeInterface;
use super::inputs::Reader;
use super::interfaces::{self, Interfaces};
use super::io::Io;
use super::keeper::Keeper;
use super::predecessor::Descriptors;
use super::readiness::{Input, Readiness, Unread};
use super::slow_path::SlowPath;
use super::sockets::Sockets;
use super::speed::SpeedWatch;
use super::takeover::{Programs, Takeover};
use crate::clock::Clock;
use crate::dataplane::Dataplane;
use crate::kernel_state::{KernelState, OnExit};
use crate::network::Network;
use crate::observe::{Activity, DaemonState, Handoffs, Reloads};

/// The fields are dropped in this order, and `io` frees the tap for a successor.
pub(super) struct Driver {
    pub file: PathBuf,
    pub clock: Clock,
    pub machine: Box<dyn StateMachine>,
    pub keeper: Keeper,
    pub readiness: Rc<Readiness>,
    pub io: Io,
    pub interfaces: Interfaces,
    slow_path: SlowPath,
    pub speed: SpeedWatch,
    takeover: Option<Takeover>,
    handoffs: Handoffs,
    activity: Activity,
    pub reloads: Reloads,
}

impl Driver {
    pub fn start(file: &Path, mut config: Config, mut kernel_state: KernelState, old: Descriptors) -> Result<Self> {
        let is_inherited = kernel_state.is_inherited;
        let (keeper, snapshot, nodes) = Keeper::open(&config, is_inherited)?;
        config.make_room(nodes.len());
        let sockets = Sockets::open(&config, kernel_state.notes.port, old)?;
        let mut network = Network::open(config.family()).context("cannot read the interfaces")?;
        let port = sockets.udp.port()?;
        kernel_state.notes.port = port;
        kernel_state.notes.save();
        let advertiser = (is_inherited && !keeper.is_standing_by())
            .then(|| Advertiser::new(&config, &network, snapshot.records.iter().cloned()));
        let mut load = || Dataplane::load(&config, &kernel_state, port, &mut network);
        let mut dataplane =
            if let Some(advertiser) = advertiser { advertiser.during(&sockets.frames, load) } else { load() }?;
        // A successor serves what it can, as its predecessor did, and reports the rest.
        dataplane
            .follow_links(&mut kernel_state, &mut network)
            .or_else(|error| if is_inherited { Ok(()) } else { Err(error) })?;
        let home = match &config.role {
            Role::Agent(_) => None,
            Role::Node(node) => {
                Some(HomeInterface::new(node.home_address, kernel_state.tap.link.ifindex, &mut network.netlink))
            }
        };
        let home = home.transpose().context("cannot set up the home address")?;
        let io = Io {
            config,
            dataplane,
            network,
            home,
            sockets,
            kernel_state,
            tap_backlog: VecDeque::new(),
            events: Vec::new(),
        };
        let clock = Clock::start();
        keeper.add_programs(&io.dataplane)?;
        let mut driver = Self {
            file: std::path::absolute(file)?,
            clock,
            machine: machine(&io, &keeper, clock.now(), nodes),
            keeper,
            readiness: Readiness::new(&io, &io.dataplane)?.into(),
            speed: SpeedWatch::start(io.config.speed.clone()),
            io,
            interfaces: Interfaces::default(),
            slow_path: SlowPath::default(),
            takeover: None,
            handoffs: Handoffs::new()?,
            activity: Activity::default(),
            reloads: Reloads::default(),
        };
        driver.begin_takeover(snapshot, if is_inherited { Programs::Replaced } else { Programs::First });
        // With no programs to take them, tunnel packets have queued up until these were attached, and are stale by now.
        while !is_inherited && driver.io.sockets.tunnels.receive(&mut [0]).is_ok() {}
        if let Some(failure) = driver.interfaces.failure.as_ref().filter(|_| !is_inherited) {
            bail!("{failure}");
        }
        driver.io.kernel_state.on_exit = OnExit::Keep;
        Ok(driver)
    }

    pub fn read(&mut self, input: Input, buffer: &mut [u8]) -> Unread {
        let mut reader =
            Reader { io: &mut self.io, interfaces: &mut self.interfaces, slow_path: &mut self.slow_path, held: None };
        let left = reader.read(input, buffer);
        if let Some((label, datagram)) = reader.held {
            self.flush();
            self.io.dataplane.sources.decline_unknown();
            self.slow_path.write_to_tap(&mut self.io, label, &datagram);
        }
        left
    }

    fn deliver_events(&mut self) {
        self.io.events.drain(..).for_each(|event| self.machine.handle(self.clock.now(), event));
    }

    /// Gives the state machine its events and carries out its actions, until those cause no more events.
    pub fn flush(&mut self) {
        self.io.dataplane.recorder.read(self.clock, &mut self.io.events);
        loop {
            self.deliver_events();
            let actions = self.machine.poll(self.clock.now());
            for action in self.keeper.pass(self.machine.changes(), actions) {
                let answer =
                    actions::perform(&mut self.io, &mut self.slow_path, self.takeover.as_mut(), &self.handoffs, action);
                self.io.events.extend(answer);
                // Attach to new devices before the next action asks a peer to send.
                if self.io.dataplane.has_new_devices() {
                    self.interfaces.follow(&mut self.io);
                }
            }
            if self.io.events.is_empty() {
                self.complete_takeover();
            }
            if self.io.events.is_empty() {
                self.keeper.follow_host(&self.io);
                return self.io.dataplane.recorder.settle();
            }
        }
    }

    pub fn tick(&mut self) {
        self.interfaces.follow(&mut self.io);
        self.interfaces.follow_listeners(&mut self.io);
        if self.takeover.is_none() {
            actions::restore_routes(&mut self.io);
        }
        let Io { config, dataplane, network, .. } = &mut self.io;
        dataplane.follow_routes(network, |entry| entry.is_unresolved_tunnel());
        dataplane.sources.forget_declined();
        dataplane.recorder.renew_lease();
        if network.expire_path_mtu() {
            dataplane.follow_routes(network, |_| true);
        }
        dataplane.retry(network);
        self.keeper.tend(&config.interfaces);
        self.activity.sample(dataplane);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let machine = self.machine.deadline().map(|deadline| self.clock.instant(deadline));
        machine.into_iter().chain(self.keeper.member().and_then(|member| member.deadline())).min()
    }

    /// The number of provisioned nodes.
    pub fn provisioned(&mut self) -> usize {
        self.machine.provisioned().map_or(0, |nodes| nodes.len())
    }

    /// Replaces the state machine with one for the present configuration.
    pub fn restart(&mut self, snapshot: Snapshot, programs: Programs) {
        let nodes = self.machine.provisioned().map(std::mem::take).unwrap_or_default();
        self.machine = machine(&self.io, &self.keeper, self.clock.now(), nodes);
        self.begin_takeover(snapshot, programs);
    }

    /// Gives a new state machine the interfaces and its predecessor's records, or a standby those of its cluster.
    fn begin_takeover(&mut self, snapshot: Snapshot, programs: Programs) {
        let is_any_up = self.interfaces.start(&mut self.io);
        self.deliver_events();
        self.takeover = Some(Takeover::new(programs, self.io.home.is_some() && is_any_up));
        match self.keeper.records_to_follow(self.io.config.address()) {
            Some(records) => self.machine.handle(self.clock.now(), Event::Follow(records)),
            None => self.machine.restore(self.clock.now(), snapshot),
        }
        self.keeper.begin(&*self.machine, &self.io.config.interfaces);
        self.flush();
        interfaces::warn_of_omissions(&self.io);
        // Parsing a file of many nodes takes far more memory than holding them does.
        roamcast_linux::return_free_memory();
    }

    fn complete_takeover(&mut self) {
        let Some(Takeover { routes, forwarding, .. }) = self.takeover.take_if(|takeover| takeover.is_complete()) else {
            return;
        };
        let io = &mut self.io;
        let is_in_place = forwarding.is_some();
        forwarding.into_iter().for_each(|forwarding| io.dataplane.replace(forwarding, &mut io.network));
        io.dataplane.activate(io.config.family(), &io.kernel_state.hooks);
        io.kernel_state.note_maps();
        self.interfaces.follow(io);
        if let Some(member) = self.keeper.member() {
            member.drop_old_fences();
            member.set_prepared(Some(io.config.address()));
        }
        if io.home.is_some() {
            actions::set_routes(io, None, routes);
        } else if !is_in_place && let Err(error) = io.dataplane.remove_stale_routes(io.config.family(), &mut io.network)
        {
            log::error!("cannot remove the routes of nodes that are no longer away: {error}");
        }
    }

    pub fn state(&mut self) -> DaemonState<'_> {
        // The links are read afresh for the devices' own counters.
        let links = self.io.network.netlink.links().unwrap_or_default();
        DaemonState {
            config: &self.io.config,
            port: self.io.sockets.udp.port().ok(),
            uptime: self.clock.elapsed(),
            view: self.machine.view(),
            dataplane: &self.io.dataplane,
            slow_path: &self.slow_path.counters,
            handoffs: &self.handoffs,
            activity: &self.activity,
            reloads: &self.reloads,
            store_failures: self.keeper.store().map_or(0, |store| store.failures),
            store_rewrites: self.keeper.store().map_or(0, |store| store.rewrites),
            cluster: self.keeper.member().map(|member| member.status()),
            problems: [self.keeper.problems(), self.interfaces.problems(&self.io)].concat(),
            links,
        }
    }

    pub fn stop(&mut self, on_exit: OnExit) {
        match on_exit {
            OnExit::Keep => log::info!("leaving the dataplane to the next process"),
            OnExit::Erase => {
                log::info!("stopping");
                // A cluster's peers and nodes go on with another member.
                if self.keeper.member().is_none() {
                    self.machine.shut_down(self.clock.now());
                }
            }
        }
        self.flush();
        self.keeper.close();
        self.io.kernel_state.on_exit = on_exit;
    }
}

fn machine(io: &Io, keeper: &Keeper, now: Now, nodes: Provisioned) -> Box<dyn StateMachine> {
    let seed = RandomState::new().hash_one(());
    let mut machine: Box<dyn StateMachine> = match &io.config.role {
        Role::Agent(agent) if keeper.is_standing_by() => Box::new(Agent::standby(Arc::clone(agent), now, seed)),
        Role::Agent(agent) => Box::new(Agent::new(Arc::clone(agent), now, seed)),
        Role::Node(node) => Box::new(Node::new(NodeConfig::clone(node), io.kernel_state.notes.port, now, seed)),
    };
    if let Some(own) = machine.provisioned() {
        *own = nodes;
    }
    machine
}
