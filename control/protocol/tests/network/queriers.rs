//! Membership beside other queriers, other routers, and hosts of older versions.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_protocol::config::{AgentConfig, LinkRoles, Strategy};
use roamcast_protocol::{Event, InterfaceId, Rejection};
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, Version};
use roamcast_wire::registration::{Flags, Request};
use roamcast_wire::{Family, Mac, PORT, SourceFilter, Timestamp};

use crate::bystander::{Bystander, Kind, query};
use crate::harness::{Id, Network, ms, secs};
use crate::topology::*;

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

fn own_group(net: &Network) -> IpAddr {
    in_family(net.family, GROUP)
}

/// The address that a host with this number sends IGMP or MLD from.
fn on(net: &Network, link: Link, number: u8) -> IpAddr {
    net.family.pick(link_address(net.family, link, number).addr(), link_local(number.into()))
}

fn older_host(net: &mut Network, link: Link) -> Id {
    net.bystander(link, Bystander::new(on(net, link, 50), Kind::Host(Version::V2, own_group(net))))
}

fn switch(net: &mut Network, link: Link) -> Id {
    net.bystander(link, Bystander::new(on(net, link, 0), Kind::Querier(Version::V3)))
}

fn is_on_link(net: &Network, link: Link) -> bool {
    net.reaches(link, own_group(net), net.sending[0])
}

fn join(net: &mut Network, link: Link, mac: Mac, from: IpAddr) {
    let report = Packet::membership(from, Message::Join(Version::V2, own_group(net)));
    net.deliver(link.agent, Event::Frame(link.interface, Frame::multicast(mac, report)));
}

/// The dataplane's notice that another router has forwarded the first source.
fn notice(net: &mut Network, link: Link, mac: Mac) {
    net.deliver(
        link.agent,
        Event::OtherRouter { group: own_group(net), source: net.sending[0], link: link.interface, mac },
    );
}

fn sent(net: &Network, by: Id) -> impl Iterator<Item = (&Frame, &Payload)> {
    net.frames.iter().flatten().filter(move |(id, _)| *id == by).filter_map(|(_, frame)| match &frame.content {
        Content::Ip(packet) => Some((frame, &packet.payload)),
        Content::Arp(_) => None,
    })
}

#[test]
fn a_switch_that_wins_the_election_stops_nothing_and_is_shown_the_router() {
    for family in FAMILIES {
        let mut net = Network::of(family, 1);
        let link = guest_link(net.agent(|_| {}));
        switch(&mut net, link);
        older_host(&mut net, link);
        net.run(secs(1));
        net.frames = Some(Vec::new());
        net.run_checking(secs(600), |net| assert!(is_on_link(net, link)));
        let count = |is_it: fn(&Payload) -> bool| {
            sent(&net, link.agent).filter(|(frame, payload)| frame.source == mac(0, 2) && is_it(payload)).count()
        };
        assert_eq!(count(|payload| matches!(payload, Payload::Membership(Message::Query(_)))), 0);
        assert!(count(|payload| matches!(payload, Payload::MulticastRouter(_))) >= 600 / 21);
    }
}

#[test]
fn the_strict_rule_leaves_the_link_to_the_querier_and_says_so() {
    for family in FAMILIES {
        let mut net = Network::of(family, 1);
        let link = guest_link(net.agent(|config| config.membership.only_querier_forwards = true));
        let querier = switch(&mut net, link);
        older_host(&mut net, link);
        net.run(secs(20));
        assert!(!is_on_link(&net, link) && net.warnings(link.agent)[0].contains("only-querier-forwards"));
        net.hosts[querier].ports[0] = None;
        net.run_until(secs(40), |net| is_on_link(net, link));
        assert!(net.warnings(link.agent).is_empty());
    }
}

#[test]
fn a_router_that_forwards_has_the_source_until_it_stops_however_slow_the_stream() {
    for (family, gap) in FAMILIES.into_iter().zip([ms(50), secs(5)]) {
        let mut net = Network::of(family, 1);
        let link = guest_link(net.agent(|_| {}));
        let router = switch(&mut net, link);
        older_host(&mut net, link);
        net.run(secs(1));
        for datagram in 0..20 {
            assert!(datagram < 2 || !is_on_link(&net, link), "datagram {datagram} is doubled");
            notice(&mut net, link, mac(router, 0));
            net.run(gap);
        }
        assert!(net.reaches(link, own_group(&net), net.sending[1]));
        net.run_until(secs(2).max(4 * gap), |net| is_on_link(net, link));
    }
}

/// They send no advertisements, and so know nothing of each other.
#[test]
fn of_two_plain_proxies_exactly_one_goes_on_whoever_queries() {
    for (family, has_switch) in FAMILIES.into_iter().flat_map(|family| [(family, false), (family, true)]) {
        let mut net = Network::of(family, 1);
        let plain = |config: &mut AgentConfig| config.links.fill(LinkRoles { home: false, foreign: false });
        let agents = [net.agent(plain), net.agent(plain)];
        let link = guest_link(agents[0]);
        net.hosts[agents[1]].ports[2] = Some(link);
        net.set_addresses(agents[1], 2, &[IpNet::new_assert(on(&net, link, 2), family.pick(24, 64))]);
        net.announce_port(agents[0], 2);
        if has_switch {
            switch(&mut net, link);
        }
        older_host(&mut net, link);
        net.run(secs(1));
        for round in 0..100 {
            let forwarding = agents.map(|agent| is_on_link(&net, guest_link(agent)));
            assert_eq!(forwarding, [true, round == 0], "in round {round}, with a switch: {has_switch}");
            for (agent, other) in [(0, 1), (1, 0)].into_iter().filter(|(_, other)| forwarding[*other]) {
                notice(&mut net, guest_link(agents[agent]), mac(agents[other], 2));
            }
            net.run(ms(50));
        }
    }
}

#[test]
fn the_upstreams_version_outlasts_restarts_and_addresses_but_not_its_querier() {
    let changes: [fn(&mut Network); 3] = [
        |net| net.resume(0),
        |net| net.set_addresses(0, 0, &[on_link(net.family, [198, 18, 0, 41].into())]),
        |net| {
            net.deliver(0, Event::Interface(InterfaceId::UPLINK, None));
            net.announce_port(0, 0);
        },
    ];
    for (family, change) in FAMILIES.into_iter().flat_map(|family| changes.map(|change| (family, change))) {
        let mut net = Network::of(family, 1);
        let link = guest_link(net.agent(|_| {}));
        older_host(&mut net, link);
        let querier = family.pick(address(9).into(), link_local(9));
        net.deliver(
            0,
            Event::Frame(InterfaceId::UPLINK, Frame::multicast(mac(9, 0), query(querier, Version::V2, secs(1)))),
        );
        let mut is_older_after = |wait: Duration| {
            net.run(wait);
            net.frames = Some(Vec::new());
            change(&mut net);
            net.run(secs(2));
            let upstream = sent(&net, 0).filter(|(frame, _)| frame.source == mac(0, 0));
            Vec::from_iter(
                upstream.map(|(_, payload)| matches!(payload, Payload::Membership(Message::Join(Version::V2, _)))),
            )
        };
        assert_eq!(is_older_after(secs(100)), [true, true]);
        assert_eq!(is_older_after(secs(200)), [false, false]);
    }
}

#[test]
fn a_visitor_never_silences_an_older_host() {
    for (family, (_, strategy)) in
        FAMILIES.into_iter().flat_map(|family| Strategy::NAMES.iter().map(move |named| (family, *named)))
    {
        for leaves_the_link in [false, true] {
            let mut net = Network::of(family, 1);
            let home = net.agent(|_| {});
            let link = guest_link(net.agent(|config| {
                config.strategy = strategy;
                config.membership.version = Version::V2;
            }));
            let host = older_host(&mut net, link);
            let node = net.node(home, |_| {});
            net.listen(node, own_group(&net), SourceFilter::ANY);
            net.move_to(node, link);
            net.run(secs(50));
            net.frames = Some(Vec::new());
            net.run_checking(secs(400), |net| assert!(is_on_link(net, link), "{strategy:?}"));
            assert_eq!(sent(&net, host).count(), 0, "the host is meant to be silenced");
            if leaves_the_link {
                net.move_to(node, home_link(home));
            } else {
                net.listen(node, own_group(&net), SourceFilter::NONE);
            }
            net.run_checking(secs(300), |net| assert!(is_on_link(net, link), "{strategy:?}"));
        }
    }
}

#[test]
fn a_standard_visitor_is_asked_at_once_and_may_answer_from_any_address() {
    let node = home_address(0, 5);
    for from in [node.into(), Family::V4.unspecified(), IpAddr::from([192, 0, 2, 77])] {
        let mut net = Network::new(1);
        let [home, foreign] = net.agents();
        let link = guest_link(foreign);
        // This report comes too early to count.
        join(&mut net, link, mac(5, 0), node.into());
        let request = Request {
            flags: Flags::empty(),
            lifetime: 60,
            home_address: node.into(),
            home_agent: address(home).into(),
            care_of: address(foreign).into(),
            id: Timestamp::from_unix(secs(1_800_000_000)),
            sequence: 0,
            own_address: None,
        };
        let packet =
            Packet::udp((node, 4340), (on(&net, link, 1), PORT), request.emit(&Extensions::default(), Some(&key(5))));
        net.frames = Some(Vec::new());
        net.deliver(foreign, Event::Frame(link.interface, Frame::unicast(mac(5, 0), mac(foreign, 2), packet)));
        net.run(ms(20));
        let to_it: Vec<&Payload> = sent(&net, foreign)
            .filter(|(frame, _)| frame.destination == mac(5, 0))
            .map(|(_, payload)| payload)
            .collect();
        assert!(
            matches!(to_it[..], [Payload::Udp { .. }, Payload::Membership(Message::Query(query))] if query.max_response == ms(100)),
            "{to_it:?}"
        );
        assert!(!is_on_link(&net, link));
        join(&mut net, link, mac(5, 0), from);
        net.run(secs(2));
        assert!(is_on_link(&net, link) && net.rejected(foreign, Rejection::OffLink) == 0);
    }
}

#[test]
fn a_report_counts_by_its_source_address_and_a_refusal_is_named() {
    for (from, is_served, is_named) in [
        ("10.0.2.50", true, false),
        ("0.0.0.0", true, false),
        ("10.0.1.50", false, true),
        ("169.254.1.1", false, true),
        ("fe80::50", true, false),
        ("fe80:1::50", true, false),
        ("::", false, false),
        ("fd00:a:0:2::50", false, true),
    ] {
        let address: IpAddr = from.parse().unwrap();
        let mut net = Network::of(Family::of(address), 1);
        let link = guest_link(net.agent(|_| {}));
        join(&mut net, link, mac(5, 0), address);
        net.run(secs(1));
        let named = net.warnings(0).iter().any(|warning| warning.contains(from));
        assert_eq!(
            (is_on_link(&net, link), named, net.rejected(0, Rejection::OffLink)),
            (is_served, is_named, is_named.into()),
            "{from}"
        );
        net.run(secs(300));
        assert!(net.warnings(0).is_empty());
    }
}

#[test]
fn a_flood_of_refused_reports_is_counted_in_bounded_memory() {
    let mut net = Network::new(1);
    let link = guest_link(net.agent(|_| {}));
    (0..200).for_each(|number| join(&mut net, link, mac(number, 9), [192, 0, 2, number as u8].into()));
    net.run(secs(1));
    assert_eq!((net.rejected(0, Rejection::OffLink), net.warnings(0).len()), (200, 16));
}
