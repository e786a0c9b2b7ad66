//! Builds the BPF object, which is committed so that stable Rust alone can build roamcast.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::btf::comparable;
use crate::setup::{self, Toolchain};
use crate::{shell, stack};

const CRATE: &str = "dataplane-ebpf";
/// The name of each, as in `NAME.bpf.o`, with the binary and the features that it is built from.
const OBJECTS: [(&str, &str, &str); 3] =
    [("roamcast", "roamcast-ebpf", ""), ("roamcast6", "roamcast-ebpf", "ipv6"), ("bench", "bench-ebpf", "")];
const STAMP: &str = "roamcast.bpf.stamp";
const SOURCES: [&str; 5] = ["Cargo.toml", "Cargo.lock", "src", "abi/Cargo.toml", "abi/src"];
const TARGET: &str = "bpfel-unknown-none";
const REMEDY: &str = "run `cargo xtask build-ebpf` and commit the result";

pub fn regenerate() -> Result<()> {
    let toolchain = setup::bpf_toolchain()?;
    let objects = build(&toolchain)?;
    fs::write(dir().join(STAMP), fingerprints(&objects)? + &compiler(&toolchain)?)?;
    Ok(OBJECTS.iter().zip(objects).try_for_each(|((name, ..), object)| fs::write(path_of(name), object))?)
}

/// Whether the committed object is the one that its stamp records for the present sources.
pub fn matches_sources() -> Result<bool> {
    let (Ok(objects), Ok(stamp)) = (committed(), fs::read_to_string(dir().join(STAMP))) else {
        return Ok(false);
    };
    Ok(stamp.starts_with(&fingerprints(&objects)?))
}

/// Rebuilds the object, and with the compiler of the stamp demands the same bytes, as far as LLVM fixes them.
pub fn verify(toolchain: &Toolchain) -> Result<()> {
    ensure!(matches_sources()?, "the committed BPF object is older than its sources: {REMEDY}");
    let rebuilt = build(toolchain)?;
    if fs::read_to_string(dir().join(STAMP))?.ends_with(&compiler(toolchain)?) {
        for (rebuilt, committed) in rebuilt.iter().zip(committed()?) {
            let is_same = comparable(rebuilt)? == comparable(&committed)?;
            ensure!(is_same, "the sources build another BPF object: {REMEDY}");
        }
        eprintln!("The committed BPF object is what its sources build.");
    } else {
        eprintln!("The committed BPF object has current sources, but another compiler made it: bytes not compared.");
    }
    Ok(())
}

pub fn lint(toolchain: &Toolchain) -> Result<()> {
    OBJECTS.iter().try_for_each(|(_, binary, features)| {
        // `cargo clippy` would look in rustup's folder first.
        let mut clippy = cargo(toolchain, "cargo-clippy", "clippy")?;
        shell::run(clippy.args(["--bin", binary, "--features", features, "--", "--deny", "warnings"]))
    })
}

pub fn dir() -> PathBuf {
    shell::root().join(CRATE)
}

fn path_of(name: &str) -> PathBuf {
    dir().join(format!("{name}.bpf.o"))
}

fn committed() -> std::io::Result<Vec<Vec<u8>>> {
    OBJECTS.iter().map(|(name, ..)| fs::read(path_of(name))).collect()
}

fn build(toolchain: &Toolchain) -> Result<Vec<Vec<u8>>> {
    let build = |(name, binary, features): &(&str, &str, &str)| {
        shell::run(cargo(toolchain, "cargo", "build")?.args(["--bin", binary, "--features", features]))?;
        let object = strip(toolchain, binary)?;
        stack::check(&object).with_context(|| format!("{name}.bpf.o would not load on Linux 6.1"))?;
        Ok(object)
    };
    OBJECTS.iter().map(build).collect()
}

fn strip(toolchain: &Toolchain, binary: &str) -> Result<Vec<u8>> {
    let built = build_dir().join(TARGET).join(format!("release/{binary}"));
    let stripped = built.with_extension("o");
    // BTF stays: the loader needs it for maps and the verifier for locks and callbacks.
    shell::run(toolchain.objcopy()?.arg("--strip-debug").arg(&built).arg(&stripped))?;
    Ok(fs::read(stripped)?)
}

fn cargo(toolchain: &Toolchain, program: &str, subcommand: &str) -> Result<Command> {
    // On a new machine this makes the folder that `registries` finds.
    shell::run(toolchain.command("cargo")?.current_dir(dir()).args(["fetch", "--locked", "--quiet"]))?;
    let mut flags: Vec<String> = ["-Cdebuginfo=2", "-Clink-arg=--btf", "-Ctarget-cpu=v3"].map(String::from).into();
    // Otherwise each memset and memmove is a call to a loop over single bytes.
    flags.push("-Clink-arg=--disable-expand-memcpy-in-order".to_owned());
    // BTF names source files. Without this, the object would differ from one checkout to the next.
    flags.push(format!("--remap-path-prefix={}={CRATE}", dir().display()));
    flags.extend(registries().iter().map(|registry| format!("--remap-path-prefix={}=crates", registry.display())));

    let mut cargo = toolchain.command(program)?;
    cargo.current_dir(dir()).args([subcommand, "--release", "--locked", "--target", TARGET]);
    cargo.args(toolchain.cargo_flags()).env("CARGO_TARGET_DIR", build_dir());
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    Ok(cargo)
}

fn build_dir() -> PathBuf {
    shell::target_dir().join("ebpf")
}

/// The folders that cargo unpacks dependencies into.
fn registries() -> Vec<PathBuf> {
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cargo")));
    home.and_then(|home| children(&home.join("registry/src")).ok()).unwrap_or_default()
}

fn fingerprints(objects: &[Vec<u8>]) -> Result<String> {
    let mut sources = Sha256::new();
    for source in SOURCES {
        digest(&mut sources, &dir().join(source))?;
    }
    Ok(format!(
        "sources {}\nobjects {}\n",
        hex::encode(sources.finalize()),
        hex::encode(Sha256::digest(objects.concat()))
    ))
}

fn compiler(toolchain: &Toolchain) -> Result<String> {
    let version = |program: &str| -> Result<String> {
        shell::output(toolchain.command(program)?.arg("--version")).with_context(|| format!("{program} does not run"))
    };
    Ok(format!("{}\n{}\n", version("rustc")?, version("bpf-linker")?))
}

fn digest(hash: &mut Sha256, path: &Path) -> Result<()> {
    if path.is_dir() {
        return children(path)?.iter().try_for_each(|child| digest(hash, child));
    }
    hash.update(path.strip_prefix(dir())?.as_os_str().as_encoded_bytes());
    hash.update(Sha256::digest(fs::read(path).with_context(|| format!("cannot read {}", path.display()))?));
    Ok(())
}

fn children(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}
