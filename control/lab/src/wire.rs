//! A long or lossy cable, for kernels without netem.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::capture::listen;
use crate::topology::{Host, Lab, Port, Segment, Switch};
use crate::worker::{POLL, Worker, sleep_until};

pub struct Wire {
    /// What the port is now plugged into.
    pub stub: Segment,
    _directions: [Worker; 2],
}

/// What happens to a frame: `None` loses it, and a duration delays it.
pub type Fate = Box<dyn FnMut(&[u8]) -> Option<Duration> + Send>;

impl Wire {
    /// Puts a wire between a port and the segment that it is to be on. The frames are carried on `cpu`,
    /// where the kernel then also does all that they cause.
    pub fn insert(
        lab: &Lab,
        port: &Port,
        segment: &Segment,
        cpu: Option<usize>,
        to_host: Fate,
        from_host: Fate,
    ) -> Result<Self> {
        let host = Host::new("wire")?;
        let stub = lab.segment(&format!("to-{}", port.name), Switch::Plain)?;
        let near = lab.cable(&host, "near")?;
        lab.cable(&host, "far")?.plug(&stub)?;
        let directions = [carry(&host, "near", "far", cpu, to_host)?, carry(&host, "far", "near", cpu, from_host)?];
        port.divert(Some(&stub))?;
        // Last, since a snooping switch queries a new port at once, and then not for half a minute.
        near.plug(segment)?;
        Ok(Self { stub, _directions: directions })
    }
}

fn carry(host: &Host, from: &str, to: &str, cpu: Option<usize>, mut fate: Fate) -> Result<Worker> {
    let socket = listen(host, host.link(from)?.ifindex)?;
    let to = host.link(to)?.ifindex;
    let (mut delayed, mut buffer) = (VecDeque::<(Instant, Vec<u8>)>::new(), vec![0; 1 << 16]);
    socket.socket().set_nonblocking(true)?;
    // A wait for a CPU would add to the delay, and could exceed `max-skew`.
    Ok(Worker::spawn_urgent(cpu, move || {
        while let Some((_, frame)) = delayed.pop_front_if(|(due, _)| *due <= Instant::now()) {
            let _ = socket.send(to, &frame);
        }
        match socket.receive(&mut buffer) {
            Ok(frame) if frame.outgoing => {}
            Ok(frame) => match fate(&buffer[..frame.len]) {
                Some(Duration::ZERO) => _ = socket.send(to, &buffer[..frame.len]),
                delay => delayed.extend(delay.map(|delay| (Instant::now() + delay, buffer[..frame.len].to_vec()))),
            },
            Err(_) => {
                let patience =
                    delayed.front().map_or(POLL, |(due, _)| due.saturating_duration_since(Instant::now()).min(POLL));
                let mut readable =
                    [nix::poll::PollFd::new(std::os::fd::AsFd::as_fd(&socket), nix::poll::PollFlags::POLLIN)];
                let _ = nix::poll::ppoll(&mut readable, Some(patience.into()), None);
            }
        }
        true
    }))
}

/// How far a [`Delay`] may exceed its lag before it holds up its sender.
const OVERDUE: Duration = Duration::from_millis(10);

/// Hands packets on late and on another CPU, at rates that a [`Wire`] cannot carry. When that CPU
/// falls behind, the sender waits, so that a busy host does not turn into an ever longer lag.
pub struct Delay {
    queue: mpsc::Sender<(Instant, Vec<u8>)>,
    lag: Duration,
    overdue: Arc<AtomicBool>,
    _worker: Worker,
}

impl Delay {
    pub fn new(lag: Duration, cpu: Option<usize>, mut deliver: impl FnMut(&[u8]) + Send + 'static) -> Self {
        let (queue, queued) = mpsc::channel::<(Instant, Vec<u8>)>();
        let overdue = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&overdue);
        let worker = Worker::spawn(cpu, move || {
            let next = queued.recv_timeout(POLL);
            flag.store(next.as_ref().is_ok_and(|(due, _)| due.elapsed() > OVERDUE), Ordering::Relaxed);
            if let Ok((due, packet)) = next {
                sleep_until(due);
                deliver(&packet);
            }
            true
        });
        Self { queue, lag, overdue, _worker: worker }
    }

    pub fn send(&self, packet: Vec<u8>) {
        let _ = self.queue.send((Instant::now() + self.lag, packet));
        while self.overdue.load(Ordering::Relaxed) {
            std::thread::sleep(OVERDUE / 10);
        }
    }
}
