//! Ordinary IPv6 routers and their prefixes.

use super::*;

#[test]
fn a_prefix_that_leads_nowhere_is_passed_over() {
    let (mut net, _) = among([]);
    net.unrouted = vec![prefix(1), prefix(2)];
    net.bystander(LINK, Bystander::router(link_local(100), advertisement(&[prefix(1), prefix(2), prefix(3)])));
    net.run_until(secs(7), |net| is_in(net, prefix(3)));
    assert_stays(&mut net);
}

#[test]
fn a_prefix_of_the_home_agents_scope_is_tried_first() {
    // The plan's home agents have unique local addresses.
    let (net, _) = among([advertisement(&["2001:db8::/64".parse().unwrap(), prefix(1)])]);
    assert!(is_in(&net, prefix(1)));
}

#[test]
fn further_routers_and_prefixes_in_turns_cause_no_move() {
    let (mut net, [first]) = among([advertisement(&[prefix(2)])]);
    let mut preferred = advertisement(&[prefix(1)]);
    preferred.parameters.preference = 1;
    net.bystander(LINK, Bystander::router(link_local(5), preferred));
    change(&mut net, first, |all, _| all.push(advertisement(&[prefix(0)])));
    net.run(secs(3));
    assert!(is_in(&net, prefix(2)));
    assert_stays(&mut net);
}

#[test]
fn a_router_that_dies_withdraws_or_loses_its_uplink_is_left_for_the_next() {
    type Fault = fn(&mut Network, Id);
    let faults: [(Fault, Duration); 3] = [
        (|net, router| net.hosts[router].ports[0] = None, secs(10)),
        (|net, router| change(net, router, |all, _| all[0].lifetime = 0), ms(1100)),
        // Its binding has to run out first, since the home agent's controller might be what is down.
        (|net, router| change(net, router, |_, forwards| *forwards = false), secs(65)),
    ];
    for ((fault, limit), second) in faults.into_iter().flat_map(|fault| [(fault, prefix(1)), (fault, prefix(2))]) {
        let (mut net, [used, spare]) = among([advertisement(&[prefix(1)]), advertisement(&[second])]);
        assert_eq!(gateway(&net), Some(mac(used, 0)));
        fault(&mut net, used);
        net.run_until(limit, |net| gateway(net) == Some(mac(spare, 0)) && is_in(net, second));
        assert_stays(&mut net);
    }
}

#[test]
fn the_only_router_is_kept_while_it_is_silent_and_that_is_said() {
    let (mut net, [router]) = among([advertisement(&[prefix(1)])]);
    net.hosts[router].ports[0] = None;
    net.run(secs(10));
    assert!(net.is_registered(NODE) && net.warnings(NODE)[0].contains("does not answer"));
    net.hosts[router].ports[0] = Some(LINK);
    net.run_until(secs(2), |net| net.warnings(NODE).is_empty());
}

#[test]
fn a_prefix_is_left_when_it_is_deprecated_runs_out_or_is_silently_replaced() {
    type Change = fn(&mut Network, &mut Advertisement);
    let changes: [(Change, Duration); 4] = [
        (|_, heard| heard.prefixes[0].preferred = 0, secs(2)),
        (|_, heard| (heard.prefixes[0].valid, heard.prefixes[0].preferred) = (0, 0), secs(2)),
        (|_, heard| _ = heard.prefixes.remove(0), secs(21)),
        (
            |net, heard| {
                net.unrouted.push(prefix(1));
                heard.prefixes = vec![prefix(3).into()];
            },
            secs(5),
        ),
    ];
    for (how, limit) in changes {
        let mut heard = advertisement(&[prefix(1), prefix(2)]);
        heard.prefixes[0].preferred = 20;
        let (mut net, [router]) = among([heard.clone()]);
        assert!(is_in(&net, prefix(1)));
        how(&mut net, &mut heard);
        change(&mut net, router, |all, _| all[0] = heard);
        net.run_until(limit, |net| net.is_registered(NODE) && !is_in(net, prefix(1)));
        assert_stays(&mut net);
    }
}

#[test]
fn the_prefix_may_come_from_one_router_and_the_default_route_from_another() {
    let (mut net, [_, default]) =
        among([Advertisement { lifetime: 0, ..advertisement(&[prefix(1)]) }, advertisement(&[])]);
    assert!(is_in(&net, prefix(1)) && gateway(&net) == Some(mac(default, 0)));
    assert_stays(&mut net);
}

#[test]
fn without_autoconfiguration_the_cause_is_named_until_another_program_gives_an_address() {
    let mut heard = advertisement(&[prefix(1)]);
    heard.prefixes[0].flags = PrefixFlags::ON_LINK;
    let (mut net, _) = among([heard]);
    assert!(net.warnings(NODE)[0].contains("no usable prefix"));
    let [left_over, first, second] =
        [(7, 5), (1, 5), (1, 6)].map(|(link, host)| IpNet::from(in_family(V6, [10, 9, link, host])));
    for leased in [first, second] {
        net.set_addresses(NODE, 0, &[left_over, leased]);
        net.run(ms(100));
        assert!(care_of(&net) == Some(leased.addr()) && net.warnings(NODE).is_empty());
        assert!(net.hosts[NODE].kernel.routes.borrowed.contains(&InterfaceId(0)));
    }
}

#[test]
fn the_advertised_mtu_bounds_the_tunnel_unless_it_cannot_be() {
    for (advertised, expected) in [(1400, Some(1400)), (1279, None)] {
        let mut heard = advertisement(&[prefix(1)]);
        heard.parameters.mtu = Some(advertised);
        let (net, _) = among([heard]);
        let kernel = &net.hosts[NODE].kernel;
        assert_eq!(
            (kernel.routes.mtu, kernel.hosts.values().next().unwrap().home_agent.unwrap().mtu),
            (expected, expected)
        );
    }
}

#[test]
fn radvd_at_the_agents_own_address_neither_hides_the_agent_nor_goes_with_it() {
    let mut net = network(V6, 1);
    let theirs = advertisement(&[link_address(V6, LINK, 0)]);
    net.deliver(OTHER, Event::LocalRouter(LINK.interface, theirs.clone()));
    net.move_to(NODE, LINK);
    let frame = Frame::multicast(
        mac(OTHER, 2),
        Packet::discovery(link_local(1), V6.all_nodes(), Discovery::Advertisement(theirs)),
    );
    for _ in 0..10 {
        net.run(ms(700));
        net.deliver(NODE, Event::Frame(InterfaceId(0), frame.clone()));
    }
    assert_eq!((net.replies(HOME, Code::ACCEPTED), net.view(OTHER).visitors().len()), (1, 1));
    net.stop(OTHER);
    net.run_until(ms(50), |net| net.view(NODE).bindings().iter().any(|binding| binding.tunnel == "co-located"));
}

#[test]
fn a_flood_of_routers_does_not_displace_the_one_that_works() {
    let (mut net, [router]) = among([advertisement(&[prefix(0)])]);
    for number in 1..=255 {
        let heard = Discovery::Advertisement(advertisement(&[prefix(number)]));
        let packet = Packet::discovery(link_local(1000 + u16::from(number)), V6.all_nodes(), heard);
        net.deliver(NODE, Event::Frame(InterfaceId(0), Frame::multicast(mac(number.into(), 7), packet)));
        net.run_checking(ms(20), |net| assert!(gateway(net) == Some(mac(router, 0)) && is_in(net, prefix(0))));
    }
}

#[test]
fn one_router_may_serve_the_home_link_and_another_under_the_same_addresses() {
    let at_home = advertisement(&[link_address(V6, home_link(HOME), 0)]);
    let (mut net, [router]) = among([at_home.clone()]);
    net.run(secs(1));
    assert_eq!(net.view(NODE).location(), Some("home"));
    change(&mut net, router, |all, forwards| (all[0], *forwards) = (advertisement(&[prefix(1)]), false));
    net.run_until(secs(6), |net| net.view(NODE).location() != Some("home"));
    change(&mut net, router, |_, forwards| *forwards = true);
    net.run_until(secs(2), |net| is_in(net, prefix(1)));
    change(&mut net, router, |all, _| all[0] = at_home);
    net.run_until(secs(2), |net| net.view(NODE).location() == Some("home"));
}

#[test]
fn at_home_a_default_router_that_dies_is_replaced() {
    let home = advertisement(&[link_address(V6, home_link(HOME), 0)]);
    for lifetime in [1800, 0] {
        let (mut net, routers) =
            among([Advertisement { lifetime, ..home.clone() }, advertisement(&[]), advertisement(&[])]);
        let default = |net: &Network| match net.hosts[NODE].kernel.routes.default_route {
            Some(DefaultRoute::Home { router: Some(router), .. }) => {
                routers.into_iter().find(|id| link_local(100 + *id as u16) == router)
            }
            _ => None,
        };
        let used = default(&net).unwrap();
        net.hosts[used].ports[0] = None;
        net.run_until(secs(10), |net| default(net).is_some_and(|router| router != used));
    }
}
