//! `roamcast doctor`. It only reads, so it is safe beside a running daemon.

mod devices;
mod finding;
mod firewall;
mod groups;
mod host;
mod peers;
mod routing;
mod sending;
mod survey;
mod xdp;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use roamcast_config::Config;
use serde_json::Value;

use self::finding::{Finding, Status, Verdict};
use self::survey::Survey;
use crate::{home_links, table};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration to check the host for; without one, every Ethernet interface is checked as an agent's
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print a JSON array of objects
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let findings = match &arguments.config {
        None => examine(None)?,
        Some(path) => {
            let about = |verdict: Verdict| vec![verdict.of("configuration", path.display())];
            match Config::load(path) {
                Ok(config) => {
                    let verdict = match home_links::warning(path, &config) {
                        Some(warning) => Verdict::warn(warning, "correct the address, or add its prefix to a link"),
                        None => Verdict::ok(config.summary()),
                    };
                    [about(verdict), examine(Some(config))?].concat()
                }
                Err(error) => about(Verdict::fail(error, "mend the file; the other checks depend on it")),
            }
        }
    };
    let text = if arguments.json { serde_json::to_string_pretty(&findings)? } else { render(&findings)? };
    let written = writeln!(out, "{text}");
    // The failures are counted first, so that a closed output pipe does not hide one.
    let failures = findings.iter().filter(|finding| finding.verdict.status == Status::Fail).count();
    ensure!(failures == 0, "{failures} of {} checks failed", findings.len());
    Ok(written?)
}

fn examine(config: Option<Config>) -> Result<Vec<Finding>> {
    let survey = Survey::take(config)?;
    Ok([
        host::check(&survey),
        devices::check(&survey),
        routing::check(&survey),
        firewall::check(&survey),
        peers::check(&survey)?,
        groups::check(&survey),
    ]
    .concat())
}

fn render(findings: &[Finding]) -> Result<String> {
    let row = |Finding { check, subject, verdict }: &Finding| {
        let remedy = verdict.remedy.as_ref().map(|remedy| format!("\nremedy: {remedy}")).unwrap_or_default();
        let detail = format!("{}{remedy}", verdict.detail);
        Ok(vec![serde_json::to_value(verdict.status)?, (*check).into(), subject.as_str().into(), detail.into()])
    };
    Ok(table::render([], &findings.iter().map(row).collect::<Result<Vec<Vec<Value>>>>()?))
}
