//! The limits of XDP on a device that has it: tags, qdiscs, transmit queues and the link's speed.

use roamcast_config::Mode;
use roamcast_linux::device;
use roamcast_linux::netlink::XdpFeatures;
use roamcast_linux::netlink::{Link, Netlink};

use super::finding::{Finding, Verdict};
use super::survey::Survey;
use super::xdp;

pub fn check(survey: &Survey, link: &Link) -> Vec<Finding> {
    let name = &link.name;
    let has_xdp = match survey.port(link) {
        Some(port) => port["path"] == "xdp",
        None => {
            roamcast_daemon::rules_out_xdp(link).is_none()
                && XdpFeatures::of(link.ifindex).is_none_or(|features| features.redirect)
        }
    };
    if !xdp::is_wanted(survey) || !has_xdp {
        return Vec::new();
    }
    let shaper = Netlink::open().and_then(|mut netlink| netlink.shaper(link.ifindex)).unwrap_or_default();
    let mut findings = vec![qdisc(shaper.as_deref(), xdp::mode(survey)).of("qdisc", name)];
    findings.extend(survey.port(link).map(|port| tags(port["hides_vlan_tags"] == true).of("vlan-tags", name)));
    if link.kind != "veth" {
        let cpus = aya::util::online_cpus().map_or(1, |cpus| cpus.len() as u32);
        findings.push(queues(name, device::transmit_queues(name).unwrap_or(1), cpus).of("queues", name));
        findings.extend(device::transmit_ring(name).map(|slots| bursts(slots).of("bursts", name)));
    }
    findings
}

fn qdisc(shaper: Option<&str>, mode: Mode) -> Verdict {
    match shaper {
        None => Verdict::ok("none shapes its traffic"),
        Some(kind) if mode == Mode::Xdp => Verdict::warn(
            format!("XDP passes by its {kind}"),
            "set dataplane.mode = \"auto\" to have TC send through it",
        ),
        Some(kind) => Verdict::ok(format!("TC sends to it, so that its {kind} applies")),
    }
}

fn tags(are_hidden: bool) -> Verdict {
    if !are_hidden {
        return Verdict::ok("XDP sees them");
    }
    Verdict::warn(
        "this kernel hides from XDP a tag that the far end leaves beside the frame, so another VLAN's frames count as untagged",
        "if the far end sends any: ethtool -K PEER txvlan off, or set dataplane.mode = \"tc\"",
    )
}

fn queues(name: &str, queues: u32, cpus: u32) -> Verdict {
    if queues >= cpus {
        return Verdict::ok(format!("{queues}, one for each CPU"));
    }
    Verdict::warn(
        format!("{queues} for {cpus} CPUs, so the other CPUs pass their frames to the first {queues}"),
        format!("ethtool -L {name} combined {cpus}, or steer its interrupts to those CPUs"),
    )
}

fn bursts(slots: u32) -> Verdict {
    Verdict::ok(format!(
        "XDP does not wait for the link: a burst that gets {slots} frames ahead of it loses the rest, which \
         interface_transmit_drops_total counts"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shaper_that_is_passed_by_and_too_few_queues_have_a_remedy() {
        assert!(qdisc(Some("htb"), Mode::Auto).remedy.is_none() && qdisc(Some("htb"), Mode::Xdp).remedy.is_some());
        assert!(queues("eth0", 8, 8).remedy.is_none());
        assert!(queues("eth0", 4, 8).remedy.unwrap().starts_with("ethtool -L eth0 combined 8"));
    }
}
