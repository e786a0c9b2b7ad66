//! Lets the paths take turns, and turns their trials into rows.

use std::path::Path as FilePath;

use anyhow::Result;
use serde::Serialize;

use super::details::Details;
use super::search::Search;
use super::setup::{Case, History, Path, Setup, Workload};
use super::statistics::{median, paired, percentile, ratio};
use super::test_bed::TestBed;
use super::trial::Trial;

/// From so many outputs on, the daemon spreads a group over CPUs.
const SPREAD_FANOUT: u32 = 256;

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub setup: Setup,
    pub path: Path,
    /// Without any tunnel header.
    pub frame_bytes: u32,
    /// Each fragment counts as a frame.
    pub frames_per_poll: u32,
    /// The highest rate that loses nothing on one core, as the median of the rounds. Where `lost_share` is not zero,
    /// some round found no such rate, and counts with what it delivered.
    pub delivered_per_second: u64,
    /// The range of the middle half of the rounds, as a share of the median.
    pub spread: f64,
    /// The rate over that of each baseline, within a round. Only rates that lost nothing are compared.
    pub to_vxlan: Option<f64>,
    pub to_bare: Option<f64>,
    /// With a history: the rate over that with none, within a round.
    pub to_no_history: Option<f64>,
    /// With a history of this group: the share of its datagrams so far that the controller was too slow to take.
    pub unrecorded_share: Option<f64>,
    /// The share of the copies due that arrived, in the trials that gave the rate. Duplicates raise it above one.
    pub delivered_share: f64,
    /// The share of those copies that did not arrive.
    pub lost_share: f64,
    /// What the generator and the sink take of each frame with no agent between them.
    pub harness_ns: f64,
    #[serde(flatten)]
    pub details: Details,
}

/// A test bed, and what it gave in each round of the present workload.
struct Series {
    bed: TestBed,
    path: Path,
    /// How many CPUs the daemon may use for one group.
    cpus: u32,
    trials: Vec<Trial>,
    program_ns: Vec<f64>,
}

/// Builds a test bed for each setup and path, and lets them take turns so that all meet the same noise.
pub fn measure(binary: &FilePath, setups: &[Setup], only: Option<Path>, quick: bool) -> Result<Vec<Row>> {
    let mut all = Vec::new();
    for setup in setups {
        let paths = [Path::Xdp, Path::Tc, Path::Vxlan, Path::Bare].into_iter();
        for path in paths.filter(|path| setup.has_path(*path) && only.is_none_or(|only| only == *path)) {
            let most_cpus = if path == Path::Xdp && setup.fanout >= SPREAD_FANOUT { 2 } else { 1 };
            for cpus in 1..=most_cpus {
                let bed = TestBed::new(binary, *setup, Some(path), cpus)?;
                all.push(Series { bed, path, cpus, trials: Vec::new(), program_ns: Vec::new() });
            }
        }
    }
    let Some(first) = all.first().map(|series| series.bed.setup) else { return Ok(Vec::new()) };
    let mut harness = TestBed::new(binary, Setup { fanout: 1, ..first }, None, 1)?;
    let rounds = match first.fanout {
        // Each poll takes longer than a whole trial of a smaller group.
        512.. => 5,
        _ if quick => 7,
        _ => 9,
    };

    let mut rows = Vec::new();
    for workload in Workload::ALL {
        let mut series: Vec<&mut Series> =
            all.iter_mut().filter(|series| series.bed.setup.has_workload(workload)).collect();
        if series.is_empty() {
            continue;
        }
        let harness_ns = take_turns(&mut series, &mut harness, workload, rounds)?;
        if workload == Workload::DETAILED && first.case != Case::Replay {
            time_programs(&mut series, 5 * rounds)?;
        }
        for index in 0..series.len() {
            if series[index].cpus > 1 {
                continue;
            }
            let mut row = series[index].row(&series, workload, harness_ns);
            if row.setup.history == History::ThisGroup {
                row.unrecorded_share = series[index].bed.dut.unrecorded_share()?;
            }
            if workload == Workload::DETAILED && !quick && row.setup.case != Case::Replay {
                row.details.complete(&mut series[index].bed, &mut harness)?;
            }
            rows.push(row);
        }
    }
    Ok(rows)
}

/// Gives each series a trial for each round. Returns the harness's nanoseconds for a frame.
fn take_turns(all: &mut [&mut Series], harness: &mut TestBed, workload: Workload, rounds: usize) -> Result<f64> {
    let mut turns: Vec<(&mut Series, Search)> = Vec::new();
    for series in all {
        series.trials.clear();
        series.program_ns.clear();
        series.bed.load(workload)?;
        let search = Search::new(&mut series.bed, 1)?;
        turns.push((series, search));
    }
    harness.load(workload)?;
    let mut harness_search = Search::new(harness, 1)?;
    let mut harness_rates = Vec::new();
    let mut order = fastrand::Rng::with_seed(0);
    for _ in 0..rounds {
        // What a path leaves behind in the kernel changes the next one's rate by a tenth.
        order.shuffle(&mut turns);
        for (series, search) in &mut turns {
            series.trials.push(search.run(&mut series.bed)?);
        }
        harness_rates.push(harness_search.saturate(harness)?.rate() / harness.copies_per_frame());
    }
    Ok(ratio(1e9, median(harness_rates.into_iter()).unwrap_or_default()))
}

fn time_programs(all: &mut [&mut Series], rounds: usize) -> Result<()> {
    for _ in 0..rounds {
        for series in all.iter_mut() {
            series.program_ns.extend(series.bed.program_ns()?);
        }
    }
    Ok(())
}

impl Series {
    fn row(&self, all: &[&mut Self], workload: Workload, harness_ns: f64) -> Row {
        let setup = self.bed.setup;
        let find = |path: Path, cpus: u32| -> Option<&Self> {
            let is_wanted = |other: &&Self| other.bed.setup == setup && other.path == path && other.cpus == cpus;
            all.iter().map(|other| &**other).find(is_wanted)
        };
        let baseline = |path: Path| find(path, 1).filter(|_| path != self.path);
        let bare = baseline(Path::Bare);
        let two_cores = find(self.path, 2);
        let plain = Setup { history: History::None, ..setup };
        let no_history = all.iter().find(|other| other.bed.setup == plain && other.path == self.path && plain != setup);
        let [low, middle, high] = [25, 50, 75].map(|percent| self.rate(percent));
        Row {
            setup,
            path: self.path,
            frame_bytes: workload.size.frame_bytes(setup.family),
            frames_per_poll: workload.frames_per_poll,
            delivered_per_second: middle as u64,
            spread: ratio(high - low, middle),
            to_vxlan: baseline(Path::Vxlan).and_then(|vxlan| self.rate_over(vxlan)),
            to_bare: bare.and_then(|bare| self.rate_over(bare)),
            to_no_history: no_history.and_then(|other| self.rate_over(other)),
            unrecorded_share: None,
            delivered_share: self.share(|trial| trial.delivered),
            lost_share: self.share(Trial::lost),
            harness_ns,
            details: Details {
                program_ns: median(self.program_ns.iter().copied()),
                own_ns: bare.and_then(|bare| paired(&self.program_ns, &bare.program_ns, |own, bare| own - bare)),
                program_to_bare: bare.and_then(|bare| paired(&self.program_ns, &bare.program_ns, ratio)),
                two_cores_per_second: two_cores.map(|two_cores| two_cores.rate(50) as u64),
                two_cores_to_one: two_cores.and_then(|two_cores| two_cores.rate_over(self)),
                ..Details::default()
            },
        }
    }

    fn rate(&self, percent: usize) -> f64 {
        percentile(self.trials.iter().map(Trial::rate), percent).unwrap_or_default()
    }

    fn rate_over(&self, other: &Self) -> Option<f64> {
        paired(&self.lossless_rates()?, &other.lossless_rates()?, ratio)
    }

    fn lossless_rates(&self) -> Option<Vec<f64>> {
        self.trials.iter().map(|trial| (trial.lost() == 0).then(|| trial.rate())).collect()
    }

    /// A count in all rounds, over the copies that were due.
    fn share(&self, count: fn(&Trial) -> u64) -> f64 {
        let due: u64 = self.trials.iter().map(|trial| trial.due).sum();
        ratio(self.trials.iter().map(count).sum::<u64>() as f64, due as f64)
    }
}
