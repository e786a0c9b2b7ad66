//! Damaged packets must come to the same end in XDP and in TC.

use std::path::Path;

use etherparse::checksum::Sum16BitWords;
use roamcast_wire::Mac;

use crate::packets::*;
use crate::support::*;

const FRAMES: u32 = 4000;
const ETHERNET: usize = 14;
const REASONS: [&str; 6] =
    ["malformed_tunnel", "unknown_peer", "not_subscribed", "congestion", "ttl_expired", "no_members"];

/// Changes a byte or two of the IP headers, mostly mending the checksums after, and sometimes cuts the packet short.
fn mutate(mut packet: Vec<u8>, headers: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    let family = ip::family(&packet);
    for _ in 0..rng.usize(..3) {
        // Of IPv6's addresses, one byte is as good as another.
        let at = family.header_len() * rng.usize(..headers)
            + family.pick(rng.usize(..20), rng.choice([0, 1, 1, 2, 4, 5, 6, 7, 8, 23, 24, 25, 39]).unwrap());
        packet[at] = if rng.bool() { packet[at] ^ 1 << rng.u8(..8) } else { rng.u8(..5) };
    }
    for header in packet.chunks_mut(20).take(family.pick(headers, 0)).filter(|_| rng.u8(..8) != 0) {
        header[10..12].fill(0);
        let sum = Sum16BitWords::new().add_slice(header).ones_complement();
        header[10..12].copy_from_slice(&sum.to_ne_bytes());
    }
    packet.truncate(if rng.u8(..10) == 0 { rng.usize(..packet.len()) } else { usize::MAX });
    packet
}

/// The multicast that reaches the link, and the drops.
fn outcome(mode: &'static str, family: Family) -> Result<(Vec<Vec<u8>>, [u64; REASONS.len()])> {
    let site = &Site::new(Path::new(BINARY), mode, family)?;
    let [home, agent] = agents(site, "");
    let (_visitor, fixed) = (Member::at(site, &home, 10, &agent)?, site.fixed_host(&agent.router, 50)?);
    let _member = Receiver::open(&fixed, group(2))?;
    wait_until("both groups are there", || Ok(agent.daemon.show("groups")?.len() == 2))?;
    let (capture, injector) =
        (Capture::arriving(&fixed, "eth0")?, Injector::on(&site.lab.switches, &agent.router.uplink.name)?);
    let (uplink, mut rng) = (mac(&agent.router.host, "eth0"), fastrand::Rng::with_seed(1));
    let catch_up = |number: u32| {
        let (mark, seen) = (format!("mark {number}"), capture.frames().len());
        injector.multicast(&datagram(family, SOURCE, group(2), mark.as_bytes(), Shape::default()))?;
        wait_until("the mark has arrived", || {
            Ok(capture.frames()[seen..].iter().any(|frame| frame.bytes.ends_with(mark.as_bytes())))
        })
    };
    for number in 0..FRAMES {
        let datagram = |to: SocketAddrV4| datagram(family, SOURCE, to, &number.to_be_bytes(), Shape::default());
        let tunnelled = ip::encapsulate(
            in_family(family, home.router.address),
            in_family(family, agent.router.address),
            &datagram(GROUP),
        );
        injector.packet(uplink, &mutate(tunnelled, 2, &mut rng))?;
        injector.packet(Mac::of_group(in_family(family, *group(2).ip())), &mutate(datagram(group(2)), 1, &mut rng))?;
        // So that no ring on the way can overflow.
        if number % 50 == 49 {
            catch_up(number)?;
        }
    }
    // Some packets pass through the controller.
    agent.daemon.status()?;
    catch_up(FRAMES)?;

    let is_forwarded = |bytes: &&Vec<u8>| match family {
        Family::V4 => bytes.starts_with(&[1, 0, 0x5e, 1, 1]) && bytes[ETHERNET + 9] != 2,
        Family::V6 => bytes.starts_with(&[0x33, 0x33, 0, 1]) && bytes[ETHERNET + 8] != 0xfe,
    };
    let frames = capture.frames();
    let mut forwarded: Vec<Vec<u8>> =
        frames.iter().map(|frame| &frame.bytes).filter(is_forwarded).map(|bytes| bytes[ETHERNET..].to_vec()).collect();
    forwarded.sort();
    assert!(agent.daemon.counter("forwarded_packets_total", &[mode])? > u64::from(FRAMES));
    Ok((forwarded, REASONS.map(|reason| drops(&agent.daemon, reason).unwrap())))
}

#[test]
fn damaged_packets_fare_the_same_on_both_paths() -> Result<()> {
    [Family::V4, Family::V6].into_iter().try_for_each(compare)
}

fn compare(family: Family) -> Result<()> {
    let ((by_xdp, xdp_drops), (by_tc, tc_drops)) = (outcome("xdp", family)?, outcome("tc", family)?);
    assert!(xdp_drops == tc_drops && xdp_drops.iter().all(|count| *count > 0), "{xdp_drops:?} {tc_drops:?}");
    assert_eq!((by_xdp.len(), by_xdp.iter().zip(&by_tc).find(|(a, b)| a != b)), (by_tc.len(), None));
    Ok(())
}
