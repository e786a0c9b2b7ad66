//! `cargo xtask package`: the Debian package, from the binary and the files in `deploy/`.

mod licences;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{checks, ebpf, shell};

const DOC: &str = "usr/share/doc/roamcast";
const UNITS: &str = "usr/lib/systemd/system";

/// Files and folders of the project, and the folders that they go into.
const COPIES: [(&str, &str); 11] = [
    ("deploy/debian/postinst", "DEBIAN"),
    ("deploy/debian/prerm", "DEBIAN"),
    ("deploy/debian/postrm", "DEBIAN"),
    ("deploy/systemd/roamcast.service", UNITS),
    ("deploy/systemd/run-roamcast-bpf.mount", UNITS),
    ("deploy/grafana", "usr/share/roamcast"),
    ("deploy/prometheus", "usr/share/roamcast"),
    ("deploy/examples", DOC),
    ("deploy/cluster", DOC),
    ("docs", DOC),
    ("README.md", DOC),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// Package this binary, and build none
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Then install it in a throwaway mount namespace, and run its service in the lab; needs root
    #[arg(long)]
    check: bool,
    /// Where the package goes [default: target/debian]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// The package's Maintainer field
    #[arg(long, value_name = "NAME <ADDRESS>", default_value = "The roamcast contributors")]
    maintainer: String,
}

/// The package's files, before they are packed.
struct Tree(PathBuf);

pub fn run(arguments: &Arguments) -> Result<()> {
    for (program, package) in [("dpkg-deb", "dpkg"), ("dpkg-shlibdeps", "dpkg-dev"), ("strip", "binutils")] {
        ensure!(shell::find(program).is_some(), "{program} is missing; install Debian's {package}");
    }
    ensure!(!arguments.check || nix::unistd::geteuid().is_root(), "--check makes namespaces, which needs root");
    let binary = arguments.binary.as_ref().map_or_else(build, |binary| Ok(path::absolute(binary)?))?;
    let version = read(shell::command(&binary).arg("--version"))?;
    let version = version.strip_prefix("roamcast ").with_context(|| format!("{} is not roamcast", binary.display()))?;
    // So that a pre-release sorts before its release.
    let version = version.replace('-', "~");
    let architecture = read(shell::command("dpkg").arg("--print-architecture"))?;

    let work = tempfile::tempdir()?;
    let tree = Tree(work.path().join("debian/roamcast"));
    tree.add_program(&binary)?;
    tree.add_files()?;
    tree.add_notices()?;
    let mut control = source("deploy/debian/control")?;
    for (name, value) in [
        ("@VERSION@", &version),
        ("@ARCHITECTURE@", &architecture),
        ("@MAINTAINER@", &arguments.maintainer),
        ("@SIZE@", &tree.kibibytes()?.to_string()),
        ("@LIBRARIES@", &libraries(work.path(), &tree)?),
    ] {
        control = control.replace(name, value);
    }
    tree.write("DEBIAN/control", &control)?;
    tree.seal()?;

    let output = path::absolute(arguments.output.clone().unwrap_or_else(|| shell::target_dir().join("debian")))?;
    fs::create_dir_all(&output).with_context(|| format!("cannot make {}", output.display()))?;
    let package = output.join(format!("roamcast_{version}_{architecture}.deb"));
    read(shell::command("dpkg-deb").args(["--root-owner-group", "--build"]).args([&tree.0, &package]))?;
    if arguments.check {
        checks::package(&package)?;
    }
    println!("{}", package.display());
    Ok(())
}

fn build() -> Result<PathBuf> {
    if !ebpf::matches_sources()? {
        ebpf::regenerate()?;
    }
    shell::run(shell::cargo().args(["build", "--release", "--locked", "--package", "roamcast"]))?;
    Ok(shell::target_dir().join("release/roamcast"))
}

impl Tree {
    fn add_program(&self, binary: &Path) -> Result<()> {
        read(shell::command("strip").arg("-o").arg(self.dir("usr/bin")?.join("roamcast")).arg(binary))?;
        read(shell::command(binary).arg("manuals").arg(self.dir("usr/share")?))?;
        self.compress("usr/share/man")
    }

    fn add_files(&self) -> Result<()> {
        for (from, into) in COPIES {
            read(shell::command("cp").args(["--recursive", from]).arg(self.dir(into)?))?;
        }
        for kind in ["sysusers", "tmpfiles"] {
            self.write(&format!("usr/lib/{kind}.d/roamcast.conf"), &source(&format!("deploy/systemd/{kind}.conf"))?)?;
        }
        // Derived, so that the two cannot drift apart.
        let template = source("deploy/systemd/roamcast.service")?.replace("/roamcast.toml", "/%i.toml");
        self.write(&format!("{UNITS}/roamcast@.service"), &template)
    }

    fn add_notices(&self) -> Result<()> {
        let licence = source("LICENSE-MIT")?;
        let terms = licence.lines().skip_while(|line| !line.starts_with("Permission"));
        let terms: Vec<String> = terms.map(|line| format!(" {}", if line.is_empty() { "." } else { line })).collect();
        let copyright = source("deploy/debian/copyright")?.replace("@MIT@", &terms.join("\n"));
        self.write(&format!("{DOC}/copyright"), &copyright)?;
        self.write(&format!("{DOC}/third-party-licences"), &licences::collect()?)?;
        self.compress(&format!("{DOC}/third-party-licences"))
    }

    /// Adds the checksums, and sets modes that do not depend on the builder's umask.
    fn seal(&self) -> Result<()> {
        let files = read(shell::command("find").args(["usr", "-type", "f"]).current_dir(&self.0))?;
        let mut files: Vec<&str> = files.lines().collect();
        files.sort_unstable();
        self.write("DEBIAN/md5sums", &(read(shell::command("md5sum").args(files).current_dir(&self.0))? + "\n"))?;
        read(shell::command("chmod").args(["--recursive", "u=rwX,go=rX"]).arg(&self.0))?;
        for program in ["usr/bin/roamcast", "DEBIAN/postinst", "DEBIAN/prerm", "DEBIAN/postrm"] {
            fs::set_permissions(self.0.join(program), Permissions::from_mode(0o755))?;
        }
        Ok(())
    }

    fn kibibytes(&self) -> Result<u64> {
        let usage = read(shell::command("du").args(["-sk", "--apparent-size", "usr"]).current_dir(&self.0))?;
        Ok(usage.split_whitespace().next().unwrap_or_default().parse()?)
    }

    fn compress(&self, path: &str) -> Result<()> {
        read(shell::command("gzip").args(["--best", "--no-name", "--recursive"]).arg(self.0.join(path))).map(drop)
    }

    fn dir(&self, path: &str) -> Result<PathBuf> {
        fs::create_dir_all(self.0.join(path))?;
        Ok(self.0.join(path))
    }

    fn write(&self, path: &str, text: &str) -> Result<()> {
        self.dir(path.rsplit_once('/').map_or("", |(dir, _)| dir))?;
        Ok(fs::write(self.0.join(path), text)?)
    }
}

/// The packages that the binary is linked against, with their least versions.
fn libraries(work: &Path, tree: &Tree) -> Result<String> {
    // The program insists on a source package around it.
    fs::write(work.join("debian/control"), "Source: roamcast\n\nPackage: roamcast\nArchitecture: any\n")?;
    let found =
        read(shell::command("dpkg-shlibdeps").arg("-O").arg(tree.0.join("usr/bin/roamcast")).current_dir(work))?;
    Ok(found.strip_prefix("shlibs:Depends=").context("dpkg-shlibdeps names no library")?.to_owned())
}

fn source(path: &str) -> Result<String> {
    fs::read_to_string(shell::root().join(path)).with_context(|| format!("cannot read {path}"))
}

/// What a program prints. Its complaints become the error.
fn read(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot start {program}"))?;
    ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
