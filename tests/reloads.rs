//! `roamcast reload` and SIGHUP, under a stream.

use nix::sys::signal::Signal;
use roamcast_lab::site::{NODE_SPI, PEER_SPI};

use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    links_nodes_and_peers_come_and_go,
}

scenarios! {
    [(xdp, "xdp", V4)]
    keys_are_rotated_with_no_loss,
    a_bad_file_changes_nothing,
}

const NEW_KEY: &str = "spi = 999\nkey = \"hex:000102030405060708090a0b0c0d0e0f\"\n";

#[track_caller]
fn reload(daemon: &Daemon, change: impl FnOnce(String) -> String) {
    // The counter starts from zero again.
    assert_eq!(daemon.counter("rejected_messages_total", &["authentication"]).unwrap(), 0);
    daemon.edit(change).unwrap();
    let output = daemon.execute("reload").unwrap();
    assert!(output.status.success() && output.stdout.starts_with(b"reloaded "), "{output:?}");
}

fn links_nodes_and_peers_come_and_go(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let member = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = member.receiver.follow(&stream)?;

    // Before the old link, which so gets another number.
    let annex = site.lab.segment("annex", Switch::Plain)?;
    let _port = site.lab.connect(&foreign.router.host, "eth2", "198.18.20.1/24", &annex)?;
    let link = "[[agent.link]]\ninterface = \"eth2\"\nroles = [\"foreign\"]\n";
    reload(&foreign.daemon, |file| file.replace("[[agent.link]]", &format!("{link}[[agent.link]]")));
    let entry = format!("[[agent.node]]\nhome-address = \"198.18.1.30\"\n{}", old_key(NODE_SPI));
    home.daemon.edit(|file| file + &entry)?;
    home.daemon.process.signal(Signal::SIGHUP)?;
    wait_until("the signal has had its effect", || Ok(home.daemon.counter("reloads_total", &["applied"])? == 1))?;
    let newcomer = Member::new(site.node(1, 30, 1, "")?)?;
    newcomer.node.move_onto(&annex)?;
    assert_flows(&newcomer.receiver, &stream);

    reload(&home.daemon, |file| file.replace(&text_in_family(site.lab.family, &entry), ""));
    reload(&foreign.daemon, |file| file.replace(link, ""));
    assert_eq!((home.daemon.show("bindings")?.len(), foreign.daemon.show("visitors")?.len()), (1, 1));
    assert!(!execute(&foreign.router.host, "ip -d link show eth2")?.contains("xdp"));
    assert_eq!(execute(&home.router.host, "ip route show proto 114; ip -6 route show proto 114")?.lines().count(), 1);
    assert_whole(&member.receiver, &stream, first);

    let peers = text_in_family(site.lab.family, "198.18.0.0/26");
    reload(&foreign.daemon, |file| file.replace(&peers, "198.18.0.9"));
    assert!(foreign.daemon.show("visitors")?.is_empty() && foreign.daemon.show("peers")?.is_empty());
    // The node may be a plain host of the link by now, and so have the tree as its feed.
    assert!(!row(&foreign.daemon, GROUP)?["feeds"].to_string().contains(&home.daemon.status()?["address"].to_string()));
    assert_eq!([&home, &foreign].map(|agent| agent.daemon.counter("program_loads_total", &[]).unwrap()), [0, 2]);
    Ok(())
}

fn old_key(spi: u32) -> String {
    format!("spi = {spi}\nkey = \"hex:{}\"\n", if spi == NODE_SPI { "55" } else { "aa" }.repeat(16))
}

fn keys_are_rotated_with_no_loss(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let member = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = member.receiver.follow(&stream)?;
    let peer = |key: &str| format!("[[agent.peer]]\naddress = \"198.18.0.0/26\"\n{key}");
    let node = |key: &str| format!("[[agent.node]]\nhome-address = \"198.18.1.10\"\n{key}");
    let (old_peer, old_node) = (peer(&old_key(PEER_SPI)), node(&old_key(NODE_SPI)));

    // As the manual says: accept the new key everywhere, then send with it, then drop the old one.
    reload(&home.daemon, |file| file + &peer(NEW_KEY) + &node(NEW_KEY));
    reload(&foreign.daemon, |file| file.replace(&old_peer, &(peer(NEW_KEY) + &old_peer)));
    reload(&member.node.daemon, |file| file.replace(&old_key(NODE_SPI), NEW_KEY));
    member.node.await_handoff(1)?;
    reload(&home.daemon, |file| file.replace(&old_peer, "").replace(&old_node, ""));
    reload(&foreign.daemon, |file| file.replace(&old_peer, ""));
    assert_whole(&member.receiver, &stream, first);

    for place in [&home, &foreign] {
        member.node.move_to(place)?;
        assert_flows(&member.receiver, &stream);
    }
    let rejections = |agent: &Agent| agent.daemon.counter("rejected_messages_total", &["authentication"]).unwrap();
    assert_eq!([&home, &foreign].map(rejections), [0, 0]);
    let loads = |daemon: &Daemon| daemon.counter("program_loads_total", &[]).unwrap();
    assert_eq!([&home.daemon, &foreign.daemon, &member.node.daemon].map(loads), [0, 0, 0]);
    Ok(())
}

fn a_bad_file_changes_nothing(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    let fixed = site.fixed_host(&agent.router, 50)?;
    agent.daemon.status()?;
    let (receiver, stream) = (Receiver::open(&fixed, GROUP)?, Stream::start(&site.source, GROUP, 1000)?);
    let (first, good) = (receiver.follow(&stream)?, std::fs::read_to_string(&agent.daemon.config)?);
    execute(&agent.router.host, "ip link add br0 up type bridge")?;

    for (bad, complaint) in [
        (good.replace("uplink", "uplnk"), "uplnk"),
        (format!("metrics.listen = \"off\"\n{good}"), "metrics.listen has changed"),
        (format!("{good}[[agent.link]]\ninterface = \"br0\"\nroles = []\n"), "no native XDP"),
    ] {
        agent.daemon.edit(|_| bad)?;
        let output = agent.daemon.execute("reload")?;
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(complaint), "{output:?}");
        agent.daemon.process.signal(Signal::SIGHUP)?;
        wait_until("the daemon says why", || Ok(agent.daemon.process.output().contains(complaint)))?;
    }
    wait_until("all are refused", || Ok(agent.daemon.process.output().matches("stays as it was").count() == 5))?;
    agent.daemon.edit(|_| good)?;
    assert_eq!(
        [["applied"], ["refused"]].map(|outcome| agent.daemon.counter("reloads_total", &outcome).unwrap()),
        [0, 5]
    );
    assert_eq!(row(&agent.daemon, GROUP)?["flow"], "flowing");
    assert_whole(&receiver, &stream, first);
    Ok(())
}
