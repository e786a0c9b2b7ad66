//! What tells datagrams apart when feeds are merged, on XDP's short way, on its long way and in TC.

use etherparse::{IpEcn, IpNumber};

use crate::packets::{Injector, mac};
use crate::providers::Pair;
use crate::support::*;

in_both_families! {
    every_byte_counts_but_the_checksum,
}

fn every_byte_counts_but_the_checksum(site: &Site) -> Result<()> {
    let agents: [Agent; 3] = agents(site, "");
    agents[2].daemon.edit(|file| format!("dataplane.max-skew = \"10s\"\n{file}"))?;
    agents[2].daemon.restart(nix::sys::signal::Signal::SIGTERM)?;
    let Pair { homes, foreign, members: _members } = &Pair::of(site, agents)?;
    let (injector, uplink) =
        (Injector::on(&site.lab.switches, &foreign.router.uplink.name)?, mac(&foreign.router.host, "eth0"));
    let [source, group] = [SOURCE, *GROUP.ip()].map(|written| twin(site.lab.family, written));
    let forwarded = || foreign.daemon.counter("group_forwarded_packets_total", &[]);

    // Each remainder of a word, and each step of the hash taken and not taken.
    let udp = (8..=24).chain([40, 47, 71, 72, 73, 135, 136, 203]).map(|len| (IpNumber::UDP, len, 6));
    let tcp = [24, 25, 87, 88, 95].map(|len| (IpNumber::TCP, len, 16));
    let mut distinct = 0;
    for (protocol, len, checksum_at) in udp.chain(tcp) {
        let checksum = checksum_at..checksum_at + 2;
        let bring = |feed: usize, changed: Option<usize>| {
            let mut payload = vec![0x55; len];
            payload[checksum.clone()].fill(1 + feed as u8);
            changed.inspect(|at| payload[*at] ^= 1 << (at % 8));
            let [from, to] = [&homes[feed], foreign].map(|agent| twin(site.lab.family, agent.router.address));
            let packet = ip::encapsulate(from, to, &ip::packet(source, group, protocol, &payload));
            // ECT(1) on the tunnel sends it the long way, and changes no datagram without ECN.
            let class = [IpEcn::NotEct, IpEcn::Ect1][feed].value();
            injector.packet(uplink, &ip::View { class, ..ip::parse(&packet)? }.emit())
        };
        let changes: Vec<usize> = (0..len).filter(|at| !checksum.contains(at)).collect();
        let before = distinct;
        distinct += 1 + changes.len() as u64;

        bring(0, None)?;
        changes.iter().try_for_each(|at| bring(1, Some(*at)))?;
        wait_until("each is judged", || Ok(forwarded()? + drops(&foreign.daemon, "duplicate")? >= before + distinct))?;
        assert_eq!(forwarded()?, distinct, "{len} bytes of {protocol:?}");

        changes.iter().try_for_each(|at| bring(0, Some(*at)))?;
        bring(1, None)?;
        await_drops(&foreign.daemon, "duplicate", distinct)?;
        assert_eq!(forwarded()?, distinct, "{len} bytes of {protocol:?}");
    }
    assert_path(site, foreign);
    Ok(())
}
