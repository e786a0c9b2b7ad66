//! A throwaway copy of this machine's file system, to install into.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, ensure};

use crate::support::*;

/// Changes to these folders go to memory. `/run` starts empty, and the tun device has the mode that udev gives it.
const COPY: &str = r#"
    mount -t tmpfs tmpfs .
    cd "$PWD"
    for dir in etc usr var; do
        mkdir $dir $dir.work
        mount -t overlay -o "lowerdir=/$dir,upperdir=$PWD/$dir,workdir=$PWD/$dir.work" overlay /$dir
    done
    mount -t tmpfs -o mode=755 tmpfs /run
    mount -t tmpfs -o mode=755 tmpfs /dev/net
    mknod -m 666 /dev/net/tun c 10 200
"#;

pub struct Machine(Host);

impl Machine {
    pub fn new(site: &Site, host: &Host) -> Result<Self> {
        let (machine, dir) = (Self(host.clone()), site.lab.dir().join("copy"));
        fs::create_dir(&dir)?;
        machine.execute(&format!("cd '{}'{COPY}", dir.display()))?;
        Ok(machine)
    }

    /// In the host's own mount namespace.
    pub fn command(&self, program: &str) -> Result<Command> {
        self.0.daemon_command(program)
    }

    /// What a script prints, on either stream.
    pub fn execute(&self, script: &str) -> Result<String> {
        let output = self.command("sh")?.args(["-ec", &format!("exec 2>&1\n{script}")]).output()?;
        let said = String::from_utf8(output.stdout)?;
        ensure!(output.status.success(), "{script}: {said}");
        Ok(said)
    }

    pub fn install(&self, package: &Path) -> Result<()> {
        // Containers are often set to leave manuals out.
        self.execute(&format!("dpkg --no-triggers --path-include='*' --install '{}'", package.display())).map(drop)
    }
}

/// The one that `cargo xtask package --check` names, or else one of the binary under test.
pub fn package(site: &Site) -> Result<PathBuf> {
    if let Some(package) = env::var_os("ROAMCAST_PACKAGE") {
        return Ok(package.into());
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["xtask", "package", "--binary", BINARY, "--output"]).arg(site.lab.dir());
    // What cargo says of this package would look like a changed environment to build scripts.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            cargo.env_remove(name);
        }
    }
    let output = cargo.env("DPKG_DEB_COMPRESSOR_TYPE", "none").output().context("cannot start cargo")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(str::from_utf8(&output.stdout)?.trim().into())
}
