//! Each interface: its state, MTU, rings and offloads.

use std::io;

use roamcast_linux::inspect::{self, Ring};
use roamcast_linux::netlink::{Link, XdpFeatures};
use roamcast_protocol::config::Strategy;
use roamcast_wire::{Family, ipv6};

use super::finding::{Finding, Status, Verdict};
use super::survey::Survey;
use super::{sending, xdp};

const ETHERNET_MTU: u32 = 1500;
/// RFC 791: what every host must be able to receive.
const IPV4_MIN_MTU: u32 = 576;
/// A ring size that holds the largest burst that the queue's worker sends.
const ROOMY_RING: u32 = 1024;

pub fn check(survey: &Survey) -> Vec<Finding> {
    let mut findings = Vec::new();
    for name in survey.interfaces() {
        let link = survey.link(name);
        findings.push(state(survey, name, link).of("interface", name));
        let Some(link) = link.filter(|link| link.mac.is_some() || link.is_point_to_point) else { continue };
        findings.extend([xdp::check(survey, link).of("xdp", name), mtu(survey, link).of("mtu", name)]);
        // A node neither fans out nor forwards.
        if !survey.is_node() {
            findings.push(rings(name, inspect::rings(name)).of("rings", name));
            let has_deaf_peer = link.kind == "veth"
                && link.running
                && xdp::is_wanted(survey)
                && XdpFeatures::of(link.ifindex).is_some_and(|features| !features.transmit);
            findings.push(offloads(name, inspect::merges_packets(name), has_deaf_peer).of("offloads", name));
            findings.extend(sending::check(survey, link));
        }
    }
    findings
}

fn state(survey: &Survey, name: &str, link: Option<&Link>) -> Verdict {
    let works = |name: &&str| survey.link(name).is_some_and(|link| link.running);
    // A node needs only one of its interfaces, and is expected to be out of reach at times.
    let has_another = survey.is_node() && survey.interfaces().iter().any(works);
    match link {
        None => Verdict::new(
            if has_another { Status::Warn } else { Status::Fail },
            "it does not exist",
            "create it, or correct its name in the configuration; `ip link` lists the names",
        ),
        Some(Link { mac: None, is_point_to_point: false, .. }) => {
            Verdict::fail("it is neither Ethernet nor point-to-point", "name an interface that is")
        }
        Some(Link { running: false, .. }) => Verdict::new(
            if survey.agent().is_some() { Status::Fail } else { Status::Warn },
            "it is down, or has no carrier",
            format!("ip link set {name} up, and check its cable or association"),
        ),
        Some(_) => Verdict::ok("up"),
    }
}

fn mtu(survey: &Survey, link: &Link) -> Verdict {
    let family = survey.family().unwrap_or(Family::V4);
    let mtu = link.mtu;
    let raise = |to: u32| format!("ip link set {} mtu {to}", link.name);
    let least = family.pick(IPV4_MIN_MTU, ipv6::MIN_MTU as u32);
    if mtu < least {
        return Verdict::fail(format!("{mtu} is below the {least} that {family} needs"), raise(ETHERNET_MTU));
    }
    if survey.is_node() && mtu < ETHERNET_MTU {
        let detail = format!("{mtu}: the routes into a node's own tunnel assume {ETHERNET_MTU}");
        return Verdict::warn(detail, raise(ETHERNET_MTU));
    }
    let interfaces = survey.interfaces();
    let Some(agent) = survey.agent().filter(|_| interfaces[0] == link.name) else { return Verdict::ok(mtu) };
    // A node's own tunnel lies inside that to its foreign agent.
    let headers = if family == Family::V4 && agent.uses(Strategy::Bidirectional) { 2 } else { 1 };
    let largest = interfaces[1..].iter().filter_map(|name| Some(survey.link(name)?.mtu)).max().unwrap_or(ETHERNET_MTU);
    let overhead = headers * family.header_len() as u32;
    if mtu >= largest + overhead {
        return Verdict::ok(format!("{mtu}, with room for a tunnel around {largest} bytes"));
    }
    Verdict::warn(
        format!("{mtu}: tunnelled packets above {} bytes take two frames each", mtu - overhead),
        format!("for full-size streams, {}, and likewise all the way to the other agents", raise(largest + overhead)),
    )
}

fn rings(name: &str, rings: Option<[Ring; 2]>) -> Verdict {
    let Some([receive, transmit]) = rings else { return Verdict::ok("its driver has none to set") };
    let detail =
        format!("receive {} of {}, transmit {} of {}", receive.size, receive.most, transmit.size, transmit.most);
    let larger = |(word, ring): (&str, Ring)| {
        let wanted = ring.most.min(ROOMY_RING);
        (ring.size < wanted).then(|| format!(" {word} {wanted}"))
    };
    let settings: String = [("rx", receive), ("tx", transmit)].into_iter().filter_map(larger).collect();
    if settings.is_empty() {
        return Verdict::ok(detail);
    }
    let remedy = format!("ethtool -G {name}{settings}, then restart roamcast");
    Verdict::warn(format!("{detail}: a burst may overflow them"), remedy)
}

fn offloads(name: &str, merges: io::Result<bool>, has_deaf_peer: bool) -> Verdict {
    match merges {
        Ok(true) => Verdict::warn(
            "large receive offload merges packets that a router must pass on as they came",
            format!("ethtool -K {name} lro off"),
        ),
        _ if has_deaf_peer => Verdict::warn(
            "the far end of this veth takes no frames from XDP, so TC sends them",
            "ethtool -K PEER gro on, where PEER is the far end",
        ),
        Ok(false) => Verdict::ok("none is in the way"),
        Err(error) => Verdict::unknown(format!("they cannot be read: {error}"), format!("see `ethtool -k {name}`")),
    }
}

/// The lab's devices have neither rings nor large receive offload.
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_rings_that_are_small_and_can_grow_are_to_be_raised() {
        let remedy = |sizes: [(u32, u32); 2]| rings("eth0", Some(sizes.map(|(size, most)| Ring { size, most }))).remedy;
        assert_eq!(remedy([(256, 256), (2048, 4096)]), None);
        assert!(remedy([(1024, 4096), (256, 4096)]).unwrap().starts_with("ethtool -G eth0 tx 1024,"));
        assert!(remedy([(128, 512), (512, 512)]).unwrap().starts_with("ethtool -G eth0 rx 512,"));
    }

    #[test]
    fn large_receive_offload_is_to_be_turned_off() {
        assert_eq!(offloads("eth0", Ok(true), false).remedy.as_deref(), Some("ethtool -K eth0 lro off"));
    }
}
