//! Finds the highest rate at which a test bed loses nothing (RFC 2544 §26.1).

use std::time::Duration;

use anyhow::Result;

use super::generator::Schedule;
use super::test_bed::TestBed;
use super::trial::Trial;

/// Short, so that a disturbance of the machine meets every path alike.
const TRIAL: Duration = Duration::from_millis(20);
/// A trial has no pace with fewer.
const MIN_POLLS: u64 = 2;
const WARM_UP: Duration = Duration::from_millis(8);
const MAX_TRIALS: usize = 8;
/// How far above the best estimate a search starts, and how fast it climbs until a trial fails.
const STEP_UP: f64 = 1.08;
/// The step after a trial that lost copies.
const STEP_DOWN: f64 = 0.93;
/// A late trial shows the rate that the test bed can carry, unless the machine stalled. So the next offers that rate,
/// within these shares of its own.
const STEP_AFTER_LATE: [f64; 2] = [0.8, 0.98];
/// Copies a second. It keeps the trials of a path that delivers next to nothing short.
const MIN_RATE: f64 = 50_000.0;

/// A test bed's search under one workload, which each round repeats.
pub(super) struct Search {
    /// The CPUs that send.
    cpus: u32,
    /// The last result, in copies a second.
    estimate: f64,
    capacity: Capacity,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Capacity {
    Lossless,
    /// Even a single poll loses copies, so every rate does.
    Lossy,
}

impl Search {
    pub fn new(bed: &mut TestBed, cpus: u32) -> Result<Self> {
        const ATTEMPTS: usize = 3;
        let mut search = Self { cpus, estimate: MIN_RATE, capacity: Capacity::Lossy };
        for _ in 0..ATTEMPTS {
            if bed.run_one_poll(Duration::ZERO)?.lost() == 0 {
                search.capacity = Capacity::Lossless;
                break;
            }
        }
        search.saturate(bed)?;
        Ok(search)
    }

    /// The fastest trial that passed, or if none did, the last.
    pub fn run(&mut self, bed: &mut TestBed) -> Result<Trial> {
        let previous = self.estimate;
        let saturated = self.saturate(bed)?;
        if self.capacity == Capacity::Lossy {
            return Ok(saturated);
        }
        let start = STEP_UP * previous.max(saturated.rate());
        let trial = highest_passing(start, |rate| bed.run(bed.schedule(rate, TRIAL, MIN_POLLS, self.cpus)))?;
        self.estimate = trial.rate().max(MIN_RATE);
        Ok(trial)
    }

    /// Sends polls back to back, which also warms the caches.
    pub fn saturate(&mut self, bed: &mut TestBed) -> Result<Trial> {
        let trial =
            bed.run(Schedule { length: Duration::ZERO, ..bed.schedule(self.estimate, WARM_UP, 1, self.cpus) })?;
        self.estimate = trial.rate().max(MIN_RATE);
        Ok(trial)
    }
}

/// Raises the rate until a trial fails, and then lowers it until one passes.
fn highest_passing(mut rate: f64, mut offer: impl FnMut(f64) -> Result<Trial>) -> Result<Trial> {
    let mut passed: Option<Trial> = None;
    let mut failed: Option<Trial> = None;
    for _ in 0..MAX_TRIALS {
        let trial = offer(rate)?;
        if trial.has_passed() {
            passed = Some(trial);
            if failed.is_some() {
                break;
            }
            rate *= STEP_UP;
        } else {
            failed = Some(trial);
            let [least, most] = STEP_AFTER_LATE.map(|step| step * rate);
            rate = if trial.lost() > 0 { STEP_DOWN * rate } else { trial.rate().clamp(least, most) };
            if passed.is_some_and(|passed| rate <= passed.rate()) {
                break;
            }
        }
    }
    Ok(passed.or(failed).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A test bed that carries so many copies a second, queues the rest, and drops some above another rate.
    fn search(start: f64, capacity: f64, loses_above: f64) -> Trial {
        let offer = |rate: f64| {
            let due = (rate * TRIAL.as_secs_f64()) as u64;
            let delivered = due - u64::from(rate > loses_above);
            Ok(Trial { due, delivered, length: TRIAL, elapsed: Duration::from_secs_f64(due as f64 / capacity) })
        };
        highest_passing(start, offer).unwrap()
    }

    #[test]
    fn a_deep_queue_does_not_hide_overload() {
        for start in [0.7e6, 1.0e6, 1.08e6, 2.0e6] {
            let trial = search(start, 1e6, f64::MAX);
            assert!(trial.has_passed() && (0.98e6..1.001e6).contains(&trial.rate()), "{start}: {trial:?}");
        }
    }

    #[test]
    fn one_lost_copy_fails_a_trial() {
        let trial = search(1.08e6, 1e6, 0.8e6);
        assert!(trial.lost() == 0 && (0.74e6..=0.8e6).contains(&trial.rate()), "{trial:?}");
    }

    #[test]
    fn loss_at_every_rate_is_reported() {
        assert_eq!(search(1.08e6, 1e6, 0.0).lost(), 1);
    }
}
