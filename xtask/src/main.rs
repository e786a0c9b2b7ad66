//! `cargo xtask`: everything a contributor runs, from a machine that has only Rust.

mod btf;
mod captures;
mod checks;
mod ebpf;
mod package;
mod servers;
mod setup;
mod shell;
mod stack;
mod vm;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Sets up, builds, demonstrates and tests roamcast")]
enum Task {
    /// Install the BPF toolchain and the programs that the tests run
    Setup,
    /// Rebuild the committed BPF object from its sources
    BuildEbpf,
    /// Check that `roamcast decode` and tshark agree on the kind of each packet in some captures
    Captures {
        /// A folder of .pcap and .pcapng files
        folder: PathBuf,
    },
    /// Build roamcast and run `roamcast demo`
    #[command(disable_help_flag = true)]
    Demo {
        #[arg(allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Build roamcast and run `roamcast bench`
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Shake a lab with random moves, kills, flaps and losses, and check that it settles and does not grow; needs root
    Soak {
        /// Rounds of 12 faults each, about 7 s a round
        #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(2..))]
        rounds: u32,
        /// Another seed gives other faults
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// Build the Debian package, and print its path
    Package(package::Arguments),
    /// Check formatting, lints and the BPF object, and run all tests; needs root
    Test {
        /// Only run the kernel scenarios whose names contain this
        scenario: Option<String>,
        #[command(flatten)]
        vm: vm::Options,
    },
}

fn main() -> ExitCode {
    let Err(error) = perform(Task::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn perform(task: Task) -> Result<()> {
    match task {
        Task::Setup => {
            setup::test_tools()?;
            setup::bpf_toolchain().map(drop)
        }
        Task::BuildEbpf => ebpf::regenerate(),
        Task::Captures { folder } => captures::compare(&folder),
        Task::Demo { args } => run_roamcast("demo", &args),
        Task::Bench { args } => run_roamcast("bench", &args),
        Task::Test { scenario, vm } if vm.is_wanted => vm::run(&vm, scenario.as_deref()),
        Task::Test { scenario, .. } => checks::run(scenario.as_deref()),
        Task::Soak { rounds, seed } => checks::soak(rounds, seed),
        Task::Package(arguments) => package::run(&arguments),
    }
}

/// Becomes the freshly built binary, so that Ctrl-C and the exit status are its own.
fn run_roamcast(command: &str, args: &[OsString]) -> Result<()> {
    if !ebpf::matches_sources()? {
        ebpf::regenerate()?;
    }
    let mut cargo = shell::cargo();
    cargo.args(["run", "--release", "--locked", "--package", "roamcast", "--", command]).args(args);
    // `bench --controller` looks for etcd on the path.
    cargo.env("PATH", shell::path_with(&servers::program_dirs(&setup::tools_dir()))?);
    Err(cargo.exec()).context("cannot run cargo")
}
