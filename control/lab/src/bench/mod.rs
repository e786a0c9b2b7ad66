//! `roamcast bench`: the shipped programs, run by the real daemon, beside the baselines.
//!
//! ```text
//! generator ──veth──► agent ──veth──► sink        all on one core
//! ```

mod impostor;
mod programs;
mod rig;
pub mod scale;
mod subjects;

use std::path::Path as FilePath;
use std::time::Duration;

use anyhow::Result;
use roamcast_wire::Family;
use serde::{Deserialize, Serialize};

use self::rig::{Rig, Sample};

const LARGE: u32 = 1400;
/// Short, so that a disturbance of the machine meets every path alike.
const ROUND: Duration = Duration::from_millis(30);
const WARM_UP: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Case {
    /// From the tree into tunnels.
    Fanout,
    /// From a tunnel onto a link.
    Decap,
    /// From two tunnels onto a link.
    Merge,
    /// Unicast that the kernel routes past the programs.
    Pass,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Path {
    Xdp,
    Tc,
    Vxlan,
    Bare,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Setup {
    pub case: Case,
    pub fanout: u32,
    pub groups: u32,
    pub family: Family,
}

impl Setup {
    /// The small and the large frames' bytes. A small one holds the same datagram in both families.
    pub fn sizes(&self) -> [u32; 2] {
        [self.family.pick(64, 84), LARGE]
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub setup: Setup,
    pub path: Path,
    /// Without any tunnel header.
    pub frame_bytes: u32,
    /// The median of the rounds, on one core.
    pub delivered_per_second: u64,
    /// The range of the middle half of the rounds, as a share of the median.
    pub spread: f64,
    /// The share of the copies due that arrived.
    pub delivered_share: f64,
    /// What the generator and the sink take of each frame with no agent between them.
    pub harness_ns: f64,
    #[serde(flatten)]
    pub details: Details,
}

/// Measured with small frames only.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Details {
    /// One run of the XDP program, with what it takes to renew the frame for each.
    pub program_ns: Option<f64>,
    pub two_cores_per_second: Option<u64>,
    /// To the last copy, over that with no agent.
    pub added_latency_p50_ns: Option<u64>,
    pub added_latency_p99_ns: Option<u64>,
    /// Frames back to back, up to the 256 that the agent's own ring holds.
    pub lossless_burst: Option<u32>,
}

/// Each list is measured in one go, so that its setups can be compared.
pub fn setups(quick: bool, families: &[Family]) -> Vec<Vec<Setup>> {
    let single = |case: Case| Setup { case, fanout: 1, groups: 1, family: Family::V4 };
    let groups: &[u32] = if quick { &[1] } else { &[1, 10_000] };
    let fanouts: &[u32] = if quick { &[64] } else { &[4, 16, 64, 256, 1024] };
    let mut setups = vec![groups.iter().map(|groups| Setup { groups: *groups, ..single(Case::Fanout) }).collect()];
    setups.extend(fanouts.iter().map(|fanout| vec![Setup { fanout: *fanout, ..single(Case::Fanout) }]));
    setups.extend([vec![single(Case::Decap)], vec![single(Case::Merge)]]);
    setups.extend((!quick).then(|| vec![single(Case::Pass)]));
    setups.iter().map(|setups| in_families(setups, families)).collect()
}

pub fn in_families(setups: &[Setup], families: &[Family]) -> Vec<Setup> {
    setups.iter().flat_map(|setup| families.iter().map(|family| Setup { family: *family, ..*setup })).collect()
}

/// Builds a rig for each setup and path, and lets them take turns so that all meet the same noise.
pub fn measure(binary: &FilePath, setups: &[Setup], only: Option<Path>, quick: bool) -> Result<Vec<Row>> {
    let is_wanted = |(setup, path): &(Setup, Path)| {
        only.is_none_or(|only| only == *path)
            && (*path != Path::Vxlan || matches!(setup.case, Case::Fanout | Case::Decap))
    };
    let paths = |setup: &Setup| [Path::Xdp, Path::Tc, Path::Vxlan, Path::Bare].map(|path| (*setup, path));
    let subjects: Vec<(Setup, Path)> = setups.iter().flat_map(paths).filter(is_wanted).collect();
    let Some((first, _)) = subjects.first() else { return Ok(Vec::new()) };
    let mut harness = Rig::new(binary, Setup { fanout: 1, ..*first }, None)?;
    let rigs = subjects.iter().map(|(setup, path)| Rig::new(binary, *setup, Some(*path)));
    let mut rigs = rigs.collect::<Result<Vec<Rig>>>()?;
    let rounds = if quick { 11 } else { 31 };

    let mut rows = Vec::new();
    for (size, is_small) in [(0, true), (1, false)] {
        rigs.iter_mut().chain([&mut harness]).try_for_each(|rig| rig.load(size, false))?;
        let samples = take_turns(rigs.iter().chain([&harness]), rounds)?;
        let harness_ns = 1e9 / samples[rigs.len()][rounds / 2].per_second;
        let times = program_times(&mut rigs, if is_small { rounds } else { 0 })?;
        for (((rig, &(setup, path)), samples), program_ns) in rigs.iter_mut().zip(&subjects).zip(&samples).zip(times) {
            let [low, median, high] = [1, 2, 3].map(|quarters| samples[quarters * rounds / 4]);
            let details = if is_small && !quick { details(rig, &mut harness)? } else { Details::default() };
            rows.push(Row {
                setup,
                path,
                frame_bytes: setup.sizes()[size],
                delivered_per_second: median.per_second as u64,
                spread: (high.per_second - low.per_second) / median.per_second.max(1.0),
                delivered_share: median.share,
                harness_ns,
                details: Details { program_ns, ..details },
            });
        }
    }
    Ok(rows)
}

/// Each rig's samples, from the slowest to the fastest.
fn take_turns<'a>(rigs: impl Iterator<Item = &'a Rig>, rounds: usize) -> Result<Vec<Vec<Sample>>> {
    let mut turns: Vec<(usize, &Rig)> = rigs.enumerate().collect();
    let (mut samples, mut order) = (vec![Vec::new(); turns.len()], fastrand::Rng::with_seed(0));
    for _ in 0..rounds {
        // What a path leaves behind in the kernel changes the next one's rate by a tenth.
        order.shuffle(&mut turns);
        for (index, rig) in &turns {
            rig.run(WARM_UP, 1)?;
            samples[*index].push(rig.run(ROUND, 1)?);
        }
    }
    samples.iter_mut().for_each(|samples| samples.sort_by(|a, b| a.per_second.total_cmp(&b.per_second)));
    Ok(samples)
}

/// The median for each rig that has a program to time.
fn program_times(rigs: &mut [Rig], rounds: usize) -> Result<Vec<Option<f64>>> {
    let mut times = vec![Vec::new(); rigs.len()];
    for _ in 0..rounds {
        for (rig, times) in rigs.iter_mut().zip(&mut times) {
            times.extend(rig.program_ns()?);
        }
    }
    times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
    Ok(times.iter().map(|times| times.get(times.len() / 2).copied()).collect())
}

fn details(rig: &mut Rig, harness: &mut Rig) -> Result<Details> {
    let mut two_cores = (0..5).map(|_| Ok(rig.run(2 * ROUND, 2)?.per_second as u64)).collect::<Result<Vec<u64>>>()?;
    two_cores.sort_unstable();
    let ([p50, p99], [base, _]) = (rig.latency()?, harness.latency()?);
    Ok(Details {
        program_ns: None,
        two_cores_per_second: Some(two_cores[2]),
        added_latency_p50_ns: Some(p50.saturating_sub(base)),
        added_latency_p99_ns: Some(p99.saturating_sub(base)),
        lossless_burst: Some(rig.lossless_burst()?),
    })
}
