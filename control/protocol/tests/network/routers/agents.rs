//! Agents, their flags and codes, and the addresses that other programs configure.

use super::*;

#[test]
fn a_move_without_loss_of_carrier_is_noticed_at_either_kind_of_agent() {
    for (family, rewrite, limit) in
        [(V4, (|_| {}) as fn(&mut Event), ms(1200)), (V6, |_| {}, ms(1300)), (V4, make_standard, secs(5))]
    {
        let mut net = network(family, 1);
        net.rewrite = rewrite;
        net.move_to(NODE, home_link(HOME));
        net.run(secs(2));
        for link in [LINK, home_link(HOME), guest_link(HOME), LINK] {
            net.hosts[NODE].ports[0] = Some(link);
            let place = if link == home_link(HOME) { "home" } else { "away" };
            net.run_until(limit, |net| {
                gateway(net) == Some(mac(link.agent, link.interface.0)) && net.view(NODE).location() == Some(place)
            });
            net.run(secs(5));
        }
    }
}

#[test]
fn of_two_foreign_agents_the_node_keeps_one_until_it_is_gone() {
    for rewrite in [|_: &mut Event| {}, make_standard] {
        let (mut net, second) = between_two_agents(rewrite);
        assert_eq!(care_of(&net), Some(address(OTHER).into()));
        assert_stays(&mut net);
        net.crash(OTHER);
        net.run_until(ms(3100), |net| care_of(net) == Some(address(second).into()));
        net.restart(OTHER);
        net.run(secs(2));
        assert_stays(&mut net);
    }
}

#[test]
fn an_agent_that_relays_nothing_is_left_for_the_next_or_for_an_address_from_dhcp() {
    for has_second in [true, false] {
        let mut net = network(V4, 1);
        net.crash(OTHER);
        let offers = Offers::FOREIGN_AGENT | Offers::REVERSE_TUNNEL;
        let deaf = Advertisement {
            lifetime: 4,
            offers,
            care_of: Some(address(9).into()),
            registration_lifetime: 60,
            ..Default::default()
        };
        net.move_to(NODE, LINK);
        net.bystander(LINK, Bystander::router(link_address(V4, LINK, 9).addr(), deaf));
        net.run(secs(2));
        assert!(net.warnings(NODE)[0].contains("gets no answer"));
        if has_second {
            net.restart(OTHER);
        } else {
            net.set_addresses(NODE, 0, &[link_address(V4, LINK, 77)]);
        }
        net.run_until(secs(2), |net| net.is_registered(NODE));
        assert_stays(&mut net);
    }
}

#[test]
fn a_busy_agent_is_used_only_if_it_requires_that() {
    fn busy(event: &mut Event, more: Offers) {
        heard(event).into_iter().for_each(|heard| heard.offers |= Offers::BUSY | more);
    }
    let rewrites: [fn(&mut Event); 2] =
        [|event| busy(event, Offers::empty()), |event| busy(event, Offers::REGISTRATION_REQUIRED)];
    let leased = link_address(V4, LINK, 77);
    for (rewrite, expected) in rewrites.into_iter().zip([leased.addr(), address(OTHER).into()]) {
        let mut net = network(V4, 1);
        net.rewrite = rewrite;
        net.hosts[NODE].addresses.insert(0, vec![leased]);
        net.move_to(NODE, LINK);
        net.run(secs(1));
        assert_eq!(care_of(&net), Some(expected));
    }
}

#[test]
fn a_reverse_tunnel_is_asked_for_as_the_flag_and_the_codes_say() {
    let mut net = network(V4, 1);
    net.rewrite = |event| heard(event).into_iter().for_each(|heard| heard.offers -= Offers::REVERSE_TUNNEL);
    net.move_to(NODE, LINK);
    net.run(secs(1));
    assert!(!net.view(HOME).bindings()[0].reverse_tunnel && net.warnings(NODE)[0].contains("no reverse tunnel"));

    type Rewrite = fn(&mut Event);
    let denials: [(bool, Rewrite); 4] = [
        (true, |event| reply_with(event, |_| Code::FA_REVERSE_TUNNEL_UNAVAILABLE)),
        (true, |event| reply_with(event, |_| Code::HA_REVERSE_TUNNEL_UNAVAILABLE)),
        (false, |event| reply_with(event, |_| Code::FA_REVERSE_TUNNEL_REQUIRED)),
        (false, |event| reply_with(event, |_| Code::HA_REVERSE_TUNNEL_REQUIRED)),
    ];
    for (is_configured, deny) in denials {
        let mut net = Network::new(1);
        net.agents::<2>();
        net.node(HOME, |config| config.reverse_tunnel = is_configured);
        net.rewrite = deny;
        net.move_to(NODE, LINK);
        net.run_until(ms(100), |net| !net.warnings(NODE).is_empty() && net.warnings(NODE)[0].contains("denied"));
        net.rewrite = |_| {};
        net.run_until(ms(100), |net| net.is_registered(NODE));
        assert_eq!(net.view(HOME).bindings()[0].reverse_tunnel, !is_configured);
    }
}

#[test]
fn at_home_the_default_router_is_the_best_one_that_routes_common_traffic() {
    let mut net = network(V4, 1);
    net.rewrite = |event| {
        heard(event).into_iter().filter(|heard| heard.yields).for_each(|heard| heard.routes_only_visitors = true)
    };
    net.move_to(NODE, home_link(HOME));
    net.run(secs(1));
    let home = |router: Option<IpAddr>| Some(DefaultRoute::Home { interface: InterfaceId(0), router });
    assert_eq!(net.hosts[NODE].kernel.routes.default_route, home(None));
    let [low, high, never] = [2, 3, 4].map(|number| link_address(V4, home_link(HOME), number).addr());
    let routers = vec![(low, -5), (high, 5), (never, INELIGIBLE), (address(9).into(), 9)];
    net.bystander(
        home_link(HOME),
        Bystander::router(low, Advertisement { lifetime: 30, routers, ..Default::default() }),
    );
    net.run(secs(1));
    assert_eq!(net.hosts[NODE].kernel.routes.default_route, home(Some(high)));
}

#[test]
fn a_home_agent_that_keeps_one_binding_gets_the_preferred_interfaces() {
    let mut net = network(V4, 2);
    net.rewrite = |event| reply_with(event, |_| Code::ACCEPTED_ALONE);
    net.plug(NODE, 0, Some(LINK));
    net.plug(NODE, 1, Some(guest_link(HOME)));
    net.run(secs(1));
    assert_eq!((net.view(NODE).bindings().len(), net.view(HOME).bindings().len()), (1, 1));
    assert_eq!(care_of(&net), Some(address(OTHER).into()));
    assert_stays(&mut net);
    net.plug(NODE, 0, None);
    net.run_until(ms(50), |net| care_of(net) == Some(address(HOME).into()));
}

#[test]
fn at_home_a_second_binding_is_kept_only_with_roamcasts_home_agent() {
    for (rewrite, bindings) in [((|_| {}) as fn(&mut Event), 1), (|event| reply_with(event, |reply| reply.code), 0)] {
        let mut net = network(V4, 2);
        net.rewrite = rewrite;
        net.plug(NODE, 1, Some(LINK));
        net.run(secs(1));
        net.plug(NODE, 0, Some(home_link(HOME)));
        net.run(secs(1));
        assert_eq!((net.view(NODE).location(), net.view(HOME).bindings().len()), (Some("home"), bindings));
    }
}

#[test]
fn at_a_standard_agent_a_node_tunnels_its_multicast_itself() {
    for (rewrite, is_tunnelled) in [((|_| {}) as fn(&mut Event), false), (make_standard, true)] {
        let mut net = network(V4, 1);
        net.rewrite = rewrite;
        net.move_to(NODE, LINK);
        net.run(secs(2));
        let (target, _) = &net.hosts[NODE].kernel.other_groups[0].outputs[0];
        let ends = (home_address(HOME, NODE).into(), address(HOME).into(), Some(mac(OTHER, 2)));
        assert_eq!(
            matches!(target.hop, Hop::Tunnel(own) if (own.local, own.remote, own.gateway) == ends),
            is_tunnelled
        );
    }
}

#[test]
fn what_others_configured_on_another_link_is_overridden() {
    for family in [V4, V6] {
        let mut net = network(family, 1);
        let [left_over, present] = [home_link(HOME), LINK].map(|link| link_address(family, link, 77));
        net.hosts[NODE].addresses.insert(0, vec![left_over, present]);
        net.move_to(NODE, LINK);
        net.run(secs(1));
        let everything = IpNet::new_assert(family.unspecified(), 0);
        assert_eq!(net.hosts[NODE].kernel.routes.overridden, [everything, left_over.trunc()].into());
    }
}

#[test]
fn after_a_suspension_the_node_knows_that_its_binding_is_gone() {
    for family in [V4, V6] {
        let mut net = network(family, 1);
        let group = in_family(family, GROUP);
        net.listen(NODE, group, SourceFilter::ANY);
        net.move_to(NODE, LINK);
        net.run(secs(1));
        net.suspend(NODE, secs(3600));
        assert!(!net.is_registered(NODE));
        net.run_until(ms(50), |net| net.is_registered(NODE) && net.receives(NODE, group, net.sending[0]));
    }
}

#[test]
fn an_interface_whose_router_is_gone_gives_way_to_the_other() {
    for (first, simultaneous) in [(home_link(HOME), true), (guest_link(HOME), false)] {
        let mut net = Network::of(V6, 1);
        net.agents::<2>();
        net.node(HOME, |config| (config.interfaces, config.simultaneous_bindings) = (2, simultaneous));
        net.plug(NODE, 0, Some(first));
        net.plug(NODE, 1, Some(LINK));
        net.run(secs(2));
        net.hosts[HOME].ports[first.interface.0] = Some(Link { agent: 9, ..first });
        net.run_until(secs(4), |net| gateway(net) == Some(mac(OTHER, 2)) && net.is_registered(NODE));
        net.hosts[HOME].ports[first.interface.0] = Some(first);
        net.run_until(secs(2), |net| {
            net.hosts[NODE]
                .kernel
                .routes
                .attachments
                .contains(&Some((InterfaceId(0), Some(mac(HOME, first.interface.0)))))
        });
    }
}

#[test]
fn two_agents_that_both_deny_are_asked_at_a_measured_pace() {
    let (mut net, _) = between_two_agents(|_| {});
    net.rewrite = |event| reply_with(event, |_| Code::FA_NO_RESOURCES);
    net.move_to(NODE, LINK);
    net.run(secs(60));
    assert!((10..=35).contains(&net.replies(NODE, Code::FA_NO_RESOURCES)), "{:?}", net.view(NODE).stats());
}

#[test]
fn an_outage_of_the_home_agent_does_not_cost_the_node_its_foreign_agent() {
    for outage in 7..14 {
        let mut net = network(V6, 1);
        net.crash(HOME);
        net.move_to(NODE, LINK);
        net.run(secs(outage) + ms(500));
        net.restart(HOME);
        net.run(secs(10));
        assert_eq!(net.view(NODE).bindings()[0].tunnel, "foreign-agent", "after {outage} s");
    }
}

#[test]
fn an_address_from_dhcp_outlasts_an_agent_that_is_not_in_use() {
    let mut net = network(V4, 1);
    net.rewrite = |event| heard(event).into_iter().for_each(|heard| heard.offers |= Offers::BUSY);
    net.hosts[NODE].addresses.insert(0, vec![link_address(V4, LINK, 77)]);
    net.move_to(NODE, LINK);
    net.run(secs(1));
    net.crash(OTHER);
    assert_stays(&mut net);
}

#[test]
fn a_late_advertisement_from_the_last_link_does_not_end_the_search() {
    for family in [V4, V6] {
        let mut net = network(family, 1);
        net.frames = Some(Vec::new());
        net.move_to(NODE, guest_link(HOME));
        net.run(ms(700));
        let mut old = net.frames.take().into_iter().flatten().map(|(_, frame)| Event::Frame(InterfaceId(0), frame));
        let is_agents = |event: &Event| matches!(event, Event::Frame(_, frame) if frame.source == mac(HOME, 2));
        let late = old.find(|event| is_agents(event) && heard(&mut event.clone()).is_some()).unwrap();
        // The first solicitation is lost.
        net.faults.loss = 1.0;
        net.move_to(NODE, LINK);
        net.deliver(NODE, late);
        net.faults.loss = 0.0;
        net.frames = Some(Vec::new());
        net.run_until(ms(250), |net| gateway(net) == Some(mac(OTHER, 2)) && net.is_registered(NODE));
        let mut sent = net.frames.iter().flatten();
        assert!(sent.any(|(id, frame)| *id == OTHER && frame.destination == mac(NODE, 0)));
    }
}
