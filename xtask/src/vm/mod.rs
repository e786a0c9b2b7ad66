//! `cargo xtask test --vm`: scenarios on Debian's stock kernels, in an emulated machine with no link to any network.

mod image;
mod software;
mod suites;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use self::software::{Emulator, Kernel, Series};
use self::suites::Machine;
use crate::shell;

/// Ends a machine that hangs.
const TIME_LIMIT: &str = "60m";
/// Guards that cost an emulator dearly. A program at a random address is translated anew on each start.
const UNHARDENED: &str = "mitigations=off norandmaps init_on_alloc=0";
/// Freed memory is overwritten, and checked when it is next used. A finding taints the kernel, which `init` reports.
const POISONED: &str = "slub_debug=FZP page_poison=1";
/// The kernel is told that its cycle counter runs at 40 GHz, so its clock takes about 15 seconds for one. In real time
/// the emulated processors cannot keep up with the streams, and feeds come to lag by more than `max-skew`.
const SLOW_CLOCK: &str = "tsc_early_khz=40000000 tsc=reliable clocksource=tsc";
/// The first processor sends to a NIC with one queue. The NIC at the far end must be emptied in that one's turn.
const FAR_ENDS: &str = "irqaffinity=0";
/// As many as five routers have interfaces, and two to replace some.
const NIC_PAIRS: u32 = 12;
const FIRST_PCI_SLOT: u32 = 4;
/// A NIC empties its ring 5 µs after it is told to, on the machine's clock and not when the host finds time for it.
const PROMPT: &str = "tx=timer,x-txtimer=5000,ioeventfd=off";

#[derive(clap::Args)]
pub struct Options {
    /// Run the core scenarios and those that need a stock kernel, on Debian's kernels in QEMU
    #[arg(long = "vm")]
    pub is_wanted: bool,
    /// Boot this kernel alone
    #[arg(long, requires = "is_wanted")]
    kernel: Option<Series>,
    /// Boot this machine alone
    #[arg(long, requires = "is_wanted")]
    machine: Option<Machine>,
}

pub fn run(options: &Options, scenario: Option<&str>) -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the machine runs this host's programs, so the host must be x86-64");
    fs::create_dir_all(dir())?;
    let emulator = Emulator::fetch()?;
    let software = software::fetch()?;
    let suites = suites::build()?;
    let mut failed = false;
    let mut report = Vec::new();
    for series in Series::ALL.into_iter().filter(|series| options.kernel.is_none_or(|only| only == *series)) {
        let kernel = Kernel::fetch(series)?;
        for machine in [Machine::Counted, Machine::Parallel] {
            let script = suites.script(machine, series, scenario)?;
            if script.is_empty() || options.machine.is_some_and(|only| only != machine) {
                continue;
            }
            let folder = dir().join(format!("run-{}-{machine:?}", kernel.release).to_lowercase());
            let image = image::pack(&folder, &kernel, &software, &suites, &script)?;
            let started = Instant::now();
            let passed = boot(&emulator, machine, &kernel, &image)?;
            let verdict = if passed { "passed" } else { "FAILED" };
            report.push(format!(
                "Linux {}, {machine:?}: {verdict} in {} s",
                kernel.release,
                started.elapsed().as_secs()
            ));
            failed |= !passed;
        }
    }
    ensure!(!report.is_empty(), "no scenario's name contains {}", scenario.unwrap_or_default());
    println!("{}", report.join("\n"));
    ensure!(!failed, "not every kernel passed; `cargo xtask test --vm --kernel SERIES NAME` repeats a scenario");
    Ok(())
}

/// Whether the machine ran to its end and said that all passed, which it does on its second serial port.
fn boot(emulator: &Emulator, machine: Machine, kernel: &Kernel, image: &Path) -> Result<bool> {
    let verdict = image.with_file_name("verdict");
    fs::write(&verdict, "")?;
    let mut qemu = shell::command("timeout");
    qemu.args(["--foreground", TIME_LIMIT]);
    if machine == Machine::Parallel {
        // QEMU's first thread empties the NICs' rings. On the processors' CPU and before them, it cannot fall behind.
        qemu.args(["taskset", "--cpu-list", &nix::sched::sched_getcpu()?.to_string()]);
        qemu.args(["chrt", "--reset-on-fork", "--fifo", "1"]);
    }
    emulator.append_to(&mut qemu);
    let (processors, parameters): (&[&str], &str) = match machine {
        // With such a clock, processors take turns and stall each other. The second is only there to steer a queue to.
        Machine::Counted => (&["-accel", "tcg", "-icount", "shift=0,sleep=off"], "maxcpus=1"),
        // With a thread for each, QEMU 7.2 may run kernel code that has just been patched, and so crash the kernel.
        Machine::Parallel => (
            &["-accel", "tcg,thread=single"],
            &format!("{POISONED} {SLOW_CLOCK} {FAR_ENDS} ROAMCAST_LAB_DEADLINE_S=120"),
        ),
    };
    // QEMU 7.2 may leave the flags corrupt after `cmpxchg16b`, which crashes the kernel in its allocator.
    qemu.args(processors).args(["-cpu", "qemu64,-cx16", "-m", "2G"]);
    let nics = add_nics(&mut qemu);
    qemu.args(["-smp", "2", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]);
    qemu.args(["-serial", "stdio", "-serial"]).arg(format!("file:{}", verdict.display()));
    qemu.arg("-kernel").arg(kernel.image()).arg("-initrd").arg(image);
    let always = "console=ttyS0 quiet panic=-1 oops=panic";
    shell::run(
        qemu.arg("-append").arg(format!("{always} {UNHARDENED} {parameters} ROAMCAST_LAB_NICS={}", nics.join(","))),
    )?;
    Ok(fs::read_to_string(verdict)?.trim() == "passed")
}

/// Pairs of virtio-net devices with one queue each, and a hub for each pair. Returns their PCI addresses.
fn add_nics(qemu: &mut Command) -> Vec<String> {
    let add = |nic: u32| {
        let slot = FIRST_PCI_SLOT + nic;
        qemu.arg("-netdev").arg(format!("hubport,id=nic{nic},hubid={}", nic / 2));
        let device = format!("virtio-net-pci,netdev=nic{nic},addr={slot:#x},romfile=,rx_queue_size=1024,{PROMPT}");
        qemu.arg("-device").arg(device);
        format!("0000:00:{slot:02x}.0")
    };
    (0..2 * NIC_PAIRS).map(add).collect()
}

fn dir() -> PathBuf {
    shell::target_dir().join("vm")
}
