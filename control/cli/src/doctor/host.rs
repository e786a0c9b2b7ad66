//! The kernel, this process's privileges, and the clock.

use std::path::Path;
use std::{fs, io};

use nix::errno::Errno;
use nix::sys::utsname::uname;
use nix::unistd::{AccessFlags, access};
use roamcast_config::DEFAULT_RUN_DIR;
use roamcast_linux::privileges::{self, BPF, NET_ADMIN, NET_BIND_SERVICE, NET_RAW, PERFMON, SYS_ADMIN};
use roamcast_linux::{bpffs, device, inspect};
use roamcast_wire::PORT;

use super::finding::{Finding, Verdict};
use super::survey::Survey;

const OLDEST_KERNEL: (u32, u32) = (6, 1);
const TUN: &str = "/dev/net/tun";

pub fn check(survey: &Survey) -> Vec<Finding> {
    vec![
        version().of("kernel", "version"),
        bpf().of("kernel", "bpf"),
        tun().of("kernel", TUN),
        capabilities(survey).of("privileges", "capabilities"),
        pins(survey).of("privileges", "pins"),
        clock(inspect::is_clock_synchronised()).of("clock", "time of day"),
    ]
}

fn version() -> Verdict {
    let release = uname().map(|name| name.release().to_string_lossy().into_owned()).unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map_while(|number| number.parse::<u32>().ok());
    let remedy = format!("boot Linux {}.{} or later", OLDEST_KERNEL.0, OLDEST_KERNEL.1);
    match numbers.next().zip(numbers.next()) {
        Some(version) if version >= OLDEST_KERNEL => Verdict::ok(format!("Linux {release}")),
        Some(_) => Verdict::fail(format!("Linux {release} is too old"), remedy),
        None => Verdict::unknown(format!("the release \"{release}\" has no version"), remedy),
    }
}

fn bpf() -> Verdict {
    let Ok(systems) = fs::read_to_string("/proc/filesystems") else {
        return Verdict::fail("/proc cannot be read", "mount -t proc proc /proc");
    };
    if !systems.split_whitespace().any(|name| name == "bpf") {
        Verdict::fail("the kernel has no BPF", "boot a kernel built with CONFIG_BPF_SYSCALL")
    } else if device::sysctl("core/bpf_jit_enable").as_deref() == Some("0") {
        Verdict::fail("the BPF compiler is off", "sysctl -w net.core.bpf_jit_enable=1")
    } else {
        Verdict::ok("the kernel has BPF and its file system")
    }
}

/// Checks access to the tun device without opening it, which could load the module and so change the host.
fn tun() -> Verdict {
    match access(TUN, AccessFlags::R_OK | AccessFlags::W_OK) {
        Ok(()) => Verdict::ok("this user may open it"),
        Err(Errno::ENOENT) => Verdict::fail("it does not exist", "modprobe tun; in a container, pass the device in"),
        Err(errno) => Verdict::fail(errno.desc(), format!("run as root, or chmod 666 {TUN} as udev does")),
    }
}

fn capabilities(survey: &Survey) -> Verdict {
    let mut missing = privileges::missing(&[NET_ADMIN, NET_RAW, BPF, PERFMON]);
    let first_free_port = device::sysctl("ipv4/ip_unprivileged_port_start").and_then(|port| port.parse::<u16>().ok());
    if !survey.is_node() && first_free_port.is_none_or(|first| PORT < first) {
        missing.extend(privileges::missing(&[NET_BIND_SERVICE]));
    }
    if missing.is_empty() {
        return Verdict::ok("this process has all that the daemon needs");
    }
    let detail = format!("this process lacks {}", missing.join(", "));
    Verdict::fail(detail, "run as root, or with those capabilities; roamcast.service grants them to the daemon")
}

fn pins(survey: &Survey) -> Verdict {
    let place = survey.config.as_ref().map_or(Path::new(DEFAULT_RUN_DIR), |config| &config.run_dir).join("bpf");
    if bpffs::is_mounted(&place) {
        Verdict::ok(format!("{} is a BPF file system", place.display()))
    } else if privileges::missing(&[SYS_ADMIN]).is_empty() {
        Verdict::ok("this process may mount a BPF file system")
    } else {
        Verdict::warn(
            "no BPF file system is mounted and CAP_SYS_ADMIN is lacking, so a restart interrupts forwarding",
            format!("mount -t bpf bpf {}, and give it to the daemon's user, as roamcast.service does", place.display()),
        )
    }
}

fn clock(is_synchronised: io::Result<bool>) -> Verdict {
    match is_synchronised {
        Ok(true) => Verdict::ok("synchronised"),
        Ok(false) => Verdict::warn(
            "not synchronised: beyond replay-window, a first message is refused and must be repeated",
            "run a time daemon, such as chrony or systemd-timesyncd",
        ),
        Err(error) => Verdict::unknown(format!("its state cannot be read: {error}"), "see `timedatectl status`"),
    }
}

#[cfg(test)]
mod tests {
    use super::super::finding::Status;
    use super::*;

    /// No namespace has a time of day of its own, so the lab cannot set this wrong.
    #[test]
    fn a_free_running_clock_is_a_warning() {
        let states = [Ok(true), Ok(false), Err(io::ErrorKind::PermissionDenied.into())];
        assert_eq!(states.map(|state| clock(state).status), [Status::Ok, Status::Warn, Status::Unknown]);
    }
}
