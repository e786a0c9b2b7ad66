//! MoM's duplication problem: tunnels rest while the group reaches the link some other way.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::packets::{Injector, Shape, datagram};
use crate::support::*;

on_both_paths! {
    tunnels_resume_when_the_tree_fails,
    one_of_two_agents_on_a_link_yields,
}

once_more_in_ipv6! {
    tunnels_rest_while_the_agent_is_on_the_tree,
    tunnels_rest_while_another_router_forwards,
}

fn tunnels_rest_while_the_agent_is_on_the_tree(site: &Site) -> Result<()> {
    let keys = membership(site.lab.family, "last-member-interval = \"100ms\"");
    let (home, foreign) = (site.agent(1, &keys)?, merging_agent(site, 2, "1s", &keys)?);
    let _wire = impair_tree(site, &foreign, None, || Some(Duration::from_millis(60)))?;
    let (Member { receiver, node }, fixed) =
        (Member::at(site, &home, 10, &foreign)?, site.fixed_host(&foreign.router, 50)?);
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;

    let local = Receiver::open(&fixed, GROUP)?;
    await_feeds(&foreign, &["tree"])?;
    await_idle_tunnels(&home, &stream)?;
    assert_flows(&local, &stream);

    drop(local);
    await_feeds(&foreign, &["198.18.0.1"])?;
    assert_whole(&receiver, &stream, first);
    assert_eq!(drops(&node.daemon, "duplicate")?, 0);
    Ok(())
}

fn tunnels_resume_when_the_tree_fails(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "mom.native-timeout = \"300ms\"");
    let works = Arc::new(AtomicBool::new(true));
    let is_working = works.clone();
    let _wire =
        impair_tree(site, &foreign, None, move || is_working.load(Ordering::Relaxed).then_some(Duration::ZERO))?;
    let _local = Receiver::open(&site.fixed_host(&foreign.router, 50)?, GROUP)?;
    let (Member { receiver, node: _node }, stream) =
        (Member::at(site, &home, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    await_feeds(&foreign, &["tree"])?;
    works.store(false, Ordering::Relaxed);
    await_feeds(&foreign, &["198.18.0.1", "tree"])?;
    let first = receiver.follow(&stream)?;
    works.store(true, Ordering::Relaxed);
    await_feeds(&foreign, &["tree"])?;
    assert_whole(&receiver, &stream, first);
    Ok(())
}

fn tunnels_rest_while_another_router_forwards(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "mom.native-timeout = \"500ms\"");
    let (Member { receiver, node: _node }, stream) =
        (Member::at(site, &home, 10, &foreign)?, Stream::start(&site.source, GROUP, 1000)?);
    assert_flows(&receiver, &stream);

    let router = Injector::on(&site.fixed_host(&foreign.router, 254)?, "eth0")?;
    let rests = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_until("the tunnel rests", || {
                router.multicast(&datagram(site.lab.family, SOURCE, GROUP, &[], Shape::default()))?;
                Ok(rests.load(Ordering::Relaxed))
            })
        });
        await_idle_tunnels(&home, &stream).inspect(|()| rests.store(true, Ordering::Relaxed))
    })?;
    assert!(drops(&foreign.daemon, "source_not_on_link")? > 0);
    assert_flows(&receiver, &stream);
    Ok(())
}

fn one_of_two_agents_on_a_link_yields(site: &Site) -> Result<()> {
    let [home, lower, higher] = agents(site, "");
    let members = [Member::at(site, &home, 10, &lower)?, Member::at(site, &home, 11, &higher)?];
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    members.iter().try_for_each(|member| member.receiver.follow(&stream).map(drop))?;
    for port in [&higher.router.downlink, &members[1].node.ports[0]] {
        port.divert(Some(&lower.router.link))?;
    }
    let sent = |agent: &Agent| agent.daemon.counter("group_forwarded_packets_total", &[]);
    wait_until("only the agent with the lower address forwards", || {
        let before = (sent(&lower)?, sent(&higher)?, stream.sent());
        stream.run_for(1500)?;
        Ok(sent(&lower)? >= before.0 + 1490 && sent(&higher)? == before.1)
    })?;
    let first = members[1].receiver.follow(&stream)?;
    stream.run_for(300)?;
    members[1].receiver.arrivals().retain(|arrival| arrival.number() >= Some(first));
    assert_whole(&members[1].receiver, &stream, first);
    Ok(())
}
