//! The conversation between agents, across restarts, wrong clocks and old messages.

use roamcast_protocol::{Event, Rejection};
use roamcast_wire::peer::Message;
use roamcast_wire::{PORT, SourceFilter};

use crate::harness::{Id, Network, ms, secs};
use crate::topology::{GROUP, address, group, guest_link};

fn network() -> (Network, Id, Id, Id) {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let node = net.visitor(home, foreign);
    net.run(secs(2));
    assert!(net.is_served(node));
    (net, home, foreign, node)
}

fn peer_messages(net: &Network) -> Vec<(Id, Id, Vec<u8>)> {
    net.datagrams.iter().filter(|(_, _, data)| Message::parse(data).is_ok()).cloned().collect()
}

fn inject(net: &mut Network, from: Id, to: Id, data: &[u8]) {
    net.deliver(to, Event::Udp { from: (address(from), PORT).into(), to: address(to).into(), data: data.to_vec() });
}

#[test]
fn a_restarted_home_agent_forwards_again_after_one_hello() {
    let (mut net, home, _, node) = network();
    net.restart(home);
    assert!(!net.is_served(node));
    net.run_until(ms(1100), |net| net.is_served(node));
    net.run_checking(secs(120), |net| assert!(net.is_served(node)));
}

#[test]
fn a_restart_is_noticed_although_the_clock_went_back() {
    let (mut net, home, _, node) = network();
    net.hosts[home].clock_offset = -3600;
    net.restart(home);
    net.run_until(ms(1100), |net| net.is_served(node));
    net.run_checking(secs(120), |net| assert!(net.is_served(node)));
}

#[test]
fn a_restarted_foreign_agent_loses_its_old_subscriptions_when_it_first_speaks() {
    for clock_offset in [0, 3600, -3600] {
        let (mut net, home, foreign, node) = network();
        net.crash(node);
        net.hosts[foreign].clock_offset = clock_offset;
        net.restart(foreign);
        let other = net.node(home, |_| {});
        net.listen(other, group(2), SourceFilter::ANY);
        net.move_to(other, guest_link(foreign));
        assert!(net.tunnels(home, foreign));
        net.run_until(ms(100), |net| !net.tunnels(home, foreign));
    }
}

#[test]
fn agents_whose_clocks_differ_resynchronise() {
    for clock_offset in [-86_400, -8, 8, 86_400] {
        let mut net = Network::new(1);
        let [home, foreign] = net.agents();
        net.hosts[foreign].clock_offset = clock_offset;
        net.restart(foreign);
        let node = net.visitor(home, foreign);
        net.run_checking(secs(60), |net| assert!(net.is_served(node)));
        assert_eq!(net.rejected(home, Rejection::Replay), 1, "with an offset of {clock_offset} s");
    }
}

#[test]
fn a_clock_that_is_stepped_interrupts_nothing() {
    let (mut net, home, foreign, node) = network();
    for (id, clock_offset) in [(home, 3600), (foreign, 500), (foreign, -500), (home, -3600)] {
        net.hosts[id].clock_offset = clock_offset;
        net.run_checking(secs(90), |net| assert!(net.is_served(node), "{id} at {clock_offset} s, {:?}", net.now));
    }
}

#[test]
fn replayed_messages_change_nothing() {
    let (mut net, home, foreign, node) = network();
    net.listen(node, GROUP, SourceFilter::NONE);
    net.run(ms(100));
    let old = peer_messages(&net);
    // Within the replay window, beyond it, and once the peer is forgotten.
    for wait in [0, 10, 40] {
        net.run(secs(wait));
        for (from, to, data) in &old {
            let rejected = |net: &Network| net.view(*to).stats().rejected.values().sum::<u64>();
            let before = rejected(&net);
            inject(&mut net, *from, *to, data);
            assert_eq!(rejected(&net), before + 1);
            net.run_checking(ms(10), |net| assert!(!net.tunnels(home, foreign)));
        }
    }

    net.listen(node, GROUP, SourceFilter::ANY);
    net.run_until(ms(100), |net| net.is_served(node));
    for (from, to, data) in &old {
        inject(&mut net, *from, *to, data);
        net.run_checking(ms(10), |net| assert!(net.is_served(node)));
    }
}

#[test]
fn reflected_and_misdirected_messages_change_nothing() {
    let (mut net, home, foreign, node) = network();
    let [bystander] = net.agents();
    let (messages, sent) = (peer_messages(&net), net.datagrams.len());
    for (from, to, data) in &messages {
        inject(&mut net, *to, *from, data);
        inject(&mut net, *from, bystander, data);
    }
    assert_eq!(net.datagrams.len(), sent);
    assert!(net.is_served(node) && !net.tunnels(foreign, home));
    net.assert_empty(bystander);
    let reflected = net.rejected(home, Rejection::UnknownPeer) + net.rejected(foreign, Rejection::UnknownPeer);
    assert_eq!([reflected, net.rejected(bystander, Rejection::Replay)], [messages.len() as u64; 2]);
}
