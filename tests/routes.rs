//! Routes and addresses that change under a running agent.

use nix::sys::signal::Signal;
use roamcast_lab::site::Router;
use roamcast_wire::link::{Packet, Payload};
use roamcast_wire::pim::{self, Hello, JoinPrune, Message};

use crate::observing::get;
use crate::packets::*;
use crate::pim::ROUTING;
use crate::support::*;

scenarios! {
    [(ipv4, "xdp", V4), (ipv6, "tc", V6)]
    pim_follows_the_kernels_answer_for_a_source,
    unicast_pim_draws_no_error,
    an_agent_without_an_address_follows_its_uplink,
}

const DISTANT: Ipv4Addr = Ipv4Addr::new(198, 19, 9, 9);

/// An agent for plain hosts, with no address. `more` follows the keys of `[agent]`.
pub fn start_plain(site: &Site, router: &Router, more: &str) -> Result<Daemon> {
    let family = site.lab.family.pick("ipv4", "ipv6");
    let config = format!(
        "dataplane.mode = \"{}\"\n[agent]\nfamily = \"{family}\"\nuplink = \"eth0\"\n{more}\n\
         [[agent.link]]\ninterface = \"eth1\"\nroles = []\n",
        site.mode
    );
    let daemon = Daemon::start(&site.lab, &router.host, &config)?;
    daemon.status().map(|_| daemon)
}

/// Runs `ip` once for each clause, in the host's family.
fn configure(host: &Host, clauses: &str) -> Result<()> {
    let line = |clause: &str| format!("ip {} {clause}\n", host.family.pick("-4", "-6"));
    execute(host, &text_in_family(host.family, &clauses.split(';').map(line).collect::<String>())).map(drop)
}

fn pim_follows_the_kernels_answer_for_a_source(site: &Site) -> Result<()> {
    let family = site.lab.family;
    let router = site.router(1)?;
    let host = &router.host;
    let side = site.lab.host("side")?;
    let segment = site.lab.segment("side", Switch::Plain)?;
    site.lab.connect(&side, "eth0", "198.19.0.100/24", &segment)?;
    site.lab.connect(host, "eth2", "198.19.0.1/24", &segment)?;
    let daemon = start_plain(site, &router, &format!("{ROUTING}\n[[agent.link]]\ninterface = \"eth2\"\nroles = []"))?;
    let receiver = Receiver::open(&site.fixed_host(&router, 50)?, GROUP)?;

    let send = |from: &Host, source: Ipv4Addr| {
        let injector = Injector::on(from, "eth0")?;
        anyhow::Ok(Stream::paced(1000, None, move |payload: &[u8]| {
            _ = injector.multicast(&datagram(family, source, GROUP, payload, Shape::default()))
        }))
    };
    let await_route = |source: Ipv4Addr, interface: &str| {
        let route = format!("\"{} from {interface} ", in_family(family, source));
        wait_until(&route, || Ok(row(&daemon, GROUP)?["routes"].to_string().contains(&route)))
    };
    let assert_served = |stream: &Stream, source: Ipv4Addr, interface: &str| {
        await_route(source, interface).unwrap();
        stream.run_for(20).unwrap();
        receiver.arrivals().clear();
        assert_flows(&receiver, stream);
    };

    // The kernel's hash takes one of the two next hops, and the stream comes by each in turn.
    configure(host, "route add 198.19.9.0/24 nexthop via 198.18.0.100 dev eth0 nexthop via 198.19.0.100 dev eth2")?;
    assert_served(&send(&site.source, DISTANT)?, DISTANT, "eth0");
    let stream = send(&side, DISTANT)?;
    assert_served(&stream, DISTANT, "eth2");

    configure(host, "route add 198.19.9.9/32 via 198.18.0.100")?;
    await_route(DISTANT, "eth0")?;
    wait_until("the cause is named", || {
        Ok(row(&daemon, GROUP)?["flow"].to_string().contains("dropped: wrong_interface"))
    })?;
    configure(host, "route add 198.19.9.0/24 via 198.19.0.100 table 7; rule add to 198.19.9.0/24 lookup 7")?;
    assert_served(&stream, DISTANT, "eth2");
    configure(host, "route replace blackhole 198.19.9.0/24 table 7")?;
    await_route(DISTANT, "nowhere")?;

    // In this mode a route names only its nexthop object, and a change of that announces no route.
    host.sysctl("ipv4/nexthop_compat_mode", "0")?;
    configure(host, "nexthop add id 1 via 198.18.0.100 dev eth0; nexthop add id 2 via 198.19.0.100 dev eth2")?;
    execute(host, "ip nexthop add id 3 group 1")?;
    configure(host, "route del 198.19.9.0/24 table 7; route add 198.19.9.0/24 nhid 3 table 7")?;
    await_route(DISTANT, "eth0")?;
    execute(host, "ip nexthop replace id 3 group 1/2")?;
    assert_served(&stream, DISTANT, "eth2");
    drop(stream);

    let in_uplinks_prefix = Ipv4Addr::new(198, 18, 0, 77);
    configure(host, "route add 198.18.0.77/32 via 198.19.0.100")?;
    assert_served(&send(&side, in_uplinks_prefix)?, in_uplinks_prefix, "eth2");
    Ok(())
}

fn unicast_pim_draws_no_error(site: &Site) -> Result<()> {
    let family = site.lab.family;
    let router = site.router(1)?;
    let daemon = start_plain(site, &router, "")?;
    let injector = Injector::on(&site.source, "eth0")?;
    let own = in_family(family, router.address);
    let neighbour = family.pick(SOURCE.into(), "fe80::9".parse()?);
    let send = |destination: IpAddr, message: Message| {
        let packet = Packet { source: neighbour, destination, ttl: 1, payload: Payload::Pim(message) };
        injector.packet(mac(&router.host, "eth0"), &packet.emit())
    };
    let graft = || send(own, Message::Graft(JoinPrune { upstream_neighbour: own, holdtime: 0, groups: Vec::new() }));
    // The kernel counts each packet that it answers for its protocol, even while it limits the rate of its errors.
    let unknown_protocols = || {
        let counter = family.pick("IpInUnknownProtos", "Ip6InUnknownProtos");
        let printed: Value = serde_json::from_str(&execute(&router.host, &format!("nstat -asjz {counter}"))?)?;
        anyhow::Ok(printed["kernel"][counter].clone())
    };

    daemon.edit(|config: String| config.replace("uplink =", &format!("{ROUTING}\nuplink =")))?;
    assert!(daemon.execute("reload")?.status.success());
    for _ in 0..2 {
        send(pim::all_routers(own), Message::Hello(Hello { holdtime: 100, ..Hello::default() }))?;
        graft()?;
        wait_until("it is acknowledged", || Ok(daemon.counter("pim_messages_total", &["sent", "graft_ack"])? == 1))?;
        assert_eq!(unknown_protocols()?, 0);
        daemon.restart(Signal::SIGUSR2)?;
    }
    Ok(())
}

fn an_agent_without_an_address_follows_its_uplink(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    let host = &router.host;
    configure(host, "address flush eth0 scope global")?;
    let daemon = start_plain(site, &router, "")?;
    let receiver = Receiver::open(&site.fixed_host(&router, 50)?, GROUP)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    configure(host, "address add 198.18.0.41/24 dev eth0")?;
    let first = receiver.follow(&stream)?;

    configure(host, "address del 198.18.0.41/24 dev eth0; address add 198.18.0.42/24 dev eth0")?;
    assert!(daemon.execute("reload")?.status.success());
    daemon.restart(Signal::SIGUSR2)?;
    assert_whole(&receiver, &stream, first);
    assert!(daemon.process.output().contains("taking over from an earlier process"));
    assert!(get(host, "/health")?.starts_with("HTTP/1.1 200") && daemon.execute("doctor")?.status.success());
    assert!(daemon.status()?["address"].is_null());

    // Another such agent shares both folders.
    let other = site.router(2)?;
    let path = site.lab.dir().join("other.toml");
    std::fs::copy(&daemon.config, &path)?;
    let _process =
        Process::spawn(&site.lab, "other", other.host.daemon_command(BINARY)?.args(["run", "-c"]).arg(&path))?;
    wait_until("it is healthy", || Ok(get(&other.host, "/health").is_ok_and(|said| said.starts_with("HTTP/1.1 200"))))?;

    daemon.edit(|config: String| config.replace("uplink =", "address = \"198.18.0.41\"\nuplink ="))?;
    assert!(String::from_utf8(daemon.execute("reload")?.stderr)?.contains("a change of address takes a restart"));
    daemon.restart(Signal::SIGTERM)?;
    assert!(get(host, "/health")?.contains("is on no interface (this agent needs none"));
    configure(host, "address add 198.18.0.41/24 dev eth0")?;
    wait_until("it is healthy", || Ok(get(host, "/health")?.starts_with("HTTP/1.1 200")))
}
