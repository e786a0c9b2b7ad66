//! The notices of the crates that the binary is built from, which their licences ask to be passed on.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

use super::read;
use crate::shell;

const NOTICE_NAMES: [&str; 5] = ["LICENSE", "LICENCE", "COPYING", "COPYRIGHT", "NOTICE"];

pub fn collect() -> Result<String> {
    let tree = ["tree", "--locked", "--package=roamcast", "--edges=normal,no-proc-macro", "--prefix=none"];
    let tree = read(shell::cargo().args(tree))?;
    let linked: BTreeSet<&str> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();
    let metadata = ["metadata", "--locked", "--format-version=1", "--filter-platform=host-tuple"];
    let metadata: Value = serde_json::from_str(&read(shell::cargo().args(metadata))?)?;

    let mut text = String::from("The Rust standard library: MIT OR Apache-2.0\n");
    // Many crates have the same text.
    let mut notices: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for package in metadata["packages"].as_array().context("cargo lists no packages")? {
        let field = |name: &str| package[name].as_str().unwrap_or_default();
        let name = format!("{} v{}", field("name"), field("version"));
        // The project's own crates are listed with their paths, and so do not match.
        if linked.contains(name.as_str()) {
            text += &format!("{name}: {}\n", field("license"));
            for file in notice_files(&Path::new(field("manifest_path")).with_file_name(""))? {
                notices.entry(String::from_utf8_lossy(&fs::read(file)?).into()).or_default().push(name.clone());
            }
        }
    }
    text.extend(notices.iter().map(|(notice, names)| format!("\n==== {}\n\n{notice}", names.join(", "))));
    Ok(text)
}

fn notice_files(dir: &Path) -> Result<Vec<PathBuf>> {
    let is_notice = |entry: &fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().to_uppercase();
        NOTICE_NAMES.iter().any(|start| name.starts_with(start)) && entry.path().is_file()
    };
    Ok(fs::read_dir(dir)?.flatten().filter(is_notice).map(|entry| entry.path()).collect())
}
