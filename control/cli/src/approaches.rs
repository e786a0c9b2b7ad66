//! `roamcast demo --approaches`.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, anyhow};
use roamcast_lab::approaches::{self, APPROACHES, Options, Outcome, RATE, Timers};
use serde_json::{Value, json};

use crate::table;

/// The four run side by side, each in a network of its own, since they mostly wait for timers.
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
    let header = [
        "receive",
        "send",
        "join, ms",
        "leave, s",
        "path",
        "wasted",
        "resume, ms",
        "path",
        "wasted",
        "lost",
        "got twice",
    ];
    let line = |outcome: &Outcome| {
        vec![
            json!(outcome.receive),
            json!(outcome.send),
            json!(outcome.join_delay_ms),
            json!(outcome.leave_delay_s),
            json!(outcome.receiver_path),
            json!(outcome.receiver_wasted_copies),
            json!(outcome.send_delay_ms),
            json!(outcome.sender_path),
            json!(outcome.sender_wasted_copies),
            json!(outcome.lost),
            json!(outcome.duplicates),
        ]
    };
    format!(
        "{}\n\nFrom \"join\" on, a receiver moves, and from \"resume\" on, the sender of {RATE} datagrams a second.\n\
         A path is the links that a datagram crosses. Wasted copies are those beyond what the network settles at.",
        table::render(header, &outcomes.iter().map(line).collect::<Vec<Vec<Value>>>())
    )
}
