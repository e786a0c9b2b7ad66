//! Finds or installs the tools that building the BPF programs and running the tests need.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell;

/// Programs that the scenarios run, and their Debian packages.
const TEST_TOOLS: [(&str, &str); 18] = [
    ("conntrack", "conntrack"),
    ("curl", "curl"),
    ("dnsmasq", "dnsmasq-base"),
    ("dpkg-shlibdeps", "dpkg-dev"),
    ("ethtool", "ethtool"),
    ("ffmpeg", "ffmpeg"),
    ("ip", "iproute2"),
    ("iperf", "iperf"),
    ("iptables-nft", "iptables"),
    ("man", "man-db"),
    ("nft", "nftables"),
    ("openssl", "openssl"),
    ("ping", "iputils-ping"),
    ("setpriv", "util-linux"),
    ("strip", "binutils"),
    ("sysctl", "procps"),
    ("systemd-analyze", "systemd"),
    ("tshark", "tshark"),
];

/// Debian's Rust with a prebuilt `core` for BPF, and the LLVM that bpf-linker builds against.
const BPF_PACKAGES: [&str; 6] =
    ["rustc-web", "cargo-web", "rust-web-clippy", "libstd-rust-web-dev-bpf", "llvm-22-dev", "libpolly-22-dev"];
const LLVM: &str = "/usr/lib/llvm-22";
const BPF_LINKER: &str = "bpf-linker@0.13.0";

pub enum Toolchain {
    /// aya's usual set-up: rustup's nightly with `rust-src`, and bpf-linker on the path.
    Nightly,
    Debian,
}

pub fn test_tools() -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if shell::output(shell::cargo().args([subcommand, "--version"])).is_none() {
            shell::run(shell::command("rustup").args(["component", "add", component]))?;
        }
    }
    crate::servers::unpack(&tools_dir())?;
    let missing = TEST_TOOLS.iter().filter(|(program, _)| shell::find(program).is_none());
    let libraries = crate::servers::LIBRARIES
        .into_iter()
        .filter(|package| shell::find("apt-get").is_some() && !is_installed(package));
    install(&missing.map(|(_, package)| *package).chain(libraries).collect::<Vec<_>>())
}

pub fn bpf_toolchain() -> Result<Toolchain> {
    if has_nightly() {
        return Ok(Toolchain::Nightly);
    }
    let missing: Vec<&str> = BPF_PACKAGES.into_iter().filter(|package| !is_installed(package)).collect();
    install(&missing).context(
        "no BPF toolchain; the other way to one is `rustup toolchain install nightly --component rust-src,clippy` \
         and `cargo install bpf-linker`",
    )?;
    if !tools_dir().join("bin/bpf-linker").exists() {
        let mut cargo = shell::cargo();
        cargo.args(["install", BPF_LINKER, "--locked", "--no-default-features", "--features", "llvm-22", "--root"]);
        cargo.arg(tools_dir()).env("PATH", shell::path_with(&[Path::new(LLVM).join("bin")])?).env("LLVM_PREFIX", LLVM);
        shell::run(&mut cargo)?;
    }
    Ok(Toolchain::Debian)
}

impl Toolchain {
    /// One of the toolchain's programs, such as `rustc` or `bpf-linker`.
    pub fn command(&self, program: &str) -> Result<Command> {
        let mut command = match self {
            Self::Nightly => {
                let mut rustup = shell::command("rustup");
                rustup.args(["run", "nightly", program]);
                rustup
            }
            Self::Debian => {
                // By name through this path, since Debian's cargo would otherwise call rustup's programs.
                let mut command = shell::command(program);
                command.env("PATH", shell::path_with(&[tools_dir().join("bin"), "/usr/bin".into()])?);
                command.env("RUSTC_BOOTSTRAP", "1");
                command
            }
        };
        for name in ["CARGO", "RUSTC", "RUSTUP_TOOLCHAIN", "RUSTFLAGS", "LD_LIBRARY_PATH"] {
            command.env_remove(name);
        }
        Ok(command)
    }

    pub fn cargo_flags(&self) -> &'static [&'static str] {
        match self {
            Self::Nightly => &["-Zbuild-std=core"],
            Self::Debian => &[],
        }
    }

    pub fn objcopy(&self) -> Result<Command> {
        Ok(shell::command(match self {
            Self::Nightly => {
                let libraries = shell::output(self.command("rustc")?.args(["--print", "target-libdir"]));
                Path::new(&libraries.context("the nightly compiler does not run")?).with_file_name("bin/rust-objcopy")
            }
            Self::Debian => Path::new(LLVM).join("bin/llvm-objcopy"),
        }))
    }
}

fn has_nightly() -> bool {
    let mut rustup = shell::command("rustup");
    rustup.args(["component", "list", "--installed", "--toolchain", "nightly"]).env("RUSTUP_AUTO_INSTALL", "0");
    shell::find("bpf-linker").is_some() && shell::output(&mut rustup).is_some_and(|list| list.contains("rust-src"))
}

pub fn tools_dir() -> PathBuf {
    shell::target_dir().join("tools")
}

pub fn is_installed(package: &str) -> bool {
    let status =
        shell::output(shell::command("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]));
    status.as_deref() == Some("installed")
}

pub fn install(packages: &[&str]) -> Result<()> {
    if packages.is_empty() {
        return Ok(());
    }
    let list = packages.join(" ");
    ensure!(
        shell::find("apt-get").is_some() && nix::unistd::geteuid().is_root(),
        "install these Debian packages or their equivalents, or run this as root on Debian: {list}"
    );
    shell::run(shell::command("apt-get").args(["update", "--quiet"]))?;
    // Debian's rustc-web conflicts with its rustc and rustup: stop rather than remove those.
    let mut apt = shell::command("apt-get");
    apt.args(["install", "--yes", "--quiet", "--no-install-recommends", "--no-remove"]).args(packages);
    shell::run(apt.env("DEBIAN_FRONTEND", "noninteractive"))
}
