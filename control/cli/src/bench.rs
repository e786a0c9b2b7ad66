//! `roamcast bench`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use roamcast_lab::bench::scale::{self, HomeNetwork, Scale};
use roamcast_lab::bench::{self, Case, FULL_POLL, History, Path, Row, Setup, Size};
use roamcast_wire::Family;
use serde::de::{DeserializeOwned, IntoDeserializer, value};
use serde_json::{Value, json};

use crate::{plot, table};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only fan-out 1 and 64, decapsulation and merging
    #[arg(long)]
    quick: bool,
    /// Only this case: fanout, decap, merge, pass or replay
    #[arg(long, value_parser = named::<Case>)]
    case: Option<Case>,
    /// Only this path: xdp, tc, vxlan or bare
    #[arg(long, value_parser = named::<Path>)]
    path: Option<Path>,
    /// Only this fan-out, which may be any up to 1024
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=1024), conflicts_with = "case")]
    fanout: Option<u32>,
    /// Only this IP version: 4 or 6. With --quick it is 4 unless given
    #[arg(long)]
    family: Option<Family>,
    /// Measure the controller with up to a million nodes, and not the dataplane; in a cluster too, if etcd is on the path
    #[arg(long, conflicts_with_all = ["quick", "svg", "case", "path", "fanout", "family"])]
    controller: bool,
    /// Also draw the fan-out results in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print a JSON array with an object for each result
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    roamcast_lab::wait::catch_interrupts()?;
    let binary = std::env::current_exe()?;
    let (json, text) = if arguments.controller {
        let etcd = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .map(|dir| dir.join("etcd"))
            .find(|program| program.exists());
        if etcd.is_none() {
            writeln!(std::io::stderr(), "roamcast: warning: etcd is not on the path, so no cluster is measured")?;
        }
        let mut setups = Vec::from_iter(scale::SIZES.map(|bindings| (bindings, None)));
        setups.extend(etcd.as_deref().map(|etcd| (scale::CLUSTER_SIZE, Some(etcd))));
        let scales =
            scale::measure(&each(&setups, |(bindings, etcd)| HomeNetwork::gather(&binary, *bindings, *etcd))?)?;
        (json!(scales), describe_scales(&scales))
    } else {
        let measure = |setups: &Vec<Setup>| bench::measure(&binary, setups, arguments.path, arguments.quick);
        let rows = each(&arguments.setups(), measure)?.concat();
        ensure!(!rows.is_empty(), "the benchmark has no such combination of case and path");
        arguments.svg.as_ref().map_or(Ok(()), |path| plot::fan_out(&rows, path))?;
        let (replays, others): (Vec<Row>, Vec<Row>) =
            rows.iter().cloned().partition(|row| row.setup.case == Case::Replay);
        let mut sections = Vec::new();
        if !others.is_empty() {
            sections.extend([describe_rates(&others), describe_details(&others)]);
        }
        sections.extend((!replays.is_empty()).then(|| describe_replays(&replays)));
        (json!(rows), sections.join("\n\n"))
    };
    Ok(writeln!(out, "{}", if arguments.json { serde_json::to_string_pretty(&json)? } else { text })?)
}

impl Arguments {
    fn setups(&self) -> Vec<Vec<Setup>> {
        let only = self.family.or(self.quick.then_some(Family::V4));
        let families = only.map_or(vec![Family::V4, Family::V6], |family| vec![family]);
        if let Some(fanout) = self.fanout {
            return vec![bench::in_families(&[Setup { fanout, ..Setup::of(Case::Fanout) }], &families)];
        }
        let mut setups = bench::setups(self.quick && !matches!(self.case, Some(Case::Pass | Case::Replay)), &families);
        setups.retain(|setups| setups.iter().all(|setup| self.case.is_none_or(|case| case == setup.case)));
        setups
    }
}

fn named<T: DeserializeOwned>(name: &str) -> Result<T, value::Error> {
    T::deserialize(name.into_deserializer())
}

fn each<T, R>(steps: &[T], measure: impl FnMut(&T) -> Result<R>) -> Result<Vec<R>> {
    let progress = table::progress(steps.len() as u64)?;
    let results = progress.wrap_iter(steps.iter()).map(measure).collect();
    progress.finish_and_clear();
    results
}

fn name(setup: &Setup) -> Value {
    if setup.lag == 0 { json!(setup.case) } else { json!(format!("merge, {} apart", setup.lag)) }
}

fn describe_rates(rows: &[Row]) -> String {
    let header = [
        "case",
        "fan-out",
        "groups",
        "IP",
        "bytes",
        "xdp",
        "tc",
        "vxlan",
        "bare",
        "xdp/vxlan",
        "tc/vxlan",
        "xdp/bare",
        "harness, ns",
    ];
    let line = |peers: &[Row]| {
        let of = |path: Path| peers.iter().find(|row| row.path == path);
        let Row { setup, frame_bytes, harness_ns, .. } = peers[0];
        let names = [name(&setup), json!(setup.fanout), json!(setup.groups), json!(setup.family), json!(frame_bytes)];
        let rates = [Path::Xdp, Path::Tc, Path::Vxlan, Path::Bare].map(|path| json!(of(path).map(describe_rate)));
        let ratios = [
            json!(of(Path::Xdp).and_then(|row| row.to_vxlan)),
            json!(of(Path::Tc).and_then(|row| row.to_vxlan)),
            json!(of(Path::Xdp).and_then(|row| row.to_bare)),
        ];
        [&names[..], &rates, &ratios, &[json!(harness_ns as u64)]].concat()
    };
    let workload = |row: &Row| (row.setup, row.frame_bytes, row.frames_per_poll);
    let section = |frames_per_poll: u32| {
        let peers = rows.chunk_by(|a, b| workload(a) == workload(b));
        let lines: Vec<Vec<Value>> =
            peers.filter(|peers| peers[0].frames_per_poll == frames_per_poll).map(line).collect();
        (!lines.is_empty()).then(|| format!("Polls of {frames_per_poll}:\n\n{}", table::render(header, &lines)))
    };
    let mut sections: Vec<String> = [FULL_POLL, 1].into_iter().filter_map(section).collect();
    if rows.iter().any(|row| row.path == Path::Vxlan && row.setup.family == Family::V6 && row.lost_share == 1.0) {
        sections.push("The kernel's VXLAN does not fragment in IPv6, so it sends no 1500-byte datagram.".to_owned());
    }
    format!(
        "Million datagrams delivered a second with no loss, on one core with the generator and the sink.\n\
         A path that loses at every rate shows what it delivered, and has no ratio.\n\n{}",
        sections.join("\n\n")
    )
}

fn describe_rate(row: &Row) -> String {
    let surplus = 100.0 * (row.delivered_share - 1.0);
    let remark = match 100.0 * row.lost_share {
        lost @ 1.0.. => format!(" ({lost:.0}% lost)"),
        lost if lost > 0.0 => " (under 1% lost)".to_owned(),
        _ if surplus >= 0.5 => format!(" ({surplus:.0}% twice)"),
        _ => String::new(),
    };
    format!("{:.2} ±{:.0}%{remark}", row.delivered_per_second as f64 / 1e6, 50.0 * row.spread)
}

fn describe_details(rows: &[Row]) -> String {
    let header = [
        "case",
        "fan-out",
        "groups",
        "IP",
        "path",
        "program, ns",
        "own, ns",
        "to bare",
        "two cores, M/s",
        "to one",
        "overload to peak",
        "added p50, µs",
        "added p99, µs",
        "lossless burst",
    ];
    let line = |Row { setup, path, details, .. }: &Row| {
        let scaled = |value: Option<u64>, unit: f64| json!(value.map(|value| value as f64 / unit));
        let measured = [
            json!(details.program_ns.map(|ns| ns as u64)),
            json!(details.own_ns.map(|ns| ns as i64)),
            json!(details.program_to_bare),
            scaled(details.two_cores_per_second, 1e6),
            json!(details.two_cores_to_one),
            json!(details.overload_to_peak),
            scaled(details.added_latency_p50_ns, 1e3),
            scaled(details.added_latency_p99_ns, 1e3),
            json!(details.lossless_burst),
        ];
        let names = [name(setup), json!(setup.fanout), json!(setup.groups), json!(setup.family), json!(path)];
        measured.iter().any(|cell| !cell.is_null()).then(|| [&names[..], &measured].concat())
    };
    let is_shown =
        |row: &&Row| row.frames_per_poll == FULL_POLL && row.frame_bytes == Size::Small.frame_bytes(row.setup.family);
    let lines: Vec<Vec<Value>> = rows.iter().filter(is_shown).filter_map(line).collect();
    format!(
        "With small frames. A program's own time is what it takes beyond bare:\n\n{}",
        table::render(header, &lines)
    )
}

fn describe_replays(rows: &[Row]) -> String {
    let header = ["fan-out", "IP", "bytes", "path", "history of", "rate", "to none", "unrecorded, %"];
    let line = |row: &Row| {
        let history = match row.setup.history {
            History::None => "none",
            History::OtherGroup => "another group",
            History::ThisGroup => "this group",
        };
        let names =
            [json!(row.setup.fanout), json!(row.setup.family), json!(row.frame_bytes), json!(row.path), json!(history)];
        let unrecorded = row.unrecorded_share.map(|share| 100.0 * share);
        [&names[..], &[json!(describe_rate(row)), json!(row.to_no_history), json!(unrecorded)]].concat()
    };
    let lines: Vec<Vec<Value>> = rows.iter().map(line).collect();
    format!("Million copies a second, while the agent keeps a history for replay:\n\n{}", table::render(header, &lines))
}

fn describe_scales(scales: &[Scale]) -> String {
    let header = [
        "bindings",
        "groups",
        "store",
        "memory, MB",
        "peak, MB",
        "registrations a second",
        "1,000 moves, ms",
        "handoff in a rewrite, ms",
        "adding a node, ms",
        "a reload, ms",
        "a takeover, ms",
    ];
    let line = |scale: &Scale| {
        let [memory, peak] = [scale.memory_bytes, scale.peak_memory_bytes].map(|bytes| json!(bytes / 1_000_000));
        vec![
            json!(scale.bindings),
            json!(scale.groups),
            json!(scale.store),
            memory,
            peak,
            json!(scale.registrations_per_second),
            json!(scale.mass_handoff_ms),
            json!(scale.handoff_in_rewrite_ms),
            json!(scale.add_node_ms),
            json!(scale.reload_ms),
            json!(scale.takeover_ms),
        ]
    };
    table::render(header, &scales.iter().map(line).collect::<Vec<Vec<Value>>>())
}
