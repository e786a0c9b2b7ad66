//! The event loop: sockets and netlink in, the state machine in the middle, maps and messages out.
//!
//! The loop's [`state`] has the everyday work. A [`reload`] replaces the state machine by a [`takeover`], and so does
//! the end of a cluster member's [`duty`]. A standby begins to serve, and [`nodes`] are provisioned, without one.

mod actions;
mod advertiser;
mod duty;
mod frames;
mod home_interface;
mod inputs;
mod interfaces;
mod io;
mod keeper;
mod listeners;
mod local_router;
mod nodes;
mod predecessor;
mod readiness;
mod reload;
mod reverse_path;
mod slow_path;
mod sockets;
mod speed;
mod state;
mod systemd;
mod takeover;
mod tap_backlog;
mod vrf;

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use roamcast_config::Config;
use roamcast_protocol::Event;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, sleep_until};

use self::predecessor::Descriptors;
use self::readiness::Input;
use self::state::Driver;
use self::tap_backlog::TapBacklog;
use crate::kernel_state::{KernelState, OnExit};
use crate::observe::{self, Question, Request};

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

async fn serve(file: &Path, config: Config, mut old: Descriptors) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut hand_over = signal(SignalKind::user_defined2())?;
    let (requests_in, mut requests) = mpsc::channel(16);
    let backlog = old.tap.as_ref().map(TapBacklog::start).transpose().context("cannot read the tap")?;
    let kernel_state = KernelState::claim(&config, old.tap.take())?;
    let is_ready = Arc::new(AtomicBool::new(false));
    let servers = observe::serve(&config, requests_in, Arc::clone(&is_ready))?;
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
    systemd::tell(NotifyState::Ready);

    let on_exit = loop {
        driver.flush();
        let is_busy = driver.keeper.proceed(&*driver.machine);
        let deadline = driver.deadline().unwrap_or(Instant::now() + TICK);
        let readiness = Rc::clone(&driver.readiness);
        tokio::select! {
            () = readiness.wait() => readiness.serve(|input| driver.read(input, &mut buffer)),
            () = sleep_until(deadline.into()) => {}
            () = tokio::task::yield_now(), if is_busy => {}
            news = driver.keeper.next_news() => duty::receive(&mut driver, news),
            speed = driver.speed.next() => driver.io.events.push(Event::Speed(speed)),
            _ = ticks.tick() => {
                driver.tick();
                is_ready.store(driver.keeper.has_nodes(), Ordering::Relaxed);
                systemd::tell(NotifyState::Watchdog);
            }
            Some(request) = requests.recv() => answer(&mut driver, request),
            _ = hang_up.recv() => drop(reload::reload(&mut driver)),
            _ = hand_over.recv() => break OnExit::Keep,
            _ = terminate.recv() => break OnExit::Erase,
            _ = interrupt.recv() => break OnExit::Erase,
        }
    };
    systemd::tell(NotifyState::Stopping);
    drop(servers);
    driver.stop(on_exit);
    Ok(())
}

fn answer(driver: &mut Driver, request: Request) {
    // An order that etcd has taken is in effect by the time that its client asks anything else.
    duty::receive_all(driver);
    match &request.question {
        Question::Reload => request.report(reload::reload(driver)),
        Question::Nodes(_) => nodes::answer(driver, request),
        _ => observe::answer(request, &driver.state()),
    }
}
