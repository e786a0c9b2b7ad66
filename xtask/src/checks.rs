//! `cargo xtask test`, `soak` and `package --check`.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, anyhow, ensure};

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
    run_tests(&mut tests(&[]))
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
