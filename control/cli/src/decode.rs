//! `roamcast decode`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use roamcast_decode::{Decoder, Error};

#[derive(clap::Args)]
pub struct Arguments {
    /// A pcap or pcapng file, which may be gzipped, or - for standard input
    file: PathBuf,
    /// Print a JSON array of objects
    #[arg(long)]
    json: bool,
}

/// Prints as it reads, so that a live capture can be piped in and a long one needs no memory.
pub fn run(Arguments { file, json }: &Arguments, out: &mut impl Write) -> Result<()> {
    let name = || file.display().to_string();
    let input: Box<dyn Read> = if file.as_os_str() == "-" {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(file).map_err(Error::Io).with_context(name)?)
    };
    let mut failure = None;
    let decoder = Decoder::new(input).with_context(name)?;
    let mut entries = decoder.map_while(|entry| entry.map_err(|error| failure = Some(error)).ok());
    if *json {
        write!(out, "[")?;
        for (index, entry) in entries.enumerate() {
            write!(out, "{}\n{}", if index == 0 { "" } else { "," }, serde_json::to_string(&entry)?)?;
        }
        writeln!(out, "\n]")?;
    } else {
        entries.try_for_each(|entry| writeln!(out, "{entry}"))?;
    }
    failure.map_or(Ok(()), Err).with_context(name)
}
