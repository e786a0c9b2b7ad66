//! `roamcast demo`: five nodes roam among five agents under a live stream.

mod itinerary;
mod results;

use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use roamcast_wire::Family;
use serde::Serialize;

pub use self::itinerary::RATE;
use self::itinerary::{AGENT_KEYS, AGENTS, NODE_KEYS, NODES, STEPS, Step};
use self::results::{Move, RoamingNode};
pub use self::results::{NodeResult, Place, Timeline};
use crate::capture::Capture;
use crate::site::{Agent, Node, Site};
use crate::traffic::{Receiver, Stream};
use crate::upstream::SlowUpstream;

pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 1, 1, 1), 5001);

pub struct Options<'a> {
    pub binary: &'a Path,
    pub strategy: &'a str,
    pub family: Family,
    /// The agents' `dataplane.mode`.
    pub mode: &'static str,
    /// How long the tree takes to reach an agent that joins it.
    pub graft_delay: Duration,
    pub outage: Option<Outage>,
    /// Where to save every frame of the run.
    pub capture: Option<&'a Path>,
}

/// Each move takes a while, and each node has a twin with replay that moves with it.
#[derive(Clone, Copy)]
pub struct Outage {
    pub length: Duration,
    pub replay: Duration,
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

/// Runs the itinerary, telling `narrate` of each step.
pub fn run(options: &Options<'_>, mut narrate: impl FnMut(&str)) -> Result<(Vec<NodeResult>, Totals)> {
    let site = Site::new(options.binary, options.mode, options.family)?;
    let keys = format!("strategy = \"{}\"\n{AGENT_KEYS}", options.strategy);
    let agents: Vec<Agent> = (1..).take(AGENTS.len()).map(|number| site.agent(number, &keys)).collect::<Result<_>>()?;
    let slowed = agents.iter().filter(|_| !options.graft_delay.is_zero());
    let upstreams = slowed.map(|agent| SlowUpstream::insert(&site, &agent.router, options.graft_delay));
    let upstreams = upstreams.collect::<Result<Vec<SlowUpstream>>>()?;
    let replays: Vec<Duration> = [Duration::ZERO].into_iter().chain(options.outage.map(|own| own.replay)).collect();
    let plan: Vec<(usize, Duration)> =
        replays.iter().flat_map(|replay| (0..NODES.len()).map(|index| (index, *replay))).collect();
    let start = |(number, (index, replay)): (u8, &(usize, Duration))| {
        let keys = format!("replay = \"{}ms\"\n{NODE_KEYS}", replay.as_millis());
        site.node(agents[NODES[*index].1].router.number, number, 1, &keys)
    };
    let nodes = (10..).zip(&plan).map(start).collect::<Result<Vec<Node>>>()?;
    let capture = options.capture.map(|_| Capture::start(&site.lab, None)).transpose()?;
    let mut roamers = Vec::new();
    for (node, (index, replay)) in nodes.into_iter().zip(plan) {
        let (letter, home) = NODES[index];
        site.lab.receive_on_one_cpu(&node.host, "wlan0")?;
        node.move_to(&agents[home])?;
        let name = if replay.is_zero() { letter.to_owned() } else { format!("{letter}+") };
        let receiver = Receiver::open(&node.host, GROUP)?;
        roamers.push(RoamingNode { name, node, receiver, index, home, replay, moves: Vec::new() });
    }
    roamers.sort_by_key(|roamer| roamer.index);
    let stream = Stream::with_bursts(&site.source, GROUP, RATE)?;
    roamers.iter().try_for_each(|roamer| roamer.receiver.follow(&stream).map(drop))?;

    let first = stream.sent();
    for (step, pause_ms, remark) in STEPS {
        narrate(&format!("{:5.1} s  {step}{remark}", f64::from(stream.sent() - first) / f64::from(RATE)));
        match step {
            Step::Move(node, to) => {
                let first = stream.sent();
                if let Some(outage) = options.outage {
                    roamers.iter().filter(|own| own.index == node).try_for_each(|own| own.node.ports[0].unplug())?;
                    std::thread::sleep(outage.length);
                }
                for roamer in roamers.iter_mut().filter(|own| own.index == node) {
                    let link_up = roamer.node.ports[0].plug(&agents[to].router.link)?;
                    roamer.moves.push(Move { outage: first..stream.sent(), link_up, to });
                }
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
    let results = roamers.iter().map(|roamer| roamer.result(first..last));
    Ok((results.collect::<Result<_>>()?, totals(&agents, &roamers)?))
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
