//! Devices of other makes on a link: a router, a querying switch, or a host of an older version.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_wire::discovery::{Advertisement, Discovery, HostParameters};
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, Query, RecordKind, Version};
use roamcast_wire::nd::Neighbour;
use roamcast_wire::{Family, Mac};

use crate::harness::secs;
use crate::topology::{SOURCES, in_family};

#[derive(Clone)]
pub struct Bystander {
    pub address: IpAddr,
    pub kind: Kind,
    /// When it next sends of its own accord.
    pub due: Option<Duration>,
}

#[derive(Clone)]
pub enum Kind {
    /// It sends its advertisements in turn. `forwards` is false if it has lost its way to the backbone.
    Router {
        advertisements: Vec<Advertisement>,
        forwards: bool,
    },
    Querier(Version),
    /// It answers as late as it may, so that any other member's report silences it.
    Host(Version, IpAddr),
}

pub const QUERY_INTERVAL: Duration = secs(15);

/// An ordinary IPv6 router's advertisement.
pub fn advertisement(prefixes: &[IpNet]) -> Advertisement {
    let parameters = HostParameters { reachable_time: Some(secs(4)), ..HostParameters::default() };
    let prefixes = prefixes.iter().map(|prefix| prefix.trunc().into()).collect();
    Advertisement { lifetime: 1800, prefixes, parameters, ..Advertisement::default() }
}

/// What a router's kernel answers to a probe.
pub fn answer_probe(own: (Mac, IpAddr), frame: &Frame) -> Option<Frame> {
    let Content::Ip(Packet { source, payload: Payload::Neighbour(Neighbour::Solicitation { target, .. }), .. }) =
        frame.content
    else {
        return None;
    };
    let answer = Neighbour::Advertisement { target, mac: None, solicited: true, is_router: true };
    (target == own.1).then(|| Frame::unicast(own.0, frame.source, Packet::neighbour(target, source, answer)))
}

impl Bystander {
    pub fn new(address: impl Into<IpAddr>, kind: Kind) -> Self {
        Self { address: address.into(), kind, due: Some(Duration::ZERO) }
    }

    pub fn router(address: impl Into<IpAddr>, advertisement: Advertisement) -> Self {
        Self::new(address, Kind::Router { advertisements: vec![advertisement], forwards: true })
    }

    pub fn forwards(&self) -> bool {
        matches!(self.kind, Kind::Router { forwards: true, .. })
    }

    pub fn send(&mut self, now: Duration, mac: Mac) -> Frame {
        let (packet, interval) = match &mut self.kind {
            Kind::Router { advertisements, .. } => {
                let next = Discovery::Advertisement(advertisements[0].clone());
                advertisements[0].sequence += 1;
                advertisements.rotate_left(1);
                (Packet::discovery(self.address, Family::of(self.address).all_nodes(), next), Some(secs(1)))
            }
            Kind::Querier(version) => (query(self.address, *version, secs(2)), Some(QUERY_INTERVAL)),
            Kind::Host(version, group) => (Packet::membership(self.address, Message::Join(*version, *group)), None),
        };
        self.due = interval.map(|interval| now + interval);
        Frame::multicast(mac, packet)
    }

    /// A router leaves solicitations to its next advertisement.
    pub fn receive(&mut self, now: Duration, mac: Mac, frame: &Frame) -> Vec<Frame> {
        let Content::Ip(Packet { payload: Payload::Membership(message), .. }) = &frame.content else {
            return answer_probe((mac, self.address), frame).into_iter().collect();
        };
        let left: Vec<IpAddr> = match (&self.kind, message) {
            (Kind::Querier(_), Message::Leave(group)) => vec![*group],
            (Kind::Querier(_), Message::Report(records)) => {
                let leaves = records.iter().filter(|own| matches!(own.kind, RecordKind::ToInclude | RecordKind::Block));
                leaves.map(|record| record.group).collect()
            }
            (Kind::Host(_, own), Message::Query(query)) if query.group.is_none_or(|group| group == *own) => {
                let latest = now + query.max_response.mul_f64(0.97);
                self.due = Some(self.due.map_or(latest, |due| due.min(latest)));
                Vec::new()
            }
            (Kind::Host(_, own), Message::Join(_, group)) if group == own => {
                self.due = None;
                Vec::new()
            }
            _ => Vec::new(),
        };
        let Kind::Querier(version) = self.kind else { return Vec::new() };
        // It keeps no state, and so asks for the group and for every source.
        let sources = SOURCES.map(|source| in_family(Family::of(self.address), source));
        let ask = |group: IpAddr| {
            let for_group =
                Query { version, group: Some(group), max_response: secs(1), robustness: 2, ..Query::default() };
            let for_sources = (version == Version::V3).then(|| Query { sources: sources.into(), ..for_group.clone() });
            for_sources.into_iter().chain([for_group])
        };
        let frame = |query: Query| Frame::multicast(mac, Packet::membership(self.address, Message::Query(query)));
        left.into_iter().flat_map(ask).map(frame).collect()
    }
}

pub fn query(from: IpAddr, version: Version, max_response: Duration) -> Packet {
    let query = Query { version, max_response, robustness: 2, interval: QUERY_INTERVAL, ..Query::default() };
    Packet::membership(from, Message::Query(query))
}
