//! A discrete-event simulation of many agents and nodes.
//!
//! [`network`] is a second driver of the daemon's state machines, which exchange their real messages. No strategy is
//! written here: [`delivery`] only follows the routes that the state machines install. A [`trial`] moves the nodes and
//! takes the measures, for each case of a [`scenario`]. Where links break or nodes get replays, it also runs a [`stream`].
#![forbid(unsafe_code)]

mod addresses;
mod delivery;
mod formula;
mod measure;
mod mobility;
mod network;
mod parameters;
mod scenario;
mod stream;
mod summary;
mod topology;
mod trial;

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

pub use addresses::GROUP;
pub use delivery::Forwarding;
pub use formula::Formula;
pub use measure::Measure;
pub use network::{Network, Settings};
pub use scenario::{BUILT_IN, Case, Scenario, Sweep};
pub use summary::{Estimate, Row};
pub use topology::Topology;

/// Runs every trial, on all cores, and calls `progress` after each. The result depends on the seed alone.
pub fn run<'a>(scenario: &'a Scenario, seed: u64, progress: impl Fn() + Sync) -> Vec<Row<'a>> {
    let runs = |(index, case): (usize, &Case)| (0..case.parameters.runs).map(move |run| (index, run));
    let mut trials: Vec<(usize, u32)> = scenario.cases.iter().enumerate().flat_map(runs).collect();
    // The longest trials go first, so that the cores finish together.
    trials.sort_by(|a, b| scenario.cases[b.0].events().total_cmp(&scenario.cases[a.0].events()));
    let next = AtomicUsize::new(0);
    let work = || {
        let mine = std::iter::from_fn(|| trials.get(next.fetch_add(1, Ordering::Relaxed)));
        // Every case of a run has the same seed, so strategies meet the same network and the same moves.
        let perform = |&(case, run): &(usize, u32)| ((case, run), trial::run(&scenario.cases[case], seed, run));
        mine.map(perform).inspect(|_| progress()).collect::<Vec<_>>()
    };
    let mut results: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> =
            (0..thread::available_parallelism().map_or(1, NonZero::get)).map(|_| scope.spawn(work)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    results.sort_by_key(|(trial, _)| *trial);
    let by_case = results.chunk_by(|a, b| a.0.0 == b.0.0).zip(&scenario.cases);
    by_case.map(|(results, case)| Row::of(case, results.iter().map(|(_, measures)| measures))).collect()
}
