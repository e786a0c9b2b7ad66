//! Fragments of tunnel packets that are lost, repeated, reordered or overlapping, at an agent and at a node.

use std::ops::Range;

use roamcast_wire::Mac;

use crate::bursts::{filling, numbers, payload};
use crate::colocated::lease;
use crate::fragments::{PROBES, assert_no_slow_path, member};
use crate::ip_fragment::Fragment;
use crate::packets::{Injector, Shape, datagram, mac};
use crate::support::*;

in_both_families! {
    an_agent_joins_only_what_belongs_together,
}

scenarios!([(xdp, "xdp", V4), (tc_ipv6, "tc", V6)] so_does_a_node);

/// The parts of a 1500-byte datagram that the dataplane's two fragments hold.
const FIRST: Range<usize> = 0..80;
const SECOND: Range<usize> = 80..1500;
/// The number of the unfragmented datagram that follows each case.
const MARKER: u32 = u32::MAX;

fn an_agent_joins_only_what_belongs_together(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "");
    let member = Member::at(site, &home, 10, &foreign)?;
    let injector = Injector::on(&site.source, "eth0")?;
    let end = End {
        daemon: &foreign.daemon,
        address: in_family(site.lab.family, foreign.router.address),
        mac: mac(&foreign.router.host, "eth0"),
    };
    let tunnel = Tunnel::new(site, &member, injector, end)?;
    tunnel.check_joins()?;
    tunnel.check_faults()?;
    let group = row(&foreign.daemon, GROUP)?;
    assert!(group["path"] == site.mode && group["slow_path"] == 0, "{group}");

    tunnel.check_the_kernels_cut()?;
    let group = row(&foreign.daemon, GROUP)?;
    assert!(group["path"] == "slow" && group["reason"].is_string() && group["slow_path"] == 1, "{group}");
    tunnel.check_reordering()?;
    tunnel.check_flood()?;
    wait_until("the group is fast again", || Ok(row(&foreign.daemon, GROUP)?["path"] == site.mode))
}

fn so_does_a_node(site: &Site) -> Result<()> {
    let [home, foreign] = agents(site, "strategy = \"bidirectional\"");
    let plain = site.router(3)?;
    let member = member(site, 10, 1, "")?;
    home.daemon.status()?;
    let visited = if site.lab.family == Family::V4 {
        lease(&member.node, &plain)?;
        &plain
    } else {
        member.node.move_to(&foreign)?;
        &foreign.router
    };
    let end = End {
        daemon: &member.node.daemon,
        address: home.daemon.show("bindings")?[0]["care_of"].as_str().unwrap().parse()?,
        mac: mac(&member.node.host, "wlan0"),
    };
    let tunnel = Tunnel::new(site, &member, Injector::on(&visited.host, "eth1")?, end)?;
    tunnel.check_joins()?;
    tunnel.check_faults()?;
    tunnel.check_the_kernels_cut()?;
    tunnel.check_reordering()?;
    tunnel.check_flood()
}

/// Where a tunnel ends.
struct End<'a> {
    daemon: &'a Daemon,
    address: IpAddr,
    mac: Mac,
}

/// A tunnel from agent 1, whose packets the test makes.
struct Tunnel<'a> {
    injector: Injector,
    end: End<'a>,
    receiver: Receiver,
}

impl<'a> Tunnel<'a> {
    fn new(site: &Site, member: &Member, injector: Injector, end: End<'a>) -> Result<Self> {
        member.receiver.follow(&Stream::start(&site.source, GROUP, 1000)?)?;
        Ok(Self { injector, end, receiver: Receiver::open(&member.node.host, PROBES)? })
    }

    fn check_joins(&self) -> Result<()> {
        let part = |number, bytes| self.fragment(number, number as u16, bytes);
        assert_eq!(self.send(&[part(1, FIRST), part(1, SECOND)])?, [1]);
        assert_eq!(self.send(&[part(2, 0..320), part(2, 320..1500)])?, [2], "the longest first fragment");
        assert_eq!(self.send(&[part(3, FIRST), part(4, FIRST), part(4, SECOND), part(3, SECOND)])?, [4, 3]);
        assert_eq!(self.send(&[part(5, FIRST), part(5, FIRST), part(5, SECOND)])?, [5], "a repeated first");
        assert_eq!(self.send(&[part(6, FIRST), part(6, SECOND), part(6, SECOND)])?, [6], "a repeated second");
        assert_eq!(self.count("reassembled_packets_total")?, 6);
        assert_eq!(self.drops("fragment_repeated")?, 2);
        assert_eq!(self.count("unmatched_fragments_total")?, 0);
        Ok(())
    }

    fn check_faults(&self) -> Result<()> {
        const NOTHING: [u32; 0] = [];
        assert_eq!(self.send(&[self.fragment(10, 10, FIRST)])?, NOTHING);
        await_drops(self.end.daemon, "fragment_lost", 1)?;
        // Its identification is free again, and nothing of it is left.
        assert_eq!(self.send(&[self.fragment(11, 10, FIRST), self.fragment(11, 10, SECOND)])?, [11]);
        assert_eq!(self.drops("fragment_lost")?, 1);

        assert_eq!(self.send(&[self.fragment(12, 12, SECOND)])?, NOTHING, "a lost first");
        assert_eq!(self.count("unmatched_fragments_total")?, 1);

        // RFC 5722 §4: the fragment that would have completed the packet no longer does.
        let overlapping = [FIRST, 72..1500, SECOND].map(|bytes| self.fragment(13, 13, bytes));
        assert_eq!(self.send(&overlapping)?, NOTHING, "an overlap");
        let overlaps = self.drops("fragment_overlap")?;
        assert!(overlaps > 0);
        let merged_with = [self.fragment(14, 14, FIRST), self.fragment(15, 14, FIRST), self.fragment(14, 14, SECOND)];
        assert_eq!(self.send(&merged_with)?, NOTHING, "two first fragments");
        assert!(self.drops("fragment_overlap")? > overlaps);

        assert_eq!(self.count("reassembled_packets_total")?, 7);
        assert_no_slow_path([self.end.daemon]);
        Ok(())
    }

    /// The kernel makes the first fragment as long as it can.
    fn check_the_kernels_cut(&self) -> Result<()> {
        let unmatched = self.count("unmatched_fragments_total")?;
        self.inject(&[0..1448, 1448..1500].map(|bytes| self.fragment(20, 20, bytes)))?;
        wait_until("the slow path has delivered it", || Ok(!self.receiver.arrivals().is_empty()))?;
        assert_eq!(self.send(&[])?, [20]);
        assert!(self.count("unmatched_fragments_total")? > unmatched);
        assert_eq!(self.count("slow_path_packets_total")?, 1);
        Ok(())
    }

    /// The second fragment is left to the kernel, and the first follows it there.
    fn check_reordering(&self) -> Result<()> {
        let unmatched = self.count("unmatched_fragments_total")?;
        self.inject(&[SECOND, FIRST].map(|bytes| self.fragment(30, 30, bytes)))?;
        wait_until("the slow path has delivered it", || Ok(!self.receiver.arrivals().is_empty()))?;
        assert_eq!(self.send(&[])?, [30]);
        assert!(self.count("unmatched_fragments_total")? > unmatched);
        Ok(())
    }

    /// Far more first fragments than the table holds. Whole packets pass meanwhile, and fragments do afterwards.
    fn check_flood(&self) -> Result<()> {
        const IDS: Range<u16> = 1000..5000;
        let given_up = || anyhow::Ok(self.drops("fragment_lost")? + self.count("unmatched_fragments_total")?);
        let expected = given_up()? + IDS.len() as u64;
        let flood: Vec<Vec<u8>> = IDS.map(|id| self.fragment(id.into(), id, FIRST)).collect();
        // No more at once than a ring holds.
        for part in flood.chunks(200) {
            assert!(self.send(part)?.is_empty());
        }
        wait_until("every one is counted", || Ok(given_up()? >= expected))?;
        assert_eq!(given_up()?, expected);

        let slow = self.count("slow_path_packets_total")?;
        assert_eq!(self.send(&[FIRST, SECOND].map(|bytes| self.fragment(40, 40, bytes)))?, [40]);
        assert_eq!(self.count("slow_path_packets_total")?, slow);
        Ok(())
    }

    /// A part of the tunnel packet that holds the 1500-byte datagram of this number.
    fn fragment(&self, number: u32, id: u16, bytes: Range<usize>) -> Vec<u8> {
        Fragment::of(&self.packet(number, 1500), id, bytes).emit()
    }

    fn packet(&self, number: u32, inner_len: usize) -> Vec<u8> {
        let family = self.end.daemon.family;
        let inner = datagram(family, SOURCE, PROBES, &payload(number, filling(family, inner_len)), Shape::default());
        ip::encapsulate(in_family(family, Ipv4Addr::new(198, 18, 0, 1)), self.end.address, &inner)
    }

    fn inject(&self, packets: &[Vec<u8>]) -> Result<()> {
        packets.iter().try_for_each(|packet| self.injector.packet(self.end.mac, packet))
    }

    /// Sends the packets and a marker, and returns the numbers of the datagrams that came before the marker.
    fn send(&self, packets: &[Vec<u8>]) -> Result<Vec<u32>> {
        self.inject(packets)?;
        self.inject(&[self.packet(MARKER, 100)])?;
        wait_until("the marker has come", || Ok(numbers(&self.receiver).contains(&MARKER)))?;
        let mut arrived = numbers(&self.receiver);
        self.receiver.arrivals().clear();
        assert_eq!(arrived.pop(), Some(MARKER), "the marker overtook a datagram");
        Ok(arrived)
    }

    fn count(&self, name: &str) -> Result<u64> {
        self.end.daemon.counter(name, &[])
    }

    fn drops(&self, reason: &str) -> Result<u64> {
        drops(self.end.daemon, reason)
    }
}
