//! IGMP on links and uplinks, and source filters end to end.

use std::collections::BTreeSet;

use etherparse::IpNumber;
use roamcast_linux::ip_socket::{block_source, join_source};
use roamcast_wire::link::{Content, Frame, Packet, Payload};
use roamcast_wire::membership::{Message, Query, Version};

use crate::packets::*;
use crate::support::*;

on_both_paths! {
    hosts_of_all_versions_share_a_link_and_none_cuts_off_another,
    the_elected_querier_serves_and_the_other_takes_over,
    without_the_strict_rule_the_other_yields_and_takes_over_sooner,
    reports_upstream_follow_the_queriers_version,
    a_snooping_switch_passes_what_is_wanted,
    thousands_of_groups_are_joined_upstream,
    a_report_with_a_priority_tag_counts_and_one_of_another_vlan_does_not,
}

once_more_in_ipv6! {
    source_filters_hold_end_to_end,
}

const QUICK: &str =
    "[agent.igmp]\nquery-interval = \"1s\"\nquery-response-interval = \"300ms\"\nlast-member-interval = \"200ms\"";

fn reports(capture: &Capture) -> Vec<Message> {
    let messages = control_frames(capture).into_iter().filter_map(|frame| match frame.content {
        Content::Ip(Packet { payload: Payload::Membership(message), .. }) => Some(message),
        _ => None,
    });
    messages.collect()
}

fn hosts_of_all_versions_share_a_link_and_none_cuts_off_another(site: &Site) -> Result<()> {
    let [agent] = agents(site, QUICK);
    agent.daemon.status()?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let hosts = [1, 2, 3].map(|version| {
        let host = site.fixed_host(&agent.router, 50 + version).unwrap();
        host.sysctl("ipv4/conf/eth0/force_igmp_version", &version.to_string()).unwrap();
        host
    });
    // A host of version 1 cannot leave, so it comes last.
    for (hosts, stays) in [(&hosts[1..], 0), (&hosts[1..], 1), (&hosts[..], 0)] {
        wait_until("the group is pruned", || Ok(row(&agent.daemon, GROUP)?.is_null()))?;
        // One after the other, or a newer host's report could suppress the only one that shows the oldest.
        let join = |host| {
            let receiver = Receiver::open(host, GROUP).unwrap();
            (receiver.follow(&stream).unwrap(), receiver)
        };
        let (firsts, mut receivers): (Vec<u32>, Vec<Receiver>) = hosts.iter().map(join).unzip();
        let stayer = receivers.swap_remove(stays);
        drop(receivers);
        // Longer than a membership lasts without a report.
        stream.run_for(3000)?;
        assert_whole(&stayer, &stream, firsts[stays]);
    }
    Ok(())
}

/// Two agents on one link, once the first has won the election.
fn two_queriers(site: &Site, more: &str) -> Result<[Agent; 2]> {
    let (elected, second) = (site.agent(1, QUICK)?, site.router(2)?);
    second.downlink.plug(&elected.router.link)?;
    execute(&second.host, "ip address flush eth1; ip route del 198.18.1.0/24; ip address add 198.18.1.2/24 dev eth1")?;
    elected.daemon.status()?;
    let second = site.start(second, &format!("{QUICK}\n{more}"))?;
    let queries = Capture::arriving(&site.fixed_host(&elected.router, 51)?, "eth0")?;
    second.daemon.status()?;
    let from_elected = || {
        captured(&queries, IpNumber::IGMP).iter().filter(|(_, packet)| header(packet).source == [198, 18, 1, 1]).count()
    };
    let before = from_elected();
    wait_until("the election is over", || Ok(from_elected() >= before + 2))?;
    Ok([elected, second])
}

fn without_the_strict_rule_the_other_yields_and_takes_over_sooner(site: &Site) -> Result<()> {
    let [elected, second] = two_queriers(site, "")?;
    let (receiver, stream) =
        (Receiver::open(&site.fixed_host(&elected.router, 50)?, GROUP)?, Stream::start(&site.source, GROUP, 1000)?);
    await_feeds(&second, &["tree"])?;
    let ignored = drops(&second.daemon, "no_members")?;
    // Both forward until the second has noticed the first.
    await_drops(&second.daemon, "no_members", ignored + 100)?;
    receiver.arrivals().clear();
    assert_flows(&receiver, &stream);
    // It is still the querier.
    elected.router.uplink.unplug()?;
    let before = second.daemon.counter("group_forwarded_packets_total", &[])?;
    wait_until("the other forwards", || Ok(second.daemon.counter("group_forwarded_packets_total", &[])? > before))?;
    assert_flows(&receiver, &stream);
    Ok(())
}

fn the_elected_querier_serves_and_the_other_takes_over(site: &Site) -> Result<()> {
    let [elected, second] = two_queriers(site, "only-querier-forwards = true")?;
    let (receiver, stream) =
        (Receiver::open(&site.fixed_host(&elected.router, 50)?, GROUP)?, Stream::start(&site.source, GROUP, 1000)?);
    assert_flows(&receiver, &stream);
    assert!(row(&second.daemon, GROUP)?.is_null());
    elected.daemon.destroy()?;
    await_feeds(&second, &["tree"])?;
    assert_flows(&receiver, &stream);
    Ok(())
}

fn reports_upstream_follow_the_queriers_version(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let (upstream, injector) =
        (Capture::start(&site.lab, Some(&agent.router.uplink))?, Injector::on(&site.source, "eth0")?);
    let (receiver, stream) =
        (Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?, Stream::start(&site.source, GROUP, 1000)?);
    let first = receiver.follow(&stream)?;
    assert!(matches!(reports(&upstream)[..], [Message::Report(_), ..]));
    for version in [Version::V2, Version::V1] {
        let query = Query { version, max_response: Duration::from_millis(200), ..Query::default() };
        injector
            .frame(&Frame::multicast(injector.mac, Packet::membership(SOURCE.into(), Message::Query(query))).emit())?;
        wait_until("it answers in kind", || {
            Ok(reports(&upstream).contains(&Message::Join(version, (*GROUP.ip()).into())))
        })?;
    }
    assert_whole(&receiver, &stream, first);
    Ok(())
}

fn a_snooping_switch_passes_what_is_wanted(site: &Site) -> Result<()> {
    let (home, mut router) = (site.agent(1, "")?, site.router(2)?);
    router.link = site.lab.segment("snooping", Switch::Snooping)?;
    router.downlink.plug(&router.link)?;
    let foreign = site.start(router, QUICK)?;
    let (Member { receiver, node: _node }, stream) =
        (Member::at(site, &home, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    let bystander = Capture::arriving(&site.fixed_host(&foreign.router, 50)?, "eth0")?;
    let first = receiver.follow(&stream)?;

    // The switch stops flooding only if it takes the agent's queries for valid.
    wait_until("the switch snoops", || {
        let before = captured(&bystander, IpNumber::UDP).len();
        stream.run_for(200)?;
        Ok(captured(&bystander, IpNumber::UDP).len() == before)
    })?;
    stream.run_for(1000)?;
    assert_whole(&receiver, &stream, first);
    Ok(())
}

fn thousands_of_groups_are_joined_upstream(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let fixed = site.fixed_host(&agent.router, 50)?;
    let groups: Vec<Ipv4Addr> = (0..3000).map(|n| Ipv4Addr::from_bits(0xef02_0000 + n)).collect();
    // A socket can join twenty, and one that joins none still gets them all.
    let receiver = Receiver::bind(&fixed, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 5000))?;
    let sockets: Vec<_> = groups.chunks(20).map(|_| sender(&fixed).unwrap()).collect();
    for (socket, groups) in sockets.iter().zip(groups.chunks(20)) {
        groups.iter().try_for_each(|group| socket.join_multicast_v4(group, &Ipv4Addr::UNSPECIFIED))?;
    }
    let socket = sender(&site.source)?;
    wait_until("every group has come through the tree", || {
        let arrived: BTreeSet<u32> = receiver.arrivals().iter().filter_map(|arrival| arrival.number()).collect();
        for group in groups.iter().filter(|group| !arrived.contains(&group.to_bits())).take(200) {
            socket.send_to(&group.octets(), (*group, 5000))?;
        }
        Ok(arrived.len() == groups.len())
    })
}

fn source_filters_hold_end_to_end(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let (other, specific) = (Ipv4Addr::new(198, 18, 0, 101), SocketAddrV4::new(Ipv4Addr::new(232, 1, 1, 1), 5000));
    let node = site.node(1, 10, 1, "")?;
    home.daemon.status()?;
    node.move_to(&foreign)?;
    let (includes, excludes) = (Receiver::bind(&node.host, specific)?, Receiver::open(&node.host, GROUP)?);
    let family = site.lab.family;
    join_source(&includes.socket, in_family(family, *specific.ip()), in_family(family, SOURCE))?;
    block_source(&excludes.socket, in_family(family, *GROUP.ip()), in_family(family, other))?;
    let sources = |agent: &Agent, group| row(&agent.daemon, group).unwrap()["sources"].clone();
    wait_until("the filters have reached the home agent", || {
        Ok(sources(&home, specific) == text_in_family(family, "only 198.18.0.100")
            && sources(&home, GROUP) == text_in_family(family, "except 198.18.0.101")
            && row(&home.daemon, specific)?["outputs"] != json!([]))
    })?;

    // Straight to each agent, past the switch's own filter.
    let (on_link, injector) =
        (Capture::start(&site.lab, Some(&foreign.router.downlink))?, Injector::on(&site.source, "eth0")?);
    for (receiver, group) in [(&includes, specific), (&excludes, GROUP)] {
        let unwanted = datagram(family, other, group, b"unwanted", Shape::default());
        injector.packet(mac(&home.router.host, "eth0"), &unwanted)?;
        injector.packet(
            mac(&foreign.router.host, "eth0"),
            &ip::encapsulate(
                in_family(family, home.router.address),
                in_family(family, foreign.router.address),
                &unwanted,
            ),
        )?;
        assert_flows(receiver, &Stream::start(&site.source, group, 1000)?);
    }
    assert!(
        captured(&on_link, IpNumber::UDP)
            .iter()
            .all(|(_, packet)| ip::parse(packet).unwrap().source != in_family(family, other))
    );
    assert_eq!([drops(&home.daemon, "no_members")?, drops(&foreign.daemon, "not_subscribed")?], [2, 2]);

    // A second socket widens the filter, and only by its own source.
    let second = Receiver::bind(&node.host, specific)?;
    join_source(&second.socket, in_family(family, *specific.ip()), in_family(family, other))?;
    wait_until("the other source comes too", || {
        injector.multicast(&datagram(family, other, specific, b"wanted", Shape::default()))?;
        Ok(!second.arrivals().is_empty()
            && sources(&foreign, specific) == text_in_family(family, "only 198.18.0.100 198.18.0.101"))
    })
}

fn a_report_with_a_priority_tag_counts_and_one_of_another_vlan_does_not(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let injector = Injector::on(&site.fixed_host(&agent.router, 50)?, "eth0")?;
    for (number, tag) in [(2, [0x81, 0, 0xc0, 7]), (1, [0x81, 0, 0xc0, 0])] {
        let report =
            Packet::membership([198, 18, 1, 50].into(), Message::Join(Version::V2, (*group(number).ip()).into()));
        let frame = Frame::multicast(injector.mac, report).emit();
        injector.frame(&[&frame[..12], &tag, &frame[12..]].concat())?;
    }
    await_feeds(&agent, &["tree"])?;
    assert_eq!(agent.daemon.show("groups")?.len(), 1);
    Ok(())
}
