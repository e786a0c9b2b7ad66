//! The event loop: sockets and netlink in, the state machine in the middle, maps and messages out.

mod actions;
mod advertiser;
mod filter;
mod frames;
mod home_interface;
mod inputs;
mod interfaces;
mod io;
mod listeners;
mod local_router;
mod predecessor;
mod readiness;
mod reverse_path;
mod slow_path;
mod sockets;
mod speed;
mod takeover;
mod tap_backlog;
mod vrf;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use roamcast_config::{Config, Role};
use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::NodeConfig;
use roamcast_protocol::node::Node;
use roamcast_protocol::stored::{Record, Snapshot};
use roamcast_protocol::{Event, Now, StateMachine, journal};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, sleep_until};

use self::advertiser::Advertiser;
use self::home_interface::HomeInterface;
use self::inputs::Reader;
use self::interfaces::Interfaces;
use self::io::Io;
use self::predecessor::Descriptors;
use self::readiness::{Input, Readiness, Unread};
use self::slow_path::SlowPath;
use self::sockets::Sockets;
use self::speed::SpeedWatch;
use self::takeover::Takeover;
use self::tap_backlog::TapBacklog;
use crate::clock::Clock;
use crate::dataplane::Dataplane;
use crate::kernel_state::{KernelState, OnExit};
use crate::network::Network;
use crate::observe::{self, Activity, DaemonState, Handoffs, Question, Reloads, Request};
use crate::store::Store;

/// How often the kernel is asked for what it does not announce.
const TICK: Duration = Duration::from_millis(500);

/// Runs the agent or the node of a configuration file. SIGTERM and SIGINT end it and undo what it set up;
/// SIGUSR2 ends it and leaves the dataplane forwarding for a successor; SIGHUP reads the file again.
pub fn run(file: &Path) -> Result<()> {
    run_after(file, |_| Ok(Descriptors::default()))
}

/// Like [`run`], but takes over from the daemon that is running with the same address.
pub fn replace(file: &Path) -> Result<()> {
    run_after(file, predecessor::replace)
}

fn run_after(file: &Path, predecessor: impl FnOnce(&Config) -> Result<Descriptors>) -> Result<()> {
    let config = Config::load(file)?;
    crate::privileges::check()?;
    let old = predecessor(&config)?;
    roamcast_linux::return_free_memory();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(file, config, old))
}

/// The fields are dropped in this order, and `io` frees the tap for a successor.
struct Driver {
    file: PathBuf,
    clock: Clock,
    machine: Box<dyn StateMachine>,
    store: Store,
    readiness: Rc<Readiness>,
    io: Io,
    interfaces: Interfaces,
    slow_path: SlowPath,
    speed: SpeedWatch,
    takeover: Option<Takeover>,
    handoffs: Handoffs,
    activity: Activity,
    reloads: Reloads,
}

async fn serve(file: &Path, config: Config, mut old: Descriptors) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut hand_over = signal(SignalKind::user_defined2())?;
    let (requests_in, mut requests) = mpsc::channel(16);
    let backlog = old.tap.as_ref().map(TapBacklog::start).transpose().context("cannot read the tap")?;
    let kernel_state = KernelState::claim(&config, old.tap.take())?;
    let servers = observe::serve(&config, requests_in)?;
    let mut driver = Driver::start(file, config, kernel_state, old)?;
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut buffer = vec![0; 1 << 16];
    driver.io.tap_backlog = backlog.map(TapBacklog::finish).unwrap_or_default();
    while !driver.io.tap_backlog.is_empty() {
        driver.read(Input::Tap, &mut buffer);
    }
    driver.io.tap_backlog.shrink_to_fit();
    log::info!("running as {}", driver.io.config.summary());
    tell_systemd(NotifyState::Ready);

    let on_exit = loop {
        driver.flush();
        let deadline =
            driver.machine.deadline().map_or(Instant::now() + TICK, |deadline| driver.clock.instant(deadline));
        let readiness = Rc::clone(&driver.readiness);
        tokio::select! {
            () = readiness.wait() => readiness.serve(|input| driver.read(input, &mut buffer)),
            () = sleep_until(deadline.into()) => {}
            speed = driver.speed.next() => driver.io.events.push(Event::Speed(speed)),
            _ = ticks.tick() => driver.tick(),
            Some(request) = requests.recv() => driver.answer(request),
            _ = hang_up.recv() => drop(driver.reload()),
            _ = hand_over.recv() => break OnExit::Keep,
            _ = terminate.recv() => break OnExit::Erase,
            _ = interrupt.recv() => break OnExit::Erase,
        }
    };
    tell_systemd(NotifyState::Stopping);
    drop(servers);
    driver.stop(on_exit);
    Ok(())
}

impl Driver {
    fn start(file: &Path, config: Config, mut kernel_state: KernelState, old: Descriptors) -> Result<Self> {
        let is_inherited = kernel_state.is_inherited;
        let (store, mut snapshot) = Store::open(&config, is_inherited)?;
        if is_inherited {
            log::info!("taking over from an earlier process, with {} records", snapshot.records.len());
        } else {
            snapshot.records.retain(Record::is_lasting);
        }
        let sockets = Sockets::open(&config, kernel_state.notes.port, old)?;
        let mut network = Network::open(config.family()).context("cannot read the interfaces")?;
        let port = sockets.udp.port()?;
        kernel_state.notes.port = port;
        kernel_state.notes.save();
        let advertiser = is_inherited.then(|| Advertiser::new(&config, &network, snapshot.records.iter().cloned()));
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
        let mut driver = Self {
            file: std::path::absolute(file)?,
            clock,
            machine: machine(&io.config, port, clock.now())?,
            store,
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
        driver.begin_takeover(snapshot, is_inherited);
        // With no programs to take them, tunnel packets have queued up until these were attached, and are stale by now.
        while !is_inherited && driver.io.sockets.tunnels.receive(&mut [0]).is_ok() {}
        if let Some(failure) = driver.interfaces.failure.as_ref().filter(|_| !is_inherited) {
            bail!("{failure}");
        }
        driver.io.kernel_state.on_exit = OnExit::Keep;
        Ok(driver)
    }

    fn read(&mut self, input: Input, buffer: &mut [u8]) -> Unread {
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
    fn flush(&mut self) {
        self.io.dataplane.recorder.read(self.clock, &mut self.io.events);
        loop {
            self.deliver_events();
            let actions = self.machine.poll(self.clock.now());
            self.store.append(&self.machine.changes());
            for action in actions {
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
                return self.io.dataplane.recorder.settle();
            }
        }
    }

    fn tick(&mut self) {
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
        self.store.tend(&*self.machine, &config.interfaces);
        self.activity.sample(dataplane);
        tell_systemd(NotifyState::Watchdog);
    }

    /// Starts a new state machine and a new dataplane. `is_live` says that old programs are attached.
    fn begin_takeover(&mut self, snapshot: Snapshot, is_live: bool) {
        let is_any_up = self.interfaces.start(&mut self.io);
        self.deliver_events();
        self.takeover = Some(Takeover::new(is_live && self.io.home.is_some() && is_any_up));
        self.machine.restore(self.clock.now(), snapshot);
        self.store.rewrite(&*self.machine, &self.io.config.interfaces);
        self.flush();
        interfaces::warn_of_omissions(&self.io);
        // Parsing a file of many nodes takes far more memory than holding them does.
        roamcast_linux::return_free_memory();
    }

    fn complete_takeover(&mut self) {
        let Some(Takeover { routes, .. }) = self.takeover.take_if(|takeover| takeover.is_complete()) else { return };
        let io = &mut self.io;
        io.dataplane.activate(io.config.family(), &io.kernel_state.hooks);
        io.kernel_state.note_maps();
        self.interfaces.follow(io);
        if io.home.is_some() {
            actions::set_routes(io, None, routes);
        } else if let Err(error) = io.dataplane.remove_stale_routes(io.config.family(), &mut io.network) {
            log::error!("cannot remove the routes of nodes that are no longer away: {error}");
        }
    }

    /// Applies the file as it is now, or nothing of it.
    fn reload(&mut self) -> Result<String> {
        let outcome = self.apply_file();
        *if outcome.is_ok() { &mut self.reloads.applied } else { &mut self.reloads.refused } += 1;
        outcome
            .inspect(|done| log::info!("{done}"))
            .inspect_err(|error| log::error!("the configuration stays as it was: {error:#}"))
    }

    fn apply_file(&mut self) -> Result<String> {
        let advertiser = Advertiser::new(&self.io.config, &self.io.network, self.machine.records());
        let (config, dataplane) =
            takeover::prepare_reload(&mut self.io, advertiser, &self.file, self.interfaces.failure.as_deref())?;
        let machine = machine(&config, self.io.sockets.udp.port()?, self.clock.now())?;
        let readiness = Readiness::new(&self.io, &dataplane).context("cannot wait for the new programs' notices")?;
        self.io.sockets.claim_pim(&config, self.io.network.netlink.vrf.map(|vrf| vrf.ifindex))?;

        // Nothing fails from here on.
        self.read(Input::Notices, &mut []);
        self.flush();
        let records = journal::renumber(self.machine.records(), &self.io.config.interfaces, &config.interfaces);
        self.readiness = readiness.into();
        self.machine = machine;
        self.speed = SpeedWatch::start(config.speed.clone());
        self.io.config = config;
        self.io.dataplane = dataplane;
        self.begin_takeover(Snapshot { records, floor: self.store.floor }, true);
        Ok(format!("reloaded {}: {}", self.file.display(), self.io.config.summary()))
    }

    fn answer(&mut self, request: Request) {
        match request.question {
            Question::Reload => request.report(self.reload()),
            _ => observe::answer(request, &self.state()),
        }
    }

    fn state(&mut self) -> DaemonState<'_> {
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
            store_failures: self.store.failures,
            problems: self.interfaces.problems(&self.io, self.store.trouble.as_ref()),
            links,
        }
    }

    fn stop(&mut self, on_exit: OnExit) {
        match on_exit {
            OnExit::Keep => log::info!("leaving the dataplane to the next process"),
            OnExit::Erase => {
                log::info!("stopping");
                self.machine.shut_down(self.clock.now());
            }
        }
        self.flush();
        self.store.close();
        self.io.kernel_state.on_exit = on_exit;
    }
}

fn machine(config: &Config, port: u16, now: Now) -> Result<Box<dyn StateMachine>> {
    let seed = getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?;
    Ok(match &config.role {
        Role::Agent(agent) => Box::new(Agent::new(Arc::clone(agent), now, seed)),
        Role::Node(node) => Box::new(Node::new(NodeConfig::clone(node), port, now, seed)),
    })
}

/// Notifies systemd. Does nothing where systemd does not listen.
fn tell_systemd(state: NotifyState<'_>) {
    sd_notify::notify(&[state]).unwrap_or_else(|error| log::debug!("cannot notify systemd: {error}"));
}
