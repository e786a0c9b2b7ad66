use roamcast_wire::pim::Message;

use super::network::{Network, SENDER, id, in_both_families};

/// Router 4 has a member on LAN 3, and equal routes through router 1 on LAN 1 and through router 2 on LAN 2.
fn two_ways(net: &mut Network, upstream: &[u8]) {
    upstream.iter().for_each(|&router| net.start(router, &[0, router], None));
    net.start(4, &[1, 2, 3], None);
    net.routes(4, &[(1, 1, 10), (2, 2, 10)]);
    net.members(4, &[3]);
}

#[test]
fn of_equal_routes_the_one_with_a_router_is_taken() {
    for router in [1, 2] {
        in_both_families(|net| {
            two_ways(net, &[router]);
            net.begin();
            assert_eq!((net.run(300)[3], net.flow(4).incoming), (300, Some(id(router))));
        });
    }
}

#[test]
fn of_two_routers_the_one_that_brings_the_stream_is_taken() {
    for (bringing, idle) in [(1, 2), (2, 1)] {
        in_both_families(|net| {
            two_ways(net, &[bringing]);
            net.start(idle, &[idle, 5], None);
            net.begin();
            assert_eq!((net.run(300)[3], net.flow(4).incoming), (300, Some(id(bringing))));
        });
    }
}

#[test]
fn a_stream_that_comes_both_ways_is_delivered_once_and_survives_either_router() {
    in_both_families(|net| {
        two_ways(net, &[1, 2]);
        net.begin();
        net.run(10);
        let copies = net.run(300);
        assert_eq!(copies[3], 300);
        assert!(copies[1] + copies[2] < 310, "the other way is not pruned: {copies:?}");

        let used = net.flow(4).incoming.unwrap().0 as u8;
        net.with(used, |pim, cx| pim.shut_down(cx));
        assert_eq!((net.run(100)[3], net.flow(4).incoming), (100, Some(id(3 - used))));
    });
}

#[test]
fn a_stream_that_moves_to_the_other_way_is_followed() {
    in_both_families(|net| {
        two_ways(net, &[]);
        net.run(1);
        for lan in [1, 2, 1] {
            let mut copies = [0; 6];
            for _ in 0..20 {
                net.send_datagram(lan, lan, &mut copies);
                net.run(1);
            }
            assert!(copies[3] >= 18 && net.flow(4).incoming == Some(id(lan)), "{copies:?}");
        }
    });
}

#[test]
fn a_slow_stream_that_comes_both_ways_loses_nothing() {
    in_both_families(|net| {
        two_ways(net, &[]);
        let mut copies = [0; 6];
        for _ in 0..20 {
            [1, 2].into_iter().for_each(|lan| net.send_datagram(lan, lan, &mut copies));
            net.run(10);
        }
        assert_eq!(copies[3], 20);
    });
}

#[test]
fn of_next_hops_on_one_link_the_sender_gets_the_prune() {
    for (bringing, idle) in [(1, 2), (2, 1)] {
        in_both_families(|net| {
            net.start(bringing, &[0, 1], None);
            net.start(idle, &[1, 5], None);
            net.start(4, &[1, 3], None);
            net.routes(4, &[(1, 1, 10), (1, 2, 10), (1, 9, 10)]);
            net.members(4, &[3]);
            net.begin();
            assert_eq!(net.run(10)[3], 10);
            net.members(4, &[]);
            let Message::JoinPrune(prune) = &net.sent(4, "join_prune")[0].message else { panic!("no prune") };
            assert_eq!(prune.upstream_neighbour, net.local(1, bringing));
        });
    }
}

#[test]
fn a_route_that_goes_and_returns_is_followed() {
    in_both_families(|net| {
        two_ways(net, &[1, 2]);
        net.begin();
        net.run(10);
        for (routes, delivered) in [(&[(1, 1, 10)][..], 10), (&[(2, 2, 10)], 10), (&[], 0), (&[(1, 1, 10)], 10)] {
            net.routes(4, routes);
            assert_eq!(net.run(10)[3], delivered, "{routes:?}");
        }
    });
}

#[test]
fn a_more_specific_route_overrides_a_links_prefix() {
    in_both_families(|net| {
        net.start(4, &[0, 1, 3], None);
        net.members(4, &[3]);
        net.nodes.get_mut(&4).unwrap().has_host_route = true;
        net.route(4, Some((1, 1, 10)));
        let mut copies = [0; 6];
        net.send_datagram(0, SENDER, &mut copies);
        assert_eq!(copies[3], 0);
        net.send_datagram(1, 1, &mut copies);
        assert_eq!(copies[3], 1);
    });
}
