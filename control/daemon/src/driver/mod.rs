//! The event loop: sockets and netlink in, the machine in the middle, maps and messages out.

mod actions;
mod filter;
mod home_interface;
mod inputs;
mod interfaces;
mod listeners;
mod slow_path;
mod sockets;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use roamcast_linux::privileges::{self, BPF, NET_ADMIN, NET_RAW, PERFMON};
use roamcast_protocol::agent::Agent;
use roamcast_protocol::node::Node;
use roamcast_protocol::{Event, Machine, Now, Time};
use roamcast_wire::{Mac, Timestamp};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, sleep_until};

use self::home_interface::HomeInterface;
use self::inputs::Input;
use self::interfaces::Known;
use self::listeners::ListenerWatch;
pub(crate) use self::slow_path::SlowPathCounters;
use self::sockets::Sockets;
use crate::config::{Config, Role};
use crate::dataplane::Dataplane;
use crate::network::Network;
use crate::observe::{self, Handoffs, Subject};

/// How often the kernel is asked for what it does not announce.
const TICK: Duration = Duration::from_millis(500);

/// Runs an agent or a node until SIGTERM or SIGINT, and undoes what it set up.
pub fn run(config: Config) -> Result<()> {
    let missing = privileges::missing(&[NET_ADMIN, NET_RAW, BPF, PERFMON]);
    ensure!(
        missing.is_empty(),
        "roamcast loads BPF programs and changes routes: run it as root, or give it {}",
        missing.join(", ")
    );
    // Parsing a file of many nodes takes far more memory than holding them does.
    roamcast_linux::return_free_memory();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(config))
}

struct Driver {
    config: Config,
    started: Instant,
    machine: Box<dyn Machine>,
    // Before the sockets, so that the programs are detached while the tap is still there.
    dataplane: Dataplane,
    network: Network,
    /// On a node.
    home: Option<HomeInterface>,
    sockets: Sockets,
    /// What the machine has been told of each interface.
    interfaces: Vec<Option<Known>>,
    /// The multicast filters that are open, by interface index.
    filters: BTreeSet<(u32, Option<Mac>)>,
    listeners: ListenerWatch,
    slow_path: slow_path::SlowPath,
    handoffs: Handoffs,
    /// The last failure to follow the interfaces, so that it is logged once.
    link_failure: Option<String>,
}

async fn serve(config: Config) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (requests_in, mut requests) = mpsc::channel(16);
    let mut driver = Driver::new(config)?;
    let _servers = observe::serve(&driver.config, requests_in)?;
    // One level-triggered set behind tokio's edge-triggered one, so that no source is ever left half read.
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    for (index, input) in (0..).zip(Input::ALL) {
        epoll.add(driver.descriptor(input), EpollEvent::new(EpollFlags::EPOLLIN, index))?;
    }
    let descriptor = epoll.0.try_clone()?;
    #[expect(unsafe_code, reason = "tokio's way to wait on a descriptor")]
    // SAFETY: an `OwnedFd` stays open, and the same, for as long as it is owned.
    let readiness =
        unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }.map_err(io::Error::from)?;
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut events, mut buffer) = ([EpollEvent::empty(); Input::ALL.len()], vec![0; 1 << 16]);
    roamcast_linux::return_free_memory();
    log::info!("running as {}", driver.config.summary());

    loop {
        driver.flush();
        let deadline = driver.machine.deadline().map_or(Instant::now() + TICK, |deadline| driver.started + deadline.0);
        tokio::select! {
            guard = readiness.readable() => {
                let ready = epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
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
            Some(request) = requests.recv() => request.answer(&driver.subject()),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    log::info!("stopping");
    driver.stop();
    Ok(())
}

impl Driver {
    fn new(config: Config) -> Result<Self> {
        let (sockets, tap) = Sockets::open(&config)?;
        let mut network = Network::open(config.family()).context("cannot read the interfaces")?;
        let port = sockets.udp.port()?;
        let dataplane = Dataplane::load(&config, &tap, port, &mut network)?;
        let started = Instant::now();
        let (now, seed) = (now(started), getrandom::u64().map_err(|error| anyhow!("no random numbers: {error}"))?);
        let (machine, home): (Box<dyn Machine>, _) = match &config.role {
            Role::Agent(agent) => (Box::new(Agent::new(Arc::clone(agent), now, seed)), None),
            Role::Node(node) => {
                let home = HomeInterface::new(node.home_address, tap.ifindex, &mut network.netlink)
                    .context("cannot set up the home address")?;
                (Box::new(Node::new(node.clone(), port, now, seed)), Some(home))
            }
        };
        let mut driver = Self {
            interfaces: vec![None; config.interfaces.len()],
            config,
            started,
            machine,
            dataplane,
            network,
            home,
            sockets,
            filters: BTreeSet::new(),
            listeners: ListenerWatch::default(),
            slow_path: slow_path::SlowPath::default(),
            handoffs: Handoffs::new()?,
            link_failure: None,
        };
        driver.dataplane.follow_links(&mut driver.network)?;
        // Tunnel packets have queued up while the programs were loading, and are stale by now.
        while driver.sockets.tunnels.receive(&mut [0]).is_ok() {}
        driver.follow_interfaces();
        driver.warn_of_omissions();
        Ok(driver)
    }

    fn handle(&mut self, event: Event) {
        self.machine.handle(now(self.started), event);
    }

    /// Polls the machine until it has nothing more to do. Some actions have answers.
    fn flush(&mut self) {
        loop {
            let actions = self.machine.poll(now(self.started));
            let answers: Vec<Event> = actions.into_iter().filter_map(|action| self.perform(action)).collect();
            if answers.is_empty() {
                return;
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
            links,
        }
    }

    /// Closing the descriptors then detaches the programs and takes the tap with its routes.
    fn stop(&mut self) {
        self.machine.shut_down(now(self.started));
        self.flush();
        if let Some(home) = &mut self.home {
            home.clear(&mut self.network.netlink);
        }
    }
}

fn now(started: Instant) -> Now {
    Now {
        time: Time(started.elapsed()),
        wall: Timestamp::from_unix(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
    }
}
