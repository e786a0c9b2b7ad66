//! `dataplane.trace`: the log of why one group's datagrams are dropped.

use std::time::Instant;

use crate::packets::{Injector, Shape, datagram, mac};
use crate::providers::Pair;
use crate::support::*;

scenarios! {
    [(xdp, "xdp", V4), (tc_ipv6, "tc", V6)]
    a_reload_turns_it_on_for_one_group_and_off_again,
}

fn a_reload_turns_it_on_for_one_group_and_off_again(site: &Site) -> Result<()> {
    const KEY: &str = "dataplane.trace = \"239.1.1.1\"\n";
    let family = site.lab.family;
    let pair = Pair::new(site, "")?;
    let daemon = &pair.foreign.daemon;
    let lines =
        || Vec::from_iter(daemon.process.output().lines().filter(|line| line.contains("trace")).map(str::to_owned));
    let reload = |change: &dyn Fn(String) -> String| {
        daemon.edit(change)?;
        let output = daemon.execute("reload")?;
        anyhow::ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    };
    let more_duplicates = |count: u64| await_drops(daemon, "duplicate", drops(daemon, "duplicate")? + count);
    // The two providers make duplicates. Hosts on the link send with a TTL that is too low, to this group and another,
    // and a stranger tunnels the group.
    let _merged = Stream::start(&site.source, GROUP, 1000)?;
    let host = site.fixed_host(&pair.foreign.router, 50)?;
    let _expiring = [GROUP, group(2)].map(|group| {
        let socket = host.enter(|| Ok(std::net::UdpSocket::bind((family.unspecified(), 0))?)).unwrap();
        Stream::paced(100, None, move |payload| _ = socket.send_to(payload, socket_in_family(family, group)))
    });
    let (injector, to) = (Injector::on(&site.source, "eth0")?, mac(&pair.foreign.router.host, "eth0"));
    let [stranger, agent] = [SOURCE, pair.foreign.router.address].map(|address| in_family(family, address));
    let _unknown = Stream::paced(100, None, move |payload| {
        let inner = datagram(family, SOURCE, GROUP, payload, Shape::default());
        let _ = injector.packet(to, &ip::encapsulate(stranger, agent, &inner));
    });
    more_duplicates(100)?;
    await_drops(daemon, "ttl_expired", 10)?;
    assert_eq!(lines(), [""; 0]);

    let began = Instant::now();
    reload(&|file| format!("{KEY}{file}"))?;
    let host_address = format!("198.18.{}.50", pair.foreign.router.number);
    let expected = [
        format!("trace: {SOURCE} > 239.1.1.1 with TTL 15 is dropped at eth0: duplicate"),
        format!("trace: {host_address} > 239.1.1.1 with TTL 1 is dropped at eth1: ttl_expired"),
        format!("trace: {SOURCE} > 239.1.1.1 with TTL 16 is dropped at eth0: unknown_peer"),
    ];
    let count = |line: &String| lines().iter().filter(|logged| logged.ends_with(&text_in_family(family, line))).count();
    wait_until("each reason is logged twice", || Ok(expected.iter().all(|line| count(line) >= 2)))?;
    reload(&|file| file.replace(&text_in_family(family, KEY), ""))?;
    let logged = lines();
    assert!(expected.iter().all(|line| count(line) as u64 <= began.elapsed().as_secs() + 2), "{logged:?}");
    assert!(logged.iter().all(|line| line.contains(&text_in_family(family, "> 239.1.1.1 "))), "{logged:?}");
    more_duplicates(1200)?;
    assert_eq!(lines(), logged);
    Ok(())
}
