//! What an agent makes of its predecessor's records when the world has changed meanwhile.

use roamcast_wire::SourceFilter;

use crate::harness::{Id, Network, Role, secs};
use crate::topology::{group, guest_link, home_address, home_link};

/// A home agent, a foreign agent, and a member that is away.
fn settled() -> (Network, [Id; 3]) {
    let mut net = Network::new(1);
    let [home, foreign] = net.agents();
    let node = net.visitor(home, foreign);
    net.listen(node, group(1), SourceFilter::ANY);
    net.run(secs(2));
    assert_served(&net, node);
    (net, [home, foreign, node])
}

#[track_caller]
fn assert_served(net: &Network, node: Id) {
    assert!(net.receives(node, group(1), net.sending[0]), "at {:?}", net.now);
}

#[test]
fn a_clock_that_was_set_back_locks_nobody_out() {
    let (mut net, [home, foreign, node]) = settled();
    net.hosts[home].clock_offset = -3600;
    net.resume(home);
    for link in [home_link(home), guest_link(foreign)] {
        net.move_to(node, link);
        net.run(secs(2));
        assert_served(&net, node);
    }
}

#[test]
fn a_shorter_limit_on_lifetimes_does_not_end_those_that_were_granted() {
    let (mut net, [home, foreign, node]) = settled();
    for agent in [home, foreign] {
        let Role::Agent(config) = &mut net.hosts[agent].role else { unreachable!() };
        config.max_lifetime = 4;
        net.resume(agent);
    }
    net.run_checking(secs(20), |net| assert_served(net, node));
}

#[test]
fn a_home_link_that_comes_up_later_is_found() {
    let (mut net, [home, _, node]) = settled();
    let (link, address) = (home_link(home).interface, home_address(home, node).into());
    let plugged = net.hosts[home].ports[link.0].take();
    net.resume(home);
    assert_eq!(net.hosts[home].kernel.hosts[&address].home_link, None);
    net.hosts[home].ports[link.0] = plugged;
    net.announce_port(home, link.0);
    assert_eq!(net.hosts[home].kernel.hosts[&address].home_link, Some(link));
}
