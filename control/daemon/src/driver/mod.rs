//! The event loop: sockets and netlink in, the machine in the middle, maps and messages out.

mod actions;
mod filter;
mod frames;
mod herald;
mod home_interface;
mod inputs;
mod interfaces;
mod listeners;
mod predecessor;
mod slow_path;
mod sockets;
mod succession;
mod vrf;

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use roamcast_protocol::memory::Record;
use roamcast_protocol::{Event, Machine, Now, Time};
use sd_notify::NotifyState;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, sleep_until};

use self::herald::Herald;
use self::home_interface::HomeInterface;
use self::inputs::Input;
use self::interfaces::Known;
use self::listeners::ListenerWatch;
use self::predecessor::Descriptors;
pub(crate) use self::slow_path::SlowPathCounters;
use self::sockets::Sockets;
pub(crate) use self::succession::Reloads;
use self::succession::Succession;
use crate::config::{Config, Role};
use crate::dataplane::Dataplane;
use crate::footprint::Footprint;
use crate::network::Network;
use crate::observe::{self, Activity, Handoffs, Question, Request, Subject};
use crate::store::Store;

/// How often the kernel is asked for what it does not announce.
const TICK: Duration = Duration::from_millis(500);

/// Runs the agent or the node of a configuration file. SIGTERM and SIGINT end it and undo what it set up;
/// SIGUSR2 ends it and leaves the dataplane forwarding for a successor; SIGHUP reads the file again.
pub fn run(file: &Path) -> Result<()> {
    run_after(file, |_| Ok(Descriptors::default()))
}

/// The same, in the place of the daemon that is running with that address.
pub fn replace(file: &Path) -> Result<()> {
    run_after(file, predecessor::replace)
}

fn run_after(file: &Path, predecessor: impl FnOnce(&Config) -> Result<Descriptors>) -> Result<()> {
    let config = Config::load(file)?;
    crate::check_privileges()?;
    let old = predecessor(&config)?;
    roamcast_linux::return_free_memory();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(file, config, old))
}

struct Driver {
    file: PathBuf,
    config: Config,
    started: Instant,
    machine: Box<dyn Machine>,
    dataplane: Dataplane,
    network: Network,
    /// On a node.
    home: Option<HomeInterface>,
    sockets: Sockets,
    store: Store,
    // After the sockets and the store, which a successor needs as soon as the tap is free.
    footprint: Footprint,
    succession: Option<Succession>,
    /// One level-triggered set behind tokio's edge-triggered one, so that no source is ever left half read.
    epoll: Epoll,
    /// What the machine has been told of each interface.
    interfaces: Vec<Option<Known>>,
    listeners: ListenerWatch,
    slow_path: slow_path::SlowPath,
    handoffs: Handoffs,
    activity: Activity,
    reloads: Reloads,
    /// The last failure to follow the interfaces, so that it is logged once.
    link_failure: Option<String>,
}

async fn serve(file: &Path, config: Config, mut old: Descriptors) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut hang_up, mut hand_over) = (signal(SignalKind::hangup())?, signal(SignalKind::user_defined2())?);
    let (requests_in, mut requests) = mpsc::channel(16);
    let footprint = Footprint::claim(&config, old.tap.take())?;
    let servers = observe::serve(&config, requests_in)?;
    let mut driver = Driver::start(file, config, footprint, old)?;
    let descriptor = driver.epoll.0.try_clone()?;
    #[expect(unsafe_code, reason = "tokio's way to wait on a descriptor")]
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as it is owned.
    let readiness =
        unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }.map_err(io::Error::from)?;
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut events, mut buffer) = ([EpollEvent::empty(); Input::ALL.len()], vec![0; 1 << 16]);
    log::info!("running as {}", driver.config.summary());
    tell_systemd(NotifyState::Ready);

    let stays = loop {
        driver.flush();
        let deadline = driver.machine.deadline().map_or(Instant::now() + TICK, |deadline| driver.started + deadline.0);
        tokio::select! {
            guard = readiness.readable() => {
                let ready = driver.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
                if ready == 0 {
                    guard?.clear_ready();
                }
                // In the order of the list, so that a link is known to be up before its frames are read.
                events[..ready].sort_by_key(EpollEvent::data);
                events[..ready].iter().for_each(|event| driver.read(Input::ALL[event.data() as usize], &mut buffer));
                tokio::task::coop::consume_budget().await;
            }
            () = sleep_until(deadline.into()) => {}
            _ = ticks.tick() => driver.tick(),
            Some(request) = requests.recv() => driver.answer(request),
            _ = hang_up.recv() => drop(driver.reload()),
            _ = hand_over.recv() => break true,
            _ = terminate.recv() => break false,
            _ = interrupt.recv() => break false,
        }
    };
    tell_systemd(NotifyState::Stopping);
    drop(servers);
    driver.stop(stays);
    Ok(())
}

impl Driver {
    fn start(file: &Path, config: Config, mut footprint: Footprint, old: Descriptors) -> Result<Self> {
        let is_inherited = footprint.is_inherited;
        let (store, mut legacy) = Store::open(&config, is_inherited)?;
        if is_inherited {
            log::info!("taking over from an earlier process, with {} records", legacy.records.len());
        } else {
            legacy.records.retain(Record::is_lasting);
        }
        let sockets = Sockets::open(&config, footprint.port(), old)?;
        let mut network = Network::open(config.family()).context("cannot read the interfaces")?;
        let port = sockets.udp.port()?;
        footprint.note_port(port);
        let herald = is_inherited.then(|| Herald::new(&config, &network));
        let mut load = || Dataplane::load(&config, &footprint, port, &mut network);
        let mut dataplane = if let Some(herald) = herald { herald.during(&sockets.frames, load) } else { load() }?;
        // A successor serves what it can, as its predecessor did, and reports the rest.
        dataplane
            .follow_links(&mut footprint, &mut network)
            .or_else(|error| if is_inherited { Ok(()) } else { Err(error) })?;
        let home = match &config.role {
            Role::Agent(_) => None,
            Role::Node(node) => {
                Some(HomeInterface::new(node.home_address, footprint.tap.link.ifindex, &mut network.netlink))
            }
        };
        let started = Instant::now();
        let mut driver = Self {
            file: std::path::absolute(file)?,
            machine: succession::machine(&config, port, now(started))?,
            config,
            started,
            dataplane,
            network,
            home: home.transpose().context("cannot set up the home address")?,
            sockets,
            store,
            footprint,
            succession: None,
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            interfaces: Vec::new(),
            listeners: ListenerWatch::default(),
            slow_path: slow_path::SlowPath::default(),
            handoffs: Handoffs::new()?,
            activity: Activity::default(),
            reloads: Reloads::default(),
            link_failure: None,
        };
        for input in Input::ALL {
            driver.epoll.add(driver.descriptor(input), EpollEvent::new(EpollFlags::EPOLLIN, input as u64))?;
        }
        // With no programs to take them, tunnel packets have queued up while these were loading, and are stale by now.
        while !is_inherited && driver.sockets.tunnels.receive(&mut [0]).is_ok() {}
        driver.take_over(legacy, is_inherited);
        if let Some(failure) = driver.link_failure.as_ref().filter(|_| !is_inherited) {
            bail!("{failure}");
        }
        driver.footprint.stays = true;
        Ok(driver)
    }

    /// Waits for the rings of another dataplane too.
    fn watch(&self, dataplane: &Dataplane) -> nix::Result<()> {
        let mut rings = dataplane.rings().into_iter().zip([Input::Notices, Input::Log]);
        rings.try_for_each(|(ring, input)| self.epoll.add(ring, EpollEvent::new(EpollFlags::EPOLLIN, input as u64)))
    }

    fn handle(&mut self, event: Event) {
        self.machine.handle(now(self.started), event);
    }

    /// Polls the machine until it has nothing more to do. Some actions have answers.
    fn flush(&mut self) {
        loop {
            let actions = self.machine.poll(now(self.started));
            self.store.append(&self.machine.changes());
            let answers: Vec<Event> = actions.into_iter().filter_map(|action| self.perform(action)).collect();
            if answers.is_empty() {
                return self.complete_succession();
            }
            answers.into_iter().for_each(|event| self.handle(event));
        }
    }

    fn tick(&mut self) {
        self.follow_interfaces();
        self.follow_listeners();
        self.dataplane.follow_routes(&mut self.network, |entry| entry.is_unresolved_tunnel());
        self.dataplane.sources.forget_declined();
        if self.network.expire_path_mtu() {
            self.dataplane.follow_routes(&mut self.network, |_| true);
        }
        self.dataplane.retry(&mut self.network);
        self.store.tend(&*self.machine, &self.config.interfaces);
        self.activity.sample(&self.dataplane);
        tell_systemd(NotifyState::Watchdog);
    }

    fn answer(&mut self, request: Request) {
        match request.question {
            Question::Reload => request.report(self.reload()),
            _ => request.answer(&self.subject()),
        }
    }

    fn subject(&mut self) -> Subject<'_> {
        // For the devices' own counters.
        let links = self.network.netlink.links().unwrap_or_default();
        Subject {
            config: &self.config,
            uptime: self.started.elapsed(),
            view: self.machine.view(),
            dataplane: &self.dataplane,
            slow_path: &self.slow_path.counters,
            handoffs: &self.handoffs,
            activity: &self.activity,
            reloads: &self.reloads,
            store_failures: self.store.failures,
            problems: self.problems(),
            links,
        }
    }

    fn stop(&mut self, stays: bool) {
        log::info!("{}", if stays { "leaving the dataplane to the next process" } else { "stopping" });
        if !stays {
            self.machine.shut_down(now(self.started));
        }
        self.flush();
        self.store.close();
        self.footprint.stays = stays;
    }
}

/// It does nothing where systemd does not listen.
fn tell_systemd(state: NotifyState<'_>) {
    sd_notify::notify(&[state]).unwrap_or_else(|error| log::debug!("cannot notify systemd: {error}"));
}

fn now(started: Instant) -> Now {
    Now { time: Time(started.elapsed()), wall: crate::wall_clock() }
}
