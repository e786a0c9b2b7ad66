use roamcast_wire::pim::{Message, Metric};

use super::network::{Network, SENDER, id, in_both_families, mac};
use super::{chain, diamond};

fn settled_diamond(net: &mut Network) {
    diamond(net);
    assert_eq!(net.run(1)[2], 2);
    assert_eq!(net.run(9), [9, 9, 9, 9, 0, 0]);
    assert_eq!((net.flow(2).routers, net.flow(3).lost), ([id(2)].into(), [id(2)].into()));
    net.log.clear();
}

fn cancelled(net: &Network, router: u8) -> bool {
    let is_cancel = |message: &Message| matches!(message, Message::Assert(assert) if assert.metric == Metric::INFINITE);
    net.sent(router, "assert").iter().any(|sent| sent.lan == 2 && is_cancel(&sent.message))
}

#[test]
fn the_better_route_wins_and_downstream_routers_follow() {
    in_both_families(|net| {
        settled_diamond(net);
        assert_eq!(net.run(600), [600, 600, 600, 600, 0, 0]);
        net.members(4, &[]);
        net.run(4);
        assert_eq!(net.run(5)[2], 0);
        net.members(4, &[3]);
        assert_eq!(net.sent(4, "graft")[0].to, Some((net.local(2, 2), mac(2, 2))));
        assert_eq!(net.run(5), [5, 5, 5, 5, 0, 0]);
    });
}

#[test]
fn without_state_refresh_the_assert_is_repeated_with_no_loss() {
    in_both_families(|net| {
        net.config.state_refresh = None;
        settled_diamond(net);
        assert_eq!(net.run(600)[3], 603);
    });
}

#[test]
fn the_higher_address_breaks_a_tie_and_serves_the_members() {
    in_both_families(|net| {
        for router in [1, 2] {
            net.start(router, &[0, 1], None);
            net.members(router, &[1]);
        }
        net.begin();
        assert_eq!(net.run(400)[..2], [400, 401]);
        assert_eq!((net.flow(1).lost, net.flow(2).lost), ([id(1)].into(), [].into()));
    });
}

#[test]
fn the_loser_takes_over_when_the_winner_dies() {
    in_both_families(|net| {
        settled_diamond(net);
        net.nodes.remove(&2);
        assert_eq!(net.run(70)[3], 0);
        net.run(36);
        assert_eq!(net.run(5)[3], 5);
    });
}

#[test]
fn a_winner_that_stops_or_turns_round_hands_over_at_once() {
    let events: [fn(&mut Network); 3] = [
        |net| net.with(2, |pim, cx| pim.shut_down(cx)),
        |net| net.route(2, Some((2, 3, 30))),
        |net| net.route(2, None),
    ];
    for event in events {
        in_both_families(|net| {
            settled_diamond(net);
            event(net);
            assert!(cancelled(net, 2));
            // A router that has turned round repeats the first datagram on LAN 1, until it loses the assert there.
            assert!(net.run(1)[3] >= 1);
            assert_eq!(net.run(20)[3], 20);
        });
    }
}

#[test]
fn a_loser_whose_route_improves_wins() {
    in_both_families(|net| {
        settled_diamond(net);
        net.route(3, Some((1, 1, 5)));
        assert_eq!(net.run(20)[3], 21);
        assert_eq!((net.flow(2).lost, net.flow(3).routers), ([id(2)].into(), [id(2)].into()));
    });
}

#[test]
fn a_router_that_missed_the_assert_is_corrected() {
    in_both_families(|net| {
        settled_diamond(net);
        net.sending = false;
        net.start(4, &[2, 3], Some((2, 3, 30)));
        net.begin();
        net.run(5);
        assert_eq!(net.sent(3, "assert").len(), 1);
        assert_eq!(net.run(5)[2], 0);
    });
}

#[test]
fn a_moved_senders_stale_address_starts_no_assert_and_leaves_no_state() {
    in_both_families(|net| {
        chain(net);
        net.members(3, &[3]);
        net.send_datagram(3, SENDER, &mut [0; 6]);
        assert_eq!((net.nodes[&3].pim.len(), net.nodes[&3].pim.table.sources.len()), (0, 0));
        net.run(2);
        for lan in 1..=3 {
            net.send_datagram(lan, SENDER, &mut [0; 6]);
        }
        assert_eq!(net.run(5), [5, 5, 5, 5, 0, 0]);
        assert!(net.log.iter().all(|sent| sent.message.kind() != "assert"));
    });
}
