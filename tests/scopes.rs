//! MoM's scoping problem: groups that mean something else on each link.

use etherparse::IpNumber;
use roamcast_wire::Mac;

use crate::packets::{Injector, captured, udp};
use crate::support::*;

on_both_paths! {
    each_visitor_gets_its_own_homes_scope_and_no_other,
    homes_that_share_a_link_level_address_do_not_mix,
    a_scoped_group_stays_on_its_link,
}

const SCOPED: &str = "scoped-groups = [\"239.255.0.0/16\"]";
const SITE_LOCAL: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 255, 1, 1), 5000);
const LINK_LOCAL: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(224, 0, 0, 251), 5000);

/// A node on an interface that has an address filter.
fn filtering_node(site: &Site, home: [u8; 2], at: &Agent, more: &str) -> Result<(Host, Daemon)> {
    let ([agent, link], host) = (home, Host::new(&format!("node{}.{}", home[0], home[1]))?);
    site.lab.connect_filtering(&host, "wlan0", &at.router.link)?;
    let daemon = Daemon::start(&site.lab, &host, &roamcast_lab::site::node_config(agent, link, 1, more))?;
    wait_until("it has registered", || Ok(daemon.status()?["location"] == "away"))?;
    Ok((host, daemon))
}

/// A plain host of agent 3 on such an interface. The filter is a salted hash of 256 bits, as a NIC's may be, so
/// about one in fifty lets a scope's address through and is not used.
fn filtering_host(site: &Site, green: &Agent) -> Result<Host> {
    let injector = Injector::on(&green.router.host, "eth1")?;
    wait_for("a filter tells the addresses apart", || {
        let local = Host::new("local")?;
        site.lab.connect_filtering(&local, "wlan0", &green.router.link)?;
        local.add_address("wlan0", "198.18.3.60/24")?;
        local.add_route("0.0.0.0/0", "wlan0", Some("198.18.3.1"))?;
        let [probed, _other] = [Receiver::open(&local, LINK_LOCAL)?, Receiver::open(&local, SITE_LOCAL)?];
        let probe = |payload: &[u8]| udp(Ipv4Addr::new(198, 18, 3, 1), LINK_LOCAL, payload, |_| {});
        wait_until("the probes have come", || {
            for home_agent in [1, 17].map(|last| IpAddr::from([198, 18, 0, last])) {
                injector.packet(Mac::of_scope(home_agent), &probe(b"leak"))?;
            }
            injector.multicast(&probe(b"fine"))?;
            Ok(probed.arrivals().len() > 2)
        })?;
        let leaks = probed.arrivals().iter().any(|arrival| arrival.payload == b"leak");
        Ok((!leaks).then_some(local))
    })
}

fn each_visitor_gets_its_own_homes_scope_and_no_other(site: &Site) -> Result<()> {
    // The link-level address has room for the top 28 bits of a home agent's, so these two differ there.
    let [blue, red, green] = [site.agent(1, SCOPED)?, site.agent(17, SCOPED)?, site.agent(3, SCOPED)?];
    [&blue, &red, &green].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let asks = "home-scope = true";
    let nodes = [([1, 10], asks), ([1, 11], asks), ([17, 10], asks), ([1, 12], "")]
        .map(|(home, more)| filtering_node(site, home, &green, more).unwrap());
    let local = filtering_host(site, &green)?;

    let hosts: Vec<&Host> = nodes.iter().map(|(host, _)| host).chain([&local]).collect();
    let listen = |host: &&Host| {
        let receiver = Receiver::bind(host, SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 5000)).unwrap();
        [SITE_LOCAL, LINK_LOCAL]
            .iter()
            .for_each(|group| receiver.socket.join_multicast_v4(group.ip(), &Ipv4Addr::UNSPECIFIED).unwrap());
        receiver
    };
    let receivers: Vec<Receiver> = hosts.iter().map(listen).collect();
    let groups = |agent: &Agent| {
        agent
            .daemon
            .show("bindings")
            .unwrap()
            .iter()
            .map(|row| row["groups"].as_array().unwrap().len())
            .collect::<Vec<_>>()
    };
    wait_until("the groups are registered", || Ok(groups(&blue) == [2, 2, 1] && groups(&red) == [2]))?;
    wait_until("both scopes are served", || {
        Ok(row(&green.daemon, SITE_LOCAL)?["feeds"] == json!(["198.18.0.1 (scoped)", "198.18.0.17 (scoped)"]))
    })?;
    assert_eq!(row(&green.daemon, SITE_LOCAL)?["providers"], json!([]));

    let on_link = Capture::start(&site.lab, Some(&green.router.downlink))?;
    for (agent, name) in [(&blue, "blue"), (&red, "red"), (&green, "green")] {
        let socket = sender(&site.fixed_host(&agent.router, 50)?)?;
        socket.set_multicast_ttl_v4(1)?;
        let subnet = Ipv4Addr::new(198, 18, agent.router.number, 255);
        for (kind, to) in
            [("site", *SITE_LOCAL.ip()), ("link", *LINK_LOCAL.ip()), ("subnet", subnet), ("all", Ipv4Addr::BROADCAST)]
        {
            socket.send_to(format!("{name} {kind}").as_bytes(), (to, 5000))?;
        }
    }

    // Everyone on the visited link hears its limited broadcast, as DHCP needs.
    let blue_scope = ["blue all", "blue link", "blue site", "blue subnet", "green all"];
    let expected: [&[&str]; 5] = [
        &blue_scope,
        &blue_scope,
        &["green all", "red all", "red link", "red site", "red subnet"],
        &["green all", "green link", "green site"],
        &["green all", "green link", "green site", "green subnet"],
    ];
    for (receiver, expected) in receivers.iter().zip(expected) {
        wait_until(&format!("{expected:?} have come"), || Ok(receiver.arrivals().len() >= expected.len()))?;
    }
    for (receiver, expected) in receivers.iter().zip(expected) {
        let mut heard: Vec<String> =
            receiver.arrivals().iter().map(|arrival| String::from_utf8_lossy(&arrival.payload).into_owned()).collect();
        heard.sort();
        assert_eq!(heard, expected);
    }
    let copies = |to: [u8; 6]| captured(&on_link, IpNumber::UDP).iter().filter(|(mac, _)| *mac == Mac(to)).count();
    wait_until("one copy of each is seen", || {
        Ok([0x00, 0x01].map(|last| copies([0x03, 0x00, 0x3c, 0x61, 0x20, last])) == [4, 4])
    })?;
    assert_eq!([tunnelled(&blue)?, tunnelled(&red)?], [4, 4]);
    Ok(())
}

/// The scoped datagrams are from a visitor here, whose neighbour from the same home gets them by way of that home.
fn homes_that_share_a_link_level_address_do_not_mix(site: &Site) -> Result<()> {
    let [blue, red, green] = agents(site, SCOPED);
    [&blue, &red, &green].iter().try_for_each(|agent| agent.daemon.status().map(drop))?;
    let nodes =
        [[1, 10], [1, 11], [2, 10]].map(|home| filtering_node(site, home, &green, "home-scope = true").unwrap());
    let fixed = [site.fixed_host(&blue.router, 50)?, filtering_host(site, &green)?];
    let hosts = nodes.iter().map(|(host, _)| host).chain(&fixed);
    let [own, same_home, other_home, at_home, local] =
        hosts.map(|host| Receiver::open(host, LINK_LOCAL).unwrap()).collect::<Vec<_>>().try_into().ok().unwrap();
    for (_, daemon) in &nodes {
        wait_until(
            "the group is registered",
            || Ok(daemon.show("bindings")?[0]["groups"] == json!([LINK_LOCAL.ip()])),
        )?;
    }
    let stream = Stream::start(&nodes[0].0, LINK_LOCAL, 1000)?;
    [&same_home, &at_home].iter().for_each(|receiver| assert_flows(receiver, &stream));
    assert_eq!([&own, &other_home, &local].map(|receiver| receiver.arrivals().len()), [0; 3]);
    assert!(drops(&nodes[2].1, "other_scope")? > 0);
    Ok(())
}

/// And the counters say why, as they do for a TTL that is too small.
fn a_scoped_group_stays_on_its_link(site: &Site) -> Result<()> {
    let [agent] = agents(site, SCOPED);
    agent.daemon.status()?;
    let (upstream, socket) =
        (Capture::start(&site.lab, Some(&agent.router.uplink))?, sender(&site.fixed_host(&agent.router, 50)?)?);
    socket.send_to(b"scoped", SITE_LOCAL)?;
    socket.send_to(b"scoped", LINK_LOCAL)?;
    socket.set_multicast_ttl_v4(1)?;
    socket.send_to(b"short-lived", GROUP)?;
    socket.set_multicast_ttl_v4(2)?;
    socket.send_to(b"global", GROUP)?;
    let forwarded = wait_for("the last is forwarded", || {
        Ok(Some(captured(&upstream, IpNumber::UDP)).filter(|packets| !packets.is_empty()))
    })?;
    assert!(forwarded.len() == 1 && forwarded[0].1.ends_with(b"global"));
    assert_eq!([drops(&agent.daemon, "link_local")?, drops(&agent.daemon, "ttl_expired")?], [2, 1]);
    Ok(())
}
