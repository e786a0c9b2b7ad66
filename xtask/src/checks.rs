//! `cargo xtask test`.

use anyhow::{Result, ensure};

use crate::{ebpf, setup, shell};

pub fn run(scenario: Option<&str>) -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "the scenarios load BPF programs and make network namespaces, which needs root; \
         `cargo test` runs the tests that do not"
    );
    setup::test_tools()?;
    if let Some(name) = scenario {
        return tests(&["--test", "scenarios", name]);
    }
    let toolchain = setup::bpf_toolchain()?;
    shell::run(shell::cargo().args(["fmt", "--all", "--check"]))?;
    shell::run(shell::cargo().args(["fmt", "--check"]).current_dir(ebpf::dir()))?;
    let everything = ["--workspace", "--all-targets", "--all-features", "--locked"];
    shell::run(shell::cargo().arg("clippy").args(everything).args(["--", "--deny", "warnings"]))?;
    ebpf::lint(&toolchain)?;
    ebpf::verify(&toolchain)?;
    tests(&[])
}

fn tests(selection: &[&str]) -> Result<()> {
    shell::run(
        shell::cargo().args(["test", "--workspace", "--all-features", "--locked", "--no-fail-fast"]).args(selection),
    )
}
