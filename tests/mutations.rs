//! XDP has a short way for the commonest frames, which TC has not. Both must come to the same end.

use std::path::Path;

use etherparse::checksum::Sum16BitWords;
use roamcast_wire::{Mac, ipv4};

use crate::packets::*;
use crate::support::*;

const FRAMES: u32 = 4000;
const ETHERNET: usize = 14;
const REASONS: [&str; 6] =
    ["malformed_tunnel", "unknown_peer", "not_subscribed", "congestion", "ttl_expired", "no_members"];

/// Changes a byte or two of the IP headers, mostly mending the checksums after, and sometimes cuts the packet short.
fn mutate(mut packet: Vec<u8>, headers: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    for _ in 0..rng.usize(..3) {
        let at = rng.usize(..20 * headers);
        packet[at] = if rng.bool() { packet[at] ^ 1 << rng.u8(..8) } else { rng.u8(..5) };
    }
    for header in packet.chunks_mut(20).take(headers).filter(|_| rng.u8(..8) != 0) {
        header[10..12].fill(0);
        let sum = Sum16BitWords::new().add_slice(header).ones_complement();
        header[10..12].copy_from_slice(&sum.to_ne_bytes());
    }
    packet.truncate(if rng.u8(..10) == 0 { rng.usize(..packet.len()) } else { usize::MAX });
    packet
}

/// The multicast that reaches the link, and the drops.
fn outcome(mode: &'static str) -> Result<(Vec<Vec<u8>>, [u64; REASONS.len()])> {
    let site = &Site::new(Path::new(BINARY), mode)?;
    let [home, agent] = agents(site, "");
    let (_visitor, fixed) = (Member::at(site, &home, 10, &agent)?, site.fixed_host(&agent.router, 50)?);
    let _member = Receiver::open(&fixed, group(2))?;
    wait_until("both groups are there", || Ok(agent.daemon.show("groups")?.len() == 2))?;
    let (capture, injector) =
        (Capture::arriving(&fixed, "eth0")?, Injector::on(&site.lab.switches, &agent.router.uplink.name)?);
    let (uplink, mut rng) = (mac(&agent.router.host, "eth0"), fastrand::Rng::with_seed(1));
    for number in 0..FRAMES {
        let datagram = |to: SocketAddrV4| udp(SOURCE, to, &number.to_be_bytes(), |_| {});
        let tunnelled = ipv4::encapsulate(home.router.address, agent.router.address, &datagram(GROUP));
        injector.packet(uplink, &mutate(tunnelled, 2, &mut rng))?;
        injector.packet(Mac::of_group((*group(2).ip()).into()), &mutate(datagram(group(2)), 1, &mut rng))?;
    }
    injector.multicast(&udp(SOURCE, group(2), b"the end", |_| {}))?;
    wait_until("the last has arrived", || Ok(capture.frames().iter().any(|frame| frame.bytes.ends_with(b"the end"))))?;

    let is_forwarded = |bytes: &&Vec<u8>| bytes.starts_with(&[1, 0, 0x5e, 1, 1]) && bytes[ETHERNET + 9] != 2;
    let frames = capture.frames();
    let mut forwarded: Vec<Vec<u8>> =
        frames.iter().map(|frame| &frame.bytes).filter(is_forwarded).map(|bytes| bytes[ETHERNET..].to_vec()).collect();
    forwarded.sort();
    assert!(agent.daemon.counter("forwarded_packets_total", &[mode])? > u64::from(FRAMES));
    Ok((forwarded, REASONS.map(|reason| drops(&agent.daemon, reason).unwrap())))
}

#[test]
fn damaged_packets_fare_the_same_on_both_paths() {
    with_cpus(true, || {
        let ((by_xdp, xdp_drops), (by_tc, tc_drops)) = (outcome("xdp")?, outcome("tc")?);
        assert!(xdp_drops == tc_drops && xdp_drops.iter().all(|count| *count > 0), "{xdp_drops:?} {tc_drops:?}");
        assert_eq!((by_xdp.len(), by_xdp.iter().zip(&by_tc).find(|(a, b)| a != b)), (by_tc.len(), None));
        Ok(())
    });
}
