//! `roamcast node`.

mod import;

use std::fs;
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::builder::PossibleValuesParser;
use roamcast_config::nodes::{KeyEntry, NodeEntry};
use roamcast_daemon::observe::{self, Row};
use roamcast_daemon::provisioning::{BATCH, Order};
use roamcast_wire::auth::Algorithm;
use serde_json::{Value, json};

use crate::{show, table};

const DEFAULT_SPI: u32 = 256;
const MAX_KEY_FILE_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The agent's configuration file, if its run-dir is not the default or several daemons share it
    #[arg(short, long, value_name = "FILE", global = true)]
    config: Option<PathBuf>,
    /// Print a JSON array of objects
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Add a node, or a second key for one; without a key, one is made and printed
    Add(Add),
    /// Remove nodes, which ends their bindings
    Remove {
        #[arg(required = true, value_name = "HOME_ADDRESS")]
        nodes: Vec<IpAddr>,
        /// Remove only the key with this SPI
        #[arg(long)]
        spi: Option<u32>,
    },
    /// List the nodes, without their keys
    List,
}

#[derive(clap::Args)]
struct Add {
    #[arg(required_unless_present = "csv")]
    home_address: Option<IpAddr>,
    /// Add every node of a file, or with - of standard input; its first line names the columns home-address and key,
    /// and any of spi, algorithm and nai
    #[arg(long, value_name = "FILE", conflicts_with_all = ["home_address", "key", "key_file", "nai"])]
    csv: Option<PathBuf>,
    /// The key, as hex:...; other users of this host can see it while the command runs
    #[arg(long, conflicts_with = "key_file")]
    key: Option<String>,
    /// A file that holds the key
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    #[arg(long, default_value_t = DEFAULT_SPI)]
    spi: u32,
    #[arg(long, default_value = Algorithm::default().name(), value_parser = PossibleValuesParser::new(Algorithm::NAMES.map(|(name, _)| name)))]
    algorithm: String,
    /// The network access identifier that the node must send
    #[arg(long)]
    nai: Option<String>,
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let (run_dir, address) = show::locate(arguments.config.as_deref())?;
    let send = |order: Order| observe::order(&run_dir, address, &order);
    let (rows, text) = match &arguments.command {
        Command::Add(add) => add.run(send)?,
        Command::Remove { nodes, spi } => {
            let remove = |batch: &[IpAddr]| send(Order::Remove { nodes: batch.to_vec(), spi: *spi }).map(changed);
            let removed: usize = nodes.chunks(BATCH).map(remove).sum::<Result<usize>>()?;
            let what = if spi.is_some() { "a key of " } else { "" };
            (json!([{ "removed": removed }]), format!("removed {what}{}", count(removed)))
        }
        Command::List => {
            let rows = list(send)?;
            let text = if arguments.json { String::new() } else { table::of_rows(&rows, "nodes") };
            (rows.into(), text)
        }
    };
    Ok(writeln!(out, "{}", if arguments.json { serde_json::to_string_pretty(&rows)? } else { text })?)
}

impl Add {
    fn run(&self, send: impl Fn(Order) -> Result<Vec<Row>>) -> Result<(Value, String)> {
        let is_key_new = self.csv.is_none() && self.key.is_none() && self.key_file.is_none();
        let nodes = match (&self.csv, self.home_address) {
            (Some(path), _) => self.read_csv(path).with_context(|| path.display().to_string())?,
            (None, Some(node)) => vec![self.entry(node, &self.key()?, None, None, self.nai.as_deref())?],
            (None, None) => bail!("name a home address, or a file with --csv"),
        };
        let mut added = 0;
        for (index, batch) in nodes.chunks(BATCH).enumerate() {
            let before = index * BATCH;
            added += match send(Order::Add { nodes: batch.to_vec(), to_come: nodes.len() - before - batch.len() }) {
                Ok(rows) => changed(rows),
                Err(error) if before == 0 => return Err(error),
                Err(error) => bail!("{error:#}; the first {before} are in effect, and the import can be run again"),
            };
        }
        let unchanged = nodes.len() - added;
        let mut row = json!({ "added": added, "unchanged": unchanged });
        let mut text = format!("added {}", count(added));
        if unchanged > 0 {
            text += &format!("; {unchanged} needed no change");
        }
        if let Some(KeyEntry { spi, key, .. }) = nodes.first().and_then(|node| node.keys.first()).filter(|_| is_key_new)
        {
            (row["spi"], row["key"]) = ((*spi).into(), key.as_str().into());
            text +=
                &format!("; its key is shown only now, and goes under [node] in its file:\nspi = {spi}\nkey = {key:?}");
        }
        Ok((json!([row]), text))
    }

    fn key(&self) -> Result<String> {
        let Some(path) = &self.key_file else {
            return Ok(self.key.clone().map_or_else(roamcast_config::generate_key, Ok)?);
        };
        Ok(roamcast_config::read(path, MAX_KEY_FILE_BYTES)?)
    }

    /// Reads and checks the whole file, so that a mistake in it adds nothing.
    fn read_csv(&self, path: &Path) -> Result<Vec<NodeEntry>> {
        let input: Box<dyn Read> = if path == "-" { Box::new(io::stdin()) } else { Box::new(fs::File::open(path)?) };
        import::read(input, |line| self.entry(line.home_address, line.key, line.spi, line.algorithm, line.nai))
    }

    /// Without an SPI or an algorithm, the command line's holds.
    fn entry(
        &self,
        node: IpAddr,
        key: &str,
        spi: Option<u32>,
        algorithm: Option<&str>,
        nai: Option<&str>,
    ) -> Result<NodeEntry> {
        let algorithm = algorithm.unwrap_or(&self.algorithm).to_owned();
        let key = KeyEntry { spi: spi.unwrap_or(self.spi), algorithm, key: key.trim().to_owned() };
        let entry = NodeEntry { home_address: node, keys: vec![key], nai: nai.map(str::to_owned) };
        entry.check().map(|_| entry).map_err(|message| anyhow!(message))
    }
}

fn list(send: impl Fn(Order) -> Result<Vec<Row>>) -> Result<Vec<Row>> {
    let mut rows: Vec<Row> = Vec::new();
    loop {
        let after = rows.last().map(|row| serde_json::from_value(row["home_address"].clone())).transpose()?;
        let batch = send(Order::List { after })?;
        let is_last = batch.len() < BATCH;
        rows.extend(batch);
        if is_last {
            return Ok(rows);
        }
    }
}

fn changed(rows: Vec<Row>) -> usize {
    rows.first().and_then(|row| row.get("changed")?.as_u64()).unwrap_or_default() as usize
}

fn count(nodes: usize) -> String {
    format!("{nodes} node{}", if nodes == 1 { "" } else { "s" })
}
