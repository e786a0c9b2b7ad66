//! The source's datagrams one by one, for the cases with outages or replay, where following a sample will not do.

use std::collections::BTreeSet;
use std::time::Duration;

use roamcast_protocol::forwarding::Recording;
use roamcast_protocol::{Datagram, Event, Recorded, Time};
use roamcast_wire::link::Packet;

use crate::addresses::{self, GROUP};
use crate::delivery::Origin;
use crate::network::{Mobile, Network, What};

const PORT: u16 = 5000;
/// Seven MPEG-TS packets, as video has.
const PAYLOAD: usize = 1316;
/// A node has caught up once a datagram is no later than this behind the way through its home agent.
const PROMPT: Duration = Duration::from_millis(10);

pub(crate) struct Stream {
    /// The source's LAN.
    lan: usize,
    /// The number of the next datagram.
    pub sent: u64,
}

/// What a node's socket gets.
#[derive(Default)]
pub(crate) struct Reception {
    /// What the node's dataplane does with the live stream.
    pub recording: Recording,
    pub lane: u8,
    pub received: BTreeSet<u64>,
    /// The datagrams that the dataplane has seen, and so would take for duplicates.
    seen: BTreeSet<u64>,
    /// When the link came up, until the node has caught up.
    pub link_up: Option<Duration>,
    /// When each of those waits ended, and how long it took.
    pub waits: Vec<(Duration, Duration)>,
}

impl Network {
    pub(crate) fn start_stream(&mut self, lan: usize) {
        self.stream = Some(Stream { lan, sent: 0 });
        self.send_datagram();
    }

    /// Sends the next datagram by the routes as they are now.
    pub(crate) fn send_datagram(&mut self) {
        let Some(stream) = &mut self.stream else { return };
        let number = stream.sent;
        let origin = Origin::fixed(stream.lan);
        stream.sent += 1;
        self.schedule(Duration::from_secs_f64(1.0 / self.settings.rate), origin.lan, What::Send);
        for lan in 0..self.lans.len() {
            if let Some(delay) = self.delay_to_history(origin, lan) {
                self.schedule(delay.total(), lan, What::Datagram { number, lan });
            }
        }
        for node in 0..self.nodes.len() {
            let Some(lan) = self.nodes[node].lan else { continue };
            if let Some(delay) = self.delay_to_link(origin, lan).or_else(|| self.delay_to_node(origin, node)) {
                self.schedule(delay.total(), self.lans.len() + node, What::Datagram { number, lan });
            }
        }
    }

    /// Does what the dataplane of an agent, or of a node that was on `lan`, would.
    pub(crate) fn receive_datagram(&mut self, host: usize, number: u64, lan: usize) {
        let Some(node) = host.checked_sub(self.lans.len()).map(|node| &mut self.nodes[node]) else {
            return self.record(host, number, None);
        };
        let reception = &mut node.reception;
        if node.lan != Some(lan) || !reception.seen.insert(number) {
            return;
        } else if reception.recording == Recording::Divert {
            let lane = reception.lane;
            return self.record(host, number, Some(lane));
        }
        reception.received.insert(number);
        reception.catch_up(self.now);
        if reception.recording == Recording::Copy {
            self.record(host, number, None);
        }
    }

    /// Takes a packet from a node's state machine to its socket.
    pub(crate) fn receive_replayed(&mut self, node: usize, packet: &[u8]) {
        let (Some(stream), Some(number)) = (&self.stream, packet.last_chunk().copied().map(u64::from_be_bytes)) else {
            return;
        };
        let Mobile { home, lan, reception, .. } = &mut self.nodes[node];
        reception.received.insert(number);
        let path = self.topology.delay(stream.lan, *home) + self.topology.delay(*home, lan.unwrap_or(*home));
        if self.now <= Duration::from_secs_f64(number as f64 / self.settings.rate) + path + PROMPT {
            reception.catch_up(self.now);
        }
    }

    /// `diverted_from` is the lane of a datagram that is not forwarded.
    fn record(&mut self, host: usize, number: u64, diverted_from: Option<u8>) {
        let Some(Stream { lan, .. }) = self.stream else { return };
        let mut payload = vec![0; PAYLOAD - size_of::<u64>()];
        payload.extend(number.to_be_bytes());
        let packet = Packet::udp((addresses::fixed_member(lan), PORT), (GROUP, PORT), payload).emit();
        let lane = diverted_from.unwrap_or_default();
        let recorded = Datagram::new(Time(self.now), packet.into()).map(|datagram| Recorded {
            datagram,
            lane,
            is_diverted: diverted_from.is_some(),
        });
        self.deliver(host, Event::Recorded(recorded.into_iter().collect()));
    }
}

impl Reception {
    fn catch_up(&mut self, now: Duration) {
        self.waits.extend(self.link_up.take().map(|since| (now, now - since)));
    }
}
