//! The machine's only file system: an initramfs of the tests, the programs that they run, and a kernel's modules.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::software::{Kernel, PYTHON, Software};
use super::suites::Suites;
use crate::shell;

const INIT: &str = include_str!("init.sh");

const PROGRAMS: [&str; 21] = [
    "/bin/cat",
    "/bin/find",
    "/bin/grep",
    "/bin/ip",
    "/bin/ls",
    "/bin/mkdir",
    "/bin/mount",
    "/bin/ping",
    "/bin/rm",
    "/bin/sh",
    "/bin/sleep",
    "/bin/uname",
    "/sbin/bridge",
    "/sbin/ethtool",
    "/sbin/modprobe",
    "/sbin/tc",
    "/usr/bin/ffmpeg",
    "/usr/bin/tcpdump",
    "/usr/sbin/conntrack",
    "/usr/sbin/nft",
    PYTHON,
];

/// The kernel loads them when it needs them, as it would on a router.
const MODULES: [&str; 31] = [
    "8021q",
    "bonding",
    "bridge",
    "ccm",
    "cls_bpf",
    "cmac",
    "crc32c_generic",
    "ctr",
    "drbg",
    "gcm",
    "ghash_generic",
    "ip6_tunnel",
    "ipip",
    "jitterentropy_rng",
    "mac80211_hwsim",
    "macvlan",
    "nf_conntrack_netlink",
    "nf_tables",
    "nft_chain_nat",
    "nft_nat",
    "pppoe",
    "sch_ingress",
    "sch_tbf",
    "sha512_generic",
    "tun",
    "veth",
    "virtio_net",
    "virtio_pci",
    "vrf",
    "vxlan",
    "wireguard",
];

/// FRR's daemons and their own library, at their paths in its package.
const FRR: [&str; 3] = ["usr/lib/frr/pimd", "usr/lib/frr/zebra", "usr/lib/x86_64-linux-gnu/frr/libfrr.so.0"];

struct Tree(PathBuf);

/// `script` runs the tests. All is made in `folder`.
pub fn pack(folder: &Path, kernel: &Kernel, software: &Software, suites: &Suites, script: &str) -> Result<PathBuf> {
    let tree = Tree::new(folder.join("root"))?;
    // The tests know the binary by its path on the host.
    for program in PROGRAMS.iter().map(Path::new).chain(suites.programs()) {
        tree.add_program(program, program)?;
    }
    tree.add_program(&software.igmpproxy, Path::new("/sbin/igmpproxy"))?;
    tree.add_program(&software.pimd, Path::new("/sbin/pimd"))?;
    tree.add_program(&software.wg, Path::new("/bin/wg"))?;
    for program in &software.wifi {
        tree.add_program(program, &Path::new("/sbin").join(program.file_name().unwrap_or_default()))?;
    }
    tree.add_frr(&software.frr)?;
    tree.add_python(&software.pim_dm)?;
    tree.add_modules(kernel)?;
    fs::write(tree.0.join("suites"), script)?;
    fs::write(tree.0.join("init"), INIT)?;
    fs::set_permissions(tree.0.join("init"), fs::Permissions::from_mode(0o755))?;

    let archive = "find . | cpio --create --format=newc --owner=0:0 --quiet > ../initramfs";
    shell::run(shell::command("sh").args(["-c", archive]).current_dir(&tree.0))?;
    Ok(folder.join("initramfs"))
}

impl Tree {
    fn new(root: PathBuf) -> Result<Self> {
        shell::empty_dir(&root)?;
        for dir in ["dev", "etc", "proc", "run", "sys", "tmp", "var/log", "var/tmp"] {
            fs::create_dir_all(root.join(dir))?;
        }
        symlink("../run", root.join("var/run"))?;
        for dir in ["bin", "lib", "lib64", "sbin"] {
            fs::create_dir_all(root.join("usr").join(dir))?;
            symlink(Path::new("usr").join(dir), root.join(dir))?;
        }
        Ok(Self(root))
    }

    /// `to` is a path in the machine.
    fn add(&self, from: &Path, to: &Path) -> Result<()> {
        let to = self.0.join(to.strip_prefix("/")?);
        fs::create_dir_all(to.parent().unwrap_or(&self.0))?;
        if !to.exists() {
            fs::copy(from, &to).with_context(|| format!("cannot copy {}", from.display()))?;
            // Python compiles a module again unless its time is the one on record.
            fs::File::open(to)?.set_modified(from.metadata()?.modified()?)?;
        }
        Ok(())
    }

    /// With the shared libraries that it needs.
    fn add_program(&self, from: &Path, to: &Path) -> Result<()> {
        self.add(from, to)?;
        let libraries = shell::output(shell::command("ldd").arg(from)).unwrap_or_default();
        let paths = libraries.lines().filter_map(|line| line.split_whitespace().find(|word| word.starts_with('/')));
        paths.map(Path::new).try_for_each(|library| self.add(library, library))
    }

    fn add_frr(&self, package: &Path) -> Result<()> {
        FRR.iter().try_for_each(|file| self.add_program(&package.join(file), &Path::new("/").join(file)))?;
        // Its daemons run only as a user with a name who is in the group of their command sockets.
        fs::write(self.0.join("etc/passwd"), "root:x:0:0::/:/bin/sh\n")?;
        Ok(fs::write(self.0.join("etc/group"), "root:x:0:\nfrrvty:x:1:root\n")?)
    }

    fn add_python(&self, packages: &Path) -> Result<()> {
        let ask = "import os; print(os.path.dirname(os.__file__))";
        let library = shell::output(shell::command(PYTHON).args(["-c", ask])).context("Python does not run")?;
        self.add_packages(Path::new(&library), Path::new(&library))?;
        self.add_packages(packages, Path::new("/usr/lib/python3/dist-packages"))
    }

    fn add_packages(&self, from: &Path, to: &Path) -> Result<()> {
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            let from = from.join(&name);
            let to = to.join(&name);
            match from.extension().and_then(|extension| extension.to_str()) {
                None if from.is_dir() => self.add_packages(&from, &to)?,
                Some("py" | "pyc") => self.add(&from, &to)?,
                Some("so") => self.add_program(&from, &to)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn add_modules(&self, kernel: &Kernel) -> Result<()> {
        let mut modprobe = shell::command("/sbin/modprobe");
        modprobe.args(["--all", "--show-depends", "--set-version", &kernel.release, "--dirname"]).arg(&kernel.root);
        let needed = shell::output(modprobe.args(MODULES)).context("the kernel lacks one of the modules")?;
        let modules = needed
            .lines()
            .filter_map(|line| line.strip_prefix("insmod "))
            .filter_map(|line| Some(line.split_whitespace().next()?.into()));
        let indices = ["alias.bin", "builtin.bin", "dep.bin", "softdep"]
            .map(|index| kernel.root.join(format!("lib/modules/{}/modules.{index}", kernel.release)));
        for file in modules.chain(indices) {
            self.add(&file, &Path::new("/").join(file.strip_prefix(&kernel.root)?))?;
        }
        Ok(())
    }
}
