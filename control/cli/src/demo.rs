//! `roamcast demo`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use roamcast_lab::approaches::TIMERS;
use roamcast_lab::demo::{self, GROUP, NodeResult, Options, Outage, RATE, Totals};
use roamcast_lab::plan::socket_in_family;
use roamcast_lab::traffic::BURST;
use roamcast_protocol::config::Strategy;
use roamcast_wire::Family;
use serde_json::{Value, json};

use crate::{approaches, plot, table};

const ALL: &str = "all";
/// The longest graft delay. Beyond it, nodes would still be waiting for the tree when the lab gives up on them.
const MAX_GRAFT_DELAY: Duration = Duration::from_secs(10);
/// What agents grant by default.
const MAX_REPLAY: Duration = Duration::from_secs(10);
const MAX_OUTAGE: Duration = Duration::from_secs(10);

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
    #[arg(conflicts_with_all = ["strategy", "family", "graft_delay", "outage", "svg", "capture"])]
    approaches: Option<String>,
    /// Use the TC programs only, and no XDP
    #[arg(long)]
    tc: bool,
    /// How long the multicast tree takes to reach an agent that joins it, such as 1s
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    graft_delay: Duration,
    /// Leave each node without a link for this long at each move, such as 300ms, beside a twin that has replay
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    outage: Option<Duration>,
    /// The twins' `replay`
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = humantime::parse_duration, requires = "outage")]
    replay: Duration,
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
    let outage = arguments.outage.map(|length| Outage { length, replay: arguments.replay });
    ensure!(outage.is_none_or(|outage| outage.length <= MAX_OUTAGE), "--outage may be {MAX_OUTAGE:?} at most");
    ensure!(
        (Duration::from_millis(1)..=MAX_REPLAY).contains(&arguments.replay),
        "--replay may be from 1ms to {MAX_REPLAY:?}"
    );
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
        let nodes = if outage.is_some() { "5 nodes and their twins" } else { "5 nodes" };
        let mut heading = Some(format!("{strategy}: 5 agents, {nodes}, {stream}\n"));
        let narrate = |step: &str| _ = writeln!(io::stderr(), "{}{step}", heading.take().unwrap_or_default());
        let (nodes, totals) = demo::run(
            &Options {
                binary: &binary,
                strategy,
                family,
                mode,
                graft_delay,
                outage,
                capture: arguments.capture.as_deref(),
            },
            narrate,
        )?;
        let run = Run { strategy, nodes, totals };
        if !arguments.json {
            writeln!(out, "\n{}\n", outage.map_or_else(|| run.describe(), |outage| run.describe_outages(outage)))?;
        }
        runs.push(run);
    }
    if arguments.json {
        let rows: Vec<Value> = runs.iter().flat_map(Run::rows).collect();
        writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?;
    } else if runs.len() > 1 {
        let header = ["strategy", "lost", "lost at rest", "got twice", "worst wait, ms", "tunnel copies"];
        let lines: Vec<Vec<Value>> = runs.iter().flat_map(Run::summaries).collect();
        writeln!(out, "{}", table::render(header, &lines))?;
    }
    let Some(file) = &arguments.svg else { return Ok(()) };
    let tree = if graft_delay.is_zero() { "at once".to_owned() } else { format!("in {graft_delay:?}") };
    let title = match outage {
        Some(Outage { length, replay }) => {
            format!(
                "{RATE} datagrams a second, and no link for {length:?} at each move. The nodes with + have a replay of {replay:?}."
            )
        }
        None => format!(
            "{RATE} datagrams a second. The tree grafts {tree}. The uplink of a's home fails for half a second."
        ),
    };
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

    fn describe_outages(&self, Outage { length, replay }: Outage) -> String {
        let header =
            ["node", "replay", "moves", "sent", "lost", "replayed", "got twice", "out of order", "worst catch-up, ms"];
        let row = |node: &NodeResult| {
            let replay = if node.replay_ms == 0 { "off".to_owned() } else { format!("{replay:?}") };
            let NodeResult { handoffs, sent, lost, replayed, duplicates, reordered, worst_catch_up_ms, .. } = *node;
            let counts = [handoffs.into(), sent.into(), lost.into(), replayed, duplicates.into(), reordered.into()];
            [json!(node.node), json!(replay)]
                .into_iter()
                .chain(counts.map(Value::from))
                .chain([json!(worst_catch_up_ms)])
                .collect()
        };
        format!(
            "{}\n\nEach node is an ordinary UDP socket, and has no link for {length:?} at each move. Its twin moves with it.\n\
             Catching up runs from link up until datagrams arrive as they are sent.",
            table::render(header, &self.nodes.iter().map(row).collect::<Vec<Vec<Value>>>()),
        )
    }

    /// A line for the nodes without replay, and one for any with it.
    fn summaries(&self) -> impl Iterator<Item = Vec<Value>> {
        [(false, ""), (true, " with replay")].into_iter().filter_map(|(has_replay, suffix)| {
            let nodes = || self.nodes.iter().filter(|node| (node.replay_ms > 0) == has_replay);
            let total = |count: fn(&NodeResult) -> u32| json!(nodes().map(count).sum::<u32>());
            let worst = nodes().map(|node| node.worst_resume_ms).reduce(f64::max)?;
            let counts = [total(|node| node.lost), total(|node| node.lost_at_rest), total(|node| node.duplicates)];
            let name = json!(format!("{}{suffix}", self.strategy));
            Some([name].into_iter().chain(counts).chain([json!(worst), json!(self.totals.tunnel_copies)]).collect())
        })
    }
}
