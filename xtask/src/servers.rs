//! Debian's Prometheus, gpsd and radvd, for the tests. They are only unpacked, since installing them would start
//! their services.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::shell;

/// Each has a package of its name, but for `promtool` before Debian 13, which comes with Prometheus.
const PROGRAMS: [&str; 4] = ["gpsd", "prometheus", "promtool", "radvd"];

pub fn unpack(tools: &Path) -> Result<()> {
    for program in PROGRAMS {
        if shell::find(program).is_some()
            || ["usr/bin", "usr/sbin"].iter().any(|dir| tools.join(dir).join(program).exists())
        {
            continue;
        }
        ensure!(shell::find("apt-get").is_some(), "put {program} on the path, or run this on Debian");
        let downloads = tempfile::tempdir()?;
        let download =
            || shell::run(shell::command("apt-get").args(["download", "--quiet", program]).current_dir(&downloads));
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
