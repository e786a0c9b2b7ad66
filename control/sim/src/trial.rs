//! One run of one case: lays out the network, moves the nodes, and takes the measures.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use crate::delivery::{Delay, Origin};
use crate::measure::{Measure, Measures};
use crate::mobility::{MobilityModel, Trajectory};
use crate::network::Network;
use crate::parameters::{Layout, Mobility, Parameters, Placement, Source};
use crate::scenario::Case;
use crate::topology::Topology;

/// The sampling budget: a run takes as many samples as visit about this many LANs and nodes in total.
const LOOKS: u32 = 50_000;
const LEAST_SAMPLES: u32 = 50;
/// How long a stream runs on, beyond an outage, for its last measured datagrams to be replayed.
const RUN_OUT: Duration = Duration::from_secs(15);

/// Sums over the samples.
#[derive(Default)]
struct Sums {
    away: usize,
    copies: usize,
    on_tree: usize,
    /// Copies that reach LANs which take visitors.
    arrivals: usize,
    /// Copies that reach the home LANs.
    home_arrivals: usize,
    served: usize,
    delay: Duration,
    tunnel_delay: Duration,
    shortest: Duration,
}

pub(crate) fn run(case: &Case, seed: u64, run: u32) -> Measures {
    let parameters = &case.parameters;
    let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ u64::from(run));
    let topology = match parameters.layout {
        Layout::Plane => Topology::plane(parameters.lans as usize, parameters.delay, &mut rng),
        Layout::Mesh => Topology::mesh(parameters.lans as usize, parameters.delay),
    };
    let source = rng.usize(..topology.lans());
    let lans = order_lans(parameters, &topology, &mut rng);
    let (homes, others) = lans.split_at(parameters.homes as usize);
    let home_lans = homes.to_vec();
    let homes: Vec<usize> = homes.iter().flat_map(|home| vec![*home; parameters.nodes_per_home as usize]).collect();
    let mut open = if parameters.visit_homes { lans.clone() } else { others.to_vec() };
    open.sort_unstable();

    let mut network = Network::new(topology, case.settings.clone(), &homes, rng.u64(..));
    lans[..parameters.tree as usize].iter().for_each(|lan| network.add_fixed_member(*lan));
    let mut moves = Moves::new(&mut network, parameters, &open, &homes, &mut rng);
    if case.has_stream() {
        network.start_stream(source);
    }
    moves.run_until(&mut network, parameters.warm_up);
    let first_datagram = network.stream.as_ref().map(|stream| stream.sent);
    let before = counters(&network, &moves, &home_lans);
    let mut sums = Sums::default();
    let samples = (LOOKS / (parameters.lans + parameters.nodes())).max(LEAST_SAMPLES);
    for sample in 0..samples {
        // Each sample falls at random within its share of the time, so that it cannot keep step with a timer.
        let share = (f64::from(sample) + rng.f64()) / f64::from(samples);
        moves.run_until(&mut network, parameters.warm_up + parameters.duration.mul_f64(share));
        let origin = match parameters.source {
            Source::Fixed => Origin::fixed(source),
            Source::Mobile => network.origin_at_node(rng.usize(..homes.len())),
        };
        sums.add(&network, origin, &open, &home_lans);
    }
    moves.run_until(&mut network, parameters.warm_up + parameters.duration);

    let after = counters(&network, &moves, &home_lans);
    let measured = first_datagram.zip(network.stream.as_ref()).map(|(first, stream)| first..stream.sent);
    let streamed = measured.map(|numbers| run_out(&mut network, &mut moves, numbers));
    let [moves, handoffs, joins, wasted_joins, messages, visited_joins, home_joins] =
        std::array::from_fn(|index| (after[index] - before[index]) as f64);
    let mean = |sum: usize| sum as f64 / f64::from(samples);
    let cost = |arrivals: usize, joins: f64, lans: usize| {
        let tree_changes = f64::from(parameters.tree_change_cost) * joins / parameters.duration.as_secs_f64();
        (parameters.rate * mean(arrivals) + tree_changes) / lans as f64
    };
    let mean_ms = |sum: Duration| 1000.0 * sum.as_secs_f64() / sums.served as f64;
    std::array::from_fn(|index| match Measure::NAMES[index].1 {
        Measure::NodesAway => mean(sums.away),
        Measure::TunnelCopies => mean(sums.copies),
        Measure::LansOnTree => mean(sums.on_tree),
        Measure::PathStretch if sums.shortest.is_zero() => f64::NAN,
        Measure::PathStretch => sums.delay.div_duration_f64(sums.shortest),
        Measure::DelayMs => mean_ms(sums.delay),
        Measure::TreeDelayMs => mean_ms(sums.delay - sums.tunnel_delay),
        Measure::TunnelDelayMs => mean_ms(sums.tunnel_delay),
        Measure::MissedPercent => {
            100.0 * (1.0 - streamed.as_ref().map_or(mean(sums.served) / homes.len() as f64, |own| own.received_share))
        }
        Measure::CatchUpMs => streamed.as_ref().map_or(f64::NAN, |streamed| streamed.catch_up_ms),
        Measure::Moves => moves,
        Measure::FeedHandoffs => handoffs,
        Measure::Joins => joins,
        Measure::WastedJoins => wasted_joins,
        Measure::ControlMessages => messages,
        Measure::MessageCost => cost(sums.arrivals, visited_joins, open.len()),
        Measure::HomeMessageCost => cost(sums.home_arrivals, home_joins, home_lans.len()),
    })
}

/// What the nodes' sockets have got of a stream.
struct Streamed {
    received_share: f64,
    catch_up_ms: f64,
}

/// Lets the replays that are under way end, and judges the datagrams with these numbers.
fn run_out(network: &mut Network, moves: &mut Moves<'_>, numbers: Range<u64>) -> Streamed {
    let period = moves.parameters.warm_up..network.now;
    moves.run_until(network, period.end + moves.parameters.outage + RUN_OUT);
    let receptions = || network.nodes.iter().map(|node| &node.reception);
    let received: usize = receptions().map(|reception| reception.received.range(numbers.clone()).count()).sum();
    let waits = receptions().flat_map(|reception| &reception.waits).filter(|(ended, _)| period.contains(ended));
    let waits: Vec<Duration> = waits.map(|(_, wait)| *wait).collect();
    Streamed {
        received_share: received as f64 / (numbers.count() * network.nodes.len()) as f64,
        catch_up_ms: 1000.0 * waits.iter().sum::<Duration>().as_secs_f64() / waits.len() as f64,
    }
}

/// The first LANs are the homes, and have the fixed members.
fn order_lans(parameters: &Parameters, topology: &Topology, rng: &mut Rng) -> Vec<usize> {
    let mut lans: Vec<usize> = (0..topology.lans()).collect();
    rng.shuffle(&mut lans);
    if parameters.placement == Placement::Dense {
        let centre = lans[0];
        lans.sort_by(|a, b| topology.cells_between(centre, *a).total_cmp(&topology.cells_between(centre, *b)));
    }
    lans
}

fn counters(network: &Network, moves: &Moves<'_>, homes: &[usize]) -> [u64; 7] {
    let joins = network.lans.iter().map(|lan| lan.joins).sum();
    let wasted_joins = network.lans.iter().map(|lan| lan.wasted_joins).sum();
    let joins_of = |lans: &[usize]| lans.iter().map(|lan| network.lans[*lan].joins).sum();
    [moves.count, network.feed_handoffs(), joins, wasted_joins, network.messages, joins_of(moves.open), joins_of(homes)]
}

impl Sums {
    /// Adds one sample. `open` must be sorted.
    fn add(&mut self, network: &Network, origin: Origin, open: &[usize], homes: &[usize]) {
        let is_open = |lan: &usize| open.binary_search(lan).is_ok();
        for lan in (0..network.lans.len()).filter(|lan| network.is_on_tree(*lan)) {
            self.on_tree += 1;
            self.copies += network.tunnels_to(lan).count();
            self.arrivals += network.tunnels_to(lan).chain([lan]).filter(is_open).count();
            self.home_arrivals += network.tunnels_to(lan).chain([lan]).filter(|lan| homes.contains(lan)).count();
        }
        let on_links: Vec<Option<Delay>> =
            (0..network.lans.len()).map(|lan| network.delay_to_link(origin, lan)).collect();
        for (index, node) in network.nodes.iter().enumerate() {
            let Some(lan) = node.lan else { continue };
            self.away += usize::from(lan != node.home);
            if let Some(delay) = on_links[lan].or_else(|| network.delay_to_node(origin, index)) {
                self.served += 1;
                self.delay += delay.total();
                self.tunnel_delay += delay.in_tunnels;
                self.shortest += network.topology.delay(origin.lan, lan);
            }
        }
    }
}

/// All nodes' walks.
struct Moves<'a> {
    parameters: &'a Parameters,
    open: &'a [usize],
    trajectories: Vec<Trajectory>,
    /// When each node goes to its trajectory's LAN.
    due: BinaryHeap<Reverse<(Duration, usize)>>,
    count: u64,
}

impl<'a> Moves<'a> {
    fn new(
        network: &mut Network,
        parameters: &'a Parameters,
        open: &'a [usize],
        homes: &[usize],
        rng: &mut Rng,
    ) -> Self {
        let model = MobilityModel { parameters, topology: &network.topology, open };
        let trajectories = homes.iter().map(|home| Trajectory::new(&model, *home, rng.fork())).collect();
        let due = (0..homes.len()).map(|node| Reverse((Duration::ZERO, node))).collect();
        Self { parameters, open, trajectories, due, count: 0 }
    }

    fn run_until(&mut self, network: &mut Network, end: Duration) {
        while let Some(mut next) = self.due.peek_mut().filter(|next| next.0.0 <= end) {
            let Reverse((at, node)) = *next;
            network.run_until(at);
            let trajectory = &mut self.trajectories[node];
            if network.nodes[node].lan.is_some_and(|lan| lan != trajectory.lan) && !self.parameters.outage.is_zero() {
                network.unplug(node);
                *next = Reverse((at + self.parameters.outage, node));
                continue;
            }
            if network.nodes[node].lan != Some(trajectory.lan) {
                self.count += 1;
                network.move_node(node, trajectory.lan);
            }
            let model = MobilityModel { parameters: self.parameters, topology: &network.topology, open: self.open };
            *next = Reverse((at.saturating_add(trajectory.advance(&model)), node));
            if self.parameters.mobility == Mobility::Waypoint && network.settings.prediction.speed_threshold.is_some() {
                network.tell_speed(node, trajectory.speed);
            }
        }
        network.run_until(end);
    }
}
