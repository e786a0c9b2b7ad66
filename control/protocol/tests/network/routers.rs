//! A node's choice among the routers, agents, prefixes and addresses of a link.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use roamcast_protocol::forwarding::{DefaultRoute, Hop};
use roamcast_protocol::{Event, InterfaceId};
use roamcast_wire::Family::{self, V4, V6};
use roamcast_wire::discovery::{Advertisement, Discovery, INELIGIBLE, Offers, PrefixFlags};
use roamcast_wire::extension::Extensions;
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::registration::{Code, Reply};
use roamcast_wire::{Mac, SourceFilter};

use crate::bystander::{Bystander, Kind, advertisement};
use crate::harness::{Id, Network, Role, ms, secs};
use crate::topology::*;

const HOME: Id = 0;
const OTHER: Id = 1;
const NODE: Id = 2;
const LINK: Link = Link { agent: OTHER, interface: InterfaceId(2) };

/// Two agents, and a node that is not plugged in yet.
fn network(family: Family, interfaces: usize) -> Network {
    let mut net = Network::of(family, 1);
    net.agents::<2>();
    net.node(HOME, |config| config.interfaces = interfaces);
    net
}

/// The node is on a link whose agent is down, with these IPv6 routers.
fn among<const N: usize>(advertisements: [Advertisement; N]) -> (Network, [Id; N]) {
    let mut net = network(V6, 1);
    net.crash(OTHER);
    net.move_to(NODE, LINK);
    let routers = advertisements.map(|heard| {
        let router = net.bystander(LINK, Bystander::router(link_local(100 + net.hosts.len() as u16), heard));
        net.run(ms(100));
        router
    });
    (net, routers)
}

fn prefix(number: u8) -> IpNet {
    on_link(V6, [10, 9, number, 0].into())
}

fn change(net: &mut Network, router: Id, how: impl FnOnce(&mut Vec<Advertisement>, &mut bool)) {
    let Role::Bystander(Bystander { kind: Kind::Router { advertisements, forwards }, .. }) =
        &mut net.hosts[router].role
    else {
        panic!("{router} is no router")
    };
    how(advertisements, forwards);
}

fn care_of(net: &Network) -> Option<IpAddr> {
    net.view(NODE).bindings().first().map(|binding| binding.care_of)
}

fn is_in(net: &Network, prefix: IpNet) -> bool {
    care_of(net).is_some_and(|own| prefix.contains(&own))
}

fn gateway(net: &Network) -> Option<Mac> {
    net.hosts[NODE].kernel.routes.attachments.iter().flatten().next()?.1
}

/// The node keeps its address and its router, and sends no more than its renewals.
#[track_caller]
fn assert_stays(net: &mut Network) {
    let (before, requests) = ((care_of(net), gateway(net)), net.replies(HOME, Code::ACCEPTED));
    assert!(before.0.is_some(), "{:?}", net.warnings(NODE));
    net.run_checking(secs(300), |net| assert_eq!((care_of(net), gateway(net)), before));
    assert!(net.replies(HOME, Code::ACCEPTED) - requests <= 11);
}

fn heard(event: &mut Event) -> Option<&mut Advertisement> {
    let Event::Frame(_, Frame { content: Content::Ip(Packet { payload, .. }), .. }) = event else { return None };
    if let Payload::Discovery(Discovery::Advertisement(heard)) = payload { Some(heard) } else { None }
}

/// Makes the agents look like those of another make, which need not answer a solicitation at once.
fn make_standard(event: &mut Event) {
    heard(event).into_iter().for_each(|heard| heard.yields = false);
    if let Event::Frame(
        _,
        Frame { content: Content::Ip(Packet { payload: Payload::Discovery(Discovery::Solicitation(_)), .. }), .. },
    ) = event
    {
        *event = Event::RoutesChanged;
    }
}

/// Replaces each acceptance that reaches the node by a reply with this code and none of roamcast's extensions.
fn reply_with(event: &mut Event, code: impl Fn(&Reply) -> Code) {
    if let Event::Frame(_, Frame { content: Content::Ip(Packet { payload: Payload::Udp { data, .. }, .. }), .. }) =
        event
        && let Ok((reply, _)) = Reply::parse(data)
        && reply.code.is_accepted()
    {
        *data = Reply { code: code(&reply), ..reply }.emit(&Extensions::default(), Some(&key(NODE as u8)));
    }
}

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
    let faults: [(fn(&mut Network, Id), Duration); 3] = [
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
    let changes: [(fn(&mut Network, &mut Advertisement), Duration); 4] = [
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

/// The node is at the first of two agents on one link.
fn between_two_agents(rewrite: fn(&mut Event)) -> (Network, Id) {
    let mut net = network(V4, 1);
    net.rewrite = rewrite;
    net.move_to(NODE, LINK);
    net.run(secs(2));
    let second = net.agent(|_| {});
    net.hosts[second].ports[2] = Some(LINK);
    net.run(secs(2));
    (net, second)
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

    let denials: [(bool, fn(&mut Event)); 4] = [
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
fn one_router_may_serve_the_home_link_and_another_under_the_same_addresses() {
    let mut net = network(V6, 1);
    let at_home = advertisement(&[link_address(V6, home_link(HOME), 0)]);
    let (nowhere, home_agent) = (Link { agent: 9, ..LINK }, mac(HOME, 1));
    net.move_to(NODE, nowhere);
    let router = net.bystander(nowhere, Bystander::router(link_local(100), at_home.clone()));
    net.run(secs(1));
    assert_eq!(net.view(NODE).location(), Some("home"));
    change(&mut net, router, |all, forwards| (all[0], *forwards) = (advertisement(&[prefix(1)]), false));
    net.run_until(secs(6), |net| net.view(NODE).location() != Some("home"));
    change(&mut net, router, |_, forwards| *forwards = true);
    net.run_until(secs(2), |net| is_in(net, prefix(1)) && gateway(net) != Some(home_agent));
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
