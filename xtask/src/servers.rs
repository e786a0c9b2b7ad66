//! Debian's etcd, keepalived, Prometheus, gpsd and radvd, for the tests. They are only unpacked, since installing
//! them would start their services.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::shell;

/// Programs and their packages. Before Debian 13, `promtool` comes with Prometheus.
const PROGRAMS: [(&str, &str); 7] = [
    ("etcd", "etcd-server"),
    ("etcdctl", "etcd-client"),
    ("gpsd", "gpsd"),
    ("keepalived", "keepalived"),
    ("prometheus", "prometheus"),
    ("promtool", "promtool"),
    ("radvd", "radvd"),
];

/// The libraries that the unpacked programs are linked with.
pub const LIBRARIES: [&str; 8] = [
    "libbluetooth3",
    "libdbus-1-3",
    "libusb-1.0-0",
    "libglib2.0-0",
    "libnftnl11",
    "libnl-genl-3-200",
    "libsnmp40",
    "libsystemd0",
];

/// Where the programs are once they are unpacked.
pub fn program_dirs(tools: &Path) -> [PathBuf; 2] {
    ["usr/bin", "usr/sbin"].map(|dir| tools.join(dir))
}

pub fn unpack(tools: &Path) -> Result<()> {
    for (program, package) in PROGRAMS {
        if shell::find(program).is_some() || program_dirs(tools).iter().any(|dir| dir.join(program).exists()) {
            continue;
        }
        ensure!(shell::find("apt-get").is_some(), "put {program} on the path, or run this on Debian");
        let downloads = tempfile::tempdir()?;
        let download =
            || shell::run(shell::command("apt-get").args(["download", "--quiet", package]).current_dir(&downloads));
        // The lists may be missing or out of date.
        if download().is_err() {
            shell::run(shell::command("apt-get").args(["update", "--quiet"]))?;
            download()?;
        }
        fs::create_dir_all(tools)?;
        for package in fs::read_dir(&downloads)? {
            shell::run(shell::command("dpkg-deb").arg("--extract").arg(package?.path()).arg(tools))?;
        }
    }
    Ok(())
}
