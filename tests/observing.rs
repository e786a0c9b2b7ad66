//! Metrics, `show`, limits, and what is left after a daemon.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

on_both_paths! {
    the_metrics_count_what_was_sent,
    stopping_undoes_what_was_set_up,
    a_full_table_refuses_the_new_and_keeps_the_old,
    agents_that_lose_all_state_are_served_again,
}

pub fn get(host: &Host, path: &str) -> Result<String> {
    let mut stream = host.enter(|| Ok(TcpStream::connect("127.0.0.1:9434")?))?;
    let mut response = String::new();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    stream.read_to_string(&mut response)?;
    Ok(response)
}

fn the_metrics_count_what_was_sent(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let (injector, to) =
        (crate::packets::Injector::on(&site.source, "eth0")?, crate::packets::mac(&home.router.host, "eth0"));
    wait_until("the tunnel is up", || Ok(row(&home.daemon, GROUP)?["outputs"] == json!(["198.18.0.2"])))?;
    let flows = || [&home, &foreign].map(|agent| row(&agent.daemon, GROUP).unwrap()["flow"].clone());
    assert_eq!(flows(), ["silent: the tree brings nothing", "silent: 198.18.0.1 sends nothing"]);
    for n in 0..10_u32 {
        injector.packet(to, &crate::packets::udp(SOURCE, GROUP, &n.to_be_bytes(), |_| {}))?;
    }
    wait_until("they have come", || Ok(receiver.arrivals().len() == 10))?;
    assert_eq!(flows(), ["flowing"; 2]);

    let forwarded = format!("group_forwarded_packets_total{{group=\"239.1.1.1\",path=\"{}\"}} 10", site.mode);
    for (host, lines) in [
        (
            &home.router.host,
            &[&forwarded, "peer_sent_bytes_total{peer=\"198.18.0.2\"} 520", "table_entries{table=\"bindings\"} 1"][..],
        ),
        (
            &home.router.host,
            &["registrations_total{code=\"0\",role=\"home\"} 1", "dropped_packets_total{reason=\"unknown_peer\"} 0"],
        ),
        (
            &foreign.router.host,
            &[&forwarded, "group_received_bytes_total{group=\"239.1.1.1\"} 320", "handoff_seconds_count 1"],
        ),
        (
            &foreign.router.host,
            &["peer_received_packets_total{peer=\"198.18.0.1\"} 10", "table_limit{table=\"visitors\"} 4096"],
        ),
        (&node.host, &["handoff_seconds_count 1"]),
    ] {
        let metrics = get(host, "/metrics")?;
        lines
            .iter()
            .for_each(|line| assert!(metrics.contains(&format!("\nroamcast_{line}\n")), "{line} is not in {metrics}"));
    }
    assert!(get(&node.host, "/")?.starts_with("HTTP/1.1 404"));

    for (daemon, topic, expected) in [
        (&home.daemon, "bindings", "198.18.1.10   198.18.0.2"),
        (&foreign.daemon, "visitors", "198.18.1.10   198.18.0.1  eth1"),
        (&foreign.daemon, "groups", "239.1.1.1  mom       any      198.18.0.1  eth1"),
        (&foreign.daemon, "peers", "198.18.0.1  yes"),
        (&foreign.daemon, "counters", "roamcast_peer_received_packets_total"),
        (&node.daemon, "status", "away"),
    ] {
        let table = execute(&site.source, &format!("{BINARY} show {topic} -c {}", daemon.config.display()))?;
        assert!(table.contains(expected) && !table.contains("5555"), "{table}");
    }
    Ok(())
}

fn stopping_undoes_what_was_set_up(site: &Site) -> Result<()> {
    let state = |host: &Host| {
        execute(
            host,
            "ip -d -o link | grep -o -E '^[0-9]+: [a-z0-9]+|xdp|allmulti [0-9]+'; ip -4 -o address; ip route show table all; ip neighbour show nud permanent; ip maddress",
        )
    };
    let router = site.router(1)?;
    let (foreign, before) = (site.agent(2, "")?, state(&router.host)?);
    let home = site.start(router, "")?;
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    receiver.follow(&stream)?;
    assert!(state(&home.router.host)?.contains("allmulti 1") && state(&node.host)?.contains("PERMANENT"));

    assert!(node.daemon.stop()?.success());
    assert!(
        !state(&node.host)?.contains("198.18") && !state(&node.host)?.contains("01:01:01"),
        "{}",
        state(&node.host)?
    );
    wait_until("it has deregistered", || {
        Ok(home.daemon.show("bindings")?.is_empty() && foreign.daemon.show("visitors")?.is_empty())
    })?;

    let _other = Member::at(site, &home, 11, &foreign)?;
    assert!(home.daemon.stop()?.success());
    assert_eq!(state(&home.router.host)?, before);
    assert!(!execute(&site.source, &format!("ls {}/run", site.lab.dir().display()))?.contains("198.18.0.1-"));
    Ok(())
}

fn a_full_table_refuses_the_new_and_keeps_the_old(site: &Site) -> Result<()> {
    let (home, foreign) = (site.agent(1, "")?, site.agent(2, "[limits]\nvisitors = 1\ngroups = 1")?);
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;

    let late = site.node(1, 11, 1, "")?;
    late.ports[0].plug(&foreign.router.link)?;
    let _second_group = Receiver::open(&node.host, group(2))?;
    wait_until("the node is refused", || Ok(late.daemon.counter("registrations_total", &["66"])? > 0))?;
    wait_until("the group is refused", || {
        Ok(foreign.daemon.process.output().contains("198.18.1.10 joins too many groups; see limits.groups"))
    })?;
    assert!(foreign.daemon.process.output().contains("limits.visitors"));
    assert_eq!((foreign.daemon.show("visitors")?.len(), foreign.daemon.show("groups")?.len()), (1, 1));
    assert_whole(&receiver, &stream, first);
    Ok(())
}

fn agents_that_lose_all_state_are_served_again(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    assert_flows(&receiver, &stream);
    let restart = |Agent { daemon, router }: Agent| {
        daemon.destroy()?;
        site.start(router, "").inspect(|_| assert_flows(&receiver, &stream))
    };
    let (_home, _foreign) = (restart(home)?, restart(foreign)?);
    reach(&site.source, &node.host, node.address)
}
