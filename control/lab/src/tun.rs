//! Two tun devices joined by a program, as a VPN in userspace joins them.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use roamcast_linux::device;
use roamcast_linux::netlink::LinkChange;

use crate::topology::Host;
use crate::worker::{POLL, Worker};

/// The devices go when it is dropped.
pub struct TunPair {
    _carriers: [Worker; 2],
}

impl TunPair {
    /// Each end is a host and its interface's name.
    pub fn between(near: (&Host, &str), far: (&Host, &str)) -> Result<Self> {
        let open = |(host, name): (&Host, &str)| {
            let tun = host.enter(|| Ok(device::open_tun(name)?))?;
            host.netlink().change_link(name, &[LinkChange::QueueLength(4096), LinkChange::Up(true)])?;
            anyhow::Ok(tun)
        };
        let near = open(near)?;
        let far = open(far)?;
        Ok(Self { _carriers: [carry(near.try_clone()?, far.try_clone()?), carry(far, near)] })
    }
}

fn carry(mut from: File, mut to: File) -> Worker {
    let mut packet = vec![0; 1 << 16];
    Worker::spawn(None, move || {
        match from.read(&mut packet) {
            // What the far end refuses is lost, as on a wire.
            Ok(len) => _ = to.write(&packet[..len]),
            Err(_) => _ = poll(&mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)], POLL.as_millis() as u16),
        }
        true
    })
}
