//! Takes the place of a daemon that is still running.
//!
//! Its tap and its sockets are taken over open. So what comes for the controller while the new programs load waits
//! in their queues, where after SIGUSR2 alone it would be lost. The old process needs to know nothing of this.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use roamcast_config::Config;
use roamcast_linux::namespace;
use roamcast_wire::ip;
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, Signal, pidfd_getfd, pidfd_open, pidfd_send_signal};
use socket2::{Domain, Protocol, SockRef, Type};

use crate::kernel_state::Tap;
use crate::observe::{self, Topic};

/// How long the old process gets to exit, in milliseconds.
const EXIT_TIMEOUT: u16 = 30_000;
const NEEDS_ROOT: &str =
    "cannot take the running daemon's tap and sockets, which needs root and the same PID namespace";

#[derive(Default)]
pub(super) struct Descriptors {
    pub tap: Option<File>,
    pub udp: Option<OwnedFd>,
    pub tunnels: Option<OwnedFd>,
}

/// Returns once the daemon with this configuration's address has ended.
pub(super) fn replace(config: &Config) -> Result<Descriptors> {
    let status = observe::ask(&config.run_dir, Some(config.address()), Topic::Status)?.pop().unwrap_or_default();
    let pid = status.get("pid").and_then(|pid| Pid::from_raw(pid.as_i64()?.try_into().ok()?));
    let pid = pid.context("the running daemon does not tell its process id")?;
    let process = pidfd_open(pid, PidfdFlags::empty()).context("cannot find the running daemon's process")?;
    // A file with no address, or with a cluster's, also fits daemons in other namespaces.
    ensure!(
        namespace::id_of(pid.as_raw_nonzero().get()).context(NEEDS_ROOT)? == namespace::current_id()?,
        "the running daemon is in another network namespace"
    );
    let descriptors = copy_descriptors(config, pid, &process).context(NEEDS_ROOT)?;
    pidfd_send_signal(&process, Signal::USR2).context("cannot signal the running daemon")?;
    let ended = poll(&mut [PollFd::new(process.as_fd(), PollFlags::POLLIN)], EXIT_TIMEOUT)?;
    (ended > 0).then_some(descriptors).context("the running daemon does not end")
}

fn copy_descriptors(config: &Config, pid: Pid, process: &OwnedFd) -> Result<Descriptors> {
    let family = config.family();
    let domain = family.pick(Domain::IPV4, Domain::IPV6);
    let tunnel = i32::from(ip::tunnel_protocol(family).0);
    let mut found = Descriptors::default();
    for entry in fs::read_dir(format!("/proc/{}/fdinfo", pid.as_raw_nonzero()))?.flatten() {
        let number = entry.file_name().to_str().and_then(|name| name.parse().ok());
        // A descriptor that the old process has just closed is none of those wanted.
        let Some(copy) = number.and_then(|number| pidfd_getfd(process, number, PidfdGetfdFlags::empty()).ok()) else {
            continue;
        };
        let socket = SockRef::from(&copy);
        match (socket.domain().is_ok_and(|own| own == domain), socket.r#type(), socket.protocol()) {
            (true, Ok(Type::DGRAM), _) if socket.local_addr()?.as_socket().is_some_and(|own| own.port() != 0) => {
                found.udp = Some(copy)
            }
            (true, Ok(Type::RAW), Ok(Some(protocol))) if protocol == Protocol::from(tunnel) => {
                found.tunnels = Some(copy)
            }
            _ if is_tap(&fs::read_to_string(entry.path()).unwrap_or_default(), Tap::name(family)) => {
                found.tap = Some(copy.into())
            }
            _ => {}
        }
    }
    ensure!(found.tap.is_some(), "process {} has no tap", pid.as_raw_nonzero());
    Ok(found)
}

fn is_tap(fdinfo: &str, name: &str) -> bool {
    fdinfo.lines().any(|line| line.strip_prefix("iff:").is_some_and(|own| own.trim() == name))
}
