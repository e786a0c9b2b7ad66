//! `roamcast demo`: five nodes roam among five agents under a live stream.

mod itinerary;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use roamcast_wire::Family;
use serde::Serialize;

use self::itinerary::{AGENT_KEYS, AGENTS, NODE_KEYS, NODES, STEPS, Step, VISITED_1};
use crate::capture::Capture;
use crate::plan::in_family;
use crate::site::{Agent, Node, Site};
use crate::traffic::{Arrival, BURST, Receiver, Stream};
use crate::upstream::SlowUpstream;

pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 5001);
pub const RATE: u32 = 1000;

pub struct Options<'a> {
    pub binary: &'a Path,
    pub strategy: &'a str,
    pub family: Family,
    /// The agents' `dataplane.mode`.
    pub mode: &'static str,
    /// How long the tree takes to reach an agent that joins it.
    pub graft_delay: Duration,
    /// Where to save every frame of the run.
    pub capture: Option<&'a Path>,
}

/// What one node's socket saw.
#[derive(Clone, Debug, Serialize)]
pub struct NodeResult {
    pub node: String,
    pub home_address: IpAddr,
    pub sent: u32,
    pub received: u32,
    pub lost: u32,
    /// Of those, the ones that it lost while it was not moving.
    pub lost_at_rest: u32,
    pub duplicates: u32,
    pub handoffs: u32,
    /// From link up to the first datagram.
    pub worst_resume_ms: f64,
    pub median_resume_ms: f64,
    #[serde(skip)]
    pub timeline: Timeline,
}

/// By the numbers of the datagrams, counted from the start of the itinerary.
#[derive(Clone, Debug)]
pub struct Timeline {
    /// Where the node was from each number on.
    pub places: Vec<(u32, Place)>,
    pub losses: Vec<Range<u32>>,
    pub repeats: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Home,
    /// Counted from zero.
    Visited(usize),
}

/// What the agents did.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Totals {
    pub tunnel_copies: u64,
    /// The datagrams that nodes received away from home, each of which takes a copy under plain Mobile IP.
    pub received_away: u64,
    pub forwarded_by_xdp: u64,
    pub forwarded_by_tc: u64,
    pub through_userspace: u64,
}

/// The most datagrams that are taken to be in the agents' queues at a move: a tenth of a second's.
const MOST_ON_THE_WAY: u32 = RATE / 10;

struct RoamingNode {
    node: Node,
    receiver: Receiver,
    home: usize,
    moves: Vec<Move>,
}

struct Move {
    /// The first datagram that the move may have cost.
    first: u32,
    link_up: Instant,
    to: usize,
}

/// Runs the itinerary, telling `narrate` of each step.
pub fn run(options: &Options<'_>, mut narrate: impl FnMut(&str)) -> Result<(Vec<NodeResult>, Totals)> {
    let site = Site::new(options.binary, options.mode, options.family)?;
    let keys = format!("strategy = \"{}\"\n{AGENT_KEYS}", options.strategy);
    let agents: Vec<Agent> = (1..).take(AGENTS.len()).map(|number| site.agent(number, &keys)).collect::<Result<_>>()?;
    let slowed = agents.iter().filter(|_| !options.graft_delay.is_zero());
    let upstreams = slowed.map(|agent| SlowUpstream::insert(&site, &agent.router, options.graft_delay));
    let upstreams = upstreams.collect::<Result<Vec<SlowUpstream>>>()?;
    let nodes = (10..)
        .zip(NODES)
        .map(|(number, (_, home))| site.node(agents[home].router.number, number, 1, NODE_KEYS))
        .collect::<Result<Vec<Node>>>()?;
    let capture = options.capture.map(|_| Capture::start(&site.lab, None)).transpose()?;
    let mut roamers = Vec::new();
    for (node, (_, home)) in nodes.into_iter().zip(NODES) {
        node.move_to(&agents[home])?;
        roamers.push(RoamingNode { receiver: Receiver::open(&node.host, GROUP)?, node, home, moves: Vec::new() });
    }
    let stream = Stream::with_bursts(&site.source, GROUP, RATE)?;
    roamers.iter().try_for_each(|roamer| roamer.receiver.follow(&stream).map(drop))?;

    let first = stream.sent();
    for (step, pause_ms, remark) in STEPS {
        narrate(&format!("{:5.1} s  {step}{remark}", f64::from(stream.sent() - first) / f64::from(RATE)));
        match step {
            Step::Move(node, to) => {
                let first = stream.sent();
                let roamer = &mut roamers[node];
                let link_up = roamer.node.ports[0].plug(&agents[to].router.link)?;
                roamer.moves.push(Move { first, link_up, to });
            }
            Step::Cut(agent) => agents[agent].router.uplink.divert(None)?,
            Step::Mend(agent) => {
                let segment = upstreams.get(agent).map_or(&site.backbone, SlowUpstream::segment);
                agents[agent].router.uplink.divert(Some(segment))?;
            }
        }
        stream.run_for(pause_ms * RATE / 1000)?;
    }
    let last = stream.sent();
    roamers.iter().try_for_each(|roamer| roamer.receiver.follow(&stream).map(drop))?;
    stream.stop();

    if let Some((capture, path)) = capture.zip(options.capture) {
        capture.save(path)?;
    }
    let results = roamers.iter().zip(NODES).map(|(roamer, (name, _))| roamer.result(name, first..last));
    Ok((results.collect::<Result<_>>()?, totals(&agents, &roamers)?))
}

impl RoamingNode {
    fn result(&self, name: &str, numbers: Range<u32>) -> Result<NodeResult> {
        let reception = self.receiver.reception(numbers.clone());
        let mut resumes = Vec::new();
        let mut gaps = Vec::new();
        for Move { first, link_up, .. } in &self.moves {
            let resumed = self.receiver.first_sent_after(*link_up);
            let resumed = resumed.with_context(|| format!("{name} never got the stream back"))?;
            resumes.push((resumed.at - *link_up).as_micros() as f64 / 1000.0);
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
            node: name.to_owned(),
            home_address: in_family(self.node.host.family, self.node.address),
            sent,
            received: sent - lost,
            lost,
            lost_at_rest: reception.lost.iter().filter(|number| !gaps.iter().any(|gap| gap.contains(number))).count()
                as u32,
            duplicates: reception.duplicates as u32,
            handoffs: self.moves.len() as u32,
            worst_resume_ms: resumes.last().copied().unwrap_or_default(),
            median_resume_ms: resumes.get(resumes.len() / 2).copied().unwrap_or_default(),
            timeline: self.timeline(&numbers, &reception.lost),
        })
    }

    fn timeline(&self, numbers: &Range<u32>, lost: &[u32]) -> Timeline {
        let place = |agent: usize| agent.checked_sub(VISITED_1).map_or(Place::Home, Place::Visited);
        let moves = self.moves.iter().map(|step| (step.first - numbers.start, place(step.to)));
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
            repeats: repeats.map(|number| number - numbers.start).collect(),
        }
    }

    fn received_away(&self) -> u64 {
        let is_away =
            |at: Instant| self.moves.iter().rfind(|step| step.link_up < at).is_some_and(|step| step.to != self.home);
        self.receiver.arrivals().iter().filter(|arrival| is_away(arrival.at)).count() as u64
    }
}

fn totals(agents: &[Agent], roamers: &[RoamingNode]) -> Result<Totals> {
    let sum = |name: &str, labels: &[&str]| {
        agents.iter().map(|agent| agent.daemon.counter(name, labels)).sum::<Result<u64>>()
    };
    Ok(Totals {
        tunnel_copies: sum("peer_sent_packets_total", &[])?,
        received_away: roamers.iter().map(RoamingNode::received_away).sum(),
        forwarded_by_xdp: sum("forwarded_packets_total", &["xdp"])?,
        forwarded_by_tc: sum("forwarded_packets_total", &["tc"])?,
        through_userspace: sum("slow_path_packets_total", &[])?,
    })
}
