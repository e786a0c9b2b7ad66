use roamcast_wire::pim::{Assert, GroupSet, Hello, JoinPrune, Message, Metric, StateRefresh, all_routers};

use super::network::{id, in_both_families, mac};
use super::{chain, diamond, hello, prune};
use crate::Rejection;
use crate::pim::Output;

#[test]
fn strangers_change_nothing() {
    in_both_families(|net| {
        chain(net);
        net.members(3, &[3]);
        net.run(1);
        net.inject(1, 9, prune(net, net.local(1, 1), 210, vec![net.source(), net.global(0, 7)]));
        assert_eq!((net.run(10)[3], net.nodes[&1].pim.len(), net.rejected(1, Rejection::UnknownPeer)), (10, 1, 1));
    });
}

#[test]
fn tables_stop_at_their_limits() {
    in_both_families(|net| {
        (net.config.max_sources, net.config.max_neighbours) = (4, 3);
        net.start(2, &[1, 2], Some((1, 1, 10)));
        (10..15).for_each(|host| net.inject(2, host, hello(105)));
        assert_eq!((net.nodes[&2].pim.neighbours(net.now).count(), net.rejected(2, Rejection::TableFull)), (3, 2));
        let remote_and_connected = (10..20).map(|host| net.global(host % 2, host)).collect();
        net.inject(2, 10, prune(net, net.local(2, 2), 210, remote_and_connected));
        assert_eq!((net.nodes[&2].pim.len(), net.rejected(2, Rejection::TableFull)), (4, 8));
    });
}

#[test]
fn a_question_is_asked_once_and_does_not_wait_for_ever() {
    in_both_families(|net| {
        net.start(2, &[1, 2], Some((1, 1, 10)));
        let (source, group) = (net.source(), net.group());
        net.with(2, |pim, cx| {
            pim.datagram(cx, source, all_routers(source), id(1), mac(1, 1), 1);
            assert_eq!(pim.poll(cx), []);
            (0..2).for_each(|_| pim.datagram(cx, source, group, id(1), mac(1, 1), 8));
            assert_eq!(pim.poll(cx), [Output::FindRoute(source)]);
        });
        net.run(2);
        net.with(2, |pim, _| assert!(pim.table.questions.take(source).is_empty() && pim.len() == 0));
    });
}

#[test]
fn after_any_messages_delivery_recovers_and_all_state_goes() {
    in_both_families(|net| {
        diamond(net);
        let mut rng = fastrand::Rng::with_seed(net.nodes.get_mut(&1).unwrap().cx.random());
        for _ in 0..1000 {
            let (lan, group, source) = (rng.u8(1..3), net.group(), net.source());
            let (other, holdtime) = (net.local(lan, rng.u8(1..6)), rng.u16(..200));
            let mut maybe = || if rng.bool() { vec![source] } else { vec![] };
            let groups = vec![GroupSet { group, joined: maybe(), pruned: maybe() }];
            let lists = JoinPrune { upstream_neighbour: other, holdtime, groups };
            let metric = if rng.bool() { Metric::INFINITE } else { Metric { preference: 1, metric: rng.u32(..40) } };
            let message = match rng.u8(..6) {
                0 => Message::Hello(Hello { holdtime, generation_id: Some(rng.u32(..2)), ..Hello::default() }),
                1 => Message::JoinPrune(lists),
                2 => Message::Graft(lists),
                3 => Message::GraftAck(lists),
                4 => Message::Assert(Assert { group, source, metric }),
                _ => Message::StateRefresh(StateRefresh {
                    group,
                    source,
                    originator: other,
                    metric,
                    mask_len: rng.u8(..),
                    ttl: rng.u8(..4),
                    prune_indicator: rng.bool(),
                    prune_now: rng.bool(),
                    assert_override: rng.bool(),
                    interval: rng.u8(..60),
                }),
            };
            net.inject(lan, rng.u8(1..6), message);
            net.run(rng.u32(..2));
        }
        net.run(500);
        assert_eq!(net.run(300), [300, 300, 300, 300, 0, 0]);
        net.sending = false;
        net.run(500);
        assert!(net.nodes.values().all(|node| node.pim.len() == 0));
    });
}
