//! Sends polls on a schedule. Each frame from a socket becomes one poll in the agent's ring.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use roamcast_linux::packet_socket::{self, PacketSocket};

use super::programs::Programs;
use crate::topology::{Host, Lab};
use crate::worker::pin;

/// For each of the first two CPUs, a socket and the device that turns its frames into polls.
pub(super) struct Generator(Vec<(PacketSocket, u32)>);

#[derive(Clone, Copy, Debug)]
pub(super) struct Schedule {
    /// The CPUs that send, from CPU 0 on.
    pub cpus: u32,
    /// What each of them sends.
    pub polls: u64,
    /// The time over which the polls are spread evenly. With zero they go back to back.
    pub length: Duration,
    pub when_late: WhenLate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WhenLate {
    SendAll,
    /// Leaves out the polls that are still unsent at the end of the schedule.
    Stop,
}

impl Generator {
    pub fn new(lab: &Lab, host: &Host, programs: &mut Programs) -> Result<Self> {
        let mut sockets = Vec::new();
        for (near, far) in [("socket0", "poll0"), ("socket1", "poll1")] {
            lab.pair((host, near), (host, far))?;
            programs.attach_xdp("generate", host, far)?;
            let socket = host.enter(|| Ok(PacketSocket::open(packet_socket::NONE, 0, &[])?))?;
            sockets.push((socket, host.link(near)?.ifindex));
        }
        Ok(Self(sockets))
    }

    /// Returns the polls that were sent, and no sooner than at the end of the schedule.
    pub fn run(&self, template: &[u8], schedule: Schedule) -> Result<u64> {
        let start = &Barrier::new(schedule.cpus as usize);
        thread::scope(|scope| {
            let spawn = |cpu: usize| {
                scope.spawn(move || {
                    pin(cpu);
                    start.wait();
                    self.send(cpu, template, schedule)
                })
            };
            let threads: Vec<_> = (0..schedule.cpus as usize).map(spawn).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .sum()
        })
    }

    fn send(&self, cpu: usize, template: &[u8], schedule: Schedule) -> Result<u64> {
        // The least slack there is, since zero stands for the default.
        nix::sys::prctl::set_timerslack(1)?;
        let (socket, ifindex) = &self.0[cpu];
        let interval_ns = schedule.length.as_nanos() as f64 / schedule.polls as f64;
        let started = Instant::now();
        for sent in 1..=schedule.polls {
            socket.send(*ifindex, template)?;
            let elapsed = started.elapsed();
            if schedule.when_late == WhenLate::Stop && elapsed >= schedule.length {
                return Ok(sent);
            }
            // Spinning would take the core from a queue's worker.
            if let Some(ahead) = Duration::from_nanos((sent as f64 * interval_ns) as u64).checked_sub(elapsed) {
                thread::sleep(ahead);
            }
        }
        Ok(schedule.polls)
    }
}
