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
use roamcast_abi::bench::Tally;
use roamcast_wire::Family;
use serde::{Deserialize, Serialize};

use self::rig::Rig;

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
    /// The datagrams by which the second of two merged feeds trails the first.
    pub lag: u32,
}

impl Setup {
    /// With one tunnel and one group, in IPv4.
    pub fn of(case: Case) -> Self {
        Self { case, fanout: 1, groups: 1, family: Family::V4, lag: 0 }
    }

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
    /// Its rate over that of each baseline: the median of the ratios within a round, since the machine's speed drifts.
    pub to_vxlan: Option<f64>,
    pub to_bare: Option<f64>,
    /// The share of the copies due in all the rounds that arrived. Duplicates raise it above one.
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
    /// That less `bare`'s, and over it, likewise within a round.
    pub own_ns: Option<f64>,
    pub program_to_bare: Option<f64>,
    pub two_cores_per_second: Option<u64>,
    /// To the last copy, over that with no agent.
    pub added_latency_p50_ns: Option<u64>,
    pub added_latency_p99_ns: Option<u64>,
    /// Frames back to back, up to the 256 that the agent's own ring holds.
    pub lossless_burst: Option<u32>,
}

/// Each list is measured in one go, so that its setups can be compared.
pub fn setups(quick: bool, families: &[Family]) -> Vec<Vec<Setup>> {
    let (groups, lags): (&[u32], &[u32]) = if quick { (&[1], &[0]) } else { (&[1, 10_000], &[0, 100, 1000, 10_000]) };
    let fanouts: &[u32] = if quick { &[64] } else { &[4, 16, 64, 256, 1024] };
    let mut setups = vec![groups.iter().map(|groups| Setup { groups: *groups, ..Setup::of(Case::Fanout) }).collect()];
    setups.extend(fanouts.iter().map(|fanout| vec![Setup { fanout: *fanout, ..Setup::of(Case::Fanout) }]));
    setups.push(vec![Setup::of(Case::Decap)]);
    setups.push(lags.iter().map(|lag| Setup { lag: *lag, ..Setup::of(Case::Merge) }).collect());
    setups.extend((!quick).then(|| vec![Setup::of(Case::Pass)]));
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
        let starts = rigs.iter().map(Rig::lead_in).collect::<Result<Vec<Tally>>>()?;
        let rates = take_turns(rigs.iter().chain([&harness]), rounds)?;
        let shares = rigs.iter().zip(&starts).map(|(rig, start)| rig.delivered_share(start));
        let shares = shares.collect::<Result<Vec<f64>>>()?;
        let harness_ns = 1e9 / median(rates[rigs.len()].iter().copied()).unwrap_or_default();
        let times = program_times(&mut rigs, if is_small { 3 * rounds } else { 0 })?;
        for (index, (rig, &(setup, path))) in rigs.iter_mut().zip(&subjects).enumerate() {
            let beside = |baseline: Path, rounds: &[Vec<f64>], compare: fn(f64, f64) -> f64| {
                let other = subjects.iter().position(|other| *other == (setup, baseline) && path != baseline)?;
                median(rounds[index].iter().zip(&rounds[other]).map(|(own, other)| compare(*own, *other)))
            };
            let mut sorted = rates[index].clone();
            sorted.sort_by(f64::total_cmp);
            let [low, middle, high] = [1, 2, 3].map(|quarters| sorted[quarters * rounds / 4]);
            let details = if is_small && !quick { details(rig, &mut harness)? } else { Details::default() };
            rows.push(Row {
                setup,
                path,
                frame_bytes: setup.sizes()[size],
                delivered_per_second: middle as u64,
                spread: (high - low) / middle.max(1.0),
                to_vxlan: beside(Path::Vxlan, &rates, ratio),
                to_bare: beside(Path::Bare, &rates, ratio),
                delivered_share: shares[index],
                harness_ns,
                details: Details {
                    program_ns: median(times[index].iter().copied()),
                    own_ns: beside(Path::Bare, &times, |own, bare| own - bare),
                    program_to_bare: beside(Path::Bare, &times, ratio),
                    ..details
                },
            });
        }
    }
    Ok(rows)
}

fn ratio(own: f64, other: f64) -> f64 {
    own / other.max(1.0)
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// Each rig's rates, one for each round.
fn take_turns<'a>(rigs: impl Iterator<Item = &'a Rig>, rounds: usize) -> Result<Vec<Vec<f64>>> {
    let mut turns: Vec<(usize, &Rig)> = rigs.enumerate().collect();
    let (mut rates, mut order) = (vec![Vec::new(); turns.len()], fastrand::Rng::with_seed(0));
    for _ in 0..rounds {
        // What a path leaves behind in the kernel changes the next one's rate by a tenth.
        order.shuffle(&mut turns);
        for (index, rig) in &turns {
            rig.run(WARM_UP, 1)?;
            rates[*index].push(rig.run(ROUND, 1)?);
        }
    }
    Ok(rates)
}

/// Each rig's times, one for each round if it has a program to time.
fn program_times(rigs: &mut [Rig], rounds: usize) -> Result<Vec<Vec<f64>>> {
    let mut times = vec![Vec::new(); rigs.len()];
    for _ in 0..rounds {
        for (rig, times) in rigs.iter_mut().zip(&mut times) {
            times.extend(rig.program_ns()?);
        }
    }
    Ok(times)
}

fn details(rig: &mut Rig, harness: &mut Rig) -> Result<Details> {
    let mut two_cores = (0..5).map(|_| Ok(rig.run(2 * ROUND, 2)? as u64)).collect::<Result<Vec<u64>>>()?;
    two_cores.sort_unstable();
    let ([p50, p99], [base, _]) = (rig.latency()?, harness.latency()?);
    Ok(Details {
        two_cores_per_second: Some(two_cores[2]),
        added_latency_p50_ns: Some(p50.saturating_sub(base)),
        added_latency_p99_ns: Some(p99.saturating_sub(base)),
        lossless_burst: Some(rig.lossless_burst()?),
        ..Details::default()
    })
}
