//! A thread that runs until it is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// How long a worker may block before it looks whether to stop.
pub(crate) const POLL: Duration = Duration::from_millis(20);

const URGENT_NICENESS: i32 = -15;

pub(crate) struct Worker {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    /// Calls `step` for as long as it returns true, on the given CPU if there is one of that number.
    pub fn spawn(cpu: Option<usize>, step: impl FnMut() -> bool + Send + 'static) -> Self {
        Self::start(move || cpu.into_iter().for_each(pin), step)
    }

    /// The same for light work that must not wait for a CPU, so that it has a higher priority where that is allowed.
    pub fn spawn_urgent(cpu: Option<usize>, step: impl FnMut() -> bool + Send + 'static) -> Self {
        let prepare = move || {
            cpu.into_iter().for_each(pin);
            // On Linux this is the calling thread's alone.
            let _ = rustix::process::setpriority_process(None, URGENT_NICENESS);
        };
        Self::start(prepare, step)
    }

    fn start(prepare: impl FnOnce() + Send + 'static, mut step: impl FnMut() -> bool + Send + 'static) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let thread = thread::spawn(move || {
            prepare();
            while !stopped.load(Ordering::Relaxed) && step() {}
        });
        Self { stop, thread: Some(thread) }
    }

    pub fn stop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Keeps the calling thread on one CPU, if there is one of that number.
pub fn pin(cpu: usize) {
    let mut cpus = nix::sched::CpuSet::new();
    let _ = cpus.set(cpu).and_then(|()| nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus));
}

/// Sleeps no less than is worth a context switch, so that a fast pace comes in small bursts.
pub(crate) fn sleep_until(due: Instant) {
    if let Some(wait) = due.checked_duration_since(Instant::now()) {
        thread::sleep(wait.max(Duration::from_micros(200)));
    }
}
