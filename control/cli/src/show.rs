//! `roamcast show`.

use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use roamcast_config::{Config, DEFAULT_RUN_DIR};
use roamcast_daemon::observe::{self, Topic};
use serde_json::Value;

use crate::table;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(value_parser = PossibleValuesParser::new(Topic::NAMES.map(|(name, _)| name)), default_value = "status")]
    topic: String,
    #[command(flatten)]
    daemon: Daemon,
    /// Print a JSON array of objects
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
pub struct Daemon {
    /// The daemon's configuration file, if its run-dir is not the default or several daemons share it
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

/// The run-dir of the daemon with this file, and its address if that is known.
pub fn locate(config: Option<&Path>) -> Result<(PathBuf, Option<IpAddr>)> {
    let config = config.map(Config::load).transpose()?;
    Ok(config.map_or((DEFAULT_RUN_DIR.into(), None), |config| (config.run_dir.clone(), Some(config.address()))))
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let topic = Topic::named(&arguments.topic).context("unknown topic")?;
    let (run_dir, address) = locate(arguments.daemon.config.as_deref())?;
    let mut rows = observe::ask(&run_dir, address, topic)?;
    if arguments.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?);
    }
    // Most counters are zero, and would hide the few that are not.
    if topic == Topic::Counters {
        rows.retain(|row| row["value"].as_f64() != Some(0.0));
    }
    let text = match rows.first() {
        Some(status) if topic == Topic::Status => {
            let lines: Vec<Vec<Value>> =
                status.iter().map(|(name, value)| vec![name.as_str().into(), value.clone()]).collect();
            table::render([], &lines)
        }
        _ => table::of_rows(&rows, topic.name()),
    };
    Ok(writeln!(out, "{text}")?)
}
