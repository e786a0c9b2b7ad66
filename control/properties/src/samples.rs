//! A valid packet of every kind that roamcast sends, and of some that it only meets.

use std::net::IpAddr;
use std::time::Duration;

use etherparse::IpNumber;
use ipnet::IpNet;
use roamcast_wire::auth::{Algorithm, Between, Security};
use roamcast_wire::discovery::{Advertisement, Discovery, HostParameters, Offers};
use roamcast_wire::extension::{Challenge, Extensions, Service, Services, Stay, UdpTunnelReply, UdpTunnelRequest};
use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::membership::{Message, Query, Record, RecordKind, Version};
use roamcast_wire::registration::{Code, Flags, Request};
use roamcast_wire::{Family, PORT, Runs, SourceFilter, Timestamp, ip, ipv4, mrd, peer, pim, replay};

use crate::bytes::{self, MAC};

const ID: Timestamp = Timestamp(0xe900_0000_8000_0000);

/// An IP packet, and what `roamcast decode` is to call it.
pub struct Sample {
    pub protocol: &'static str,
    pub kind: &'static str,
    pub packet: Vec<u8>,
}

/// The addresses of one family's samples.
struct Addresses {
    family: Family,
    node: IpAddr,
    home_agent: IpAddr,
    foreign_agent: IpAddr,
    router: IpAddr,
    sender: IpAddr,
    group: IpAddr,
}

pub fn all() -> Vec<Sample> {
    let of_family = |addresses: Addresses| {
        [
            addresses.registrations(),
            addresses.peers(),
            addresses.replays(),
            addresses.discovery(),
            addresses.membership(),
            addresses.pim(),
            addresses.tunnels(),
        ]
    };
    let ours = [Family::V4, Family::V6].map(Addresses::of).into_iter().flat_map(of_family).flatten();
    ours.chain(Addresses::of(Family::V6).mobility_headers()).collect()
}

pub fn security() -> Security {
    Security { spi: 256, algorithm: Algorithm::HmacSha1, key: (0..16).collect::<Vec<u8>>().into() }
}

fn sample(protocol: &'static str, kind: &'static str, packet: Vec<u8>) -> Sample {
    Sample { protocol, kind, packet }
}

impl Addresses {
    fn of(family: Family) -> Self {
        let address = |v4: &str, v6: &str| family.pick(v4, v6).parse().unwrap();
        Self {
            family,
            node: address("198.18.1.10", "2001:db8:1::10"),
            home_agent: address("198.18.0.1", "2001:db8::1"),
            foreign_agent: address("198.18.0.2", "2001:db8::2"),
            router: address("198.18.1.1", "fe80::1"),
            sender: address("198.18.9.9", "2001:db8:9::9"),
            group: address("239.1.2.3", "ff0e::123"),
        }
    }

    fn filter(&self) -> SourceFilter {
        SourceFilter::Include([self.sender].into())
    }

    fn between_agents(&self, message: Vec<u8>) -> Vec<u8> {
        Packet::udp((self.foreign_agent, PORT), (self.home_agent, PORT), message).emit()
    }

    fn registrations(&self) -> Vec<Sample> {
        let is_v4 = self.family == Family::V4;
        let request = Request {
            flags: Flags::REVERSE_TUNNEL | Flags::SIMULTANEOUS,
            lifetime: 60,
            home_address: self.node,
            home_agent: self.home_agent,
            care_of: self.foreign_agent,
            id: ID,
            sequence: self.family.pick(0, 9),
            own_address: self.family.pick(None, "2001:db8:2::7".parse().ok()),
        };
        let asked = Extensions {
            groups: Some([(self.group, self.filter())].into()),
            at_home: true,
            forwarders: Runs::new(None, [(self.group, Some(self.home_agent))]),
            plain_host: true,
            stay: Stay { join: Some(true), expected: Some(Duration::from_secs(5)) },
            udp_tunnel_request: is_v4.then(|| UdpTunnelRequest::new(true)),
            nai: (!is_v4).then(|| b"node@example.net"[..].into()),
            ..Extensions::default()
        };
        let granted = Extensions {
            scope: vec![self.family.link_groups()],
            udp_tunnel_reply: is_v4.then_some(UdpTunnelReply { forced: true, keepalive: 20 }),
            ..Extensions::default()
        };
        let reply = request.reply(Code::ACCEPTED).emit(&granted, Some(&security()));
        let request = request.emit(&asked, Some(&security()));
        let relayed = |mut message: Vec<u8>| {
            let usual = Some(Service::Shared);
            Services { usual, others: Runs::new(usual, [(self.group, Some(Service::Local))]) }.emit(&mut message);
            Challenge([7; 8]).emit(&mut message);
            security().sign(Between::ForeignHome, &mut message);
            self.between_agents(message)
        };
        if is_v4 {
            return vec![
                sample("mip4", "registration_request", relayed(request)),
                sample("mip4", "registration_reply", relayed(reply)),
            ];
        }
        vec![
            sample("mip6", "binding_update", Packet::binding(&request).unwrap().emit()),
            sample("mip6", "binding_acknowledgement", Packet::binding(&reply).unwrap().emit()),
            sample("roamcast", "relayed_binding_update", relayed(request)),
            sample("roamcast", "relayed_binding_acknowledgement", relayed(reply)),
        ]
    }

    fn peers(&self) -> Vec<Sample> {
        let group = self.group;
        let home_address = self.node;
        let from = self.foreign_agent;
        let to = self.home_agent;
        let records = vec![
            peer::Record::Subscribe {
                group,
                filter: self.filter(),
                forward: true,
                callback: true,
                for_site: false,
                lifetime: 30,
            },
            peer::Record::Unsubscribe { group },
            peer::Record::Resign { group },
            peer::Record::Moved { home_address, id: ID, to: Some(from) },
            peer::Record::HandOver { home_address, group, filter: SourceFilter::ANY, forwarder: to },
        ];
        let sent = |kind: &'static str, body: peer::Body| {
            let message = peer::Message { from, to, incarnation: Timestamp(1), id: ID, body };
            sample("roamcast", kind, self.between_agents(message.emit(&security())))
        };
        vec![
            sent("peer_update", peer::Body::Update(records)),
            sent("peer_acknowledgement", peer::Body::Ack),
            sent("peer_resynchronise", peer::Body::Resynchronise(ID)),
        ]
    }

    fn replays(&self) -> Vec<Sample> {
        let place =
            replay::Place { source: self.home_agent, at: -300_000, identification: 9, runs: vec![(7, 1), (8, 3)] };
        let start = replay::Start {
            holder: self.foreign_agent,
            earliest: -1_000_000,
            stopped: -300_000,
            only_whole: true,
            other_sources: true,
            places: vec![place],
        };
        let mut part = replay::Part { number: 2, caught_up: Some(900), ..replay::Part::default() };
        replay::put_datagram(&mut part.data, -40, &self.between_agents(vec![0; 300]));
        let sent = |kind: &'static str, body: replay::Body| {
            let message = replay::Message { replay: ID, node: self.node, group: self.group, body };
            sample("roamcast", kind, self.between_agents(message.emit(&security(), Between::ForeignHome)))
        };
        vec![
            sent("replay_request", replay::Body::Start(start)),
            sent("replay_request", replay::Body::Stop(ID)),
            sent("replay_answer", replay::Body::Part(part)),
        ]
    }

    fn discovery(&self) -> Vec<Sample> {
        let own: IpNet = self.family.pick("198.18.1.1/24", "2001:db8:1::1/64").parse().unwrap();
        let advertisement = Advertisement {
            lifetime: 3,
            prefixes: vec![own.into()],
            routers: vec![(own.addr(), 0)],
            routes_only_visitors: false,
            parameters: HostParameters { is_managed: true, mtu: Some(1400), ..HostParameters::default() },
            mac: Some(MAC),
            interval: Some(Duration::from_secs(1)),
            sequence: 7,
            registration_lifetime: 300,
            offers: Offers::HOME_AGENT | Offers::FOREIGN_AGENT,
            care_of: Some(self.home_agent),
            yields: true,
            forwarders: vec![(self.group, self.foreign_agent)],
        };
        let sent = |kind: &'static str, message: Discovery| {
            let packet = Packet::discovery(self.router, self.family.all_nodes(), message);
            sample(self.family.pick("mip4", "nd"), kind, packet.emit())
        };
        vec![
            sent(self.family.pick("agent_solicitation", "router_solicitation"), Discovery::Solicitation(Some(MAC))),
            sent(
                self.family.pick("agent_advertisement", "router_advertisement"),
                Discovery::Advertisement(advertisement),
            ),
        ]
    }

    fn membership(&self) -> Vec<Sample> {
        let group = self.group;
        let max_response = Duration::from_secs(10);
        let old = Query { version: Version::V2, max_response, ..Query::default() };
        let new = Query { group: Some(group), sources: [self.sender].into(), max_response, ..Query::default() };
        let record = Record { kind: RecordKind::Allow, group, sources: [self.sender].into() };
        let sent = |kind: &'static str, message: Message| {
            sample(self.family.pick("igmp", "mld"), kind, Packet::membership(self.router, message).emit())
        };
        let mut samples = vec![
            sent("query", Message::Query(old)),
            sent("query", Message::Query(new)),
            sent("report", Message::Join(Version::V2, group)),
            sent("report", Message::Report(vec![record])),
            sent(self.family.pick("leave", "done"), Message::Leave(group)),
        ];
        let message = mrd::Advertisement { interval: 20, query_interval: 125, robustness: 2 };
        let packet = Packet::multicast_router(self.router, message);
        samples.push(sample(self.family.pick("igmp", "mld"), "multicast_router_advertisement", packet.emit()));
        samples
    }

    fn pim(&self) -> Vec<Sample> {
        let group = self.group;
        let source = self.sender;
        let metric = pim::Metric { preference: 101, metric: 20 };
        let groups = vec![pim::GroupSet { group, joined: vec![source], pruned: vec![self.node] }];
        let lists = pim::JoinPrune { upstream_neighbour: self.router, holdtime: 210, groups };
        let hello = pim::Hello {
            holdtime: 105,
            lan_prune_delay: Some(pim::LanPruneDelay { propagation_delay: 500, override_interval: 2500 }),
            generation_id: Some(7),
            state_refresh: Some(60),
            addresses: vec![self.home_agent],
        };
        let refresh = pim::StateRefresh {
            group,
            source,
            originator: self.home_agent,
            metric,
            mask_len: 24,
            ttl: 16,
            prune_indicator: true,
            prune_now: false,
            assert_override: false,
            interval: 60,
        };
        let sent = |message: pim::Message| {
            let kind = message.kind();
            let destination = pim::all_routers(self.router);
            let packet = Packet { source: self.router, destination, ttl: 1, payload: Payload::Pim(message) };
            sample("pim", kind, packet.emit())
        };
        vec![
            sent(pim::Message::Hello(hello)),
            sent(pim::Message::JoinPrune(lists.clone())),
            sent(pim::Message::Assert(pim::Assert { group, source, metric })),
            sent(pim::Message::Graft(lists.clone())),
            sent(pim::Message::GraftAck(lists)),
            sent(pim::Message::StateRefresh(refresh)),
        ]
    }

    fn tunnels(&self) -> Vec<Sample> {
        let [v4, v6] = [Family::V4, Family::V6].map(datagram);
        let tunnelled = |inner: &[u8]| ip::encapsulate(self.home_agent, self.foreign_agent, inner);
        let mut samples = vec![
            sample("ipip", self.family.pick("ipv4_in_ipv4", "ipv4_in_ipv6"), tunnelled(&v4)),
            sample("ipip", self.family.pick("ipv6_in_ipv4", "ipv6_in_ipv6"), tunnelled(&v6)),
        ];
        if self.family == Family::V4 {
            samples.push(sample("mip4", "tunnel_data", self.between_agents(ipv4::tunnel_data(&v4))));
        }
        samples
    }

    /// Those that the wire crate cannot make, with fields of zeros.
    fn mobility_headers(&self) -> Vec<Sample> {
        let sent = |kind: &'static str, number: u8, units: u8| {
            let mut header = vec![59, units, number];
            header.resize(8 + 8 * usize::from(units), 0);
            let mut packet = ip::packet(self.node, self.sender, IpNumber::MOBILITY_HEADER, &header);
            bytes::mend(&mut packet);
            sample("mip6", kind, packet)
        };
        vec![
            sent("binding_refresh_request", 0, 0),
            sent("home_test_init", 1, 1),
            sent("care_of_test_init", 2, 1),
            sent("home_test", 3, 2),
            sent("care_of_test", 4, 2),
            sent("binding_update", 5, 1),
            sent("binding_error", 7, 2),
            sent("other", 13, 1),
        ]
    }
}

/// An application's multicast, which is nothing to `roamcast decode` outside a tunnel.
pub fn datagram(family: Family) -> Vec<u8> {
    let Addresses { sender, group, .. } = Addresses::of(family);
    Packet::udp((sender, 5000), (group, 5001), vec![0x55; 64]).emit()
}
