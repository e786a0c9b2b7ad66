//! `roamcast demo --approaches`.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, anyhow};
use roamcast_lab::approaches::{self, APPROACHES, Options, Outcome, RATE, Timers};
use serde_json::{Value, json};

use crate::table;

/// The four approaches run side by side, each in a network of its own, since they mostly wait for timers.
pub fn run(binary: &Path, mode: &str, timers: Timers, json: bool, out: &mut impl Write) -> Result<()> {
    let progress = table::progress(APPROACHES.len() as u64)?;
    progress.tick();
    let outcomes = std::thread::scope(|scope| {
        let measure = |approach: [&'static str; 2]| {
            approaches::run(&Options { binary, mode, approach, timers, capture: None }).inspect(|_| progress.inc(1))
        };
        let runs = APPROACHES.map(|approach| scope.spawn(move || measure(approach)));
        runs.into_iter()
            .map(|run| run.join().map_err(|_| anyhow!("a run has crashed"))?)
            .collect::<Result<Vec<Outcome>>>()
    })?;
    progress.finish_and_clear();
    Ok(writeln!(out, "{}", if json { serde_json::to_string_pretty(&outcomes)? } else { describe(&outcomes) })?)
}

fn describe(outcomes: &[Outcome]) -> String {
    const ROWS: [(&str, &str); 14] = [
        ("send", "send"),
        ("receiver, to link 6: join, ms", "join_delay_ms"),
        ("  leave, s", "leave_delay_s"),
        ("  path", "receiver_path"),
        ("  wasted", "receiver_wasted_copies"),
        ("  tunnels", "receiver_tunnel_load"),
        ("receiver, to link 1: path", "on_tree_path"),
        ("sender, to link 6: resume, ms", "send_delay_ms"),
        ("  path", "sender_path"),
        ("  wasted", "sender_wasted_copies"),
        ("  tunnels", "sender_tunnel_load"),
        ("  PIM entries afterwards", "pim_entries"),
        ("lost", "lost"),
        ("got twice", "duplicates"),
    ];
    let line = |(name, key): (&str, &str)| {
        [json!(name)]
            .into_iter()
            .chain(outcomes.iter().map(|outcome| json!(outcome)[key].clone()))
            .collect::<Vec<Value>>()
    };
    format!(
        "{}\n\nThe sender sends {RATE} datagrams a second. A path is the links that a datagram crosses, and its tunnels are\n\
         what home agents and nodes must encapsulate or open. Wasted copies are those beyond what the network settles at.",
        table::render(["receive"].into_iter().chain(outcomes.iter().map(|outcome| outcome.receive)), &ROWS.map(line))
    )
}
