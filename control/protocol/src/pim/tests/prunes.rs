use std::collections::BTreeMap;
use std::time::Duration;

use roamcast_wire::SourceFilter;
use roamcast_wire::pim::{FOREVER, Message, StateRefresh};

use super::network::{Network, id, in_both_families, mac};
use super::{chain, fork, hello, prune};
use crate::Rejection;

fn refreshes(net: &Network, router: u8) -> Vec<StateRefresh> {
    let sent = net.sent(router, "state_refresh").into_iter();
    sent.filter_map(|sent| if let Message::StateRefresh(refresh) = sent.message { Some(refresh) } else { None })
        .collect()
}

#[test]
fn one_datagram_floods_and_then_the_branch_is_pruned() {
    in_both_families(|net| {
        chain(net);
        assert_eq!(net.run(30), [30, 1, 1, 0, 0, 0]);
        assert_eq!([1, 2, 3].map(|router| net.flow(router).state), ["forwarding", "pruned", "pruned"]);
        assert_eq!(net.nodes[&2].pim.sent()["join_prune"], 1);
        assert_eq!(net.nodes[&1].pim.received()["join_prune"], 1);
        net.members(3, &[3]);
        assert_eq!(net.run(5), [5, 5, 5, 5, 0, 0]);
        net.members(3, &[]);
        assert_eq!(net.run(5), [5, 0, 0, 0, 0, 0]);
    });
}

#[test]
fn tunnels_want_only_the_sources_that_they_admit() {
    in_both_families(|net| {
        chain(net);
        net.run(2);
        let (group, only_it) = (net.group(), [net.source()]);
        net.with(3, |pim, cx| pim.set_members(cx, group, BTreeMap::new(), SourceFilter::Exclude(only_it.into())));
        assert_eq!(net.run(5)[2], 0);
        net.with(3, |pim, cx| pim.set_members(cx, group, BTreeMap::new(), SourceFilter::Include(only_it.into())));
        assert_eq!(net.run(5), [5, 5, 5, 0, 0, 0]);
    });
}

#[test]
fn a_join_overrides_a_prune_and_prunes_are_limited() {
    in_both_families(|net| {
        fork(net);
        net.members(3, &[3]);
        assert_eq!(net.run(200), [200, 200, 0, 200, 0, 0]);
        assert_eq!([1, 2, 3].map(|router| net.sent(router, "join_prune").len()), [0, 1, 1]);
        assert_eq!(net.run(20)[3], 20);
        assert_eq!(net.sent(2, "join_prune").len(), 2);
    });
}

#[test]
fn the_echo_makes_up_for_a_lost_join() {
    in_both_families(|net| {
        fork(net);
        net.members(3, &[3]);
        net.send_datagram(0, 100, &mut [0; 6]);
        net.with(1, |_, _| {});
        net.lose.push("join_prune");
        net.run(6);
        let (prune, echo) = (net.sent(2, "join_prune")[0], net.sent(1, "join_prune")[0]);
        assert_eq!(echo.at - prune.at, Duration::from_secs(3));
        assert_eq!(net.run(5)[3], 5);
    });
}

#[test]
fn a_lan_waits_for_its_slowest_router() {
    in_both_families(|net| {
        fork(net);
        net.config.override_interval = Duration::from_secs(8);
        net.start(3, &[1, 3], Some((1, 1, 10)));
        net.sending = false;
        net.begin();
        assert_eq!(net.run(20)[1], 9);
    });
}

#[test]
fn a_graft_is_repeated_until_it_is_acknowledged() {
    in_both_families(|net| {
        chain(net);
        net.run(2);
        net.lose = vec!["graft", "graft_ack"];
        net.members(2, &[2]);
        assert_eq!(net.run(3)[2], 0);
        assert_eq!((net.run(2)[2], net.flow(2).state), (2, "ack-pending"));
        net.run(20);
        assert_eq!((net.sent(2, "graft").len(), net.flow(2).state), (3, "forwarding"));
        assert_eq!(net.sent(2, "graft")[0].to, Some((net.local(1, 1), mac(1, 1))));
    });
}

#[test]
fn state_refresh_repairs_a_graft_that_was_given_up() {
    in_both_families(|net| {
        net.config.graft_retries = 2;
        chain(net);
        net.run(2);
        net.lose = vec!["graft"; 9];
        net.members(2, &[2]);
        assert_eq!((net.run(50)[2], net.sent(2, "graft").len()), (0, 3));
        net.run(12);
        assert_eq!(net.run(5)[2], 5);
    });
}

#[test]
fn state_refresh_keeps_a_prune_beyond_its_holdtime() {
    in_both_families(|net| {
        chain(net);
        assert_eq!(net.run(1000), [1000, 1, 1, 0, 0, 0]);
        let (first, second) = (refreshes(net, 1), refreshes(net, 2));
        assert_eq!((first.len(), second.len()), (16, 16));
        assert_eq!(
            second.iter().map(|refresh| refresh.prune_now).take(4).collect::<Vec<_>>(),
            [false, false, true, false]
        );
        let StateRefresh { originator, ttl, mask_len, metric, interval, prune_indicator, assert_override, .. } =
            second[0];
        assert_eq!((originator, first[0].ttl, ttl), (net.global(0, 1), 8, 7));
        assert_eq!((mask_len, metric.metric, interval, prune_indicator, assert_override), (16, 10, 60, true, true));
        net.members(3, &[3]);
        assert_eq!(net.run(1)[3], 1);
    });
}

#[test]
fn without_state_refresh_the_flood_returns() {
    in_both_families(|net| {
        net.config.state_refresh = None;
        chain(net);
        assert_eq!(net.run(209)[2], 1);
        assert_eq!(net.run(791), [791, 4, 4, 0, 0, 0]);
        assert!(refreshes(net, 1).is_empty());
    });
}

#[test]
fn a_prune_is_not_refreshed_towards_a_router_without_state_refresh() {
    in_both_families(|net| {
        net.start(1, &[0, 1], None);
        net.config.state_refresh = None;
        net.start(2, &[1, 2], Some((1, 1, 10)));
        net.begin();
        assert_eq!(net.run(300)[1], 2);
    });
}

#[test]
fn state_refresh_is_limited_in_rate_and_reach() {
    in_both_families(|net| {
        chain(net);
        net.run(65);
        let refresh = refreshes(net, 1)[0];
        (0..10).for_each(|_| net.inject(1, 1, Message::StateRefresh(refresh)));
        assert_eq!((refreshes(net, 2).len(), net.rejected(2, Rejection::RateLimited)), (2, 9));
        net.run(2);
        net.inject(1, 1, Message::StateRefresh(StateRefresh { ttl: 1, ..refresh }));
        assert_eq!(refreshes(net, 2).len(), 2);
    });
}

#[test]
fn a_silent_source_is_forgotten() {
    in_both_families(|net| {
        chain(net);
        net.run(10);
        net.sending = false;
        net.run(200);
        assert!(net.nodes.values().all(|node| node.pim.has(net.group())));
        net.run(220);
        assert_eq!(refreshes(net, 1).len(), 3);
        assert!(
            net.nodes
                .values()
                .all(|node| node.pim.len() == 0 && node.pim.table.sources.is_empty() && node.accept.is_none())
        );
    });
}

#[test]
fn a_prune_for_ever_lasts_as_long_as_its_sender() {
    in_both_families(|net| {
        net.start(1, &[0, 1], None);
        net.inject(1, 9, hello(FOREVER));
        net.inject(1, 9, prune(net, net.global(1, 1), FOREVER, vec![net.source()]));
        net.run(70_000);
        assert!(net.flow(1).routers.is_empty());
        net.inject(1, 9, hello(0));
        assert_eq!(net.nodes[&1].pim.len(), 0);
    });
}

#[test]
fn a_new_route_grafts_one_branch_and_prunes_the_other() {
    in_both_families(|net| {
        net.start(1, &[0, 1], None);
        net.start(2, &[0, 2], None);
        net.start(3, &[1, 2, 3], Some((1, 1, 10)));
        net.members(3, &[3]);
        net.begin();
        net.run(5);
        assert_eq!(net.run(5), [5, 5, 0, 5, 0, 0]);
        net.route(3, Some((2, 2, 10)));
        assert_eq!((net.nodes[&3].accept, net.run(5)[3]), (Some(id(2)), 5));
        assert_eq!(net.run(5), [5, 0, 5, 5, 0, 0]);

        net.route(3, None);
        assert_eq!((net.flow(3).incoming, net.nodes[&3].accept, net.run(5)[3]), (None, None, 0));
        net.route(3, Some((1, 1, 10)));
        assert_eq!(net.run(5)[3], 5);
    });
}
