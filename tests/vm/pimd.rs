//! Debian's pimd as the multicast router above the agents. It speaks IPv4 alone.

use std::fs;

use roamcast_lab::topology::Port;
use socket2::SockRef;

use crate::network::{await_silence, flood_backbone};
use crate::support::*;

on_both_paths! {
    it_sends_what_the_agents_ask_for_and_takes_a_roaming_source,
}

const FAR: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 100);

/// The router and rendezvous point between the backbone and a further network.
struct Pimd {
    _process: Process,
    port: Port,
    /// On the further network.
    far: Host,
}

impl Pimd {
    fn start(site: &Site) -> Result<Self> {
        let (lab, host, far) = (&site.lab, site.lab.host("pimd")?, site.lab.host("far")?);
        flood_backbone(site)?;
        let (port, further) =
            (lab.connect(&host, "eth0", "198.18.0.200/24", &site.backbone)?, lab.segment("further", Switch::Plain)?);
        lab.connect(&host, "eth1", "198.19.0.1/24", &further)?;
        lab.connect(&far, "eth0", &format!("{FAR}/24"), &further)?;
        far.add_route("0.0.0.0/0", "eth0", Some("198.19.0.1"))?;
        host.add_route("198.18.1.0/24", "eth0", Some("198.18.0.1"))?;
        host.forward()?;

        // A proxy is no PIM router, so the sources behind it must count as being on the link (RFC 4605 §3.2).
        let config = "phyint eth0 enable igmpv3 altnet 198.18.1.0 masklen 24\nigmp-query-interval 2\n\
                      rp-address 198.19.0.1 224.0.0.0/4\n";
        let path = lab.dir().join("pimd.conf");
        fs::write(&path, config)?;
        let process = Process::spawn(lab, "pimd", host.command("pimd")?.args(["--foreground", "--config"]).arg(path))?;
        Ok(Self { _process: process, port, far })
    }
}

fn it_sends_what_the_agents_ask_for_and_takes_a_roaming_source(site: &Site) -> Result<()> {
    let (pimd, [home, foreign]) = (Pimd::start(site)?, agents(site, ""));
    let node = site.node(1, 10, 1, "")?;
    home.daemon.status()?;
    node.move_to(&foreign)?;
    let stream = Stream::start(&pimd.far, GROUP, 200)?;
    await_silence(site, &pimd.port, &stream)?;

    let receiver = Receiver::open(&node.host, GROUP)?;
    let first = receiver.follow(&stream)?;
    await_feeds(&foreign, &["198.18.0.1"])?;
    // Longer than pimd keeps a membership without an answer to its queries.
    (0..2).try_for_each(|_| stream.run_for(2000).map(drop))?;
    assert_whole(&receiver, &stream, first);
    assert_path(site, &home);
    drop(receiver);
    await_silence(site, &pimd.port, &stream)?;

    let channel = SocketAddrV4::new(Ipv4Addr::new(232, 1, 1, 1), 5000);
    let receiver = Receiver::bind(&node.host, channel)?;
    SockRef::from(&receiver.socket).join_ssm_v4(&FAR, channel.ip(), &Ipv4Addr::UNSPECIFIED)?;
    assert_flows(&receiver, &Stream::start(&pimd.far, channel, 200)?);

    let listener = Receiver::open(&pimd.far, group(2))?;
    assert_flows(&listener, &Stream::start(&node.host, group(2), 200)?);
    assert_eq!(listener.arrivals()[0].from.ip(), node.address);
    Ok(())
}
