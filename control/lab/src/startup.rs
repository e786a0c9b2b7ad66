//! Limits how many daemons load their programs at once.
//!
//! The verifier keeps a CPU busy for some tenths of a second. Many at once would delay the daemons, wires and streams
//! that are running already by more than `max-skew`.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// A daemon that has failed to start never says that it runs.
const LONGEST_LOAD: Duration = Duration::from_secs(2);
const INTERVAL: Duration = Duration::from_millis(5);

/// The logs of the daemons that are loading, and when each began.
static LOADING: Mutex<Vec<(PathBuf, Instant)>> = Mutex::new(Vec::new());

/// Returns once a CPU is free for the daemon that will write `log`.
pub(crate) fn await_turn(log: &Path) {
    let cpus = std::thread::available_parallelism().map_or(1, NonZero::get);
    let mut loading = LOADING.lock().unwrap_or_else(PoisonError::into_inner);
    loop {
        loading.retain(|(log, since)| since.elapsed() < LONGEST_LOAD && is_loading(log));
        if loading.len() < cpus {
            return loading.push((log.to_owned(), Instant::now()));
        }
        std::thread::sleep(INTERVAL);
    }
}

fn is_loading(log: &Path) -> bool {
    match std::fs::read_to_string(log) {
        Ok(text) => !text.contains("running as"),
        // The log is yet to be made, unless its lab is gone.
        Err(_) => log.parent().is_some_and(Path::exists),
    }
}
