//! `roamcast demo`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use roamcast_lab::approaches::TIMERS;
use roamcast_lab::demo::{self, GROUP, NodeResult, Options, RATE, Totals};
use roamcast_lab::plan::socket_in_family;
use roamcast_lab::traffic::BURST;
use roamcast_protocol::config::Strategy;
use roamcast_wire::Family;
use serde_json::{Value, json};

use crate::{approaches, plot, table};

const ALL: &str = "all";
/// The longest graft delay. Beyond it, nodes would still be waiting for the tree when the lab gives up on them.
const MAX_GRAFT_DELAY: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Arguments {
    /// The agents' strategy; several, or `all`, are compared on the same moves
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "mom", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(names().chain([ALL])))]
    strategy: Vec<String>,
    /// The IP version: 4 or 6
    #[arg(long, default_value = "4")]
    family: Family,
    /// Instead, compare receiving and sending locally and by tunnel, under Mobile IPv6 and PIM-DM. It takes
    /// a minute with the mobile timers, and six with the default ones
    #[arg(long, value_name = "TIMERS", num_args = 0..=1, default_missing_value = "mobile")]
    #[arg(value_parser = TIMERS.map(|timers| timers.name))]
    #[arg(conflicts_with_all = ["strategy", "family", "graft_delay", "svg", "capture"])]
    approaches: Option<String>,
    /// Use the TC programs only, and no XDP
    #[arg(long)]
    tc: bool,
    /// How long the multicast tree takes to reach an agent that joins it, such as 1s
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    graft_delay: Duration,
    /// Draw each node's reception over time in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Save every frame of the run as a pcap file
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// Print a JSON array with an object for each strategy and node
    #[arg(long)]
    json: bool,
}

struct Run {
    strategy: &'static str,
    nodes: Vec<NodeResult>,
    totals: Totals,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let is_chosen = |name: &&str| {
        arguments.strategy.iter().any(|chosen| [*name, ALL].iter().any(|name| chosen.eq_ignore_ascii_case(name)))
    };
    let strategies: Vec<&'static str> = names().filter(is_chosen).collect();
    ensure!(strategies.len() == 1 || arguments.capture.is_none(), "--capture saves one run; choose one strategy");
    let graft_delay = arguments.graft_delay;
    ensure!(graft_delay <= MAX_GRAFT_DELAY, "--graft-delay may be {MAX_GRAFT_DELAY:?} at most");
    roamcast_lab::wait::catch_interrupts()?;
    let binary = std::env::current_exe()?;
    let mode = if arguments.tc { "tc" } else { "auto" };
    if let Some(timers) = TIMERS.into_iter().find(|timers| arguments.approaches.as_deref() == Some(timers.name)) {
        return approaches::run(&binary, mode, timers, arguments.json, out);
    }

    let family = arguments.family;
    let mut runs = Vec::new();
    let group = socket_in_family(family, GROUP);
    for strategy in strategies {
        let stream = format!("{RATE} datagrams a second to {group}, with bursts of {BURST} at full size");
        let mut heading = Some(format!("{strategy}: 5 agents, 5 nodes, {stream}\n"));
        let narrate = |step: &str| _ = writeln!(io::stderr(), "{}{step}", heading.take().unwrap_or_default());
        let (nodes, totals) = demo::run(
            &Options { binary: &binary, strategy, family, mode, graft_delay, capture: arguments.capture.as_deref() },
            narrate,
        )?;
        let run = Run { strategy, nodes, totals };
        if !arguments.json {
            writeln!(out, "\n{}\n", run.describe())?;
        }
        runs.push(run);
    }
    if arguments.json {
        let rows: Vec<Value> = runs.iter().flat_map(Run::rows).collect();
        writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?;
    } else if runs.len() > 1 {
        let header = ["strategy", "lost", "lost at rest", "got twice", "worst wait, ms", "tunnel copies"];
        writeln!(out, "{}", table::render(header, &runs.iter().map(Run::summary).collect::<Vec<Vec<Value>>>()))?;
    }
    let Some(file) = &arguments.svg else { return Ok(()) };
    let tree = if graft_delay.is_zero() { "at once".to_owned() } else { format!("in {graft_delay:?}") };
    let title =
        format!("{RATE} datagrams a second. The tree grafts {tree}. The uplink of a's home fails for half a second.");
    plot::reception(&Vec::from_iter(runs.iter().map(|run| (run.strategy, run.nodes.as_slice()))), &title, file)
}

fn names() -> impl Iterator<Item = &'static str> {
    Strategy::NAMES.iter().map(|(name, _)| *name)
}

impl Run {
    fn rows(&self) -> impl Iterator<Item = Value> {
        self.nodes.iter().map(|node| {
            let parts = [json!({ "strategy": self.strategy }), json!(node), json!(self.totals)];
            parts.iter().filter_map(Value::as_object).flat_map(Clone::clone).collect()
        })
    }

    fn describe(&self) -> String {
        let header = [
            "node",
            "moves",
            "sent",
            "received",
            "lost",
            "lost at rest",
            "got twice",
            "median wait, ms",
            "worst wait, ms",
        ];
        let row = |node: &NodeResult| {
            let counts = [node.handoffs, node.sent, node.received, node.lost, node.lost_at_rest, node.duplicates]
                .map(Value::from);
            [json!(node.node)]
                .into_iter()
                .chain(counts)
                .chain([node.median_resume_ms, node.worst_resume_ms].map(Value::from))
                .collect()
        };
        let Totals { tunnel_copies, received_away, forwarded_by_xdp, forwarded_by_tc, through_userspace } = self.totals;
        let saved = received_away.saturating_sub(tunnel_copies);
        let share = |part: u64, whole: u64| 100.0 * part as f64 / whole.max(1) as f64;
        format!(
            "{}\n\nEach node is an ordinary UDP socket. A wait runs from link up to the next datagram.\n\
             Tunnel copies: {tunnel_copies}. One for each node would be {received_away}, so {saved} were saved ({:.0}%).\n\
             Native XDP forwarded {forwarded_by_xdp} datagrams ({:.1}%), TC {forwarded_by_tc}, and userspace {through_userspace}.",
            table::render(header, &self.nodes.iter().map(row).collect::<Vec<Vec<Value>>>()),
            share(saved, received_away),
            share(forwarded_by_xdp, forwarded_by_xdp + forwarded_by_tc),
        )
    }

    fn summary(&self) -> Vec<Value> {
        let total = |count: fn(&NodeResult) -> u32| json!(self.nodes.iter().map(count).sum::<u32>());
        let worst = self.nodes.iter().map(|node| node.worst_resume_ms).fold(0.0, f64::max);
        let counts = [total(|node| node.lost), total(|node| node.lost_at_rest), total(|node| node.duplicates)];
        [json!(self.strategy)]
            .into_iter()
            .chain(counts)
            .chain([json!(worst), json!(self.totals.tunnel_copies)])
            .collect()
    }
}
