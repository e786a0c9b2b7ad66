//! What tells datagrams apart when feeds are merged.

use etherparse::{IpEcn, IpNumber};
use roamcast_wire::Mac;

use crate::packets::{Injector, mac};
use crate::providers::Pair;
use crate::support::*;

in_both_families! {
    every_byte_counts_but_the_checksum,
}

struct Feeds {
    pair: Pair,
    injector: Injector,
    uplink: Mac,
    family: Family,
}

impl Feeds {
    fn new(site: &Site) -> Result<Self> {
        let pair = Pair::of(site, [site.agent(1, "")?, site.agent(2, "")?, merging_agent(site, 3, "10s", "")?])?;
        let injector = Injector::on(&site.lab.switches, &pair.foreign.router.uplink.name)?;
        Ok(Self { uplink: mac(&pair.foreign.router.host, "eth0"), pair, injector, family: site.lab.family })
    }

    /// Each feed has a checksum of its own, and the second pads its frames.
    fn bring(&self, feed: usize, source: Ipv4Addr, protocol: IpNumber, mut payload: Vec<u8>) -> Result<()> {
        payload[checksum(protocol)].fill(1 + feed as u8);
        let [source, group, from, to] =
            [source, *GROUP.ip(), self.pair.homes[feed].router.address, self.pair.foreign.router.address]
                .map(|written| in_family(self.family, written));
        let packet = ip::encapsulate(from, to, &ip::packet(source, group, protocol, &payload));
        // ECT(1) on the tunnel changes no datagram without ECN.
        let class = [IpEcn::NotEct, IpEcn::Ect1][feed].value();
        self.injector
            .packet(self.uplink, &[ip::View { class, ..ip::parse(&packet)? }.emit(), vec![0xaa; 3 * feed]].concat())
    }

    /// How many were forwarded, once so many have arrived in all.
    fn forwarded_of(&self, arrivals: u64) -> Result<u64> {
        let daemon = &self.pair.foreign.daemon;
        let forwarded = || daemon.counter("group_forwarded_packets_total", &[]);
        wait_until("each is judged", || Ok(forwarded()? + drops(daemon, "duplicate")? >= arrivals))?;
        forwarded()
    }
}

fn checksum(protocol: IpNumber) -> std::ops::Range<usize> {
    if protocol == IpNumber::UDP { 6..8 } else { 16..18 }
}

fn every_byte_counts_but_the_checksum(site: &Site) -> Result<()> {
    let feeds = Feeds::new(site)?;
    // Each remainder of a word, and each step of the hash taken and not taken.
    let udp = (8..=24).chain([40, 47, 71, 72, 73, 135, 136, 203]).map(|len| (IpNumber::UDP, len));
    let tcp = [20, 25, 26, 81, 82, 95].map(|len| (IpNumber::TCP, len));
    let mut distinct = 0;
    for (protocol, len) in udp.chain(tcp) {
        let changed = |at: usize| (0..len).map(|byte| 0x55 ^ u8::from(byte == at) << (at % 8)).collect();
        let mut others: Vec<(Ipv4Addr, Vec<u8>)> =
            (0..len).filter(|at| !checksum(protocol).contains(at)).map(|at| (SOURCE, changed(at))).collect();
        others.push((Ipv4Addr::new(198, 18, 0, 101), vec![0x55; len]));
        let bring = |with_first: usize| {
            feeds.bring(with_first, SOURCE, protocol, vec![0x55; len])?;
            others
                .iter()
                .try_for_each(|(source, payload)| feeds.bring(1 - with_first, *source, protocol, payload.clone()))
        };
        let before = distinct;
        distinct += 1 + others.len() as u64;
        bring(0)?;
        assert_eq!(feeds.forwarded_of(before + distinct)?, distinct, "{len} bytes of {protocol:?} are told apart");
        bring(1)?;
        assert_eq!(feeds.forwarded_of(2 * distinct)?, distinct, "{len} bytes of {protocol:?} are known again");
    }

    // With nothing else to spread them over the table, a trailing counter must.
    for feed in [0, 1] {
        for number in 0..200_u64 {
            feeds.bring(feed, SOURCE, IpNumber::UDP, [[0; 8], number.to_be_bytes()].concat())?;
        }
        assert_eq!(feeds.forwarded_of(2 * distinct + 200 * (1 + feed as u64))?, distinct + 200);
    }
    assert_path(site, &feeds.pair.foreign);
    Ok(())
}
