//! Agents and nodes beside real switches, radvd, a DHCP server and systemd-networkd.

use std::fs;
use std::net::UdpSocket;

use roamcast_lab::site::Router;
use roamcast_wire::PORT;
use roamcast_wire::auth::Between;
use roamcast_wire::discovery::{Advertisement, Discovery, Offers};
use roamcast_wire::link::{Content, Frame, Packet, Payload};

use crate::packets::*;
use crate::support::*;

scenarios! {
    [(ipv4, "auto", V4), (ipv6, "auto", V6)]
    a_switch_that_queries_and_does_not_know_the_router_stops_nothing,
    a_node_works_beside_networkd,
}

scenarios! {
    [(ipv6, "auto", V6)]
    an_agent_repeats_what_radvd_advertises,
    a_node_takes_radvds_prefix_and_mtu_and_outlives_its_router,
}

scenarios! {
    [(ipv4, "auto", V4)]
    a_node_sends_to_a_group_through_a_standard_foreign_agent,
}

const V6: Family = Family::V6;

fn radvd(site: &Site, host: &Host, options: &str) -> Result<Process> {
    let [config, pid] = ["conf", "pid"].map(|kind| site.lab.dir().join(format!("radvd-{}.{kind}", host.name)));
    fs::write(&config, format!("interface eth1 {{ AdvSendAdvert on; {options} }};\n"))?;
    let mut radvd = host.command(program("radvd"))?;
    radvd.args(["--nodaemon", "--logmethod", "stderr", "--config"]).arg(config).arg("--pidfile").arg(pid);
    Process::spawn(&site.lab, &format!("radvd-{}", host.name), &mut radvd)
}

fn advertisements(capture: &Capture) -> Vec<Advertisement> {
    let heard = |frame: Frame| match frame.content {
        Content::Ip(Packet { payload: Payload::Discovery(Discovery::Advertisement(heard)), .. }) => Some(heard),
        _ => None,
    };
    control_frames(capture).into_iter().filter_map(heard).collect()
}

fn a_switch_that_queries_and_does_not_know_the_router_stops_nothing(site: &Site) -> Result<()> {
    let family = site.lab.family;
    let mut router = site.router(1)?;
    router.link = site.lab.segment("managed", Switch::Tree)?;
    router.downlink.plug(&router.link)?;
    // The switch has the lower address, and forgets a router's port after three seconds.
    execute(
        &site.lab.switches,
        &format!(
            "{}ip link set managed type bridge mcast_query_use_ifaddr 1 mcast_querier_interval 300 mcast_query_interval 50 \
             mcast_startup_query_interval 50 mcast_query_response_interval 20 mcast_querier 0; ip link set managed type bridge mcast_querier 1",
            family.pick("ip address add 198.18.1.0/24 dev managed; ", "")
        ),
    )?;
    let link = Capture::start(&site.lab, Some(&router.downlink))?;
    let agent = site.start(router, "")?;
    wait_until("the agent has lost the election and says where it is", || {
        let is_it =
            |frame: &Frame| matches!(frame.content, Content::Ip(Packet { payload: Payload::MulticastRouter(_), .. }));
        Ok(control_frames(&link).iter().any(is_it))
    })?;
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    Ok(())
}

fn an_agent_repeats_what_radvd_advertises(site: &Site) -> Result<()> {
    let (home, router) = (site.agent(1, "")?, site.router(2)?);
    let link = Capture::start(&site.lab, Some(&router.downlink))?;
    let options = "AdvManagedFlag on; AdvDefaultLifetime 7000; AdvDefaultPreference high; \
                   prefix 2001:db8:0:2::/64 { AdvValidLifetime 9000; AdvPreferredLifetime 8000; };";
    let _radvd = radvd(site, &router.host, options)?;
    // Its next advertisement is 16 s away, so the agent has to ask for one.
    wait_until("radvd has advertised", || Ok(!advertisements(&link).is_empty()))?;
    let foreign = site.start(router, "")?;
    wait_until("the agent has advertised", || Ok(advertisements(&link).iter().any(|heard| heard.yields)))?;
    let Member { receiver, node: _node } = Member::at(site, &home, 10, &foreign)?;
    await_feeds(&foreign, &["198.18.0.1"])?;
    assert!(foreign.daemon.execute("reload")?.status.success());
    assert_flows(&receiver, &Stream::start(&site.source, GROUP, 1000)?);
    foreign.daemon.stop()?;
    wait_until("the agent has gone", || {
        Ok(advertisements(&link).iter().any(|own| own.yields && own.offers.is_empty()))
    })?;
    for heard in advertisements(&link) {
        let is_radvds = (6900..=7000).contains(&heard.lifetime)
            && (heard.parameters.is_managed, heard.parameters.preference) == (true, 1)
            && matches!(heard.prefixes[..], [prefix] if (7900..=8000).contains(&prefix.preferred));
        assert!(is_radvds, "{heard:?}");
    }
    Ok(())
}

fn a_node_takes_radvds_prefix_and_mtu_and_outlives_its_router(site: &Site) -> Result<()> {
    let (home, first, second) = (site.agent(1, "")?, site.router(2)?, site.router(3)?);
    second.downlink.plug(&first.link)?;
    let options = |link: u8| {
        format!(
            "AdvReachableTime 500; AdvRetransTimer 300; AdvLinkMTU 1400; prefix fd00:{link}::/64 {{}}; prefix 2001:db8:0:{link}::/64 {{}};"
        )
    };
    [&first, &second].iter().try_for_each(|router| router.host.change("eth1", LinkChange::Mtu(1400)))?;
    let _first = radvd(site, &first.host, &options(2))?;
    let Member { receiver, node } = Member::new(site.node(1, 10, 1, "")?)?;
    home.daemon.status()?;
    node.move_onto(&first.link)?;
    let _second = radvd(site, &second.host, &options(3))?;
    let (stream, listener) = (Stream::start(&site.source, GROUP, 1000)?, Receiver::open(&site.source, group(2))?);
    let is_in = |link: &str| Ok(node.daemon.status()?["care_of"][0].as_str().is_some_and(|own| own.starts_with(link)));
    assert!(is_in("2001:db8:0:2:")?);
    assert_flows(&receiver, &stream);
    let (socket, large) = (sender(&node.host)?, vec![7; 1400]);
    wait_until("a datagram that exceeds the link's MTU has come", || {
        socket.send_to(&large, socket_in_family(V6, group(2)))?;
        Ok(listener.arrivals().iter().any(|arrival| arrival.payload == large))
    })?;

    first.downlink.divert(None)?;
    wait_until("the node has gone to the other router", || is_in("2001:db8:0:3:"))?;
    assert_flows(&receiver, &stream);
    Connection::open(&site.source, &node.host, node.address)?.exchange()
}

/// dnsmasq leases addresses, and in IPv6 advertises a prefix that is closed to autoconfiguration.
fn dhcp_server(site: &Site, router: &Router) -> Result<Process> {
    let range = site.lab.family.pick("198.18.2.77,198.18.2.77", "2001:db8:0:2::77,2001:db8:0:2::77,64");
    let mut dnsmasq = router.host.command(program("dnsmasq"))?;
    dnsmasq.args([
        "--no-daemon",
        "--conf-file=/dev/null",
        "--port=0",
        "--leasefile-ro",
        "--no-ping",
        "--interface=eth1",
    ]);
    dnsmasq.args(["--dhcp-authoritative", "--enable-ra"]).arg(format!("--dhcp-range={range}"));
    Process::spawn(&site.lab, "dnsmasq", &mut dnsmasq)
}

/// It has mounts of its own, and so sees none of the machine's settings or services.
fn networkd(site: &Site, host: &Host) -> Result<Process> {
    // The lease outlasts the carrier, as it does under the older DHCP clients.
    let network = "[Match]\nName=wlan0\n[Network]\nDHCP=yes\nIgnoreCarrierLoss=yes\n\
                   [DHCPv4]\nClientIdentifier=mac\nIAID=1\nUseHostname=no\nRouteMetric=1\n[DHCPv6]\nDUIDType=link-layer\nIAID=1\nUseHostname=no";
    let script = format!(
        "mount -t tmpfs tmpfs /run; mount -t tmpfs tmpfs /etc/systemd; mount -t sysfs -o ro sysfs /sys
         mkdir -p /run/systemd/netif /etc/systemd/network; chown systemd-network /run/systemd/netif
         echo '{network}' > /etc/systemd/network/10-wlan.network
         SYSTEMD_LOG_TARGET=console exec /lib/systemd/systemd-networkd"
    );
    Process::spawn(&site.lab, "networkd", host.command("unshare")?.args(["--mount", "sh", "-ec", &script]))
}

fn a_node_works_beside_networkd(site: &Site) -> Result<()> {
    let (home, plain, foreign) = (site.agent(1, "")?, site.router(2)?, site.agent(3, "")?);
    let Member { receiver, node } = Member::new(site.node(1, 10, 1, "")?)?;
    let _servers = [dhcp_server(site, &plain)?, networkd(site, &node.host)?];
    let (stream, neighbour) = (Stream::start(&site.source, GROUP, 1000)?, site.fixed_host(&plain, 50)?);
    home.daemon.status()?;
    node.move_onto(&plain.link)?;
    assert_eq!(node.daemon.status()?["care_of"][0], json!(in_family(site.lab.family, [198, 18, 2, 77])));
    assert_flows(&receiver, &stream);

    // Its routes for that link are still there, and it removes the node's as it pleases.
    for agent in [&foreign, &home] {
        node.move_to(agent)?;
        assert_flows(&receiver, &stream);
        execute(&node.host, &format!("ip -{} route flush dev wlan0 metric 50", site.lab.family as u8))?;
        Connection::open(&site.source, &node.host, node.address)?.exchange()?;
        Connection::open(&neighbour, &node.host, node.address)?.exchange()?;
    }
    Ok(())
}

/// The agent advertises, relays registrations, and routes what the node sends like any router.
fn a_node_sends_to_a_group_through_a_standard_foreign_agent(site: &Site) -> Result<()> {
    let (home, router) = (site.agent(1, "")?, site.router(2)?);
    let node = site.node(1, 10, 1, "reverse-tunnel = false")?;
    let (own, to_node) = (IpAddr::from([198, 18, 2, 1]), mac(&node.host, "wlan0"));
    let injector = Injector::on(&router.host, "eth1")?;
    let relay = router.host.enter(|| Ok(UdpSocket::bind(("0.0.0.0", PORT))?))?;
    relay.set_nonblocking(true)?;
    let care_of = Some(router.address.into());
    let mut heard = Advertisement {
        lifetime: 60,
        offers: Offers::FOREIGN_AGENT,
        care_of,
        registration_lifetime: 60,
        ..Default::default()
    };
    let (mut asker, home_agent) = (None, home.router.address);
    let _agent = Stream::paced(20, None, move |_| {
        heard.sequence += 1;
        _ = injector
            .multicast(&Packet::discovery(own, Family::V4.all_nodes(), Discovery::Advertisement(heard.clone())).emit());
        let mut message = [0; 1500];
        let Ok((len, from)) = relay.recv_from(&mut message) else { return };
        match asker.filter(|_| from.ip() == home_agent) {
            Some(asker) => {
                _ = injector.packet(to_node, &Packet::udp((own, PORT), asker, message[..len].to_vec()).emit())
            }
            None => {
                asker = Some(from);
                let mut request = message[..len].to_vec();
                peer_security().sign(Between::ForeignHome, &mut request);
                _ = relay.send_to(&request, (home_agent, PORT));
            }
        }
    });
    home.daemon.status()?;
    node.move_onto(&router.link)?;
    let (link, listener) = (Capture::arriving(&router.host, "eth1")?, Receiver::open(&site.source, GROUP)?);
    assert_flows(&listener, &Stream::start(&node.host, GROUP, 1000)?);
    assert!(
        captured(&link, etherparse::IpNumber::UDP)
            .iter()
            .all(|(_, packet)| header(packet).destination != GROUP.ip().octets())
    );
    Ok(())
}
