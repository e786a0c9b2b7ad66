//! What a node's kernel reports on a visited link, before the agent knows the node.

use roamcast_protocol::{Event, InterfaceId};
use roamcast_wire::link::{Frame, Packet};
use roamcast_wire::membership::{Message, Record, RecordKind};
use roamcast_wire::{Family, SourceFilter};

use crate::harness::{Id, Network, ms, secs};
use crate::topology::{GROUP, guest_link, in_family, link_local, mac};

/// A node that has just been plugged in, and its foreign agent.
fn arrival(family: Family) -> (Network, Id, Id) {
    let mut net = Network::of(family, 1);
    let [home, foreign] = net.agents();
    let node = net.node(home, |_| {});
    net.listen(node, in_family(family, GROUP), SourceFilter::ANY);
    net.run(secs(1));
    net.move_to(node, guest_link(foreign));
    (net, node, foreign)
}

fn report(net: &mut Network, node: Id, agent: Id) {
    let record = Record { kind: RecordKind::ToExclude, group: in_family(net.family, GROUP), sources: [].into() };
    let packet =
        Packet::membership(net.family.pick(net.family.unspecified(), link_local(9)), Message::Report(vec![record]));
    net.deliver(agent, Event::Frame(InterfaceId(2), Frame::multicast(mac(node, 0), packet)));
}

fn is_on_tree(net: &Network, agent: Id) -> bool {
    net.hosts[agent].kernel.upstream.contains_key(&in_family(net.family, GROUP))
}

#[test]
fn one_before_the_request_holds_the_tree_only_until_a_query_goes_unanswered() {
    for family in [Family::V4, Family::V6] {
        let (mut net, node, foreign) = arrival(family);
        report(&mut net, node, foreign);
        net.run(ms(500));
        assert!(net.is_registered(node) && is_on_tree(&net, foreign));
        net.run_until(secs(3), |net| !is_on_tree(net, foreign));
    }
}

#[test]
fn one_while_the_request_is_open_is_ignored() {
    for family in [Family::V4, Family::V6] {
        let (mut net, node, foreign) = arrival(family);
        net.run_until(secs(1), |net| net.datagrams.iter().any(|(from, ..)| *from == foreign));
        assert!(!net.is_registered(node));
        report(&mut net, node, foreign);
        net.run_checking(secs(3), |net| assert!(!is_on_tree(net, foreign)));
        assert!(net.is_registered(node));
    }
}
