//! The measurements beside the rate: two cores, overload, latency and bursts.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::search::Search;
use super::setup::{Path, Workload};
use super::statistics::{median, percentile, ratio};
use super::test_bed::TestBed;

/// Several times as long as the queue takes to fill.
const OVERLOAD: Duration = Duration::from_millis(400);
/// Each has a lossless rate of its own, since the machine's speed drifts.
const OVERLOAD_ROUNDS: usize = 7;
const PROBES: usize = 300;
/// Long enough for the CPU to go idle and a queue's worker to sleep.
const PROBE_GAP: Duration = Duration::from_micros(500);
/// The frames that the agent's ring holds.
const MAX_BURST: u32 = 256;

/// Given in the rows of small frames and full polls. A group that is spread over two CPUs has its two-core figures
/// in every row.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Details {
    /// One run of the XDP program, with what it takes to renew the frame for each.
    pub program_ns: Option<f64>,
    /// The program's time less `bare`'s, and over it, within a round.
    pub own_ns: Option<f64>,
    pub program_to_bare: Option<f64>,
    /// The lossless rate with a generator on each core. For a group that the daemon spreads, with one generator.
    pub two_cores_per_second: Option<u64>,
    /// For a group that the daemon spreads, that rate over the rate on one core, within a round.
    pub two_cores_to_one: Option<f64>,
    /// The rate delivered while twice the lossless rate is offered, over the lossless rate.
    pub overload_to_peak: Option<f64>,
    /// What was really offered then, over the lossless rate. It is below two if the generator got too little of the core.
    pub overload_offered_to_peak: Option<f64>,
    /// A lone datagram's time to its last copy, less the median time with no agent.
    pub added_latency_p50_ns: Option<u64>,
    pub added_latency_p99_ns: Option<u64>,
    /// Frames back to back, up to the 256 that the agent's own ring holds.
    pub lossless_burst: Option<u32>,
}

impl Details {
    /// Adds what is measured on one test bed at a time. `harness` is the test bed with no agent.
    pub(super) fn complete(&mut self, bed: &mut TestBed, harness: &mut TestBed) -> Result<()> {
        bed.load(Workload::DETAILED)?;
        if self.two_cores_per_second.is_none() {
            self.two_cores_per_second = Some(lossless_rate(bed, 2)? as u64);
        }
        if bed.path == Some(Path::Xdp) && bed.setup.fanout > 1 {
            self.measure_overload(bed)?;
        }
        self.lossless_burst = Some(lossless_burst(bed)?);

        let times = latencies(bed, PROBES)?;
        let base = median(latencies(harness, PROBES / 10)?.into_iter());
        let added = |percent: usize| Some((percentile(times.iter().copied(), percent)? - base?) as u64);
        self.added_latency_p50_ns = added(50);
        self.added_latency_p99_ns = added(99);
        Ok(())
    }

    /// The load comes from the agent's own core, since the agent's work follows the CPU that sends.
    fn measure_overload(&mut self, bed: &mut TestBed) -> Result<()> {
        let mut search = Search::new(bed, 1)?;
        let mut delivered = Vec::new();
        let mut offered = Vec::new();
        for _ in 0..OVERLOAD_ROUNDS {
            let peak = search.run(bed)?.rate();
            if peak > 0.0 {
                let trial = bed.run_overloaded(bed.schedule(2.0 * peak, OVERLOAD, 1, 1))?;
                delivered.push(ratio(trial.rate(), peak));
                offered.push(ratio(trial.due as f64 / trial.length.as_secs_f64(), peak));
            }
        }
        self.overload_to_peak = median(delivered.into_iter());
        self.overload_offered_to_peak = median(offered.into_iter());
        Ok(())
    }
}

fn lossless_rate(bed: &mut TestBed, cpus: u32) -> Result<f64> {
    let mut search = Search::new(bed, cpus)?;
    let rates = (0..3).map(|_| Ok(search.run(bed)?.rate())).collect::<Result<Vec<f64>>>()?;
    Ok(median(rates.into_iter()).unwrap_or_default())
}

fn lossless_burst(bed: &mut TestBed) -> Result<u32> {
    let mut largest = 0;
    for burst in (0..=MAX_BURST.ilog2()).map(|power| 1 << power) {
        bed.set_poll(burst)?;
        if bed.run_one_poll(Duration::ZERO)?.lost() > 0 {
            break;
        }
        largest = burst;
    }
    Ok(largest)
}

/// Nanoseconds from each lone datagram to its last copy. There are none if a probe loses copies.
fn latencies(bed: &mut TestBed, probes: usize) -> Result<Vec<f64>> {
    bed.load(Workload::LONE)?;
    // Merged feeds bring the datagram in one poll.
    bed.set_poll(bed.setup.feeds())?;
    bed.time_every_copy()?;
    let mut times = Vec::new();
    for _ in 0..probes {
        let trial = bed.run_one_poll(PROBE_GAP)?;
        if trial.lost() > 0 {
            return Ok(Vec::new());
        }
        times.push(trial.elapsed.as_nanos() as f64);
    }
    Ok(times)
}
