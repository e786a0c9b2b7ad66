//! What an IPv6 agent's advertisements do to ordinary hosts.

use std::time::Duration;

use roamcast_protocol::{Event, InterfaceId};
use roamcast_wire::Family::V6;
use roamcast_wire::discovery::{Advertisement, Discovery, PrefixFlags};
use roamcast_wire::link::{Content, Packet, Payload};

use crate::bystander::advertisement;
use crate::harness::{Network, ms, secs};
use crate::topology::{guest_link, link_address, mac, on_link};

/// What the first agent advertises on its guest link in this time.
fn advertised(net: &mut Network, change: impl FnOnce(&mut Network), duration: Duration) -> Vec<Advertisement> {
    net.frames = Some(Vec::new());
    change(net);
    net.run(duration);
    let own = net.frames.take().into_iter().flatten().filter(|(_, frame)| frame.source == mac(0, 2));
    own.filter_map(|(_, frame)| match frame.content {
        Content::Ip(Packet { payload: Payload::Discovery(Discovery::Advertisement(heard)), .. }) => Some(heard),
        _ => None,
    })
    .collect()
}

fn lifetimes(heard: &Advertisement) -> Vec<(u32, u32)> {
    heard.prefixes.iter().map(|prefix| (prefix.valid, prefix.preferred)).collect()
}

#[test]
fn a_prefix_is_deprecated_with_its_address_and_withdrawn_with_it() {
    let mut net = Network::of(V6, 1);
    net.agent(|_| {});
    let [old, new] = [link_address(V6, guest_link(0), 1), on_link(V6, [10, 9, 9, 1].into())];
    net.hosts[0].deprecated.push(old.addr());
    let heard = advertised(&mut net, |net| net.set_addresses(0, 2, &[old, new]), secs(1));
    assert_eq!((heard[0].prefixes[0].net, lifetimes(&heard[0])), (new, vec![(86_400, 14_400), (86_400, 0)]));
    let heard = advertised(&mut net, |net| net.set_addresses(0, 2, &[new]), secs(700));
    assert_eq!((heard[0].prefixes[1].net, lifetimes(&heard[0])), (old.trunc(), vec![(86_400, 14_400), (0, 0)]));
    assert_eq!(heard.last().unwrap().prefixes.len(), 1);
}

#[test]
fn beside_another_daemon_it_changes_nothing_that_the_hosts_know() {
    let mut net = Network::of(V6, 1);
    let mut theirs = Advertisement { lifetime: 600, ..advertisement(&[link_address(V6, guest_link(0), 0)]) };
    theirs.parameters.is_managed = true;
    theirs.parameters.preference = -1;
    theirs.prefixes[0].flags = PrefixFlags::ON_LINK;
    theirs.prefixes[0].valid = u32::MAX;
    let start = |net: &mut Network| {
        net.agent(|_| {});
        net.run(ms(500));
        net.deliver(0, Event::LocalRouter(InterfaceId(2), theirs.clone()));
    };
    let mut heard = advertised(&mut net, start, secs(100));
    heard.extend(advertised(&mut net, |net| net.resume(0), ms(1)));
    for own in &heard {
        assert_eq!((own.parameters, own.prefixes[0].flags), (theirs.parameters, PrefixFlags::ON_LINK));
        assert_eq!(lifetimes(own), [(u32::MAX, 14_400 - u32::from(600 - own.lifetime))]);
    }
    assert!(heard[0].lifetime == 600 && (500..=501).contains(&heard.last().unwrap().lifetime));

    // Once that daemon has stopped, the agent speaks for itself.
    let stop =
        |net: &mut Network| net.deliver(0, Event::LocalRouter(InterfaceId(2), Advertisement { lifetime: 0, ..theirs }));
    let own = &advertised(&mut net, stop, secs(1))[0];
    assert_eq!((own.lifetime, own.parameters.is_managed, own.prefixes[0].flags), (1800, false, PrefixFlags::all()));
}

#[test]
fn an_agent_that_stops_ends_the_default_route_only_if_it_gave_it() {
    for (is_alone, lifetime) in [(true, 0), (false, 1800)] {
        let mut net = Network::of(V6, 1);
        net.agent(|_| {});
        if !is_alone {
            net.deliver(0, Event::LocalRouter(InterfaceId(2), advertisement(&[])));
        }
        let heard = advertised(&mut net, |net| net.stop(0), secs(5));
        assert!(
            matches!(&heard[..], [last] if last.lifetime == lifetime && (is_alone || last.offers.is_empty())),
            "{heard:?}"
        );
    }
}

#[test]
fn a_prefix_that_the_other_daemon_leaves_out_is_for_hosts_only_if_that_is_not_their_router() {
    for (lifetime, flags, expected) in [(600, PrefixFlags::ROUTER_ADDRESS, 600), (0, PrefixFlags::all(), 3)] {
        let mut net = Network::of(V6, 1);
        net.agent(|_| {});
        let mut theirs = Advertisement { lifetime, ..advertisement(&[]) };
        theirs.parameters.has_other_configuration = true;
        let start = |net: &mut Network| {
            // Another address comes while the agent waits for the daemon's answer.
            net.announce_port(0, 2);
            net.deliver(0, Event::LocalRouter(InterfaceId(2), theirs));
        };
        let own = &advertised(&mut net, start, secs(1))[0];
        assert_eq!(
            (own.lifetime, own.prefixes[0].flags, own.parameters.has_other_configuration),
            (expected, flags, true)
        );
    }
}
