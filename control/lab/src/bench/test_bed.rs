//! A generator, an agent and a sink, and single trials on them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use roamcast_abi::bench::SinkCounters;

use super::dut::Dut;
use super::frames::Stream;
use super::generator::{Generator, Schedule, WhenLate};
use super::network::{Hosts, Queue};
use super::programs::Programs;
use super::setup::{Case, Path, Setup, Workload};
use super::trial::Trial;
use crate::topology::Lab;
use crate::wait::is_interrupted;

/// Copies that are still missing after the sink has seen nothing for so long are lost.
const LOSS_TIMEOUT: Duration = Duration::from_millis(20);
/// The same before a test bed is removed, when a mistake costs more.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);
const READ_INTERVAL: Duration = Duration::from_micros(500);
/// Reading the clock for every frame would slow the sink, so it does for one in sixteen.
const CLOCK_MASK: u32 = 15;
/// More frames than a test bed is sent for one workload.
const FRAMES_PER_WORKLOAD: u32 = 1 << 26;

pub(super) struct TestBed {
    pub setup: Setup,
    /// With `None`, the sink stands in the agent's place.
    pub path: Option<Path>,
    pub dut: Dut,
    programs: Programs,
    generator: Generator,
    stream: Stream,
    /// The start of the present workload's frames, so that none repeats an earlier workload's datagrams.
    sequence: u32,
    /// `None` where the sink takes frames straight from XDP.
    queue: Option<Queue>,
    hosts: Hosts,
    _lab: Lab,
}

impl TestBed {
    /// `cpus` is how many the daemon may use for one group.
    pub fn new(binary: &std::path::Path, setup: Setup, path: Option<Path>, cpus: u32) -> Result<Self> {
        // All agents have one address, so in a shared folder one would answer for another.
        let lab = Lab::new(binary, setup.family)?;
        let hosts = Hosts::new(&lab)?;
        // A head for each group, or for two fragments in each of two feeds.
        let mut programs = Programs::load(setup.groups.max(4), setup.fanout)?;
        // Each path gets the sink that costs it least.
        let queue = match path {
            None => programs.attach_xdp("sink_xdp", &hosts.agent, "eth0").map(|()| None)?,
            Some(Path::Xdp | Path::Bare) if setup.case != Case::Pass => {
                programs.attach_xdp("sink_xdp", &hosts.sink, "eth0").map(|()| None)?
            }
            Some(_) => programs.attach_tc("sink_tc", &hosts.sink, "eth0").map(|()| Some(Queue::Backlog))?,
        };
        let generator = Generator::new(&lab, &hosts.generator, &mut programs)?;
        let dut = path.map(|path| Dut::new(&lab, &hosts, setup, path, cpus, &mut programs)).transpose()?;
        Ok(Self {
            setup,
            path,
            dut: dut.unwrap_or_default(),
            programs,
            generator,
            stream: Stream::default(),
            sequence: 0,
            queue,
            hosts,
            _lab: lab,
        })
    }

    pub fn load(&mut self, workload: Workload) -> Result<()> {
        self.stream = Stream::new(&self.hosts, self.setup, self.path, workload.size)?;
        self.stream.load.clock_mask = CLOCK_MASK;
        self.sequence = self.sequence.wrapping_add(FRAMES_PER_WORKLOAD);
        self.programs.set_heads(&self.stream.heads)?;
        self.programs.set_sequence(self.sequence)?;
        self.set_poll(workload.frames_per_poll)?;
        // Until the trailing feed has caught up, it brings datagrams that the other never did.
        if self.setup.lag > 0 {
            let polls = u64::from((2 * self.setup.lag).div_ceil(workload.frames_per_poll));
            self.run(Schedule { cpus: 2, polls, length: Duration::ZERO, when_late: WhenLate::SendAll })?;
        }
        Ok(())
    }

    /// Also gives a path through the network stack the queue that suits such polls.
    pub fn set_poll(&mut self, frames: u32) -> Result<()> {
        let best = Queue::best_for(frames * self.setup.fanout * self.stream.frames_per_copy());
        if self.queue.is_some_and(|queue| queue != best) {
            self.hosts.switch_to(best)?;
            self.queue = Some(best);
        }
        self.stream.load.frames_per_poll = frames;
        self.programs.set_load(self.stream.load)?;
        self.programs.fill("POLL", &self.hosts.generator, "eth0", frames, Some("vary"))
    }

    /// Makes the sink read the clock for every frame, until the next [`TestBed::load`].
    pub fn time_every_copy(&mut self) -> Result<()> {
        self.stream.load.clock_mask = 0;
        self.programs.set_load(self.stream.load)
    }

    /// A schedule that offers `rate` copies a second for about `length`, in no fewer than `min_polls` from each CPU.
    pub fn schedule(&self, rate: f64, length: Duration, min_polls: u64, cpus: u32) -> Schedule {
        let copies_per_poll = self.copies_per_poll() * f64::from(cpus);
        let polls = ((rate * length.as_secs_f64() / copies_per_poll) as u64).max(min_polls);
        // No trial ends between a datagram's fragments or feeds.
        let frames_per_datagram = self.stream.frames_per_packet() * self.setup.feeds();
        let polls = polls.next_multiple_of(frames_per_datagram.div_ceil(self.stream.load.frames_per_poll).into());
        let length = Duration::from_secs_f64(polls as f64 * copies_per_poll / rate);
        Schedule { cpus, polls, length, when_late: WhenLate::SendAll }
    }

    /// Sends, and waits until every copy has arrived or is lost.
    pub fn run(&mut self, schedule: Schedule) -> Result<Trial> {
        let due = self.send(schedule)?;
        let counters = self.await_copies(due, LOSS_TIMEOUT)?;
        Ok(self.trial(due, schedule, &counters))
    }

    /// The same, but counts only what has arrived by the end of the schedule.
    pub fn run_overloaded(&mut self, schedule: Schedule) -> Result<Trial> {
        let due = self.send(Schedule { when_late: WhenLate::Stop, ..schedule })?;
        let counters = self.programs.counters()?;
        self.await_copies(due, DRAIN_TIMEOUT)?;
        Ok(self.trial(due, schedule, &counters))
    }

    /// Sends one poll, or as few as bring a whole datagram, and then leaves the core idle for `pause`.
    pub fn run_one_poll(&mut self, pause: Duration) -> Result<Trial> {
        self.run(Schedule { length: pause, ..self.schedule(1.0, Duration::ZERO, 1, 1) })
    }

    /// For paths with an XDP program, and setups in which it redirects the one copy itself.
    pub fn program_ns(&mut self) -> Result<Option<f64>> {
        const XDP_PASS: u32 = 2;
        const XDP_REDIRECT: u32 = 4;
        if self.setup.fanout > 1 || !matches!(self.path, Some(Path::Xdp | Path::Bare)) {
            return Ok(None);
        }
        let (ns, verdict) = self.programs.time(&self.hosts.agent, "eth0", &self.stream.template)?;
        let expected = if self.setup.case == Case::Pass { XDP_PASS } else { XDP_REDIRECT };
        ensure!(verdict == expected, "the program's verdict was {verdict}");
        Ok(Some(ns))
    }

    /// The copies that one arriving frame should make, which is a fraction for fragments and merged feeds.
    pub fn copies_per_frame(&self) -> f64 {
        let merged_feeds = if matches!(self.path, Some(Path::Xdp | Path::Tc)) { self.setup.feeds() } else { 1 };
        f64::from(self.setup.fanout) / f64::from(merged_feeds * self.stream.frames_per_packet())
    }

    fn copies_per_poll(&self) -> f64 {
        self.copies_per_frame() * f64::from(self.stream.load.frames_per_poll)
    }

    /// Returns the copies that are due.
    fn send(&mut self, schedule: Schedule) -> Result<u64> {
        ensure!(!is_interrupted(), "interrupted");
        self.programs.clear_counters()?;
        let polls = self.generator.run(&self.stream.template, schedule)?;
        Ok((polls as f64 * self.copies_per_poll()) as u64)
    }

    /// Waits until so many copies have arrived, or no frame at all has for `timeout`.
    fn await_copies(&self, due: u64, timeout: Duration) -> Result<SinkCounters> {
        let mut counters = self.programs.counters()?;
        let mut changed = Instant::now();
        while self.copies(&counters) < due && changed.elapsed() < timeout {
            std::thread::sleep(READ_INTERVAL);
            let before = std::mem::replace(&mut counters, self.programs.counters()?);
            if before.arrived != counters.arrived || before.unexpected != counters.unexpected {
                changed = Instant::now();
            }
        }
        Ok(counters)
    }

    fn trial(&self, due: u64, schedule: Schedule, counters: &SinkCounters) -> Trial {
        let elapsed = Duration::from_nanos(counters.last_arrived_ns.saturating_sub(counters.first_sent_ns));
        Trial { due, delivered: self.copies(counters), length: schedule.length, elapsed }
    }

    /// A fragmented copy needs both of its frames.
    fn copies(&self, counters: &SinkCounters) -> u64 {
        let [first, second] = counters.arrived;
        if self.stream.frames_per_copy() == 1 { first } else { first.min(second) }
    }
}

/// A frame in a cpumap points at its device and holds no reference to it, so the queue must empty before devices go.
impl Drop for TestBed {
    fn drop(&mut self) {
        if self.path == Some(Path::Xdp) {
            let _ = self.await_copies(u64::MAX, DRAIN_TIMEOUT);
        }
    }
}
