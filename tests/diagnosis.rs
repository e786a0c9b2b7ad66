//! Whenever a stream does not arrive, `show` or `doctor` names the cause.

use std::net::UdpSocket;
use std::path::Path;

use socket2::SockRef;

use crate::pim::ROUTING;
use crate::routes::start_plain;
use crate::support::*;

scenarios! {
    [(ipv4, "xdp", V4), (ipv6, "tc", V6)]
    a_ttl_is_named_wherever_it_runs_out,
    a_firewall_is_named_if_it_stops_a_node_or_its_stream,
}

scenarios! {
    [(ipv4, "tc", V4), (ipv6, "xdp", V6)]
    a_ttl_and_an_mtu_are_named_under_pim,
    doctor_judges_each_ruleset_as_the_kernel_does,
}

fn stream_with_ttl(host: &Host, to: SocketAddrV4, ttl: u32) -> Result<Stream> {
    let socket = sender(host)?;
    match host.family {
        Family::V4 => socket.set_multicast_ttl_v4(ttl)?,
        Family::V6 => SockRef::from(&socket).set_multicast_hops_v6(ttl)?,
    }
    let to = socket_in_family(host.family, to);
    Ok(Stream::paced(200, None, move |payload: &[u8]| _ = socket.send_to(payload, to)))
}

#[track_caller]
fn await_words(daemon: &Daemon, group: SocketAddrV4, field: &str, words: &str) -> Result<()> {
    let words = text_in_family(daemon.family, words);
    wait_until(&format!("{field} says {words}"), || Ok(row(daemon, group)?[field].to_string().contains(&words)))
}

/// The details of what `doctor` warns of or fails in one of its checks.
fn complaints(host: &Host, config: &Path, check: &str) -> Result<Vec<String>> {
    let output = host.command(BINARY)?.args(["doctor", "--json", "-c"]).arg(config).output()?;
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout)?;
    let own: Vec<&Value> = findings.iter().filter(|finding| finding["check"] == check).collect();
    assert!(!own.is_empty() && own.iter().all(|finding| finding["status"] != "unknown"), "{own:?}");
    Ok(own.iter().filter(|finding| finding["status"] != "ok").map(|finding| finding["detail"].to_string()).collect())
}

fn a_ttl_is_named_wherever_it_runs_out(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let fixed = site.fixed_host(&home.router, 50)?;
    let _receivers = [Receiver::open(&node.host, group(2))?, Receiver::open(&fixed, group(3))?];
    let _streams = [
        stream_with_ttl(&site.source, GROUP, 1)?,
        stream_with_ttl(&fixed, group(2), 1)?,
        stream_with_ttl(&node.host, group(4), 1)?,
        stream_with_ttl(&fixed, group(5), 1)?,
    ];
    await_words(&home.daemon, GROUP, "flow", "dropped: ttl_expired from 198.18.0.100 at eth0")?;
    await_words(&home.daemon, group(2), "flow", "dropped: ttl_expired from 198.18.1.50 at eth1")?;
    await_words(&home.daemon, group(3), "flow", "silent: the tree brings nothing")?;
    // These two have no member at the agent, and so no row. The first comes through the node's tunnel.
    for dropped in ["239.1.1.4 ttl_expired from 198.18.1.10", "239.1.1.5 ttl_expired from 198.18.1.50"] {
        let dropped = text_in_family(site.lab.family, dropped).replacen(' ', ": ", 1);
        wait_until(&dropped, || Ok(home.daemon.status()?["drops"].to_string().contains(&dropped)))?;
    }
    assert!(complaints(&home.router.host, &home.daemon.config, "groups")?.concat().contains("TTL"));
    assert!(receiver.arrivals().is_empty());

    // A good source of the same group hides the fault from `flow`, but not from `drops`.
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    let row = row(&home.daemon, GROUP)?;
    assert!(row["flow"] == "flowing" && row["drops"].to_string().contains("ttl_expired"), "{row}");
    Ok(())
}

fn a_ttl_and_an_mtu_are_named_under_pim(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    router.host.change("eth1", LinkChange::Mtu(1280))?;
    let daemon = start_plain(site, &router, ROUTING)?;
    let member = site.fixed_host(&router, 50)?;
    let _receivers = [Receiver::open(&member, GROUP)?, Receiver::open(&member, group(2))?];
    let stream = stream_with_ttl(&site.source, GROUP, 1)?;
    await_words(&daemon, GROUP, "flow", "dropped: ttl_expired from 198.18.0.100 at eth0")?;
    drop(stream);
    // IPv4's routers fragment multicast.
    if site.lab.family == Family::V6 {
        let injector = crate::packets::Injector::on(&site.source, "eth0")?;
        let large = crate::packets::datagram(Family::V6, SOURCE, group(2), &[0; 1400], Default::default());
        let _stream = Stream::paced(200, None, move |_| _ = injector.multicast(&large));
        await_words(&daemon, group(2), "drops", "too_big from 198.18.0.100")?;
    }
    await_words(&daemon, GROUP, "flow", "silent")
}

fn chain(hook: &str, policy: &str, rules: &str) -> String {
    format!(
        "nft 'table inet filter {{ chain {hook} {{ type filter hook {hook} priority 0; policy {policy}; {rules} }}; }}'"
    )
}

/// Replaces the ruleset of a host in the lab.
fn set_firewall(host: &Host, commands: &str) -> Result<()> {
    let commands = commands
        .replace("iptables", host.family.pick("iptables-nft", "ip6tables-nft"))
        .replace("ip saddr", host.family.pick("ip saddr", "ip6 saddr"));
    execute(host, &text_in_family(host.family, &format!("nft flush ruleset\n{commands}"))).map(drop)
}

fn a_firewall_is_named_if_it_stops_a_node_or_its_stream(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let Member { receiver, node } = Member::at(site, &home, 10, &foreign)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let hosts =
        [(&home.router.host, &home.daemon), (&foreign.router.host, &foreign.daemon), (&node.host, &node.daemon)];
    let [at_home, at_foreign, at_node] =
        hosts.map(|(host, daemon)| move || complaints(host, &daemon.config, "firewall").unwrap().concat());

    // These shut out IGMP, MLD, PIM and IP-in-IP, none of which comes by a socket.
    let agent_rules = "udp dport 434 accept; icmpv6 type { 135, 136 } accept;";
    for ((host, _), rules) in hosts.iter().zip([agent_rules, agent_rules, "udp dport 5000 accept;"]) {
        set_firewall(host, &chain("input", "drop", rules))?;
    }
    node.move_to(&home)?;
    node.move_to(&foreign)?;
    receiver.arrivals().clear();
    assert_flows(&receiver, &stream);
    wait_until("nothing is amiss", || Ok([at_home(), at_foreign(), at_node()].concat().is_empty()))?;

    set_firewall(&node.host, &chain("input", "drop", "ct state established accept;"))?;
    let expected = text_in_family(site.lab.family, "inet filter input drops UDP to 239.1.1.1 on roamcast");
    assert!(at_node().contains(&expected), "{}", at_node());
    // A binding without groups may be that of a standard node, whose reports come in IP-in-IP.
    drop(receiver);
    wait_until("the tunnel's protocol is named", || Ok(at_home().contains("drops IP-in-IP")))?;
    set_firewall(&home.router.host, &chain("forward", "drop", ""))?;
    assert!(at_home().contains("can send no unicast"), "{}", at_home());
    let membership = site.lab.family.pick("ip protocol igmp", "icmpv6 type 143");
    let egress = format!("chain out {{ type filter hook egress device eth0 priority 0; {membership} drop; }}");
    set_firewall(&home.router.host, &format!("nft 'table netdev wire {{ {egress}; }}'"))?;
    assert!(at_home().contains(site.lab.family.pick("IGMP out of eth0", "MLD out of eth0")), "{}", at_home());

    // Only IPv4 sends a co-located node's requests through a socket.
    let config = site.lab.dir().join("colocated.toml");
    let colocated = roamcast_lab::site::node_config(1, 11, 1, "").replace("wlan0", "eth0");
    std::fs::write(&config, text_in_family(site.lab.family, &format!("run-dir = \"run\"\n{colocated}")))?;
    set_firewall(&site.source, &chain("output", "drop", ""))?;
    let said = complaints(&site.source, &config, "firewall")?.concat();
    assert_eq!(said.contains("UDP to port 434 out of eth0"), site.lab.family == Family::V4, "{said}");
    Ok(())
}

/// Each ruleset, and whether it lets a peer's registration in and the reply out.
fn rulesets() -> Vec<(String, bool)> {
    let input = |policy: &str, rules: &str| chain("input", policy, rules);
    let closed = |rule: &str| format!("iptables -P INPUT DROP; iptables -A INPUT {rule} -j ACCEPT");
    let with_jump = |inner: &str, outer: &str| {
        format!("nft 'table inet filter {{ chain udp_in {{ {inner} }}; }}'; {}", input("drop", outer))
    };
    vec![
        (input("accept", "udp dport 434 counter drop;"), false),
        (input("accept", "udp dport 435 drop; tcp dport 434 drop; ct state invalid drop;"), true),
        (input("accept", "udp dport 400-500 reject;"), false),
        (input("accept", "udp dport < 434 drop; udp dport > 434 drop;"), true),
        (input("accept", "udp dport { 53, 430-433, 435-440 } drop;"), true),
        (input("accept", "udp dport != { 53, 435-440 } drop;"), false),
        (input("accept", "iifname \"eth1\" drop; udp dport 434 limit rate over 1000/second drop;"), true),
        (input("accept", "ip saddr 198.18.0.2 udp dport 434 drop;"), false),
        (input("drop", "ct state established,related accept; iif lo accept; ct status dnat accept;"), false),
        (input("drop", "iifname \"eth*\" ip saddr 198.18.0.2 udp dport 434 accept;"), true),
        (input("drop", "ip saddr . udp dport { 198.18.0.0/24 . 400-500 } accept;"), true),
        (input("drop", "ip saddr . udp dport { 198.18.0.0/24 . 500-600, 198.18.1.0/24 . 434 } accept;"), false),
        (with_jump("udp dport 434 accept;", "meta l4proto vmap { udp : jump udp_in, tcp : drop };"), true),
        (with_jump("udp dport 434 return; accept;", "goto udp_in; accept;"), false),
        (input("drop", "") + "; nft 'add table inet filter { flags dormant; }'", true),
        (chain("prerouting", "accept", "meta l4proto udp drop;"), false),
        (chain("output", "accept", "udp sport 434 drop;"), false),
        ("iptables -A INPUT -p udp --dport 434 -m comment --comment no -j REJECT".to_owned(), false),
        ("iptables -A OUTPUT -p udp -m multiport --sports 53,430:440 -j DROP".to_owned(), false),
        (closed("-p udp -m multiport --dports 53,434"), true),
        (closed("-p udp -m multiport --dports 53,435:440"), false),
        (closed("-m conntrack --ctstate ESTABLISHED,RELATED"), false),
        (closed("-i eth0 -p udp -m state --state NEW,ESTABLISHED"), true),
    ]
}

fn doctor_judges_each_ruleset_as_the_kernel_does(site: &Site) -> Result<()> {
    let family = site.lab.family;
    let [home, peer] = [site.router(1)?, site.router(2)?];
    let config = site.lab.dir().join("agent.toml");
    std::fs::write(&config, text_in_family(family, &format!("run-dir = \"run\"\n{}", site.agent_config(1, ""))))?;
    let open = |router: &roamcast_lab::site::Router| {
        let socket = router.host.enter(|| Ok(UdpSocket::bind((in_family(family, router.address), 434))?))?;
        socket.set_nonblocking(true).map(|()| socket).map_err(anyhow::Error::from)
    };
    let [agent_socket, peer_socket] = [open(&home)?, open(&peer)?];
    // Several rulesets shut out neighbour discovery.
    for (near, far) in [(&home, &peer), (&peer, &home)] {
        let mac = crate::packets::mac(&far.host, "eth0");
        execute(&near.host, &format!("ip neighbour replace {} lladdr {mac} dev eth0", in_family(family, far.address)))?;
    }

    for (ruleset, is_open) in rulesets() {
        set_firewall(&home.host, &ruleset)?;
        execute(&home.host, "conntrack --flush")?;
        peer_socket.send_to(b"request", agent_socket.local_addr()?)?;
        let said = complaints(&home.host, &config, "firewall")?.concat();
        assert_eq!(said.contains("port 434"), !is_open, "{ruleset}: {said}");
        if is_open {
            wait_until("the request arrives", || Ok(agent_socket.recv(&mut [0; 8]).is_ok()))?;
            agent_socket.send_to(b"reply", peer_socket.local_addr()?)?;
            wait_until("the reply arrives", || Ok(peer_socket.recv(&mut [0; 8]).is_ok()))?;
        } else if agent_socket.recv(&mut [0; 8]).is_ok() {
            // A rule on the way out makes the call fail.
            assert!(agent_socket.send_to(b"reply", peer_socket.local_addr()?).is_err(), "{ruleset}");
        }
    }
    Ok(())
}
