//! `roamcast node`, on a single agent.

use std::fs;

use nix::sys::signal::Signal;
use roamcast_lab::plan::nth;
use roamcast_lab::site::node_config;

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    a_node_is_served_from_its_addition_to_its_removal_and_across_a_crash,
}

scenarios! {
    [(xdp, "xdp", V4)]
    an_import_beyond_the_room_disturbs_no_stream_and_can_be_run_again,
    a_bad_order_changes_nothing,
}

const KEY: &str = "hex:55555555555555555555555555555555";

fn loads(agent: &Agent) -> u64 {
    agent.daemon.counter("program_loads_total", &[]).unwrap()
}

fn a_node_is_served_from_its_addition_to_its_removal_and_across_a_crash(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    home.daemon.status()?;
    let added = home.daemon.node("add 198.18.1.30 --nai thirty@example.net")?;
    let host = site.lab.host("thirty")?;
    let ports = vec![site.lab.cable(&host, "wlan0")?];
    let config = node_config(1, 30, 1, "nai = \"thirty@example.net\"").replace(KEY, added[0]["key"].as_str().unwrap());
    let daemon = Daemon::start(&site.lab, &host, &config)?;
    let member = Member::new(Node { daemon, address: Ipv4Addr::new(198, 18, 1, 30), host, ports })?;
    member.node.move_to(&foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = member.receiver.follow(&stream)?;

    home.daemon.node(&format!("add 198.18.1.30 --spi 257 --key {KEY}"))?;
    assert!(home.daemon.execute("reload")?.status.success());
    assert_eq!(loads(&home), 0);
    home.daemon.restart(Signal::SIGKILL)?;
    assert_eq!(home.daemon.show("bindings")?.len(), 1);
    home.daemon.node("remove 198.18.1.30 --spi 257")?;
    let nodes = home.daemon.node("list")?;
    assert_eq!((nodes.len(), &nodes[0]["origin"]), (11, &json!("configuration")));
    let address = in_family(site.lab.family, member.node.address);
    let keys = json!([{ "spi": 256, "algorithm": "hmac-sha256" }]);
    assert_eq!(
        nodes[10],
        json!({ "home_address": address, "keys": keys, "nai": "thirty@example.net", "origin": "state-dir" })
    );
    assert_whole(&member.receiver, &stream, first);

    home.daemon.node("remove 198.18.1.30")?;
    assert!(home.daemon.show("bindings")?.is_empty());
    wait_until("the foreign agent has been told", || Ok(foreign.daemon.show("visitors")?.is_empty()))?;
    home.daemon.restart(Signal::SIGTERM)?;
    assert_eq!(home.daemon.node("list")?.len(), 10);
    member.node.ports[0].plug(&foreign.router.link)?;
    wait_until("it is refused", || Ok(home.daemon.counter("rejected_messages_total", &["unknown_node"])? > 0))
}

fn an_import_beyond_the_room_disturbs_no_stream_and_can_be_run_again(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let member = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = member.receiver.follow(&stream)?;

    // As a spreadsheet saves it.
    let lines = (0..5000).map(|n| format!("{KEY},\"{}\",\r\n", nth([100, 64, 0, 1].into(), n)));
    let file = site.lab.dir().join("nodes.csv");
    fs::write(&file, format!("\u{feff}Key,Home address,NAI\r\n{}{KEY}, 198.18.1.30,\r\n", String::from_iter(lines)))?;
    let import = || home.daemon.node(&format!("add --csv {}", file.display()));
    assert_eq!(import()?, [json!({ "added": 5001, "unchanged": 0 })]);
    assert_eq!(import()?, [json!({ "added": 0, "unchanged": 5001 })]);
    assert_eq!((home.daemon.node("list")?.len(), loads(&home)), (5011, 1));
    assert_whole(&member.receiver, &stream, first);
    assert_flows(&Member::at(site, &home, 30, &foreign)?.receiver, &stream);
    Ok(())
}

fn a_bad_order_changes_nothing(site: &Site) -> Result<()> {
    let agent = site.agent(1, "[limits]\nnodes = 12")?;
    agent.daemon.status()?;
    agent.daemon.node(&format!("add 198.18.1.30 --key {KEY} --nai a@example.net"))?;
    let csv = |name: &str, text: String| {
        fs::write(site.lab.dir().join(name), text).unwrap();
        format!("add --csv {}", site.lab.dir().join(name).display())
    };
    let before = agent.daemon.node("list")?;
    for (order, complaint) in [
        ("add 198.18.1.30".to_owned(), "another key with SPI 256"),
        ("add 198.18.1.10".to_owned(), "in the configuration file"),
        ("add 198.18.0.1".to_owned(), "the agent's own address"),
        ("add 239.1.1.1".to_owned(), "not a host's address"),
        ("add 2001:db8::1".to_owned(), "serves IPv4"),
        ("add 198.18.1.31 --spi 5".to_owned(), "reserved"),
        ("add 198.18.1.31 --key hex:55".to_owned(), "at least 16"),
        ("add 198.18.1.31 --nai a@example.net".to_owned(), "198.18.1.30 has that nai"),
        ("remove 198.18.1.30 198.18.1.31".to_owned(), "198.18.1.31 is no node"),
        ("remove 198.18.1.10".to_owned(), "in the configuration file"),
        (csv("bare", format!("198.18.1.31,{KEY}\n")), "must name the columns"),
        (csv("swapped", format!("home-address,key\n198.18.1.31,{KEY}\n{KEY},198.18.1.32\n")), "line 3"),
        (csv("many", format!("home-address,key\n198.18.1.31,{KEY}\n198.18.1.32,{KEY}\n")), "limits.nodes"),
    ] {
        let error = agent.daemon.node(&order).unwrap_err().to_string();
        assert!(error.contains(complaint) && !error.contains("5555"), "{order}: {error}");
    }
    assert_eq!(agent.daemon.node("list")?, before);

    // The end of the file is torn, as by a power cut.
    let file = agent.daemon.state_dir().join("198.18.0.1.nodes");
    fs::write(&file, fs::read_to_string(&file)? + "0123abcd {\"home_add")?;
    agent.daemon.restart(Signal::SIGKILL)?;
    agent.daemon.node("add 198.18.1.31")?;
    agent.daemon.restart(Signal::SIGKILL)?;
    assert_eq!(agent.daemon.node("list")?.len(), 12);
    Ok(())
}
