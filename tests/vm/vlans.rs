//! Agents whose interfaces are 802.1Q devices.

use roamcast_lab::site::Router;
use roamcast_lab::topology::{Port, Segment};

use crate::network::route_groups;
use crate::support::*;

scenarios! {
    [(ipv4, "auto", V4), (ipv6, "auto", V6)]
    a_node_roams_between_the_vlans_of_a_trunk,
}

scenarios! {
    [(ipv6, "xdp", V6)]
    an_uplink_that_gains_a_vlan_keeps_them_apart,
}

scenarios!([(ipv4, "xdp", V4)] so_does_a_veth);

/// Gives a host the interface `TRUNK.ID`, and has the switch at the trunk's other end carry that VLAN to a segment.
fn add_vlan(site: &Site, host: &Host, (trunk, port): (&str, &Port), id: u16, segment: &Segment) -> Result<()> {
    let add = |parent: &str, more: &str| format!("ip link add {parent}.{id} up link {parent} {more} type vlan id {id}");
    // The lab chooses the indices of its own devices, and the kernel might pick the next of those.
    let index = 1000 + port.ifindex * 100 + u32::from(id);
    execute(&site.lab.switches, &add(&port.name, &format!("index {index} master {}", segment.name)))?;
    execute(host, &add(trunk, "")).map(drop)
}

/// Agent 2 with one cable: VLAN 10 is the backbone, and 20 and 30 are its links.
fn agent_on_a_trunk(site: &Site) -> Result<(Daemon, Host, [Segment; 2])> {
    let host = site.lab.host("agent2")?;
    let port = site.lab.cable(&host, "eth0")?;
    site.lab.switches.change(&port.name, LinkChange::Up(true))?;
    let links = [site.lab.segment("vlan20", Switch::Plain)?, site.lab.segment("vlan30", Switch::Plain)?];
    for (id, segment, address) in
        [(10, &site.backbone, "198.18.0.2/24"), (20, &links[0], "198.18.2.1/24"), (30, &links[1], "198.18.3.1/24")]
    {
        add_vlan(site, &host, ("eth0", &port), id, segment)?;
        host.add_address(&format!("eth0.{id}"), address)?;
    }
    host.forward()?;
    let config = site.agent_config(2, "[[agent.link]]\ninterface = \"eth0.30\"\nroles = [\"foreign\"]");
    let config = config.replace("\"eth0\"", "\"eth0.10\"").replace("\"eth1\"", "\"eth0.20\"");
    Ok((Daemon::start(&site.lab, &host, &config)?, host, links))
}

fn a_node_roams_between_the_vlans_of_a_trunk(site: &Site) -> Result<()> {
    // The home agent's uplink is plain, so a datagram arrives where there is XDP and leaves where there is none.
    let router = site.router(1)?;
    let router = Router { link: site.lab.segment("home", Switch::Plain)?, ..router };
    router.downlink.divert(None)?;
    execute(&router.host, "ip address flush eth1 scope global")?;
    add_vlan(site, &router.host, ("eth1", &router.downlink), 5, &router.link)?;
    router.host.add_address("eth1.5", "198.18.1.1/24")?;
    execute(&router.host, &text_in_family(site.lab.family, "ip route replace 198.18.3.0/24 via 198.18.0.2"))?;
    let config = site.agent_config(1, "").replace("\"eth1\"", "\"eth1.5\"");
    let home = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let (foreign, _host, links) = agent_on_a_trunk(site)?;
    foreign.status()?;

    let Member { receiver, node } = Member::at(site, &home, 10, &home)?;
    let (stream, listener) = (Stream::start(&site.source, GROUP, 1000)?, Receiver::open(&site.source, group(2))?);
    let connection = Connection::open(&site.source, &node.host, node.address)?;
    assert_flows(&receiver, &stream);
    for (link, interface) in links.iter().zip(["eth0.20", "eth0.30"]) {
        node.move_onto(link)?;
        assert_flows(&receiver, &stream);
        wait_until("only its VLAN has the group", || Ok(row(&foreign, GROUP)?["outputs"] == json!([interface])))?;
        listener.arrivals().clear();
        assert_flows(&listener, &Stream::start(&node.host, group(2), 1000)?);
        connection.exchange()?;
    }
    assert_eq!(row(&foreign, GROUP)?["path"], "tc");
    node.move_to(&home)?;
    assert_flows(&receiver, &stream);
    connection.exchange()
}

/// It leaves XDP where the kernel hides its tags from that.
fn so_does_a_veth(site: &Site) -> Result<()> {
    site.lab.use_veths();
    an_uplink_that_gains_a_vlan_keeps_them_apart(site)
}

fn an_uplink_that_gains_a_vlan_keeps_them_apart(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let (host, uplink) = (&agent.router.host, &agent.router.uplink);
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;
    assert_path(site, &agent);

    let (other, stranger) = (site.lab.segment("other", Switch::Plain)?, site.lab.host("stranger")?);
    let state = || anyhow::Ok(agent.daemon.status()?["interfaces"][0].clone());
    let hides_tags = state()?["hides_vlan_tags"] == true;
    add_vlan(site, host, ("eth0", uplink), 7, &other)?;
    if hides_tags {
        wait_until("it has left XDP", || {
            Ok(state()?["reason"].as_str().is_some_and(|why| why.contains("carries VLANs")))
        })?;
    }

    // The same group on the other VLAN is the router's own business.
    site.lab.connect(&stranger, "eth0", "198.19.7.100/24", &other)?;
    stranger.add_route("224.0.0.0/4", "eth0", None)?;
    host.add_address("eth0.7", "198.19.7.1/24")?;
    route_groups(host, "eth0.7")?;
    let (own, tagged) = (Receiver::open(host, GROUP)?, Stream::start(&stranger, GROUP, 1000)?);
    let has_heard = |receiver: &Receiver| {
        let stranger = in_family(site.lab.family, [198, 19, 7, 100]);
        receiver.arrivals().iter().filter(|arrival| arrival.from.ip() == stranger).count()
    };
    wait_until("the router hears the other VLAN", || Ok(has_heard(&own) > 200))?;
    tagged.stop();
    assert_whole(&receiver, &stream, first);
    assert_eq!(has_heard(&receiver), 0);
    assert_eq!(state()?["path"], if hides_tags { "tc" } else { "xdp" });
    Ok(())
}
