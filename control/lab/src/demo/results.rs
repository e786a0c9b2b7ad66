//! What became of the stream at one node of the demo.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;

use super::itinerary::{RATE, VISITED_1};
use crate::plan::in_family;
use crate::site::Node;
use crate::traffic::{Arrival, BURST, Receiver};

/// The most datagrams that are taken to be in the agents' queues at a move: a tenth of a second's.
const MOST_ON_THE_WAY: u32 = RATE / 10;
/// A node has caught up once a datagram reaches it this soon after it was sent.
const PROMPT: Duration = Duration::from_millis(10);

pub(super) struct RoamingNode {
    pub name: String,
    pub node: Node,
    pub receiver: Receiver,
    /// Its place in the itinerary's list of nodes, and its home's in that of agents.
    pub index: usize,
    pub home: usize,
    pub replay: Duration,
    pub moves: Vec<Move>,
}

pub(super) struct Move {
    /// The datagrams that were sent from just before the link went down until it came up.
    pub outage: Range<u32>,
    pub link_up: Instant,
    pub to: usize,
}

/// What one node's socket saw.
#[derive(Clone, Debug, Serialize)]
pub struct NodeResult {
    pub node: String,
    pub home_address: IpAddr,
    /// Its `replay`, or zero.
    pub replay_ms: u64,
    pub sent: u32,
    pub received: u32,
    pub lost: u32,
    /// Of those, the ones that it lost while it was not moving.
    pub lost_at_rest: u32,
    pub duplicates: u32,
    /// The datagrams that came after a later one.
    pub reordered: u32,
    pub replayed: u64,
    pub handoffs: u32,
    /// From link up to the first datagram.
    pub worst_resume_ms: f64,
    pub median_resume_ms: f64,
    /// From link up until it gets datagrams as they are sent.
    pub worst_catch_up_ms: f64,
    #[serde(skip)]
    pub timeline: Timeline,
}

/// By the numbers of the datagrams, counted from the start of the itinerary.
#[derive(Clone, Debug)]
pub struct Timeline {
    /// Where the node was from each number on.
    pub places: Vec<(u32, Place)>,
    pub losses: Vec<Range<u32>>,
    /// What was sent while it had no link. All of that which it has not lost has been replayed.
    pub outages: Vec<Range<u32>>,
    pub repeats: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Home,
    /// Counted from zero.
    Visited(usize),
}

impl RoamingNode {
    pub fn result(&self, numbers: Range<u32>) -> Result<NodeResult> {
        let reception = self.receiver.reception(numbers.clone());
        let name = &self.name;
        let mut resumes = Vec::new();
        let mut worst_catch_up = Duration::ZERO;
        let mut gaps = Vec::new();
        for Move { outage: Range { start: first, .. }, link_up, .. } in &self.moves {
            let resumed = self.receiver.first_sent_after(*link_up);
            let resumed = resumed.with_context(|| format!("{name} never got the stream back"))?;
            let arrivals = self.receiver.arrivals();
            let mut later = arrivals.iter().filter(|arrival| arrival.at > *link_up);
            let replayed = later.clone().next().filter(|_| !self.replay.is_zero());
            resumes.push(milliseconds(replayed.unwrap_or(&resumed).at - *link_up));
            let prompt =
                later.find(|arrival| arrival.sent().is_some_and(|sent| sent > *link_up && arrival.at < sent + PROMPT));
            worst_catch_up = worst_catch_up.max(prompt.unwrap_or(&resumed).at - *link_up);
            // A whole burst may have been on its way when the node left, and on a busy host the datagrams before it too.
            let burst = first.saturating_sub(BURST + 1);
            let earlier = (first.saturating_sub(MOST_ON_THE_WAY)..burst).rev();
            let oldest = earlier.take_while(|number| reception.lost.contains(number)).last().unwrap_or(burst);
            gaps.push(oldest..resumed.number().unwrap_or(*first));
        }
        resumes.sort_by(f64::total_cmp);
        let sent = numbers.len() as u32;
        let lost = reception.lost.len() as u32;
        Ok(NodeResult {
            node: name.clone(),
            home_address: in_family(self.node.host.family, self.node.address),
            replay_ms: self.replay.as_millis() as u64,
            sent,
            received: sent - lost,
            lost,
            lost_at_rest: reception.lost.iter().filter(|number| !gaps.iter().any(|gap| gap.contains(number))).count()
                as u32,
            duplicates: reception.duplicates as u32,
            reordered: self.reordered(),
            replayed: self.node.daemon.counter("replayed_packets_total", &[])?,
            handoffs: self.moves.len() as u32,
            worst_resume_ms: resumes.last().copied().unwrap_or_default(),
            median_resume_ms: resumes.get(resumes.len() / 2).copied().unwrap_or_default(),
            worst_catch_up_ms: milliseconds(worst_catch_up),
            timeline: self.timeline(&numbers, &reception.lost),
        })
    }

    fn timeline(&self, numbers: &Range<u32>, lost: &[u32]) -> Timeline {
        let place = |agent: usize| agent.checked_sub(VISITED_1).map_or(Place::Home, Place::Visited);
        let moves = self.moves.iter().map(|step| (step.outage.start - numbers.start, place(step.to)));
        let gaps = lost.chunk_by(|a, b| a + 1 == *b).map(|gap| (gap[0] - numbers.start, gap.len() as u32));
        let arrivals = self.receiver.arrivals();
        let mut seen = BTreeSet::new();
        let repeats = arrivals
            .iter()
            .filter_map(Arrival::number)
            .filter(|number| numbers.contains(number) && !seen.insert(*number));
        Timeline {
            places: [(0, Place::Home)].into_iter().chain(moves).collect(),
            losses: gaps.map(|(first, len)| first..first + len).collect(),
            outages: self
                .moves
                .iter()
                .map(|step| step.outage.start - numbers.start..step.outage.end - numbers.start)
                .collect(),
            repeats: repeats.map(|number| number - numbers.start).collect(),
        }
    }

    fn reordered(&self) -> u32 {
        let mut latest = 0;
        let mut is_late = |number: &u32| {
            latest = latest.max(*number);
            *number < latest
        };
        self.receiver.arrivals().iter().filter_map(Arrival::number).filter(&mut is_late).count() as u32
    }

    pub fn received_away(&self) -> u64 {
        let is_away =
            |at: Instant| self.moves.iter().rfind(|step| step.link_up < at).is_some_and(|step| step.to != self.home);
        self.receiver.arrivals().iter().filter(|arrival| is_away(arrival.at)).count() as u64
    }
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
