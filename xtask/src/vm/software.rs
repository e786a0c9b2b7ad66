//! Fetches the emulator, the kernels and the routers. They are unpacked under `target/` and not installed, so no
//! service starts, and no package that conflicts with them must go.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{setup, shell};

/// What the host needs to make and run the machine, and the programs that it lends to it.
const PACKAGES: [&str; 20] = [
    "conntrack",
    "cpio",
    "ethtool",
    "ffmpeg",
    "iproute2",
    "iputils-ping",
    "kmod",
    "libcap2",
    "libdbus-1-3",
    "libjson-c5",
    "libnl-genl-3-200",
    "libnl-route-3-200",
    "libpcsclite1",
    "libreadline8",
    "libyang2",
    "nftables",
    "python3-dev",
    "python3-pip",
    "python3-wheel",
    "tcpdump",
];

/// pim-dm 1.4 has the same protocol code, and a C extension that Debian's Python cannot build.
const PIM_DM: [&str; 7] = [
    "pim-dm==1.3.5",
    "igmp==1.0.2",
    "netifaces==0.11.0",
    "prettytable==3.19.0",
    "py-mld==1.0.2",
    "pyroute2==0.7.12",
    "wcwidth==0.9.6",
];

pub const PYTHON: &str = "/usr/bin/python3";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Series {
    #[value(name = "6.1")]
    V6_1,
    #[value(name = "6.12")]
    V6_12,
}

pub struct Kernel {
    /// As `uname -r` prints it.
    pub release: String,
    /// The package's files.
    pub root: PathBuf,
}

pub struct Software {
    /// The package's files.
    pub frr: PathBuf,
    pub pimd: PathBuf,
    pub igmpproxy: PathBuf,
    pub wg: PathBuf,
    /// hostapd, wpa_supplicant, wpa_cli and iw.
    pub wifi: Vec<PathBuf>,
    /// A folder of Python packages.
    pub pim_dm: PathBuf,
}

/// The folders of QEMU's program, its modules and its firmware.
pub struct Emulator([PathBuf; 4]);

impl Series {
    pub const ALL: [Self; 2] = [Self::V6_1, Self::V6_12];

    /// Its number, and the package that depends on its latest build.
    pub fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::V6_1 => ("6.1", "linux-image-amd64"),
            Self::V6_12 => ("6.12", "linux-image-6.12-amd64"),
        }
    }
}

impl Kernel {
    pub fn fetch(series: Series) -> Result<Self> {
        let (number, latest) = series.names();
        let root = cached(&format!("linux-{number}"), |root| {
            update_lists()?;
            let depends = shell::output(shell::command("apt-cache").args(["depends", latest])).unwrap_or_default();
            let package =
                depends
                    .split_whitespace()
                    .find(|word| word.starts_with(&format!("linux-image-{number}.")))
                    .with_context(|| format!("apt's {latest} is no Linux {number}; this needs Debian 12's packages"))?;
            unpack(package, root)?;
            shell::run(shell::command("/sbin/depmod").arg("--basedir").arg(root).arg(release(root)?))
        })?;
        Ok(Self { release: release(&root)?, root })
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }
}

impl Emulator {
    const PACKAGE: &str = "qemu-system-x86";

    pub fn fetch() -> Result<Self> {
        let [program, modules, data, bios] =
            [Self::PACKAGE, "qemu-system-common", "qemu-system-data", "seabios"].map(unpacked);
        let emulator = Self([program?, modules?, data?, bios?]);
        let depends = shell::output(shell::command("apt-cache").args(["depends", Self::PACKAGE])).unwrap_or_default();
        let needed = depends.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
        install_missing(needed.filter(|package| package.starts_with("lib")))?;
        Ok(emulator)
    }

    /// Makes a command, such as `timeout`, run it.
    pub fn append_to(&self, command: &mut Command) {
        let [program, modules, data, bios] = &self.0;
        command.env("QEMU_MODULE_DIR", modules.join("usr/lib/x86_64-linux-gnu/qemu"));
        command.arg(program.join("usr/bin/qemu-system-x86_64"));
        command.arg("-L").arg(data.join("usr/share/qemu")).arg("-L").arg(bios.join("usr/share/seabios"));
    }
}

pub fn fetch() -> Result<Software> {
    install_missing(PACKAGES.into_iter())?;
    let pimd = unpacked("pimd")?;
    let pim_dm = cached(&PIM_DM[0].replace("==", "-"), |root| {
        let mut pip = shell::command(PYTHON);
        shell::run(pip.args(["-m", "pip", "install", "--quiet", "--no-deps", "--target"]).arg(root).args(PIM_DM))
    })?;
    let wg = unpacked("wireguard-tools")?.join("usr/bin/wg");
    let supplicant = unpacked("wpasupplicant")?;
    let wifi = vec![
        unpacked("hostapd")?.join("usr/sbin/hostapd"),
        supplicant.join("sbin/wpa_supplicant"),
        supplicant.join("sbin/wpa_cli"),
        unpacked("iw")?.join("sbin/iw"),
    ];
    let igmpproxy = unpacked("igmpproxy")?.join("usr/sbin/igmpproxy");
    Ok(Software { igmpproxy, frr: unpacked("frr")?, pimd: pimd.join("usr/sbin/pimd"), wg, wifi, pim_dm })
}

fn install_missing<'a>(packages: impl Iterator<Item = &'a str>) -> Result<()> {
    setup::install(&packages.filter(|package| !setup::is_installed(package)).collect::<Vec<&str>>())
}

fn unpacked(package: &str) -> Result<PathBuf> {
    cached(package, |root| update_lists().and_then(|()| unpack(package, root)))
}

/// A folder that gets its name only once it is complete.
fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let dir = super::dir().join(name);
    let partial = super::dir().join("partial");
    if !dir.exists() {
        shell::empty_dir(&partial)?;
        fill(&partial)?;
        fs::rename(partial, &dir)?;
    }
    Ok(dir)
}

/// The archive drops a build soon after the next one, so old lists name packages that are gone.
fn update_lists() -> Result<()> {
    match nix::unistd::geteuid().is_root() {
        true => shell::run(shell::command("apt-get").args(["update", "--quiet"])),
        false => Ok(()),
    }
}

fn unpack(package: &str, root: &Path) -> Result<()> {
    shell::run(shell::command("apt-get").args(["download", "--quiet", package]).current_dir(root))?;
    let archive = only_entry(root)?;
    shell::run(shell::command("dpkg-deb").arg("--extract").arg(&archive).arg(root))?;
    Ok(fs::remove_file(archive)?)
}

fn release(root: &Path) -> Result<String> {
    Ok(only_entry(&root.join("lib/modules"))?.file_name().unwrap_or_default().to_string_lossy().into_owned())
}

fn only_entry(dir: &Path) -> Result<PathBuf> {
    Ok(fs::read_dir(dir)?.next().with_context(|| format!("{} is empty", dir.display()))??.path())
}
