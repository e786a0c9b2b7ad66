//! Waiting for a condition, with a deadline and an ear for Ctrl-C.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

const INTERVAL: Duration = Duration::from_millis(5);

/// An emulated machine that does not count instructions sets a longer one.
static DEADLINE: LazyLock<Duration> = LazyLock::new(|| {
    Duration::from_secs(std::env::var("ROAMCAST_LAB_DEADLINE_S").ok().and_then(|text| text.parse().ok()).unwrap_or(20))
});
static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

thread_local! {
    static HAS_TIMED_OUT: Cell<bool> = const { Cell::new(false) };
}

/// From now on a signal makes waits fail, so that everything is cleaned up on the way out.
pub fn catch_interrupts() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, Arc::clone(&INTERRUPTED))?;
    }
    Ok(())
}

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Whether this thread has panicked or waited in vain, so that what it drops should tell what it knows.
pub(crate) fn is_failing() -> bool {
    std::thread::panicking() || HAS_TIMED_OUT.get()
}

/// Polls until `find` yields something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut find: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    loop {
        if is_interrupted() {
            bail!("interrupted");
        } else if let Some(found) = find()? {
            return Ok(found);
        } else if started.elapsed() > *DEADLINE {
            HAS_TIMED_OUT.set(true);
            bail!("waited {:?} in vain until {what} ({})", *DEADLINE, std::panic::Location::caller());
        }
        std::thread::sleep(INTERVAL.max(started.elapsed() / 20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, || Ok(holds()?.then_some(())))
}
