//! `cargo xtask test --vm`: scenarios on Debian's stock kernels, in an emulated machine without a network device.

mod image;
mod software;
mod suites;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};

use self::software::{Emulator, Kernel, Series};
use crate::shell;

/// Ends a machine that hangs.
const TIME_LIMIT: &str = "60m";
/// The machine's clock advances a nanosecond for each instruction, and skips the time in which it idles. So the
/// scenarios keep their rates and deadlines, however slow the emulation or busy the host.
const CLOCK: &str = "shift=0,sleep=off";
/// Guards that cost an emulator dearly. A program at a random address is translated anew on each start.
const UNHARDENED: &str = "mitigations=off norandmaps init_on_alloc=0";

#[derive(clap::Args)]
pub struct Options {
    /// Run the core scenarios and those that need a stock kernel, on Debian's kernels in QEMU
    #[arg(long = "vm")]
    pub is_wanted: bool,
    /// Boot this kernel alone
    #[arg(long, requires = "is_wanted")]
    kernel: Option<Series>,
}

pub fn run(options: &Options, scenario: Option<&str>) -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the machine runs this host's programs, so the host must be x86-64");
    fs::create_dir_all(dir())?;
    let (emulator, software, suites) = (Emulator::fetch()?, software::fetch()?, suites::build(scenario)?);
    let (mut failed, mut report) = (false, Vec::new());
    for series in Series::ALL.into_iter().filter(|series| options.kernel.is_none_or(|only| only == *series)) {
        let kernel = Kernel::fetch(series)?;
        let (image, started) = (image::pack(&kernel, &software, &suites)?, Instant::now());
        let passed = boot(&emulator, &kernel, &image)?;
        let verdict = if passed { "passed" } else { "FAILED" };
        report.push(format!("Linux {}: {verdict} in {} s", kernel.release, started.elapsed().as_secs()));
        failed |= !passed;
    }
    println!("{}", report.join("\n"));
    ensure!(!failed, "not every kernel passed; `cargo xtask test --vm --kernel SERIES NAME` repeats a scenario");
    Ok(())
}

/// Whether the machine ran to its end and said that all passed, which it does on its second serial port.
fn boot(emulator: &Emulator, kernel: &Kernel, image: &Path) -> Result<bool> {
    let verdict = dir().join("verdict");
    fs::write(&verdict, "")?;
    let mut qemu = shell::command("timeout");
    emulator.append_to(qemu.args(["--foreground", TIME_LIMIT]));
    qemu.args(["-accel", "tcg", "-icount", CLOCK, "-m", "2G"]);
    qemu.args(["-smp", "2", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]);
    qemu.args(["-serial", "stdio", "-serial"]).arg(format!("file:{}", verdict.display()));
    qemu.arg("-kernel").arg(kernel.image()).arg("-initrd").arg(image);
    // With such a clock, processors take turns and stall each other. The second is only there to steer a queue to.
    shell::run(qemu.arg("-append").arg(format!("console=ttyS0 quiet panic=-1 oops=panic maxcpus=1 {UNHARDENED}")))?;
    Ok(fs::read_to_string(verdict)?.trim() == "passed")
}

fn dir() -> PathBuf {
    shell::target_dir().join("vm")
}
