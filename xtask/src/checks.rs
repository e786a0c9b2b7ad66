//! `cargo xtask test`, `soak` and `package --check`.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;

use crate::{ebpf, setup, shell};

pub fn run(scenario: Option<&str>) -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "the scenarios load BPF programs and make network namespaces, which needs root; \
         `cargo test` runs the tests that do not"
    );
    setup::test_tools()?;
    if let Some(name) = scenario {
        return run_tests(&mut tests(&["--test", "scenarios", name]));
    }
    let toolchain = setup::bpf_toolchain()?;
    shell::run(shell::cargo().args(["fmt", "--all", "--check"]))?;
    shell::run(shell::cargo().args(["fmt", "--check"]).current_dir(ebpf::dir()))?;
    let everything = ["--workspace", "--all-targets", "--all-features", "--locked"];
    shell::run(shell::cargo().arg("clippy").args(everything).args(["--", "--deny", "warnings"]))?;
    ebpf::lint(&toolchain)?;
    ebpf::verify(&toolchain)?;
    shell::run(&mut tests(&["--no-run"]))?;

    // The tests without a kernel only compute, and so take the time in which the scenarios wait.
    let mut others = tests(&["--lib", "--bins", "--quiet"]);
    others.args(test_targets()?.iter().filter(|name| *name != "scenarios").flat_map(|name| ["--test", name]));
    let run_others = || {
        // This lowers the priority of the thread alone, and of the programs that it starts.
        rustix::process::nice(19)?;
        run_tests(&mut others).and(run_tests(&mut tests(&["--doc", "--quiet"])))
    };
    let (scenarios, others) = std::thread::scope(|scope| {
        let others = scope.spawn(run_others);
        (run_tests(&mut tests(&["--test", "scenarios"])), others.join())
    });
    let outcomes = [scenarios, others.unwrap_or_else(|panic| std::panic::resume_unwind(panic))];
    let failures = Vec::from_iter(outcomes.into_iter().filter_map(|outcome| Some(outcome.err()?.to_string())));
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

/// The integration tests that `cargo test` runs.
fn test_targets() -> Result<Vec<String>> {
    let metadata = shell::output(shell::cargo().args(["metadata", "--no-deps", "--format-version", "1"]));
    let metadata: Value = serde_json::from_str(&metadata.context("cargo metadata has failed")?)?;
    let packages = metadata["packages"].as_array().into_iter().flatten();
    let targets = packages.filter_map(|package| package["targets"].as_array()).flatten();
    let tests = targets.filter(|target| target["kind"][0] == "test" && target["test"] == true);
    Ok(tests.filter_map(|target| target["name"].as_str().map(str::to_owned)).collect())
}

pub fn soak(rounds: u32, seed: u64) -> Result<()> {
    setup::test_tools()?;
    let mut cargo = tests(&["--test", "scenarios", "soak", "--", "--nocapture"]);
    shell::run(cargo.env("SOAK_ROUNDS", rounds.to_string()).env("SOAK_SEED", seed.to_string()))
}

/// Runs the package's scenario on this package, in place of one made of the development build.
pub fn package(package: &Path) -> Result<()> {
    setup::test_tools()?;
    shell::run(tests(&["--test", "scenarios", "package::"]).env("ROAMCAST_PACKAGE", package))
}

/// Repeats at the end why each test failed, which is otherwise far up, among the daemons' logs.
fn run_tests(cargo: &mut Command) -> Result<()> {
    let mut reasons = String::new();
    let mut wanted = 0_u8;
    let outcome = shell::watch(cargo, |line| {
        wanted = if line.contains(" panicked at ") { 3 } else { wanted.saturating_sub(1) };
        if wanted > 0 {
            reasons.extend(line.chars().take(400).chain(['\n']));
        }
    });
    outcome.map_err(|error| anyhow!("{error}\n{reasons}"))
}

fn tests(selection: &[&str]) -> Command {
    let mut cargo = shell::cargo();
    cargo.args(["test", "--workspace", "--all-features", "--locked", "--no-fail-fast"]).args(selection);
    // A scenario waits for most of its time.
    if std::env::var_os("RUST_TEST_THREADS").is_none() {
        let cpus = std::thread::available_parallelism().map_or(2, usize::from);
        cargo.env("RUST_TEST_THREADS", (3 * cpus).to_string());
    }
    cargo
}
