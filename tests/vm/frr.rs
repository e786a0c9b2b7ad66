//! FRR's pimd as the multicast router above the agents. Debian 12 builds it for IPv4 alone.

use std::fs;

use roamcast_lab::topology::Port;
use socket2::SockRef;

use crate::network::{await_silence, flood_backbone};
use crate::support::*;

on_both_paths! {
    it_serves_joins_channels_and_a_roaming_source,
}

const FAR: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 100);
const RATE: u32 = 200;

/// Memberships last 5 s unless the queries are answered.
const PIMD: &str = "\
ip pim rp 198.19.0.1 224.0.0.0/4
interface eth0
 ip pim
 ip igmp
 ip igmp query-max-response-time 10
 ip igmp query-interval 2
interface eth1
 ip pim
 ip igmp
";

/// The router and rendezvous point between the backbone and a further network.
struct Frr {
    _daemons: [Process; 2],
    port: Port,
    /// On the further network.
    far: Host,
}

impl Frr {
    fn start(site: &Site) -> Result<Self> {
        let lab = &site.lab;
        let host = lab.host("frr")?;
        let far = lab.host("far")?;
        flood_backbone(site)?;
        // FRR takes any-source traffic only from a connected source, so the prefix covers the agents' links too.
        let port = lab.connect(&host, "eth0", "198.18.0.200/16", &site.backbone)?;
        let further = lab.segment("further", Switch::Plain)?;
        lab.connect(&host, "eth1", "198.19.0.1/24", &further)?;
        lab.connect(&far, "eth0", &format!("{FAR}/24"), &further)?;
        far.add_route("0.0.0.0/0", "eth0", Some("198.19.0.1"))?;
        host.add_route("198.18.1.0/24", "eth0", Some("198.18.0.1"))?;
        host.forward()?;

        let zebra_socket = lab.dir().join("zserv.api");
        let start = |name: &str, config: &str| {
            let path = lab.dir().join(format!("{name}.conf"));
            fs::write(&path, config)?;
            let mut daemon = host.command(format!("/usr/lib/frr/{name}"))?;
            daemon.args(["--user", "root", "--group", "root", "--vty_port", "0", "--log", "stdout"]);
            daemon.arg("--config_file").arg(&path).arg("--pid_file").arg(path.with_extension("pid"));
            Process::spawn(lab, name, daemon.arg("--socket").arg(&zebra_socket).arg("--vty_socket").arg(lab.dir()))
        };
        let zebra = start("zebra", "")?;
        wait_until("zebra listens", || Ok(zebra_socket.exists()))?;
        let pimd = start("pimd", PIMD)?;
        wait_until("pimd routes on both links", || {
            let interfaces = execute(&host, "cat /proc/net/ip_mr_vif")?;
            Ok(interfaces.contains("eth0") && interfaces.contains("eth1"))
        })?;
        Ok(Self { _daemons: [zebra, pimd], port, far })
    }
}

fn join_channel(host: &Host, source: Ipv4Addr, channel: SocketAddrV4) -> Result<Receiver> {
    let receiver = Receiver::bind(host, channel)?;
    SockRef::from(&receiver.socket).join_ssm_v4(&source, channel.ip(), &Ipv4Addr::UNSPECIFIED)?;
    Ok(receiver)
}

fn it_serves_joins_channels_and_a_roaming_source(site: &Site) -> Result<()> {
    let frr = Frr::start(site)?;
    let [home, foreign] = agents(site, "");
    let node = site.node(1, 10, 1, "")?;
    home.daemon.status()?;
    node.move_to(&foreign)?;

    let stream = Stream::start(&frr.far, GROUP, RATE)?;
    await_silence(site, &frr.port, &stream)?;
    let receiver = Receiver::open(&node.host, GROUP)?;
    let first = receiver.follow(&stream)?;
    await_feeds(&foreign, &["198.18.0.1"])?;
    // Longer than a membership lasts without an answer.
    (0..2).try_for_each(|_| stream.run_for(5 * RATE).map(drop))?;
    assert_whole(&receiver, &stream, first);
    assert_path(site, &home);
    drop(receiver);
    await_silence(site, &frr.port, &stream)?;
    drop(stream);

    let channel = SocketAddrV4::new(Ipv4Addr::new(232, 1, 1, 1), 5000);
    let stream = Stream::start(&frr.far, channel, RATE)?;
    let receiver = join_channel(&node.host, FAR, channel)?;
    assert_flows(&receiver, &stream);
    drop(receiver);
    await_silence(site, &frr.port, &stream)?;
    drop(stream);

    let own_channel = SocketAddrV4::new(Ipv4Addr::new(232, 1, 1, 2), 5000);
    let listeners = [Receiver::open(&frr.far, group(2))?, join_channel(&frr.far, node.address, own_channel)?];
    let streams = [Stream::start(&node.host, group(2), RATE)?, Stream::start(&node.host, own_channel, RATE)?];
    for place in [&home, &foreign] {
        node.move_to(place)?;
        for (listener, stream) in listeners.iter().zip(&streams) {
            listener.arrivals().clear();
            assert_flows(listener, stream);
            assert!(listener.arrivals().iter().all(|arrival| arrival.from.ip() == node.address));
        }
    }
    Ok(())
}
