//! Builds the two test programs, and chooses which of their scenarios the machine runs.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::software::Series;
use crate::shell;

/// Those of the ordinary scenarios that run too, a name on each line.
const CORE: &str = include_str!("../../../tests/vm/core.txt");
/// The scenarios for the machine with two processors, in the same form.
const PARALLEL: &str = include_str!("../../../tests/vm/parallel.txt");

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Machine {
    /// One processor, whose clock counts instructions and skips the time in which it idles. So the scenarios keep their
    /// rates and deadlines, however slow the emulation or busy the host.
    Counted,
    /// Two processors and a slow clock, with the kernel's memory poisoning on.
    Parallel,
}

pub struct Suites {
    roamcast: PathBuf,
    /// The program of the ordinary scenarios and that of the machine's own, each with the full names of them all.
    tests: [(PathBuf, Vec<String>); 2],
}

pub fn build() -> Result<Suites> {
    let mut cargo = shell::cargo();
    cargo.args(["test", "--workspace", "--all-features", "--locked", "--no-run", "--test=scenarios", "--test=vm"]);
    let output = cargo.arg("--message-format=json-render-diagnostics").stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "cannot build the scenarios");
    let messages =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter().collect::<Result<Vec<Value>, _>>()?;
    let manifest = serde_json::to_value(shell::root().join("control/cli/Cargo.toml"))?;
    let program = |name: &str| {
        let mut built =
            messages.iter().filter(|message| message["manifest_path"] == manifest && message["target"]["name"] == name);
        let path = built.find_map(|message| message["executable"].as_str());
        path.map(PathBuf::from).with_context(|| format!("cargo built no {name}"))
    };

    let listed = |name: &str| program(name).and_then(|program| list(&program).map(|names| (program, names)));
    Ok(Suites { roamcast: program("roamcast")?, tests: [listed("scenarios")?, listed("vm")?] })
}

impl Suites {
    pub fn programs(&self) -> impl Iterator<Item = &Path> {
        self.tests.iter().map(|(program, _)| program.as_path()).chain([self.roamcast.as_path()])
    }

    /// For `init.sh`, or empty. A `scenario` chooses among all by parts of their names, be they core or not.
    pub fn script(&self, machine: Machine, series: Series, scenario: Option<&str>) -> Result<String> {
        let [(_, ordinary), (_, own)] = &self.tests;
        let all = [&ordinary[..], own].concat();
        let core = named_in(CORE, series, &all)?;
        let parallel = named_in(PARALLEL, series, &all)?;
        let is_chosen = |name: &&String| {
            let is_asked = scenario.is_none_or(|parts| parts.split(',').any(|part| name.contains(part)));
            let is_parallel = parallel.contains(name);
            is_asked
                && match machine {
                    Machine::Parallel => is_parallel,
                    Machine::Counted => {
                        core.contains(name) || !is_parallel && (scenario.is_some() || own.contains(name))
                    }
                }
        };
        let line = |(program, names): &(PathBuf, Vec<String>)| {
            let names: Vec<&str> = names.iter().filter(is_chosen).map(String::as_str).collect();
            let program = program.to_string_lossy().replace('\'', r"'\''");
            // One at a time, since each takes the same NICs.
            (!names.is_empty()).then(|| {
                format!("suite '{program}' --color=never --show-output --test-threads=1 --exact {}\n", names.join(" "))
            })
        };
        Ok(self.tests.iter().filter_map(line).collect())
    }
}

/// A line names one run of a scenario, or all of them, and may go on with the one kernel that it is for.
fn named_in(list: &str, series: Series, all: &[String]) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for line in list.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (line, kernel) = line.split_once(' ').unwrap_or((line, series.names().0));
        let runs: Vec<&String> =
            all.iter().filter(|name| *name == line || name.starts_with(&format!("{line}::"))).collect();
        ensure!(!runs.is_empty(), "a list in tests/vm names {line}, which is no scenario");
        names.extend(runs.into_iter().filter(|_| kernel == series.names().0).cloned());
    }
    Ok(names)
}

fn list(program: &Path) -> Result<Vec<String>> {
    let list = shell::output(shell::command(program).arg("--list")).context("cannot list the scenarios")?;
    Ok(list.lines().filter_map(|line| line.strip_suffix(": test")).map(str::to_owned).collect())
}
