//! Hosts that run no node software: how an agent notices them, and tracks them one by one.

use std::net::{IpAddr, Ipv4Addr};

use roamcast_protocol::agent::Agent;
use roamcast_protocol::config::upstream::{Upstream, Way};
use roamcast_protocol::config::{AgentConfig, LinkRoles, Strategy};
use roamcast_protocol::forwarding::{Feed, Hop, Tunnel};
use roamcast_protocol::{Action, Event, InterfaceId, InterfaceState, Now, Presence, Rejection, StateMachine, Time};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::{Message, Record, RecordKind, Version};
use roamcast_wire::{Mac, SourceFilter, Timestamp};

use crate::harness::{Id, Network, ms, secs};
use crate::topology::{GROUP, SOURCES, address, guest_link, link_address};

struct Link {
    net: Network,
    agent: Id,
}

fn host(number: u32) -> Mac {
    let [a, b, c, d] = number.to_be_bytes();
    Mac([2, 0x77, a, b, c, d])
}

impl Link {
    fn new(configure: impl FnOnce(&mut AgentConfig)) -> Self {
        let mut net = Network::new(1);
        let agent = net.agent(configure);
        net.run(secs(40));
        Self { net, agent }
    }

    fn send(&mut self, number: u8, message: Message) {
        let link = guest_link(self.agent);
        let packet = Packet::membership(link_address(self.net.family, link, 100 + number).addr(), message);
        self.net.deliver(self.agent, Event::Frame(link.interface, Frame::multicast(host(number.into()), packet)));
    }

    fn report(&mut self, number: u8, kind: RecordKind, sources: &[IpAddr]) {
        self.send(
            number,
            Message::Report(vec![Record { kind, group: GROUP, sources: sources.iter().copied().collect() }]),
        );
    }

    fn tell(&mut self, number: u8, presence: Presence) {
        self.net.deliver(self.agent, Event::Host(guest_link(self.agent).interface, host(number.into()), presence));
    }

    /// Whether each of two sources is sent to the whole link.
    fn flows(&self) -> [bool; 2] {
        [0, 1].map(|source| self.net.reaches(guest_link(self.agent), GROUP, SOURCES[source]))
    }

    fn copies(&self) -> Vec<Mac> {
        let tree = self.net.feed_routes(self.agent, GROUP).iter().filter(|own| own.feed == Feed::Tree);
        let hops = tree.flat_map(|own| own.outputs.iter()).map(|(target, _)| target.hop);
        hops.filter_map(|hop| if let Hop::Neighbour(_, mac) = hop { Some(mac) } else { None }).collect()
    }

    fn is_on_tree(&self) -> bool {
        self.net.hosts[self.agent].kernel.upstream.contains_key(&GROUP)
    }
}

#[test]
fn a_leave_stops_at_once_what_no_other_listener_wants() {
    let mut link = Link::new(|_| {});
    link.report(1, RecordKind::ToExclude, &[]);
    link.report(2, RecordKind::ToExclude, &[]);
    link.report(3, RecordKind::Allow, &SOURCES[..1]);
    link.report(1, RecordKind::ToInclude, &[]);
    assert_eq!(link.flows(), [true, true]);
    link.report(2, RecordKind::ToInclude, &[]);
    assert_eq!(link.flows(), [true, false]);
    link.report(3, RecordKind::Block, &SOURCES[..1]);
    assert!(link.flows() == [false, false] && !link.is_on_tree());
}

#[test]
fn listeners_that_are_not_known_one_by_one_get_their_time_to_answer() {
    let older: fn(&mut Link) = |link| link.send(1, Message::Join(Version::V2, GROUP));
    let beyond_the_limit: fn(&mut Link) = |link| link.report(1, RecordKind::ToExclude, &[]);
    let restored: fn(&mut Link) = |link| link.net.resume(link.agent);
    for unknown in [older, beyond_the_limit, restored] {
        let mut link = Link::new(|config| config.limits.listeners = 1);
        link.report(2, RecordKind::ToExclude, &[]);
        unknown(&mut link);
        link.report(2, RecordKind::ToInclude, &[]);
        link.net.run(ms(1900));
        assert_eq!(link.flows(), [true, true]);
        link.net.run(ms(200));
        assert_eq!(link.flows(), [false, false]);
    }
}

#[test]
fn a_disassociation_stops_the_group_unless_the_host_has_gone_to_another_radio_of_the_link() {
    let mut link = Link::new(|_| {});
    link.tell(1, Presence::Associated(7));
    link.report(1, RecordKind::IsExclude, &[]);
    link.tell(1, Presence::Associated(8));
    link.tell(1, Presence::Disassociated(7));
    assert_eq!(link.flows(), [true, true]);
    link.tell(1, Presence::Disassociated(8));
    assert!(link.flows() == [false, false] && !link.is_on_tree());
}

#[test]
fn locality_holds_the_tree_for_a_host_that_has_moved_and_not_for_one_that_has_left() {
    let disassociates: fn(&mut Link) = |link| link.tell(1, Presence::Disassociated(7));
    let falls_silent: fn(&mut Link) = |link| link.net.run(secs(270));
    for moves in [disassociates, falls_silent] {
        let mut link = Link::new(|config| config.strategy = Strategy::Locality);
        link.net.sending.truncate(1);
        link.report(1, RecordKind::ToExclude, &[]);
        moves(&mut link);
        link.net.run(secs(3));
        assert!(link.is_on_tree());
        link.report(1, RecordKind::IsExclude, &[]);
        link.report(1, RecordKind::ToInclude, &[]);
        assert!(!link.is_on_tree());
        assert_eq!(link.net.view(link.agent).stats().tree_joins, 1);
    }
}

#[test]
fn each_listener_gets_a_copy_until_they_are_too_many_or_one_is_unknown() {
    let mut link = Link::new(|config| _ = config.unicast.insert(InterfaceId(2), 2));
    (1..=2).for_each(|number| link.report(number, RecordKind::ToExclude, &[]));
    assert_eq!((link.copies(), link.flows()), (vec![host(1), host(2)], [false, false]));
    link.report(3, RecordKind::ToExclude, &[]);
    assert_eq!((link.copies(), link.flows()), (vec![], [true, true]));
    link.report(1, RecordKind::ToInclude, &[]);
    assert_eq!(link.copies(), [host(2), host(3)]);
    link.tell(2, Presence::Disassociated(7));
    link.send(4, Message::Join(Version::V2, GROUP));
    assert_eq!((link.copies(), link.flows()), (vec![], [true, true]));
}

#[test]
fn an_older_hosts_disassociation_stops_its_group_in_the_standards_time() {
    let mut link = Link::new(|_| {});
    link.send(1, Message::Join(Version::V2, GROUP));
    link.tell(1, Presence::Disassociated(7));
    link.net.run(ms(1900));
    assert_eq!(link.flows(), [true, true]);
    link.net.run(ms(200));
    assert_eq!(link.flows(), [false, false]);
}

#[test]
fn a_listener_that_misses_the_queries_after_anothers_departure_or_a_restart_keeps_its_stream() {
    let another_goes: fn(&mut Link) = |link| link.tell(2, Presence::Disassociated(7));
    let restarts: fn(&mut Link) = |link| link.net.resume(link.agent);
    for event in [another_goes, restarts] {
        let mut link = Link::new(|config| _ = config.unicast.insert(InterfaceId(2), 2));
        (1..=2).for_each(|number| link.report(number, RecordKind::ToExclude, &[]));
        event(&mut link);
        for _ in 0..200 {
            assert!(link.flows() == [true, true] || link.copies() == [host(1)]);
            link.net.run(secs(1));
        }
    }
}

#[test]
fn an_older_hosts_leave_takes_nothing_from_those_that_it_has_silenced() {
    let mut link = Link::new(|config| _ = config.unicast.insert(InterfaceId(2), 4));
    link.report(1, RecordKind::ToExclude, &[]);
    link.send(2, Message::Join(Version::V2, GROUP));
    link.send(2, Message::Leave(GROUP));
    assert_eq!(link.flows(), [true, true]);
}

#[test]
fn a_full_table_keeps_its_listeners_and_counts_the_others() {
    let mut link = Link::new(|config| config.limits.listeners = 2);
    [1, 2, 3, 1, 2].into_iter().for_each(|number| link.report(number, RecordKind::IsExclude, &[]));
    let listeners = link.net.view(link.agent).listeners();
    assert_eq!(Vec::from_iter(listeners.iter().map(|listener| listener.mac)), [host(1), host(2)]);
    assert_eq!(link.net.rejected(link.agent, Rejection::TableFull), 1);
}

#[test]
fn a_leave_brings_back_no_source_that_has_run_out() {
    let mut link = Link::new(|_| {});
    link.report(1, RecordKind::Allow, &SOURCES[..2]);
    for _ in 0..3 {
        link.net.run(secs(100));
        link.report(1, RecordKind::IsInclude, &SOURCES[..1]);
    }
    link.report(2, RecordKind::Allow, &SOURCES[..1]);
    link.report(2, RecordKind::Block, &SOURCES[..1]);
    assert_eq!(link.flows(), [true, false]);
}

#[test]
fn a_station_is_asked_until_it_has_had_time_to_authenticate() {
    let mut link = Link::new(|_| {});
    link.tell(1, Presence::Associated(7));
    link.report(1, RecordKind::ToInclude, &[]);
    let mut is_asked_within = |time| {
        link.net.frames = Some(Vec::new());
        link.net.run(time);
        link.net.frames.iter().flatten().any(|(_, frame)| frame.destination == host(1))
    };
    assert_eq!([secs(3), secs(6), secs(100)].map(&mut is_asked_within), [true, true, false]);
}

/// Neither agent would see the other's unicast copies, and so neither would yield.
#[test]
fn a_link_with_a_second_agent_gets_multicast() {
    for foreign in [false, true] {
        let configure = |config: &mut AgentConfig| {
            config.links.fill(LinkRoles { home: false, foreign });
            config.unicast.insert(InterfaceId(2), 2);
        };
        let mut link = Link::new(configure);
        link.report(1, RecordKind::ToExclude, &[]);
        let (shared, other) = (guest_link(link.agent), link.net.agent(configure));
        link.net.hosts[other].ports[2] = Some(shared);
        link.net.set_addresses(other, 2, &[link_address(link.net.family, shared, 2)]);
        for _ in 0..100 {
            link.net.run(secs(3));
            link.report(1, RecordKind::IsExclude, &[]);
            assert_eq!((link.copies(), link.flows()), (vec![], [true, true]));
        }
        link.net.crash(other);
        link.net.run(secs(61));
        assert_eq!(link.copies(), [host(1)]);
    }
}

fn from_peer(peer: Id, sources: &str) -> Upstream {
    let way = Way::Peers(vec![address(peer).into()]);
    Upstream { groups: "224.0.0.0/4".parse().unwrap(), sources: sources.parse().unwrap(), way }
}

#[test]
fn locality_holds_the_tunnel_of_an_upstream_too() {
    let mut link = Link::new(|config| {
        config.strategy = Strategy::Locality;
        config.upstreams.push(from_peer(1, "0.0.0.0/0"));
    });
    let peer = link.net.agent(|_| {});
    link.net.sending.truncate(1);
    link.report(1, RecordKind::ToExclude, &[]);
    link.net.run(secs(3));
    link.tell(1, Presence::Disassociated(7));
    link.net.run(secs(1));
    assert!(link.net.tunnels(peer, link.agent));
    link.net.run(secs(600));
    assert!(!link.net.tunnels(peer, link.agent));
}

#[test]
fn a_visitor_gets_each_source_from_its_own_upstream() {
    let mut net = Network::new(1);
    let [peer, home] = net.agents();
    let foreign = net.agent(|config| config.upstreams.push(from_peer(peer, &format!("{}/32", SOURCES[0]))));
    let node = net.node(home, |_| {});
    net.listen(node, GROUP, SourceFilter::Include(SOURCES[..2].iter().copied().collect()));
    net.move_to(node, guest_link(foreign));
    net.run(secs(5));
    let feed = |agent: Id| Feed::Tunnel(Tunnel::between(address(foreign).into(), address(agent).into()));
    let brings = |agent: Id| [0, 1].map(|source| net.brings(foreign, feed(agent), GROUP, SOURCES[source]));
    assert_eq!([brings(peer), brings(home)], [[true, false], [false, true]]);
}

#[test]
fn a_flood_of_new_hosts_causes_bounded_queries_and_a_true_host_is_asked_after_it() {
    let mut config = AgentConfig::new(Ipv4Addr::UNSPECIFIED.into());
    config.links = vec![LinkRoles { home: false, foreign: false }];
    let at = |millis: u64| Now { time: Time(ms(millis)), wall: Timestamp::default() };
    let (mut agent, link) = (Agent::new(config, at(0), 1), InterfaceId(1));
    let addresses = vec!["198.18.1.1/24".parse().unwrap()];
    agent.handle(at(0), Event::Interface(link, Some(InterfaceState { addresses, ..InterfaceState::default() })));
    let mut asked = Vec::new();
    for millis in 0..12_000 {
        let hosts = if millis < 10_000 { 20 * millis..20 * (millis + 1) } else { 0..u32::from(millis == 11_000) };
        for number in hosts {
            agent.handle(at(millis.into()), Event::Host(link, host(number), Presence::Heard([198, 18, 1, 9].into())));
        }
        let frames = agent.poll(at(millis.into())).into_iter();
        asked.extend(
            frames.filter_map(
                |action| {
                    if let Action::Frame(_, frame) = action { Some(frame.destination) } else { None }
                },
            ),
        );
    }
    assert!(asked.len() <= 3 * (200 + 200 * 10) + 10, "{}", asked.len());
    assert_eq!(asked[asked.len() - 3..], [host(0); 3]);
}
