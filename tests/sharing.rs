//! The one XDP program that a driver holds for both families and for every start of their daemons.

use aya::programs::links::FdLink;
use aya::programs::{Xdp, XdpMode};
use nix::sys::signal::Signal;

use crate::support::*;

scenarios! {
    [(ipv4, "xdp", V4)]
    both_families_share_the_program_that_the_driver_holds,
    it_takes_over_the_link_of_a_release_without_one,
}

/// Such a release held its program by a link, which it pinned under the interface's index.
fn it_takes_over_the_link_of_a_release_without_one(site: &Site) -> Result<()> {
    let router = site.router(1)?;
    let config = site.agent_config(1, "").replace("\"xdp\"", "\"tc\"");
    let agent = Agent { daemon: Daemon::start(&site.lab, &router.host, &config)?, router };
    let host = &agent.router.host;
    let pins = format!("/proc/{}/root{}/run/bpf", agent.daemon.status()?["pid"], site.lab.dir().display());
    let folder = std::fs::read_dir(pins)?.flatten().find(|entry| entry.path().is_dir()).unwrap().path();
    // One of roamcast's own, which passes everything while its maps are empty.
    let mut older = aya::Ebpf::load(aya::include_bytes_aligned!("../dataplane-ebpf/roamcast.bpf.o"))?;
    let program: &mut Xdp = older.program_mut("roamcast_xdp").unwrap().try_into()?;
    program.load()?;
    let link = host.enter(|| Ok(program.attach("eth0", XdpMode::Driver)?))?;
    FdLink::try_from(program.take_link(link)?)?.pin(folder.join(format!("{}-xdp", host.link("eth0")?.ifindex)))?;
    let receiver = Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?;
    let stream = Stream::start(&site.source, GROUP, 1000)?;
    let first = receiver.follow(&stream)?;

    agent.daemon.edit(|file| file.replace("\"tc\"", "\"xdp\""))?;
    agent.daemon.restart(Signal::SIGUSR2)?;
    wait_until("XDP forwards", || Ok(agent.daemon.counter("forwarded_packets_total", &["xdp"])? > 100))?;
    assert_whole(&receiver, &stream, first);

    let held = host.link("eth0")?.xdp_program;
    let (ipv6, ..) = add_ipv6(site, &agent)?;
    ipv6.status()?;
    assert!(agent.daemon.stop()?.success());
    assert_eq!(host.link("eth0")?.xdp_program, held);
    assert!(ipv6.stop()?.success());
    assert_eq!(host.link("eth0")?.xdp_program, None);
    Ok(())
}

/// An IPv6 agent on the router of an IPv4 one, and a source and a listener for it.
fn add_ipv6(site: &Site, agent: &Agent) -> Result<(Daemon, Host, Host)> {
    let as_ipv6 = |host: &Host, name: &str| {
        let mut in_family = host.clone();
        (in_family.family, in_family.name) = (Family::V6, name.to_owned());
        execute(
            host,
            "for c in /proc/sys/net/ipv6/conf/eth*; do echo 0 > $c/accept_dad; echo 0 > $c/disable_ipv6; done",
        )?;
        anyhow::Ok(in_family)
    };
    let router = as_ipv6(&agent.router.host, "ipv6")?;
    router.add_address("eth0", "198.18.0.1/24")?;
    router.add_address("eth1", "198.18.1.1/24")?;
    let source = as_ipv6(&site.source, "source")?;
    source.add_address("eth0", "198.18.0.100/24")?;
    let listener = as_ipv6(&site.fixed_host(&agent.router, 51)?, "listener")?;
    listener.add_address("eth0", "198.18.1.51/24")?;
    Ok((
        Daemon::start(&site.lab, &router, &format!("metrics.listen = \"off\"\n{}", site.agent_config(1, "")))?,
        source,
        listener,
    ))
}

fn both_families_share_the_program_that_the_driver_holds(site: &Site) -> Result<()> {
    let [agent] = agents(site, "");
    agent.daemon.status()?;
    let host = &agent.router.host;
    let programs = || ["eth0", "eth1"].map(|interface| host.link(interface).unwrap().xdp_program);
    let held = programs();
    let (ipv6, source, listener) = add_ipv6(site, &agent)?;
    ipv6.status()?;
    let flows = [
        (Receiver::open(&site.fixed_host(&agent.router, 50)?, GROUP)?, Stream::start(&site.source, GROUP, 1000)?),
        (Receiver::open(&listener, GROUP)?, Stream::start(&source, GROUP, 1000)?),
    ];
    let firsts = flows.each_ref().map(|(receiver, stream)| receiver.follow(stream).unwrap());

    assert!(agent.daemon.execute("reload")?.status.success());
    ipv6.restart(Signal::SIGUSR2)?;
    flows.iter().zip(firsts).for_each(|((receiver, stream), first)| assert_whole(receiver, stream, first));
    let by_tc = |daemon: &Daemon| daemon.counter("forwarded_packets_total", &["tc"]).unwrap();
    assert_eq!([by_tc(&agent.daemon), by_tc(&ipv6)], [0, 0]);
    // While it cannot mend what the other's stop would undo.
    ipv6.process.signal(Signal::SIGSTOP)?;
    assert!(agent.daemon.stop()?.success());
    assert!(execute(host, "ip link show eth0")?.contains("ALLMULTI"));
    ipv6.process.signal(Signal::SIGCONT)?;
    assert_whole(&flows[1].0, &flows[1].1, firsts[1]);
    assert!(programs() == held && !held.contains(&None) && by_tc(&ipv6) == 0);

    execute(host, "ip link set eth0 xdpdrv off")?;
    wait_until("it has attached another", || Ok(programs()[0].is_some()))?;
    let by_xdp = || ipv6.counter("forwarded_packets_total", &["xdp"]);
    let before = by_xdp()?;
    wait_until("XDP forwards again", || Ok(by_xdp()? > before + 100))?;
    assert!(ipv6.stop()?.success());
    assert_eq!(programs(), [None, None]);
    assert!(!execute(host, "ip link show eth0")?.contains("ALLMULTI"));
    Ok(())
}
