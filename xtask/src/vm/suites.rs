//! Builds the two test programs, and chooses which of their scenarios the machine runs.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell;

/// Those of the ordinary scenarios that run too, a name on each line.
const CORE: &str = include_str!("../../../tests/vm/core.txt");

pub struct Suites {
    roamcast: PathBuf,
    /// Each test program, and the full names of its chosen scenarios.
    chosen: Vec<(PathBuf, Vec<String>)>,
}

/// A `scenario` chooses among all by a part of their names, be they core or not.
pub fn build(scenario: Option<&str>) -> Result<Suites> {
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

    let mut chosen = Vec::new();
    for (name, is_ordinary) in [("scenarios", true), ("vm", false)] {
        let program = program(name)?;
        let mut names = list(&program)?;
        match scenario {
            Some(part) => names.retain(|name| name.contains(part)),
            None if is_ordinary => names = core(&names)?,
            None => {}
        }
        chosen.extend((!names.is_empty()).then_some((program, names)));
    }
    ensure!(!chosen.is_empty(), "no scenario's name contains {}", scenario.unwrap_or_default());
    Ok(Suites { roamcast: program("roamcast")?, chosen })
}

impl Suites {
    pub fn programs(&self) -> impl Iterator<Item = &Path> {
        self.chosen.iter().map(|(program, _)| program.as_path()).chain([self.roamcast.as_path()])
    }

    /// For `init.sh`.
    pub fn script(&self) -> String {
        let line = |(program, names): &(PathBuf, Vec<String>)| {
            let program = program.to_string_lossy().replace('\'', r"'\''");
            format!("suite '{program}' --color=never --exact {}\n", names.join(" "))
        };
        self.chosen.iter().map(line).collect()
    }
}

/// A line names one run of a scenario, or all of them.
fn core(all: &[String]) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for line in CORE.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let before = names.len();
        names.extend(all.iter().filter(|name| *name == line || name.starts_with(&format!("{line}::"))).cloned());
        ensure!(names.len() > before, "tests/vm/core.txt names {line}, which is no scenario");
    }
    Ok(names)
}

fn list(program: &Path) -> Result<Vec<String>> {
    let list = shell::output(shell::command(program).arg("--list")).context("cannot list the scenarios")?;
    Ok(list.lines().filter_map(|line| line.strip_suffix(": test")).map(str::to_owned).collect())
}
