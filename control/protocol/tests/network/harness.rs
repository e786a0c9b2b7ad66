//! Drives machines in virtual time, over links and a backbone that lose, repeat and reorder.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::{AgentConfig, NodeConfig};
use roamcast_protocol::forwarding::{GroupRoute, HostRoute, LANES, NodeRoutes};
use roamcast_protocol::journal;
use roamcast_protocol::node::Node;
use roamcast_protocol::stored::{Key, Record, Snapshot};
use roamcast_protocol::view::View;
use roamcast_protocol::{Action, Event, InterfaceId, Listeners, Now, StateMachine, Time};
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::{Family, Mac, Memberships, PORT, Timestamp, kind};

use crate::bystander::{Bystander, answer_probe};
use crate::topology::{Link, SOURCES, address, in_family, interface_state, link_local, mac};

const WALL_CLOCK_START: u64 = 1_800_000_000;
const LINK_DELAY: Duration = ms(1);
const NODE_PORT: u16 = 4340;
/// One timer may make another due, but not without end.
const MAX_POLLS_AT_ONCE: usize = 3;

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// An index into [`Network::hosts`].
pub type Id = usize;

pub struct Network {
    pub family: Family,
    pub now: Duration,
    pub hosts: Vec<Host>,
    pub faults: Faults,
    /// The sources that send, each a datagram a millisecond to every group.
    pub sending: Vec<IpAddr>,
    /// Changes what is about to be delivered.
    pub rewrite: fn(&mut Event),
    /// All that was sent over the backbone: sender, recipient and content.
    pub datagrams: Vec<(Id, Id, Vec<u8>)>,
    /// All that was sent on links and uplinks, and by whom, once this is `Some`.
    pub frames: Option<Vec<(Id, Frame)>>,
    /// The prefixes that the backbone has no route to.
    pub unrouted: Vec<IpNet>,
    rng: fastrand::Rng,
    /// By arrival and then by order of sending.
    queue: BTreeMap<(Duration, u64), (Id, Event)>,
    sent: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub loss: f64,
    pub repetition: f64,
    /// The most that is added to a message's delay, which reorders them.
    pub jitter: Duration,
}

pub enum Role {
    Agent(Box<AgentConfig>),
    Node(NodeConfig),
    Bystander(Bystander),
}

pub struct Host {
    pub role: Role,
    /// What each interface is plugged into.
    pub ports: Vec<Option<Link>>,
    /// The global addresses of the interfaces that do not have those of the plan.
    pub addresses: BTreeMap<usize, Vec<IpNet>>,
    pub deprecated: Vec<IpAddr>,
    /// Seconds that its wall clock is ahead.
    pub clock_offset: i64,
    /// One way, between it and the middle of the backbone.
    pub distance: Duration,
    /// Whether the multicast tree reaches its uplink.
    pub on_tree: bool,
    /// What a node's sockets have joined.
    pub joined: Memberships,
    pub kernel: Kernel,
    machine: Option<Box<dyn StateMachine>>,
    deadline: Option<Duration>,
    /// The latest of each that its machine has given out.
    pub stored: BTreeMap<Key, Record>,
}

/// What a machine has set up, all of which a crash loses.
#[derive(Default)]
pub struct Kernel {
    pub groups: BTreeMap<IpAddr, GroupRoute>,
    /// The route of the groups that have none of their own.
    pub other_groups: GroupRoute,
    pub hosts: BTreeMap<IpAddr, HostRoute>,
    pub routes: NodeRoutes,
    /// What it has reported on its uplink.
    pub upstream: Memberships,
    /// And when they were last asked for.
    pub counts: BTreeMap<IpAddr, ([u64; LANES], Duration)>,
    /// The packets that a node's sockets have got, and when.
    pub delivered: Vec<(Duration, Box<[u8]>)>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self::of(Family::V4, seed)
    }

    pub fn of(family: Family, seed: u64) -> Self {
        Self {
            family,
            now: Duration::ZERO,
            hosts: Vec::new(),
            faults: Faults::default(),
            sending: SOURCES.map(|source| in_family(family, source)).into(),
            rewrite: |_| {},
            datagrams: Vec::new(),
            frames: None,
            unrouted: Vec::new(),
            rng: fastrand::Rng::with_seed(seed),
            queue: BTreeMap::new(),
            sent: 0,
        }
    }

    pub fn add(&mut self, role: Role, ports: Vec<Option<Link>>) -> Id {
        let (clock_offset, joined, kernel, machine, deadline, stored) = Default::default();
        let host = Host {
            role,
            ports,
            addresses: BTreeMap::new(),
            deprecated: Vec::new(),
            clock_offset,
            distance: ms(2),
            on_tree: true,
            joined,
            kernel,
            machine,
            deadline,
            stored,
        };
        self.hosts.push(host);
        self.restart(self.hosts.len() - 1);
        self.hosts.len() - 1
    }

    pub fn crash(&mut self, id: Id) {
        let host = &mut self.hosts[id];
        (host.machine, host.deadline, host.kernel) = Default::default();
    }

    /// As by SIGTERM.
    pub fn stop(&mut self, id: Id) {
        let now = self.clocks(id);
        self.hosts[id].machine.iter_mut().for_each(|machine| machine.shut_down(now));
        self.poll(id);
        self.crash(id);
    }

    /// With no memory.
    pub fn restart(&mut self, id: Id) {
        self.start(id, Snapshot::default());
    }

    /// With what it has stored, by way of the stored form.
    pub fn resume(&mut self, id: Id) {
        let names = ["a", "b", "c"].map(String::from);
        let entries = self.hosts[id].stored.values().flat_map(journal::entry);
        let contents =
            journal::read(&journal::header(&names, None).into_iter().chain(entries).collect::<Vec<u8>>(), &names)
                .unwrap();
        assert!(contents.damaged.is_empty() && contents.snapshot.records.iter().eq(self.hosts[id].stored.values()));
        self.start(id, contents.snapshot);
    }

    fn start(&mut self, id: Id, snapshot: Snapshot) {
        self.crash(id);
        let (now, seed) = (self.clocks(id), self.rng.u64(..));
        let host = &mut self.hosts[id];
        let mut machine: Box<dyn StateMachine> = match &host.role {
            Role::Agent(config) => Box::new(Agent::new(AgentConfig::clone(config), now, seed)),
            Role::Node(config) => Box::new(Node::new(config.clone(), NODE_PORT, now, seed)),
            Role::Bystander(_) => return self.poll(id),
        };
        for port in 0..host.ports.len() {
            machine.handle(now, Event::Interface(InterfaceId(port), interface_state(self.family, id, host, port)));
        }
        machine.restore(now, snapshot);
        self.replace(id, machine, Vec::new());
    }

    /// With a machine that has asked for this forwarding so far.
    pub fn replace(&mut self, id: Id, machine: Box<dyn StateMachine>, forwarding: Vec<Action>) {
        self.crash(id);
        forwarding.into_iter().for_each(|action| self.perform(id, action));
        self.hosts[id].stored = machine.records().map(|record| (record.key(), record)).collect();
        self.hosts[id].machine = Some(machine);
        self.announce_sockets(id);
    }

    pub fn is_running(&self, id: Id) -> bool {
        self.hosts[id].machine.is_some()
    }

    pub fn view(&self, id: Id) -> Box<dyn View + '_> {
        self.hosts[id].machine.as_ref().expect("the machine is down").view()
    }

    pub fn announce_port(&mut self, id: Id, port: usize) {
        let state = interface_state(self.family, id, &self.hosts[id], port);
        self.deliver(id, Event::Interface(InterfaceId(port), state));
    }

    pub fn announce_sockets(&mut self, id: Id) {
        self.deliver(id, Event::Listeners(Listeners::from([(None, self.hosts[id].joined.clone())])));
    }

    pub fn deliver(&mut self, id: Id, event: Event) {
        let now = self.clocks(id);
        let host = &mut self.hosts[id];
        if let Event::Frame(InterfaceId(port), frame) = &event {
            let answers: Vec<Frame> = match &mut host.role {
                Role::Bystander(bystander) => bystander.receive(self.now, mac(id, 0), frame),
                Role::Agent(_) if host.machine.is_some() => {
                    answer_probe((mac(id, *port), link_local(1)), frame).into_iter().collect()
                }
                _ => Vec::new(),
            };
            answers.iter().for_each(|answer| self.send_frame(id, *port, answer));
        }
        self.hosts[id].machine.iter_mut().for_each(|machine| machine.handle(now, event.clone()));
        self.poll(id);
    }

    /// No timer of the machine runs for this long, and nothing reaches it.
    pub fn suspend(&mut self, id: Id, duration: Duration) {
        let machine = self.hosts[id].machine.take();
        self.hosts[id].deadline = None;
        self.run(duration);
        self.hosts[id].machine = machine;
        self.poll(id);
    }

    pub fn run(&mut self, duration: Duration) {
        self.run_checking(duration, |_| {});
    }

    /// Calls `check` after every step.
    pub fn run_checking(&mut self, duration: Duration, mut check: impl FnMut(&Self)) {
        let end = self.now + duration;
        while self.step(end) {
            check(self);
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) {
        let end = self.now + limit;
        while !done(self) {
            assert!(self.step(end), "it did not happen within {limit:?}");
        }
    }

    /// False if nothing happens before `end`, which is then the time.
    fn step(&mut self, end: Duration) -> bool {
        let timer = self.hosts.iter().enumerate().filter_map(|(id, host)| Some((host.deadline?, id))).min();
        let timer = timer.filter(|(at, _)| *at <= end);
        let horizon = timer.map_or(end, |(at, _)| at);
        if let Some(entry) = self.queue.first_entry().filter(|entry| entry.key().0 <= horizon) {
            let ((at, _), (id, mut event)) = entry.remove_entry();
            self.now = at;
            (self.rewrite)(&mut event);
            if self.is_still_plugged(id, &event) {
                self.deliver(id, event);
            }
            return true;
        }
        self.now = horizon;
        timer.inspect(|(_, id)| self.poll(*id)).is_some()
    }

    fn is_still_plugged(&self, id: Id, event: &Event) -> bool {
        if let (Event::Udp { .. }, Role::Node(_)) = (event, &self.hosts[id].role) {
            return self.hosts[id].ports.iter().any(Option::is_some);
        }
        let (Event::Frame(port, frame), Role::Node(_)) = (event, &self.hosts[id].role) else { return true };
        let link = self.hosts[id].ports[port.0];
        link.is_some() && self.plugged_into(link).any(|(other, port)| mac(other, port) == frame.source)
    }

    fn poll(&mut self, id: Id) {
        let now = self.clocks(id);
        let host = &mut self.hosts[id];
        if let Role::Bystander(bystander) = &mut host.role {
            let frame = bystander.due.is_some_and(|due| due <= self.now).then(|| bystander.send(self.now, mac(id, 0)));
            host.deadline = bystander.due;
            return frame.iter().for_each(|frame| self.send_frame(id, 0, frame));
        }
        for _ in 0..MAX_POLLS_AT_ONCE {
            let host = &mut self.hosts[id];
            let Some(machine) = &mut host.machine else { return };
            let actions = machine.poll(now);
            host.stored.extend(machine.changes().into_iter().map(|record| (record.key(), record)));
            host.deadline = machine.deadline().map(|deadline| deadline.0);
            actions.into_iter().for_each(|action| self.perform(id, action));
            if self.hosts[id].deadline.is_none_or(|deadline| deadline > self.now) {
                return;
            }
        }
        panic!("machine {id} spins at {:?}, with its deadline at {:?}", self.now, self.hosts[id].deadline);
    }

    fn perform(&mut self, id: Id, action: Action) {
        let kernel = &mut self.hosts[id].kernel;
        match action {
            Action::Group(Some(group), route) if route.is_empty() => _ = kernel.groups.remove(&group),
            Action::Group(Some(group), route) => _ = kernel.groups.insert(group, route),
            Action::Host(node, route) if route == HostRoute::default() => _ = kernel.hosts.remove(&node),
            Action::Host(node, route) => _ = kernel.hosts.insert(node, route),
            Action::Frame(port, frame) => self.send_frame(id, port.0, &frame),
            Action::Udp { from, to, data, .. } => {
                let Some(peer) = self.agent_at(to.ip()).or(self.node_at(to.ip()).filter(|_| kind::is_replay(&data)))
                else {
                    return self.route(Packet::udp((from, PORT), (to.ip(), NODE_PORT), data));
                };
                self.datagrams.push((id, peer, data.clone()));
                let delay = self.hosts[id].distance + self.hosts[peer].distance;
                self.transmit(peer, delay, Event::Udp { from: SocketAddr::new(from, PORT), to: to.ip(), data });
            }
            Action::Measure(group) => {
                let counts = self.measure(id, group);
                self.enqueue(id, Duration::ZERO, Event::Traffic(group, counts));
            }
            Action::Routes(routes) => kernel.routes = routes,
            Action::Routed(packet) => self.route(packet),
            Action::Group(None, route) => kernel.other_groups = route,
            Action::SolicitLocalRouter(_) | Action::Packet(..) | Action::Handoff(_) => {}
            Action::Deliver(packet) => kernel.delivered.push((self.now, packet)),
            Action::Source { .. } | Action::FindRoute(_) => unreachable!("no agent here runs PIM"),
        }
    }

    /// To an agent's uplink, or to the node that has the address.
    fn route(&mut self, packet: Packet) {
        let to_agent = self.agent_at(packet.destination).map(|agent| (agent, 0, mac(agent, 0)));
        let to_node =
            self.owner(packet.destination).map(|(node, port, link)| (node, port, mac(link.agent, link.interface.0)));
        if let Some((id, port, router)) = to_agent.or(to_node).filter(|_| self.is_routed(packet.source)) {
            let frame = Frame::parse(&Frame::unicast(router, mac(id, port), packet).emit()).unwrap().unwrap();
            self.transmit(id, self.hosts[id].distance, Event::Frame(InterfaceId(port), frame));
        }
    }

    /// The node with this care-of address, and where it is plugged in.
    pub fn owner(&self, address: IpAddr) -> Option<(Id, usize, Link)> {
        self.hosts.iter().enumerate().find_map(|(id, host)| {
            let formed = host.kernel.routes.addresses.iter().map(|(port, own)| (port.0, *own));
            let given = host.addresses.iter().flat_map(|(port, all)| all.iter().map(|own| (*port, own.addr())));
            let (port, _) = formed.chain(given).find(|(_, own)| *own == address)?;
            Some((id, port, host.ports[port]?))
        })
    }

    pub fn is_routed(&self, address: IpAddr) -> bool {
        !self.unrouted.iter().any(|prefix| prefix.contains(&address))
    }

    /// Whether what is sent to this link-level address gets to the backbone.
    pub fn forwards(&self, link: Option<Link>, router: Mac) -> bool {
        self.plugged_into(link).any(|(id, port)| {
            mac(id, port) == router && !matches!(&self.hosts[id].role, Role::Bystander(other) if !other.forwards())
        })
    }

    fn send_frame(&mut self, id: Id, port: usize, frame: &Frame) {
        let frame = Frame::parse(&frame.emit()).expect("a machine's frame parses").expect("it is a control frame");
        self.frames.iter_mut().for_each(|frames| frames.push((id, frame.clone())));
        let host = &mut self.hosts[id];
        if matches!(host.role, Role::Agent(_)) && InterfaceId(port) == InterfaceId::UPLINK {
            return host.kernel.note_report(frame);
        }
        let link = host.ports[port];
        if let Content::Ip(packet @ Packet { payload: Payload::Mobility(_), .. }) = &frame.content
            && self
                .agent_at(packet.destination)
                .is_some_and(|agent| ![1, 2].map(|port| mac(agent, port)).contains(&frame.destination))
        {
            return if self.forwards(link, frame.destination) {
                self.route(packet.clone())
            };
        }
        let hears = |&(other, port): &(Id, usize)| {
            other != id && (frame.destination.is_group() || frame.destination == mac(other, port))
        };
        for (other, port) in self.plugged_into(self.hosts[id].ports[port]).filter(hears).collect::<Vec<_>>() {
            self.transmit(other, LINK_DELAY, Event::Frame(InterfaceId(port), frame.clone()));
        }
    }

    fn plugged_into(&self, link: Option<Link>) -> impl Iterator<Item = (Id, usize)> {
        self.hosts.iter().enumerate().flat_map(move |(id, host)| {
            let plugged = host.ports.iter().enumerate().filter(move |(_, on)| link.is_some() && **on == link);
            plugged.map(move |(port, _)| (id, port))
        })
    }

    pub fn agent_at(&self, wanted: IpAddr) -> Option<Id> {
        (0..self.hosts.len())
            .find(|id| matches!(self.hosts[*id].role, Role::Agent(_)) && in_family(self.family, address(*id)) == wanted)
    }

    fn node_at(&self, wanted: IpAddr) -> Option<Id> {
        self.hosts.iter().position(|host| matches!(&host.role, Role::Node(node) if node.home_address.addr() == wanted))
    }

    fn transmit(&mut self, to: Id, delay: Duration, event: Event) {
        let Faults { loss, repetition, jitter } = self.faults;
        for _ in 0..1 + usize::from(self.rng.f64() < repetition) {
            if self.rng.f64() >= loss {
                let delay = delay + jitter.mul_f64(self.rng.f64());
                self.enqueue(to, delay, event.clone());
            }
        }
    }

    fn enqueue(&mut self, to: Id, delay: Duration, event: Event) {
        self.sent += 1;
        self.queue.insert((self.now + delay, self.sent), (to, event));
    }

    pub fn clocks(&self, id: Id) -> Now {
        let start = secs(WALL_CLOCK_START.saturating_add_signed(self.hosts[id].clock_offset));
        Now { time: Time(self.now), wall: Timestamp::from_unix(start + self.now) }
    }
}
