//! Forwarders, predictions and holds.

use std::net::IpAddr;
use std::time::Duration;

use roamcast_protocol::config::{AgentConfig, ForwarderChoice, Joining, NodeConfig, Strategy};
use roamcast_protocol::{Event, Rejection};
use roamcast_wire::SourceFilter;

use crate::harness::{Id, Network, Role, ms, secs};
use crate::topology::{GROUP, SOURCES, address, guest_link, home_link};

fn network<const N: usize>(strategy: Strategy, configure: impl Fn(&mut AgentConfig)) -> (Network, [Id; N]) {
    let mut net = Network::new(1);
    let agents = std::array::from_fn(|_| {
        net.agent(|config| {
            config.strategy = strategy;
            configure(config);
        })
    });
    (net, agents)
}

/// A member that has been at home for a while.
fn member(net: &mut Network, home: Id, configure: impl FnOnce(&mut NodeConfig)) -> Id {
    let node = net.node(home, configure);
    net.listen(node, GROUP, SourceFilter::ANY);
    net.move_to(node, home_link(home));
    net.run(secs(1));
    node
}

fn visit(net: &mut Network, node: Id, agent: Id, stay: Duration) {
    net.move_to(node, guest_link(agent));
    net.run_until(ms(50), |net| net.is_registered(node) && net.is_served(node));
    net.run_checking(stay, |net| assert!(net.is_served(node), "at {:?}", net.now));
}

fn is_joined(net: &Network, agent: Id) -> bool {
    net.hosts[agent].kernel.upstream.contains_key(&GROUP)
}

fn changes(net: &Network, agent: Id) -> (u64, u64) {
    let stats = net.view(agent).stats().clone();
    (stats.tree_joins, stats.tree_leaves)
}

#[test]
fn a_forwarder_stays_on_the_tree_while_its_node_moves_on_and_is_pruned_after() {
    let (mut net, [home, first, second]) = network(Strategy::Mma, |_| {});
    let node = member(&mut net, home, |_| {});
    for agent in [first, second, first] {
        visit(&mut net, node, agent, secs(5));
        assert_eq!(net.providers(agent), [home]);
    }
    assert_eq!([home, first, second].map(|agent| changes(&net, agent)), [(1, 0), (0, 0), (0, 0)]);
    net.listen(node, GROUP, SourceFilter::NONE);
    net.run_until(secs(1), |net| !is_joined(net, home));
}

#[test]
fn an_agent_on_the_tree_is_its_own_forwarder_and_then_the_nodes() {
    let (mut net, [home, on_tree, next]) = network(Strategy::Mma, |_| {});
    let [node, _] = [home, on_tree].map(|home| member(&mut net, home, |_| {}));
    net.move_to(node, guest_link(on_tree));
    net.run_checking(secs(5), |net| assert!(!net.tunnels(home, on_tree)));
    visit(&mut net, node, next, secs(1));
    assert_eq!(net.providers(next), [on_tree]);
}

#[test]
fn a_first_join_goes_to_the_tree_or_where_that_is_ruled_out_to_the_home_agent() {
    for join in [Joining::OnRequest, Joining::Never] {
        let (mut net, [home, foreign]) = network(Strategy::Mma, |config| config.mma.join = join);
        let node = net.visitor(home, foreign);
        assert!(net.is_served(node));
        assert_eq!(
            (is_joined(&net, foreign), net.tunnels(home, foreign)),
            (join == Joining::OnRequest, join == Joining::Never)
        );
    }
}

#[test]
fn the_oldest_forwarder_stays_and_the_closest_takes_over_without_a_gap() {
    for selection in [ForwarderChoice::Oldest, ForwarderChoice::Closest] {
        let (mut net, [far, near, foreign]) = network(Strategy::Mma, |config| config.mma.selection = selection);
        net.hosts[far].distance = ms(8);
        let [first, second, third] = [far, near, far].map(|home| member(&mut net, home, |_| {}));
        for node in [first, second, third] {
            net.move_to(node, guest_link(foreign));
            net.run(ms(100));
            net.run_checking(secs(4), |net| assert!(net.is_served(first)));
        }
        let [serving, other] = if selection == ForwarderChoice::Oldest { [far, near] } else { [near, far] };
        assert_eq!(net.providers(foreign), [serving]);
        assert!(!is_joined(&net, other));
    }
}

#[test]
fn each_newcomers_forwarder_takes_over_without_a_gap_and_a_renewal_changes_nothing() {
    let (mut net, [one, other, foreign]) =
        network(Strategy::Mma, |config| config.mma.selection = ForwarderChoice::Newcomer);
    let nodes = [one, other, one].map(|home| (member(&mut net, home, |_| {}), home));
    for (node, forwarder) in nodes {
        net.move_to(node, guest_link(foreign));
        net.run(ms(100));
        net.run_checking(secs(100), |net| assert!(net.is_served(nodes[0].0)));
        assert_eq!(net.providers(foreign), [forwarder]);
    }
    assert_eq!(net.view(foreign).stats().feed_handoffs, 2);
}

#[test]
fn a_known_speed_decides_the_join_and_the_stays_do_once_it_is_lost() {
    let (mut net, [home, stops @ ..]) = network::<4>(Strategy::Predictive, |_| {});
    let node = member(&mut net, home, |config| config.prediction.speed_threshold = Some(2.0));
    let joins: Vec<bool> = (stops.into_iter().zip([Some(1.9), Some(2.1), None]))
        .map(|(agent, speed)| {
            net.move_to(node, guest_link(agent));
            net.deliver(node, Event::Speed(speed));
            net.run(secs(20));
            is_joined(&net, agent)
        })
        .collect();
    assert_eq!(joins, [true, false, true]);
}

#[test]
fn a_dead_forwarder_gives_way_to_another_and_the_last_to_the_tree() {
    let (mut net, [home, first, second, foreign]) = network(Strategy::Mma, |config| config.peer_timeout = ms(500));
    let nodes = [first, second].map(|forwarder| {
        let node = member(&mut net, home, |_| {});
        member(&mut net, forwarder, |_| {});
        visit(&mut net, node, forwarder, secs(1));
        visit(&mut net, node, foreign, secs(1));
        node
    });
    net.crash(first);
    net.run_until(secs(4), |net| net.is_served(nodes[0]));
    net.run_checking(secs(2), |net| assert!(net.is_served(nodes[0])));
    assert_eq!((net.providers(foreign), is_joined(&net, foreign)), (vec![second], false));
    net.crash(second);
    net.run_until(secs(4), |net| net.is_served(nodes[0]));
    assert!(is_joined(&net, foreign));
}

#[test]
fn a_forwarder_that_has_lost_the_tree_gives_way_to_the_tree_or_the_home_agent() {
    for join in [Joining::OnRequest, Joining::Never] {
        let (mut net, [home, forwarder, foreign]) = network(Strategy::Mma, |config| config.mma.join = join);
        let [node, _] = [home, forwarder].map(|home| member(&mut net, home, |_| {}));
        visit(&mut net, node, forwarder, secs(1));
        visit(&mut net, node, foreign, secs(5));
        net.hosts[forwarder].on_tree = false;
        net.run_until(secs(3), |net| net.is_served(node));
        net.run_checking(secs(25), |net| assert!(net.is_served(node) && net.tunnels(forwarder, foreign)));
        net.run_checking(secs(8), |net| assert!(net.is_served(node)));
        assert!(!net.tunnels(forwarder, foreign));
        assert_eq!(is_joined(&net, foreign), join != Joining::Never);
        assert_eq!(net.tunnels(home, foreign), join == Joining::Never);
    }
}

#[test]
fn an_agent_that_never_joins_for_visitors_does_for_its_own_node() {
    let (mut net, [home]) = network(Strategy::Mma, |config| config.mma.join = Joining::Never);
    let node = net.visitor(home, home);
    assert!(net.is_served(node));
}

#[test]
fn a_further_source_is_bridged_although_the_tree_delivers_another() {
    for strategy in [Strategy::Mma, Strategy::Locality] {
        let (mut net, [home, foreign]) = network(strategy, |_| {});
        let [node, resident] = [home, foreign].map(|home| member(&mut net, home, |_| {}));
        net.listen(resident, GROUP, SourceFilter::Include([SOURCES[1]].into()));
        net.run(secs(15));
        visit(&mut net, node, foreign, secs(9));
        assert!(net.tunnels(home, foreign));
        net.run_until(secs(3), |net| !net.tunnels(home, foreign));
        assert!(net.is_served(node));
    }
}

#[test]
fn a_node_that_came_home_in_a_silence_names_its_home_next() {
    let (mut net, [home, foreign]) = network(Strategy::Locality, |_| {});
    let node = member(&mut net, home, |_| {});
    visit(&mut net, node, foreign, secs(20));
    net.sending.clear();
    net.move_to(node, home_link(home));
    for (wait, forwarder) in [(1, foreign), (10, home)] {
        net.run(secs(wait));
        assert_eq!(net.view(node).groups()[0].forwarder, Some(address(forwarder).into()));
    }
}

#[test]
fn a_forwarder_that_is_no_peer_is_not_asked() {
    let (mut net, [home, stranger, wary]) = network(Strategy::Mma, |_| {});
    let Role::Agent(config) = &mut net.hosts[wary].role else { unreachable!() };
    let key = config.peers.pop_first().unwrap().1;
    config.peers.insert(IpAddr::from(address(home)).into(), key);
    net.restart(wary);
    let node = member(&mut net, home, |config| config.join_tree = Some(false));
    member(&mut net, stranger, |_| {});
    visit(&mut net, node, stranger, secs(1));
    visit(&mut net, node, wary, secs(1));
    assert!(net.datagrams.iter().all(|(from, to, _)| (*from, *to) != (wary, stranger)));
    assert_eq!((net.rejected(wary, Rejection::UnknownPeer), is_joined(&net, wary)), (1, true));
}

#[test]
fn the_expected_stay_decides_the_join_at_the_agent_or_at_the_node() {
    // The agents' threshold is 10 s. Stays of 1, 30, 6 and 6 s give expectations of 1, 15.5, 10.75 and 12 s.
    for (own, expected) in [(None, [false, true, true, true]), (Some(secs(11)), [false, true, false, true])] {
        let (mut net, [home, stops @ ..]) = network::<5>(Strategy::Predictive, |_| {});
        let node = member(&mut net, home, |config| (config.prediction.stays, config.prediction.threshold) = (3, own));
        let joins: Vec<bool> = (stops.into_iter().zip([30, 6, 6, 6]))
            .map(|(agent, stay)| {
                visit(&mut net, node, agent, secs(stay));
                is_joined(&net, agent)
            })
            .collect();
        assert_eq!(joins, expected);
    }
}

#[test]
fn a_hold_lasts_as_long_as_the_datagrams_of_a_tree_change_take() {
    for (sources, hold) in [(1, secs(12)), (3, secs(4))] {
        let (mut net, [home, foreign]) =
            network(Strategy::Locality, |config| config.locality.tree_change_cost = 12_000);
        net.sending.truncate(sources);
        let node = member(&mut net, home, |_| {});
        visit(&mut net, node, foreign, secs(2));
        net.move_to(node, home_link(home));
        net.run_checking(hold - ms(100), |net| assert!(is_joined(net, foreign)));
        net.run_until(ms(200), |net| !is_joined(net, foreign));
    }
}

#[test]
fn a_silent_group_is_held_up_to_the_cap_and_its_bridge_is_timed() {
    let (mut net, [home, first, second]) = network(Strategy::Locality, |config| config.locality.max_hold = secs(40));
    net.sending.clear();
    let node = member(&mut net, home, |_| {});
    visit(&mut net, node, first, secs(9));
    assert!(net.tunnels(home, first));
    net.run_until(secs(5), |net| !net.tunnels(home, first));

    net.move_to(node, guest_link(second));
    net.run_checking(secs(40), |net| assert!(is_joined(net, first)));
    net.run_until(ms(100), |net| !is_joined(net, first));
}

#[test]
fn leaving_a_group_is_no_reason_to_hold_it() {
    let (mut net, [home, foreign]) = network(Strategy::Locality, |_| {});
    let node = member(&mut net, home, |_| {});
    visit(&mut net, node, foreign, secs(2));
    net.listen(node, GROUP, SourceFilter::NONE);
    net.run_until(secs(1), |net| !is_joined(net, foreign));
}

#[test]
fn links_that_are_only_passed_through_are_kept_off_the_tree_until_members_linger() {
    let (mut net, [home, corridor]) = network(Strategy::Locality, |config| config.locality.tree_change_cost = 6000);
    let node = member(&mut net, home, |_| {});
    let pass = |net: &mut Network, stay: Duration| {
        visit(net, node, corridor, stay);
        net.move_to(node, home_link(home));
        net.run(secs(60));
        changes(net, corridor).0
    };
    assert_eq!([(); 5].map(|()| pass(&mut net, secs(2))), [1, 2, 2, 2, 2]);
    assert_eq!([(); 3].map(|()| pass(&mut net, secs(200))), [2, 3, 4]);
}
