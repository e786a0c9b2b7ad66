use std::time::Duration;

use roamcast_wire::pim::{FOREVER, Message};

use super::network::{Network, id, in_both_families};
use super::{chain, fork, hello};
use crate::pim::PimInterface;

fn neighbours(net: &Network, router: u8) -> Vec<Option<Duration>> {
    net.nodes[&router].pim.neighbours(net.now).map(|(_, _, left)| left).collect()
}

#[test]
fn a_newcomer_is_greeted_without_moving_the_period() {
    in_both_families(|net| {
        net.start(1, &[1], None);
        net.run(10);
        net.inject(1, 9, hello(40));
        net.inject(1, 8, hello(FOREVER));
        assert_eq!(neighbours(net, 1), [None, Some(Duration::from_secs(40))]);
        net.run(40);
        let [first, triggered, second] = net.sent(1, "hello")[..] else { panic!("{:?}", net.log) };
        assert!(first.at.0.as_secs() < 5 && (10..15).contains(&triggered.at.0.as_secs()));
        assert_eq!(second.at - first.at, Duration::from_secs(30));
        assert!(matches!(&first.message, Message::Hello(hello) if hello.holdtime == 105));
        assert_eq!(neighbours(net, 1), [None]);
    });
}

#[test]
fn a_restarted_downstream_router_is_flooded_to() {
    in_both_families(|net| {
        fork(net);
        net.run(10);
        net.start(3, &[1, 3], Some((1, 1, 10)));
        net.members(3, &[3]);
        net.run(11);
        assert_eq!(net.run(20)[3], 20);
    });
}

#[test]
fn a_restarted_upstream_router_is_pruned_again() {
    in_both_families(|net| {
        chain(net);
        net.run(10);
        net.start(1, &[0, 1], None);
        net.run(11);
        assert_eq!((net.run(100)[1], net.sent(2, "join_prune").len()), (0, 2));
        assert!(net.nodes[&1].cx.stats.rejected.is_empty());
    });
}

#[test]
fn an_interface_takes_leave_and_comes_back() {
    in_both_families(|net| {
        chain(net);
        net.members(3, &[3]);
        net.run(2);
        net.with(2, |pim, cx| pim.set_interface(cx, id(1), None));
        assert_eq!((neighbours(net, 1).len(), net.flow(2).incoming), (0, None));
        assert_eq!(net.run(5), [5, 0, 0, 0, 0, 0]);
        let interface = net.interface(1, 2);
        net.with(2, |pim, cx| pim.set_interface(cx, id(1), Some(interface)));
        net.run(6);
        assert_eq!(net.run(5), [5, 5, 5, 5, 0, 0]);
    });
}

#[test]
fn a_new_address_replaces_the_old_at_the_neighbours() {
    in_both_families(|net| {
        chain(net);
        net.run(2);
        let address = net.local(2, 77);
        let interface = PimInterface { address, ..net.interface(2, 2) };
        net.with(2, |pim, cx| pim.set_interface(cx, id(2), Some(interface)));
        net.run(7);
        let known: Vec<_> = net.nodes[&3].pim.neighbours(net.now).map(|(_, address, _)| address).collect();
        assert_eq!((known, net.run(5)[2]), (vec![address], 0));
        net.members(3, &[3]);
        assert_eq!(net.run(5)[3], 5);
    });
}
