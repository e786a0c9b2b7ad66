//! Drives the state machines in virtual time. Each LAN has one agent, below a tree that takes a while to graft.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::{AgentConfig, LinkRoles, NodeConfig, PredictionConfig, Selection};
use roamcast_protocol::forwarding::{Feed, GroupRoute, LANES};
use roamcast_protocol::node::Node;
use roamcast_protocol::{Action, Event, InterfaceId, InterfaceState, Listeners, Now, StateMachine, Time};
use roamcast_wire::auth::{Algorithm, Security};
use roamcast_wire::kind;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, Record, RecordKind};
use roamcast_wire::{Memberships, PORT, SourceFilter, Timestamp};

use crate::addresses::{self, AGENTS, GROUP};
use crate::stream::{Reception, Stream};
use crate::topology::Topology;

pub(crate) const LINK: InterfaceId = InterfaceId(1);
const LINK_DELAY: Duration = Duration::from_micros(500);
/// The bytes of a message between agents that has no records.
const BARE_MESSAGE: usize = 68;
const NODE_PORT: u16 = 4340;
const WALL_CLOCK_START: Duration = Duration::from_secs(1_800_000_000);
/// These timers are long: no message is lost, no agent fails and moves are seen at once, so they would only cost time.
const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(1800);
const LIFETIME: u16 = 1800;
const PEER_TIMEOUT: Duration = Duration::from_secs(20);

/// What all agents and nodes of a network have in common.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The template for every agent. Its addresses, links and keys are replaced.
    pub agent: AgentConfig,
    pub join_tree: Option<bool>,
    pub prediction: PredictionConfig,
    pub replay: Option<Duration>,
    pub graft_delay: Duration,
    /// Datagrams a second.
    pub rate: f64,
}

pub struct Network {
    pub(crate) now: Duration,
    pub(crate) topology: Topology,
    pub(crate) settings: Settings,
    pub(crate) lans: Vec<Lan>,
    pub(crate) nodes: Vec<Mobile>,
    /// The messages between agents, without hellos and acknowledgements.
    pub(crate) messages: u64,
    pub(crate) stream: Option<Stream>,
    /// Each node's index, by its home address.
    node_indices: BTreeMap<IpAddr, usize>,
    /// The agents, and then the nodes.
    hosts: Vec<Host>,
    queue: BinaryHeap<Scheduled>,
    scheduled: u64,
}

#[derive(Default)]
pub(crate) struct Lan {
    pub route: GroupRoute,
    /// The home addresses that its agent delivers to.
    pub visitors: BTreeSet<IpAddr>,
    /// When its agent joined the tree, and whether a node was there.
    pub joined: Option<(Duration, bool)>,
    pub joins: u64,
    /// Joins that were undone, or whose nodes were gone, before the graft was complete.
    pub wasted_joins: u64,
    /// The datagrams that each lane has brought, up to when it was last asked.
    pub counts: ([f64; LANES], Duration),
    nodes: BTreeSet<usize>,
    has_fixed_member: bool,
}

pub(crate) struct Mobile {
    pub home: usize,
    pub home_address: Ipv4Net,
    pub lan: Option<usize>,
    pub reception: Reception,
}

struct Host {
    machine: Box<dyn StateMachine>,
    /// The earliest alarm in the queue that counts.
    alarm: Option<Duration>,
}

struct Scheduled {
    /// When the event is due, and the order of scheduling, which keeps messages in order.
    at: (Duration, u64),
    host: usize,
    what: What,
}

pub(crate) enum What {
    Alarm,
    /// The tree reaches the agent, unless it has left since.
    Graft,
    Event(Box<Event>),
    /// A message reaches a node, if it is still on this LAN.
    Message {
        event: Box<Event>,
        lan: usize,
    },
    /// The source sends its next datagram.
    Send,
    /// A datagram reaches the agent of this LAN, or a node if it is still there.
    Datagram {
        number: u64,
        lan: usize,
    },
}

impl Network {
    /// `homes` has an entry for each node. No node is on any LAN yet.
    pub fn new(topology: Topology, settings: Settings, homes: &[usize], seed: u64) -> Self {
        let mut configs = vec![settings.agent.clone(); topology.lans()];
        let mut nodes = Vec::new();
        for &home in homes {
            let home_address = addresses::node(home, configs[home].nodes.len());
            configs[home].nodes.insert(home_address.addr().into(), key().into());
            nodes.push(Mobile { home, home_address, lan: None, reception: Reception::default() });
        }

        let mut rng = fastrand::Rng::with_seed(seed);
        let start = clocks(Duration::ZERO);
        let mut machines: Vec<Box<dyn StateMachine>> = Vec::new();
        for (lan, mut config) in configs.into_iter().enumerate() {
            config.address = addresses::agent(lan).into();
            config.links = vec![LinkRoles { home: true, foreign: true }];
            config.advertisement_interval = ADVERTISEMENT_INTERVAL;
            config.max_lifetime = LIFETIME;
            config.limits.visitors = usize::MAX;
            config.limits.pending = usize::MAX;
            config.limits.peers = usize::MAX;
            // Hellos are made rare, unless they are needed to measure round trips.
            if config.mom.selection != Selection::RoundTrip {
                config.peer_timeout = PEER_TIMEOUT;
            }
            config.peers.insert(AGENTS.into(), key().into());
            machines.push(Box::new(Agent::new(config, start, rng.u64(..))));
        }
        for Mobile { home, home_address, .. } in &nodes {
            let mut config = NodeConfig::new((*home_address).into(), addresses::agent(*home).into(), key());
            config.lifetime = LIFETIME;
            config.join_tree = settings.join_tree;
            config.prediction = settings.prediction;
            config.replay = settings.replay;
            config.max_skew = settings.agent.max_skew;
            machines.push(Box::new(Node::new(config, NODE_PORT, start, rng.u64(..))));
        }

        let lans = std::iter::repeat_with(Lan::default).take(topology.lans()).collect();
        let hosts = machines.into_iter().map(|machine| Host { machine, alarm: None }).collect();
        let node_indices =
            nodes.iter().zip(0..).map(|(node, index)| (node.home_address.addr().into(), index)).collect();
        let (now, messages, stream, queue, scheduled) = Default::default();
        let mut network =
            Self { now, topology, settings, lans, nodes, messages, stream, node_indices, hosts, queue, scheduled };
        for lan in 0..network.lans.len() {
            let uplink = Ipv4Net::new_assert(addresses::agent(lan), AGENTS.prefix_len());
            network.deliver(lan, Event::Interface(InterfaceId::UPLINK, Some(interface(lan, Some(uplink)))));
            network.deliver(lan, Event::Interface(LINK, Some(interface(lan, Some(addresses::router(lan))))));
        }
        for host in network.lans.len()..network.hosts.len() {
            let groups = Memberships::from([(GROUP, SourceFilter::ANY)]);
            network.deliver(host, Event::Listeners(Listeners::from([(None, groups)])));
        }
        network
    }

    /// Gives a LAN a member that never moves, and so keeps it on the tree.
    pub fn add_fixed_member(&mut self, lan: usize) {
        self.lans[lan].has_fixed_member = true;
        self.report_fixed_member(lan);
    }

    /// The node's link comes up on a LAN. Any that it has goes down in the same instant.
    pub fn move_node(&mut self, node: usize, lan: usize) {
        let host = self.leave_lan(node);
        self.nodes[node].lan = Some(lan);
        self.nodes[node].reception.link_up = Some(self.now);
        self.lans[lan].nodes.insert(host);
        self.deliver(host, Event::Interface(InterfaceId(0), Some(interface(host, None))));
    }

    pub(crate) fn unplug(&mut self, node: usize) {
        let host = self.leave_lan(node);
        self.poll(host);
        self.set_alarm(host);
    }

    /// Returns the node's host.
    fn leave_lan(&mut self, node: usize) -> usize {
        let host = self.lans.len() + node;
        if let Some(old) = self.nodes[node].lan.take() {
            self.lans[old].nodes.remove(&host);
        }
        self.hosts[host].machine.handle(clocks(self.now), Event::Interface(InterfaceId(0), None));
        host
    }

    /// Gives a node its speed in cells a second, as its GPS receiver would.
    pub(crate) fn tell_speed(&mut self, node: usize, speed: f64) {
        self.deliver(self.lans.len() + node, Event::Speed(Some(speed)));
    }

    pub fn run_until(&mut self, end: Duration) {
        while let Some(Scheduled { at: (at, _), host, what }) =
            self.queue.peek_mut().filter(|next| next.at.0 <= end).map(std::collections::binary_heap::PeekMut::pop)
        {
            self.now = at;
            match what {
                What::Event(event) if self.is_still_on_link(host, &event) => self.deliver(host, *event),
                What::Alarm if self.hosts[host].alarm.take_if(|alarm| *alarm == at).is_some() => {
                    // The deadline may have moved on since.
                    if self.hosts[host].machine.deadline().is_some_and(|deadline| deadline.0 <= at) {
                        self.poll(host);
                    }
                    self.set_alarm(host);
                }
                What::Graft => {
                    let lan = &mut self.lans[host];
                    let was_for_nodes = lan.joined == Some((at - self.settings.graft_delay, true));
                    lan.wasted_joins += u64::from(was_for_nodes && lan.nodes.is_empty());
                }
                What::Message { event, lan } if self.nodes[host - self.lans.len()].lan == Some(lan) => {
                    self.deliver(host, *event)
                }
                What::Send => self.send_datagram(),
                What::Datagram { number, lan } => self.receive_datagram(host, number, lan),
                What::Event(_) | What::Message { .. } | What::Alarm => {}
            }
        }
        self.now = end;
    }

    pub(crate) fn feed_handoffs(&self) -> u64 {
        self.hosts[..self.lans.len()].iter().map(|host| host.machine.view().stats().feed_handoffs).sum()
    }

    fn is_still_on_link(&self, host: usize, event: &Event) -> bool {
        let (Event::Frame(_, frame), Some(node)) = (event, host.checked_sub(self.lans.len())) else { return true };
        self.nodes[node].lan == Some(addresses::host_of_mac(frame.source))
    }

    pub(crate) fn deliver(&mut self, host: usize, event: Event) {
        self.hosts[host].machine.handle(clocks(self.now), event);
        self.poll(host);
        self.set_alarm(host);
    }

    /// Polls a host. Like the daemon, this answers a measurement at once and polls again.
    fn poll(&mut self, host: usize) {
        let now = clocks(self.now);
        let mut is_measured = false;
        for action in self.hosts[host].machine.poll(now) {
            match action {
                Action::Group(Some(GROUP), route) if host < self.lans.len() => self.set_route(host, route),
                Action::Host(node, route) if host < self.lans.len() => {
                    let visitors = &mut self.lans[host].visitors;
                    _ = if route.visit.is_some() { visitors.insert(node) } else { visitors.remove(&node) };
                }
                Action::Frame(interface, frame) => self.send_frame(host, interface, frame),
                Action::Udp { from, to, data, .. } => self.send_udp(host, from, to.ip(), data),
                Action::Group(Some(GROUP), route) => {
                    // News of a move comes at once here, so the live stream is always on the attachment's own feed.
                    let attached = route.iter().filter(|feed_route| matches!(feed_route.feed, Feed::Attachment { .. }));
                    let recording = attached.map(|feed_route| feed_route.recording).min();
                    self.nodes[host - self.lans.len()].reception.recording = recording.unwrap_or_default();
                }
                Action::Routes(routes) => {
                    let index = routes.attachments.iter().position(Option::is_some).unwrap_or_default();
                    self.nodes[host - self.lans.len()].reception.lane = 2 * index as u8;
                }
                Action::Deliver(packet) => self.receive_replayed(host - self.lans.len(), &packet),
                Action::Measure(_) => is_measured = true,
                _ => {}
            }
        }
        if is_measured {
            // A node watches for a home agent that fails, which none does here.
            let counts = if host < self.lans.len() { self.count(host) } else { flowing_on_links(self.now) };
            self.hosts[host].machine.handle(now, Event::Traffic(GROUP, counts));
            self.poll(host);
        }
    }

    /// Agents send to each other. A node and its home agent send to each other by way of the node's LAN.
    fn send_udp(&mut self, host: usize, from: IpAddr, to: IpAddr, data: Vec<u8>) {
        let is_bare = data.first() == Some(&kind::EXPERIMENTAL) && data.len() <= BARE_MESSAGE;
        let event = Box::new(Event::Udp { from: SocketAddr::new(from, PORT), to, data });
        let sender = host.checked_sub(self.lans.len()).map(|node| self.nodes[node].lan);
        match (sender, self.node_indices.get(&to).copied(), addresses::lan_of_agent(to)) {
            (None, Some(node), _) => {
                let Some(lan) = self.nodes[node].lan else { return };
                let delay = self.topology.delay(host, lan) + LINK_DELAY;
                self.schedule(delay, self.lans.len() + node, What::Message { event, lan });
            }
            (None, None, Some(peer)) => {
                self.messages += u64::from(!is_bare);
                self.schedule(self.topology.delay(host, peer), peer, What::Event(event));
            }
            (Some(Some(lan)), _, Some(home)) => {
                self.schedule(LINK_DELAY + self.topology.delay(lan, home), home, What::Event(event))
            }
            _ => {}
        }
    }

    fn set_alarm(&mut self, host: usize) {
        let Host { machine, alarm } = &mut self.hosts[host];
        let Some(Time(deadline)) = machine.deadline() else { return };
        let deadline = deadline.max(self.now);
        if alarm.is_none_or(|alarm| deadline < alarm) {
            *alarm = Some(deadline);
            self.schedule(deadline - self.now, host, What::Alarm);
        }
    }

    fn set_route(&mut self, lan: usize, route: GroupRoute) {
        self.count(lan);
        self.lans[lan].route = route;
    }

    /// A node's frames reach its agent alone, as through an access point.
    fn send_frame(&mut self, host: usize, interface: InterfaceId, frame: Frame) {
        let Content::Ip(Packet { payload, .. }) = &frame.content else { return };
        if let Some(node) = host.checked_sub(self.lans.len()) {
            // A visitor's reports are for snooping switches, of which there are none.
            let is_heard = |lan: &usize| *lan == self.nodes[node].home || !matches!(payload, Payload::Membership(_));
            if let Some(lan) = self.nodes[node].lan.filter(is_heard) {
                self.carry(lan, LINK, frame);
            }
            return;
        }
        match payload {
            Payload::Membership(Message::Report(records)) if interface == InterfaceId::UPLINK => {
                return records.iter().for_each(|record| self.hear_report(host, record));
            }
            Payload::Membership(Message::Query(_)) => self.report_fixed_member(host),
            _ => {}
        }
        if !frame.destination.is_group() {
            return self.carry(addresses::host_of_mac(frame.destination), InterfaceId(0), frame);
        }
        self.lans[host].nodes.clone().into_iter().for_each(|node| self.carry(node, InterfaceId(0), frame.clone()));
    }

    /// Applies an agent's upstream report to the tree, which prunes at once.
    fn hear_report(&mut self, agent: usize, record: &Record) {
        let joins = matches!(record.kind, RecordKind::IsExclude | RecordKind::ToExclude);
        if joins == self.lans[agent].joined.is_some() {
            return;
        }
        self.count(agent);
        let is_grafted = self.is_on_tree(agent);
        let lan = &mut self.lans[agent];
        lan.joined = joins.then_some((self.now, !lan.nodes.is_empty()));
        if joins {
            lan.joins += 1;
            self.schedule(self.settings.graft_delay, agent, What::Graft);
        } else {
            lan.wasted_joins += u64::from(!is_grafted);
        }
    }

    fn report_fixed_member(&mut self, lan: usize) {
        if self.lans[lan].has_fixed_member {
            let record = Record { kind: RecordKind::IsExclude, group: GROUP, sources: BTreeSet::new() };
            let report = Packet::membership(addresses::fixed_member(lan).into(), Message::Report(vec![record]));
            self.carry(lan, LINK, Frame::multicast(addresses::mac(self.hosts.len()), report));
        }
    }

    fn carry(&mut self, to: usize, interface: InterfaceId, frame: Frame) {
        self.schedule(LINK_DELAY, to, What::Event(Event::Frame(interface, frame).into()));
    }

    pub(crate) fn schedule(&mut self, delay: Duration, host: usize, what: What) {
        self.scheduled += 1;
        self.queue.push(Scheduled { at: (self.now.saturating_add(delay), self.scheduled), host, what });
    }
}

fn interface(host: usize, address: Option<Ipv4Net>) -> InterfaceState {
    InterfaceState {
        mac: addresses::mac(host),
        addresses: address.into_iter().map(IpNet::V4).collect(),
        ..InterfaceState::default()
    }
}

fn key() -> Security {
    Security { spi: 256, algorithm: Algorithm::HmacSha256, key: vec![0; 16].into() }
}

fn clocks(now: Duration) -> Now {
    Now { time: Time(now), wall: Timestamp::from_unix(WALL_CLOCK_START + now) }
}

/// The order is reversed, so that the heap yields the earliest event first.
impl Ord for Scheduled {
    fn cmp(&self, other: &Self) -> Ordering {
        other.at.cmp(&self.at)
    }
}

impl PartialOrd for Scheduled {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scheduled {
    fn eq(&self, other: &Self) -> bool {
        self.at == other.at
    }
}

impl Eq for Scheduled {}

/// The counts of a node whose links bring the stream without a pause.
fn flowing_on_links(now: Duration) -> [u64; LANES] {
    let count = now.as_micros() as u64;
    [count, 0, count, 0]
}

#[cfg(test)]
mod tests {
    use roamcast_wire::peer;

    use super::*;

    #[test]
    fn an_acknowledgement_is_a_bare_message() {
        let (agent, time) = (addresses::agent(0).into(), Timestamp(1));
        let message = peer::Message { from: agent, to: agent, incarnation: time, id: time, body: peer::Body::Ack };
        assert_eq!(message.emit(&key()).len(), BARE_MESSAGE);
    }
}
