//! `roamcast demo --approaches`: the four ways for a Mobile IPv6 node to receive and send, under PIM-DM.
//!
//! A sender on link 1 streams to plain hosts on links 1 and 2, and to a receiver whose home is link 4. The
//! sender moves to link 6 and back, the receiver to link 1 and back, and then the receiver to link 6.

mod copies;
pub mod network;

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use roamcast_wire::Family;
use serde::Serialize;

use self::copies::Copies;
use self::network::Network;
use crate::capture::Capture;
use crate::demo::GROUP;
use crate::plan::socket_in_family;
use crate::traffic::{Receiver, Stream, sender};

pub const RATE: u32 = 200;
/// Receiving and sending.
pub const APPROACHES: [[&str; 2]; 4] =
    [["local", "local"], ["tunnel", "tunnel"], ["local", "tunnel"], ["tunnel", "local"]];
/// Longer than a membership lasts by default.
const PATIENCE: Duration = Duration::from_secs(400);

#[derive(Clone, Copy)]
pub struct Timers {
    pub name: &'static str,
    /// For `[agent]`.
    pub keys: &'static str,
    /// Longer than a prune waits for another router to override it.
    pub calm: Duration,
}

pub const TIMERS: [Timers; 2] = [
    Timers { name: "default", keys: "", calm: Duration::from_secs(4) },
    Timers {
        name: "mobile",
        keys: "mld.preset = \"mobile\"\npim = { override-interval = \"250ms\", propagation-delay = \"50ms\" }",
        calm: Duration::from_secs(1),
    },
];

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub binary: &'a Path,
    /// The agents' `dataplane.mode`.
    pub mode: &'a str,
    pub approach: [&'static str; 2],
    pub timers: Timers,
    /// Where to save every frame of the run.
    pub capture: Option<&'a Path>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    pub receive: &'static str,
    pub send: &'static str,
    pub timers: &'static str,
    /// From the receiver's link up on link 6 to its first datagram.
    pub join_delay_ms: f64,
    /// For how long link 4 carries the stream after the receiver has left it.
    pub leave_delay_s: f64,
    /// The links that a datagram crosses to the receiver on link 6.
    pub receiver_path: u8,
    /// Copies after its move, beyond those that the network settles at.
    pub receiver_wasted_copies: usize,
    /// From the sender's link up on link 6 to the first datagram on link 2.
    pub send_delay_ms: f64,
    pub sender_path: u8,
    pub sender_wasted_copies: usize,
    /// The same two for the receiver on link 1, which is on the tree already: the paper's Fig. 3.
    pub on_tree_join_delay_ms: f64,
    pub on_tree_path: u8,
    /// The paper's system load: the tunnel packets that the home agents handle for each datagram, while the receiver is
    /// away and while the sender is.
    pub receiver_tunnel_load: f64,
    pub sender_tunnel_load: f64,
    /// The (S,G) entries of all routers, once the sender is at home again.
    pub pim_entries: u64,
    /// Of all receivers together, over the whole run.
    pub lost: usize,
    pub duplicates: usize,
}

struct Run {
    stream: Stream,
    copies: Copies,
    calm: u32,
}

pub fn run(options: &Options<'_>) -> Result<Outcome> {
    let Options { approach: [receive, send], timers, .. } = *options;
    let group = socket_in_family(Family::V6, GROUP);
    let network = Network::new(options.binary, Family::V6, options.mode, timers.keys)?;
    let capture = options.capture.map(|_| Capture::start(&network.lab, None)).transpose()?;
    let keys = format!("receive = \"{receive}\"\nsend = \"{send}\"");
    let [source, roamer] = [network.node(1, &keys)?, network.node(4, &keys)?];
    let hosts = [network.fixed_host(1, 50)?, network.fixed_host(2, 50)?];
    let receivers = [&hosts[0], &hosts[1], &roamer.host].into_iter().map(|host| Receiver::open(host, group));
    let receivers = receivers.collect::<Result<Vec<Receiver>>>()?;
    // Connected, and so tied to the home address wherever the sender goes.
    let socket = sender(&source.host)?;
    let copies = Copies::watch(&network, group.ip())?;
    socket.connect(group)?;
    let stream = Stream::paced(RATE, None, move |payload| _ = socket.send(payload));
    let mut run = Run { stream, copies, calm: (timers.calm.as_secs_f64() * f64::from(RATE)) as u32 };
    receivers.iter().try_for_each(|receiver| receiver.follow(&run.stream).map(drop))?;
    let (Range { end: first, .. }, _) = run.settle(Some(6))?;
    // Until the first assert, parallel routers both forward.
    let duplicates = || receivers.iter().map(|receiver| receiver.reception(0..0).duplicates).sum::<usize>();
    let before = duplicates();

    let left = run.stream.sent();
    let send_delay_ms = run.delay(&receivers[1], source.move_onto(network.link(6))?)?;
    let (settled, needed) = run.settle(None)?;
    let sender_path = run.copies.path_length(settled.start, 2).context("link 2 does not get the stream")?;
    let sender_wasted_copies = run.copies.wasted(left..settled.end, needed);
    let sender_tunnel_load = run.copies.tunnels(settled);
    source.move_onto(network.link(1))?;
    run.settle(Some(6))?;
    let pim_entries = network.counter("table_entries", &["sources"])?;

    let on_tree_join_delay_ms = run.delay(&receivers[2], roamer.move_onto(network.link(1))?)?;
    let (settled, _) = run.settle(None)?;
    // Where no router puts a copy on the sender's own link, the receiver has the sender's.
    let on_tree_path = run.copies.path_length(settled.start, 1).unwrap_or(1);
    run.delay(&receivers[2], roamer.move_onto(network.link(4))?)?;
    run.settle(None)?;

    let left = run.stream.sent();
    let join_delay_ms = run.delay(&receivers[2], roamer.move_onto(network.link(6))?)?;
    let (settled, needed) = run.settle(Some(4))?;
    receivers.iter().try_for_each(|receiver| receiver.follow(&run.stream).map(drop))?;
    if let Some((capture, path)) = capture.zip(options.capture) {
        capture.save(path)?;
    }
    Ok(Outcome {
        receive,
        send,
        timers: timers.name,
        join_delay_ms,
        leave_delay_s: f64::from((run.copies.last_on(4) + 1).saturating_sub(left)) / f64::from(RATE),
        receiver_path: run.copies.path_length(settled.start, 6).context("link 6 does not get the stream")?,
        receiver_wasted_copies: run.copies.wasted(left..settled.end, needed),
        send_delay_ms,
        sender_path,
        sender_wasted_copies,
        on_tree_join_delay_ms,
        on_tree_path,
        receiver_tunnel_load: run.copies.tunnels(settled.clone()),
        sender_tunnel_load,
        pim_entries,
        lost: receivers.iter().map(|receiver| receiver.reception(first..settled.end).lost.len()).sum(),
        duplicates: duplicates() - before,
    })
}

impl Run {
    /// Waits until each datagram makes as many copies as the last, and none on the `quiet` link. Returns the
    /// datagrams that showed it, and that many.
    fn settle(&mut self, quiet: Option<u8>) -> Result<(Range<u32>, usize)> {
        let began = Instant::now();
        let first = self.stream.sent();
        while began.elapsed() < PATIENCE {
            // The latest may still be on their way.
            let end = self.stream.sent();
            self.stream.run_for(RATE / 5)?;
            self.copies.update();
            let calm = end.saturating_sub(self.calm)..end;
            if let Some(copies) = self.copies.steady(calm.clone()).filter(|_| calm.start > first)
                && quiet.is_none_or(|link| self.copies.last_on(link) < calm.start)
            {
                return Ok((calm, copies));
            }
        }
        bail!("the tree has not settled after {PATIENCE:?}")
    }

    fn delay(&self, receiver: &Receiver, link_up: Instant) -> Result<f64> {
        receiver.follow(&self.stream)?;
        let resumed = receiver.first_sent_after(link_up).context("the stream did not resume")?;
        Ok((resumed.at - link_up).as_micros() as f64 / 1000.0)
    }
}
