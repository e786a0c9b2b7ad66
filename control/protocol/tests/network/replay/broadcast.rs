//! Sends a group's datagrams one by one through the routes that the machines have installed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use roamcast_protocol::config::AgentConfig;
use roamcast_protocol::forwarding::{Feed, Recording};
use roamcast_protocol::{Datagram, Event, Recorded, ReplayStats, Time};
use roamcast_wire::link::Packet;
use roamcast_wire::{Family, SourceFilter, ip};

use crate::harness::{Id, Network, Role, ms, secs};
use crate::topology::{GROUP, Link, SOURCES, in_family, mac};

pub const REPLAY: Duration = secs(1);

/// The payload of the datagram that is sent in a millisecond, if one is.
pub type Content = fn(usize) -> Option<Vec<u8>>;

pub struct Broadcast {
    pub network: Network,
    /// Each flow's source and group.
    pub flows: Vec<(IpAddr, IpAddr)>,
    pub content: Content,
    /// By how many milliseconds a flow reaches an agent, and its links, late.
    pub lags: BTreeMap<(Id, usize), usize>,
    pub tick: usize,
    /// What each node's dataplane has seen of each flow, and so would take for a duplicate.
    seen: BTreeSet<(Id, usize, usize)>,
}

/// A number, in a datagram of full size.
pub fn numbered(tick: usize) -> Option<Vec<u8>> {
    Some([&tick.to_be_bytes()[..], &[0; 1444]].concat())
}

impl Broadcast {
    pub fn new(family: Family, seed: u64) -> Self {
        let flows = vec![(in_family(family, SOURCES[0]), in_family(family, GROUP))];
        let (lags, tick, seen) = Default::default();
        Self { network: Network::of(family, seed), flows, content: numbered, lags, tick, seen }
    }

    pub fn with_agents<const N: usize>(&mut self, configure: impl Fn(&mut AgentConfig)) -> [Id; N] {
        std::array::from_fn(|_| self.agent(&configure))
    }

    /// A member of every flow's group that has received for a second.
    pub fn member(&mut self, home: Id, link: Link, replay: Option<Duration>) -> Id {
        let node = self.node(home, |config| config.replay = replay);
        self.flows.clone().into_iter().for_each(|(_, group)| self.listen(node, group, SourceFilter::ANY));
        self.move_to(node, link);
        self.send(secs(1));
        node
    }

    /// Returns when the link came up.
    pub fn outage(&mut self, node: Id, length: Duration, next: Link) -> Duration {
        self.plug(node, 0, None);
        self.send(length);
        self.move_to(node, next);
        self.now
    }

    pub fn send(&mut self, duration: Duration) {
        for _ in 0..duration.as_millis() {
            self.tick += 1;
            for (id, flow) in (0..self.hosts.len())
                .flat_map(|id| (0..self.flows.len()).map(move |flow| (id, flow)))
                .collect::<Vec<_>>()
            {
                match self.hosts[id].role {
                    Role::Agent(_) => self.reach_agent(id, flow),
                    _ => self.reach_node(id, flow),
                }
            }
            self.run(ms(1));
        }
    }

    fn reach_agent(&mut self, agent: Id, flow: usize) {
        let (source, group) = self.flows[flow];
        let mut recording = self.feed_routes(agent, group).iter().filter(|own| own.recording == Recording::Copy);
        if recording.any(|own| self.brings(agent, own.feed, group, source))
            && let Some(packet) = self.packet(flow, self.tick_at(agent, flow))
        {
            self.record(agent, 0, false, packet);
        }
    }

    fn reach_node(&mut self, node: Id, flow: usize) {
        let (source, group) = self.flows[flow];
        let Some(link) = self.hosts[node].ports[0].filter(|_| self.receives(node, group, source)) else { return };
        let tick = self.tick_at(link.agent, flow);
        let Some(packet) = self.packet(flow, tick).filter(|_| self.seen.insert((node, flow, tick))) else { return };
        let router = mac(link.agent, link.interface.0);
        let attachments = self.hosts[node].kernel.routes.attachments;
        let own =
            attachments.iter().position(|own| own.is_some_and(|(_, known)| known.is_none_or(|known| known == router)));
        let index = own.or(attachments.iter().position(Option::is_none)).unwrap() as u8;
        let feed = Feed::Attachment { index, home_side: false };
        let recording = self.feed_routes(node, group).iter().find(|own| own.feed == feed).unwrap().recording;
        if recording != Recording::Divert {
            self.network.hosts[node].kernel.delivered.push((self.network.now, packet.clone()));
        }
        if recording != Recording::Off {
            self.record(node, 2 * index, recording == Recording::Divert, packet);
        }
    }

    pub fn record(&mut self, id: Id, lane: u8, is_diverted: bool, packet: Box<[u8]>) {
        let datagram = Datagram::new(Time(self.now), packet).unwrap();
        self.deliver(id, Event::Recorded(vec![Recorded { datagram, lane, is_diverted }]));
    }

    fn tick_at(&self, agent: Id, flow: usize) -> usize {
        self.tick.saturating_sub(self.lags.get(&(agent, flow)).copied().unwrap_or_default())
    }

    pub fn packet(&self, flow: usize, tick: usize) -> Option<Box<[u8]>> {
        let (source, group) = self.flows[flow];
        Some(Packet::udp((source, 5000), (group, 5000), (self.content)(tick)?).emit().into())
    }

    /// When a node's sockets got each of a flow's datagrams, and its content.
    pub fn received(&self, node: Id, flow: usize) -> Vec<(Duration, &[u8])> {
        let packets = self.hosts[node].kernel.delivered.iter().map(|(at, packet)| (*at, ip::parse(packet).unwrap()));
        let own = packets.filter(|(_, packet)| (packet.source, packet.destination) == self.flows[flow]);
        own.map(|(at, packet)| (at, &packet.payload[8..])).collect()
    }

    pub fn numbers(&self, node: Id, flow: usize) -> Vec<usize> {
        let number = |(_, content): (Duration, &[u8])| usize::from_be_bytes(*content.first_chunk().unwrap());
        self.received(node, flow).into_iter().map(number).collect()
    }

    /// The numbers on either side of each place where a node's stream is not consecutive.
    pub fn breaks(&self, node: Id, flow: usize) -> Vec<(usize, usize)> {
        self.numbers(node, flow)
            .windows(2)
            .filter(|pair| pair[0] + 1 != pair[1])
            .map(|pair| (pair[0], pair[1]))
            .collect()
    }

    /// Lets every replay end. Checks that the node has had every datagram once and in order, and is live again.
    #[track_caller]
    pub fn assert_whole(&mut self, node: Id) {
        self.send(secs(2));
        for flow in 0..self.flows.len() {
            assert_eq!(self.breaks(node, flow), [], "flow {flow}");
            assert!(self.numbers(node, flow).last().unwrap() + 250 >= self.tick);
        }
        assert!(self.view(node).histories().iter().all(|history| history.state == "live"));
        assert_eq!(self.stats(node).gaps, 0);
    }

    pub fn stats(&self, id: Id) -> ReplayStats {
        self.view(id).stats().replay
    }
}

impl Deref for Broadcast {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.network
    }
}

impl DerefMut for Broadcast {
    fn deref_mut(&mut self) -> &mut Network {
        &mut self.network
    }
}
