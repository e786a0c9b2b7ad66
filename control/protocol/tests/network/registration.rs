//! A registration's life, and each way in which it is denied.

use roamcast_protocol::{Event, Rejection};
use roamcast_wire::discovery::Discovery;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::registration::Code;
use roamcast_wire::{PORT, SourceFilter};

use crate::harness::{Network, ms, secs};
use crate::topology::{GROUP, SOURCES, address, group, guest_link, home_address, home_link, key};

#[test]
fn a_registration_is_renewed_halfway() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let node = net.visitor(home, foreign);
    let before = net.replies(home, Code::ACCEPTED);
    net.run_checking(secs(310), |net| assert!(net.is_registered(node) && net.is_served(node)));
    assert_eq!(net.replies(home, Code::ACCEPTED) - before, 10);
}

#[test]
fn a_registration_that_is_not_renewed_expires() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let node = net.visitor(home, foreign);
    net.crash(node);
    net.run(secs(59));
    assert_eq!((net.view(home).bindings().len(), net.view(foreign).visitors().len()), (1, 1));
    net.run(secs(1));
    assert!(net.view(home).bindings().is_empty() && net.view(foreign).visitors().is_empty());
    assert!(!net.tunnels(home, foreign));
    net.run(secs(31));
    net.assert_empty(home);
    net.assert_empty(foreign);
}

#[test]
fn coming_home_ends_the_binding_and_the_visit() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let node = net.visitor(home, foreign);
    net.move_to(node, home_link(home));
    net.run(ms(50));
    assert_eq!(net.view(node).location(), Some("home"));
    assert!(net.view(home).bindings().is_empty() && net.view(foreign).visitors().is_empty());
    assert!(net.is_served(node) && !net.tunnels(home, foreign));
}

#[test]
fn code_133_sets_the_nodes_clock() {
    for clock_offset in [-86_400, -9, 9, 86_400] {
        let mut net = Network::new(1);
        let [home, foreign] = net.agents();
        net.hosts[home].clock_offset = clock_offset;
        net.restart(home);
        let node = net.visitor(home, foreign);
        net.run_checking(secs(100), |net| assert!(net.is_registered(node)));
        assert_eq!(net.replies(node, Code::HA_IDENTIFICATION_MISMATCH), 1, "with an offset of {clock_offset} s");
    }
}

#[test]
fn a_repeated_code_133_is_not_taken_for_the_answer_to_the_next_request() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    net.hosts[home].clock_offset = 3600;
    let node = net.node(home, |_| {});
    net.move_to(node, guest_link(foreign));
    net.run_until(ms(100), |net| net.replies(node, Code::HA_IDENTIFICATION_MISMATCH) == 1);
    let (_, _, denial) = net.datagrams.last().unwrap().clone();
    net.run(ms(2));
    net.deliver(foreign, Event::Udp { from: (address(home), PORT).into(), to: address(foreign).into(), data: denial });
    net.run_until(ms(100), |net| net.is_registered(node));
    assert_eq!(net.replies(node, Code::HA_IDENTIFICATION_MISMATCH), 1);
}

#[test]
fn code_69_shortens_the_lifetime() {
    let mut net = Network::new(1);
    let [home, foreign] = [net.agent(|_| {}), net.agent(|config| config.max_lifetime = 10)];
    // A node keeps to the advertised limit, so only one that is wrong leads to the denial.
    net.rewrite = |event| {
        if let Event::Frame(_, Frame { content: Content::Ip(Packet { payload, .. }), .. }) = event
            && let Payload::Discovery(Discovery::Advertisement(advertisement)) = payload
        {
            advertisement.registration_lifetime = 300;
        }
    };
    let node = net.visitor(home, foreign);
    net.run_checking(secs(60), |net| assert!(net.is_registered(node)));
    assert_eq!(net.replies(node, Code::FA_LIFETIME_TOO_LONG), 1);
    assert!(net.view(home).bindings()[0].expires_in_s <= 10);
}

#[test]
fn code_67_keeps_out_a_visitor_without_the_foreign_agents_key() {
    for (own_key, admitted) in [(None, false), (Some(key(101)), false), (Some(key(100)), true)] {
        let mut net = Network::new(1);
        let [home] = net.agents();
        let foreign = net.agent(|config| _ = config.visitors.insert(home_address(home, 2).into(), key(100).into()));
        let node = net.node(home, |config| {
            config.foreign_agents.extend(own_key.map(|key| (address(foreign).into(), key.into())))
        });
        net.move_to(node, guest_link(foreign));
        net.run(secs(5));
        assert_eq!(net.is_registered(node), admitted);
        assert_eq!(net.replies(foreign, Code::FA_NODE_FAILED_AUTHENTICATION) == 0, admitted);
        if !admitted {
            assert!(net.datagrams.is_empty());
            net.assert_empty(foreign);
        }
    }
}

#[test]
fn code_78_follows_a_silent_home_agent_and_the_node_keeps_trying() {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    net.crash(home);
    let node = net.visitor(home, foreign);
    net.run(secs(6));
    assert_eq!(net.replies(foreign, Code::FA_TIMEOUT), 0);
    net.run(secs(1));
    assert_eq!(net.replies(foreign, Code::FA_TIMEOUT), 1);
    net.run_until(secs(30), |net| net.replies(node, Code::FA_TIMEOUT) > 0);
    assert!(net.view(foreign).visitors().is_empty());

    net.restart(home);
    net.run_until(secs(10), |net| net.is_served(node));
}

#[test]
fn code_66_refuses_a_new_visitor_and_keeps_the_old() {
    let mut net = Network::new(1);
    let [home, foreign] = [net.agent(|_| {}), net.agent(|config| config.limits.visitors = 1)];
    let [old, new] = [(); 2].map(|()| net.visitor(home, foreign));
    net.run_checking(secs(130), |net| assert!(net.is_registered(old) && net.is_served(old) && !net.is_registered(new)));
    assert!(net.replies(new, Code::FA_NO_RESOURCES) > 0);

    net.move_to(old, home_link(home));
    net.run_until(secs(10), |net| net.is_registered(new));
}

#[test]
fn a_full_table_of_groups_refuses_a_new_node_and_keeps_the_old() {
    for (limits, code) in [([1, 9], Code::HA_NO_RESOURCES), ([9, 1], Code::FA_NO_RESOURCES)] {
        let mut net = Network::new(1);
        let [home, foreign] = limits.map(|limit| net.agent(|config| config.limits.groups = limit));
        let old = net.visitor(home, foreign);
        let new = net.node(home, |_| {});
        net.listen(new, group(2), SourceFilter::ANY);
        net.move_to(new, guest_link(foreign));
        net.run_checking(secs(130), |net| assert!(net.is_served(old) && !net.is_registered(new)));
        assert!(net.replies(new, code) > 0);

        net.listen(old, GROUP, SourceFilter::NONE);
        net.run_until(secs(10), |net| net.receives(new, group(2), SOURCES[0]));
    }
}

#[test]
fn a_foreign_agents_restart_makes_its_visitors_register_again() {
    // Before and after the advertisements' numbers have passed 255.
    for uptime in [2, 310] {
        let mut net = Network::new(1);
        let [home, foreign] = net.agents();
        let nodes = [(); 2].map(|()| net.visitor(home, foreign));
        net.run(secs(uptime));
        net.restart(foreign);
        net.run_until(ms(50), |net| net.view(foreign).visitors().len() == 2 && net.is_served(nodes[0]));
    }
}

#[test]
fn a_node_that_joins_one_group_too_many_keeps_what_it_has() {
    for (limits, full) in [([1, 9], 0), ([9, 1], 1)] {
        let mut net = Network::new(1);
        let [home, foreign] = limits.map(|limit| net.agent(|config| config.limits.groups = limit));
        let node = net.visitor(home, foreign);
        net.listen(node, group(2), SourceFilter::ANY);
        net.run_checking(secs(130), |net| assert!(net.is_registered(node) && net.is_served(node), "{:?}", net.now));
        assert!(net.rejected(full, Rejection::TableFull) > 0 && !net.receives(node, group(2), SOURCES[0]));

        net.listen(node, GROUP, SourceFilter::NONE);
        net.run_until(secs(31), |net| net.receives(node, group(2), SOURCES[0]));
    }
}

#[test]
fn a_home_agent_whose_clock_goes_back_keeps_its_nodes_and_accepts_no_replay() {
    let mut net = Network::new(1);
    let [home, foreign, other] = net.agents();
    let node = net.visitor(home, foreign);
    let (_, _, request) = net.datagrams[0].clone();
    net.move_to(node, guest_link(other));
    net.run(secs(300));

    net.hosts[home].clock_offset = -300;
    net.deliver(home, Event::Udp { from: (address(foreign), PORT).into(), to: address(home).into(), data: request });
    assert_eq!(net.rejected(home, Rejection::Replay), 1);
    net.run_checking(secs(200), |net| assert!(net.is_registered(node), "{:?}", net.now));
}

#[test]
fn an_overtaken_request_does_not_lock_out_a_node_whose_clock_is_a_little_ahead() {
    let mut net = Network::new(1);
    let [home, far, near] = net.agents();
    net.hosts[far].distance = ms(20);
    let node = net.node(home, |config| config.interfaces = 2);
    net.hosts[node].clock_offset = 6;
    for (port, foreign) in [far, near].into_iter().enumerate() {
        net.plug(node, port, Some(guest_link(foreign)));
        net.run(secs(1));
    }
    net.listen(node, GROUP, SourceFilter::ANY);
    net.run_until(ms(200), |net| net.tunnels(home, far) && net.tunnels(home, near));
    assert_eq!(net.replies(node, Code::HA_IDENTIFICATION_MISMATCH), 1);
}
